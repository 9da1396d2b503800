"""The iteration of ``auto``: reach the feasible set, then move along it."""

import math

import numpy as np

from offo_framework.arrays import peak
from offo_framework.components.multiplier.least_squares import least_squares
from offo_framework.engine.estimate import Estimate
from offo_framework.engine.interfaces import Step
from offo_framework.engine.point import Point
from offo_framework.engine.restoration.newton import Held, is_feasible
from offo_framework.engine.result import Status
from offo_framework.engine.state import State, Stop
from offo_framework.engine.trial import Move, Trial, Verdict
from offo_framework.registry import register


@register("step", "feasible")
class Feasible(Step):
    """Restore feasibility without gradient samples, then restore each tangential trial."""

    needs = frozenset({"tested_normal"})
    provides = frozenset({"optimizing_step", "restoration_phase", "refines_samples"})

    def propose(self, state: State) -> Trial:
        point = state.point
        if not state.memory.get("optimizing"):
            if not (is_feasible(state, point) and point.is_defined()):
                return self._restoration(state)
            state.memory["optimizing"] = True
            if "multipliers" in state.method.multiplier.provides and not state.multipliers.any():
                state.multipliers = least_squares(state, point)
        trial = self._tangential(state)
        while trial.move and state.method.sampling.refine(state, point, trial.move):
            trial = self._tangential(state)
        return self._restored(state, trial)

    def finish(self, state: State) -> Point:
        """One more step, from all the samples left at the last point."""
        point, oracle = state.point, state.model.oracle
        if not state.memory.get("optimizing"):
            return point
        if math.isfinite(oracle.remaining) and 1 <= oracle.remaining <= 4 * oracle.batch:
            point.include(Estimate.draw(oracle, point.user.x, oracle.remaining))
        trial = self._restored(state, self._tangential(state))
        return point if trial.verdict else trial.point

    def _restoration(self, state: State) -> Trial:
        point = state.point
        restored = state.method.normal.step(state, point)
        if restored is point:
            raise Stop(Status.STALLED)
        return Trial(restored, "restoration", point, restored, verdict=Verdict(True))

    def _tangential(self, state: State) -> Trial:
        method, point = state.method, state.point
        direction = state.direction(point)
        size = method.stepsize.size(state, direction)
        move = method.tangential.step(state, direction, size)
        return Trial(point, "tangential", point, None, direction, size, move)

    def _restored(self, state: State, trial: Trial) -> Trial:
        """Completes a trial. One that cannot be restored is rejected before it costs a sample."""
        assert trial.move is not None
        moved = state.point.moved(trial.move.step)
        trial.point = state.method.normal.restore(state, moved, _active(moved, trial.move))
        if not is_feasible(state, trial.point):
            trial.verdict = Verdict(False, 0.0)
        return trial


def _active(moved: Point, move: Move) -> Held | None:
    """What the subproblem left active."""
    model = moved.model
    if move.multipliers is None or not (model.has_bounds or model.has_inequalities):
        return None
    lower, upper = model.row_lower, model.row_upper
    if model.has_inequalities:
        threshold = 1e-8 * peak(move.multipliers)
        lower = np.where((move.multipliers > threshold) & (upper < np.inf), upper, lower)
        upper = np.where((move.multipliers < -threshold) & (lower > -np.inf), lower, upper)
    if not model.has_bounds:
        return Held(lower, upper, np.full(model.size, True))
    below, above = moved.room
    return Held(lower, upper, np.minimum(-below, above) > 1e-10 * peak(move.step))
