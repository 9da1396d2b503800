"""Taking the mean along a step, by the Hessian's forecast and by draws at both ends."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from offo_framework.arrays import Matrix, Vector, peak, sizes_of
from offo_framework.estimation.gradients.draws import Draws
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.source import NoiseModel, Source
from offo_framework.estimation.shrinkage import SURPRISE, ratio, shrinkage

# These thresholds are our own choices, tried on `sampled` and on `general`.

#: A forecast is trusted to this share of the change that it foresees.
FORECAST_ERROR = 0.4
#: From independent draws the Hessian errs alike on step after step, so its error counts so often.
REPEATED = 3.0
#: With kinks or independent draws, only a variance that falls below this share has surely fallen.
SURELY_FADED = 0.02
#: New multipliers have calmed the noise if they leave less than this share of it.
CALMER = 0.25
#: A step is long if the objective rises above its tangent by this share of the tangent's fall. One
#: that is within the noise must also move a variable by this share of its size.
LONG = 0.1
#: A kink that a step crosses leaves, on average, this share of the squared linear change.
KINK_SHARE = 1 / 3
#: A step of more than this relative length may meet what no curvature foresees.
LONG_STEP = 0.25
#: A row of the Jacobian has turned as far as its square exceeds so many variances.
TURN = 2.0


@dataclass
class Change:
    """How the gradient changed along a step, by draws at both its ends."""

    #: Of the gradients, draw by draw.
    differences: Draws
    #: The covariance of their mean that so few draws may have hidden.
    hidden: Matrix
    #: By how much the Lagrangian's sampled terms rose above their tangent.
    bend: float
    #: Whether the step was within the error of the gradient that it came from.
    settling: bool
    #: The estimate if the step is rejected, and if it is kept.
    here: RecursiveMean
    there: RecursiveMean

    @property
    def variance(self) -> Vector:
        """Of each entry of the mean difference."""
        return np.maximum(
            self.differences.variance / self.differences.count, self.hidden.diagonal()
        )

    def variance_along(self, directions: Vector) -> Vector:
        """Of the mean difference's product with each column."""
        seen = ((self.differences.spread @ directions) ** 2).sum(axis=0) / self.differences.count
        return np.maximum(seen, np.vecdot(directions.T, directions.T @ self.hidden))


class Forecast(NamedTuple):
    """The gradient's change H s, and E s for a matrix E as large as the Hessian's error."""

    change: Vector
    error: Vector | None


class Shift(NamedTuple):
    """The arguments of ``RecursiveMean.shifted``, for some of its entries."""

    change: Vector
    variance: Vector
    fading: Vector


def compare(
    source: Source,
    mean: RecursiveMean,
    end: Vector,
    count: float,
    forecast: Forecast | None,
    settling: bool,
) -> Change | None:
    """Draws at both ends of the step from ``mean.x``. None if a sample fails at either."""
    noise, part, seed, step = source.noise, mean.layout.gradient, source.seed(), end - mean.x
    there = source.draw(end, count, mean.weights, seed)
    here = source.draw(mean.x, count, mean.weights, seed) if there.finite.all() else there
    if here.size != there.size:  # only the first batch showed how batches come
        count = min(count, source.oracle.remaining / 2)
        return compare(source, mean, end, count, forecast, settling)
    if not here.finite.all():
        return None
    differences = (there - here)[part]
    bend, far = differences.mean @ step / 2, peak(step / sizes_of(mean.x)) > LONG or not settling
    curved = abs(bend) > LONG * abs(mean.mean[part] @ step)
    if far and curved and source.oracle.remaining >= count:
        # The ends alone flatter a step that has overshot a kink by far.
        middle = source.draw(mean.x + step / 2, count, mean.weights, seed)
        if middle.finite.all():
            bend = max(bend, (middle.mean - here.mean)[part] @ step)
    hidden = _hidden_share(mean, step, forecast, noise) / here.count * mean.gradient_noise
    change = Change(differences, hidden, bend, settling, mean.plus(here), mean)
    start = mean if seed is not None else change.here
    shift = _gradient_shift(change, mean, step, forecast, noise)
    fading = _fading(here[part], there[part], noise, settling)
    change.there = _moved(start, end, Shift(*shift, fading), here, there, noise)
    return change


def compare_whole(source: Source, mean: RecursiveMean, end: Vector) -> Change | None:
    """From a mean that is exact, to that of the whole table at the end. None if a sample fails."""
    drawn = source.batch(end, source.oracle.population, mean.weights)
    if not drawn.finite.all():
        return None
    empty = RecursiveMean.at(end, mean.layout.m, mean.sketch is None)
    there = replace(empty, weights=mean.weights).plus(drawn)
    seen = (there.mean - mean.mean)[mean.layout.gradient]
    bend = seen @ (end - mean.x) / 2
    return Change(Draws(seen[None]), 0 * mean.gradient_noise, bend, False, mean, there)


def constraints_at(
    mean: RecursiveMean, end: Vector, here: Draws, there: Draws, noise: NoiseModel
) -> RecursiveMean | None:
    """From partial draws, so the gradient is lost. None if every draw fails at some end."""
    if len(here.rows) != len(there.rows) or not (kept := here.finite & there.finite).any():
        return None
    lost = Shift(*np.zeros((len(Shift._fields), end.size)))
    return _moved(mean, end, lost, here.only(kept), there.only(kept), noise)


def reweighted(mean: RecursiveMean, weights: Vector, exact_objective: bool) -> RecursiveMean:
    """For other multipliers: the gradient gains Jᵀ (their change)."""
    layout, change = mean.layout, weights - mean.weights
    before, after = (each**2 @ layout.jacobian(mean.noise) for each in (mean.weights, weights))
    own = np.maximum(mean.noise[layout.gradient] - before, 0.0) * (not exact_objective)
    fading = np.where(own + after < CALMER * (own + before), ratio(own + after, own + before), 1.0)
    shift = change @ layout.jacobian(mean.mean), change**2 @ layout.jacobian(mean.variance), fading
    rest = np.zeros(mean.mean.size - layout.n)
    parts = zip(shift, (rest, rest, rest + 1), strict=True)
    return replace(mean.shifted(*map(np.concatenate, parts)), weights=weights)


def _moved(
    mean: RecursiveMean, end: Vector, shift: Shift, here: Draws, there: Draws, noise: NoiseModel
) -> RecursiveMean:
    shifts = [shift, *(_constraint_shifts(mean, end, here, there, noise) if mean.layout.m else [])]
    moved = mean.shifted(*map(np.concatenate, zip(*shifts, strict=True)))
    return replace(moved, x=end).plus(there)


def _hidden_share(
    mean: RecursiveMean, step: Vector, forecast: Forecast | None, noise: NoiseModel
) -> float:
    """The variance that one draw's difference may have, over one sample's. With kinks that is the
    share of the draws whose kink the step crosses, |sᵀHs| / √(sᵀΣs), though a few may show none."""
    if not noise.common:
        return 2.0
    bend = math.inf if forecast is None else abs(float(step @ forecast.change))
    return noise.kinks * min(bend / (math.sqrt(abs(step @ mean.gradient_noise @ step)) or 1.0), 1.0)


def _gradient_shift(
    change: Change, mean: RecursiveMean, step: Vector, forecast: Forecast | None, noise: NoiseModel
) -> tuple[Vector, Vector]:
    """H s + K (mean difference − H s), and its variance. The entries share one gain K unless they
    contradict the forecast, so that noise which cancels between them in each draw still does."""
    seen, variance = change.differences.mean, change.variance
    if forecast is None:
        return seen, variance
    error = forecast.change * (not noise.common) if forecast.error is None else forecast.error
    beyond = max(peak(step / sizes_of(mean.x)) - LONG_STEP, 0.0)
    prior = (FORECAST_ERROR * forecast.change) ** 2 + (
        error * (1 if noise.common else REPEATED)
    ) ** 2
    prior += noise.kinks * beyond**2 * mean.gradient_noise.diagonal()
    residual = seen - forecast.change
    gain = np.maximum(shrinkage(residual**2, variance, 0.0), ratio(prior, prior + variance).mean())
    prior = np.maximum(prior, residual**2 - SURPRISE * variance)
    return forecast.change + gain * residual, gain**2 * variance + (1 - gain) ** 2 * prior


def _fading(here: Draws, there: Draws, noise: NoiseModel, settling: bool) -> Vector:
    """The share of one sample's variance that is left after a step, where it has surely fallen."""
    shares = ratio(there.variance, here.variance)
    if not (noise.common and noise.kinks < 0.5):  # a few draws differ by chance
        shares = np.where((shares < SURELY_FADED) & (not settling), shares, 1.0)
    return np.where(shares > 0, np.minimum(shares, 1.0), 1.0)


def _constraint_shifts(
    mean: RecursiveMean, end: Vector, here: Draws, there: Draws, noise: NoiseModel
) -> tuple[Shift, Shift]:
    """Of the values, by the trapezoid rule: J s + ½ ΔJ s. And of the Jacobian: K ΔJ, row by row."""
    layout, step, squares = mean.layout, end - mean.x, sizes_of(mean.x) ** 2
    differences, one_draw = there - here, layout.jacobian(mean.noise)
    turn, turns = layout.jacobian(differences.mean), layout.jacobian(differences.rows)
    # The share of the draws whose kink the step crosses, if they have any.
    crossing = np.minimum(np.sqrt(ratio(one_draw @ step**2, mean.noise[layout.values])), 1.0)
    hidden = noise.kinks * crossing if noise.common_constraints else 2.0 + 0 * crossing
    rests = Draws(turns @ step / 2, there.size)
    # The values only bound the rule's error, for they may jump where the Jacobian does not.
    misfits = differences.rows[:, layout.values] - layout.jacobian(here.rows) @ step - rests.rows
    variance = np.maximum(rests.variance, KINK_SHARE * hidden * (one_draw @ step**2)) / there.count
    variance += np.minimum((FORECAST_ERROR * rests.mean) ** 2, (misfits**2).mean(axis=0))
    variance += (np.sqrt(layout.jacobian(mean.variance)) @ np.abs(step)) ** 2 / 2
    values = Shift(layout.jacobian(mean.mean) @ step + rests.mean, variance, np.ones(layout.m))
    error = layout.jacobian(differences.variance) @ squares / there.count
    prior = noise.kinks * crossing**2 * (one_draw @ squares)
    gain = shrinkage(turn**2 @ squares, error, prior, TURN)
    variances = ratio(gain * error, one_draw @ squares)[:, None] * one_draw
    return values, Shift((gain[:, None] * turn).ravel(), variances.ravel(), np.ones(turn.size))
