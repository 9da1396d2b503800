"""Our own simulators, of stores, rigs and plants."""

import numpy as np
from scipy import special

from offo_framework.arrays import Vector
from offo_framework.benchmarks.costly.builder import Costly, tuning, unshared


@tuning
def stock_fines() -> Costly:
    """Five stocks, each with a fine on the days when it runs out. Holding none is a local best."""
    demand, spread = np.array([8.0, 15, 40, 60, 150]), np.array([2.0, 2, 8, 15, 20])
    holding, fines = np.array([3, 1, 1, 0.5, 0.1]), np.array([90.0, 60, 120, 150, 50])
    margins = np.sqrt(2 * np.log(fines / (holding * spread * np.sqrt(2 * np.pi))))
    return Costly(
        run=lambda x, rng: holding @ x + fines @ (rng.normal(demand, spread) > x),
        mean=lambda x: holding @ x + fines @ special.ndtr((demand - x) / spread),
        budget=1000,
        x0=demand.tolist(),
        lower=0,
        reach=demand,
        solution=demand + margins * spread,
        multimodal=True,
    )


@tuning
def order_pallets() -> Costly:
    """Two goods' orders in whole pallets, and their safety stocks against a normal demand."""
    yearly, fee, holding = np.array([60.0, 200]), np.array([4.0, 6]), np.array([8.0, 5])
    penalty, spread = np.array([12.0, 6]), np.array([2.0, 5])

    def cost(x: Vector, short: Vector) -> float:
        pallets = np.round(x[:2])
        return (yearly / pallets) @ (fee + penalty * short) + holding @ (pallets / 2 + x[2:])

    def mean(x: Vector) -> float:
        z = x[2:] / spread
        return cost(x, spread * (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z)))

    return Costly(
        run=lambda x, rng: cost(x, np.maximum(rng.normal(0, spread) - x[2:], 0)),
        mean=mean,
        budget=400,
        x0=[20, 10, 1, 2],
        lower=[1, 1, 0, 0],
        upper=[30, 60, 10, 20],
        rounded=[True, True, False, False],
        solution=[9, 24, 2.56310312, 6.40775783],
    )


@tuning
def shim_stack() -> Costly:
    """A shaft's misalignment at four gauges, by the whole shims under three feet. No noise."""
    levers = np.array([[1, 0.4, 0], [0.3, 1, 0.3], [0, 0.5, 1], [0.6, -0.5, 0.4]])
    offsets = np.array([49.3, 41.1, 52.6, 29.2])

    def mean(x: Vector) -> float:
        return float(np.hypot(3, np.linalg.norm(levers @ np.round(x) - offsets)))

    return Costly(
        run=lambda x, rng: mean(x),
        mean=mean,
        budget=60,
        x0=[25, 30, 25],
        lower=0,
        upper=60,
        rounded=True,
        solution=[40, 19, 42],
    )


@tuning
def reactor_yield() -> Costly:
    """The yield of B in A -> B -> C, less costs, by kelvins, hours and the share of catalyst.

    One run in ten is lost, more of them as the reaction gets faster, and all once it runs away.
    """

    def rates(x: Vector) -> Vector:
        return np.exp(np.array([5000, 9000]) * (1 / 350 - 1 / x[0])) * [0.3 + 2 * x[2], 0.15]

    def lost(x: Vector) -> float:
        return 0.1 + (rates(x)[0] / 6) ** 2

    def mean(x: Vector) -> float:
        (first, second), hours = rates(x), x[1]
        made = first * hours * np.exp(-second * hours) * special.exprel((second - first) * hours)
        return -100 * made + 4 * hours + 25 * x[2] ** 2 if lost(x) < 1 else np.nan

    def run(x: Vector, rng: np.random.Generator) -> float:
        own = unshared(x, rng)
        return np.nan if own.random() < lost(x) else own.normal(mean(x), 1.5)

    return Costly(
        run=run,
        mean=mean,
        budget=150,
        x0=[375, 3, 0.3],
        lower=[310, 0.2, 0],
        upper=[410, 8, 1],
        solution=[344.181616, 2.06405096, 0.539128791],
    )


@tuning
def flood_walls() -> Costly:
    """Eight walls whose costs are their heights squared, against Pareto losses of index 2.5."""
    stakes = np.geomspace(1, 60, 8)
    best = np.cbrt(stakes) * np.sqrt(32 / (np.cbrt(stakes) ** 2).sum())
    return Costly(
        run=lambda x, rng: (stakes / x) @ (1.5 * rng.pareto(2.5, 8)),
        mean=lambda x: (stakes / x).sum(),
        budget=800,
        x0=[1.5] * 8,
        lower=0.1,
        upper=6,
        subject_to={
            "constraints": lambda x: np.array([x @ x]),
            "jacobian": lambda x: 2 * x[None],
            "constraint_upper": 32,
            "constraint_lower": -np.inf,
        },
        solution=best,
        price=stakes[0] / (2 * best[0] ** 3),
    )


@tuning
def beam_line() -> Costly:
    """Twenty coupled magnets. The beam's drift is shared between runs, the detector's error not."""
    data = np.random.default_rng(0)
    response = np.geomspace(0.4, 2.5, 20)[:, None] * np.linalg.qr(data.normal(size=(20, 20)))[0]
    best = data.uniform(-1, 1, 20)

    def run(x: Vector, rng: np.random.Generator) -> float:
        offsets = response @ (x - best) + rng.normal(0, 0.3, 20)
        return -np.expm1(-(offsets**2) / 8).sum() + unshared(x, rng).normal(0, 0.1)

    def mean(x: Vector) -> float:
        width = 4 + 0.3**2
        return (1 - np.sqrt(4 / width) * np.exp(-((response @ (x - best)) ** 2) / width / 2)).sum()

    return Costly(run=run, mean=mean, budget=5000, x0=[0] * 20, reach=2, solution=best)
