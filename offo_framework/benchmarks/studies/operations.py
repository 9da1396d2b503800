"""Ratios, quantiles, fits and whole numbers."""

from typing import Any

import numpy as np
from scipy.special import gammainccinv, ndtri, pdtr

from offo_framework.benchmarks.studies.builder import Case, listed
from offo_framework.benchmarks.studies.reliability import quantile
from offo_framework.problems.statistics import CVaR, Mean, Probability, Quantile

Named = dict[str, float]


def whole(lower: int, upper: int) -> Any:
    from offo_framework.api.study.variables import Integer

    return Integer(lower, upper)


@listed()
def tool_changes() -> Case:
    """The cost of a cutting tool's cycle over the parts that it makes, by the speed and the planned
    time to a change. Its life is Weibull's, and a breakage costs more than a change."""

    def life(speed: float) -> float:
        return 30 / speed**2

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        lasts = life(x["speed"]) * rng.weibull(2)
        time = min(lasts, x["interval"])
        return {"cost": 4 + 12 * (lasts < x["interval"]) + time, "parts": x["speed"] * time}

    def true(speed: float, interval: float) -> float:
        from scipy.special import erf

        share = interval / life(speed)
        time = life(speed) * np.sqrt(np.pi) / 2 * erf(share)
        return (4 - 12 * np.expm1(-(share**2)) + time) / (speed * time)

    return Case(
        variables={"speed": (0.5, 4), "interval": (1, 30)},
        start={"speed": 2.5, "interval": 3},
        minimize=Mean("cost") / Mean("parts"),
        budget=2000,
        simulate=simulate,
        true=true,
    )


@listed()
def two_crews() -> Case:
    """When the later of two crews is done in nine projects of ten, plus what the crews cost. One's
    time is exponential and the other's nearly normal, so the shape of the law changes with x."""

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        first, second = rng.exponential(4 / x["first"]), rng.gamma(16, 0.75 / x["second"])
        return {"total": max(first, second) + x["first"] + 1.5 * x["second"]}

    def true(first: float, second: float) -> float:
        from scipy.special import gammainc

        def exceeds(time: float) -> float:
            return 1 + np.expm1(-time * first / 4) * gammainc(16, time * second / 0.75)

        return quantile(exceeds, 0.1, 0, 200) + first + 1.5 * second

    return Case(
        variables={"first": (0.5, 8), "second": (0.5, 8)},
        start={"first": 5, "second": 1},
        minimize=Quantile("total", 0.9),
        budget=2000,
        simulate=simulate,
        true=true,
    )


@listed()
def income_moments() -> Case:
    """Two parameters of a lognormal law, from four moments that none of its members has."""
    observed, weights = np.array([2.0, 0.55, 0.62, 1.33]), [1.0, 4.0, 2.0, 4.0]

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        log = rng.normal(x["mu"], x["sigma"])
        return {"m1": np.exp(log), "m2": log, "m3": log**2, "m4": np.exp(log / 2)}

    def true(mu: float, sigma: float) -> float:
        moments = np.exp(mu + sigma**2 / 2), mu, mu**2 + sigma**2, np.exp(mu / 2 + sigma**2 / 8)
        return np.dot(weights, (moments - observed) ** 2)

    terms = zip(weights, observed, strict=True)
    return Case(
        variables={"mu": (-1, 2), "sigma": (0.1, 1.5)},
        start={"mu": -0.2, "sigma": 1.1},
        minimize=sum(w * (Mean(f"m{k}") - value) ** 2 for k, (w, value) in enumerate(terms, 1)),
        budget=2000,
        simulate=simulate,
        true=true,
    )


@listed()
def help_desk() -> Case:
    """Whole staff and their pace, under a limit on the wait of nine callers in ten."""

    def scale(pace: float, staff: float) -> float:
        return 20 / (pace * staff**1.2)

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        cost = 2 * x["staff"] + x["pace"] ** 2 + rng.normal()
        return {"cost": cost, "wait": rng.gamma(2, scale(x["pace"], x["staff"]))}

    return Case(
        variables={"pace": (1.2, 6), "staff": whole(1, 20)},
        start={"pace": 4, "staff": 12},
        minimize=Mean("cost"),
        subject_to=[Quantile("wait", 0.9) <= 5, lambda x: x["pace"] * x["staff"] - 60],
        budget=1000,
        simulate=simulate,
        true=lambda pace, staff: (2 * staff + pace**2, gammainccinv(2, 0.1) * scale(pace, staff)),
    )


@listed()
def spare_parts() -> Case:
    """Three whole stocks against Poisson demands, with a limit on the chance of any shortage, which
    a run only answers by yes or no. It has no start."""
    demands, prices = np.array([3.0, 6.0, 1.5]), np.array([2.0, 1.0, 5.0])

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        stocks = np.array(list(x.values()))
        return {"cost": prices @ stocks, "short": (rng.poisson(demands) > stocks).any()}

    return Case(
        variables={"belts": whole(0, 12), "filters": whole(0, 18), "pumps": whole(0, 8)},
        start=None,
        minimize=Mean("cost"),
        subject_to=[Probability("short", above=0) <= 0.2],
        budget=2000,
        simulate=simulate,
        true=lambda *stocks: (prices @ stocks, 0.8 - pdtr(stocks, demands).prod()),
    )


@listed()
def pension_fund() -> Case:
    """The best mean return of four holdings, with a limit on the mean of the worst losses."""
    returns = np.array([0.03, 0.05, 0.08, 0.11])
    root = np.array([[3, 0, 0, 0], [1, 7, 0, 0], [0, 4, 13, 0], [-1, 3, 9, 20]]) / 100
    tail = np.exp(-(ndtri(0.9) ** 2) / 2) / np.sqrt(2 * np.pi) / 0.1

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        gain = np.dot(list(x.values()), returns + root @ rng.normal(size=4))
        return {"gain": 100 * gain, "loss": -100 * gain}

    def true(*shares: float) -> Any:
        return 100 * returns @ shares, 100 * (
            tail * np.linalg.norm(shares @ root) - returns @ shares
        )

    return Case(
        variables=dict.fromkeys(("cash", "bonds", "shares", "ventures"), (0, 1)),
        start={"cash": 0.7, "bonds": 0.1, "shares": 0.05, "ventures": 0.05},
        maximize=Mean("gain"),
        subject_to=[CVaR("loss", 0.9) <= 8, lambda x: sum(x.values()) - 1],
        budget=2000,
        simulate=simulate,
        true=true,
    )
