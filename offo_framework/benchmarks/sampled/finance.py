"""Portfolios, in which nothing is sold short, and prices."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    POINTS,
    Sampled,
    evenly,
    held_out,
    linear,
    sigma_points,
    tuning,
)


@tuning
def log_utility(rng: np.random.Generator) -> Sampled:
    """The fastest-growing mix of ten volatile assets, from their yearly gross returns."""
    volatility = np.linspace(0.2, 0.6, 10)
    mean = 0.03 + 0.15 * volatility + rng.normal(0, 0.01, 10)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        market, own = rng.standard_normal((size, 1)), rng.standard_normal((size, 10))
        return np.exp(mean - volatility**2 / 2 + volatility * (0.6 * market + 0.8 * own))

    return Sampled(
        draw=draw,
        value=lambda x, returns: -np.log(returns @ x),
        gradient=lambda x, returns: -returns / (returns @ x)[:, None],
        x0=np.full(10, 0.1),
        units=0.1,
        subject_to={"lower": 0.0, **linear(np.ones(10), 1.0, 1.0)},
        convex=True,
    )


@tuning
def tail_risk(rng: np.random.Generator) -> Sampled:
    """The least 95% CVaR of eight assets with Student t monthly returns, for a required mean.

    The last variable is the value at risk (Rockafellar and Uryasev, 2000).
    """
    volatility = np.linspace(0.02, 0.07, 8)
    mean = 0.002 + 0.12 * volatility
    rows = [[*np.ones(8), 0.0], [*mean, 0.0]]

    def draw(rng: np.random.Generator, size: int) -> Vector:
        shocks = 0.5 * rng.standard_normal((size, 1)) + rng.standard_normal((size, 8))
        shocks /= np.sqrt(rng.chisquare(4, (size, 1)) / 2)
        return np.column_stack([-mean - volatility * shocks, -np.ones(size)])

    return Sampled(
        draw=draw,
        value=lambda x, losses: x[8] + np.maximum(losses @ x, 0) / 0.05,
        gradient=lambda x, losses: np.eye(9)[8] + losses * (losses @ x > 0)[:, None] / 0.05,
        x0=[*np.full(8, 1 / 8), 0.0],
        units=0.1,
        subject_to={"lower": [*np.zeros(8), -np.inf], **linear(rows, [1, 0.007], [1, np.inf])},
        convex=True,
        kinks=True,
    )


@tuning
def index_tracking(rng: np.random.Generator) -> Sampled:
    """Follow an index of 120 stocks with 80 of them, none above 4%. Returns are in percent."""
    factors = np.vstack([rng.normal(4, 1, 120), rng.normal(0, 1.5, (3, 120))])
    own = rng.uniform(4, 10, 120)
    index = rng.lognormal(0, 1, 120)
    index /= index.sum()

    def stocks_and_miss(x: Vector, shocks: Vector) -> tuple[Vector, Vector]:
        returns = shocks[:, :4] @ factors + shocks[:, 4:] * own
        return returns[:, :80], returns[:, :80] @ x - returns @ index

    def gradient(x: Vector, shocks: Vector) -> Vector:
        stocks, miss = stocks_and_miss(x, shocks)
        return 2 * miss[:, None] * stocks

    return Sampled(
        draw=lambda rng, size: rng.standard_normal((size, 124)),
        rule=sigma_points(124),
        value=lambda x, shocks: stocks_and_miss(x, shocks)[1] ** 2,
        gradient=gradient,
        x0=np.full(80, 1 / 80),
        units=0.01,
        subject_to={"lower": 0.0, "upper": 0.04, **linear(np.ones(80), 1.0, 1.0)},
        convex=True,
    )


@tuning
def loan_book(rng: np.random.Generator) -> Sampled:
    """Lend 100 million to 30 firms whose defaults are rare and come together, at most 8 to each.

    The bank's utility is exponential, and Herfindahl's index of concentration is capped.
    """
    tolerance = 15.0
    chance, severity = np.geomspace(0.003, 0.05, 30), rng.uniform(0.3, 0.7, 30)
    margin = 0.004 + chance * severity * rng.uniform(1.2, 2, 30)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        economy = rng.gamma(1, 1, (size, 1))
        defaulted = rng.random((size, 30)) < chance * economy
        return np.where(defaulted, severity, -margin)

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, losses: tolerance * np.expm1(losses @ x / tolerance),
        gradient=lambda x, losses: losses * np.exp(losses @ x / tolerance)[:, None],
        x0=np.full(30, 100 / 30),
        subject_to={
            "lower": 0.0,
            "upper": 8.0,
            "constraints": lambda x: np.array([x.sum(), x @ x / 100**2]),
            "jacobian": lambda x: np.array([np.ones(30), 2 * x / 100**2]),
            "constraint_lower": [100, -np.inf],
            "constraint_upper": [100, 0.05],
            "linear": [True, False],
        },
        convex=True,
    )


@tuning
def yield_curve(rng: np.random.Generator) -> Sampled:
    """Level, slope, hump and time scale of Nelson and Siegel's curve (1987), from bond prices.

    A trade is a zero-coupon bond's years and price per 100. Its yield has a Student t error.
    """

    def prices_and_slopes(x: Vector, years: Vector) -> tuple[Vector, Vector]:
        decay = np.exp(-years / x[3])
        short = x[3] * (1 - decay)
        hump = short - years * decay
        by_scale = ((x[1] + x[2]) * hump - x[2] * years**2 * decay / x[3]) / x[3]
        prices = 100 * np.exp(-x[0] * years - x[1] * short - x[2] * hump)
        return prices, -prices * np.array([years, short, hump, by_scale])

    def gradient(x: Vector, trades: Vector) -> Vector:
        prices, slopes = prices_and_slopes(x, trades[:, 0])
        return (2 * (prices - trades[:, 1]) * slopes).T

    def draw(rng: np.random.Generator, size: int) -> Vector:
        years = np.exp(rng.uniform(np.log(0.25), np.log(30), size))
        fair = prices_and_slopes(np.array([0.045, -0.025, 0.03, 2.5]), years)[0]
        paid = fair * np.exp(-5e-4 * years * rng.standard_t(3, size))
        return np.column_stack([years, paid])

    return Sampled(
        draw=draw,
        value=lambda x, trades: (prices_and_slopes(x, trades[:, 0])[0] - trades[:, 1]) ** 2,
        gradient=gradient,
        x0=[0.03, -0.01, 0.01, 1.5],
        units=[0.01, 0.01, 0.01, 1],
        subject_to={
            "lower": [0, -0.2, -0.2, 0.25],
            "upper": [0.2, 0.2, 0.2, 10],
            **linear([1, 1, 0, 0], 0.0, np.inf),  # the overnight rate
        },
    )


@held_out
def option_hedge(rng: np.random.Generator) -> Sampled:
    """Cash, two stocks and four calls on each, to replicate a call on the better of the stocks.

    The hedge costs what the option does, and has the least squared error. Prices may crash.
    """

    def miss(x: Vector, payoffs: Vector) -> Vector:
        return payoffs[:, :11] @ x - payoffs[:, 11]

    def draw(rng: np.random.Generator, size: int) -> Vector:
        shocks = 0.7 * rng.standard_normal((size, 1)) + 0.7 * rng.standard_normal((size, 2))
        crash = (rng.random((size, 1)) < 0.03) * rng.normal(-0.35, 0.1, (size, 2))
        stocks = 100 * np.exp(np.array([0.2, 0.3]) * shocks + crash)
        calls = np.maximum(stocks[:, :, None] - [0, 85, 100, 115, 135], 0).reshape(size, 10)
        return np.column_stack([np.ones(size), calls, np.maximum(stocks.max(axis=1) - 100, 0)])

    prices = evenly(draw, POINTS // 16).mean(axis=0)
    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, payoffs: miss(x, payoffs) ** 2,
        gradient=lambda x, payoffs: 2 * miss(x, payoffs)[:, None] * payoffs[:, :11],
        x0=[prices[11], *np.zeros(10)],
        units=[10, *np.full(10, 0.1)],
        subject_to={
            "lower": [-np.inf, *np.full(10, -1)],
            "upper": [np.inf, *np.ones(10)],
            **linear(prices[:11], prices[11], prices[11]),
        },
        convex=True,
    )


@held_out
def reinsurance(rng: np.random.Generator) -> Sampled:
    """The dollars that an insurer retains of four lines' yearly claims, which have Pareto tails.

    It pays a loading on what it cedes, and a quadratic charge for capital on what it keeps.
    """
    usual, loading = np.array([3e5, 6e5, 1e6, 2e6]), np.array([0.25, 0.3, 0.4, 0.5])
    capital = 2e7

    def kept(x: Vector, claims: Vector) -> Vector:
        return np.minimum(claims, x) @ np.ones(4)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        inflation = rng.lognormal(0, 0.1, (size, 1))
        return 1.5 * usual * inflation * rng.pareto(2.5, (size, 4))

    return Sampled(
        draw=draw,
        value=lambda x, s: np.maximum(s - x, 0) @ loading + kept(x, s) ** 2 / (2 * capital),
        gradient=lambda x, s: (s > x) * (kept(x, s)[:, None] / capital - loading),
        x0=2 * usual,
        units=1e6,
        subject_to={"lower": 1e5, **linear(np.ones(4), -np.inf, 1.5e7)},
        kinks=True,
    )
