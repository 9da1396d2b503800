"""What the peers for costly simulators share: runs against the budget, and a penalty."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.peers.access import Access, Answer, LimitReached
from offo_framework.benchmarks.peers.projection import Projection
from offo_framework.engine.result import Status
from offo_framework.problems.calls import seeds
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.problems.returned import shaped

#: A pilot takes this share of the budget, within this share of the box around the start.
PILOT_SHARE, PILOT_RADIUS = 0.05, 0.15
#: The fewest points of a pilot.
PILOT_POINTS = 4


class BlackBox:
    """The simulator, in variables z that are 0 and 1 at the ends of the box to be searched.

    That box is the bounds, or the start ± its units where they are infinite. One run gives the
    objective, and an output that must be at most 0 for each limit on a sampled constraint.
    """

    def __init__(self, access: Access) -> None:
        self.access, self.problem = access, access.given
        problem, oracle = self.problem, access.oracle
        self.rng, self.settings = oracle.rng, access.peer.settings
        self.budget = int(access.peer.stopping.max_evaluations or oracle.budget)
        self._origin = np.where(np.isinf(problem.lower), access.x - access.units, problem.lower)
        far = np.where(np.isinf(problem.upper), access.x + access.units, problem.upper)
        self._width = np.where(far > self._origin, far - self._origin, 1.0)
        self.lower, self.upper = self.z(problem.lower), self.z(problem.upper)
        drawn = problem.sampled if access.sampled else np.zeros(problem.m, dtype=bool)
        self._limits = problem.constraint_lower[drawn], problem.constraint_upper[drawn]
        self.outputs = 1 + int(np.isfinite(self._limits).sum())
        exact = Problem(
            x0=access.x,
            gradient=np.zeros_like,
            lower=problem.lower,
            upper=problem.upper,
            constraints=problem.constraints,
            jacobian=problem.jacobian,
            constraint_lower=problem.constraint_lower[~drawn],
            constraint_upper=problem.constraint_upper[~drawn],
        )
        self.exact = Oracle(exact, self.rng)
        self._projection = Projection(self.exact, self._width)
        access.start_clock()
        self.start = self.project(self.z(access.x))

    @property
    def left(self) -> int:
        return self.budget - self.access.oracle.calls.made

    def x(self, z: Vector) -> Vector:
        return np.clip(self._origin + self._width * z, self.problem.lower, self.problem.upper)

    def z(self, x: Vector) -> Vector:
        return (x - self._origin) / self._width

    def project(self, z: Vector) -> Vector:
        """Onto the bounds and the exact constraints, which cost no runs."""
        return self.z(self._projection(self._origin + self._width * z, self.x(z)))

    def excess(self, z: Vector) -> Vector:
        """By how much each limit on an exact constraint is passed."""
        exact = self.exact
        return _excess(exact.constraints(self.x(z)), exact.constraint_lower, exact.constraint_upper)

    def seeds(self, count: float) -> list[int]:
        return seeds(self.rng, int(count))

    def mean(self, z: Vector, draws: list[int]) -> Vector:
        """Of the outputs, over those runs on these seeds that do not fail. NaN if all do."""
        if self.access.seconds >= self.access.time_limit:
            raise LimitReached(Status.TIME_LIMIT)
        if len(draws) > self.left:
            raise LimitReached(Status.EVALUATION_LIMIT)
        runs = np.array([self._run(self.x(z), seed) for seed in draws])
        good = runs[np.isfinite(runs).all(axis=1)]
        return good.mean(axis=0) if len(good) else np.full(self.outputs, np.nan)

    def pilot(self, draws: int) -> Vector:
        """The outputs at some points around the start, as rows, without those that fail."""
        count = max(PILOT_POINTS, int(PILOT_SHARE * self.budget / draws))
        moves = self.rng.uniform(-PILOT_RADIUS, PILOT_RADIUS, (count, self.start.size))
        rows = np.array([self.mean(self.project(self.start + m), self.seeds(draws)) for m in moves])
        return rows[np.isfinite(rows[:, 0])]

    def reach(self, z: Vector) -> None:
        """Ends an iteration. At a limit, the last point that was reached is the answer."""
        self.access.reach(self.x(self.project(z)))
        if self.access.iterations >= self.access.max_iterations:
            raise LimitReached(Status.ITERATION_LIMIT)

    def answer(self) -> Answer:
        """None of these peers has a test for a solution under noise."""
        status = Status.STALLED if 2 * self.left > self.budget else Status.EVALUATION_LIMIT
        return Answer(self.access.x, status, f"it ended with {self.left} runs left")

    def _run(self, x: Vector, seed: int) -> Vector:
        problem, oracle = self.problem, self.access.oracle
        oracle.rng = np.random.default_rng(seed)
        value = oracle.objective(x)
        if problem.sample_constraints is None:
            return np.array([value])
        oracle.counts["constraints"] += 1
        rows = problem.sample_constraints(x.copy(), np.random.default_rng(seed), 1)
        rows = shaped(rows, self._limits[0].shape, "sampled constraint function")
        return np.r_[value, _excess(rows, *self._limits)]


def _excess(values: Vector, lower: Vector, upper: Vector) -> Vector:
    return np.r_[(lower - values)[np.isfinite(lower)], (values - upper)[np.isfinite(upper)]]


def spread(rows: Vector) -> Vector:
    """Each column's mean absolute deviation. If it is constant, its size, and failing that 1."""
    if not len(rows):
        return np.ones(rows.shape[1])
    deviations = np.abs(rows - rows.mean(axis=0)).mean(axis=0)
    found = np.where(np.ptp(rows, axis=0) > 0, deviations, np.abs(rows[0]))
    return np.where(found > 0, found, 1.0)


class Lagrangian:
    """Rockafellar's augmented Lagrangian of the outputs, f + Σ (max(0, λ + ρ c)² - λ²) / 2ρ.

    ρ = penalty · spread(f) / spread(c)², over a pilot, so that it has no units.
    """

    def __init__(self, box: BlackBox, draws: int) -> None:
        spreads = spread(box.pilot(draws)) if box.outputs > 1 else np.ones(1)
        self.weights = box.settings["penalty"] * spreads[0] / spreads[1:] ** 2
        self.multipliers = np.zeros(box.outputs - 1)

    def __call__(self, outputs: Vector) -> float:
        active = np.maximum(outputs[1:], -self.multipliers / self.weights)
        return float(outputs[0] + active @ (self.multipliers + self.weights * active / 2))

    def update(self, rows: Vector, rate: float) -> None:
        """λ = max(0, λ + rate ρ c), with c the mean over these rows of outputs."""
        if len(good := rows[np.isfinite(rows[:, 0]), 1:]):
            self.multipliers = np.maximum(self.multipliers + rate * self.weights * good.mean(0), 0)


class TailMean:
    """The mean of the iterates in the last ``tail`` of the budget, or the latest before that."""

    def __init__(self, box: BlackBox) -> None:
        self.box, self.total, self.count = box, 0 * box.start, 0

    def __call__(self, z: Vector) -> Vector:
        if self.box.left >= self.box.settings["tail"] * self.box.budget:
            return z
        self.total, self.count = self.total + z, self.count + 1
        return self.total / self.count
