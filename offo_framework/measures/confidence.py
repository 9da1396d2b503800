"""A 95% interval for the true stationarity of a point, from gradient samples there."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from offo_framework.arrays import Vector, norm
from offo_framework.measures.estimate import Estimate
from offo_framework.measures.evaluation import Evaluation
from offo_framework.subproblems.router import Router

#: The quantile of Student's t that leaves 2.5% on either side.
QUANTILE = 0.975

# These thresholds are our own choices.

#: Errors are simulated unless χ is this many standard deviations beyond ``give_up``.
HOPELESS = 4
#: This many errors are simulated, at one LP each, but only one beyond this many variables.
SIMULATIONS, MANY_VARIABLES = 6, 10_000


@dataclass(frozen=True)
class Interval:
    """Bounds on χ, not yet made relative, and the multipliers for the mean gradient."""

    low: float
    high: float
    multipliers: Vector
    #: The mean gradient's 1-norm.
    size: float

    def widened(self, bias: Vector | None) -> "Interval":
        """For a bias in each entry of the gradient."""
        total = 0.0 if bias is None else float(bias.sum())
        return replace(self, low=max(self.low - total, 0.0), high=self.high + total)

    def relative(self, floor: float = 1.0) -> tuple[float, float]:
        return self.low / max(floor, self.size), self.high / max(floor, self.size)


def interval(point: Evaluation, estimate: Estimate, router: Router, give_up: float) -> Interval:
    """With ĝ = g + e, and d*, d̂ the LP's solutions for g and ĝ,

        χ(ĝ) + eᵀd̂  <=  χ(g)  <=  χ(ĝ) + eᵀd*.

    d* does not depend on e, so eᵀd* is a centred normal variable, whose deviation we take as
    the largest over several plausible d*. d̂ leans against e, and simulated errors show by how
    much. They are skipped when the estimate's relative χ is beyond ``give_up`` anyway.
    """
    mean, spread, cone = estimate.mean, estimate.spread, point.cone
    size = float(np.abs(mean).sum())
    gain, solution = cone.solve(mean, router, "stationarity")
    groups = estimate.sizes.size
    if groups < 2:
        return Interval(0.0, math.inf, solution.multipliers, size)
    quantile = float(stdtrit(groups - 1, QUANTILE))
    deviation = norm(spread @ solution.step)
    leans = [0.0]
    if gain <= give_up * size + HOPELESS * deviation:
        rng = np.random.default_rng(groups)
        for _ in range(SIMULATIONS if mean.size <= MANY_VARIABLES else 1):
            error = rng.standard_normal(groups) @ spread
            step = cone.solve(mean + 2 * error, router, "stationarity")[1].step
            deviation = max(deviation, norm(spread @ step))
            leans.append(-float(error.dot(step - solution.step)))
    lean = 2 * max(float(np.mean(leans[1:] or leans)), 0.0)
    margin = quantile * deviation
    return Interval(max(gain - lean - margin, 0.0), gain + margin, solution.multipliers, size)
