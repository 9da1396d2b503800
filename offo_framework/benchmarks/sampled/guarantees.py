"""Problems with constraints on means: caps on risk, service levels, error rates and fairness."""

import numpy as np
from scipy.special import expit

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    POINTS,
    Means,
    Sampled,
    constrained,
    linear,
    repeated,
    sigma_points,
    tuning,
)


@tuning
@constrained
def capped_tail_risk(rng: np.random.Generator) -> Sampled:
    """The best mean of six assets with Student t yearly returns, with a 90% CVaR of at most 12%.

    The last variable is the value at risk (Rockafellar and Uryasev, 2000).
    """
    volatility = np.linspace(0.05, 0.3, 6)
    own = np.arange(7) < 6

    def draw(rng: np.random.Generator, size: int) -> Vector:
        shocks = 0.5 * rng.standard_normal((size, 1)) + rng.standard_normal((size, 6))
        shocks /= np.sqrt(rng.chisquare(6, (size, 1)) / 4)
        return np.column_stack([-0.01 - volatility * (0.35 + shocks), -np.ones(size)])

    return Sampled(
        draw=draw,
        value=lambda x, s: (s * own) @ x,
        gradient=lambda x, s: s * own,
        means=Means(
            values=lambda x, s: (x[6] + np.maximum(s @ x, 0) / 0.1)[:, None],
            jacobian=lambda x, s: (~own + s * (s @ x > 0)[:, None] / 0.1)[:, None],
            lower=-np.inf,
            upper=0.12,
        ),
        x0=[*np.full(6, 1 / 6), 0.0],
        units=0.1,
        subject_to={"lower": [*np.zeros(6), -np.inf], **linear(own, 1.0, 1.0)},
        convex=True,
        kinks=True,
    )


@tuning
@constrained
def fill_rates(rng: np.random.Generator) -> Sampled:
    """The cheapest stock of eight products, of which each of two groups meets 95% of its demand."""
    usual, cost = np.geomspace(20, 400, 8), rng.uniform(2, 6, 8)
    groups = np.arange(8) % 2 == np.arange(2)[:, None]
    shares = groups / (groups @ usual * np.exp(0.15**2 / 2))[:, None]

    def draw(rng: np.random.Generator, size: int) -> Vector:
        season = rng.lognormal(0, 0.15, (size, 1))
        return usual * season * rng.gamma(6, 1 / 6, (size, 8))

    return Sampled(
        draw=draw,
        value=lambda x, s: repeated(cost @ x, s),
        gradient=lambda x, s: repeated(cost, s),
        exact_objective=True,
        means=Means(
            values=lambda x, s: np.maximum(s - x, 0) @ shares.T,
            jacobian=lambda x, s: -shares * (s > x)[:, None],
            lower=-np.inf,
            upper=0.05,
        ),
        x0=usual,
        units=usual,
        subject_to={"lower": 0.0},
        convex=True,
        kinks=True,
    )


@tuning
@constrained
def false_alarms(rng: np.random.Generator) -> Sampled:
    """Neyman and Pearson's classifier in ten dimensions: the least logistic loss on faults, with
    one of at most 0.1 on normal readings. A scenario holds one reading of each kind."""
    mixing = np.eye(10) + 0.2 * rng.standard_normal((10, 10))
    shift = rng.normal(0, 0.7, 10)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        normal = rng.standard_normal((size, 10)) @ mixing
        faults = 1.3 * rng.standard_normal(normal.shape) @ mixing + shift
        ones = np.ones((size, 1))
        return np.hstack([faults, ones, normal, ones])

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, s: np.logaddexp(0, -s[:, :11] @ x),
        gradient=lambda x, s: -s[:, :11] * expit(-s[:, :11] @ x)[:, None],
        means=Means(
            values=lambda x, s: np.logaddexp(0, s[:, 11:] @ x)[:, None],
            jacobian=lambda x, s: (s[:, 11:] * expit(s[:, 11:] @ x)[:, None])[:, None],
            lower=-np.inf,
            upper=0.1,
        ),
        x0=np.zeros(11),
        convex=True,
    )


@tuning
@constrained
def equal_rates(rng: np.random.Generator) -> Sampled:
    """Logistic regression on 20 features that gives two groups the same mean score.

    A record is its features, its label, and its weight in the difference of the groups' means.
    """
    shift, effects = rng.normal(0, 0.3, 20), rng.normal(0, 0.4, 20)

    def scores(x: Vector, s: Vector) -> Vector:
        return expit(s[:, :20] @ x)

    def jacobian(x: Vector, s: Vector) -> Vector:
        return ((s[:, 21] * scores(x, s) * (1 - scores(x, s)))[:, None] * s[:, :20])[:, None]

    def draw(rng: np.random.Generator, size: int) -> Vector:
        group = rng.random(size) < 0.35
        features = rng.standard_normal((size, 20)) + group[:, None] * shift
        features[:, 0] = 1.0
        labels = features @ effects + 0.8 * group + rng.logistic(0, 1, size) > 0
        weights = np.where(group, 1 / 0.35, -1 / 0.65)
        return np.column_stack([features, labels, weights])

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, s: np.logaddexp(0, s[:, :20] @ x) - s[:, 20] * (s[:, :20] @ x),
        gradient=lambda x, s: (scores(x, s) - s[:, 20])[:, None] * s[:, :20],
        means=Means(
            values=lambda x, s: (s[:, 21] * (scores(x, s) - 0.5))[:, None],
            jacobian=jacobian,
            lower=0.0,
            upper=0.0,
        ),
        x0=np.zeros(20),
    )


@tuning
@constrained
def ore_blend(rng: np.random.Generator) -> Sampled:
    """The cheapest blend of seven ores with a mean of 60% iron, and at most 4.5% silica and 0.08%
    phosphorus, from assays. It is a linear program, whose solution is a vertex."""
    grades = np.array(
        [
            [65, 63, 61, 58, 56, 62, 54],
            [2.5, 4.0, 3.5, 6.0, 5.0, 7.0, 8.0],
            [0.03, 0.05, 0.12, 0.04, 0.1, 0.06, 0.07],
        ]
    )
    spread, cost = np.array([[0.03], [0.25], [0.3]]), np.array([130, 112, 96, 92, 75, 99, 70.0])

    def assays(x: Vector, s: Vector) -> Vector:
        return grades * (1 + spread * s.reshape(-1, 3, 7))

    return Sampled(
        draw=lambda rng, size: rng.standard_normal((size, 21)),
        rule=np.zeros((1, 21)),
        value=lambda x, s: repeated(cost @ x, s),
        gradient=lambda x, s: repeated(cost, s),
        exact_objective=True,
        means=Means(
            values=lambda x, s: assays(x, s) @ x,
            jacobian=assays,
            lower=[60, -np.inf, -np.inf],
            upper=[60, 4.5, 0.08],
        ),
        x0=np.full(7, 1 / 7),
        units=0.1,
        subject_to={"lower": 0.0, **linear(np.ones(7), 1.0, 1.0)},
        convex=True,
    )


@tuning
@constrained
def variance_budget(rng: np.random.Generator) -> Sampled:
    """The best mean return of 40 positions, long or short, that sum to zero and have a mean
    squared return of at most 4. The expected returns are known, and the risk is sampled."""
    mixing = np.vstack([rng.normal(0, 2, (3, 40)), np.diag(rng.uniform(3, 8, 40))])
    gains = rng.normal(0, 0.5, 40)
    return Sampled(
        draw=lambda rng, size: rng.standard_normal((size, 43)) @ mixing,
        rule=sigma_points(43) @ mixing,
        value=lambda x, s: repeated(-gains @ x, s),
        gradient=lambda x, s: repeated(-gains, s),
        exact_objective=True,
        means=Means(
            values=lambda x, s: ((s @ x) ** 2)[:, None],
            jacobian=lambda x, s: (2 * (s @ x)[:, None] * s)[:, None],
            lower=-np.inf,
            upper=4.0,
        ),
        x0=np.zeros(40),
        units=0.1,
        subject_to=linear(np.ones(40), 0.0, 0.0),
        convex=True,
    )


@tuning
@constrained
def sea_wall(rng: np.random.Generator) -> Sampled:
    """The cheapest height, in metres, and width, in millimetres, of a wall. Storms overtop it in a
    few years of a hundred, and the mean overtopping is capped. Its base must carry its height."""

    def excess(x: Vector, s: Vector) -> tuple[Vector, Vector]:
        run_up = s[:, 1] * np.exp(-x[1] / 6000)
        return np.maximum(s[:, 0] + run_up - x[0], 0), run_up

    def jacobian(x: Vector, s: Vector) -> Vector:
        over, run_up = excess(x, s)
        return (-1.5 * np.sqrt(over) * np.array([np.ones(len(s)), run_up / 6000])).T[:, None]

    def draw(rng: np.random.Generator, size: int) -> Vector:
        surge, waves = rng.gumbel(2.0, 0.45, size), rng.weibull(2, size)
        return np.column_stack([surge, 2 * waves])

    return Sampled(
        draw=draw,
        value=lambda x, s: repeated(2e4 * x[0] ** 2 + 3 * x[0] * x[1], s),
        gradient=lambda x, s: repeated(np.array([4e4 * x[0] + 3 * x[1], 3 * x[0]]), s),
        exact_objective=True,
        means=Means(
            values=lambda x, s: (excess(x, s)[0] ** 1.5)[:, None],
            jacobian=jacobian,
            lower=-np.inf,
            upper=0.015,
        ),
        x0=[3.0, 3000.0],
        units=[1, 1000],
        subject_to={"lower": [1, 500], "upper": [10, 3e4], **linear([-600, 1], 0.0, np.inf)},
        kinks=True,
    )


@tuning
@constrained
def machine_settings(rng: np.random.Generator) -> Sampled:
    """Three settings for the least variation of a part's length, whose mean must be 50 mm, with a
    mean heat of at most 12. The settings themselves drift, and the material varies."""

    def lengths(x: Vector, s: Vector) -> tuple[Vector, Vector]:
        real = x + s[:, :3]
        length = 20 * (1 + s[:, 3]) * np.tanh(real[:, 0]) * np.sqrt(1 + real[:, 1] ** 2)
        slopes = [
            length * 2 / np.sinh(2 * real[:, 0]),
            length * real[:, 1] / (1 + real[:, 1] ** 2),
            3 * real[:, 2],
        ]
        return length + 1.5 * real[:, 2] ** 2, np.transpose(slopes)

    def values(x: Vector, s: Vector) -> Vector:
        return np.column_stack([lengths(x, s)[0], (x + s[:, :3]) ** 2 @ [1.5, 1, 0.5]])

    return Sampled(
        draw=lambda rng, size: rng.normal(0, [0.08, 0.05, 0.12, 0.03], (size, 4)),
        value=lambda x, s: (lengths(x, s)[0] - 50) ** 2,
        gradient=lambda x, s: 2 * (lengths(x, s)[0] - 50)[:, None] * lengths(x, s)[1],
        means=Means(
            values=values,
            jacobian=lambda x, s: np.stack([lengths(x, s)[1], (x + s[:, :3]) * [3, 2, 1]], axis=1),
            lower=[50, -np.inf],
            upper=[50, 12],
        ),
        x0=[1.0, 1.0, 1.0],
        subject_to={"lower": [0.6, 0.2, 0.2], "upper": 4.0},
    )
