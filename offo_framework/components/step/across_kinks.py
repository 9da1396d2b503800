"""Steps for functions whose derivatives jump: cutting planes within the trust radius."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import is_finite, peak
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.result import Status
from offo_framework.engine.trial import LEAST_STEP, Move, Trial
from offo_framework.engine.workspace import Stop
from offo_framework.measures import kinks
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.differences import OUT_OF_DOMAIN

# These thresholds are our own choices.

#: A smooth function is nearly linear over a relative step this short, so a rejection is suspect.
SUSPECT = 1e-5
#: A trial is good enough at this share of the predicted gain. Otherwise it gives another cut.
GOOD = 0.3
#: Below this relative gain per unit of radius, the cuts show no way down.
NO_GAIN = 1e-9
#: After this many short trials in a row, the iterate only creeps along a kink.
MOST_SHORT = 40
#: The run also ends if a trial fails in a smaller radius, well within what counts as the point.
LEAST_RADIUS = kinks.NEAR / 100
#: The first so many suspect trials all get a look, and later ones only at powers of two.
FIRST_LOOKS = 4


@dataclass
class Kinks:
    #: Whether a derivative has been seen to jump.
    met: bool = False
    suspect_trials: int = 0
    #: How many trials in a row have been short, since the kink was met.
    short_trials: int = 0


def has_met_one(state: State, trial: Trial) -> bool:
    """Whether a short trial was rejected because a derivative jumps along it."""
    point, move, seen = state.point, trial.move, state.recall(Kinks)
    if move is None or not LEAST_STEP < peak(move.step / point.sizes) < SUSPECT:
        return False
    takes_cuts = "radius" in state.method.stepsize.provides and not state.model.slacks
    if seen.met or not (takes_cuts and kinks.can_have_cuts(point.user)):
        return False
    # Each look costs two gradients, so they become rarer while they find nothing.
    seen.suspect_trials += 1
    if seen.suspect_trials > FIRST_LOOKS and seen.suspect_trials.bit_count() > 1:
        return False
    with suppress(*OUT_OF_DOMAIN):
        return bool(kinks.jumps(point.user, point.moved(move.step).user))
    return False


def cutting_plane_trial(state: State) -> Trial:
    """Adds cuts until their model gives a good step, or none."""
    point, model, method = state.point, state.model, state.method
    size, units = method.stepsize.size(state, None), model.scale.variables
    radius, cuts = size * point.sizes * units, kinks.Cuts(point.user, state.router)
    last = np.full(radius.size, np.inf)
    while True:
        state.check_time()
        gain, step = cuts.solve(radius)
        move = Move(step / units, gain * model.scale.objective, model.multipliers(cuts.multipliers))
        trial = Trial(point, "tangential", point, move=move).void()
        if gain <= NO_GAIN * np.abs(point.user.gradient).dot(radius):
            break
        restored = method.normal.restore(state, point.moved(move.step))
        if is_feasible(state, restored):
            trial.point = restored
            trial.verdict = method.merit.judge(state, trial)
            if _change(state, point, restored.user) > 0:  # a merit may assume smoothness
                trial.void()
            if trial.verdict.accepted and trial.verdict.ratio >= GOOD:
                return trial
        if cuts.is_full or peak((step - last) / radius) < kinks.SHAKE:
            break
        other, last = kinks.beside(point.user, step, radius, len(cuts.slopes)), step
        if not (is_finite(other.gradient) and is_finite(other.jacobian)):
            break
        cuts.add(other, _change(state, point, other))
    assert trial.verdict is not None
    seen = state.recall(Kinks)
    seen.short_trials = seen.short_trials + 1 if size < SUSPECT else 0
    if seen.short_trials > MOST_SHORT or (not trial.verdict.accepted and size < LEAST_RADIUS):
        raise Stop(Status.STALLED)
    move.step = move.step if trial.verdict.accepted else size * point.sizes
    return trial


def _change(state: State, point: Point, other: Evaluation) -> float:
    """The objective's change: from its values, or else as if a kink lay half-way."""
    if state.method.merit.trusts_objective(state) and np.isfinite(other.objective):
        return other.objective - point.user.objective
    return float((point.user.gradient + other.gradient).dot(other.x - point.user.x)) / 2
