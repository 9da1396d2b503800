"""Models with a structure of their own, fitted in the units of their data."""

import numpy as np
from scipy.special import expit, pdtr

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    POINTS,
    Means,
    Sampled,
    constrained,
    held_out,
    linear,
    tuning,
)


@held_out
def volatility_model(rng: np.random.Generator) -> Sampled:
    """The three parameters of GARCH(1, 1), by Gaussian likelihood, for Student t daily returns.

    A record is a day's squared return, and then those of the 50 days before (Bollerslev, 1986).
    """
    squares, variance = rng.standard_t(7, 50_000) ** 2 * 5 / 7, 1e-4
    for day in range(len(squares)):
        squares[day] *= variance
        variance = 4e-6 + 0.09 * squares[day] + 0.87 * variance
    lags = np.arange(50)

    def variances(x: Vector, days: Vector) -> Vector:
        return x[0] / (1 - x[2]) + days[:, 1:] @ (x[1] * x[2] ** lags)

    def gradient(x: Vector, days: Vector) -> Vector:
        weights = np.array([0 * lags, x[2] ** lags, x[1] * lags * x[2] ** (lags - 1)])
        slopes = days[:, 1:] @ weights.T + np.array([1, 0, x[0] / (1 - x[2])]) / (1 - x[2])
        forecast = variances(x, days)
        return slopes * ((forecast - days[:, 0]) / forecast**2)[:, None]

    return Sampled(
        rule=np.lib.stride_tricks.sliding_window_view(squares[::-1], 51).copy(),
        value=lambda x, days: np.log(variances(x, days)) + days[:, 0] / variances(x, days),
        gradient=gradient,
        x0=[1e-5, 0.1, 0.8],
        units=[1e-5, 0.1, 0.1],
        subject_to={
            "lower": [1e-7, 0, 0.1],
            "upper": [1e-3, 1, 0.99],
            **linear([0, 1, 1], -np.inf, 0.999),
        },
    )


@tuning
def claim_counts(rng: np.random.Generator) -> Sampled:
    """Poisson regression of a policy's yearly claims on age, kilowatts, kilometres and bonus.

    After the intercept and these four come the effects of 95 districts of unequal size, which sum
    to zero and are shrunk. A record is its five features, its district and its count.
    """
    size, shrinkage, sizes = 5000, 1e-3, rng.lognormal(0, 0.7, 95)
    district = rng.choice(95, size, p=sizes / sizes.sum())
    cars = [rng.gamma(9, 10, size), rng.gamma(4, 3500, size), rng.integers(0, 10, size)]
    features = np.column_stack([np.ones(size), rng.uniform(18, 80, size), *cars])
    rate = np.exp(features @ [-2.2, -0.01, 4e-3, 2e-5, -0.07] + rng.normal(0, 0.25, 95)[district])
    policies, cumulative = (
        np.column_stack([features, district, rate]),
        pdtr(range(8), rate[:, None]),
    )

    def draw(rng: np.random.Generator, count: int) -> Vector:
        which, luck = rng.random((count, 2)).T
        chosen = (which * size).astype(int)
        claims = (luck[:, None] > cumulative[chosen]).sum(axis=1)
        return np.column_stack([policies[chosen, :6], claims])

    def scores(x: Vector, records: Vector) -> Vector:
        return records[:, :5] @ x[:5] + x[5 + records[:, 5].astype(int)]

    def value(x: Vector, records: Vector) -> Vector:
        score = scores(x, records)
        return np.exp(score) - records[:, 6] * score + shrinkage * x[5:] @ x[5:] / 2

    def gradient(x: Vector, records: Vector) -> Vector:
        excess = np.exp(scores(x, records)) - records[:, 6]
        rows = np.tile(shrinkage * x, (len(records), 1))
        rows[:, :5] = excess[:, None] * records[:, :5]
        rows[np.arange(len(records)), 5 + records[:, 5].astype(int)] += excess
        return rows

    return Sampled(
        draw=draw,
        rule=policies,
        value=value,
        gradient=gradient,
        x0=[np.log(0.1), *np.zeros(99)],
        units=[1, 0.01, 0.01, 1e-5, 0.1, *np.ones(95)],
        subject_to=linear(np.arange(100) >= 5, 0.0, 0.0),
        convex=True,
    )


@held_out
def dose_response(rng: np.random.Generator) -> Sampled:
    """Floor and ceiling in counts, half-way dose in mol/l, and slope of Hill's curve for an assay.

    A well has one of nine doses. Its error grows with its signal, 2% fail, and the loss is Huber's.
    """
    reach = 3000.0

    def shares_and_errors(x: Vector, wells: Vector) -> tuple[Vector, Vector]:
        share = expit(x[3] * (np.log(x[2]) - wells[:, 0]))
        return share, x[0] + (x[1] - x[0]) * share - wells[:, 1]

    def value(x: Vector, wells: Vector) -> Vector:
        error = shares_and_errors(x, wells)[1]
        pull = np.clip(error, -reach, reach)
        return pull * (error - pull / 2)

    def gradient(x: Vector, wells: Vector) -> Vector:
        share, error = shares_and_errors(x, wells)
        steep = (x[1] - x[0]) * share * (1 - share)
        slopes = [1 - share, share, steep * x[3] / x[2], steep * (np.log(x[2]) - wells[:, 0])]
        return (np.clip(error, -reach, reach) * np.array(slopes)).T

    def draw(rng: np.random.Generator, size: int) -> Vector:
        logs = np.log(10) * rng.choice(np.linspace(-9, -5, 9), size)
        signal = 1500 + 40_500 * expit(1.3 * (np.log(1.8e-7) - logs))
        counts = signal * rng.lognormal(0, 0.08, size) * (rng.random(size) > 0.02)
        return np.column_stack([logs, counts + rng.normal(0, 400, size)])

    return Sampled(
        draw=draw,
        value=value,
        gradient=gradient,
        x0=[0.0, 45_000.0, 1e-7, 1.0],
        units=[1e3, 1e4, 1e-7, 1],
        subject_to={"lower": [0, 0, 1e-10, 0.2], "upper": [np.inf, np.inf, 1e-4, 5]},
    )


@tuning
@constrained
def survey_weights(rng: np.random.Generator) -> Sampled:
    """The least variable log-linear weights that make a survey's respondents match a census.

    The weights average one, and match age, sex and degrees exactly. The share in towns and the
    mean logarithm of income must lie in ranges.
    """
    census = np.array([0, 48, 0.51, 0.33, 0.6, 0])

    def values(x: Vector, people: Vector) -> Vector:
        return np.exp(people @ x)[:, None] * (people[:, :6] - census)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        age = 18 + 70 * rng.beta(2.4, 2.4, size)
        female, degree = rng.random((2, size)) < [[0.57], [0.45]]
        urban = rng.random(size) < 0.62 + 0.15 * degree
        income = rng.normal(0.35 * degree + 0.1 * urban - 0.15, 0.6)  # over the median
        return np.column_stack([np.ones(size), age, female, degree, urban, income, age * degree])

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, people: np.exp(2 * people @ x),
        gradient=lambda x, people: 2 * np.exp(2 * people @ x)[:, None] * people,
        means=Means(
            values=values,
            jacobian=lambda x, people: values(x, people)[:, :, None] * people[:, None],
            lower=[1, 0, 0, 0, -0.02, -0.1],
            upper=[1, 0, 0, 0, 0.02, 0.1],
        ),
        x0=np.zeros(7),
        units=[1, 0.01, 1, 1, 1, 1, 0.01],
    )
