"""The gap and the error in x at a point of a noisy run: the model that they are taken from."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from offo_framework.arrays import NONZERO, Vector, dense, is_finite, peak, row_norms
from offo_framework.components.hessian.noise_aware import ObjectiveCurvature
from offo_framework.components.hessian.survey import FEWEST, Survey, survey
from offo_framework.engine.constraint_curvature import constraint_curvature
from offo_framework.engine.feasibility import closing_rows
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.programs.active_set import expected_active
from offo_framework.measures.account import Account, Outlook, account
from offo_framework.measures.estimate import Estimate
from offo_framework.measures.pool import Pool
from offo_framework.problems.model import Model
from offo_framework.subproblems.convexify import convexify, is_positive, shifted
from offo_framework.subproblems.program import Program

# These thresholds are our own choices.

#: The quadratic model is believed within this many times each variable's size, at most. A step
#: counts as beyond that from the second share of it.
REACH, EDGE = 10.0, 0.99
#: The slopes that matter are the gradient's errors, and at least this share of the gradient.
LEAST_SLOPE = 1e-3
#: Curvature below this share of those slopes, over a variable's size, counts as none.
FLAT = 1e-9
#: A variable is undetermined if a push as weak as that moves it by this share of its size.
LOOSE = 1e-2
#: A gap below this share of the gradient's size is rounding.
ROUNDING = 1e-11
#: No curvature is known better than this share of the diagonal's: it may come from differences.
DIGITS = 1e-5
#: A survey is stale once x has moved by this share of its size.
STALE = 0.08
#: A survey that only the account needs has so many probes, or this share of the samples spent.
LEAST_PROBES, PROBES_SHARE = 48, 0.005
#: Differences of samples are exact only up to about this share, from bias and from kinks.
LEAST_DOUBT = 0.1


def measure(
    state: State,
    point: Point,
    gradient: Vector,
    errors: Vector,
    multipliers: Vector,
    give_up: float = math.inf,
) -> Account:
    """The gradient, its plausible errors and the multipliers are in the model's units. Each error
    is followed by those of any sampled constraints."""
    if not knows_curvature(state):
        return Account.unknown(state.model.n)
    point, last = _without_slacks(point), state.recall(Survey)
    point.gradient = gradient
    measured = last.matrix if last.staleness(point) <= STALE else None
    if measured is None and not _has_hessian(state):
        measured = state.recall(ObjectiveCurvature).matrix
    if measured is None:
        hessian = dense(point.model.hessian(point.user.x, multipliers))
    else:
        hessian = measured + constraint_curvature(point, multipliers)
    if (bias := state.model.oracle.bias) is not None:
        if not is_finite(bias):
            return Account.unknown(state.model.n)
        errors, own = errors.copy(), errors[:, : gradient.size]
        signs = np.where(own == 0, np.resize([1.0, -1.0], len(own))[:, None], np.sign(own))
        errors[:, : gradient.size] += signs * bias * state.model.gradient_scale

    def doubt(step: Vector) -> float:
        if measured is None:
            return 0.0
        stale = max(last.staleness(point), LEAST_DOUBT) * abs(step @ measured @ step)
        return math.hypot(last.error(step), stale)

    return certify(state, point, hessian, doubt, errors, multipliers, give_up)


def certify(
    state: State,
    point: Point,
    hessian: Vector,
    doubt: Callable[[Vector], float],
    errors: Vector,
    multipliers: Vector,
    give_up: float = math.inf,
) -> Account:
    """As ``measure``, for the Lagrangian's Hessian and its standard error along a step."""
    gradient, sizes = point.gradient, point.sizes
    errors, shifts = errors[:, : gradient.size], errors[:, gradient.size :]
    slope = max(peak(errors.std(axis=0) * sizes), LEAST_SLOPE * peak(gradient * sizes)) or 1.0
    hessian = hessian if is_finite(hessian) else np.zeros(hessian.shape)
    units = sizes / np.sqrt(np.maximum(np.abs(hessian.diagonal()) * sizes**2 / slope, 1.0))
    hessian = hessian * units * units[:, None]
    program, held = _program(point, hessian, units, multipliers, FLAT * slope)

    def error(step: Vector) -> float:
        return math.hypot(DIGITS * float(np.abs(hessian.diagonal()) @ step**2), doubt(step * units))

    # The constraints hold only to their tolerance, and f is undecided by what that is worth.
    worth = np.abs(multipliers * point.model.scale.constraints).sum() * state.limits.feasibility
    rounding = float(worth) + ROUNDING * peak(gradient * sizes)
    outlook = Outlook(program, EDGE * REACH * sizes / units, hessian, error, rounding)
    if (sampled := state.model.oracle.sampled) is None:
        found = account(outlook, errors * units, state.router, give_up)
    else:  # the solution is that of the true limits, without the margins
        margins = point.user.belief.margins * point.model.scale.constraints[sampled.mask]
        shifts = np.array([sampled.spread_out(shift) for shift in shifts - margins])
        pull = (multipliers * sampled.mask * point.model.equal) @ program.rows
        across = None if held is None else np.linalg.pinv(held) @ held
        outlook = replace(outlook, pull=pull, across=across)
        found = account(outlook, errors * units, state.router, give_up, shifts)
    if held is not None and found.gap < math.inf:
        found = found.plus(outlook.saddle_gain(held))
    x_error = found.x_error * units
    if found.gap < math.inf:
        x_error[_undetermined(state, program, FLAT * slope, sizes / units)] = math.inf
    return replace(found, x_error=x_error, step=found.step * units)


def knows_curvature(state: State) -> bool:
    return _has_hessian(state) or state.recall(Survey).x is not None


def survey_cost(state: State, point: Point) -> int:
    """About the samples that ``survey_if_stale`` would draw. A first survey only finds how long
    the probes should be, so it is made twice."""
    last, oracle = state.recall(Survey), state.model.oracle
    if _has_hessian(state) or not state.model.small or last.staleness(point) <= STALE:
        return 0
    probes = max(FEWEST * oracle.n, LEAST_PROBES, int(PROBES_SHARE * oracle.samples))
    return 2 * (probes + FEWEST) * (2 if last.x is None else 1)


def survey_if_stale(state: State, point: Point, pool: Pool) -> bool:
    cost, rounds = survey_cost(state, point), 2 if state.recall(Survey).x is None else 1
    if not 0 < cost <= state.model.oracle.remaining:
        return False
    for _ in range(rounds):
        survey(state, point, pool, cost / 2 / rounds - FEWEST)
    return True


def pool_of(estimate: Estimate, scale: Vector) -> Pool:
    """What a survey needs to know of the noise, from the means of groups. Those hide whether it
    is rare, so it is taken as normal."""
    spread = estimate.spread * scale * math.sqrt(estimate.count)
    noise, counts = spread.T @ spread, np.full(scale.size, float(estimate.sizes.size))
    return Pool(estimate.mean * scale, counts, noise, np.sqrt(noise.diagonal()), 0 * counts)


def _has_hessian(state: State) -> bool:
    """The problem's own, unless the method has found it wrong."""
    return state.model.oracle.has_hessian and not state.method.hessian.distrusts_problem(state)


def _program(
    point: Point, hessian: Vector, units: Vector, multipliers: Vector, flat: float
) -> tuple[Program, Vector | None]:
    """The convex quadratic model, in the units that the Hessian is given in. If it had to be made
    convex, also the rows and bounds that are expected to hold."""
    hessian, rows = shifted(hessian, flat), dense(point.jacobian) * units
    held = None
    if not is_positive(hessian):
        active, targets, pinned = expected_active(point, multipliers, point.tangent_rows)
        convex = convexify(hessian, rows[active], 0 * targets[active], pinned)
        hessian = shifted(convex.hessian, flat)
        held = np.vstack([rows[active], np.eye(units.size)[pinned]])
        held /= row_norms(held)[:, None] + NONZERO
    lower, upper = (side / units for side in point.box(REACH * point.sizes))
    cost = point.lagrangian_gradient(multipliers * point.model.equal) * units
    sampled = point.model.oracle.sampled
    limits = point.tangent_rows if sampled is None else closing_rows(point, sampled.mask)
    return Program(cost, hessian, rows, *limits, lower, upper, 1.0), held


def _undetermined(state: State, program: Program, flat: float, sizes: Vector) -> Vector:
    """The variables that a push as weak as the flat curvature moves."""
    push = flat * sizes * np.sin(1.0 + np.arange(sizes.size) ** 2)
    ends = [
        state.router.solve_or_stay(replace(program, cost=program.cost + sign * push), "account")
        for sign in (1, -1)
    ]
    return np.abs(ends[0].step - ends[1].step) > LOOSE * sizes


def _without_slacks(point: Point) -> Point:
    """A point of its own, whose gradient may be set."""
    model = point.model
    plain = Model(model.oracle, model.scale, False) if model.slacks else model
    other = Point(plain, point.x[: model.n], {})
    other.user = point.user
    if plain is model:
        other.geometry = point.geometry
    return other
