"""Stopping under noise: a local model is certified, and the certificate is held against the goal.

The model is that of the method's own estimator. ``confirmation.py`` makes one for other methods.
"""

import math
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.components.stopping import confirmation, gap
from offo_framework.components.stopping.goal import PROMISED, Goal
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.result import HURRIED, PLANNED, Status
from offo_framework.estimation.certificate import Certificate, plausible_errors, root_of
from offo_framework.estimation.local_model import LocalModel
from offo_framework.measures.confidence import Interval
from offo_framework.subproblems.router import Router

# These thresholds are our own choices.

#: The iterate is tested each time the samples spent have grown by this factor, or by its square
#: while the steps are beyond the noise.
SPACING = 1.25
#: A run converges if what its model promises falls to this share from one test to the next. A
#: regression's gap is not yet limited by noise if it falls to the second share.
CONVERGING, FADING = 0.25, 0.2
#: The linear programs that give the interval for stationarity.
PROGRAMS = 24
#: An early end needs that interval this many times as wide, since the test is made again and again.
REPEATED = 1.5


@dataclass
class Tests:
    #: The samples spent at the last one.
    samples: int = 0
    #: What the model promised at the last one that measured it, and the gap there.
    promised: float = 0.0
    gap: float = math.inf
    #: Set as the run ends, so no checkpoint holds one.
    passed: Conclusion | None = None


def has_estimator(state: State) -> bool:
    sampling = state.method.sampling
    declared = not sampling.provides.isdisjoint({"regression", "own_covariance"})
    return declared or sampling.pooled_gradient(state) is not None


def _local_model(state: State, point: Point) -> LocalModel | None:
    """A plugin's estimator only gives the iterate's gradient and its covariance."""
    sampling = state.method.sampling
    if "own_covariance" not in sampling.provides:
        return sampling.local_model(state, point)
    if point is not state.point or (gradient := point.user.known_gradient) is None:
        return None
    return LocalModel(
        gradient=gradient * state.model.gradient_scale,
        root=root_of(np.asarray(sampling.covariance(state))),
        samples=state.model.oracle.samples,
        decrease=confirmation.decrease(state, point, gradient),
    )


def is_confirmed(state: State, goal: Goal) -> bool:
    """Tests the iterate if that is due. A conclusion that passes is left for ``conclude``."""
    point, samples, tests = state.point, state.model.oracle.samples, state.recall(Tests)
    if not goal.may_end_now or samples < SPACING * tests.samples:
        return False
    if (local := _local_model(state, point)) is None:
        return False
    if not local.settling and samples < SPACING**2 * tests.samples:
        return False
    tests.samples = samples
    if local.premature or goal.distrusts(local.root, local.gradient):
        return False

    # The cheap tests come first, for measuring the Hessian costs samples.
    found = _certificate(state, point, local, goal.enough(local.decrease))
    promising = goal.is_settled(point, found, local) or not gap.knows_curvature(state, local)
    promising = promising and goal.is_stationary(_stationarity(state, point, local, REPEATED))
    if promising and gap.measure_if_stale(state, point, local):
        found = _certificate(state, point, local, goal.enough(local.decrease))
    tests.promised, tests.gap = found.promised if found.promised < math.inf else 0.0, found.gap
    if not (promising and goal.is_settled(point, found, local)):
        return False
    end = goal.conclusion(point, Status.CONVERGED, local, found, _stationarity(state, point, local))
    if end.success and not state.method.step.goes_on(
        state, state.model.multipliers(end.multipliers)
    ):
        tests.passed = end
    return tests.passed is not None


def conclude(state: State, goal: Goal, status: Status) -> Conclusion:
    tests = state.recall(Tests)
    passed, tests.passed = tests.passed, None
    if passed:
        return passed
    finishes = status in PLANNED and "own_covariance" not in state.method.sampling.provides
    point = state.method.step.finish(state) if finishes else state.point
    if (local := _local_model(state, point)) is None:
        end = Conclusion(point, status, False, state.model.user_multipliers(state.multipliers))
        end.gap, end.x_error = math.inf, np.full(state.model.n, math.inf)
        return end
    found = Certificate.unknown(state.model.n)
    if goal.can_bound(point, status):
        if status not in HURRIED:
            gap.measure_if_stale(state, point, local)
        found = _certificate(state, point, local)
    return goal.conclusion(point, status, local, found, _stationarity(state, point, local))


def gap_so_far(state: State, goal: Goal) -> float:
    """On a copy of the point and with a router of its own, so that the run goes on as it would."""
    point, counts = copy(state.point), dict(state.model.oracle.counts)
    point.user, point.derived = copy(point.user), copy(point.derived)
    aside, found = replace(state, point=point, router=Router()), math.inf
    local = _local_model(aside, point)
    if local is not None and goal.can_bound(point, Status.INTERRUPTED):
        found = _certificate(aside, point, local).gap / state.model.scale.objective
    state.model.oracle.counts.update(counts)
    return found


def _certificate(
    state: State, point: Point, local: LocalModel, give_up: float = math.inf
) -> Certificate:
    found, tests = (
        gap.certificate(state, point, local, state.multipliers, give_up),
        state.recall(Tests),
    )
    going = found.promised > max(PROMISED * found.gap, found.rounding, CONVERGING * tests.promised)
    if local.curvature is not None:
        going = found.gap < FADING * tests.gap
    return replace(found, unfinished=going)


def _stationarity(state: State, point: Point, local: LocalModel, widening: float = 1.0) -> Interval:
    """The iterate was fitted to the estimate, so its true χ is about that of its error. Whole
    variables are held."""
    user, model, router = point.user, state.model, state.router
    radius = 1.0 if model.oracle.whole is None else 1.0 - model.oracle.whole
    own = user.cone if model.oracle.whole is None else user.cone_within(radius, user.constraints)
    multipliers = own.solve(user.gradient, router, "stationarity")[1].multipliers

    def gain(error: Vector) -> float:
        cone, gradient = own, user.gradient + error[: model.n] / model.gradient_scale
        if (sampled := model.oracle.sampled) is not None:
            shift = sampled.spread_out(error[model.n :]) / model.scale.constraints
            cone = user.cone_within(radius, user.constraints + shift)
        return cone.solve(gradient, router, "stationarity")[0]

    gains = np.array([gain(widening * error) for error in plausible_errors(local.root)[:PROGRAMS]])
    centre, margin = float(gains.mean()), 2 * float(gains.std())
    size = float(np.abs(user.gradient).sum())
    bounds = Interval(max(centre - margin, 0.0), centre + margin, multipliers, size)
    return bounds.widened(gap.bias(state, local, multipliers))
