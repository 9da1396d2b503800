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
#: An exact row's penalty pushes at most so many times as hard as the objective does on the same
#: variables. More would not move them faster in Adam's metric, and would only wind λ up. The
#: force may also fall by twice λ.
MOST_FORCE = 3.0
#: An exact constraint's limit moves from the start's value to its own between these shares of the
#: steps, as in gradual pruning (Zhu and Gupta, 2017). Before that the rates are still growing.
CONTINUATION = 0.1, 0.25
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

    def forces(
        self, rows: Readings, level: Array | float, steps: float, share_left: float, gains: Gains
    ) -> tuple[Array, Array]:
        """The multipliers for the next step, and λ after it. The budget is so many ``steps``."""
        lower, upper, exact, _, means, variances = rows
        xp, integral = namespace(lower), self.integral
        values = self._relaxed(rows, steps)
        known = xp.isfinite(values)
        means, idle = xp.where(exact & known, values, means), integral == 0
        limits = xp.where(idle, xp.clip(means, lower, upper), xp.where(integral > 0, upper, lower))
        values = xp.where(known, values, limits)
        excess, lasting = values - limits, means - limits
        noise = gains.noise * boldness(steps) * min(max(2 * share_left, LEAST_NOISE), 1.0)
        usual = xp.maximum(xp.sqrt(lasting * lasting + variances), abs(excess) / OUTLYING)
        scale = xp.where(exact, abs(excess), usual)
        release = 2 * abs(integral) * (exact & (excess * integral < 0))
        penalty = self._penalty(level, exact, gains._replace(noise=noise), scale, release)
        above, below, zeros = penalty * (values - upper), penalty * (values - lower), 0 * integral

        def projected(share: float) -> Array:
            """Positive at an upper limit and negative at a lower one."""
            pushed = xp.fmax(integral + share * above, zeros)
            return pushed + xp.fmin(integral + share * below, zeros)

        unbiased = xp.where(idle, zeros, integral + penalty * excess)  # noise is not cut off at 0
        return xp.where(exact, projected(1.0), unbiased), projected(gains.uptake)

    def _relaxed(self, rows: Readings, steps: float) -> Array:
        """The values, less what is still allowed of the exact rows' first excess."""
        xp, values, (begin, end) = namespace(rows.values), rows.values, CONTINUATION
        if not self.steps:
            self.first_excess = xp.nan_to_num(values - xp.clip(values, rows.lower, rows.upper))
            self.allowed = xp.ones_like(values)
        if (latest := (end + PATIENCE - self.steps / steps) / (end - begin)) <= 0:
            return values
        first = self.first_excess * rows.exact
        if self.steps > begin * steps:
            excess = values - xp.clip(values, rows.lower, rows.upper)
            follows = excess * first <= (self.allowed + LAG) * first * first
            self.allowed = (self.allowed - follows / ((end - begin) * steps)).clip(0, latest)
        return values - self.allowed * first

    def _penalty(
        self, level: Array | float, exact: Array, gains: Gains, scale: Array, release: Array
    ) -> Array:
        """1 / ρ = response / stiffness + scale / force. So at an excess of ``scale`` a row pushes
        with at most that force, which is set by the objective's: in a metric like Adam's, far more
        would only drown the objective. ρ is zero until the row's response is known."""
        xp = namespace(scale)
        roots, known = xp.exp(self.responses / 2), self.probes > 0
        own, pushes, rows = roots[:OBJECTIVE], roots / known, len(scale)
        overlap = xp.minimum(pushes[OVERLAP], pushes[OBJECTIVE])
        force = xp.where(exact, MOST_FORCE * overlap, gains.noise * pushes[OBJECTIVE]) / own
        stiffness = xp.where(exact, gains.stiffness, SAMPLED_STIFFNESS)
        coupling = (pushes[COUPLING] ** 2).clip(max=rows)
        crowding = xp.where(exact, coupling / MOST_COUPLING, coupling).clip(min=1)
        softness = crowding * own * own * level / stiffness + scale / (force / crowding + release)
        return known[:OBJECTIVE] / softness
