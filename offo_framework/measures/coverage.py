"""How many standard errors cover several sampled constraints at once."""

from scipy.special import ndtri

from offo_framework.arrays import Vector

#: A constraint is in question if its limit is within so many standard errors. Our choice.
IN_QUESTION = 5.0


def deviations(excess: Vector, errors: Vector, risk: float) -> float:
    """By Bonferroni's inequality, the chance that any constraint in question errs by more, on one
    given side, is at most ``risk``. ``excess`` is negative where a constraint has room."""
    count = int(((errors > 0) & (excess > -IN_QUESTION * errors)).sum())
    return float(-ndtri(risk / max(count, 1)))
