"""Fitting models, one record at a time."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    POINTS,
    Sampled,
    linear,
    sigma_points,
    tuning,
)


def _residuals(x: Vector, records: Vector) -> Vector:
    """A record is its features, and then its response."""
    return records[:, -1] - records[:, :-1] @ x


@tuning
def quantile_regression(rng: np.random.Generator) -> Sampled:
    """The 90% quantile of a delivery's minutes, from its kilometres, stops, rain and rush hour."""

    def draw(rng: np.random.Generator, size: int) -> Vector:
        distance, stops = rng.gamma(3, 4, size), rng.poisson(4, size)
        rain, rush = rng.random((2, size)) < [[0.15], [0.3]]
        features = np.column_stack([np.ones(size), distance, stops, rain, rush])
        delay = (3 + 0.3 * distance) * rng.gumbel(0, 1, size)
        return np.column_stack([features, features @ [8, 1.5, 3, 5, 9] + delay])

    return Sampled(
        draw=draw,
        value=lambda x, s: np.maximum(0.9 * _residuals(x, s), -0.1 * _residuals(x, s)),
        gradient=lambda x, s: ((_residuals(x, s) < 0) - 0.9)[:, None] * s[:, :-1],
        x0=np.zeros(5),
        units=[10, 1, 1, 10, 10],
        convex=True,
        kinks=True,
    )


@tuning
def robust_regression(rng: np.random.Generator) -> Sampled:
    """Cauchy's loss on eight correlated features, with a tenth of the responses far off."""
    effects = rng.normal(0, 2, 8)

    def gradient(x: Vector, records: Vector) -> Vector:
        residuals = _residuals(x, records)
        return (-2 * residuals / (1 + residuals**2))[:, None] * records[:, :-1]

    def draw(rng: np.random.Generator, size: int) -> Vector:
        features = rng.standard_normal((size, 8)) + rng.standard_normal((size, 1))
        errors = rng.normal(0, 0.5, size)
        errors += (rng.random(size) < 0.1) * rng.normal(10, 10, size)
        return np.column_stack([features, features @ effects + errors])

    return Sampled(
        draw=draw,
        value=lambda x, records: np.log1p(_residuals(x, records) ** 2),
        gradient=gradient,
        x0=np.zeros(8),
    )


@tuning
def support_vectors(rng: np.random.Generator) -> Sampled:
    """The hinge loss of two overlapping classes in 25 dimensions, with weights in the unit ball."""
    effects = rng.normal(0, 0.5, 25)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        features = rng.standard_normal((size, 25)) + 0.5 * rng.standard_normal((size, 1))
        labels = np.sign(features @ effects + rng.logistic(0, 0.5, size))
        return labels[:, None] * features

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, signed: np.maximum(1 - signed @ x, 0),
        gradient=lambda x, signed: -signed * (signed @ x < 1)[:, None],
        x0=np.zeros(25),
        subject_to={
            "constraints": lambda x: np.array([x @ x]),
            "jacobian": lambda x: 2 * x[None],
            "constraint_upper": 1.0,
        },
        convex=True,
        kinks=True,
    )


@tuning
def principal_component(rng: np.random.Generator) -> Sampled:
    """The unit direction of greatest variance in 20 dimensions. The variances fall like 4/k."""
    axes = np.linalg.qr(rng.standard_normal((20, 20)))[0]
    mixing = 2 / np.sqrt(np.arange(1, 21))[:, None] * axes
    return Sampled(
        draw=lambda rng, size: rng.standard_normal((size, 20)) @ mixing,
        rule=sigma_points(20) @ mixing,
        value=lambda x, records: -((records @ x) ** 2),
        gradient=lambda x, records: -2 * (records @ x)[:, None] * records,
        x0=np.full(20, 20**-0.5),
        subject_to={
            "constraints": lambda x: np.array([x @ x - 1]),
            "jacobian": lambda x: 2 * x[None],
        },
    )


@tuning
def fish_cohorts(rng: np.random.Generator) -> Sampled:
    """The likeliest shares, mean lengths and spreads of three year classes in a catch, in mm.

    Each class is at least 50 mm longer than the one before.
    """
    growth = np.diff(np.eye(9)[3:6], axis=0)

    def scores_and_logs(x: Vector, fish: Vector) -> tuple[Vector, Vector]:
        scores = (fish.T - x[3:6, None]) / x[6:, None]
        return scores, np.log(x[:3] / x[6:])[:, None] - scores**2 / 2

    def value(x: Vector, fish: Vector) -> Vector:
        logs = scores_and_logs(x, fish)[1]
        top = logs.max(axis=0)
        return -top - np.log(np.exp(logs - top).sum(axis=0))

    def gradient(x: Vector, fish: Vector) -> Vector:
        scores, logs = scores_and_logs(x, fish)
        belief = np.exp(logs - logs.max(axis=0))
        belief /= belief.sum(axis=0)
        parts = np.vstack([belief, belief * scores, belief * (scores**2 - 1)])
        return -parts.T / np.hstack([x[:3], x[6:], x[6:]])

    def draw(rng: np.random.Generator, size: int) -> Vector:
        age = rng.choice(3, size, p=[0.55, 0.3, 0.15])
        lengths = rng.normal(np.array([180, 290, 380])[age], np.array([25, 32, 40])[age])
        return lengths[:, None]

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=value,
        gradient=gradient,
        x0=[1 / 3, 1 / 3, 1 / 3, 150, 250, 350, 50, 50, 50],
        units=np.repeat([0.1, 100, 10], 3),
        subject_to={
            "lower": np.repeat([0.01, 50, 5], 3),
            "upper": np.repeat([1, 600, 200], 3),
            **linear([np.repeat([1, 0, 0], 3), *growth], [1, 50, 50], [1, np.inf, np.inf]),
        },
    )


@tuning
def player_ratings(rng: np.random.Generator) -> Sampled:
    """Elo ratings of 120 players, with a mean of 1,500, from wins and losses (Bradley and Terry).

    A game tells of two players only, and some play five times as often as others.
    """
    per_point, skill = np.log(10) / 400, rng.normal(1500, 150, 120)
    activity = np.geomspace(1, 5, 120)
    pairs = rng.choice(120, (6000, 2), p=activity / activity.sum())
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]

    def leads(x: Vector, games: Vector) -> Vector:
        return per_point * (x[games[:, 0].astype(int)] - x[games[:, 1].astype(int)])

    def chances(x: Vector, games: Vector) -> Vector:
        return (1 + np.tanh(leads(x, games) / 2)) / 2

    fixtures = np.column_stack([pairs, chances(skill, pairs)])

    def draw(rng: np.random.Generator, size: int) -> Vector:
        which, luck = rng.random((size, 2)).T
        games = fixtures[(which * len(fixtures)).astype(int)]
        return np.column_stack([games[:, :2], luck < games[:, 2]])

    def gradient(x: Vector, games: Vector) -> Vector:
        rows, surprise = np.zeros((len(games), 120)), per_point * (chances(x, games) - games[:, 2])
        rows[np.arange(len(games)), games[:, :2].T.astype(int)] = surprise, -surprise
        return rows

    return Sampled(
        draw=draw,
        rule=fixtures,
        value=lambda x, games: np.logaddexp(0, leads(x, games)) - games[:, 2] * leads(x, games),
        gradient=gradient,
        x0=np.full(120, 1500.0),
        units=100.0,
        subject_to=linear(np.full(120, 1 / 120), 1500.0, 1500.0),
        convex=True,
    )
