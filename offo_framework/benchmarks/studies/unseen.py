"""Studies that were written after the method had been tuned, and that it has not been tuned on."""

from typing import Any

import numpy as np
from scipy.special import gammainccinv, ndtr, ndtri, stdtrit

from offo_framework.benchmarks.studies.builder import Case, listed
from offo_framework.benchmarks.studies.operations import Named, whole
from offo_framework.benchmarks.studies.reliability import NODES, WEIGHTS, quantile
from offo_framework.problems.statistics import Mean, Probability, Quantile


@listed(held_out=True)
def gas_tank() -> Case:
    """The lightest cylinder of a given volume that seldom bursts. Its pressure is lognormal."""

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        hoop = rng.lognormal(np.log(2), 0.15) * x["radius"] / x["wall"] * 1000
        mass = x["wall"] * x["radius"] * (x["length"] + 2 * x["radius"]) + 3 * x["length"]
        return {"mass": mass, "reserve": rng.normal(300, 20) - hoop}

    def true(radius: float, length: float, wall: float) -> Any:
        hoop = 2000 * np.exp(0.15 * NODES) * radius / wall
        excess = quantile(lambda v: WEIGHTS @ ndtr((hoop - v - 300) / 20), 0.002, -400, 5000)
        return wall * radius * (length + 2 * radius) + 3 * length, excess

    return Case(
        variables={"radius": (0.4, 2), "length": (1, 8), "wall": (4, 30)},
        start={"radius": 1.5, "length": 5, "wall": 25},
        minimize=Mean("mass"),
        subject_to=[
            Probability("reserve", below=0) <= 0.002,
            lambda x: 10 - np.pi * x["radius"] ** 2 * x["length"],
        ],
        budget=20_000,
        simulate=simulate,
        true=true,
    )


@listed(held_out=True)
def two_dikes() -> Case:
    """The cheapest heights at which neither of two rivers overflows in 19 years of 20. Their peaks
    follow Gumbel's law."""

    def cost(north: float, south: float) -> float:
        return 3 * north**1.5 + south**2

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        peaks = rng.gumbel([3, 4], [0.3, 0.5])
        return {"cost": cost(*x.values()), "overflow": max(peaks - list(x.values()))}

    def true(north: float, south: float) -> Any:
        def exceeds(v: float) -> float:
            return -np.expm1(-np.exp((3 - north - v) / 0.3) - np.exp((4 - south - v) / 0.5))

        return cost(north, south), quantile(exceeds, 0.05, -10, 10)

    return Case(
        variables={"north": (2, 8), "south": (3, 10)},
        start=None,
        minimize=Mean("cost"),
        subject_to=[Probability("overflow", above=0) <= 0.05],
        budget=2000,
        simulate=simulate,
        true=true,
    )


@listed(held_out=True)
def batch_reactor() -> Case:
    """The most product for each hour, with a random rate of reaction and a random time to clean."""

    def rates(heat: float) -> Any:
        return 0.4 * np.exp(heat), 0.02 * np.exp(2 * heat)

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        forms, spoils = rates(x["heat"])
        made = -np.expm1(-forms * rng.gamma(8, 1 / 8) * x["hours"]) * np.exp(-spoils * x["hours"])
        cleaning = rng.exponential(1 + 0.3 * x["heat"] ** 2)
        return {"product": 100 * made, "hours": x["hours"] + cleaning}

    def true(heat: float, hours: float) -> float:
        forms, spoils = rates(heat)
        made = (1 - (1 + forms * hours / 8) ** -8) * np.exp(-spoils * hours)
        return 100 * made / (hours + 1 + 0.3 * heat**2)

    return Case(
        variables={"heat": (0, 3), "hours": (0.2, 6)},
        start={"heat": 0.4, "hours": 4},
        maximize=Mean("product") / Mean("hours"),
        budget=2000,
        simulate=simulate,
        true=true,
    )


@listed(held_out=True)
def fuel_hedge() -> Case:
    """Three hedges that lower a bill in the worst year of twenty. Prices have Student's tails."""
    exposure, premiums = np.array([6.0, 4.0, 3.0, 2.0]), np.array([0.8, 0.5, 1.0])
    effects = np.array([[5, 1, 0, 0], [1, 4, 1, 0], [0, 1, 3, 0]])

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        held, shocks = list(x.values()), rng.normal(size=4) / np.sqrt(rng.chisquare(6) / 6)
        return {"bill": 20 + premiums @ held + (exposure - held @ effects) @ shocks}

    def true(*held: float) -> Any:
        return 20 + premiums @ held + stdtrit(6, 0.95) * np.linalg.norm(exposure - held @ effects)

    return Case(
        variables=dict.fromkeys(("crude", "gas", "freight"), (0, 2)),
        start={"crude": 0.2, "gas": 1.5, "freight": 0.2},
        minimize=Quantile("bill", 0.95),
        budget=2000,
        simulate=simulate,
        true=true,
    )


@listed(held_out=True)
def persistent_shocks() -> Case:
    """An autoregression's two parameters from four autocovariances, on series of 30 steps."""
    observed, lags = np.array([2.1, 1.35, 1.0, 0.6]), np.arange(4)

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        series = x["shock"] * rng.normal(size=30)
        series[0] /= np.sqrt(1 - x["memory"] ** 2)
        for step in range(1, 30):
            series[step] += x["memory"] * series[step - 1]
        return {f"lag{k}": float(np.mean(series[k:] * series[: 30 - k])) for k in lags}

    def true(memory: float, shock: float) -> float:
        return ((shock**2 * memory**lags / (1 - memory**2) - observed) ** 2).sum()

    return Case(
        variables={"memory": (0, 0.9), "shock": (0.2, 2)},
        start={"memory": 0.2, "shock": 0.6},
        minimize=sum((Mean(f"lag{k}") - value) ** 2 for k, value in enumerate(observed)),
        budget=2000,
        simulate=simulate,
        true=true,
    )


@listed(held_out=True)
def harvest_fleet() -> Case:
    """Whole harvesters and trucks, and their shift, under limits on the days and the spoilage."""

    def parts(harvesters: float, trucks: float, shift: float) -> Any:
        cost = (5 * harvesters + 2 * trucks) * (1 + (shift / 12) ** 2)
        return cost, (900 / harvesters + 1000 / trucks) / shift, 4 * harvesters / trucks

    def simulate(x: Named, rng: np.random.Generator) -> Named:
        cost, days, spoiled = parts(*x.values())
        draws = {"days": days * rng.lognormal(0, 0.2), "spoiled": spoiled * rng.gamma(5, 0.2)}
        return {"cost": cost * rng.normal(1, 0.05), **draws}

    def true(*x: float) -> Any:
        cost, days, spoiled = parts(*x)
        return cost, days * np.exp(0.2 * ndtri(0.9)) - 30, spoiled * 0.2 * gammainccinv(5, 0.2)

    return Case(
        variables={"harvesters": whole(2, 12), "trucks": whole(3, 18), "shift": (6, 16)},
        start={"harvesters": 11, "trucks": 16, "shift": 14},
        minimize=Mean("cost"),
        subject_to=[Probability("days", above=30) <= 0.1, Quantile("spoiled", 0.8) <= 4],
        budget=2000,
        simulate=simulate,
        true=true,
    )
