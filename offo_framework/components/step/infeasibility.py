"""Whether sampled constraints cannot be met, or only seemed so from too few draws."""

from contextlib import suppress

import numpy as np

from offo_framework.arrays import largest
from offo_framework.engine.feasibility import RESTORED_SHARE, is_feasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.result import Status
from offo_framework.engine.workspace import Stop
from offo_framework.problems.calls import BudgetSpent
from offo_framework.restoration.marquardt import (
    DAMPING,
    damped_step,
    least_infeasible,
    linear_violation,
)

# These thresholds are our own choices.

#: The shares of the samples left that are drawn in turn, each for some steps down the violation.
SHARES, STEPS = (1 / 64, 1 / 32, 1 / 16, 1 / 8), 4
#: No such share counts for more draws.
MOST_DRAWS = 20_000
#: The violation is still falling if those rounds leave less than this share of it.
FALLING = 0.5
#: The constraints are out of reach only if one is violated by this many standard errors. Those
#: mean little if the last share is under so many draws, which may all miss a tail.
SURELY, VERDICT_DRAWS = 4.0, 200
#: The relative length of a step over which the constraints are taken to be linear. The violation
#: may still fall if that step leaves less than the second share of it.
SHORT, MAY_FALL = 0.02, 0.9
#: The most steps back to the exact constraints, and their damping, which keeps them short.
PROJECTIONS, STIFF = 10, 1e4
#: Fewer samples than this cannot pay for a restoration step. A projection then extrapolates.
LAST_DRAWS = 24


def last_try(state: State, point: Point) -> Point:
    """Descends from the least infeasible point so far, on ever more draws. Stops the run if the
    violation stays, and stands out of their noise."""
    first, enough = 0.0, SHARES[-1] * state.model.oracle.remaining >= VERDICT_DRAWS
    for share in SHARES:
        state.point = point
        state.method.sampling.firm_up(state, min(share * state.model.oracle.remaining, MOST_DRAWS))
        if is_feasible(state, point):
            return point
        first = first or point.infeasibility
        if share != SHARES[-1]:
            point = least_infeasible(state, point, STEPS)
    surely = enough and not point.user.holds(state.limits.feasibility, SURELY)
    if not surely or point.infeasibility < FALLING * first or _may_fall(state, point):
        return point
    flat = (point.value_errors > 0) & (point.residual != 0) & ~point.jacobian.any(axis=1)
    state.point = on_exact_constraints(state, point)
    state.method.sampling.firm_up(state, min(SHARES[-1] * state.model.oracle.remaining, MOST_DRAWS))
    for row in np.flatnonzero(flat):
        name = state.model.oracle.constraint_name(int(row))
        raise Stop(
            Status.RESTORATION_FAILED,
            f"The Jacobian of {name} is zero in every draw. If it counts events, give it a smooth "
            "form or the Jacobian of its mean.",
        )
    raise Stop(Status.INFEASIBLE)


def way_back(state: State, held: Point | None) -> Point:
    """The iterate, unless it violates the exact constraints. Then the last one that ``held`` them
    all, or else a point on the exact ones."""
    point = state.point
    if largest(point.user.violations[~state.source.mask]) > state.limits.feasibility:
        with suppress(Stop, BudgetSpent):
            return held or on_exact_constraints(state, point)
    return point


def on_exact_constraints(state: State, start: Point) -> Point:
    """A least violation shares itself out among all the constraints. This puts it on the sampled
    ones, if the others can hold."""
    sampled, point = state.model.oracle.sampled, start
    assert sampled is not None
    for _ in range(PROJECTIONS):
        if (
            largest(point.user.violations[~sampled.mask])
            <= RESTORED_SHARE * state.limits.feasibility
        ):
            return point
        step = damped_step(state, point, STIFF, point.room, sampled.mask, point.sizes)
        if step is None:
            break
        last, point = point.user, point.moved(step)
        if state.model.oracle.remaining < LAST_DRAWS:
            values = last.belief.values + last.belief.jacobian @ (point.user.x - last.x)
            point.user.belief = last.belief._replace(values=values)
        if not point.is_defined(gradient=False):
            break
    return start


def _may_fall(state: State, point: Point) -> bool:
    """Whether the linearized violation does, over a short step. Where the Jacobian's noise hides
    its small entries, the descent may have failed although it could go on."""
    step = damped_step(state, point, DAMPING * point.infeasibility, point.box(SHORT * point.sizes))
    return step is not None and linear_violation(point, step) < MAY_FALL * point.infeasibility
