"""Failures: guarding against them, predicting them, and fitting their times."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    Means,
    Sampled,
    constrained,
    held_out,
    linear,
    repeated,
    tuning,
)


@tuning
def rare_losses(rng: np.random.Generator) -> Sampled:
    """Millions to spend against five hazards, each with a yearly chance of 0.3% to 3%.

    A loss has a Pareto tail of index 3, and falls exponentially with the spending.
    """
    chance, least = np.array([0.03, 0.02, 0.01, 0.005, 0.003]), np.array([20, 50, 80, 300, 400])
    reach = np.array([0.2, 0.4, 0.3, 0.5, 0.6])

    def draw(rng: np.random.Generator, size: int) -> Vector:
        rank = (1 - rng.random((size, 5))) / chance
        return (rank < 1) * least / np.cbrt(rank)

    return Sampled(
        draw=draw,
        rule=(1.5 * chance * least)[None],
        value=lambda x, losses: x.sum() + losses @ np.exp(-x / reach),
        gradient=lambda x, losses: 1 - losses * np.exp(-x / reach) / reach,
        x0=np.zeros(5),
        subject_to={"lower": 0.0, **linear(np.ones(5), -np.inf, 5.0)},
        convex=True,
    )


@tuning
def failure_warning(rng: np.random.Generator) -> Sampled:
    """Logistic regression for a failure that 1% of pumps have, on unscaled readings.

    The readings are hours in service, vibration in m/s, degrees above normal, and past repairs.
    """

    def draw(rng: np.random.Generator, size: int) -> Vector:
        hours, vibration = rng.gamma(2, 5000, size), rng.lognormal(-5.5, 0.5, size)
        heat, repairs = rng.normal(0, 8, size), rng.poisson(0.7, size)
        readings = np.column_stack([np.ones(size), hours, vibration, heat, repairs])
        failed = readings @ [-6.8, 7e-5, 150, 0.06, 0.4] + rng.logistic(0, 1, size) > 0
        return np.where(failed, 1, -1)[:, None] * readings

    return Sampled(
        draw=draw,
        value=lambda x, signed: np.logaddexp(0, -signed @ x),
        gradient=lambda x, signed: signed * (np.tanh(signed @ x / 2) - 1)[:, None] / 2,
        x0=np.zeros(5),
        units=[1, 1e-4, 100, 0.1, 1],
        convex=True,
    )


@tuning
def weibull_life(rng: np.random.Generator) -> Sampled:
    """The likeliest Weibull shape and scale of bearings' lives, from tests cut at 4,000 hours."""

    def value(x: Vector, tests: Vector) -> Vector:
        (shape, scale), (hours, failed) = x, tests.T
        age = np.log(hours / scale)
        return np.exp(shape * age) - failed * (np.log(shape / scale) + (shape - 1) * age)

    def gradient(x: Vector, tests: Vector) -> Vector:
        (shape, scale), (hours, failed) = x, tests.T
        age = np.log(hours / scale)
        excess = np.exp(shape * age) - failed
        return np.column_stack([excess * age - failed / shape, -excess * shape / scale])

    def draw(rng: np.random.Generator, size: int) -> Vector:
        lives = 5000 * rng.weibull(1.8, size)
        return np.column_stack([np.minimum(lives, 4000), lives < 4000])

    return Sampled(
        draw=draw,
        value=value,
        gradient=gradient,
        x0=[1.0, 3000.0],
        units=[1, 1000],
        subject_to={"lower": [0.2, 100], "upper": [10, np.inf]},
    )


@tuning
def proof_test(rng: np.random.Generator) -> Sampled:
    """Hours between tests of a safety valve whose failure stays hidden, for the least yearly cost.

    A test costs 2,000 and renews the valve. An hour without protection costs 40.
    """
    test, exposure, year = 2000.0, 40.0, 8760

    def gradient(x: Vector, lives: Vector) -> Vector:
        return year * (exposure * lives * (lives < x) - test) / x**2

    return Sampled(
        draw=lambda rng, size: 60_000 * rng.weibull(1.3, (size, 1)),
        value=lambda x, lives: year * (test + exposure * np.maximum(x - lives, 0)[:, 0]) / x[0],
        gradient=gradient,
        x0=[8760.0],
        units=1000.0,
        subject_to={"lower": 168.0, "upper": 5 * year},
        kinks=True,
    )


@held_out
def burn_in(rng: np.random.Generator) -> Sampled:
    """Hours to run a circuit board before shipping it, when 4% of boards are weak.

    A scenario is a board's failure rate. An hour costs 0.05, a failure in the oven 40, and one in
    the year of warranty 600.
    """

    def savings(x: Vector, rates: Vector) -> Vector:
        """What it would still save to make the board fail in the oven."""
        return np.exp(-rates * x) * (-600 * np.expm1(-8760 * rates) - 40)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        weak = rng.random((size, 1)) < 0.04
        return np.where(weak, 1 / 30, 2e-6) * rng.lognormal(0, 0.8, weak.shape)

    return Sampled(
        draw=draw,
        value=lambda x, rates: 0.05 * x[0] + 40 + savings(x, rates)[:, 0],
        gradient=lambda x, rates: 0.05 - rates * savings(x, rates),
        x0=[48.0],
        units=100.0,
        subject_to={"lower": 0.0, "upper": 336.0},
    )


@held_out
@constrained
def coil_spring(rng: np.random.Generator) -> Sampled:
    """Wire and coil diameters in metres, and turns, of the lightest spring of a mean 20 kN/m.

    Under lognormal loads, its mean fatigue damage and the length that it needs are capped. It must
    fit a bore of 60 mm, and surge above 80 Hz. The wire and its modulus vary.
    """
    spreads = [0.01, 0.03, 0.35]
    powers = np.array([[4, -3, -1], [-14.3, 4.3, 0], [1, 0, 1], [-4, 3, 1]])
    sums = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1]])

    def terms(x: Vector, springs: Vector) -> Vector:
        """Stiffness in kN/m, damage, solid length and travel, each a product of powers."""
        return springs * np.prod(x**powers, axis=1)

    def mass(x: Vector) -> Vector:
        return 7850 * np.pi**2 / 4 * x[0] ** 2 * x[1] * x[2]

    def surge(x: Vector) -> Vector:
        return 357 * x[0] / (x[1] ** 2 * x[2])

    def draw(rng: np.random.Generator, size: int) -> Vector:
        wire, modulus, load = (rng.lognormal(0, spreads, (size, 3)) * [1, 79e9, 500]).T
        rate = modulus * wire**4 / 8
        damage = (1.6 * 8 * load / (np.pi * wire**2.86 * 450e6)) ** 5  # Basquin's law
        return np.column_stack([rate / 1000, damage, wire, load / rate])

    return Sampled(
        draw=draw,
        value=lambda x, springs: repeated(mass(x), springs),
        gradient=lambda x, springs: repeated(mass(x) * np.array([2, 1, 1]) / x, springs),
        exact_objective=True,
        means=Means(
            values=lambda x, springs: terms(x, springs) @ sums.T,
            jacobian=lambda x, s: np.tensordot(
                terms(x, s), sums.T[:, :, None] * (powers / x)[:, None], 1
            ),
            lower=[20, -np.inf, -np.inf],
            upper=[20, 1, 0.15],
        ),
        x0=[0.006, 0.045, 10.0],
        units=[1e-3, 1e-2, 10],
        subject_to={
            "lower": [0.002, 0.02, 3],
            "upper": [0.012, 0.06, 30],
            "constraints": lambda x: np.array([x[0] + x[1], surge(x)]),
            "jacobian": lambda x: np.array([[1, 1, 0], surge(x) * np.array([1, -2, -1]) / x]),
            "constraint_lower": [-np.inf, 80],
            "constraint_upper": [0.06, np.inf],
            "linear": [True, False],
        },
    )
