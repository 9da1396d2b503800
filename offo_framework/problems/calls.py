"""The calls of a user's functions in one run: their budget, their deadline, and who makes them.

Functions reach the oracle wrapped in others, such as a noise model's. So the oracle makes its
``Calls`` current while it runs them, and whatever really calls the user's function finds it there.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.problems.incumbent import Incumbent
from offo_framework.problems.quasi import Quasi
from offo_framework.problems.witnesses import Witnesses
from offo_framework.remote import Draw, Job, TimeIsUp, call

#: Seeds are drawn below this, which is the range of a signed 64-bit integer.
SEEDS = 2**63


class BudgetSpent(Exception):
    """No gradient sample is left, or no call."""


class Runner(Protocol):
    def __call__(self, function: Draw, jobs: Iterable[Job]) -> Iterable[Any]:
        """The results in order. None stands for a call that was lost."""


def in_turn(function: Draw, jobs: Iterable[Job]) -> Iterator[Any]:
    calls = current()
    for job in jobs:
        calls.check_time()
        yield call(function, job)


@dataclass
class Meter:
    made: int = 0
    limit: float = math.inf
    #: Whether a call has been refused.
    spent: bool = False

    @property
    def left(self) -> float:
        return self.limit - self.made

    def charge(self, count: int = 1) -> None:
        """Comes before the calls."""
        if count > self.limit - self.made:
            self.spent = True
            raise BudgetSpent
        self.made += count


@dataclass
class Calls(Meter):
    """The meter is the objective's."""

    maker: Runner = field(default=in_turn)
    #: Whether the maker has workers, and so gains from larger batches.
    parallel: bool = False
    #: Whether the objective is known to give the same value each time. Copies of one that draws
    #: from a generator of its own would all repeat the same draws.
    deterministic: bool = False
    #: No call of any function starts after this moment, by ``time.perf_counter``.
    deadline: float = math.inf
    #: Kept under a time limit, which may end the run between two iterates.
    incumbent: Incumbent | None = None
    #: Kept if a checkpoint may be written.
    witnesses: Witnesses | None = None
    #: Whether a Jacobian that comes as a ``LinearOperator`` is to stay one.
    keeps_operators: bool = False
    #: The calls that have been charged for the next batch.
    _owed: int = 0

    @property
    def due(self) -> float:
        """The deadline by ``time.time``, for other processes."""
        return time.time() + (self.deadline - time.perf_counter())

    def check_time(self) -> None:
        """Comes before each call."""
        if self.deadline < math.inf and time.perf_counter() >= self.deadline:
            raise TimeIsUp

    def charge(self, count: int = 1) -> None:
        self.check_time()
        Meter.charge(self, count)
        self._owed = count

    def runner(self, function: Draw, jobs: Iterable[Job]) -> list[Any]:
        """Makes a batch. If it is cut short, only the calls that have returned stay charged."""
        results: list[Any] = []
        owed, self._owed, first = self._owed, 0, []
        if self.witnesses is not None and self.witnesses.awaits(function):
            first = list(itertools.islice(jobs := iter(jobs), 1))
            jobs = itertools.chain(first, jobs)
        try:
            self.within(lambda: results.extend(self.maker(function, jobs)))
        except BaseException:
            self.made -= max(owed - len(results), 0)
            raise
        if first and self.witnesses is not None:
            self.witnesses.note(first[0], results[0])
        return results

    def run(self, function: Draw, jobs: Iterable[Job], shape: tuple[int, ...]) -> Vector:
        """The results along the first axis. One that was lost is NaN."""
        lost = np.full(shape, math.nan)
        results = [lost if each is None else each for each in self.runner(function, jobs)]
        return np.array(results, dtype=float).reshape(-1, *shape)

    def within(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.check_time()
        token = _current.set(self)
        try:
            return function(*arguments)
        finally:
            self._owed = 0
            _current.reset(token)


_current: ContextVar[Calls | None] = ContextVar("calls", default=None)


def current() -> Calls:
    """Outside a run, calls have no budget and are made in turn."""
    return _current.get() or Calls()


def check_time() -> None:
    """For whatever calls a user's function more than once on one request of the oracle."""
    if (calls := _current.get()) is not None:
        calls.check_time()


def punctual(function: Any) -> Any:
    """The function, with ``check_time`` before each call. None stays None."""
    return None if function is None else partial(_on_time, function)


def _on_time(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    check_time()
    return function(*arguments, **keywords)


@dataclass(frozen=True)
class SelfCharging:
    """A part of a function that returns the value and the gradient together. It charges the
    current meter whenever it does call that function."""

    function: Callable[[Vector], Any]

    def __call__(self, x: Vector) -> Any:
        return self.function(x)


@dataclass(frozen=True)
class Local:
    """A function whose randomness is its own, and which must therefore stay in this process."""

    function: Draw

    def __call__(self, x: Vector, rng: np.random.Generator) -> Any:
        return self.function(x, rng)


def draw_by_draw(
    function: Draw, shape: tuple[int, ...], x: Vector, rng: np.random.Generator, size: int
) -> Vector:
    """A batch from a function that makes one draw a call. Functions that get generators in the
    same state see the same scenarios, however many random numbers each uses."""
    if size == 1:
        return np.asarray(function(x.copy(), rng))[None]
    return current().run(function, [(x, seed) for seed in seeds(rng, size)], shape)


def seeds(rng: np.random.Generator, count: int) -> list[int]:
    """One for each draw. Those from a batch's quasi-random generator carry its points."""
    plain = np.random.Generator.integers(rng, SEEDS, size=count).tolist()
    return rng.dealt(plain) if isinstance(rng, Quasi) else plain
