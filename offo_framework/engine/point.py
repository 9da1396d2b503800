"""An iterate or a trial point, in the model's variables."""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum, ddot

from offo_framework.arrays import (
    VALUE_ROUNDING,
    Matrix,
    Vector,
    clip,
    is_finite,
    left_product,
    norm,
    sizes_of,
)
from offo_framework.engine.records import Records
from offo_framework.lazy import known, lazy
from offo_framework.measures.cone import Cone
from offo_framework.measures.estimate import Estimate
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.model import Model
from offo_framework.problems.sampled_rows import Belief
from offo_framework.subproblems.rowspace import RowSpace, factorize


class Point:
    """Everything at ``x``, computed when first read and at most once."""

    def __init__(self, model: Model, x: Vector, factors: dict[str, Any]) -> None:
        self.model, self.x, self._factors = model, x, factors
        self.user = Evaluation(model.oracle, model.to_user(x))
        #: What components derive from this point's gradient. Forgotten when that changes.
        self.derived = Records()
        #: What is known to be finite: 1 for the constraints and Jacobian, 2 for the gradient too.
        self._finite = 0

    @lazy
    def geometry(self) -> Records:
        """What components derive from the constraints alone."""
        return Records()

    def forget(self) -> None:
        """Drops what was derived from the gradient."""
        self.derived.clear()

    @property
    def has_gradient(self) -> bool:
        """Whether reading the gradient would draw no sample."""
        return known(self, "gradient") is not None

    def at(self, x: Vector) -> "Point":
        """Another point of the same run."""
        return Point(self.model, x, self._factors)

    def moved(self, step: Vector) -> "Point":
        """The point ``x + step``, kept within the bounds."""
        model, x = self.model, self.x + step
        return Point(
            model, clip(x, model.lower, model.upper) if model.has_bounds else x, self._factors
        )

    @lazy
    def objective(self) -> float:
        return self.model.scale.objective * self.user.objective

    @lazy
    def gradient(self) -> Vector:
        model, user = self.model, self.user
        if model.estimator and user.known_gradient is None:
            own = model.estimator(self)
            if own is not None:
                user.gradient = np.asarray(own)[: model.n] / model.gradient_scale
        return model.gradient(user.gradient)

    @lazy
    def values(self) -> Vector:
        """The constraints' values, to lie between the model's row bounds."""
        constraints, sampled = self.user.constraints, self.model.oracle.sampled
        if sampled is not None:
            constraints = constraints + sampled.spread_out(self.user.belief.margins)
        return self.model.values(self.x, constraints)

    @property
    def value_errors(self) -> Vector:
        """Their standard errors: zero for exact constraints."""
        return self.user.constraint_errors * self.model.scale.constraints

    @lazy
    def residual(self) -> Vector:
        """By how much each constraint is violated: the papers' c(x), or h(x)."""
        return self.model.residual(self.values)

    @lazy
    def infeasibility(self) -> float:
        """The Euclidean norm of the residual."""
        return norm(self.residual)

    @lazy
    def jacobian(self) -> Matrix:
        return self.model.jacobian(self.user.jacobian)

    @lazy
    def infeasibility_gradient(self) -> Vector:
        """Jᵀc, the gradient of ½‖c‖²."""
        return left_product(self.residual, self.jacobian)

    @lazy
    def linear_measure(self) -> float:
        """ADIC's χ_N (15): the LP (16) has a closed form."""
        slope = self.infeasibility_gradient
        if not self.model.has_bounds:
            return dasum(slope)
        return -ddot(slope, clip(-np.sign(slope), *self.room))

    @lazy
    def projected_measure(self) -> float:
        """STRADIC's ω_N = ‖Jᵀc‖, projected so that it vanishes where bounds block all progress."""
        return norm(clip(-self.infeasibility_gradient, *self.room))

    @lazy
    def rowspace(self) -> RowSpace:
        """The Jacobian's factorization, or what the method has in its place."""
        own = self.model.rowspace
        return (own and own(self)) or factorize(self.jacobian, self._factors)

    @lazy
    def room(self) -> tuple[Vector, Vector]:
        """The bounds on a step."""
        return self.model.lower - self.x, self.model.upper - self.x

    @lazy
    def sizes(self) -> Vector:
        return sizes_of(self.x)

    @lazy
    def tangent_rows(self) -> tuple[Vector, Vector]:
        """The bounds on ``J d`` for a step that makes no linearized constraint worse."""
        model = self.model
        if not model.has_inequalities:
            return model.row_lower, model.row_upper
        held = self.values - self.residual
        return model.row_lower - held, model.row_upper - held

    @lazy
    def rounding(self) -> Vector:
        """About how large each residual may be from rounding alone."""
        sizes = abs(self.jacobian) @ np.abs(self.x) + np.abs(self.values)
        return VALUE_ROUNDING * sizes

    def box(self, radius: Vector | float) -> tuple[Vector, Vector]:
        """The bounds on a step of at most ``radius`` in each component."""
        lower, upper = self.room
        return np.maximum(lower, -radius), np.minimum(upper, radius)

    def cone(self, radius: Vector | float = 1.0) -> Cone:
        return Cone(self.jacobian, *self.tangent_rows, *self.box(radius))

    def lagrangian_gradient(self, multipliers: Vector) -> Vector:
        return self.gradient + left_product(multipliers, self.jacobian)

    @property
    def gradient_error(self) -> Vector:
        """The standard error of each component of the gradient: zero if it is exact."""
        return self.model.gradient(self.user.gradient_error)

    def slope_error(self, step: Vector) -> float:
        """The standard error of ``gradientᵀstep``."""
        model = self.model
        return norm(self.user.estimate.spread @ (model.gradient_scale * step[: model.n]))

    def include(self, fresh: Estimate) -> None:
        """Averages further samples into the gradient."""
        self.gradient = self.model.gradient(self.user.include(fresh))
        self.forget()

    def assume(self, mean: Vector, variance: Vector) -> None:
        """Weighs a forecast of the gradient into its estimate."""
        n, scale = self.model.n, self.model.gradient_scale
        prior = np.array([mean[:n] / scale, variance[:n] / scale**2])
        self.gradient = self.model.gradient(self.user.assume(prior))
        self.forget()

    def believe(self, mean: Vector, variance: Vector) -> None:
        """Takes an estimate of the gradient that was made elsewhere, in a model without slacks."""
        scale = self.model.gradient_scale
        self.gradient, self.user.gradient = mean, mean / scale
        self.user.gradient_error = np.sqrt(variance) / scale
        self.forget()

    def believe_constraints(self, belief: Belief) -> None:
        """Takes a newer estimate of the sampled constraints, and drops all that hung on them."""
        model, x, factors, user = self.model, self.x, self._factors, self.user
        vars(self).clear()
        Point.__init__(self, model, x, factors)
        self.user = user.believing(belief)

    def take_as_defined(self) -> None:
        """For a method that checks its points itself, so that nothing is evaluated for that."""
        self._finite = 2

    def is_defined(self, gradient: bool = True) -> bool:
        """Whether the constraints, the Jacobian and, if asked, the gradient are finite."""
        if not self._finite and math.isfinite(self.infeasibility) and is_finite(self.jacobian):
            self._finite = 1
        if gradient and self._finite == 1 and is_finite(self.gradient):
            self._finite = 2
        return self._finite > gradient
