"""Engineering design under uncertain loads, prices and tolerances, in SI units."""

import numpy as np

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


@tuning
def cantilever(rng: np.random.Generator) -> Sampled:
    """Widths, then heights, of a steel beam's five segments, for the least strain energy.

    The volume is limited, and so are each segment's slenderness and its design stress in MPa.
    """
    arms = np.maximum(np.arange(1, 6)[:, None] - np.arange(5) - 0.5, 0)  # of load i on segment j
    stress = 6e-6 * np.full(5, 15e3) @ arms

    def energies(x: Vector, moments: Vector) -> Vector:
        return moments**2 * (6 / (210e9 * x[:5] * x[5:] ** 3))

    def jacobian(x: Vector) -> Vector:
        b, h = x[:5], x[5:]
        by_width = np.vstack([h, -20 * np.eye(5), np.diag(-stress / (b * h) ** 2)])
        return np.hstack([by_width, np.vstack([b, np.eye(5), np.diag(-2 * stress / (b * h**3))])])

    return Sampled(
        draw=lambda rng, size: rng.lognormal(np.log(6e3), 0.7, (size, 5)) @ arms,
        value=lambda x, moments: energies(x, moments).sum(axis=1),
        gradient=lambda x, moments: np.tile(energies(x, moments), 2) * (np.repeat([-1, -3], 5) / x),
        x0=np.repeat([0.03, 0.3], 5),
        units=np.repeat([0.01, 0.1], 5),
        subject_to={
            "lower": np.repeat([0.01, 0.05], 5),
            "constraints": lambda x: np.hstack(
                [x[:5] @ x[5:], x[5:] - 20 * x[:5], stress / (x[:5] * x[5:] ** 2)]
            ),
            "jacobian": jacobian,
            "constraint_upper": np.repeat([0.03, 0, 250], [1, 5, 5]),
            "linear": np.repeat([False, True, False], [1, 5, 5]),
        },
    )


@tuning
def storage_tank(rng: np.random.Generator) -> Sampled:
    """Radius, height, wall and insulation of a hot tank of 500 m³, for the least lifetime cost.

    Steel, land and heat have uncertain prices. The wall's cost is steep, and it ends on its bound.
    """
    usual, spread = np.array([2.5 * 7850, 300, 60]), np.array([0.2, 0.4, 0.5])

    def value(x: Vector, prices: Vector) -> Vector:
        (r, h, wall, foam), (steel, land, heat) = x, prices.T
        per_area = steel * wall + 200 * foam + heat / (0.2 + foam / 0.04)
        return 2 * np.pi * r * (r + h) * per_area + land * (2 * r + 4) ** 2

    def gradient(x: Vector, prices: Vector) -> Vector:
        (r, h, wall, foam), (steel, land, heat) = x, prices.T
        area, resistance = 2 * np.pi * r * (r + h), 0.2 + foam / 0.04
        per_area = steel * wall + 200 * foam + heat / resistance
        by_radius = 2 * np.pi * (2 * r + h) * per_area + 4 * land * (2 * r + 4)
        by_foam = area * (200 - heat / (0.04 * resistance**2))
        return np.column_stack([by_radius, 2 * np.pi * r * per_area, area * steel, by_foam])

    return Sampled(
        draw=lambda rng, size: usual * rng.lognormal(-(spread**2) / 2, spread, (size, 3)),
        rule=usual[None],
        value=value,
        gradient=gradient,
        x0=[5.0, 5.0, 0.01, 0.05],
        units=[1, 10, 0.01, 0.1],
        subject_to={
            "lower": [1, 1, 0.006, 0],
            "upper": [10, 20, 0.05, 0.5],
            "constraints": lambda x: np.array([np.pi * x[0] ** 2 * x[1] - 500]),
            "jacobian": lambda x: np.pi * np.array([[2 * x[0] * x[1], x[0] ** 2, 0, 0]]),
        },
    )


@tuning
def low_pass_filter(rng: np.random.Generator) -> Sampled:
    """Ohms and henries beside a 1 nF capacitor, for Butterworth's response at 10⁶ rad/s.

    A scenario is a frequency and three parts within their tolerances. The error is in decibels.
    """

    def error_and_slopes(x: Vector, scenarios: Vector) -> tuple[Vector, Vector]:
        per_ohm, per_henry, wanted = scenarios.T
        imaginary, real = x[0] * per_ohm, 1 - x[1] * per_henry
        loss = real**2 + imaginary**2
        slopes = np.array([imaginary * per_ohm, -real * per_henry]) * (20 / np.log(10) / loss)
        return 10 * np.log10(loss / wanted), slopes

    def draw(rng: np.random.Generator, size: int) -> Vector:
        frequency = 1e6 * 10 ** rng.uniform(-1, 1, size)
        resistor, coil, capacitor = rng.normal(1, [[0.02], [0.07], [0.05]], (3, size))
        admittance = 1e-9 * capacitor * frequency
        wanted = 1 + (frequency / 1e6) ** 4
        return np.column_stack([resistor * admittance, coil * frequency * admittance, wanted])

    return Sampled(
        draw=draw,
        value=lambda x, scenarios: error_and_slopes(x, scenarios)[0] ** 2,
        gradient=lambda x, scenarios: 2 * np.multiply(*error_and_slopes(x, scenarios)).T,
        x0=[1000.0, 2.2e-3],
        units=[1e3, 1e-3],
        subject_to={"lower": [10, 1e-5], "upper": [1e5, 0.1]},
    )


@tuning
def wind_turbine(rng: np.random.Generator) -> Sampled:
    """Rotor radius, hub height and rated watts of a turbine, for the greatest yearly profit.

    A scenario is an hour's wind, its shear and the price per Wh. The generator clips the power.
    The blades must clear the ground by 30 m, and stay below 180 m.
    """

    def power(x: Vector, hours: Vector) -> Vector:
        return hours[:, 0] * x[0] ** 2 * np.exp(3 * np.log(x[1] / 80) * hours[:, 1])

    def costs(x: Vector) -> Vector:
        """Yearly, of the rotor, the tower and the generator."""
        return np.array([2.5 * x[0] ** 2.7, 0.15 * x[0] * x[1] ** 2, 0.08 * x[2]])

    def gradient(x: Vector, hours: Vector) -> Vector:
        (rotor, tower, generator), watts = costs(x), power(x, hours)
        free = hours[:, 2] * watts * (watts < x[2])
        income = [2 * free, 3 * hours[:, 1] * free, hours[:, 2] * x[2] * (watts >= x[2])]
        return (np.array([2.7 * rotor + tower, 2 * tower, generator]) - np.array(income).T) / x

    def draw(rng: np.random.Generator, size: int) -> Vector:
        wind, shear = 7.5 * rng.weibull(2, size), rng.uniform(0.1, 0.3, size)
        price = rng.lognormal(np.log(55e-6), 0.5, size)
        running = (wind > 3) & (wind < 25)
        per_square = 0.5 * 1.225 * 0.42 * np.pi * wind**3 * running  # of the radius, at 80 m
        return np.column_stack([per_square, shear, 8760 * price])

    return Sampled(
        draw=draw,
        value=lambda x, hours: costs(x).sum() - hours[:, 2] * np.minimum(power(x, hours), x[2]),
        gradient=gradient,
        x0=[40.0, 80.0, 2e6],
        units=[10, 10, 1e6],
        subject_to={
            "lower": [10, 40, 1e5],
            **linear([[-1, 1, 0], [1, 1, 0]], [30, -np.inf], [np.inf, 180]),
        },
        kinks=True,
    )


@held_out
def tuned_damper(rng: np.random.Generator) -> Sampled:
    """Mass, stiffness and damping of an absorber for a footbridge of 40 tonnes that sways at 2 Hz.

    A scenario is a pace and the bridge's true frequency. The cost is the squared amplification,
    plus 0.01 per kilogram. The absorber may sag by 10 cm.
    """
    bridge = 4e4
    static = bridge * (4 * np.pi) ** 2

    def response(x: Vector, walks: Vector) -> tuple[Vector, Vector, Vector]:
        """The dynamic stiffness, and the absorber's motion and stroke for a unit of the deck's."""
        pace, own = walks.T
        link, inertia = x[1] + 1j * pace * x[2], x[0] * pace**2
        motion = link / (link - inertia)
        return (
            bridge * (own**2 - pace**2 + 0.012j * own * pace) - inertia * motion,
            motion,
            motion - 1,
        )

    def gradient(x: Vector, walks: Vector) -> Vector:
        (stiffness, motion, stroke), pace = response(x, walks), walks[:, 0]
        slopes = np.array([-((pace * motion) ** 2), stroke**2, 1j * pace * stroke**2]) / stiffness
        return np.array([0.01, 0, 0]) - (2 * np.abs(static / stiffness) ** 2 * slopes.real).T

    def draw(rng: np.random.Generator, size: int) -> Vector:
        pace, own = 2 * np.pi * rng.normal(2, [[0.2], [0.08]], (2, size))
        return np.column_stack([pace, own])

    return Sampled(
        draw=draw,
        points=POINTS // 2,
        value=lambda x, walks: np.abs(static / response(x, walks)[0]) ** 2 + 0.01 * x[0],
        gradient=gradient,
        x0=[800.0, 1.25e5, 1500.0],
        units=[1e3, 1e5, 1e3],
        subject_to={
            "lower": [100, 1e4, 100],
            "upper": [4000, np.inf, np.inf],
            "constraints": lambda x: np.array([9.81 * x[0] / x[1]]),
            "jacobian": lambda x: 9.81 * np.array([[1, -x[0] / x[1], 0]]) / x[1],
            "constraint_upper": 0.1,
        },
    )


@tuning
@constrained
def radiotherapy(rng: np.random.Generator) -> Sampled:
    """Intensities of eight strips in each of three beams, for an even dose with a mean of 60 Gy.

    The mean dose is capped at 22 Gy in a gland, and at 35 in the spinal cord. A scenario is a point
    in each of the three, shifted by the day's error of position. Rough beams are penalized.
    """
    angles = np.radians([90, 210, 330])
    centres, radii = np.array([0, 3.2 + 1.2j, -0.5 - 4j]), np.array([2.5, 1.2, 0.6])  # cm
    jumps = np.kron(np.eye(3), np.diff(np.eye(8), axis=0))
    roughness = 0.002 * jumps.T @ jumps

    def draw(rng: np.random.Generator, size: int) -> Vector:
        discs = np.sqrt(rng.random((size, 3))) * np.exp(2j * np.pi * rng.random((size, 3)))
        points = centres + radii * discs + rng.normal(0, 0.3, (size, 2)) @ [[1], [1j]]
        # Along each beam, and across it.
        seen = (points[:, :, None] * np.exp(-1j * angles))[..., None]
        doses = (
            np.exp(0.05 * seen.real - ((seen.imag - np.linspace(-2.8, 2.8, 8)) / 0.7) ** 2) / 1.55
        )
        return doses.reshape(size, 72)

    return Sampled(
        draw=draw,
        points=POINTS // 4,
        value=lambda x, s: (s[:, :24] @ x - 60) ** 2 + x @ roughness @ x,
        gradient=lambda x, s: 2 * ((s[:, :24] @ x - 60)[:, None] * s[:, :24] + roughness @ x),
        means=Means(
            values=lambda x, s: s.reshape(-1, 3, 24) @ x,
            jacobian=lambda x, s: s.reshape(-1, 3, 24),
            lower=[60, -np.inf, -np.inf],
            upper=[60, 22, 35],
        ),
        x0=np.full(24, 20.0),
        units=10.0,
        subject_to={"lower": 0.0, "upper": 40.0},
        convex=True,
    )
