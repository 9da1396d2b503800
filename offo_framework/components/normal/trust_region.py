"""ADIC's and STRADIC's normal step: Gauss-Newton within the bounds and a box (ADIC's Lemma 3.2)."""

import numpy as np

from offo_framework.arrays import (
    EPSILON,
    LAST_BITS,
    Vector,
    clip,
    has_true,
    largest,
    norm,
    peak,
    row_norms,
)
from offo_framework.engine.interfaces import Normal, State
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.errors import unknown
from offo_framework.registry import register
from offo_framework.restoration.marquardt import damped_step
from offo_framework.subproblems import faces
from offo_framework.subproblems.rowspace import shortest_step

MEASURES = ("linear", "projected")

# These thresholds are our own choices.

#: A failed step divides the radius by this, at most so many times.
SHRINK, MOST_SHRINKS = 4, 40
#: The search also ends at a radius this many times below the rounding of the largest variable.
BELOW_ROUNDING = 4
#: This damping, relative to the largest row's square, makes the bounded step unique.
DAMPING = 1e-10


@register("normal", "projected_trust_region", measure="projected", radius_factor=1e6)
@register("normal", "trust_region")
class TrustRegion(Normal):
    """A bounded Gauss-Newton step in the radius θ_N ω_N, shrunk until the violation falls."""

    needs = frozenset({"slack_form"})
    provides = frozenset({"tested_normal"})

    radius_factor: float = 5.0  # θ_N
    decrease: float = 1e-2  # κ_n, as a share of the predicted decrease
    #: ω_N: ``linear`` is ADIC's χ_N, ``projected`` is STRADIC's.
    measure: str = "linear"

    def __post_init__(self) -> None:
        self.require_positive("radius_factor", "decrease")
        if self.measure not in MEASURES:
            raise unknown("normal.measure", self.measure, MEASURES)

    def step(self, state: State, point: Point) -> Point:
        radius, newton = self._radius(point), None
        smallest = EPSILON * peak(point.x) / BELOW_ROUNDING
        for shrinks in range(MOST_SHRINKS):
            if not radius > smallest:
                break
            if newton is None:
                newton = _newton(point)
            step = _gauss_newton(state, point, newton, radius, f"normal {shrinks}")
            trial = point.moved(step)
            if trial.infeasibility < point.infeasibility:
                due, achieved = self._decrease(point, trial)
                if achieved >= due:
                    return trial
            radius = min(largest(step), radius) / SHRINK
        return point

    def _radius(self, point: Point) -> float:
        measure = point.linear_measure if self.measure == "linear" else point.projected_measure
        return self.radius_factor * measure

    def _decrease(self, point: Point, trial: Point) -> tuple[float, float]:
        """The decrease of ½‖c‖² that is due, and that which the trial achieves."""
        change = point.jacobian.dot(trial.x - point.x)
        predicted = -float(change.dot(point.residual)) - float(change.dot(change)) / 2
        return self.decrease * predicted, (point.infeasibility**2 - trial.infeasibility**2) / 2

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from super().promises(state, trial, verdict)
        if trial.restored is not None and trial.kind != "restoration":
            point, step = state.point, trial.restored.x - state.point.x
            radius = self._radius(point)
            yield Condition(
                "ADIC (5), STRADIC (2.9)", largest(step), radius, LAST_BITS * norm(point.x)
            )
            if "composite_step" not in state.method.step.provides:
                yield Condition("ADIC (6), STRADIC (2.10)", *self._decrease(point, trial.restored))


def _newton(point: Point) -> Vector:
    """The shortest minimizer of ‖c + J s‖. With bounds, the tangential step seldom needs the
    Jacobian's factorization, so this one does without it."""
    step = shortest_step(point.jacobian, point.residual) if point.model.has_bounds else None
    return point.rowspace.step(point.residual) if step is None else step


def _gauss_newton(
    state: State, point: Point, newton: Vector, radius: float, purpose: str
) -> Vector:
    """Minimizes ‖c + J s‖ in the box, given the shortest minimizer without it. The same bounds
    tend to be active after the same number of shrinks, which ``purpose`` names."""
    if peak(newton) <= radius and not has_true(clip(newton, *point.room) != newton):
        return newton
    box, rows, router = point.box(radius), point.jacobian, state.router
    damping, bounded = DAMPING * peak(row_norms(rows)) ** 2, None
    if (face := router.face(purpose, rows) if damping else None) is not None:
        if not face:
            faces.keep_face(newton, box, face)
        bounded = faces.least_squares(point.residual, rows, damping, box, face)
    if bounded is not None:
        router.count_direct()
    elif (bounded := damped_step(state, point, damping, box)) is not None and face:
        faces.keep_bounds(bounded, box, face)
    if bounded is None or not point.infeasibility_gradient.dot(bounded) < 0:
        return np.where(point.infeasibility_gradient > 0, *box)  # Lemma 3.2's own step
    return bounded
