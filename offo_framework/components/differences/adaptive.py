"""Differences whose steps follow the simulation's noise, and see through its jumps."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from offo_framework.arrays import NONZERO, Vector, peak
from offo_framework.components.differences import jumps, widths
from offo_framework.components.differences.jumps import Finding
from offo_framework.components.hessian.noise_aware import ObjectiveCurvature
from offo_framework.components.hessian.survey import Survey
from offo_framework.components.sampling import anchor, thrift
from offo_framework.components.sampling.pooled import Course
from offo_framework.components.sampling.replay import Replays
from offo_framework.components.stepsize.radius import TrustRadius
from offo_framework.engine.interfaces import Differences, State
from offo_framework.engine.point import Point
from offo_framework.engine.start import NOISE_PROBE
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.measures.draws import Draws
from offo_framework.measures.evaluation import Evaluation
from offo_framework.measures.pool import Pool
from offo_framework.problems.calls import BudgetSpent
from offo_framework.problems.differences import OUT_OF_DOMAIN
from offo_framework.problems.differences.stencil import Stencil
from offo_framework.problems.oracle import Oracle
from offo_framework.registry import register

# These thresholds are our own choices.

#: The steps are reviewed each time the calls have grown by this factor, until only this share of
#: the budget is left.
SPACING, TOO_LATE = 2.0, 0.2
#: A search for jumps costs this share of the calls made, and the first that share of the budget.
SEARCH_SHARE = 0.05
#: It costs this share while all samples are the same, since more of those would tell nothing.
IDLE_SHARE = 0.5
#: They count as the same to this share of the largest entry, for the rounding of short steps.
ALIKE = 1e-5
#: Either has at least so many draws, and the first at most so many.
FEWEST, MOST_AT_FIRST = 3, 16
#: A step that values refute is searched for a jump if its relative length is between these.
SHORTEST, LONGEST = 1e-3, 0.3
#: A review waits until its fewest draws cost no more than twice their share.
PATIENCE = 2.0
#: The answer will rest on about this share of all the samples.
POOLED = 0.6
#: A review plans for no more than so many times the samples spent. Early on, bias does no harm.
FORESIGHT = 3.0
#: A few draws may show no change by chance. A window counts as flat after so many of them at one
#: point, or after the second number if none has varied since the windows last changed.
FLAT, UNVARIED = 16, 8


@register("differences", "adaptive")
class Adaptive(Differences):
    """Short steps while every draw seems continuous. Otherwise windows as wide as their bias
    allows, which `gap` and `x_error` then include. Under `stopping=paper` it is `fixed`."""

    #: Whether the values of one sample share their random numbers.
    common: bool = True
    #: Whether to look for jumps.
    jumps: bool = True
    #: A window's first half, relative to its variable's size.
    width: float = 0.35
    #: A review of the windows costs this share of the calls made before it. Zero makes none.
    share: float = 0.15

    def __post_init__(self) -> None:
        if not 0 < self.width <= widths.WIDEST:
            raise UsageError(f"'width' must be above 0 and at most 0.5, not {self.width}.")
        if not 0 <= self.share <= 1:
            raise UsageError(f"'share' must be between 0 and 1, not {self.share}.")

    def widening(self, state: State, widths: Vector, advised: Vector) -> Vector:
        """The factor on each variable's window after a review. ``widths`` are the windows' halves,
        relative to the variables' sizes."""
        return advised

    def prepare(self, oracle: Oracle, x: Vector, published: bool) -> None:
        if not published:
            self._take_on(oracle, x, oracle.use_stencils(x))

    def reconsider(self, at: Evaluation, published: bool) -> bool:
        oracle = at.oracle
        if published or not oracle.turns_out_random(
            lambda: at.nearby(NOISE_PROBE * np.maximum(np.abs(at.x), 1.0)).x
        ):
            return False
        self._take_on(oracle, at.x, oracle.use_stencils(at.x, random=True))
        return True

    def _take_on(self, oracle: Oracle, x: Vector, stencils: list[Stencil]) -> None:
        for stencil in stencils:
            stencil.steps.common = self.common
            calls = min(stencil.meter.left, oracle.remaining * stencil.cost)
            count = min(SEARCH_SHARE * calls / jumps.POINTS, MOST_AT_FIRST)
            if stencil.steps.jumps or not self.common:
                self._widen(stencil, x, oracle.rng, Finding.JUMPS)
            elif calls / 2 >= jumps.OVERHEAD + FEWEST * jumps.POINTS:
                self._search(stencil, x, oracle.rng, int(max(count, FEWEST)))

    def start(self, state: State) -> None:
        for stencil in state.model.oracle.stencils.values():
            if not stencil.is_wide:
                stencil.steps.floors = state.model.scale.variables

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        oracle, point = state.model.oracle, trial.point if verdict.accepted else state.point
        stopping = state.method.stopping
        if self.reconsider(point.user, stopping.published):
            stopping.turn_noisy(state)
            _start_over(state)
            return
        for stencil in oracle.stencils.values():
            steps, made, was_wide = stencil.steps, stencil.meter.made, stencil.is_wide
            self._follow_suspicion(stencil, state.rng)
            due = made >= SPACING * steps.reviewed and oracle.remaining > TOO_LATE * oracle.samples
            count = _search_calls(state, stencil) / jumps.POINTS
            if due and not steps.jumps and count >= FEWEST:
                steps.reviewed = made
                self._search(stencil, point.user.x, state.rng, int(count))
            if stencil.is_wide and not was_wide:
                _start_over(state)
            if was_wide and not stencil.is_wide:  # the windows hid the kinks
                state.recall(Replays).roughness = 1.0
            if stencil.is_wide and self._refit(state, stencil, point, trial):
                steps.forget_scatter()
                state.remember(Pool())
                state.remember(anchor.Anchor())
            elif due and stencil.is_wide:
                self._review(state, stencil, point)
            if steps.failed:
                state.choices["warning"] = (
                    f"{steps.failed:,} calls failed, and were left out: the answer holds for the "
                    "others only."
                )
        if oracle.stencils:
            wide = any(stencil.is_wide for stencil in oracle.stencils.values())
            state.choices["differences"] = "wide" if wide else "short"

    def _refit(self, state: State, stencil: Stencil, point: Point, trial: Trial) -> bool:
        """Changes the windows that a review cannot judge, because jumps at fixed places, such as
        those of a rounded variable, are the same on every draw. Says whether there were any."""
        if not thrift.is_simulation(state) or thrift.is_late(state):
            return False
        latest, steps = state.recall(anchor.Anchor), stencil.steps
        if latest.seeds.size < FEWEST or not np.array_equal(latest.shares, steps.shares):
            return False
        unvaried = (steps.squares[0] == 0) & (steps.freedom >= UNVARIED)
        flat = ~latest.rows.any(axis=0) & (unvaried | (latest.seeds.size >= FLAT))
        closed_in = widths.close_in(stencil, flat & (steps.uneven >= FEWEST))
        flat &= steps.uneven == 0
        if widths.widen(stencil, point.user.x, flat, self.width) or closed_in:
            return True
        alike = steps.freedom >= FEWEST and not steps.squares.any() and trial.move is not None
        return alike and widths.narrow(stencil, state.point.user.x, trial.point.user.x)

    def _review(self, state: State, stencil: Stencil, point: Point) -> None:
        oracle, steps, x = state.model.oracle, stencil.steps, point.user.x
        made, pool = stencil.meter.made, state.method.sampling.pooled_gradient(state)
        count = self.share * made / (widths.POINTS * oracle.n)
        if PATIENCE * count < FEWEST:
            return
        count = int(min(max(count, FEWEST), stencil.meter.left / (2 * widths.POINTS * oracle.n)))
        if count < FEWEST:
            return
        planned = POOLED * min(oracle.budget, FORESIGHT * oracle.samples)
        choose = partial(self.widening, state, steps.shares.copy())
        try:
            found = widths.review(stencil, x, state.rng, count, planned, choose)
        except OUT_OF_DOMAIN:  # the outer points keep the bounds, but may leave the constraints
            steps.shares, steps.reviewed = steps.shares / 2, made
            return
        hurried = (found.factors <= widths.SHRINK).any()
        steps.reviewed = int(made / (SPACING if hurried else 1))
        steps.shares, steps.bias = steps.shares * found.factors, found.bias * found.factors**2
        steps.forget_scatter()
        if pool is not None and not pool.is_empty and stencil is oracle.stencils.get("objective"):
            _carry(state, pool, point, found)

    def _follow_suspicion(self, stencil: Stencil, rng: np.random.Generator) -> None:
        suspect, stencil.suspect = stencil.suspect, None
        if suspect is None or stencil.is_wide or not self.jumps:
            return
        start, end, seed = suspect
        length = peak((end - start) / (stencil.sizes(start) + NONZERO))
        if SHORTEST < length < LONGEST and stencil.meter.left > 2 * jumps.OVERHEAD:
            with suppress(*OUT_OF_DOMAIN):
                if jumps.examine_line(stencil, start, end, [seed]) is Finding.JUMPS:
                    self._widen(stencil, start, rng, Finding.JUMPS)

    def _search(self, stencil: Stencil, x: Vector, rng: np.random.Generator, count: int) -> None:
        if self.jumps and stencil.meter.left >= jumps.OVERHEAD + count * jumps.POINTS:
            with suppress(*OUT_OF_DOMAIN):  # the line keeps the bounds, but not the constraints
                self._widen(stencil, x, rng, jumps.examine(stencil, x, rng, count))

    def _widen(
        self, stencil: Stencil, x: Vector, rng: np.random.Generator, finding: Finding
    ) -> None:
        steps, wide = stencil.steps, finding is not Finding.CONTINUOUS
        steps.jumps = finding is Finding.JUMPS
        if wide != stencil.is_wide:
            steps.shares = np.full(x.size, self.width * wide)
            steps.bias = np.full(steps.bias.shape, math.inf if wide else 0.0)
            if wide:
                with suppress(BudgetSpent):
                    widths.fit_sizes(stencil, x, rng)
            stencil.price(x)


def _search_calls(state: State, stencil: Stencil) -> float:
    pool, meter = state.method.sampling.pooled_gradient(state), stencil.meter
    usual = SEARCH_SHARE * meter.made
    if pool is None or pool.is_empty or not thrift.is_simulation(state):
        return usual
    alike = (pool.noise.diagonal() <= (ALIKE * peak(pool.mean)) ** 2).all()
    idle = alike and state.recall(Course).settling
    return max(usual, IDLE_SHARE * min(meter.made, meter.left)) if idle else usual


def _start_over(state: State) -> None:
    """What was learnt from short steps has missed the jumps, or taken them for walls."""
    for record in (Pool(), Survey(), ObjectiveCurvature(), TrustRadius()):
        state.remember(record)


def _carry(state: State, pool: Pool, point: Point, found: widths.Review) -> None:
    """The review's secants join the pool. What is in it keeps the bias of the old windows."""
    scale = state.model.gradient_scale
    fresh = Draws(found.samples[:, 0] * scale, 1)
    if state.model.oracle.sampled is None and fresh.is_finite:
        pool.add(fresh)
    excess = found.bias[0] * np.maximum(1 - found.factors**2, 0.0) * scale
    pool.carry(0 * excess, excess**2, found.noisier)
    point.believe(pool.mean, pool.variance)
