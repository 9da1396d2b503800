"""For a method without an estimator: pick a candidate, and confirm it on fresh samples."""

import math
from contextlib import suppress
from dataclasses import dataclass

from offo_framework.arrays import Vector, is_finite
from offo_framework.components.stopping import gap
from offo_framework.components.stopping.face import on_its_face
from offo_framework.components.stopping.goal import FEWEST, PROMISED, Goal
from offo_framework.components.stopping.own_units import OwnUnits
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.result import HURRIED, Status
from offo_framework.engine.workspace import Stop
from offo_framework.estimation.certificate import Certificate
from offo_framework.estimation.local_model import LocalModel
from offo_framework.measures.confidence import Interval, interval
from offo_framework.measures.estimate import Estimate
from offo_framework.problems.calls import BudgetSpent
from offo_framework.restoration.marquardt import MOST_ELASTIC_STEPS, least_infeasible
from offo_framework.restoration.newton import restore

# These thresholds are our own choices, tried on `general`.

#: The share of the budget that is kept back for the last confirmation, and for an error bar alone.
RESERVE, RESERVE_FOR_ERROR_BAR = 0.25, 0.05
#: A larger budget keeps back no more than this one does.
LARGEST_BUDGET = 1e7
#: A confirmation takes at most this share of the samples spent before it.
DEAREST = 0.25
#: A first batch that is meant to decide has so many samples, and a choice of points needs twice it.
DECISIVE = 4 * FEWEST
#: A batch is not enlarged by less than this factor.
LEAST_GROWTH = 1.2
#: An averaged candidate is tried each time the samples spent have grown by this factor.
WINDOW = 2.0
#: An iterate is screened each time they have grown by this one; by the second if it has only one.
SPACING, SPACING_OF_SINGLES = 1.15, 4
#: The screen's cheap bound may be this many times the tolerance, and its χ the second share of it.
LOOSE_BOUND, PROMISING = 3.0, 0.7


@dataclass
class Candidates:
    #: The samples spent when a candidate was last tried; zero before the first.
    screened: int = 0
    #: The iterates since then, weighted by their samples, and when their mean is next due.
    window_sum: Vector | float = 0.0
    window_weight: int = 0
    window_end: float = DECISIVE
    #: The user's x and gradient at the start.
    origin: Vector | None = None
    first_gradient: Vector | None = None
    #: Set as the run ends, so no checkpoint holds one.
    confirmed: Conclusion | None = None


def reserve(state: State) -> float:
    """The samples kept back for the last confirmation, or for the error bar alone."""
    share = RESERVE if state.limits.optimality else RESERVE_FOR_ERROR_BAR
    return math.floor(share * min(state.model.oracle.total, LARGEST_BUDGET))


def is_confirmed(state: State, goal: Goal) -> bool:
    """Tries a candidate if one is due. A confirmed one is left for ``conclude``."""
    candidate = _averaged_if_due(state) if _averages(state) else _promising(state, goal)
    if candidate is None or not goal.may_end_now:
        return False
    if candidate.user.violation > state.limits.feasibility:
        return False
    oracle, seen = state.model.oracle, state.recall(Candidates)
    first, most = float(FEWEST), DEAREST * oracle.samples
    if candidate is state.point:
        count = candidate.user.estimate.count
        first, most = max(count // 2, FEWEST), max(2 * count, 2 * FEWEST, most * goal.asks_gap)
    fresh, bounds = _confirm(state, goal, candidate, first, most)
    multipliers = state.model.multipliers(bounds.multipliers)
    if goal.is_stationary(bounds) and not goal.distrusts(fresh.spread, fresh.mean):
        end = _conclusion(state, goal, candidate, fresh, bounds, Status.CONVERGED)
        onward = end.success and candidate is state.point
        if end.success and not (onward and state.method.step.goes_on(state, multipliers)):
            seen.confirmed = end
    else:
        candidate.include(fresh)
    seen.screened = oracle.samples
    return seen.confirmed is not None


def conclude(state: State, goal: Goal, status: Status) -> Conclusion:
    """The best point that the run can offer, measured with the samples that are left."""
    seen = state.recall(Candidates)
    confirmed, seen.confirmed = seen.confirmed, None
    if confirmed:
        return _improved(state, goal, confirmed)
    oracle, point = state.model.oracle, state.point
    hurried = status in (Status.INTERRUPTED, Status.TIME_LIMIT, Status.ITERATION_LIMIT)
    if status not in (Status.UNBOUNDED, Status.INTERRUPTED):
        with suppress(BudgetSpent, Stop):
            point = _average(state) if _averages(state) else state.method.step.finish(state)
        steps = 1 if status is Status.TIME_LIMIT else MOST_ELASTIC_STEPS
        point = least_infeasible(state, point, steps)
    oracle.budget = state.limits.max_gradients
    most = min(oracle.remaining, reserve(state) / RESERVE)
    if hurried or point.user.violation > state.limits.feasibility or status is Status.UNBOUNDED:
        most = min(most, max(FEWEST, DEAREST * oracle.samples))
    if most < 2 or not point.is_defined(gradient=False):
        multipliers = state.model.user_multipliers(state.multipliers)
        end = Conclusion(point, status, False, multipliers, error=math.nan, noise_level=math.nan)
        end.gap, end.x_error = math.inf, Certificate.unknown(oracle.n).x_error
        return end
    before = oracle.samples
    if point is not state.point and not _averages(state) and most >= 2 * DECISIVE:
        point = _better(state, point, state.point, DEAREST * most)
    elif _may_lie_off_a_face(state, point) and most >= 2 * DECISIVE:
        point = on_its_face(state, point, most // 2)
    most -= oracle.samples - before
    if (for_hessian := gap.cost_of_measuring(state, point)) <= most / 2:
        most -= for_hessian
    spent = status is Status.GRADIENT_LIMIT
    if spent and goal.asks_gap and goal.can_be_met and _averages(state) and most >= 2 * DECISIVE:
        return _settled(state, goal, point, most)
    first = most if spent else min(most, DECISIVE)
    return _conclusion(state, goal, point, *_confirm(state, goal, point, first, most), status)


def _settled(state: State, goal: Goal, point: Point, most: float) -> Conclusion:
    """A mean of iterates can be stationary, and yet much further from the solution than the noise
    explains. It then takes the step that measuring its gap has found, if that is confirmed."""
    model, status = state.model, Status.GRADIENT_LIMIT
    fresh, bounds = _confirm(state, goal, point, most // 2, most // 2)
    found = _certified(state, goal, point, fresh, bounds, status)[1]
    rest = min(most - fresh.count, model.oracle.remaining)
    if (
        goal.is_stationary(bounds)
        and PROMISED / 2 * found.gap < found.promised
        and found.gap < math.inf
    ):
        x = point.moved(model.padded(found.step)).user
        moved = restore(state, point.at(model.from_user(x.x, x.constraints)))
        if goal.can_bound(moved, status) and moved.is_defined(gradient=False):
            end = _conclusion(state, goal, moved, *_confirm(state, goal, moved, rest, rest), status)
            return end if end.success else _conclusion(state, goal, point, fresh, bounds, status)
    fresh += Estimate.draw(model.oracle, point.user.x, rest)
    return _conclusion(state, goal, point, fresh, _interval(state, point, fresh), status)


def _improved(state: State, goal: Goal, end: Conclusion) -> Conclusion:
    """A confirmed mean, moved onto its face if the point there is confirmed too."""
    oracle = state.model.oracle
    oracle.budget = state.limits.max_gradients
    most = min(oracle.remaining, reserve(state), oracle.samples / DEAREST)
    if not (_may_lie_off_a_face(state, end.point) and most >= 2 * DECISIVE):
        return end
    point = on_its_face(state, end.point, most // 2)
    if point is end.point:
        return end
    fresh, bounds = _confirm(state, goal, point, DECISIVE, most // 2)
    moved = _conclusion(state, goal, point, fresh, bounds, end.status)
    return moved if moved.success else end


def _may_lie_off_a_face(state: State, point: Point) -> bool:
    limited = _averages(state) and (state.model.has_bounds or state.model.has_inequalities)
    in_time = state.seconds < state.limits.time_limit
    return limited and in_time and point.user.violation <= state.limits.feasibility


def _better(state: State, last: Point, previous: Point, count: float) -> Point:
    """The last step was never tested: keep it unless ``count`` samples show it to be worse."""
    if previous.user.violation > state.limits.feasibility or not previous.user.known_estimate:
        return last
    fresh = Estimate.draw(state.model.oracle, last.user.x, count)
    low, _ = interval(last.user, fresh, state.router, math.inf).relative()
    before = interval(previous.user, previous.user.estimate, state.router, math.inf).relative()
    return last if low <= sum(before) / 2 else previous


def _confirm(
    state: State, goal: Goal, point: Point, first: float, most: float
) -> tuple[Estimate, Interval]:
    """Doubles a fresh batch until it decides, or ``most`` samples could not. A gap only gets
    smaller with more samples, so where one is asked for, only a failure decides early."""
    oracle, tolerance = state.model.oracle, state.limits.optimality
    most = min(most, oracle.remaining)
    fresh = Estimate.draw(oracle, point.user.x, first if goal.asks_stationarity else most)
    while True:
        bounds = _interval(state, point, fresh)
        low, _ = bounds.relative(state.recall(OwnUnits).gradient_floor)
        passes = goal.is_stationary(bounds) and not goal.asks_gap
        if passes or not low <= tolerance or LEAST_GROWTH * fresh.count > most:
            return fresh, bounds
        fresh += Estimate.draw(oracle, point.user.x, min(fresh.count, most - fresh.count))


def _interval(state: State, point: Point, fresh: Estimate) -> Interval:
    bounds = interval(point.user, fresh, state.router, state.limits.optimality)
    return bounds.widened(state.model.oracle.bias(bounds.multipliers))


def _certified(
    state: State, goal: Goal, point: Point, fresh: Estimate, bounds: Interval, status: Status
) -> tuple[LocalModel, Certificate]:
    model = state.model
    local = LocalModel(
        gradient=fresh.mean * model.gradient_scale,
        root=fresh.spread * model.gradient_scale,
        samples=fresh.count,
        noise_level=fresh.noise_level,
        decrease=decrease(state, point, fresh.mean),
    )
    if not (goal.can_bound(point, status) and fresh.sizes.size > 1 and is_finite(fresh.means)):
        return local, Certificate.unknown(model.n)
    if status not in HURRIED:
        gap.measure_if_stale(state, point, local)
    return local, gap.certificate(state, point, local, model.multipliers(bounds.multipliers))


def _conclusion(
    state: State, goal: Goal, point: Point, fresh: Estimate, bounds: Interval, status: Status
) -> Conclusion:
    local, found = _certified(state, goal, point, fresh, bounds, status)
    point.include(fresh)
    end = goal.conclusion(point, status, local, found, bounds)
    end.remark = f"The interval is at 95%, from {fresh.count:,} fresh samples."
    if _averages(state):  # a mean of noisy steps may be biased, and follows no simple law
        end.samples_needed = None
    return end


def decrease(state: State, point: Point, gradient: Vector) -> float:
    """About how much the model's objective has changed since the start, by the trapezoid rule."""
    seen = state.recall(Candidates)
    if seen.origin is None or seen.first_gradient is None:
        return 0.0
    change = (seen.first_gradient + gradient) @ (point.user.x - seen.origin) / 2
    return abs(float(change)) * state.model.scale.objective


def _averages(state: State) -> bool:
    """A method that accepts every step wanders about the solution, and its mean is better."""
    return "acceptance_test" not in state.method.merit.provides


def _promising(state: State, goal: Goal) -> Point | None:
    """The iterate, if the samples that it already has suggest that it would pass."""
    point, seen, oracle = state.point, state.recall(Candidates), state.model.oracle
    if point.user.violation > state.limits.feasibility or not goal.may_end_now:
        return None
    spacing = WINDOW if goal.asks_gap else SPACING
    if oracle.samples < spacing * seen.screened or oracle.remaining < FEWEST:
        return None
    estimate = point.user.estimate
    if estimate.count == 1 or not goal.asks_stationarity:  # no screen: try now and then
        return point if oracle.samples >= SPACING_OF_SINGLES * seen.screened else None
    multipliers = state.model.user_multipliers(state.multipliers)
    scale = max(state.recall(OwnUnits).gradient_floor, float(abs(estimate.mean).sum()))
    target = state.limits.optimality * scale
    bound = point.user.cone.bound(estimate.mean, multipliers)
    if bound > LOOSE_BOUND * target + 2 * estimate.error.sum():
        return None
    gain, _ = point.user.cone.solve(estimate.mean, state.router, "stationarity")
    seen.screened = int(oracle.samples * SPACING / spacing)
    return point if gain <= PROMISING * target else None


def _averaged_if_due(state: State) -> Point | None:
    seen, oracle = state.recall(Candidates), state.model.oracle
    weight = oracle.batch
    seen.window_sum = seen.window_sum + weight * state.point.x
    seen.window_weight += weight
    if oracle.samples < seen.window_end or oracle.remaining < oracle.samples / 2:
        return None
    candidate = restore(state, _average(state))
    seen.window_sum, seen.window_weight = 0.0, 0
    seen.window_end = WINDOW * oracle.samples
    return candidate if candidate.is_defined(gradient=False) else None


def _average(state: State) -> Point:
    """The mean of the iterates since the last candidate."""
    seen, point = state.recall(Candidates), state.point
    if not seen.window_weight:
        return point
    mean = point.moved(seen.window_sum / seen.window_weight - point.x)
    return mean if mean.is_defined(gradient=False) else point
