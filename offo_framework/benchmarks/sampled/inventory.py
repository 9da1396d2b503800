"""How much to stock before the demand is known."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    POINTS,
    Sampled,
    held_out,
    linear,
    tuning,
)


@tuning
def newsvendor(rng: np.random.Generator) -> Sampled:
    """Copies to buy at 0.60 and sell at 1.50, for a lognormal demand."""
    cost, price = 0.6, 1.5
    return Sampled(
        draw=lambda rng, size: rng.lognormal(np.log(120), 0.4, (size, 1)),
        value=lambda x, demand: cost * x[0] - price * np.minimum(x, demand)[:, 0],
        gradient=lambda x, demand: cost - price * (demand > x),
        x0=[50.0],
        units=100.0,
        subject_to={"lower": 0.0},
        convex=True,
        kinks=True,
    )


@tuning
def warehouse(rng: np.random.Generator) -> Sampled:
    """Twelve products with correlated demands share scarce shelves and an ample budget."""
    usual = np.geomspace(20, 2000, 12)
    cost, volume = rng.uniform(2, 20, 12), rng.uniform(0.01, 0.05, 12)
    price = cost * rng.uniform(1.3, 2.5, 12)
    limits = [0.7 * volume @ usual, 1.2 * cost @ usual]

    def draw(rng: np.random.Generator, size: int) -> Vector:
        season = rng.gamma(25, 1 / 25, (size, 1))
        return usual * season * rng.gamma(5, 1 / 5, (size, 12))

    return Sampled(
        draw=draw,
        value=lambda x, demand: cost @ x - np.minimum(x, demand) @ price,
        gradient=lambda x, demand: cost - price * (demand > x),
        x0=usual,
        units=usual,
        subject_to={"lower": 0.0, **linear([volume, cost], -np.inf, limits)},
        convex=True,
        kinks=True,
    )


@tuning
def lot_sizes(rng: np.random.Generator) -> Sampled:
    """Order sizes of 60 parts with Poisson weekly demands, and a cap on the orders per week."""
    rate = np.geomspace(0.5, 80, 60)
    setup, holding = rng.uniform(20, 100, 60), rng.uniform(0.05, 0.5, 60)
    return Sampled(
        draw=lambda rng, size: rng.poisson(rate, (size, 60)),
        rule=rate[None],
        value=lambda x, demand: demand @ (setup / x) + holding @ x / 2,
        gradient=lambda x, demand: holding / 2 - demand * (setup / x**2),
        x0=np.full(60, 50.0),
        units=100.0,
        subject_to={
            "lower": 1.0,
            "constraints": lambda x: np.array([rate @ (1 / x)]),
            "jacobian": lambda x: -(rate / x**2)[None],
            "constraint_upper": 7.0,
        },
        convex=True,
    )


@tuning
def production_plan(rng: np.random.Generator) -> Sampled:
    """Pumps to build in each of 18 months, for orders that come in lots of 25.

    Stock and backlog carry over, and both cost money. The peak season exceeds the plant's capacity.
    """
    forecast = 400 + 150 * np.sin(2 * np.pi * (np.arange(18) - 4) / 12)
    holding, backlog, strain = 4.0, 30.0, 0.02

    def value(x: Vector, ordered: Vector) -> Vector:
        stock = np.cumsum(x) - ordered
        return strain * x @ x + np.maximum(holding * stock, -backlog * stock).sum(axis=1)

    def gradient(x: Vector, ordered: Vector) -> Vector:
        by_stock = holding - (holding + backlog) * (ordered > np.cumsum(x))
        return 2 * strain * x + by_stock @ np.tri(18)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        market = rng.gamma(100, 1 / 100, (size, 1))
        orders = 25.0 * rng.poisson(market * forecast / 25)
        return np.cumsum(orders * rng.uniform(0.9, 1, orders.shape), axis=1)  # less returns

    return Sampled(
        draw=draw,
        points=POINTS // 4,
        value=value,
        gradient=gradient,
        x0=np.full(18, 400.0),
        units=100.0,
        subject_to={"lower": 0.0, "upper": 500.0},
        convex=True,
        kinks=True,
    )


@held_out
def seat_limits(rng: np.random.Generator) -> Sampled:
    """Nested booking limits on a flight of 220 seats, whose five fares sell from the cheapest up.

    A limit caps the seats sold at its fare and all lower ones.
    """
    steps = -np.diff([89, 139, 219, 349, 599, 0])

    def sales(x: Vector, demand: Vector) -> Vector:
        sold = np.zeros((6, len(demand)))
        for fare, most in enumerate([*x, 220]):
            sold[fare + 1] = np.minimum(sold[fare] + demand[:, fare], most)
        return sold[1:]

    def gradient(x: Vector, demand: Vector) -> Vector:
        full = sales(x, demand) >= np.append(x, 220)[:, None]
        worth, slopes = np.zeros(len(demand)), np.zeros(full.shape)
        for fare in range(4, -1, -1):
            worth += steps[fare]
            slopes[fare] = -worth * full[fare]
            worth *= ~full[fare]
        return slopes[:4].T

    def draw(rng: np.random.Generator, size: int) -> Vector:
        season = rng.gamma(30, 1 / 30, (size, 1))
        return season * [90, 60, 45, 30, 15] * rng.gamma(6, 1 / 6, (size, 5))

    return Sampled(
        draw=draw,
        value=lambda x, demand: -steps @ sales(x, demand),
        gradient=gradient,
        x0=[44.0, 88.0, 132.0, 176.0],
        units=100.0,
        subject_to={"lower": 0.0, "upper": 220.0, **linear(np.diff(np.eye(4), axis=0), 0, np.inf)},
        kinks=True,
    )


@held_out
def price_and_stock(rng: np.random.Generator) -> Sampled:
    """Prices, then orders, of 15 styles for one season, within a purchasing budget.

    Demand falls exponentially with the price, and leftovers fetch 30% of their cost. The brand
    fixes the prices of two styles.
    """
    cost, usual = np.geomspace(6, 150, 15), np.geomspace(6000, 250, 15) * rng.uniform(0.6, 1.5, 15)
    listed = 2.2 * cost
    decay, fixed = rng.uniform(1.5, 2.5, 15) / listed, np.isin(np.arange(15), [4, 11])

    def demand(x: Vector, appeal: Vector) -> Vector:
        return appeal * (usual * np.exp(decay * (listed - x[:15])))

    def value(x: Vector, appeal: Vector) -> Vector:
        return 0.7 * cost @ x[15:] - np.minimum(demand(x, appeal), x[15:]) @ (x[:15] - 0.3 * cost)

    def gradient(x: Vector, appeal: Vector) -> Vector:
        wanted, margin = demand(x, appeal), x[:15] - 0.3 * cost
        short = wanted > x[15:]
        by_price = np.where(short, -x[15:], wanted * (decay * margin - 1))
        return np.hstack([by_price, 0.7 * cost - margin * short])

    return Sampled(
        draw=lambda rng, size: (
            rng.lognormal(0, 0.15, (size, 1)) * rng.lognormal(-0.1, 0.45, (size, 15))
        ),
        points=POINTS // 4,
        value=value,
        gradient=gradient,
        x0=np.hstack([listed, usual]),
        units=np.hstack([listed, usual]),
        subject_to={
            "lower": np.hstack([np.where(fixed, listed, cost), np.zeros(15)]),
            "upper": np.hstack([np.where(fixed, listed, 2 * listed), np.full(15, np.inf)]),
            **linear(np.hstack([np.zeros(15), cost]), -np.inf, 0.7 * cost @ usual),
        },
        kinks=True,
    )
