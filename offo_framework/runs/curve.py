"""A solve's true curve: iterates at geometrically spaced costs, which the judge measures later."""

import math
import time

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.judge.iterates import measurer
from offo_framework.benchmarks.peers import PeerRun
from offo_framework.engine.result import Result
from offo_framework.engine.run import Run
from offo_framework.problems.problem import Problem
from offo_framework.runs.trail import MOST_ENTRIES, coarse_to_fine
from offo_framework.storage import record
from offo_framework.storage.curves import AUDITED, COSTS, MEASURED, Curve
from offo_framework.storage.judgement import Judgement

#: An iterate is kept once a count has grown by this factor, which gives ten for each decade.
SPACING = 10**0.1
#: The judge begins no further iterate after this share of the solve's time, kept between these
#: seconds.
JUDGE_SHARE, JUDGE_SECONDS = 0.2, (2.0, 20.0)

#: The iterations, the gradient samples, the calls of the objective, and the seconds.
Cost = tuple[int, int, int, float]


class Recorder:
    """An observer of our runs, and of a peer's."""

    def __init__(self, run: Run | PeerRun) -> None:
        self._spacing, self._due = SPACING, (0.0, 0.0, 0.0)
        self._kept: list[tuple[Cost, Vector]] = []
        self._last = (0, 0, 0, 0.0), run.position()[1]
        #: The merit's columns at those iterations, in an audit.
        self._audited = {0: _audited(run)}
        self._keep()

    def __call__(self, run: Run | PeerRun) -> None:
        if self._last[0][0] != self._kept[-1][0][0]:
            self._audited.pop(self._last[0][0], None)
        self._last = run.position()
        if self._audited[0]:
            self._audited[self._last[0][0]] = _audited(run)
        (iterations, samples, calls, _), due = self._last[0], self._due
        if iterations > due[0] or samples > due[1] or calls > due[2]:
            self._keep()

    def judged(self, problem: Problem, result: Result, verdict: Judgement) -> Curve:
        """Its last row is the returned point."""
        deadline = time.perf_counter() + np.clip(JUDGE_SHARE * result.solve_seconds, *JUDGE_SECONDS)
        measure, rows = measurer(problem, verdict, deadline), {}
        last = [] if self._last[0] == self._kept[-1][0] else [self._last]
        points = [*self._kept, *last]
        known = {result.x.tobytes(): (verdict.violation, verdict.stationarity, verdict.objective)}
        for index in [len(points) - 1, *coarse_to_fine(len(points) - 1)]:
            cost, x = points[index]
            if (key := x.tobytes()) not in known and time.perf_counter() < deadline:
                known[key] = measure(x)
            if key in known:
                rows[index] = (*cost, *known[key])
        work = result.iterations, result.gradient_samples, result.objective_evaluations
        end = (*work, result.solve_seconds, *known[result.x.tobytes()])
        table = np.array([*(rows[index] for index in sorted(rows)), end], dtype=float)
        costs = table[:, : len(COSTS)]
        np.minimum(costs, costs[-1], out=costs)  # Ipopt's are estimates until it ends
        optimum = math.nan if verdict.optimum is None else verdict.optimum
        table[:, -1] = record.sign(problem) * (table[:, -1] - optimum)
        own = [*(self._audited.get(int(iteration), {}) for iteration in table[:-1, 0]), {}]
        names = (name for name in AUDITED if any(name in each for each in own))
        audited = {name: np.array([each.get(name, math.nan) for each in own]) for name in names}
        return dict(zip(MEASURED, table.T, strict=True)) | audited

    def _keep(self) -> None:
        cost, x = self._last
        self._kept.append((cost, x.copy()))
        if len(self._kept) * x.size > MOST_ENTRIES and len(self._kept) > 2:
            self._kept, self._spacing = self._kept[::2], self._spacing**2
        self._due = cost[0] * self._spacing, cost[1] * self._spacing, cost[2] * self._spacing


def _audited(run: Run | PeerRun) -> dict[str, float]:
    if isinstance(run, Run) and run.state.method.audit:
        return run.state.method.merit.columns(run.state)
    return {}
