"""A plain baseline: a Gaussian process for each output, and steps to its constrained minimum.

Runs come in pairs on either side of the iterate, and a pair shares its seeds. Their distance is
the one that tells most about the Lagrangian's gradient. It has no merit test and no error bars.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from offo_framework.arrays import Vector
from offo_framework.benchmarks.peers.access import Access, Answer
from offo_framework.benchmarks.peers.black_box import BlackBox
from offo_framework.benchmarks.peers.gaussian_process import Design, GaussianProcess

#: The budget goes to so many rounds, each this many times the last.
ROUNDS, GROWTH = 14, 1.2
#: A round has at most max(24, 4 n) points, and spends further runs on repeats.
POINTS, POINTS_PER_VARIABLE = 24, 4
#: The fewest runs of a round, and the latest points that a fit uses.
FEWEST, KEPT = 4, 220
#: The pairs' first and largest distance from the iterate, and the factors that a round tries.
RADIUS, LARGEST_RADIUS, FACTORS = 0.15, 0.45, (0.5, 0.7, 1.0, 1.4)
#: Each pair's distance is scattered by a factor in this range.
SCATTER = (0.5, 1.3)
#: A step may go as far as the pairs, and at least this far.
LEAST_STEP = 0.05
#: SLSQP's tolerance on the surfaces, and the share of an output's scale at which it is active.
TOLERANCE, ACTIVE = 1e-10, 1e-6


def solve(access: Access) -> Answer:
    """It stays within the box, also where a bound is infinite."""
    box = BlackBox(access)
    z, n, radius = box.start, box.start.size, RADIUS
    design, outputs = Design(np.zeros((0, n)), np.zeros(0), np.zeros(0)), np.zeros((0, box.outputs))
    surfaces: list[Any] = [None] * box.outputs
    prices = np.zeros(box.outputs - 1)
    for rounds_left in range(ROUNDS, 0, -1):
        share = (GROWTH - 1) / (GROWTH**rounds_left - 1)
        runs = min(box.left, max(share * box.left, FEWEST * (1 if surfaces[0] else n)))
        if not (pairs := int(min(runs, max(POINTS, POINTS_PER_VARIABLE * n)) // 2)):
            break
        moves, draws = _moves(box.rng, pairs, n), int(runs // (2 * pairs))
        labels = np.tile(box.left - np.arange(pairs), 2)
        radii = [radius]
        if surfaces[0]:
            logs = np.log(surfaces[0].lengths)
            moves *= np.clip(np.exp(logs - logs.mean()), 0.5, 2)
            radii = [radius * factor for factor in FACTORS if radius * factor <= LARGEST_RADIUS]
        repeats = np.full(2 * pairs, draws)
        plans = [Design(np.clip(z + r * moves, 0, 1), labels, repeats) for r in radii]
        best = _most_telling(plans, z, surfaces, prices) if surfaces[0] else 0
        radius, plan, shared = radii[best], plans[best], [box.seeds(draws) for _ in range(pairs)]
        found = np.array([box.mean(*run) for run in zip(plan.points, 2 * shared, strict=True)])
        ran = np.isfinite(found[:, 0])
        design = design.joined(plan.only(ran)).only(slice(-KEPT, None))
        if len(outputs := np.r_[outputs, found[ran]][-KEPT:]):
            fits = zip(outputs.T, surfaces, strict=True)
            surfaces = [GaussianProcess(design, values, earlier) for values, earlier in fits]
            z = _step(box, z, max(radius, LEAST_STEP), surfaces)
            prices = _multipliers(z, surfaces)
        box.reach(z)
    return box.answer()


def _moves(rng: np.random.Generator, pairs: int, n: int) -> Vector:
    """Along the axes of random orthogonal frames, and then the same ones backward."""
    frames = np.linalg.qr(rng.standard_normal((pairs // n + 1, n, n)))[0]
    forward = frames.reshape(-1, n)[:pairs] * rng.uniform(*SCATTER, (pairs, 1))
    return np.r_[forward, -forward]


def _most_telling(
    plans: Sequence[Design], z: Vector, surfaces: Sequence[GaussianProcess], prices: Vector
) -> int:
    told = [[surface.information(z, plan) for surface in surfaces] for plan in plans]
    return int(np.argmax(np.array(told) @ np.r_[1, prices] ** 2))


def _step(box: BlackBox, z: Vector, reach: float, surfaces: Sequence[GaussianProcess]) -> Vector:
    objective, *limited = surfaces
    constraints: list[dict[str, Any]] = [
        {"type": "ineq", "fun": lambda u, s=s: -s.mean(u), "jac": lambda u, s=s: -s.gradient(u)}
        for s in limited
    ]
    if box.exact.m:
        constraints.append({"type": "ineq", "fun": lambda u: -box.excess(u)})
    found = minimize(
        lambda u: objective.mean(u) / objective.scale,
        z,
        jac=lambda u: objective.gradient(u) / objective.scale,
        method="SLSQP",
        bounds=Bounds(np.clip(z - reach, 0, 1), np.clip(z + reach, 0, 1)),
        constraints=constraints,
        tol=TOLERANCE,
    )
    return box.project(np.clip(found.x, 0, 1))


def _multipliers(z: Vector, surfaces: Sequence[GaussianProcess]) -> Vector:
    """By least squares, over the sampled constraints that are active."""
    objective, *limited = surfaces
    columns = [each.gradient(z) * (each.mean(z) > -ACTIVE * each.scale) for each in limited]
    return nnls(np.transpose(columns), -objective.gradient(z))[0] if limited else np.zeros(0)
