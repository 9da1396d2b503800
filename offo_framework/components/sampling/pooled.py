"""Every sample counts toward the last step: one pool of them follows the iterate."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, peak
from offo_framework.components.sampling import constraints
from offo_framework.components.sampling.adaptive import Adaptive, Batch
from offo_framework.components.sampling.carry import LONG_STEP, follow
from offo_framework.components.sampling.replay import Replays, can_replay, try_step
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.result import Status
from offo_framework.engine.trial import LEAST_STEP, Move, Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.errors import UsageError
from offo_framework.measures.draws import Draws
from offo_framework.measures.pool import Pool
from offo_framework.measures.row_pool import RowPool
from offo_framework.problems.calls import BudgetSpent
from offo_framework.registry import register

# These thresholds are our own choices, tried on `sampled_tuning` and on `general`.

#: A step is tried on at least so many draws, and on this share of a batch; on a larger one where
#: draws cannot be replayed.
FEWEST_PAIRS, PAIRED_SHARE, UNPAIRED_SHARE = 8, 1 / 32, 1 / 4
#: Each end of a step gets at most this share of the samples left.
MOST_OF_REST = 0.25
#: A step is within the noise if it gains less than this many times what the pool's error alone
#: would promise, and is not worth trying below the second share of that.
IN_NOISE, NEGLIGIBLE = 2.0, 1e-3
#: Damping is in full force after a long step, and then fades by this factor. So does that for the
#: Hessian's error, with each good step that is beyond the noise.
FADING = 3.0
#: A step within the noise gains nothing for sure. If it costs the pool much of its worth, the next
#: is damped this many times as much, up to the second number of times the full force.
STIFFENING, STIFFEST = 2.0, 16.0
#: A decrease counts as recent by the share of the samples spent before it, to this power.
FORGETTING = 20
#: Toward the end each batch takes half of the rest, until only this share of the budget is left.
LAST_SHARE = 0.04
#: A simulation's least batch is at most this share of its budget.
OF_BUDGET = 0.01


@dataclass
class Course:
    """How the run has been going."""

    #: The decrease in the model's objective since the first feasible point.
    decrease: float = 0.0
    #: The part of it that recent steps made beyond the noise, and the samples spent by the last.
    recent: float = 0.0
    samples: int = 0
    #: Whether the last step was within the noise.
    settling: bool = False
    #: The shares in force of the damping for the gradient's error, and for the Hessian's.
    damped: float = 1.0
    cautious: float = 1.0
    #: How many samples were NaN or infinite, and left out.
    failed: int = 0

    def lately(self, samples: int) -> float:
        """The recent decrease, which fades as further samples are spent."""
        return self.recent * (self.samples / max(samples, 1)) ** FORGETTING


@register("sampling", "pooled")
class Pooled(Adaptive):
    """Carry all samples to each new iterate, through the Hessian and a few replayed draws.

    Batches grow while steps are within the pool's error, and shrink while they are not. This
    needs a step that refines samples, a trust region and a dense Hessian. Without any of those,
    or with `carry=false`, it is `adaptive`. Sampled constraints get a pool of their own.
    """

    provides = frozenset({"sampled_constraints"})
    _retired = ("line",)

    #: Whether gradients at two points are compared on the same draws.
    replay: bool = True
    #: Where the curvature is unknown, noise alone moves a variable by about its size over this.
    damping: float = 6.0
    #: This has no effect any more.
    line: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.damping < np.inf:
            raise UsageError(f"'damping' must be zero or more, and finite, not {self.damping}.")

    def pooled_gradient(self, state: State) -> Pool | None:
        if not (state.noisy and self.carry and state.model.small and not state.model.slacks):
            return None
        method = state.method
        fits = "refines_samples" in method.step.provides and "damps" in method.tangential.provides
        return state.recall(Pool) if fits else None

    def batch(self, state: State) -> int:
        """Beside a pool, this is only for points that others look at."""
        if state.model.oracle.exact_gradient:
            return 1
        if self.pooled_gradient(state) is None:
            return super().batch(state)
        return 2 * _least(state, self.initial)

    def estimate_constraints(self, state: State) -> None:
        constraints.settle_at(state, state.point)

    def firm_up(self, state: State, least: float = 0.0) -> None:
        if not np.array_equal(state.recall(RowPool).x, state.point.user.x):
            state.remember(Pool())  # the iterate was put elsewhere
        constraints.firm_up(state, least, self.replay)

    def refine(self, state: State, point: Point, move: Move) -> bool:
        return self.pooled_gradient(state) is None and super().refine(state, point, move)

    def before_model(self, state: State) -> None:
        if (pool := self.pooled_gradient(state)) is None:
            return
        can_replay(state, state.point, self.replay)
        oracle = state.model.oracle
        if oracle.sampled is not None:
            constraints.reweigh(state, pool)
        include(state, Draws.at(state.model, state.point.user.x, self._due(state, pool)))

    def _due(self, state: State, pool: Pool) -> float:
        """The fresh draws at the iterate. The step from the last batch must still be tried."""
        oracle, count = state.model.oracle, float(self._size(state))
        if count > (left := oracle.remaining) / 2:
            last = left <= LAST_SHARE * oracle.budget + 2 * _least(state, self.initial)
            trial = 2 * _least(state, FEWEST_PAIRS) * (1 if oracle.sampled is None else 2)
            count = max(left - trial, MOST_OF_REST * left) if last else left / 2
        if pool.is_empty:
            count = max(count, 2)
        if left < 1:
            raise BudgetSpent
        return min(max(count, 1), left)

    def damping_at(self, state: State, point: Point) -> Vector | None:
        if (pool := self.pooled_gradient(state)) is None or pool.is_empty:
            return None
        weight = self.damping * state.recall(Course).damped
        if state.model.oracle.sampled is not None:  # elsewhere correlations have gained nothing
            matrix = weight * pool.spread(point.sizes)
        else:
            matrix = np.diag(weight * np.sqrt(pool.variance) / point.sizes)
        doubt = state.method.hessian.uncertainty(state)
        return matrix if doubt is None else matrix + state.recall(Course).cautious * doubt

    def worth_trying(self, state: State, move: Move) -> bool:
        if (pool := self.pooled_gradient(state)) is None or move.multipliers is None:
            return True
        moves = peak(move.step / state.point.sizes) > LEAST_STEP
        return moves and (move.predicted or 0.0) > NEGLIGIBLE * pool.lean(move.step)

    def try_on_samples(self, state: State, trial: Trial) -> None:
        if (pool := self.pooled_gradient(state)) is None or pool.is_empty:
            return
        count = min(self._pairs(state, pool), state.model.oracle.remaining / 2)
        settling = _is_settling(state, pool, trial)
        seen = trial.change = try_step(state, pool, trial.point, count, settling)
        if seen is None or (
            seen.there.constraints and constraints.strays(state, trial.point, seen)
        ):
            trial.void()
        else:
            trial.point.believe(seen.there.mean, seen.there.variance / seen.there.count)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if (pool := self.pooled_gradient(state)) is None:
            return super().update(state, trial, verdict)
        if not pool.is_empty:
            self._learn(state, pool, trial, verdict)
        if state.model.oracle.sampled is not None:
            if trial.move is not None and trial.move.multipliers is not None:
                state.recall(constraints.Coupling).proposed = trial.move.multipliers
            constraints.settle_at(state, trial.point if verdict.accepted else state.point)

    def _learn(self, state: State, pool: Pool, trial: Trial, verdict: Verdict) -> None:
        course = state.recall(Course)
        course.settling = _is_settling(state, pool, trial)
        state.recall(Batch).size = max(int(self._next_size(state, pool, course.settling)), 2)
        if trial.point is state.point:
            return
        length = peak((trial.point.x - state.point.x) / state.point.sizes)
        damped = course.damped
        course.damped = max(min(length / LONG_STEP, 1.0), damped / FADING)
        bold = verdict.accepted and not course.settling and verdict.ratio >= 0.5
        course.cautious = course.cautious / FADING if bold else 1.0
        replayed = verdict.accepted and state.recall(Replays).any_work
        if trial.change and not replayed:
            include(state, trial.change.here)
        if not verdict.accepted:
            return
        gain, spent = trial.predicted * min(verdict.ratio, 2.0), state.model.oracle.samples
        course.decrease += gain
        course.recent, course.samples = course.lately(spent) + gain * (not course.settling), spent
        if trial.change is None:  # reached by other means
            state.remember(Pool())
        elif not follow(state, pool, trial.point, trial.change) and course.settling:
            course.damped = max(course.damped, min(STIFFENING * damped, STIFFEST))

    def _size(self, state: State) -> int:
        return state.recall(Batch).size or _least(state, self.initial)

    def _pairs(self, state: State, pool: Pool) -> float:
        """The draws at each end of a step."""
        share = PAIRED_SHARE if state.recall(Replays).work else UNPAIRED_SHARE
        count = max(share * self._size(state), _least(state, FEWEST_PAIRS) * _rarity(state, pool))
        return max(
            min(count, MOST_OF_REST * state.model.oracle.remaining), _least(state, FEWEST_PAIRS)
        )

    def _next_size(self, state: State, pool: Pool, settling: bool) -> float:
        if not settling:
            return max(self._size(state), _least(state, self.initial) * _rarity(state, pool)) / 2
        size = max(self.growth * self._size(state), self.share * pool.count)
        return min(size, _least(state, self.initial) + self.share * state.model.oracle.samples)


def include(state: State, fresh: Draws) -> None:
    """Pools draws from the iterate."""
    pool, course = state.recall(Pool), state.recall(Course)
    if not fresh.is_finite:
        sound = fresh.finite_part()
        course.failed += fresh.count - (sound.count if sound else 0)
        state.choices["warning"] = (
            f"{course.failed:,} gradient samples were NaN or infinite, and were left out: the "
            "answer holds for the others only."
        )
        if sound is None:
            if pool.is_empty:
                raise Stop(Status.STALLED)
            return
        fresh = sound
    pool.add(fresh)
    if fresh.constraints is not None:
        constraints.add(state, fresh, state.point)
    state.point.believe(pool.mean, pool.variance)


def _least(state: State, usual: int) -> int:
    """The size of a batch that usually has at least so many samples. A simulation's are few, but
    a few draws could hide any violation of a sampled constraint."""
    oracle = state.model.oracle
    few = oracle.stencils and oracle.sampled is None
    return int(np.clip(OF_BUDGET * oracle.budget, 2, usual)) if few else usual


def _is_settling(state: State, pool: Pool, trial: Trial) -> bool:
    if (move := trial.move) is None:
        return state.model.oracle.sampled is None
    lean = pool.lean(move.step)
    if state.model.oracle.sampled is not None:
        if constraints.outruns_noise(state, move, lean):
            return False
        if constraints.noise_explains(state.point, move):
            return True
    # A barrier's step may raise f on purpose. Its own gain is half of its slope's.
    fall = -pool.mean @ move.step if move.stride is None else 2 * (move.predicted or 0.0)
    return bool(fall <= IN_NOISE * lean)


def _rarity(state: State, pool: Pool) -> float:
    sampled = state.model.oracle.sampled is not None
    return max(pool.rarity, constraints.rarity(state)) if sampled else pool.rarity
