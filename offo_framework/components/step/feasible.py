"""The iteration of ``auto``: reach the feasible set, then move along it."""

import math
from dataclasses import dataclass

from offo_framework.arrays import peak
from offo_framework.components.step import across_kinks, infeasibility
from offo_framework.components.step.checked import Checked
from offo_framework.engine.feasibility import held_by, is_feasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.programs.projection import least_squares
from offo_framework.engine.result import Status
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.measures.estimate import Estimate
from offo_framework.registry import register

# These thresholds are our own choices.

#: The last step takes the samples left if they make no more than so many batches.
LAST_BATCHES = 4
#: A shorter step shows that the point is stationary.
NO_STEP = 1e-12
#: The search for a point that meets sampled constraints may spend this share of the budget.
SEARCH_SHARE = 0.5
#: Samples are not worth carrying along a longer restoration step, relative to the variables.
LONGEST_CARRY = 0.5
#: A restoration step is slow if it leaves more than this share of the violation.
SLOW = 0.9
#: A trial's restoration has leapt if it is this many times as long as the step, and more than the
#: second share of the variables.
LEAP, LEAST_LEAP = 2.0, 0.01


@dataclass
class Phase:
    #: Whether a feasible point has been reached.
    optimizing: bool = False
    #: With sampled constraints: the last iterate that seemed feasible, or else the least
    #: infeasible one.
    least: Point | None = None
    #: The last that seemed feasible, whatever came after.
    held: Point | None = None


@register("step", "feasible")
class Feasible(Checked):
    """Restore feasibility without gradient samples, then restore each tangential trial."""

    needs = frozenset({"normal", "tangential", "stepsize", "tested_normal"})
    provides = frozenset(
        {"optimizing_step", "restoration_phase", "refines_samples", "sampled_constraints"}
        | {"converts_size", "retry"}
    )

    #: How often a stationary point may be left: a saddle, or one whose small variables lack digits.
    second_looks: int = 10
    #: Whether to go on with cutting planes once the derivatives are seen to jump.
    kinks: bool = True

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if self.kinks and not verdict.accepted and across_kinks.has_met_one(state, trial):
            state.recall(across_kinks.Kinks).met = True

    def propose(self, state: State) -> Trial:
        point = state.point
        if self.knows_better(state):
            return self.onward(state)
        method, first = state.method, not state.recall(Phase).optimizing
        sampled = state.model.oracle.sampled is not None
        if first and sampled:
            method.sampling.firm_up(state)
        if first and not (is_feasible(state, point) and point.is_defined()):
            return self._toward_the_means(state) if sampled else self._restoration(state)
        if state.noisy:
            method.sampling.before_model(state)
        if first:
            state.recall(Phase).optimizing = True
            if "multipliers" in method.multiplier.provides and not state.multipliers.any():
                state.multipliers = least_squares(state, point)
                if sampled:  # the gradient's samples depend on them
                    method.sampling.before_model(state)
        if state.noisy:
            return self.noisy_trial(state)
        if state.recall(across_kinks.Kinks).met:
            return across_kinks.cutting_plane_trial(state)
        trial = self.model_trial(state)
        if self._has_found_a_saddle(state, trial):
            return self.onward(state)
        return self._restored(state, trial)

    def completed(self, state: State, trial: Trial) -> Trial:
        if state.model.oracle.sampled is not None:
            phase = state.recall(Phase)
            if is_feasible(state, state.point):
                phase.least = phase.held = state.point
            elif trial.move is None or trial.move.multipliers is None:  # no step closes the gap
                phase.optimizing = False
                state.method.sampling.firm_up(state)
                return self._toward_the_means(state)
        return self._restored(state, trial)

    def finish(self, state: State) -> Point:
        """One more step, from all the samples left at the last point. The recursive estimator has
        taken it already, but a search for sampled constraints may have left the exact ones."""
        point, oracle, phase = state.point, state.model.oracle, state.recall(Phase)
        if oracle.sampled is not None:
            return infeasibility.way_back(state, phase.held)
        if not phase.optimizing or state.method.sampling.pooled_gradient(state) is not None:
            return point
        if math.isfinite(oracle.remaining) and 1 <= oracle.remaining <= LAST_BATCHES * oracle.batch:
            point.include(Estimate.draw(oracle, point.user.x, oracle.remaining))
        trial = self._restored(state, self.model_trial(state))
        return point if trial.verdict else trial.point

    def _has_found_a_saddle(self, state: State, trial: Trial) -> bool:
        """The stopping test may have missed a stationary point, for want of its multipliers."""
        move, model = trial.move, state.model
        if move is None or move.multipliers is None or peak(move.step) > NO_STEP:
            return False
        bound = state.point.user.stationarity_bound(model.user_multipliers(move.multipliers))
        return bound <= state.limits.optimality and self.goes_on(state, move.multipliers)

    def _restoration(self, state: State) -> Trial:
        point = state.point
        restored = state.method.normal.step(state, point)
        if restored is point:
            raise Stop(Status.STALLED)
        return Trial(restored, "restoration", point, restored).exempt()

    def _toward_the_means(self, state: State) -> Trial:
        """A restoration step on sampled constraints, which carries the samples along if it can."""
        point, phase, oracle = state.point, state.recall(Phase), state.model.oracle
        if phase.least is None or point.infeasibility < phase.least.infeasibility:
            phase.least = point
        if oracle.remaining < infeasibility.LAST_DRAWS:
            raise Stop(Status.GRADIENT_LIMIT, point=phase.least)
        trial, met = None, phase.held is not None
        if oracle.samples < SEARCH_SHARE * oracle.budget or phase.least is point or met:
            try:
                trial = self._restoration(state)
            except Stop as stop:
                if stop.status is Status.TIME_LIMIT:
                    raise
        # Patience and escapes are for a first feasible point, and would throw progress away.
        if trial is None or (met and trial.point.infeasibility > SLOW * point.infeasibility):
            reached, phase.least = infeasibility.last_try(state, phase.least), None
            return Trial(reached, "restoration", reached).exempt()
        if peak((trial.point.x - point.x) / point.sizes) <= LONGEST_CARRY:
            state.method.sampling.try_on_samples(state, trial)
            trial.exempt()
        return trial

    def model_trial(self, state: State) -> Trial:
        method, point = state.method, state.point
        direction = state.direction(point)
        size = state.size(direction)
        move = method.tangential.step(state, direction, size)
        return Trial(point, "tangential", point, None, direction, size, move)

    def _restored(self, state: State, trial: Trial) -> Trial:
        """Completes a trial. One that cannot be restored is rejected before it costs a sample."""
        assert trial.move is not None
        moved = state.point.moved(trial.move.step)
        held = held_by(moved, trial.move.step, trial.move.multipliers)
        trial.point = state.method.normal.restore(state, moved, held)
        if held is not None and _has_leapt(state, moved, trial.point):
            # No shorter step would avoid a leap to a limit that holds within its error anyway.
            trial.point = state.method.normal.restore(state, moved)
        if not is_feasible(state, trial.point) or _has_leapt(state, moved, trial.point):
            trial.void()
        return trial


def _has_leapt(state: State, moved: Point, restored: Point) -> bool:
    """Far beyond the trust region, sampled constraints may meet through their errors alone."""
    if state.model.oracle.sampled is None:
        return False
    x, sizes = state.point.x, state.point.sizes
    length = peak((restored.x - moved.x) / sizes)
    return length > max(LEAP * peak((moved.x - x) / sizes), LEAST_LEAP)
