"""Whether a simulation's draws, or an objective's values, are continuous in x."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from offo_framework.arrays import NONZERO, Vector, peak, sizes_of
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.calls import seeds
from offo_framework.problems.differences import OUT_OF_DOMAIN
from offo_framework.problems.differences.stencil import ROUNDING, SHORT, Stencil

# These thresholds are our own choices.

#: The test runs along a line that moves each variable by up to this share of its size each way.
REACH = 0.25
#: It has this many points.
POINTS = 5
#: A jump is negligible below this share of the typical change between two of them. One that stays
#: larger through so many halvings is no slope.
NEGLIGIBLE, HALVINGS = 1e-3, 15
#: Nor is one that keeps this share of its size in the last halving. However steep, a slope halves.
KEPT = 0.6
#: A short difference is checked against one so many times as long, and may differ by this share of
#: the typical slope.
LONGER, AGREEMENT = 100, 0.03
#: One that differs from the parabola's slope by this share may lie on a tread.
STAIRS = 0.1
#: A line keeps this share of its length from the bounds, where a pole or a root looks like a jump.
MARGIN = 0.01
#: The calls that a test may take beside its draws.
OVERHEAD = 2 * HALVINGS + 2
#: A staircase has treads longer than this share of the variables' sizes, or steps higher than the
#: second share of the objective and its change over those sizes.
TREAD, COARSE = 1e-3, 3e-5

_PLACES = np.linspace(0.0, 1.0, POINTS)
_MIDDLES = (_PLACES[1:] + _PLACES[:-1]) / 2


def are_found(stencil: Stencil, x: Vector, rng: np.random.Generator, count: int) -> bool:
    """Takes ``count`` draws along a random line near x, and looks closely at the least smooth. A
    row whose draws are all one straight line may lie between rare jumps, and counts as jumping."""
    # Each variable passes x at a place of its own, or jumps at a round start could cancel.
    low, high = x + rng.uniform(0.5, 1.0, (2, x.size)) * (
        np.array(stencil.window(x, REACH * stencil.sizes(x))) - x
    )
    start, end = np.where(rng.random(x.size) < 0.5, [low, high], [high, low])
    draws = seeds(rng, count)
    margin = MARGIN * np.abs(end - start)
    start, end = np.clip([start, end], stencil.lower + margin, stencil.upper - margin)

    def along(places: Vector, draws: list[int]) -> Vector:
        points = np.clip(start + np.outer(places, end - start), stencil.lower, stencil.upper)
        return stencil.values(points, len(points), draws)

    values = along(_PLACES, draws)
    if not (sound := np.flatnonzero(~np.isnan(values).any(axis=(1, 2)))).size:
        return False
    values = values[sound]
    changes = np.diff(values, axis=1)
    typical = np.abs(changes).mean(axis=(0, 1))
    straight = np.ptp(changes, axis=(0, 1)) <= ROUNDING * POINTS * np.abs(values).max(axis=(0, 1))
    if straight.any():
        return True
    odd = np.abs(np.diff(values, POINTS - 1, axis=1))[:, 0] / typical
    draw, row = np.unravel_index(odd.argmax(), odd.shape)
    known, scale = values[draw, :, row], np.abs(changes[draw, :, row]).max() + typical[row]

    def value(*places: float) -> Vector:
        return along(np.array(places), [draws[sound[draw]]])[0, :, row]

    steps = np.array([1, LONGER]) * SHORT / peak((end - start) / (stencil.sizes(start) + NONZERO))
    short, longer = (value(*_PLACES[1] + steps) - known[1]) / steps
    if abs(short - longer) > AGREEMENT * scale / _PLACES[1]:
        return True
    interval, slope = _odd_one_out(changes[draw, :, row])
    suspects = [(interval, slope)]
    if abs(short - np.polyval(slope, _PLACES[1])) > STAIRS * scale / _PLACES[1]:
        # A parabola fits a staircase of many steps, but its treads have another slope.
        suspects.append(
            (int(np.abs(np.diff(known) - short * _PLACES[1]).argmax()), np.array([short]))
        )
    return any(_holds_jump(value, known, *each, NEGLIGIBLE * scale) for each in suspects)


def is_on_a_tread(start: Evaluation) -> bool:
    """Whether an objective without noise is level near the start, and not further off. That takes
    two or three calls, where differences that allow for the steps take dozens for each variable."""
    near, far = (start.nearby(share * sizes_of(start.x)) for share in (TREAD, REACH))
    with suppress(*OUT_OF_DOMAIN):
        return near.objective == start.objective != far.objective
    return False


def is_coarse(start: Evaluation) -> bool:
    """Whether the first gradient has found steps that are more than a lack of digits."""
    if start.accuracy is None or start.oracle.noisy:
        return False
    change = np.abs(start.gradient) @ sizes_of(start.x)
    return start.accuracy.noise > COARSE * (change + abs(start.objective))


def _holds_jump(
    value: Callable[[float], Vector], known: Vector, interval: int, slope: Vector, negligible: float
) -> bool:
    """Follows the half of the interval that this slope explains least."""
    places, ends = _PLACES[interval : interval + 2], known[interval : interval + 2]
    for _ in range(HALVINGS):
        if not (size := abs(_surprises(places, ends, slope).item())) > negligible:
            return False
        places = np.insert(places, 1, places.mean())
        ends = np.insert(ends, 1, value(places[1]))
        half = np.abs(_surprises(places, ends, slope)).argmax()
        places, ends = places[half : half + 2], ends[half : half + 2]
    return not abs(_surprises(places, ends, slope).item()) < KEPT * size


def _odd_one_out(changes: Vector) -> tuple[int, Vector]:
    """The interval without which the others fit a parabola best, and that parabola's slope as a
    polynomial."""
    fits = []
    for interval in range(changes.size):
        middles, slopes = np.delete(_MIDDLES, interval), np.delete(changes, interval) / _PLACES[1]
        line = np.polyfit(middles, slopes, 1)
        fits.append((np.abs(np.polyval(line, middles) - slopes).max(), interval, line))
    return min(fits, key=lambda fit: fit[0])[1:]


def _surprises(places: Vector, values: Vector, slope: Vector) -> Vector:
    """By how much each change differs from the parabola's."""
    return np.diff(values) - np.diff(places) * np.polyval(slope, (places[1:] + places[:-1]) / 2)
