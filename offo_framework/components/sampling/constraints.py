"""The recursive estimator's sampled constraints, at the iterate and on the way to a trial."""

import math

import numpy as np

from offo_framework.arrays import Vector, norm, peak, sizes_of
from offo_framework.engine.estimates import believe, include
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Move
from offo_framework.estimation.gradients.draws import Draws
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.transport import constraints_at
from offo_framework.estimation.shrinkage import ratio
from offo_framework.measures.coverage import margins
from offo_framework.problems.sampled_rows import Belief

# These thresholds are our own choices.

#: A point on the way to a trial gets so many draws, times the root of the noise's rarity. It gets
#: none unless the second number of samples would be left, which the trial itself needs.
PROBE_DRAWS, KEPT_BACK = 4, 8
#: Its tangent then serves within this share of its distance from the iterate.
NEAR = 0.1
#: A step that only restores is drawn at both ends so many times, and this share of the samples.
FRESH_DRAWS, ALONE_SHARE = 8, 1 / 8
#: The way down the violation is clear once its square is this many times its variance.
CLEAR = 9.0
#: No point is drawn for that beyond this share of the samples left, times the noise's rarity, nor
#: beyond the second share. No more than so many samples count as left.
USUAL_SHARE, MOST_SHARE, USUAL_BUDGET = 1 / 128, 1 / 16, 100_000
#: A margin is no wider than so many draws would need, or this share of the samples left.
FEWEST_FOR_MARGIN, SPARE = 1000, 0.25
#: The weighted Jacobian's error is kept below this many times the objective's gradient.
DROWNING = 4.0


class Tangents:
    """The sampled constraints at any x. Newton's projections converge on them, because the
    tangent at the last point that was drawn stands for them nearby."""

    def __init__(self, state: State, restoring: bool) -> None:
        self.state, self.restoring = state, restoring
        self.last: RecursiveMean | None = None
        #: The draws at the iterate, and their seed.
        self.here: tuple[Draws, int | None] | None = None

    def __call__(self, user_x: Vector) -> Belief:
        state, x = self.state, user_x / self.state.model.scale.variables
        home, last = state.recall(RecursiveMean), self.last
        if np.array_equal(x, home.x):
            return _belief(state, home, x)
        sizes = sizes_of(home.x)
        if last is None or peak((x - last.x) / sizes) > NEAR * peak((last.x - home.x) / sizes):
            if (last := self._drawn(home, x)) is None or self._hides(home, last):
                return Belief(*(np.nan * each for each in _belief(state, home, x)))
            self.last = last
        return _belief(state, last, x)

    def _hides(self, home: RecursiveMean, moved: RecursiveMean) -> bool:
        """A violation is not removed by going where the estimate's error would hide it."""
        violation, part = self.state.point.residual[self.state.source.mask], home.layout.values
        hidden = moved.variance[part] > np.maximum(violation**2 / 2, 2 * home.variance[part])
        return self.restoring and bool(violation.any() and hidden[violation != 0].all())

    def _drawn(self, home: RecursiveMean, x: Vector) -> RecursiveMean | None:
        source, count = self.state.source, int(PROBE_DRAWS * math.sqrt(home.rarity))
        if source.oracle.remaining < 2 * count + KEPT_BACK:
            return None if self.restoring else self.last or home
        if self.here is None:
            seed = source.seed()
            self.here = source.draw(home.x, count, None, seed), seed
        here, seed = self.here
        return constraints_at(home, x, here, source.draw(x, here.count, None, seed), source.noise)


def estimate_at(state: State, point: Point, restoring: bool = False) -> None:
    """Brings the estimate to this point, the iterate or its successor, which then believes it."""
    source, mean = state.source, state.recall(RecursiveMean)
    assert source.oracle.sampled is not None
    if mean.layout != source.layout or not np.array_equal(mean.x, point.x):
        if source.oracle.remaining < 2:
            return
        moved = _transported(state, mean, point.x) if mean.layout == source.layout else None
        state.remember(moved or RecursiveMean.at(point.x, source.layout.m))
        if moved is None:
            _draw(state, FRESH_DRAWS)
    source.oracle.sampled.believer = Tangents(state, restoring)
    believe(state, point)


def firm_up(state: State, least: float) -> None:
    """Doubles the draws at the iterate until it is clear which way the violation falls."""
    oracle, count = state.model.oracle, least
    estimate_at(state, state.point, restoring=True)
    while oracle.remaining >= 2:
        if count >= 1:
            _draw(state, count)
            believe(state, state.point)
        mean = state.recall(RecursiveMean)
        count = float(mean.layout.jacobian(mean.counts).max())
        most = min(oracle.remaining, USUAL_BUDGET) * min(USUAL_SHARE * mean.rarity, MOST_SHARE)
        if count >= most or _is_clear(state, mean):
            break


def capped(state: State, weights: Vector) -> Vector:
    """Constraints that nearly repeat each other have huge multipliers, whose noise would drown all
    else in the gradient."""
    mean, sizes = state.recall(RecursiveMean), state.point.sizes
    error = norm(np.sqrt(weights**2 @ mean.layout.jacobian(mean.variance)) * sizes)
    most = DROWNING * norm(mean.objective_gradient * sizes) * (not mean.is_empty)
    return weights * (most / error) if error > most > 0 else weights


def errors_explain(point: Point, move: Move) -> bool:
    """Whether a step is at most twice as long as the errors of the constraints that hold it back
    call for."""
    if move.multipliers is None or not (held := move.multipliers != 0).any():
        return False
    slopes = np.linalg.norm(point.jacobian[held] * point.sizes, axis=1)
    return norm(move.step / point.sizes) <= 2 * ratio(point.value_errors[held], slopes).max()


def _draw(state: State, count: float) -> None:
    x, count = state.recall(RecursiveMean).x, min(count, state.model.oracle.remaining)
    include(state, state.source.batch(x, count, None))


def _transported(state: State, mean: RecursiveMean, x: Vector) -> RecursiveMean | None:
    source, known = state.source, mean.typical(mean.counts, mean.layout.values)
    count = min(max(FRESH_DRAWS * mean.rarity, ALONE_SHARE * known), source.oracle.remaining / 2)
    seed = source.seed()
    here, there = (source.draw(end, count, None, seed) for end in (mean.x, x))
    return constraints_at(mean, x, here, there, source.noise)


def _belief(state: State, mean: RecursiveMean, x: Vector) -> Belief:
    """By the tangent at ``mean.x``, in the user's units."""
    model, mask, layout, step = state.model, state.source.mask, mean.layout, x - mean.x
    factors, oracle = model.scale.constraints[mask], model.oracle
    jacobian, variance = layout.jacobian(mean.mean), layout.jacobian(mean.variance)
    values = (mean.mean[layout.values] + jacobian @ step) / factors
    errors = np.sqrt(mean.cautious_variance[layout.values] + variance @ step**2) / factors
    # The margins that a few draws would need lead far from the solution, and will not last.
    fewest = min(FEWEST_FOR_MARGIN, 1 + SPARE * oracle.remaining)
    lasting = np.sqrt(np.minimum(mean.counts[layout.values] / fewest, 1.0)) * errors
    limits = oracle.constraint_lower[mask], oracle.constraint_upper[mask]
    backed_off = margins(values, lasting, *limits, state.method.stopping.wanted_confidence())
    units = np.outer(factors, model.scale.variables)
    return Belief(values, jacobian / units, errors, backed_off)


def _is_clear(state: State, mean: RecursiveMean) -> bool:
    """Whether the violation surely falls against its gradient. Equal draws show nothing yet."""
    point, source = state.point, state.source
    if not (residual := point.residual[source.mask]).any():
        return True
    if source.noise.common_constraints and not mean.noise[mean.layout.values][residual != 0].any():
        return False
    variance = residual**2 @ mean.layout.jacobian(mean.variance) @ point.sizes**2
    return bool(((point.infeasibility_gradient * point.sizes) ** 2).sum() >= CLEAR * variance)
