"""Plans that are made from surveys, forecasts and load records."""

import numpy as np
from scipy.special import expit, logsumexp, softmax

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    POINTS,
    Means,
    Sampled,
    constrained,
    held_out,
    linear,
    repeated,
)


@held_out
def travel_modes(rng: np.random.Generator) -> Sampled:
    """A multinomial logit of the choice among six ways to travel, from twelve traits of a
    traveller in their own units. Each trait's six weights sum to zero."""
    units = np.array([1, 1, 1, 1, 1, 1, 3, 10, 20, 40, 500, 3e4])
    tastes = rng.normal(0, 0.4, (12, 6))

    def value(x: Vector, s: Vector) -> Vector:
        scores = s[:, :12] @ x.reshape(12, 6)
        return logsumexp(scores, axis=1) - (scores * s[:, 12:]).sum(axis=1)

    def gradient(x: Vector, s: Vector) -> Vector:
        misses = softmax(s[:, :12] @ x.reshape(12, 6), axis=1) - s[:, 12:]
        return (s[:, :12, None] * misses[:, None]).reshape(len(s), -1)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        traits = rng.standard_normal((size, 12)) + 0.6 * rng.standard_normal((size, 1))
        traits[:, 0], traits[:, 1:4] = 1.0, rng.random((size, 3)) < [0.5, 0.2, 0.05]
        liking = traits @ tastes + [1.5, 0.5, 0, 0, -0.5, -1]
        chosen = np.eye(6)[(liking + rng.gumbel(size=(size, 6))).argmax(axis=1)]
        return np.hstack([traits * units, chosen])

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=value,
        gradient=gradient,
        x0=np.zeros(72),
        units=np.repeat(1 / units, 6),
        subject_to=linear(np.kron(np.eye(12), np.ones(6)), 0.0, 0.0),
        convex=True,
    )


@held_out
@constrained
def flood_stores(rng: np.random.Generator) -> Sampled:
    """The cheapest storm tanks for nine districts, in cubic metres. Three districts drain into each
    river, which may take a mean overflow of 5, 10 and 20 cubic metres in a storm."""
    runoff, price = np.geomspace(80, 900, 9), rng.uniform(300, 900, 9)
    rivers = 1.0 * (np.arange(9) // 3 == np.arange(3)[:, None])

    def draw(rng: np.random.Generator, size: int) -> Vector:
        rain = rng.gamma(1.5, 1 / 1.5, (size, 1)) * rng.lognormal(0, 0.3, (size, 9))
        return runoff * rain

    return Sampled(
        draw=draw,
        value=lambda x, s: repeated(price @ (x + x**2 / 4000), s),
        gradient=lambda x, s: repeated(price * (1 + x / 2000), s),
        exact_objective=True,
        means=Means(
            values=lambda x, s: np.maximum(s - x, 0) @ rivers.T,
            jacobian=lambda x, s: -rivers * (s > x)[:, None],
            lower=-np.inf,
            upper=np.array([5.0, 10.0, 20.0]),
        ),
        x0=np.full(9, 500.0),
        units=3 * runoff,
        subject_to={"lower": 0.0},
        convex=True,
        kinks=True,
    )


@held_out
@constrained
def shaft_fatigue(rng: np.random.Generator) -> Sampled:
    """The lightest stepped shaft of six diameters, in millimetres, under random bending moments.

    The mean fatigue damage of a cycle, and the mean twist, are capped. Neighbours differ by at
    most 6 mm.
    """
    lengths, moments = np.array([60, 90, 120, 120, 90, 60]), np.array([2, 5, 9, 8, 4, 1]) * 1e5

    def terms(x: Vector, s: Vector) -> Vector:
        damage = (10.2 * moments * s[:, :6] / x**3 / 150) ** 3
        return np.stack([damage, 4e5 * s[:, 6:] * lengths * 10.2 / (8e4 * x**4)], axis=1)

    return Sampled(
        draw=lambda rng, size: rng.weibull(2.5, (size, 1)) * rng.lognormal(0, 0.1, (size, 7)),
        value=lambda x, s: repeated(6.17e-6 * lengths @ x**2, s),
        gradient=lambda x, s: repeated(12.34e-6 * lengths * x, s),
        exact_objective=True,
        means=Means(
            values=lambda x, s: terms(x, s).sum(axis=2),
            jacobian=lambda x, s: terms(x, s) * [[-9], [-4]] / x,
            lower=-np.inf,
            upper=np.array([1.0, 0.009]),
        ),
        x0=np.full(6, 60.0),
        units=40.0,
        subject_to={"lower": 15.0, **linear(np.diff(np.eye(6), axis=0), -6.0, 6.0)},
        convex=True,
    )


@held_out
@constrained
def unbiased_forecast(rng: np.random.Generator) -> Sampled:
    """A forecast of sales from 14 features, by the least log-cosh of its skewed errors. Its mean
    error is to be zero in each of three regions."""
    shares = np.array([0.6, 0.3, 0.1])
    shifts, effects = rng.normal(0, 0.6, (3, 14)), rng.normal(0, 1, 14)

    def errors(x: Vector, s: Vector) -> Vector:
        return s[:, :14] @ x - s[:, 14]

    def draw(rng: np.random.Generator, size: int) -> Vector:
        region = np.eye(3)[rng.choice(3, size, p=shares)]
        features = rng.standard_normal((size, 14)) + region @ shifts
        features[:, 0] = 1.0
        sales = features @ effects + region @ [0, 0.5, -1] + rng.gamma(2, 0.8, size)
        return np.column_stack([features, sales, region / shares])

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, s: np.logaddexp(errors(x, s), -errors(x, s)),
        gradient=lambda x, s: np.tanh(errors(x, s))[:, None] * s[:, :14],
        means=Means(
            values=lambda x, s: errors(x, s)[:, None] * s[:, 15:],
            jacobian=lambda x, s: s[:, 15:, None] * s[:, None, :14],
            lower=0.0,
            upper=0.0,
        ),
        x0=np.zeros(14),
        convex=True,
    )


@held_out
@constrained
def cash_machines(rng: np.random.Generator) -> Sampled:
    """Thousands to load into five cash machines. Idle cash costs interest, and a machine that runs
    dry costs a call-out. A smoothed count of dry machines is capped at 0.15 a week."""
    usual = np.array([18.0, 25.0, 40.0, 65.0, 110.0])

    def dry(x: Vector, s: Vector) -> Vector:
        return expit((s - x) / (0.05 * usual))

    def slopes(x: Vector, s: Vector) -> Vector:
        return -dry(x, s) * (1 - dry(x, s)) / (0.05 * usual)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        payday = 1 + 0.4 * (rng.random((size, 1)) < 0.25)
        return usual * payday * rng.gamma(16, 1 / 16, (size, 5))

    return Sampled(
        draw=draw,
        value=lambda x, s: (2 * np.maximum(x - s, 0) + 120 * dry(x, s)).sum(axis=1),
        gradient=lambda x, s: 2.0 * (x > s) + 120 * slopes(x, s),
        means=Means(
            values=lambda x, s: dry(x, s).sum(axis=1)[:, None],
            jacobian=lambda x, s: slopes(x, s)[:, None],
            lower=-np.inf,
            upper=0.15,
        ),
        x0=1.5 * usual,
        units=usual,
        subject_to={"lower": usual},
        kinks=True,
    )
