"""Sends each subproblem to the back end that suits it, checks the answer, and falls back."""

from collections import defaultdict
from typing import Any

import numpy as np

from offo_framework import registry
from offo_framework.arrays import (
    DENSE_VARIABLES,
    Matrix,
    Vector,
    clip,
    is_dense,
    is_finite,
)
from offo_framework.linear_map import LinearMap
from offo_framework.subproblems import faces
from offo_framework.subproblems.backend import Backend, Infeasible
from offo_framework.subproblems.clock import Clock
from offo_framework.subproblems.dependent import reconciled
from offo_framework.subproblems.program import Program, Solution

# These thresholds are our own choices.

#: The error up to which an answer is taken at once, and up to which the best one is.
GOOD, TOLERABLE = 1e-6, 1e-3
#: Beyond this many variables an interior-point answer is rougher, and a second try is dear.
LARGE, GOOD_IF_LARGE = 2000, 1e-4
#: Beyond this many, the simplex method and OSQP can take hours over what PIQP has failed on.
HUGE = 5000
#: Dense rows count as few if there are more than this many variables for each.
WIDE = 20
#: The purposes of programs that only measure a point.
MEASURING = ("stationarity", "stopping", "certificate")


@registry.register("backend", "auto")
class Auto(Backend):
    """Route each subproblem by its kind and shape."""


def route(program: Program) -> tuple[str, ...]:
    """The back ends to try, in order."""
    m, n = program.rows.shape
    wide = n > DENSE_VARIABLES and (m == 0 or (is_dense(program.rows) and n > WIDE * m))
    if program.hessian is None:
        if n <= LARGE:
            return "highs", "piqp"
        return ("dual_newton",) * wide + ("piqp",) + ("highs",) * (n <= HUGE)
    if n <= DENSE_VARIABLES:
        return "daqp", "piqp"
    equalities = n > LARGE and (program.row_lower == program.row_upper).all()
    if program.hessian.ndim == 1 and (wide or equalities):
        return ("dual_newton", "piqp") + ("osqp",) * (n <= HUGE)
    return ("piqp", "daqp") + ("osqp",) * (n <= HUGE)


class Router:
    """One run's back ends, with their warm starts and a count of who solved what."""

    def __init__(self, name: str = "auto", chosen: Backend | None = None) -> None:
        self.first = () if chosen is None or not chosen.kinds else (name,)
        self.backends: dict[str, Backend] = {name: chosen} if chosen else {}
        self.memories: dict[tuple[str, str], dict[str, Any]] = {}
        self._scratch: dict[str, dict[str, Any]] = {}
        self.counts: defaultdict[tuple[str, str], int] = defaultdict(int)
        #: The kinds of the method's programs that the chosen back end would not take.
        self.passed_on: set[str] = set()
        self.clock = Clock()

    def solve(self, program: Program, purpose: str, feasible: bool = True) -> Solution | None:
        """The answer, or None if no back end has a usable one.

        Programs of one ``purpose`` share warm starts. With ``feasible=False`` the program may
        have no solution, and a back end that says so is believed. Raises ``OutOfTime`` if the
        clock runs out before there is a good answer.
        """
        if isinstance(program.rows, LinearMap):
            return None
        if not (is_finite(program.cost) and is_finite(program.rows)):  # HiGHS may never return
            self.counts[program.kind, "failed"] += 1
            return None
        normalized, length, weights = program.normalized()
        normalized.deadline = self.clock.begin()
        try:
            best, solver = self._best_answer(normalized, purpose, feasible)
            if best is None and (consistent := reconciled(normalized, length)):
                best, solver = self._best_answer(consistent, purpose, feasible)
        finally:
            self.clock.end(normalized.deadline)
        self.counts[program.kind, solver] += 1
        if self.first and purpose not in MEASURING:
            taken = normalized.definite and self.backends[self.first[0]].takes(normalized)
            self.passed_on |= set() if taken else {program.kind}
        if best is None:
            return None
        step = clip(best.step * length, program.lower, program.upper)
        return Solution(step, best.multipliers * weights, best.basis)

    def _best_answer(
        self, program: Program, purpose: str, feasible: bool
    ) -> tuple[Solution | None, str]:
        """Of a normalized program, and who gave it."""
        best, least, solver = None, TOLERABLE, "failed"
        for name in self.first + route(program) if program.definite else ("piqp",):
            backend = self.backend(name)
            if not backend.takes(program):
                continue
            program.seconds_left()
            try:
                solution = backend.solve(program, self.memories.setdefault((name, purpose), {}))
            except Infeasible:
                if feasible:
                    continue
                solver = name
                break
            if solution is not None and (error := program.error(solution)) < least:
                best, least, solver = solution, error, name
                if error <= (GOOD if program.cost.size <= LARGE else GOOD_IF_LARGE):
                    return best, solver
        program.seconds_left()  # a back end that was cut short proves nothing by failing
        return best, solver

    def solve_or_stay(self, program: Program, purpose: str) -> Solution:
        """For a program in which the zero step is feasible: that step if all else fails."""
        return self.solve(program, purpose) or Solution(
            np.zeros(program.cost.size), np.zeros(program.row_lower.size)
        )

    def count_direct(self, kind: str = "projection") -> None:
        """Counts a program that needed no back end, only a factorization."""
        self.counts[kind, "direct"] += 1

    def face(self, purpose: str, rows: Matrix) -> dict[str, Any] | None:
        """Where ``faces`` keeps its guess for a sequence of programs. None if they are not for
        it, or if the user has chosen a back end."""
        if self.first or not faces.suits(rows):
            return None
        return self.memories.setdefault(("auto", purpose), {})

    def scratch(self, purpose: str) -> dict[str, Any]:
        """Where a sequence of like factorizations keeps its symbolic part."""
        return self._scratch.setdefault(purpose, {})

    def backend(self, name: str) -> Backend:
        if name not in self.backends:
            self.backends[name] = registry.lookup("backend", name).factory()
        return self.backends[name]

    def summary(self) -> dict[str, dict[str, int]]:
        summary: dict[str, dict[str, int]] = {}
        for (kind, name), count in sorted(self.counts.items()):
            summary.setdefault(kind, {})[name] = count
        return summary

    def snapshot(self) -> dict[str, Vector]:
        saved = {f"count/{kind}/{name}": np.array(n) for (kind, name), n in self.counts.items()}
        for (name, purpose), memory in self.memories.items():
            for key, value in self.backend(name).warm_start(memory).items():
                saved[f"memory/{name}/{purpose}/{key}"] = value
        return saved

    def restore(self, saved: dict[str, Vector]) -> None:
        self.counts.clear()
        self.memories.clear()
        for path, value in saved.items():
            section, first, second, *key = path.split("/")
            if section == "count":
                self.counts[first, second] = int(value)
            else:
                self.memories.setdefault((first, second), {})[key[0]] = value
