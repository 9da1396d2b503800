"""The problem as components see it: scaled and, if they need it, with slack variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import (
    DENSE_ENTRIES,
    DENSE_VARIABLES,
    DENSE_WITH_SLACKS,
    Matrix,
    Vector,
    clip,
    scaled,
)
from offo_framework.problems.oracle import Oracle


@dataclass(frozen=True)
class Scale:
    """The model minimizes ``objective * f(variables * z)`` subject to ``constraints * c``.

    Powers of two keep the change exact, so that a bound is never crossed by rounding.
    """

    objective: float
    variables: Vector
    constraints: Vector

    @classmethod
    def unit(cls, n: int, m: int) -> "Scale":
        return cls(1.0, np.ones(n), np.ones(m))

    def describe(self) -> str:
        """Empty if nothing is scaled."""
        parts = []
        for name, factors in vars(self).items():
            if np.count_nonzero(factors != 1):
                low, high = np.min(factors), np.max(factors)
                span = f"{low:.0e}" if low == high else f"{low:.0e} to {high:.0e}"
                parts.append(f"{name} {'in units of' if name == 'variables' else 'times'} {span}")
        return ", ".join(parts)


class Model:
    """Minimize f(z) with ``lower <= z <= upper`` and ``row_lower <= values(z) <= row_upper``.

    An equality's bounds are zero. In slack form every row is an equality, and z holds the
    user's ``n`` variables, then a slack for each inequality.
    """

    #: Gives the gradient at a point, in place of the mean of a batch, unless it returns None.
    estimator: Callable[[Any], Vector | None] | None = None
    #: Gives a point's row space, in place of a factorization, unless it returns None.
    rowspace: Callable[[Any], Any] | None = None

    def __init__(self, oracle: Oracle, scale: Scale, slack_form: bool) -> None:
        self.oracle, self.scale, self.n, self.m = oracle, scale, oracle.n, oracle.m
        self._columns = scale.variables if np.count_nonzero(scale.variables != 1) else None
        self._rows = scale.constraints if np.count_nonzero(scale.constraints != 1) else None
        self.gradient_scale = scale.objective * scale.variables
        self._multiplier_scale = scale.constraints / scale.objective
        self._plain_gradient = self._columns is None and scale.objective == 1
        low = oracle.constraint_lower * scale.constraints
        high = oracle.constraint_upper * scale.constraints
        equal = low == high
        self.slack_rows = np.flatnonzero(~equal & slack_form)
        self.slacks = self.slack_rows.size
        self.size = self.n + self.slacks
        self.lower = np.concatenate([oracle.lower / scale.variables, low[self.slack_rows]])
        self.upper = np.concatenate([oracle.upper / scale.variables, high[self.slack_rows]])
        if oracle.products is not None:  # each would take twice a float32 model's memory
            self.scale = replace(scale, variables=_compact(scale.variables))
            self.gradient_scale = _compact(self.gradient_scale)
            self.lower, self.upper = _compact(self.lower), _compact(self.upper)
        targets = np.where(equal, low, 0.0)
        self._targets = targets if targets.any() else None
        self.equal = equal | slack_form
        self.row_lower = np.where(self.equal, 0.0, low)
        self.row_upper = np.where(self.equal, 0.0, high)
        self.has_inequalities = not self.equal.all()
        self.has_bounds = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        #: Whether Hessians are dense matrices.
        self.small = self.n <= DENSE_VARIABLES and self.size**2 <= DENSE_WITH_SLACKS
        self.small |= oracle.sampled is not None
        if self.slacks:
            self._slack_zeros = np.zeros(self.slacks)
            where = (self.slack_rows, np.arange(self.slacks))
            shape = (self.m, self.slacks)
            if self.m * self.slacks <= DENSE_ENTRIES:
                self._slack_block = np.zeros(shape)
                self._slack_block[where] = -1.0
            else:
                self._slack_block = sp.csr_array((-np.ones(self.slacks), where), shape=shape)

    def from_user(self, x: Vector, constraints: Vector) -> Vector:
        """The point z for the user's x, with the slacks that leave the least residual."""
        slacks = (constraints * self.scale.constraints)[self.slack_rows]
        return clip(np.concatenate([x / self.scale.variables, slacks]), self.lower, self.upper)

    def to_user(self, z: Vector) -> Vector:
        x = z[: self.n] if self.slacks else z
        return x if self._columns is None else x * self._columns

    def user_multipliers(self, multipliers: Vector) -> Vector:
        return multipliers * self._multiplier_scale

    def multipliers(self, user_multipliers: Vector) -> Vector:
        return user_multipliers / self._multiplier_scale

    def values(self, z: Vector, constraints: Vector) -> Vector:
        values = constraints if self._rows is None else constraints * self._rows
        if self._targets is not None:
            values = values - self._targets
        if self.slacks:
            values = values + self._slack_block.dot(z[self.n :])
        return values

    def residual(self, values: Vector) -> Vector:
        if self.has_inequalities:
            return values - clip(values, self.row_lower, self.row_upper)
        return values

    def gradient(self, gradient: Vector) -> Vector:
        return self.padded(gradient if self._plain_gradient else gradient * self.gradient_scale)

    def padded(self, vector: Vector) -> Vector:
        """A vector on the user's variables, with zeros for the slacks."""
        return np.concatenate((vector, self._slack_zeros)) if self.slacks else vector

    def jacobian(self, jacobian: Matrix) -> Matrix:
        if self._rows is not None or self._columns is not None:
            jacobian = scaled(jacobian, self._rows, self._columns)
        if not self.slacks:
            return jacobian
        if type(jacobian) is type(self._slack_block) is np.ndarray:
            return np.concatenate((jacobian, self._slack_block), axis=1)
        return sp.hstack([sp.csr_array(jacobian), sp.csr_array(self._slack_block)], "csr")

    def hessian(self, x: Vector, multipliers: Vector) -> Matrix:
        """The Lagrangian's Hessian at the user's x, without the slacks' zero rows."""
        scale = self.scale
        hessian = self.oracle.hessian(x, scale.objective, multipliers * scale.constraints)
        return hessian if self._columns is None else scaled(hessian, self._columns, self._columns)


def _compact(vector: Vector) -> Vector:
    """A view of one number, if all the entries are equal."""
    return np.broadcast_to(vector[0], vector.shape) if (vector == vector[0]).all() else vector
