"""The restoration phase of ``auto``."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, clip, largest, row_norms, sizes_of
from offo_framework.engine.feasibility import Held, is_feasible
from offo_framework.engine.interfaces import Normal, State
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Promises
from offo_framework.engine.result import Status
from offo_framework.engine.start import inside
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.registry import register
from offo_framework.restoration.marquardt import DAMPING, elastic_step
from offo_framework.restoration.newton import newton_step, restore
from offo_framework.restoration.user import from_user_phase

# These thresholds are our own choices.

#: The relative sizes of successive escapes.
ESCAPES = (0.01, 0.3, 1.0, 3.0)
#: The centre of an escape is moved off the bounds by its size, up to this share.
MOST_INSIDE = 0.3
#: When all escapes have failed, the problem is called infeasible only above this residual.
NEARLY_FEASIBLE = 1e-5

#: A step is slow unless it brings the violation below this share of the last mark.
PROGRESS = 0.9
#: After this many slow steps the units vary, and the watchdog runs only once in so many steps.
SLOW, WATCHDOG_PERIOD = 3, 4
#: In the varied units, a variable's effect counts as at least this share of the largest.
LEAST_EFFECT = 1e-4

#: A Newton step is not tried if it is longer than this, relative to the variables.
LONGEST_STEP = 1e6
#: The shares of it that are tried, and the share of its predicted gain that each must bring.
SIZES, LEAST_GAIN = (1.0, 0.5, 0.25), 0.3
#: A whole step that leaves less than this share is followed by up to so many more that do.
FAST_RATE, FAST_STEPS = 0.5, 10


@dataclass
class Search:
    """The search for a first feasible point."""

    start: Vector
    damping: float = DAMPING
    #: The violation when it last fell by a tenth, and the steps since. None before the first step,
    #: and infinite just after an escape.
    mark: float | None = None
    slow_steps: int = 0
    escapes: int = 0
    least_infeasible: Point | None = None


@register("normal", "newton")
class Newton(Normal):
    """Newton projections; elastic steps where those fail; jumps off stationary violations."""

    provides = frozenset({"tested_normal"})

    #: The most jumps off stationary violations in one run.
    escapes: int = 12
    #: How many further Newton steps may redeem one that raised the violation.
    watchdog: int = 3
    #: A phase is stuck when this many steps in a row have not cut the violation by a tenth.
    patience: int = 15

    def restore(self, state: State, point: Point, held: Held | None = None) -> Point:
        return restore(state, from_user_phase(state, point), held)

    def step(self, state: State, point: Point) -> Point:
        if is_feasible(state, point) and point.is_defined():
            return point
        better = from_user_phase(state, point)
        if better is point:
            units = self._units(state, point)
            better = (
                self._newton(state, point, units) or self._elastic(state, point, units) or point
            )
        if "restoration_phase" in state.method.step.provides and self._is_stuck(
            state, point, better
        ):
            return self._escape(state, better)
        return better

    def _units(self, state: State, point: Point) -> Vector:
        """When progress is slow, every other step favours the variables of least effect."""
        slow = state.recall(Search).slow_steps
        if slow < SLOW or state.iteration % 2:
            return point.sizes
        effects = row_norms(point.jacobian.T) * point.sizes
        return point.sizes / clip(effects / (largest(effects) or 1.0), LEAST_EFFECT, 1.0)

    def _newton(self, state: State, point: Point, units: Vector) -> Point | None:
        step = newton_step(state, point, units)
        if step is None or largest(step / point.sizes) > LONGEST_STEP:
            return None
        for size in SIZES:
            trial = point.moved(size * step)
            if not trial.is_defined(gradient=False):
                continue
            if size == 1 and trial.infeasibility < FAST_RATE * point.infeasibility:
                further = restore(state, trial, max_steps=FAST_STEPS, rate=FAST_RATE)
                return further if further.is_defined(gradient=False) else trial
            if trial.infeasibility < (1 - LEAST_GAIN * size) * point.infeasibility:
                return trial
            if size == 1 and (redeemed := self._watchdog(state, trial, point.infeasibility / 2)):
                return redeemed
        return None

    def _watchdog(self, state: State, point: Point, target: float) -> Point | None:
        """Newton's method often recovers from a step that raised the violation."""
        if (slow := state.recall(Search).slow_steps) >= SLOW and slow % WATCHDOG_PERIOD:
            return None  # it has been failing
        for _ in range(self.watchdog):
            step = newton_step(state, point, point.sizes)
            if step is None or not (point := point.moved(step)).is_defined(gradient=False):
                break
            if point.infeasibility < target:
                return point
        return None

    def _elastic(self, state: State, point: Point, units: Vector) -> Point | None:
        search = state.recall(Search)
        better, damping = elastic_step(state, point, units, search.damping)
        search.damping = damping if better else DAMPING
        return better

    def _is_stuck(self, state: State, point: Point, better: Point) -> bool:
        search = state.recall(Search)
        if better.infeasibility < PROGRESS * (np.inf if search.mark is None else search.mark):
            search.mark, search.slow_steps = better.infeasibility, 0
        search.slow_steps += 1
        return better is point or search.slow_steps > self.patience

    def _escape(self, state: State, stuck: Point) -> Point:
        """A random point near the stuck one or near the start, off the bounds."""
        search, model = state.recall(Search), state.model
        best = search.least_infeasible
        if best is None or stuck.infeasibility < best.infeasibility:
            best = search.least_infeasible = stuck
        while (count := search.escapes) < self.escapes:
            search.escapes = count + 1
            state.choices["restoration"] = f"left {count + 1} stationary points of the violation"
            size = ESCAPES[count // 2 % len(ESCAPES)]
            centre = search.start if count % 2 else best.x
            spread = size * np.minimum(sizes_of(centre), model.upper - model.lower)
            jump = spread * np.random.default_rng(count).uniform(-1, 1, model.size)
            centre = inside(centre, model.lower, model.upper, min(size, MOST_INSIDE))
            x = inside(clip(centre + jump, model.lower, model.upper), model.lower, model.upper)
            if (point := stuck.at(x)).is_defined(gradient=False):
                search.mark, search.damping = np.inf, DAMPING
                return point
        near = largest(best.residual) <= NEARLY_FEASIBLE
        raise Stop(Status.RESTORATION_FAILED if near else Status.INFEASIBLE, point=best)

    def start(self, state: State) -> None:
        state.remember(Search(state.point.x))

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if state.recall(Search).mark != np.inf:  # an escape may well raise the violation
            yield from super().promises(state, trial, verdict)
