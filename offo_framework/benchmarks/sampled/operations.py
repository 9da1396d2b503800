"""Services: where to put them, when to book them, and how to staff them."""

import numpy as np
from scipy.special import expit

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    POINTS,
    Means,
    Sampled,
    constrained,
    held_out,
    linear,
    repeated,
    tuning,
)


@held_out
def appointments(rng: np.random.Generator) -> Sampled:
    """Minutes between a clinic's twelve appointments, of which the last is 210 after the first.

    Visits are lognormal, and one patient in ten stays away. A minute of work after the fourth hour
    costs as much as three of a patient's waiting.
    """

    def delays_and_costs(x: Vector, visits: Vector) -> tuple[Vector, Vector]:
        """Of each patient after the first, and then of closing."""
        delays = np.zeros((13, len(visits)))
        for patient, slot in enumerate([*x, 30]):
            delays[patient + 1] = np.maximum(delays[patient] + visits[:, patient] - slot, 0)
        return delays[1:], np.vstack([visits.T[1:] > 0, np.full(len(visits), 3.0)])

    def gradient(x: Vector, visits: Vector) -> Vector:
        delays, costs = delays_and_costs(x, visits)
        costs[11] *= delays[11] > 0
        for patient in range(10, -1, -1):
            costs[patient] = (costs[patient] + costs[patient + 1]) * (delays[patient] > 0)
        return -costs[:11].T

    def draw(rng: np.random.Generator, size: int) -> Vector:
        return rng.lognormal(np.log(18), 0.45, (size, 12)) * (rng.random((size, 12)) > 0.1)

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, visits: np.multiply(*delays_and_costs(x, visits)).sum(axis=0),
        gradient=gradient,
        x0=np.full(11, 20.0),
        units=10.0,
        subject_to={"lower": 0.0, **linear(np.ones(11), 210.0, 210.0)},
        convex=True,
        kinks=True,
    )


@held_out
def depot_site(rng: np.random.Generator) -> Sampled:
    """A depot's kilometres east and north of a city, for the fewest tonne-kilometres to customers.

    Loads have a Pareto tail. The depot must be 12 km from the centre, and within 10 of a railway.
    """
    towns = np.array([[0, 0], [45, 20], [-20, 50], [30, -35]])
    across = np.array([-0.6, 0.8])

    def distances(x: Vector, orders: Vector) -> Vector:
        return np.sqrt((x[0] - orders[:, 0]) ** 2 + (x[1] - orders[:, 1]) ** 2)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        town = rng.choice(4, size, p=[0.45, 0.25, 0.15, 0.15])
        places = towns[town] + rng.normal(0, 9, (size, 2))
        return np.column_stack([places, 0.5 + 3 * rng.pareto(2.8, size)])

    return Sampled(
        draw=draw,
        value=lambda x, orders: orders[:, 2] * distances(x, orders),
        gradient=lambda x, orders: (
            (x - orders[:, :2]) * (orders[:, 2] / distances(x, orders))[:, None]
        ),
        x0=[20.0, 15.0],
        units=10.0,
        subject_to={
            "constraints": lambda x: np.array([x @ x, across @ x]),
            "jacobian": lambda x: np.array([2 * x, across]),
            "constraint_lower": [12**2, -10],
            "constraint_upper": [np.inf, 10],
            "linear": [False, True],
        },
    )


@tuning
@constrained
def call_centre(rng: np.random.Generator) -> Sampled:
    """The cheapest staff on three full and two half shifts, over six periods of two hours.

    At most 6% of any period's calls may be lost, and 3% of the day's. Loads and attendance vary,
    and losses begin a little below full load. At most a quarter of the staff work half shifts.
    """
    usual, wages = np.array([45, 110, 95, 85, 70, 35.0]), np.array([176, 168, 190, 92, 88.0])
    periods = np.arange(6)[:, None]
    on_duty = 1.0 * ((periods >= [0, 1, 2, 0, 1]) & (periods < [4, 5, 6, 2, 3]))
    shares, width = np.vstack([np.diag(1 / usual), np.full(6, 1 / usual.sum())]), np.sqrt(usual) / 2

    def excess(x: Vector, days: Vector) -> Vector:
        return (days[:, :6] - days[:, 6:] * (on_duty @ x)) / width

    def jacobian(x: Vector, days: Vector) -> Vector:
        saved = days[:, 6:] * expit(excess(x, days))
        return -np.tensordot(saved, shares.T[:, :, None] * on_duty[:, None], 1)

    def draw(rng: np.random.Generator, size: int) -> Vector:
        loads = usual * rng.gamma(40, 1 / 40, (size, 1)) * rng.gamma(60, 1 / 60, (size, 6))
        return np.column_stack([loads, rng.beta(45, 5, size)])

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, days: repeated(wages @ x, days),
        gradient=lambda x, days: repeated(wages, days),
        exact_objective=True,
        means=Means(
            values=lambda x, days: (width * np.logaddexp(0, excess(x, days))) @ shares.T,
            jacobian=jacobian,
            lower=-np.inf,
            upper=[*np.full(6, 0.06), 0.03],
        ),
        x0=[30.0, 30.0, 30.0, 10.0, 10.0],
        units=10.0,
        subject_to={"lower": 0.0, **linear([-1, -1, -1, 3, 3], -np.inf, 0.0)},
        convex=True,
    )
