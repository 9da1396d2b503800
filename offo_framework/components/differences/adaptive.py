"""Short differences while a simulation's draws are smooth, and a regression where they are not."""

from contextlib import suppress

import numpy as np

from offo_framework.arrays import Vector, sizes_of
from offo_framework.components.differences import jumps, richardson
from offo_framework.engine.interfaces import Differences, State
from offo_framework.engine.routes import regression_for
from offo_framework.engine.start import NOISE_PROBE
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.differences import OUT_OF_DOMAIN
from offo_framework.problems.differences.stencil import Stencil
from offo_framework.problems.oracle import Oracle
from offo_framework.registry import register

# These thresholds are our own choices.

#: Short differences need a budget of so many samples for each variable. From the second number of
#: variables on, a regression has too many terms to do better, and the third number of samples does.
ENOUGH, MANY_VARIABLES, FEWEST_SAMPLES = 200, 20, 50
#: A search for jumps costs this share of the calls made, and has between so many draws. The first
#: has the most that this share of the budget allows.
SEARCH_SHARE, FEWEST, MOST_AT_FIRST = 0.05, 3, 16
#: It costs this share while all samples are the same, since more of those would tell nothing.
IDLE_SHARE = 0.5
#: The windows' bias is measured with this share of the calls made, if that buys so many draws.
BIAS_SHARE, FEWEST_FOR_BIAS = 0.1, 16


@register("differences", "adaptive")
class Adaptive(Differences):
    """Short steps while every draw seems continuous, and the budget buys enough of them. Otherwise
    the method's regression takes over. A method without one gets central differences over a wide
    window. Under `stopping=paper` it is `fixed`."""

    _retired = ("share",)

    #: Whether runs that are compared with each other share their random numbers.
    common: bool = True
    #: Whether to look for jumps.
    jumps: bool = True
    #: A window's half, and a regression's first radius on a staircase, over a variable's size.
    width: float = 0.35
    #: This has no effect any more.
    share: float = 0.15

    def __post_init__(self) -> None:
        if not 0 < self.width <= 0.5:
            raise UsageError(f"'width' must be above 0 and at most 0.5, not {self.width}.")
        if not 0 <= self.share <= 1:
            raise UsageError(f"'share' must be between 0 and 1, not {self.share}.")

    def why_inert(self, state: State) -> str:
        published = state.method.stopping.published
        return "acted as differences=fixed, as it does under stopping=paper" if published else ""

    def suffice(self, oracle: Oracle) -> bool:
        """A regression would ignore gradient samples, so beside those a small budget will do."""
        least = ENOUGH * oracle.n if oracle.n < MANY_VARIABLES else FEWEST_SAMPLES
        least *= "objective" in oracle.stencils or not oracle.takes_rng
        return not oracle.is_staircase and all(
            not stencil.is_wide and min(stencil.meter.limit / stencil.cost, oracle.allowed) >= least
            for stencil in oracle.stencils.values()
        )

    def prepare(self, oracle: Oracle, x: Vector, published: bool) -> None:
        if published:
            return
        self._take_on(oracle.use_stencils(x), x)
        if oracle.by_differences and oracle.calls.left < ENOUGH * oracle.n:
            oracle.is_staircase = self.jumps and jumps.is_on_a_tread(Evaluation(oracle, x))

    def reconsider(self, at: Evaluation, published: bool) -> bool:
        if self._learns(at, published):
            return True
        if self.jumps and not published:
            at.oracle.is_staircase |= jumps.is_coarse(at)
        return False

    def _learns(self, at: Evaluation, published: bool) -> bool:
        """Whether noise or jumps come to light."""
        oracle, x = at.oracle, at.x
        if not published and oracle.turns_out_random(
            lambda: at.nearby(NOISE_PROBE * sizes_of(x)).x
        ):
            self._take_on(oracle.use_stencils(x, random=True), x)
            return True
        return any([self._finds_jumps(each, oracle, x) for each in oracle.stencils.values()])  # noqa: C419

    def _take_on(self, stencils: list[Stencil], x: Vector) -> None:
        for stencil in stencils:
            stencil.steps.common = self.common
            if not (stencil.takes_rng and self.common):
                stencil.widen(self.width, x)

    def start(self, state: State) -> None:
        for stencil in state.model.oracle.stencils.values():
            if not stencil.is_wide:
                stencil.steps.floors = state.model.scale.variables

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        oracle, point = state.model.oracle, trial.point if verdict.accepted else state.point
        differenced = oracle.by_differences or oracle.stencils
        if not differenced or "regression" in state.method.sampling.provides:
            return
        if self._learns(point.user, state.method.stopping.published):
            state.remember(state.recall(RecursiveMean).without_gradient())
            state.method.stopping.turn_noisy(state)
        elif regression_for(state.method, oracle) is None and self._narrows(oracle, point.user.x):
            state.remember(state.recall(RecursiveMean).without_gradient())
        if failed := sum(stencil.steps.failed for stencil in oracle.stencils.values()):
            state.choices["warning"] = (
                f"{failed:,} calls failed, and were left out: the answer holds for the others only."
            )
        if oracle.stencils:
            wide = any(stencil.is_wide for stencil in oracle.stencils.values())
            state.choices["differences"] = "wide" if wide else "short"

    def _narrows(self, oracle: Oracle, x: Vector) -> bool:
        """The windows, each time the calls have doubled."""
        narrowed = False
        for stencil in oracle.stencils.values():
            made = stencil.meter.made
            left = min(stencil.meter.left, oracle.remaining * stencil.cost)
            count = int(BIAS_SHARE * made / (2 * stencil.cost))
            due = made >= 2 * stencil.steps.reviewed and count >= FEWEST_FOR_BIAS
            if stencil.is_wide and due and left >= made / 2:
                with suppress(*OUT_OF_DOMAIN):
                    narrowed |= richardson.narrows(stencil, x, oracle.rng, count)
                stencil.steps.reviewed = made
        return narrowed

    def _finds_jumps(self, stencil: Stencil, oracle: Oracle, x: Vector) -> bool:
        """It looks at the start, and each time the calls have doubled."""
        steps, meter = stencil.steps, stencil.meter
        if not self.jumps or stencil.is_wide or meter.made < 2 * steps.reviewed:
            return False
        left = min(meter.left, oracle.remaining * stencil.cost)
        count = (IDLE_SHARE if steps.idle else SEARCH_SHARE) * meter.made / jumps.POINTS
        if not steps.reviewed:
            count = np.clip(SEARCH_SHARE * left / jumps.POINTS, FEWEST, MOST_AT_FIRST)
        if count < FEWEST or left < max(
            meter.made / 2, 2 * (jumps.OVERHEAD + count * jumps.POINTS)
        ):
            return False
        with suppress(*OUT_OF_DOMAIN):  # the line keeps the bounds, but not the constraints
            if jumps.are_found(stencil, x, oracle.rng, int(count)):
                stencil.widen(self.width, x)
        steps.reviewed = meter.made
        return stencil.is_wide
