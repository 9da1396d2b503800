"""The gap and the error in x at a point of a noisy run: the model that they are taken from."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from offo_framework.arrays import NONZERO, Vector, dense, is_finite, peak, row_norms
from offo_framework.engine.constraint_curvature import constraint_curvature
from offo_framework.engine.estimates import has_diagonal_form, hessian_estimate
from offo_framework.engine.feasibility import closing_rows
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.programs.active_set import expected_active
from offo_framework.estimation.certificate import Certificate, Quadratic, certify, plausible_errors
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.schedule import FEWEST_PROBES, probes_for_certificate
from offo_framework.estimation.local_model import Curvature, LocalModel
from offo_framework.problems.model import Model
from offo_framework.subproblems.convexify import convexify, is_positive, shifted
from offo_framework.subproblems.curvature import LowRank
from offo_framework.subproblems.program import Program, lifted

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
#: The Hessian is measured again once x has moved by this share of its size.
STALE = 0.08


def certificate(
    state: State, point: Point, local: LocalModel, multipliers: Vector, give_up: float = math.inf
) -> Certificate:
    """The multipliers are in the model's units."""
    errors, n = plausible_errors(local.root), state.model.n
    offset = bias(state, local, state.model.user_multipliers(multipliers))
    bounded = local.unmodelled < math.inf and (offset is None or is_finite(offset))
    if not (bounded and knows_curvature(state, local)):
        return Certificate.unknown(n)
    if offset is not None:  # it is taken to point the way of each error
        signs = np.sign(errors[:, :n])
        signs = np.where(signs == 0, np.resize([1.0, -1.0], len(errors))[:, None], signs)
        errors[:, :n] += signs * offset * state.model.gradient_scale
    point, curvature = _without_slacks(point), local.curvature
    point.gradient = local.gradient
    if curvature is None and _has_hessian(state):
        curvature = Curvature(dense(point.model.hessian(point.user.x, multipliers)), lambda _: 0.0)
    else:
        measured = hessian_estimate(state)
        matrix, error = curvature or (measured.operator(n), partial(measured.error, point.x))
        curvature = Curvature(matrix + constraint_curvature(point, multipliers), error)
    found = _certified(state, point, *curvature, errors, multipliers, give_up)
    if local.rivals is not None:
        gain, moves = local.rivals()
        found = replace(found.plus(gain), x_error=found.x_error + moves)
    return found.plus(local.unmodelled)


def bias(state: State, local: LocalModel, user_multipliers: Vector) -> Vector | None:
    """Of the gradient's samples. A regression takes none, and has its own in its covariance."""
    return state.model.oracle.bias(user_multipliers) if local.curvature is None else None


def _certified(
    state: State,
    point: Point,
    hessian: Vector,
    curvature_error: Callable[[Vector], float],
    errors: Vector,
    multipliers: Vector,
    give_up: float,
) -> Certificate:
    """Each row of ``errors`` has the gradient's, and then those of any sampled constraints."""
    gradient, sizes, whole = point.gradient, point.sizes, state.model.oracle.whole
    if whole is not None and whole.all():  # only its rivals can be better
        return Certificate(0.0, 0 * sizes, 0 * sizes, 0.0)
    errors, shifts = errors[:, : gradient.size], errors[:, gradient.size :]
    slope = max(peak(errors.std(axis=0) * sizes), LEAST_SLOPE * peak(gradient * sizes)) or 1.0
    # The constraints hold only to their tolerance, and f is undecided by what that is worth.
    worth = np.abs(multipliers * point.model.scale.constraints).sum() * state.limits.feasibility
    rounding = float(worth) + ROUNDING * peak(gradient * sizes)
    if isinstance(hessian, LowRank):
        quadratic = _separable(point, hessian, curvature_error, multipliers, FLAT * slope, rounding)
        errors = np.pad(errors * sizes, [(0, 0), (0, len(hessian.factor))])
        found = certify(quadratic, errors, state.router, give_up)
        x_error, step = (each[: sizes.size] * sizes for each in (found.x_error, found.step))
        return replace(found, x_error=x_error, step=step)
    hessian = hessian if is_finite(hessian) else np.zeros(hessian.shape)
    units = sizes / np.sqrt(np.maximum(np.abs(hessian.diagonal()) * sizes**2 / slope, 1.0))
    hessian = hessian * units * units[:, None]
    if whole is not None:  # these are held, whatever their curvature
        hessian = hessian * np.outer(~whole, ~whole) + slope * np.diag(whole)
    program, held = _program(point, hessian, units, multipliers, FLAT * slope)

    def error(step: Vector) -> float:
        return math.hypot(
            DIGITS * float(np.abs(hessian.diagonal()) @ step**2), curvature_error(step * units)
        )

    quadratic = Quadratic(program, EDGE * REACH * sizes / units, hessian, error, rounding)
    if (sampled := state.model.oracle.sampled) is None:
        found = certify(quadratic, errors * units, state.router, give_up)
    else:  # the solution is that of the true limits, without the margins
        margins = point.user.belief.margins * point.model.scale.constraints[sampled.mask]
        shifts = np.array([sampled.spread_out(shift) for shift in shifts - margins])
        pull = (multipliers * sampled.mask * point.model.equal) @ program.rows
        across = None if held is None else np.linalg.pinv(held) @ held
        quadratic = replace(quadratic, pull=pull, across=across)
        found = certify(quadratic, errors * units, state.router, give_up, shifts)
    if held is not None and found.gap < math.inf:
        found = found.plus(quadratic.saddle_gain(held))
    x_error = found.x_error * units
    if found.gap < math.inf:
        x_error[_undetermined(state, program, FLAT * slope, sizes / units)] = math.inf
    return replace(found, x_error=x_error, step=found.step * units)


def _separable(
    point: Point,
    hessian: LowRank,
    error: Callable[[Vector], float],
    multipliers: Vector,
    flat: float,
    rounding: float,
) -> Quadratic:
    """In units of the variables' sizes. A variable that is not convex counts as flat, so that only
    its bounds can limit what it may gain."""
    sizes, cost = point.sizes, point.lagrangian_gradient(multipliers * point.model.equal)
    diagonal = np.maximum(hessian.diagonal, 0.0) + flat / sizes**2
    program = Program(
        cost, diagonal, point.jacobian, *point.tangent_rows, *point.box(REACH * sizes)
    )
    program = lifted(replace(program.in_units(sizes), typical_step=1.0), hessian.factor * sizes)
    reach = np.append(np.full(sizes.size, EDGE * REACH), np.full(len(hessian.factor), np.inf))
    assert program.hessian is not None
    return Quadratic(
        program, reach, program.hessian, lambda step: error(step[: sizes.size] * sizes), rounding
    )


def knows_curvature(state: State, local: LocalModel) -> bool:
    known = local.curvature is not None or _has_hessian(state)
    return known or (hessian_estimate(state).x is not None and hessian_estimate(state).fits)


def cost_of_measuring(state: State, point: Point) -> int:
    """About the samples that ``measure_if_stale`` would draw."""
    last = hessian_estimate(state)
    most = most_for_measuring(state, state.model.oracle.samples)
    if not most or last.distance(point.x[: state.model.n]) <= STALE:
        return 0
    return most if last.x is None else most // 2


def most_for_measuring(state: State, spent: float) -> int:
    """A first measurement only finds how long the probes should be, so it is made twice."""
    if _has_hessian(state) or not (state.model.small or has_diagonal_form(state)):
        return 0
    fewest = hessian_estimate(state).fewest_probes(state.model.n)
    return 2 * 2 * (probes_for_certificate(fewest, spent) + FEWEST_PROBES)


def measure_if_stale(state: State, point: Point, local: LocalModel) -> bool:
    hessian, oracle = hessian_estimate(state), state.model.oracle
    if local.curvature is not None or not 0 < cost_of_measuring(state, point) <= oracle.remaining:
        return False
    mean = state.method.sampling.pooled_gradient(state)
    probes = probes_for_certificate(hessian.fewest_probes(oracle.n), oracle.samples)
    if mean is None or mean.is_empty:
        mean = RecursiveMean.of(point.x[: state.model.n], local.gradient, local.root, local.samples)
    for _ in range(2 if hessian.x is None else 1):
        hessian.measure(state.source, mean, probes)
    return True


def _has_hessian(state: State) -> bool:
    """The problem's own, unless the method has found it wrong."""
    return state.model.oracle.has_hessian and not state.method.hessian.distrusts_problem(state)


def _program(
    point: Point, hessian: Vector, units: Vector, multipliers: Vector, flat: float
) -> tuple[Program, Vector | None]:
    """The convex quadratic model, in the units that the Hessian is given in. If it had to be made
    convex, also the rows and bounds that are expected to hold."""
    hessian, rows = shifted(hessian, flat), dense(point.jacobian) * units
    held, whole = None, point.model.oracle.whole
    free = 1.0 if whole is None else ~whole
    if not is_positive(hessian):
        active, targets, pinned = expected_active(point, multipliers, point.tangent_rows)
        convex = convexify(hessian, rows[active], 0 * targets[active], pinned)
        hessian = shifted(convex.hessian, flat)
        held = np.vstack([rows[active], np.eye(units.size)[pinned]])
        held /= row_norms(held)[:, None] + NONZERO
    lower, upper = (side / units for side in point.box(REACH * point.sizes * free))
    cost = point.lagrangian_gradient(multipliers * point.model.equal) * units
    sampled = point.model.oracle.sampled
    limits = point.tangent_rows if sampled is None else closing_rows(point, sampled.mask)
    return Program(cost, hessian, rows, *limits, lower, upper, 1.0), held


def _undetermined(state: State, program: Program, flat: float, sizes: Vector) -> Vector:
    """The variables that a push as weak as the flat curvature moves."""
    push = flat * sizes * np.sin(1.0 + np.arange(sizes.size) ** 2)
    ends = [
        state.router.solve_or_stay(replace(program, cost=program.cost + sign * push), "certificate")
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
