"""Runs the engine on the answers in a study's ledger, as far as they reach.

The ledger holds a checkpoint from between two iterations. The engine goes on from it until it wants
a batch that has not been told. That batch is then planned, and the iteration is made again once it
is complete. So any process can take the next step, and all of them take the same.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from offo_framework.api.study import answers
from offo_framework.api.study.definition import Definition
from offo_framework.arrays import Vector
from offo_framework.assembly import assemble, compose
from offo_framework.engine.result import Result
from offo_framework.engine.run import Run
from offo_framework.problems.calls import Calls
from offo_framework.problems.outputs import StudyProblem
from offo_framework.remote import Draw, Job
from offo_framework.storage import checkpoint
from offo_framework.storage.ledger import ASKED, EXTRA, FOREIGN, PLANNED, TOLD, Entry, Ledger

#: A batch is the planned one within this share of each variable's size. Another machine's
#: arithmetic may differ by so much.
SAME = 1e-4


class _Pause(Exception):
    """An iteration has ended, or cannot go on."""


class Relay:
    """Use it within one of the ledger's transactions."""

    def __init__(
        self, ledger: Ledger, definition: Definition, limits: dict[str, Any], seed: int
    ) -> None:
        self._ledger, self._definition, self._limits, self._seed = ledger, definition, limits, seed
        #: The batch that the engine gets next.
        self._next = 0

    @property
    def is_waiting(self) -> bool:
        """Whether a run that the solver has planned has yet to be told."""
        batch = self._ledger["batch"]
        return batch is not None and any(
            self._ledger.entries(1, batch=batch, state=state) for state in (PLANNED, ASKED)
        )

    @property
    def is_finished(self) -> bool:
        return self._ledger["finished"] == self._limits_now()

    def advance(self) -> None:
        """Until a batch is planned, or the engine has ended."""
        ledger = self._ledger
        while not (self.is_waiting or self.is_finished):
            if ledger["limits"] is None:  # they stay the same while an iteration is under way
                ledger["limits"] = self._limits_now()
            try:
                self._begin(ledger["limits"])[1].solve([self._save])
            except _Pause:
                continue
            ledger["finished"], ledger["limits"] = ledger["limits"], None

    def conclusion(self) -> tuple[StudyProblem, Run, Result]:
        """Of an unfinished study, it is that of the last whole iteration."""
        limits = self._limits_now()
        if not self.is_finished:
            limits["max_iterations"] = len(self._ledger["progress"] or ())
        problem, run = self._begin(limits)
        return problem, run, run.solve()

    def _limits_now(self) -> dict[str, Any]:
        budget = self._limits["max_evaluations"] - self._ledger.count(batch=EXTRA)
        return self._limits | {"max_evaluations": max(budget, 1)}

    def _begin(self, limits: dict[str, Any]) -> tuple[StudyProblem, Run]:
        ledger, self._next = self._ledger, self._ledger["cursor"] or 0
        problem = self._definition.problem(_never, limits, self._others)
        saved = ledger["checkpoint"] and checkpoint.unpacked(ledger["checkpoint"], ledger.path)
        method = assemble(compose("auto"), problem)
        return problem, Run(method, problem, self._seed, None, saved, Calls(maker=self._answers))

    def _answers(self, function: Draw, jobs: Iterable[Job]) -> list[list[float]]:
        ledger, jobs = self._ledger, list(jobs)
        entries = ledger.entries(batch=self._next)
        if not _are_the_same(entries, jobs):
            ledger.set_aside(self._next)
            if entries:  # another release has planned them, and they now count as extra
                ledger["limits"] = ledger["batch"] = None
            else:
                ledger.add(self._next, PLANNED, ((x.tolist(), seed) for x, seed in jobs))
                ledger["batch"] = self._next
            raise _Pause
        self._next += 1
        return [answers.vector(entry.outputs, self._definition.names) for entry in entries]

    def _others(self) -> tuple[Vector, Vector]:
        """An iteration that is made again sees those that it saw the first time."""
        ledger, key = self._ledger, str(self._next)
        told = [e for batch in (FOREIGN, EXTRA) for e in ledger.entries(batch=batch, state=TOLD)]
        ledger["seen"] = {key: [entry.id for entry in told]} | (ledger["seen"] or {})
        seen = set(ledger["seen"][key])
        told = [entry for entry in told if entry.id in seen]
        values = [answers.vector(entry.outputs, self._definition.names) for entry in told]
        return np.array([entry.x for entry in told]), np.array(values)

    def _save(self, run: Run) -> None:
        ledger, state = self._ledger, run.state
        ledger["checkpoint"] = checkpoint.packed(run.snapshot())
        ledger["cursor"], ledger["limits"], ledger["seen"] = self._next, None, None
        level, regression = [math.nan] * 2, state.method.sampling.regression(state, state.point)
        if regression is not None:
            level = [regression.values[0], regression.errors[0, 0]]
        step = [state.model.oracle.calls.made, *level, *state.point.user.x]
        ledger["progress"] = [*(ledger["progress"] or ()), step]
        raise _Pause


def _are_the_same(entries: list[Entry], jobs: list[Job]) -> bool:
    if [entry.seed for entry in entries] != [seed for _, seed in jobs]:
        return False
    old, new = np.array([entry.x for entry in entries]), np.array([x for x, _ in jobs])
    return bool((np.abs(new - old) <= SAME * np.abs(old).max(axis=0)).all())


def _never(x: Vector, rng: np.random.Generator) -> Vector:
    raise AssertionError("A study's runs come from its ledger.")
