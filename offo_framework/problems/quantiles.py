"""The quantile function of each method of ``Generator`` that has a usable one.

After u, each has NumPy's parameters in NumPy's order. One that returns None leaves the draw to
NumPy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from offo_framework.arrays import Vector

#: A whole number from a wider range is a seed, and a larger count is nearly normal. Either is left
#: to NumPy, since a double no longer tells its values apart well.
WIDEST = 2**24
#: In the first term of Cornish and Fisher's expansion of a quantile: skewness (z² − 1) / 6.
CORNISH_FISHER = 6


def _exponential(u: Vector, scale: Any = 1.0) -> Vector:
    return -np.log1p(-u) * scale


def _laplace(u: Vector, loc: Any = 0.0, scale: Any = 1.0) -> Vector:
    return loc + scale * np.sign(0.5 - u) * np.log(2 * np.minimum(u, 1 - u))


def _triangular(u: Vector, left: Any, mode: Any, right: Any) -> Vector:
    rise = left + np.sqrt(u * (right - left) * (mode - left))
    return np.where(rise <= mode, rise, right - np.sqrt((1 - u) * (right - left) * (right - mode)))


def _integers(
    u: Vector, low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: Any = 0
) -> Vector | None:
    ends = (0, low) if high is None else (low, high)
    low, high = (np.trunc(np.asarray(end, dtype=float)) for end in ends)
    if max(np.abs(low).max(), np.abs(high).max()) > WIDEST:
        return None
    return low + np.floor(u * (high - low + bool(endpoint)))


def _poisson(u: Vector, lam: Any = 1.0) -> Vector | None:
    return _count(special.pdtr, u, (lam,), lam, lam, 1.0, np.inf)


def _binomial(u: Vector, n: Any, p: Any) -> Vector | None:
    n = np.asarray(n, dtype=int)
    return _count(special.bdtr, u, (n, p), n * p, n * p * (1 - p), 1 - 2 * p, n)


def _count(
    cdf: Any, u: Vector, parameters: tuple, mean: Any, variance: Any, lean: Any, most: Any
) -> Vector | None:
    """The least k with cdf(k) ≥ u, by a walk from an expansion about the normal law. ``lean`` is
    the third cumulant over the variance. SciPy's own quantiles take ten times as long."""
    if np.max(mean) > WIDEST:
        return None
    z = special.ndtri(u)
    guess = mean + np.sqrt(variance) * z + lean * (z**2 - 1) / CORNISH_FISHER
    found = np.clip(np.round(guess), 0, most).ravel()
    levels, *flat = (each.ravel() for each in np.broadcast_arrays(u, *parameters))

    def reaches(where: Vector, shift: int) -> Vector:
        return cdf(found[where] + shift, *(each[where] for each in flat)) >= levels[where]

    enough = cdf(found, *flat) >= levels
    rising, falling = np.flatnonzero(~enough), np.flatnonzero(enough & (found > 0))
    while rising.size:
        found[rising] += 1
        rising = rising[~reaches(rising, 0)]
    while (falling := falling[reaches(falling, -1)]).size:
        found[falling] -= 1
        falling = falling[found[falling] > 0]
    return found.reshape(np.shape(u))


#: NumPy's ``choice`` and ``multivariate_normal`` call some of these themselves.
QUANTILES: dict[str, Callable[..., Any]] = {
    "random": lambda u: u,
    "uniform": lambda u, low=0.0, high=1.0: low + (high - low) * u,
    "standard_normal": lambda u: special.ndtri(u),
    "normal": lambda u, loc=0.0, scale=1.0: loc + scale * special.ndtri(u),
    "lognormal": lambda u, mean=0.0, sigma=1.0: np.exp(mean + sigma * special.ndtri(u)),
    "standard_exponential": lambda u: _exponential(u),
    "exponential": _exponential,
    "weibull": lambda u, a: _exponential(u) ** np.divide(1, a),
    "rayleigh": lambda u, scale=1.0: scale * np.sqrt(2 * _exponential(u)),
    "pareto": lambda u, a: np.expm1(_exponential(u) / a),
    "power": lambda u, a: u ** (1 / a),
    "gumbel": lambda u, loc=0.0, scale=1.0: loc - scale * np.log(-np.log(u)),
    "laplace": _laplace,
    "logistic": lambda u, loc=0.0, scale=1.0: loc + scale * special.logit(u),
    "triangular": _triangular,
    "standard_cauchy": lambda u: np.tan(np.pi * (u - 0.5)),
    "standard_gamma": lambda u, shape: special.gammaincinv(shape, u),
    "gamma": lambda u, shape, scale=1.0: scale * special.gammaincinv(shape, u),
    "chisquare": lambda u, df: 2 * special.gammaincinv(df / 2, u),
    "beta": lambda u, a, b: special.betaincinv(a, b, u),
    "standard_t": lambda u, df: special.stdtrit(df, u),
    "f": lambda u, dfnum, dfden: special.fdtri(dfnum, dfden, u),
    "geometric": lambda u, p: 1 + np.floor(np.log1p(-u) / special.log1p(-p)),
    "integers": _integers,
    "poisson": _poisson,
    "binomial": _binomial,
}
