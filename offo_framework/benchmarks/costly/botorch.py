"""Test functions of BoTorch (Balandat et al., 2020), restated from their formulas.

The starts, the budgets and the noise are ours.
"""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.costly.builder import Costly, tuning, unshared


@tuning
def gramacy() -> Costly:
    """ConstrainedGramacy (Gramacy et al., 2016): a linear cost within a wavy boundary."""

    def mean(x: Vector) -> Vector:
        wave = np.sin(2 * np.pi * (x[0] ** 2 - 2 * x[1])) / 2
        return np.array([x.sum(), 1.5 - x[0] - 2 * x[1] - wave, x @ x - 1.5])

    return Costly(
        run=lambda x, rng: unshared(x, rng).normal(mean(x), 0.05),
        mean=mean,
        budget=80,
        x0=[0.5, 0.5],
        lower=0,
        upper=1,
        solution=[0.195122683, 0.404665369],
        price=0.8596,
        multimodal=True,
    )


@tuning
def hartmann6() -> Costly:
    """ConstrainedHartmann (Letham et al., 2019): four Gaussian wells, within the unit ball."""
    depths = np.array([1, 1.2, 3, 3.2])
    steepness = np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    )
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )

    def mean(x: Vector) -> Vector:
        wells = np.exp(-(steepness * (x - centres) ** 2).sum(axis=1))
        return np.array([-depths @ wells, np.linalg.norm(x) - 1])

    return Costly(
        run=lambda x, rng: unshared(x, rng).normal(mean(x), 0.1),
        mean=mean,
        budget=300,
        x0=[0.35] * 6,
        lower=0,
        upper=1,
        solution=[0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301],
        multimodal=True,
    )


@tuning
def tension_spring() -> Costly:
    """TensionCompressionString (Arora, 1989): the lightest spring, by its wire's diameter, its
    coils' diameter and their number. Each ratio to a limit is measured to within 5%.

    The bounds are the usual ones, but that the wire stays thinner than the coil.
    """

    def ratios(x: Vector) -> Vector:
        wire, coil, turns = x
        weight, deflection = wire**2 * coil * (turns + 2), coil**3 * turns / (71785 * wire**4)
        stress = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
        return np.array([weight, deflection, stress, 140.45 * wire / (coil**2 * turns)])

    def outputs(measured: Vector) -> Vector:
        return measured * [1, -1, 1, -1] + [0, 1, -1, 1]

    return Costly(
        run=lambda x, rng: outputs(ratios(x) * rng.normal(1, 0.05, 4)),
        mean=lambda x: outputs(ratios(x)),
        budget=400,
        x0=[0.07, 0.6, 10],
        lower=[0.05, 0.25, 2],
        upper=[0.2, 1.3, 15],
        solution=[0.0516890611, 0.35671774, 11.2889657],
        price=0.03514,
    )


@tuning
def rosenbrock3() -> Costly:
    """Rosenbrock, from 0 to two million. Its errors are Student's t, and grow with it."""

    def mean(x: Vector) -> float:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum()

    return Costly(
        run=lambda x, rng: mean(x) + 0.05 * (1 + mean(x)) * unshared(x, rng).standard_t(3),
        mean=mean,
        budget=600,
        x0=[-0.5, 0.5, 0.5],
        lower=-5,
        upper=10,
        solution=[1, 1, 1],
    )
