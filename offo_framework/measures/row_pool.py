"""One estimate of the sampled constraints from all their draws, wherever those were made."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.measures.draws import Draws
from offo_framework.measures.pool import SURPRISE, Pool, empty, ratio
from offo_framework.problems.sampled_rows import RowDraws

# These thresholds are our own choices.

#: A row of the Jacobian has changed as far as that exceeds chance by so many standard deviations.
REAL_CHANGE = 3.0
#: The trapezoid rule is trusted to this share of the curvature that it finds.
TRAPEZOID_ERROR = 0.3
#: A kink that a step crosses leaves, on average, this share of the squared linear change.
KINK_SHARE = 1 / 3
#: A slope's variance is taken as this share of what it would be if all errors pulled one way.
LEANING = 0.5


class Forecast(NamedTuple):
    """How the means change over a step, each change with its variance."""

    change: Vector
    doubt: Vector
    turn: Vector
    #: For each row of the Jacobian, over the variance of one draw of that row.
    turn_doubt: Vector
    #: How far each constraint may have left its tangent, over the step's squared length.
    bends: Vector


@dataclass
class RowPool(Pool):
    """The values and the Jacobian at ``x``, in the user's units.

    A solution's error comes from the values and from the Lagrangian's gradient, which has a pool of
    its own. The Jacobian only steers, so it is pooled more roughly.
    """

    x: Vector = field(default_factory=empty)
    jacobian: Vector = field(default_factory=empty)
    #: The variance of each of its entries in one draw, and what each of its rows is worth in draws.
    jacobian_noise: Vector = field(default_factory=empty)
    jacobian_counts: Vector = field(default_factory=empty)
    #: As in the last ``Forecast``; empty before the first.
    bends: Vector = field(default_factory=empty)

    @property
    def jacobian_variance(self) -> Vector:
        return self.jacobian_noise / self.jacobian_counts[:, None]

    def add_rows(self, fresh: RowDraws, sizes: Vector) -> None:
        """Pools draws from ``x``. ``sizes`` are the variables' own."""
        mean, noise, count = _moments(fresh.jacobians, fresh.size)
        if self.is_empty:
            self.jacobian, self.jacobian_noise = mean, noise
            self.jacobian_counts = np.full(len(mean), float(count))
        else:
            surprise, spread = mean - self.jacobian, np.maximum(self.jacobian_noise, noise)
            expected = spread * (1 / self.jacobian_counts[:, None] + 1 / count)
            excess = np.maximum(surprise**2 - SURPRISE * expected, 0.0) @ sizes**2
            counts = 1 / (1 / self.jacobian_counts + ratio(excess, spread @ sizes**2))
            self.jacobian_counts = counts + count
            old = (counts / self.jacobian_counts)[:, None]
            self.jacobian = mean - old * surprise
            self.jacobian_noise = old * self.jacobian_noise + (1 - old) * noise
        self.add(Draws(fresh.values, fresh.size))

    def forecast(
        self, step: Vector, sizes: Vector, here: RowDraws | None, there: RowDraws, roughness: float
    ) -> Forecast:
        """By the trapezoid rule, from draws at the step's end, and the same ones at ``x`` if they
        can be replayed."""
        noise, slope = self.noise.diagonal(), self.jacobian @ step
        # The step was chosen by this Jacobian, and so leans against its errors.
        slope_doubt = LEANING * (np.sqrt(self.jacobian_variance) @ np.abs(step)) ** 2
        # The share of the draws whose kink the step crosses, if they have any.
        crossing = np.minimum(np.sqrt(ratio(self.jacobian_noise @ step**2, noise)), 1.0)
        if here is None:
            mean, variance, count = _moments(there.jacobians, there.size)
            turn = mean - self.jacobian
            variance = np.maximum(variance, self.jacobian_noise) / count + self.jacobian_variance
            rest = turn @ step / 2
            doubt = variance @ (step / 2) ** 2 + (TRAPEZOID_ERROR * rest) ** 2
        else:
            turn, variance, count = _moments(there.jacobians - here.jacobians, there.size)
            slopes, rests = here.jacobians @ step, (there.jacobians - here.jacobians) @ step / 2
            (rest, doubt, _), (seen, spread, _) = (_moments(v, there.size) for v in (rests, slopes))
            spread = np.maximum(spread, roughness * self.jacobian_noise @ step**2)
            doubt = np.maximum(doubt, KINK_SHARE * roughness * crossing * spread) / count
            # The values only bound the rule's error: they may jump where the Jacobian does not.
            misfit = ((there.values - here.values - slopes - rests) ** 2).mean(axis=0)
            doubt += np.minimum((TRAPEZOID_ERROR * rest) ** 2, misfit)
            gain, variance = ratio(slope_doubt, slope_doubt + spread / count), variance / count
            slope, slope_doubt = slope + gain * (seen - slope), (1 - gain) * slope_doubt
        error, one_draw = variance @ sizes**2, self.jacobian_noise @ sizes**2
        by_chance = error + REAL_CHANGE * np.sqrt(2 * ((variance * sizes**2) ** 2).sum(axis=1))
        signal = np.maximum(turn**2 @ sizes**2 - by_chance, 0.0)
        gain = ratio(signal, signal + error)
        turn = gain[:, None] * turn
        turn_doubt = ratio(gain**2 * error + (1 - gain) ** 2 * signal, one_draw)
        turn_doubt += (1 - gain) * roughness * crossing**2
        bends = ratio(np.abs(rest) + np.abs(turn) @ np.abs(step), np.abs(step / sizes).max() ** 2)
        return Forecast(slope + rest, doubt + slope_doubt, turn, turn_doubt, bends)

    def follow(self, x: Vector, forecast: Forecast, there: RowDraws, sizes: Vector) -> None:
        """Moves to where those draws were made, and pools them."""
        counts = 1 / (1 / self.counts + ratio(forecast.doubt, self.noise.diagonal()))
        self.counts, self.extreme = counts, self.extreme * counts / self.counts
        self.x, self.mean, self.bends = x, self.mean + forecast.change, forecast.bends
        self.jacobian = self.jacobian + forecast.turn
        self.jacobian_counts = 1 / (1 / self.jacobian_counts + forecast.turn_doubt)
        self.add_rows(there, sizes)


def _moments(rows: Vector, size: int) -> tuple[Vector, Vector, int]:
    """The mean along the first axis, the variance of one draw, and the number of draws."""
    offsets = rows - rows[0]  # so that equal draws have exactly their own mean
    variance = offsets.var(axis=0) * (size * len(rows) / max(len(rows) - 1, 1))
    return rows[0] + offsets.mean(axis=0), variance, size * len(rows)
