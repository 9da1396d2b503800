"""Designs under a limit on the probability of failure.

The first two are those of Dakota's manual (Sandia National Laboratories), restated from their
formulas. Their variants with a probability of 0.05 are ours.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from offo_framework.benchmarks.studies.builder import Case, listed
from offo_framework.problems.statistics import Mean, Probability, Std

#: Gauss and Hermite's rule for a standard normal variable.
NODES, WEIGHTS = hermegauss(32)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def quantile(exceeds: Callable[[float], float], share: float, low: float, high: float) -> float:
    """The value that is exceeded with this probability."""
    from scipy.optimize import brentq

    return brentq(lambda value: exceeds(value) - share, low, high, xtol=1e-13)


def _cantilever(chance: float, budget: int) -> Case:
    def simulate(x: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
        w, t = x["width"], x["thickness"]
        strength, sideways, down = rng.normal([40_000, 500, 1000], [2000, 100, 100])
        stress = 600 * down / (w * t**2) + 600 * sideways / (w**2 * t)
        return {"area": w * t, "overstress": stress - strength}

    def true(w: float, t: float) -> Any:
        down, sideways = 600 / (w * t**2), 600 / (w**2 * t)
        deviation = np.linalg.norm([2000, 100 * down, 100 * sideways])
        return w * t, 1000 * down + 500 * sideways - 40_000 - ndtri(chance) * deviation

    return Case(
        variables={"width": (1, 5), "thickness": (1, 5)},
        start={"width": 4, "thickness": 4},
        minimize=Mean("area"),
        subject_to=[Probability("overstress", above=0) <= chance],
        budget=budget,
        simulate=simulate,
        true=true,
    )


def _short_column(chance: float, budget: int) -> Case:
    spread = np.sqrt(np.log1p(0.1**2))  # the yield stress is lognormal, with 5 ± 0.5

    def loads(first: Any, second: Any, third: Any) -> Any:
        moment = 2000 + 400 * (0.5 * first + 0.75**0.5 * second)
        return 500 + 100 * first, moment, 5 * np.exp(spread * third - spread**2 / 2)

    def simulate(x: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
        (force, moment, strength), b, h = loads(*rng.normal(size=3)), x["width"], x["depth"]
        used = 4 * moment / (b * h**2 * strength) + (force / (b * h * strength)) ** 2
        return {"area": b * h, "margin": 1 - used}

    def true(b: float, h: float) -> Any:
        force, moment, strength = loads(NODES[:, None], 0.0, NODES)
        lever, axial = 4 / (b * h**2 * strength), (force / (b * h * strength)) ** 2

        def exceeds(used: float) -> float:
            z = (lever * moment + axial - used) / (lever * 400 * 0.75**0.5)
            return WEIGHTS @ ndtr(z) @ WEIGHTS

        return b * h, quantile(exceeds, chance, 0, 50) - 1

    return Case(
        variables={"width": (5, 15), "depth": (15, 25)},
        start={"width": 5, "depth": 15},
        minimize=Mean("area"),
        subject_to=[Probability("margin", below=0) <= chance],
        budget=budget,
        simulate=simulate,
        true=true,
    )


@listed()
def cantilever() -> Case:
    """The lightest beam whose stress exceeds its strength with a probability of Φ(-3)."""
    return _cantilever(0.00135, 20_000)


@listed()
def cantilever_5() -> Case:
    return _cantilever(0.05, 2000)


@listed()
def short_column() -> Case:
    """The lightest column that yields under a force and a moment with a probability of Φ(-2.5)."""
    return _short_column(0.00621, 20_000)


@listed()
def short_column_5() -> Case:
    return _short_column(0.05, 2000)


@listed()
def robust_mixer() -> Case:
    """Three settings, each of which misses its value. No two runs share their noise."""

    def parts(a: float, b: float, c: float) -> Any:
        mean = (a - 1) ** 2 + 2 * (b - 0.5 * a) ** 2 + (c + 0.5) ** 2 + 3
        return mean, 0.3 + 0.25 * (a - 0.2) ** 2 + 0.2 * np.exp(-c)

    def simulate(x: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
        own = np.random.default_rng([int(rng.integers(2**32)), abs(hash(tuple(x.values())))])
        return {"loss": own.normal(*parts(*x.values()))}

    return Case(
        variables=dict.fromkeys("abc", (-2, 2)),
        start={"a": -1, "b": 1, "c": 1.5},
        minimize=Mean("loss") + 2 * Std("loss"),
        budget=1000,
        simulate=simulate,
        true=lambda *x: np.dot(parts(*x), [1, 2]),
    )


@listed()
def process_yield() -> Case:
    """The setting at which a part's deviation is least often beyond its tolerance."""

    def parts(feed: float, heat: float) -> Any:
        return (feed - 2) ** 2 / 2 + (heat - feed) ** 2 / 4, 0.4 + 0.1 * feed + 0.3 / heat

    def simulate(x: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
        return {"deviation": rng.normal(*parts(*x.values()))}

    def true(feed: float, heat: float) -> float:
        mean, deviation = parts(feed, heat)
        return ndtr((1 - mean) / deviation)

    return Case(
        variables={"feed": (0.5, 4), "heat": (0.5, 4)},
        start={"feed": 3.2, "heat": 1.5},
        maximize=Probability("deviation", below=1),
        budget=1000,
        simulate=simulate,
        true=true,
    )
