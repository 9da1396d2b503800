"""Building and running a power system."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    POINTS,
    Means,
    Sampled,
    constrained,
    evenly,
    held_out,
    linear,
)


@held_out
def generation_mix(rng: np.random.Generator) -> Sampled:
    """Megawatts of wind, sun, base load, gas and peakers, for the least yearly cost in dollars.

    A scenario is an hour's load and what is available of each. Plants run in order of their fuel's
    price, and lost load costs 5,000 per MWh. Wind and sun must be able to give 35% of the energy.
    """
    capital = np.array([140e3, 75e3, 330e3, 110e3, 60e3])
    steps = 8760 * np.diff([0, 0, 12, 55, 110, 5000])

    def unmet(x: Vector, hours: Vector) -> Vector:
        return hours[:, 5:] - hours[:, :5] @ (x[:, None] * np.tri(5).T)

    def gradient(x: Vector, hours: Vector) -> Vector:
        return capital - hours[:, :5] * ((unmet(x, hours) > 0) @ (steps[:, None] * np.tri(5)))

    def draw(rng: np.random.Generator, size: int) -> Vector:
        daylight = np.maximum(np.sin(rng.uniform(0, 2 * np.pi, size)), 0)
        load = (4200 + 1500 * daylight) * rng.lognormal(0, 0.13, size)
        weather = [rng.beta(0.9, 1.7, size), daylight * rng.beta(4, 2, size)]
        available = np.column_stack([*weather, rng.binomial(12, 0.93, (size, 3)) / 12])
        return np.column_stack([available, load])

    usual = evenly(draw, POINTS // 16).mean(axis=0)
    return Sampled(
        draw=draw,
        value=lambda x, hours: capital @ x + np.maximum(unmet(x, hours), 0) @ steps,
        gradient=gradient,
        x0=[2000.0, 1000.0, 2000.0, 3000.0, 1500.0],
        units=1000.0,
        subject_to={
            "lower": 0.0,
            **linear([*usual[:2], 0, 0, 0], 0.35 * usual[5], np.inf),
        },
        convex=True,
        kinks=True,
    )


@held_out
@constrained
def power_dispatch(rng: np.random.Generator) -> Sampled:
    """Five generators' megawatts, then their shares in balancing two wind farms' Laplace errors.

    Fuel is quadratic in output. Each of three lines may be overloaded by a mean of 1 MW, and each
    generator keeps room for its share of 150 MW.
    """
    price, rise = np.array([18, 22, 27, 33, 40]), np.array([0.02, 0.03, 0.04, 0.05, 0.08])
    most, ratings = np.array([450, 350, 300, 250, 200]), np.array([270, 220, 170])
    by_plant = np.array(
        [[0.6, 0.2, -0.1, 0, 0.1], [0.1, 0.55, 0.3, -0.1, 0], [0.1, -0.1, 0.4, 0.5, 0.2]]
    )
    by_farm = np.array([[0.5, -0.1], [-0.1, 0.55], [0.3, -0.3]])

    def outputs(x: Vector, errors: Vector) -> Vector:
        return x[:5] - (errors[:, :1] + errors[:, 1:]) * x[5:]

    def overloads(x: Vector, errors: Vector) -> Vector:
        return np.maximum(outputs(x, errors) @ by_plant.T + errors @ by_farm.T - ratings, 0)

    def gradient(x: Vector, errors: Vector) -> Vector:
        marginal = price + 2 * rise * outputs(x, errors)
        return np.hstack([marginal, -(errors[:, :1] + errors[:, 1:]) * marginal])

    def jacobian(x: Vector, errors: Vector) -> Vector:
        slopes = (overloads(x, errors) > 0)[:, :, None] * by_plant
        return np.concatenate([slopes, -(errors[:, :1] + errors[:, 1:])[:, None] * slopes], axis=2)

    one = np.eye(5)
    rows = np.vstack([np.kron(np.eye(2), np.ones(5)), np.kron([[1, 150], [1, -150]], one)])
    lower, upper = [950, 1, *np.repeat([-np.inf, 0], 5)], [950, 1, *most, *np.full(5, np.inf)]
    return Sampled(
        draw=lambda rng, size: rng.laplace(0, 35, (size, 2)) @ [[1, 0.4], [0, 0.9]],
        points=POINTS // 2,
        value=lambda x, errors: outputs(x, errors) @ price + outputs(x, errors) ** 2 @ rise,
        gradient=gradient,
        means=Means(values=overloads, jacobian=jacobian, lower=-np.inf, upper=1.0),
        x0=[*(950 * most / most.sum()), *np.full(5, 0.2)],
        units=np.repeat([100, 0.1], 5),
        subject_to={"lower": 0.0, **linear(rows, lower, upper)},
        convex=True,
        kinks=True,
    )
