"""The method of multipliers, at one update for each noisy step.

With a penalty ρ, the augmented Lagrangian's gradient has the multipliers ``λ + ρ r``, where r is
the constraint's excess, and λ then moves a share of the way there. That is a proportional and
integral controller (Sohrabi et al., 2024). Its gains need no tuning here, because each row's
*response* is measured: with stepsizes α, a unit of its multiplier changes it by ``Σ α J²`` a step.
"""

from dataclasses import dataclass
from typing import NamedTuple

from offo_framework.tensors import Array, namespace
from offo_framework.updates.pace import boldness

# These thresholds are our own choices, except where a line names a source.

#: The share of an exact constraint's excess that the penalty removes in one step.
STIFFNESS = 2.0
#: Rows that depend on each other add their shares and their noise, and would swing. Their
#: *coupling* is how many times as much they respond together as apart, and at first their number.
#: It divides a sampled row's penalty, and an exact one's once it is above this.
MOST_COUPLING = 3.0
#: One batch's Jacobian is mostly noise, which inflates a sampled row's response. So it has this
#: larger stiffness.
SAMPLED_STIFFNESS = 3.0
#: The noise that sampled constraints may add to a step, as a share of the gradient's own. In the
#: second half of the budget it fades, down to the second share of itself.
NOISE, LEAST_NOISE = 0.2, 0.3
#: The share of the penalty's force that λ takes over in one step.
UPTAKE = 0.1
#: A batch's value pushes no harder once it is so many times as far off as is usual.
OUTLYING = 4.0
#: A row's penalty pushes at most so many times as hard as the objective does: an exact one's, as
#: the objective does on the same variables. More would not move them faster in Adam's metric, and
#: would only wind λ up.
MOST_FORCE = 2.0
#: No λ is larger, so that one whose constraint cannot be met does not overflow in float32.
MOST_INTEGRAL = 1e12
#: A limit that the start violates moves from the start's value to its own between these shares of
#: the steps, as in gradual pruning (Zhu and Gupta, 2017). Before that the rates are still growing.
CONTINUATION = 0.1, 0.25
#: A sampled row's starts at once and takes this share, as it may be all that keeps the model alive.
SAMPLED_CONTINUATION = 0.04
#: The limit waits for a row that lags by this share of the way, for at most the second share of the
#: steps. That is a reference governor (Gilbert and Kolmanovsky, 1999).
LAG, PATIENCE = 0.05, 0.25

#: The places in ``Loop.responses`` after the rows', from its end: the objective's response, that on
#: the variables that the exact rows move, and the coupling.
FURTHER = OBJECTIVE, OVERLAP, COUPLING = -3, -2, -1


class Gains(NamedTuple):
    stiffness: float = STIFFNESS
    noise: float = NOISE
    uptake: float = UPTAKE


class Readings(NamedTuple):
    """For each row."""

    lower: Array
    upper: Array
    exact: Array
    #: An exact row's value at the point, and a sampled one's on the last batch, which may be NaN.
    values: Array
    #: A sampled row's running mean, and the variance of one batch's value.
    means: Array
    variances: Array


@dataclass
class Loop:
    #: λ, the controller's integral part.
    integral: Array
    #: The logarithm of a response at the level 1, and how often that was measured: for each row,
    #: and then the ``FURTHER`` ones.
    responses: Array
    probes: Array
    steps: int = 0
    #: By how much each constraint was violated at the first step, and the share of that which is
    #: still allowed.
    first_excess: Array | float = 0.0
    allowed: Array | float = 0.0

    def begin(self, values: Array, lower: Array, upper: Array) -> None:
        xp = namespace(values)
        self.first_excess = xp.nan_to_num(values - xp.clip(values, lower, upper))
        self.allowed = xp.ones_like(values)

    def forces(
        self, rows: Readings, level: Array | float, steps: float, share_left: float, gains: Gains
    ) -> tuple[Array, Array]:
        """The multipliers for the next step, and λ after it. The budget is so many ``steps``."""
        lower, upper, exact, values, means, variances = rows
        xp, integral = namespace(lower), self.integral
        if (allowance := self._allowance(rows, steps)) is not None:
            values, means = values - allowance, means - allowance
        known, idle = xp.isfinite(values), integral == 0
        means = xp.where(exact & known, values, means)
        limits = xp.where(idle, xp.clip(means, lower, upper), xp.where(integral > 0, upper, lower))
        values = xp.where(known, values, limits)
        excess, lasting, zeros = values - limits, means - limits, xp.zeros_like(integral)
        noise = gains.noise * boldness(steps) * min(max(2 * share_left, LEAST_NOISE), 1.0)
        scatter = xp.maximum(xp.sqrt(variances), abs(excess - lasting) / OUTLYING)
        scatter = xp.where(exact, zeros, scatter / noise)
        # λ may fall in proportion to itself. A sampled row's may also grow so, for the objective's
        # gradient vanishes where the objective has won.
        leeway = abs(integral) * (2 * (excess * integral < 0) + ~exact)
        penalty = self._penalty(level, exact, gains.stiffness, scatter, lasting, leeway)
        above, below = penalty * (values - upper), penalty * (values - lower)

        def projected(above: Array, below: Array) -> Array:
            """Positive at an upper limit and negative at a lower one."""
            return xp.fmax(integral + above, zeros) + xp.fmin(integral + below, zeros)

        unbiased = xp.where(idle, zeros, integral + penalty * excess)  # noise is not cut off at 0
        following = projected(gains.uptake * above, gains.uptake * below)
        forces = xp.where(exact, projected(above, below), unbiased)
        return forces, following.clip(-MOST_INTEGRAL, MOST_INTEGRAL)

    def _allowance(self, rows: Readings, steps: float) -> Array | None:
        """What is still allowed of the first excess. None once that is over."""
        xp, values, (begin, end) = namespace(rows.values), rows.values, CONTINUATION
        latest = (end + PATIENCE - self.steps / steps) / (end - begin)
        if latest <= 0:
            return None
        if not self.steps:
            self.begin(values, rows.lower, rows.upper)
        first, excess = self.first_excess, values - xp.clip(values, rows.lower, rows.upper)
        follows = excess * first <= (self.allowed + LAG) * first * first
        if self.steps <= begin * steps:
            follows = follows & ~rows.exact & (self.probes[:OBJECTIVE] > 0)
        span = xp.where(rows.exact, end - begin, SAMPLED_CONTINUATION)
        self.allowed = (self.allowed - follows / (span * steps)).clip(0, latest)
        return self.allowed * first

    def _penalty(
        self,
        level: Array | float,
        exact: Array,
        stiffness: float,
        scatter: Array,
        excess: Array,
        leeway: Array,
    ) -> Array:
        """1 / ρ = response / stiffness + scatter / √(F² + λ²) + |excess| / (2 F + leeway), where
        the multiplier F pushes as hard as the objective does. So neither a row's noise nor its
        excess drowns the objective. ρ is zero until the row's response is known."""
        xp = namespace(excess)
        roots, known = xp.exp(self.responses / 2), self.probes > 0
        own, pushes = roots[:OBJECTIVE], roots / known
        coupling = (pushes[COUPLING] ** 2).clip(max=len(excess))
        crowding = xp.where(exact, coupling / MOST_COUPLING, coupling).clip(min=1)
        overlap = xp.minimum(pushes[OVERLAP], pushes[OBJECTIVE])
        force = xp.where(exact, overlap, pushes[OBJECTIVE]) / (own * crowding)
        softness = crowding * own * own * level / xp.where(exact, stiffness, SAMPLED_STIFFNESS)
        softness = softness + scatter / xp.hypot(force, self.integral)
        return known[:OBJECTIVE] / (softness + abs(excess) / (MOST_FORCE * force + leeway))
