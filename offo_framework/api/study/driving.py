"""``Study.run``: the loop that asks, calls the simulator, and tells."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np

from offo_framework.api.study import answers
from offo_framework.api.study.answers import Simulator
from offo_framework.errors import UsageError
from offo_framework.problems.calls import Runner, in_turn
from offo_framework.problems.workers import count
from offo_framework.storage.ledger import ASKED, FOREIGN, PLANNED, TOLD, Entry, Ledger


class Driver:
    def __init__(
        self, ledger: Ledger, names: tuple[str, ...], simulator: Simulator, runner: Runner
    ) -> None:
        self._ledger, self._names, self._simulator = ledger, names, simulator
        self._runner = runner
        self._sized = cache(lambda size: replace(simulator, size=size))  # a worker keeps each

    def take_over(self, budget: int) -> list[Entry]:
        """The runs that were asked for and never told. Those that may have been begun count against
        the budget. If it cannot pay for them again, they count as failed."""
        ledger = self._ledger
        with ledger.transaction():
            left, saved = list[Entry](), list[Entry]()
            for entry in ledger.entries(state=ASKED):
                suffices = entry.outputs is not None and set(self._names) <= entry.outputs.keys()
                (saved if suffices else left).append(entry)
            ledger.record(TOLD, ((entry.id, entry.outputs) for entry in saved))
            begun = len(left) if ledger["under way"] is None else ledger["under way"] - len(saved)
            begun = max(min(begun, len(left)), 0)
            spare = budget - ledger.count() + ledger.count(batch=FOREIGN) - (ledger["lost"] or 0)
            given_up = max(begun - max(spare, 0), 0)
            ledger.record(TOLD, ((entry.id, None) for entry in left[:given_up]))
            ledger["lost"], ledger["under way"] = (ledger["lost"] or 0) + begun - given_up, 0
            return left[given_up:]

    def make(self, entries: list[Entry], at_once: float, deadline: float, note: Callable) -> None:
        """Each answer is saved as it arrives. So many calls may be under way ``at_once``."""
        ledger, groups = self._ledger, [[entry] for entry in entries]
        if self._simulator.takes_batches:
            groups = [list(own) for _, own in groupby(entries, key=lambda entry: entry.x)]
        with ledger.transaction():
            ledger.record(ASKED, ((entry.id, None) for entry in entries))
            ledger["under way"] = min(at_once * max(map(len, groups)), len(entries))
        for size, alike in groupby(groups, key=len):
            jobs = list(alike)
            made = self._runner(
                self._sized(size), [(np.array(g[0].x), g[0].seed or 0) for g in jobs]
            )
            for group, returned in zip(jobs, made, strict=True):
                self._tell(group, returned or [None] * size)
                note(size)
                if time.monotonic() >= deadline and self._runner is in_turn:
                    with ledger.transaction():
                        ledger.record(PLANNED, ((e.id, None) for e in ledger.entries(state=ASKED)))
                    return

    def _tell(self, group: list[Entry], returned: list[Any]) -> None:
        """An answer that lacks an output is kept too, for a study with its name mended."""
        ids, state = [entry.id for entry in group], ASKED
        found = list(map(answers.numbers_in, returned))
        try:
            for each in returned:
                answers.checked(each, self._names)
            state = TOLD
        finally:
            with self._ledger.transaction():
                self._ledger.record(state, zip(ids, found, strict=True))


def under_way(workers: Any) -> float:
    """The most calls that a kill can cut short. Answers wait for earlier ones, hence the factor."""
    if workers is None or isinstance(workers, int | np.integer):
        return 1 if workers is None or count(workers) == 1 else 2 * count(workers)
    return math.inf


@contextmanager
def alone(ledger: Ledger) -> Iterator[None]:
    """Two loops on one file would each take the other's runs for lost."""
    if ledger.path is None:
        yield
        return
    from filelock import FileLock, Timeout

    lock = FileLock(f"{ledger.path}.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise UsageError(
            f"Another process is running {ledger.path}. To share its runs, use ask and tell."
        ) from None
    try:
        yield
    finally:
        lock.release()
