"""Models of SimOpt (Eckman, Henderson and Shashaani, 2023), restated with its data and starts.

The budgets are ours, and a maximum has become the minimum of the negative.
"""

from functools import cache

import numpy as np
from scipy import special

from offo_framework.arrays import Vector
from offo_framework.benchmarks.costly.builder import Costly, tuning
from offo_framework.benchmarks.sampled.builder import linear


@tuning
def burr_newsvendor() -> Costly:
    """CNTNEWS-1: buy at 5, sell at 9 and salvage at 1, with P(demand > t) = (1 + t²)^-20."""

    def run(x: Vector, rng: np.random.Generator) -> float:
        demand = np.sqrt(np.expm1(rng.exponential() / 20))
        return 4 * x[0] - 8 * min(demand, x[0])

    def mean(x: Vector) -> float:
        sold = special.beta(0.5, 19.5) * special.betainc(0.5, 19.5, x[0] ** 2 / (1 + x[0] ** 2)) / 2
        return 4 * x[0] - 8 * sold

    median = np.sqrt(2 ** (1 / 20) - 1)
    return Costly(run=run, mean=mean, budget=40, x0=[0], lower=0, reach=1, solution=[median])


@tuning
def queue_rate() -> Costly:
    """MM1-1: the mean stay of customers 21 to 70 in an M/M/1 queue, plus 0.1 (service rate)²."""
    arrival_rate, warm_up, customers = 1.5, 20, 70

    def run(x: Vector, rng: np.random.Generator) -> float:
        gaps, work = rng.exponential(size=(2, customers)) / [[arrival_rate], [max(x[0], 1e-3)]]
        walk = np.r_[0, np.cumsum(work[:-1] - gaps[1:])]  # Lindley's recursion, unrolled
        stays = walk - np.minimum.accumulate(walk) + work
        return stays[warm_up:].mean() + 0.1 * x[0] ** 2

    def mean(x: Vector) -> float:
        """The number that an arrival finds is a Markov chain, with geometric departures."""
        rate, found = max(x[0], 1e-3), np.arange(customers)
        served_first, leave = rate / (rate + arrival_rate), found[:, None] + 1 - found
        moves = np.where(leave >= 0, served_first ** np.abs(leave), 0.0)
        moves[:, 1:] *= 1 - served_first
        chances, stays = np.eye(customers)[0], []
        for _ in range(customers):
            stays.append(chances @ (found + 1) / rate)
            chances = chances @ moves
        return float(np.mean(stays[warm_up:])) + 0.1 * x[0] ** 2

    return Costly(run=run, mean=mean, budget=100, x0=[5], lower=0, reach=5, solution=[2.82316117])


@tuning
def gamma_fit() -> Costly:
    """PARAMESTI-1: the likelihood of one record, v ~ Gamma(5) and u ~ Gamma(2 v)."""
    logs = np.linspace(-8, 4.5, 126)  # the trapezoidal rule in log v converges exponentially
    nodes, weights = np.exp(logs), special.softmax(5 * logs - np.exp(logs))

    def loss(x: Vector, u: Vector, log_u: Vector, v: Vector) -> Vector:
        first = u - (x[0] * v - 1) * log_u + special.gammaln(x[0] * v)
        return first + v - (x[1] - 1) * np.log(v) + special.gammaln(x[1])

    def run(x: Vector, rng: np.random.Generator) -> Vector:
        v = rng.gamma([5.0])
        u = rng.gamma(2 * v)
        return loss(x, u, np.log(u), v)

    return Costly(
        run=run,
        mean=lambda x: weights @ loss(x, 2 * nodes, special.digamma(2 * nodes), nodes),
        budget=500,
        x0=[1, 1],
        lower=0.1,
        upper=10,
        solution=[2, 5],
    )


@tuning
def activity_network() -> Costly:
    """SAN-1: the length of a project whose tasks take exponential times of means x, plus Σ 1/x."""
    tails = (1, 1, 2, 2, 2, 3, 4, 4, 5, 5, 6, 7, 8)
    heads = (2, 3, 3, 4, 6, 6, 5, 7, 6, 8, 9, 8, 9)

    def run(x: Vector, rng: np.random.Generator) -> float:
        reached = [0.0] * 10
        for tail, head, time in zip(tails, heads, x * rng.exponential(size=13), strict=True):
            reached[head] = max(reached[head], reached[tail] + time)
        return reached[9] + (1 / x).sum()

    @cache
    def under_way(left: frozenset[int]) -> list[int]:
        return [task for task in left if all(heads[other] != tails[task] for other in left)]

    def mean(x: Vector) -> float:
        """The set of unfinished tasks is a Markov chain (Kulkarni and Adlakha, 1986)."""
        rates = (1 / x).tolist()

        @cache
        def remaining(left: frozenset[int]) -> float:
            tasks = under_way(left)
            after = sum(rates[task] * remaining(left - {task}) for task in tasks)
            return (1 + after) / sum(rates[task] for task in tasks) if tasks else 0.0

        return remaining(frozenset(range(13))) + sum(rates)

    return Costly(
        run=run,
        mean=mean,
        budget=2000,
        x0=[8] * 13,
        lower=0.01,
        reach=4,
        solution=[
            1.035,
            1.9218,
            1.733,
            1.1432,
            2.0601,
            1.5468,
            1.3196,
            1.5084,
            1.5813,
            1.5684,
            1.2237,
            1.5084,
            1.2762,
        ],
    )


#: The three facilities' demands are 100 + this factor times standard normals, and never negative.
_FACTOR = np.linalg.cholesky([[2000, 1500, 500], [1500, 2000, 750], [500, 750, 2000]])
_NODES, _WEIGHTS = special.roots_sh_legendre(48)


def _runs_short(x: Vector, rng: np.random.Generator) -> float:
    while ((demand := 100 + _FACTOR @ rng.standard_normal(3)) < 0).any():
        pass
    return float((demand > x).any())


def _chance_short(x: Vector) -> float:
    return 1 - _chance_within(x) / _chance_within(np.full(3, np.inf))


def _chance_within(x: Vector) -> float:
    """P(0 <= demand <= x): Gauss-Legendre over two of the normals, and the third in closed form."""
    centres, mass = np.full((1, 3), 100.0), np.ones(1)
    for k in range(3):
        low, high = (np.clip((end - centres[:, k]) / _FACTOR[k, k], -8, 8) for end in (0, x[k]))
        if k < 2:
            normals = low[:, None] + np.outer(high - low, _NODES)
            density = np.exp(-(normals**2) / 2) / np.sqrt(2 * np.pi)
            mass = (np.outer(mass * (high - low), _WEIGHTS) * density).ravel()
            centres = (centres[:, None] + normals[..., None] * _FACTOR[:, k]).reshape(-1, 3)
    return mass @ (special.ndtr(high) - special.ndtr(low))


@tuning
def facility_sizes() -> Costly:
    """FACSIZE-1: the least total capacity that runs short on at most 5% of the days."""
    return Costly(
        run=lambda x, rng: np.array([x.sum(), _runs_short(x, rng) - 0.05]),
        mean=lambda x: np.array([x.sum(), _chance_short(x) - 0.05]),
        budget=3000,
        x0=[300] * 3,
        lower=0,
        reach=200,
        solution=[191.35876, 190.789878, 194.930734],
        price=1173,
    )


@tuning
def facility_service() -> Costly:
    """FACSIZE-2: the least chance of running short, with a total capacity of 500."""
    return Costly(
        run=_runs_short,
        mean=_chance_short,
        budget=1000,
        x0=[100] * 3,
        lower=0,
        reach=200,
        subject_to=linear([1, 1, 1], -np.inf, 500),
        solution=[165.272061, 164.22952, 170.498419],
        price=0.002036,
    )
