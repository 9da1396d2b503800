"""Steering systems whose parameters and disturbances are uncertain."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.sampled.builder import (
    POINTS,
    Sampled,
    held_out,
    linear,
    sigma_points,
    tuning,
)


@tuning
def pi_controller(rng: np.random.Generator) -> Sampled:
    """A PI controller's two gains, for a step on a plant of uncertain lag, gain and load.

    The valve acts one period late. A sample simulates 20 periods, with their sensitivities.
    """

    def simulate(x: Vector, plants: Vector) -> Vector:
        """Each quantity has three rows: itself, and its derivatives by the two gains."""
        speed, gain, load = plants.T
        error, total, valve, cost = np.zeros((4, 3, len(plants)))
        error[0] = 1.0
        for _ in range(20):
            total += error
            command = x[0] * error + x[1] * total
            command[1:] += error[0], total[0]
            error -= speed * (error + gain * valve)
            error[0] += speed * (1 - load)
            valve = command
            cost += error[0] * error + 0.05 * valve[0] * valve
        return cost

    def draw(rng: np.random.Generator, size: int) -> Vector:
        speed = rng.uniform(0.1, 0.3, size)
        gain = np.minimum(rng.lognormal(0, 0.25, size), 2)  # or unstable loops would rule the mean
        return np.column_stack([speed, gain, rng.normal(0, 0.3, size)])

    return Sampled(
        draw=draw,
        points=POINTS // 8,
        value=lambda x, plants: simulate(x, plants)[0],
        gradient=lambda x, plants: 2 * simulate(x, plants)[1:].T,
        x0=[0.5, 0.05],
        units=[1, 0.1],
        subject_to={"lower": 0.0, "upper": [5, 1]},
    )


@tuning
def reservoir(rng: np.random.Generator) -> Sampled:
    """Releases on 200 days that follow the demand and keep a lake level, under uncertain inflow.

    The total release is agreed, and the outlet is too small for the spring flood.
    """
    days = np.arange(200)
    inflow = 3 + 8 * np.exp(-(((days - 70) / 20) ** 2))
    demand = 4 + np.sin(2 * np.pi * days / 7) + days / 200

    def levels(x: Vector, weather: Vector) -> Vector:
        return np.cumsum(inflow * (1 + 0.05 * weather[:, :1] + 0.3 * weather[:, 1:]) - x, axis=1)

    def gradient(x: Vector, weather: Vector) -> Vector:
        later = np.cumsum(levels(x, weather)[:, ::-1], axis=1)[:, ::-1]
        return (x - demand - 0.002 * later) / 100

    return Sampled(
        draw=lambda rng, size: rng.standard_normal((size, 201)),
        rule=sigma_points(201),
        value=lambda x, weather: ((x - demand) ** 2 + 0.002 * levels(x, weather) ** 2).mean(axis=1),
        gradient=gradient,
        x0=demand,
        subject_to={"lower": 1.0, "upper": 7.0, **linear(np.ones(200), inflow.sum(), inflow.sum())},
        convex=True,
    )


@tuning
def voyage(rng: np.random.Generator) -> Sampled:
    """A ship's knots on 14 legs, for the fewest tonnes of fuel, arriving after exactly 300 hours.

    Currents are Gaussian, and waves add a lognormal drag. The first and last legs are slow zones.
    """
    miles = np.array([40, *rng.uniform(200, 500, 12), 60])
    drift, roughness = rng.normal(0, 0.8, 14), rng.uniform(0.05, 0.4, 14)

    def value(x: Vector, seas: Vector) -> Vector:
        through_water = x - seas[:, :14]
        return (seas[:, 14:] * through_water**2 * np.abs(through_water)) @ (1 / x)

    def gradient(x: Vector, seas: Vector) -> Vector:
        through_water = x - seas[:, :14]
        return seas[:, 14:] * through_water * np.abs(through_water) * (3 * x - through_water) / x**2

    def draw(rng: np.random.Generator, size: int) -> Vector:
        weather = 0.7 * rng.standard_normal((2, size, 1)) + 0.7 * rng.standard_normal((2, size, 14))
        current = drift + 0.6 * weather[0]
        drag = 5e-4 * miles * (1 + roughness * np.exp(weather[1]))
        return np.hstack([current, drag])

    return Sampled(
        draw=draw,
        points=POINTS // 4,
        value=value,
        gradient=gradient,
        x0=np.full(14, 12.0),
        units=10.0,
        subject_to={
            "lower": 8.0,
            "upper": [12, *np.full(12, 20), 12],
            "constraints": lambda x: np.array([miles @ (1 / x) - 300]),
            "jacobian": lambda x: -(miles / x**2)[None],
        },
    )


@tuning
def drug_doses(rng: np.random.Generator) -> Sampled:
    """Six doses in mg, 12 hours apart, that hold patients' blood levels near 15 mg/l.

    Volume and clearance vary, and a later dose is missed one time in twenty. The error is that of
    the level's logarithm, in the middle and at the end of each interval. A day's total is capped.
    """

    def levels(x: Vector, patients: Vector) -> Vector:
        """Over the target, at the end of each interval."""
        ends = patients[:, 1:].T * x[:, None]
        for dose in range(1, 6):
            ends[dose] += patients[:, 0] ** 2 * ends[dose - 1]
        return ends

    def value(x: Vector, patients: Vector) -> Vector:
        errors = np.log(levels(x, patients))
        return (errors**2 + (errors - np.log(patients[:, 0])) ** 2).mean(axis=0) / 2

    def gradient(x: Vector, patients: Vector) -> Vector:
        ends = levels(x, patients)
        slopes = (2 * np.log(ends) - np.log(patients[:, 0])) / (6 * ends)
        for dose in range(4, -1, -1):
            slopes[dose] += patients[:, 0] ** 2 * slopes[dose + 1]
        return slopes.T * patients[:, 1:]

    def draw(rng: np.random.Generator, size: int) -> Vector:
        litres = rng.lognormal(np.log(50), 0.25, (size, 1))
        left = np.exp(-6 * rng.lognormal(np.log(3), 0.35, (size, 1)) / litres)  # after six hours
        taken = rng.random((size, 6)) >= [0, *np.full(5, 0.05)]
        return np.hstack([left, taken * left**2 / (15 * litres)])

    return Sampled(
        draw=draw,
        points=POINTS // 4,
        value=value,
        gradient=gradient,
        x0=np.full(6, 500.0),
        units=1000.0,
        subject_to={"lower": 50.0, **linear(np.eye(5, 6) + np.eye(5, 6, 1), -np.inf, 1800.0)},
    )


@held_out
def batch_reactor(rng: np.random.Generator) -> Sampled:
    """Kelvins in twelve stages of a batch, for the greatest percentage of B in A → B → C.

    Both reactions have uncertain rates and activation energies, and each stage misses its setting
    by about 2 K. In a nominal batch, exactly 90% of A must react. The setting may change by 4 K
    from one stage to the next.
    """
    ramps = np.diff(np.eye(12), axis=0)
    # Two rates at 350 K, two energies over R, and the stages' errors.
    nominal = np.array([0.18, 0.04, 6000, 10_000, *np.zeros(12)])

    def rates(x: Vector, batches: Vector) -> Vector:
        warmth = 1 / 350 - 1 / (x + batches[:, 4:])
        return batches.T[:2, :, None] * np.exp(batches.T[2:4, :, None] * warmth)

    def stages(making: Vector, losing: Vector) -> tuple[Vector, Vector]:
        """For each stage, the A that it leaves and the B that it makes, times B's survival."""
        left = 100 * np.exp(losing @ (np.eye(12) / 2 - np.tri(12)) - making @ np.tri(12).T)
        return left, left * np.expm1(making)

    def gradient(x: Vector, batches: Vector) -> Vector:
        making, losing = rates(x, batches)
        left, made = stages(making, losing)
        by_making = (made @ np.tri(12, k=-1) - left) * making * batches[:, 2:3]
        by_losing = (made @ np.tri(12).T - made / 2) * losing * batches[:, 3:4]
        return (by_making + by_losing) / (x + batches[:, 4:]) ** 2

    def conversion(x: Vector) -> tuple[Vector, Vector]:
        making = rates(x, nominal[None])[0, 0]
        return -np.expm1(-making.sum()), np.exp(-making.sum()) * making * nominal[2] / x**2

    def draw(rng: np.random.Generator, size: int) -> Vector:
        kinetics = nominal[:4] * rng.lognormal(0, [0.25, 0.35, 0.1, 0.1], (size, 4))
        return np.hstack([kinetics, rng.normal(0, 2, (size, 12))])

    return Sampled(
        draw=draw,
        points=POINTS // 8,
        value=lambda x, batches: -stages(*rates(x, batches))[1].sum(axis=1),
        gradient=gradient,
        x0=np.full(12, 350.0),
        units=10.0,
        subject_to={
            "lower": 320.0,
            "upper": 380.0,
            "constraints": lambda x: np.append(ramps @ x, conversion(x)[0]),
            "jacobian": lambda x: np.vstack([ramps, conversion(x)[1]]),
            "constraint_lower": [*np.full(11, -4), 0.9],
            "constraint_upper": [*np.full(11, 4), 0.9],
            "linear": np.arange(12) < 11,
        },
    )


@held_out
def rendezvous(rng: np.random.Generator) -> Sampled:
    """Thirty burns in m/s, radial and then along the track, that close 3 km to a space station.

    Without errors they end at rest beside it (Clohessy and Wiltshire, 1960), and none exceeds 0.16.
    The cost is their energy, plus the squared miss from errors in their strength and from drift.
    """
    orbit = 1.13e-3  # rad/s
    angle = orbit * np.linspace(3000, 100, 30)
    sin, cos = np.sin(angle), np.cos(angle)
    place = np.block([[sin, 2 - 2 * cos], [2 * cos - 2, 4 * sin - 3 * angle]]) / orbit
    arrival = np.vstack([place, np.block([[cos, 2 * sin], [-2 * sin, 4 * cos - 3]])])
    wanted, weight = [0, 3000, 0, 0], 1e-4

    def strengths(shocks: Vector) -> Vector:
        return np.tile(0.05 * shocks[:, :30] + 0.01 * shocks[:, 30:31], 2)

    def misses(x: Vector, shocks: Vector) -> Vector:
        return (strengths(shocks) * x) @ place.T + 20 * shocks[:, 31:]

    return Sampled(
        draw=lambda rng, size: rng.standard_normal((size, 33)),
        rule=sigma_points(33),
        value=lambda x, shocks: x @ x + weight * (misses(x, shocks) ** 2).sum(axis=1),
        gradient=lambda x, shocks: 2 * (x + weight * misses(x, shocks) @ place * strengths(shocks)),
        x0=np.zeros(60),
        units=0.1,
        subject_to={
            "constraints": lambda x: np.append(arrival @ x, x[:30] ** 2 + x[30:] ** 2),
            "jacobian": lambda x: np.vstack([arrival, 2 * x * np.tile(np.eye(30), 2)]),
            "constraint_lower": [*wanted, *np.full(30, -np.inf)],
            "constraint_upper": [*wanted, *np.full(30, 0.16**2)],
            "linear": np.arange(34) < 4,
        },
        convex=True,
    )
