"""What a worker process needs of this package in order to call a user's function.

Nothing here imports SciPy or the solver, which would take most of a worker's time to start.
"""

import math
import pickle
import signal
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from offo_framework.errors import UsageError

#: ``(x, rng)`` -> one draw.
Draw = Callable[[np.ndarray, np.random.Generator], Any]
#: A point, and the seed of the generator that goes with it.
Job = tuple[np.ndarray, int]

#: A process keeps so many functions. Our choice.
KEPT_FUNCTIONS = 8
#: What a worker answers if it has not been sent the function yet.
UNKNOWN = "offo_framework: function not sent"

_received: dict[str, Draw] = {}


class TimeIsUp(Exception):
    """The time limit forbids a call, or has passed during one in a worker. Nothing takes this for
    a failed call or a spent budget, so no test that it cuts short counts as passed."""


class Seed(int):
    """One whose draws need not be independent of each other."""

    def generator(self, size: int, first: int) -> np.random.Generator:
        """For one call that makes ``size`` of them, after ``first`` others."""
        raise NotImplementedError


def generator(seed: Any, size: int = 1, first: int = 0) -> np.random.Generator:
    return seed.generator(size, first) if isinstance(seed, Seed) else np.random.default_rng(seed)


class Carried(Exception):
    """An exception that pickling would not bring back as it was, as when its constructor takes
    other arguments than it passes on. The one argument is its pickled class, args and fields."""

    @classmethod
    def of(cls, error: Exception) -> "Carried | None":
        """None if the exception can travel by itself."""
        import cloudpickle

        def travels(thing: Any) -> bool:
            try:
                copy = pickle.loads(cloudpickle.dumps(thing))
            except Exception:
                return False
            return thing is not error or str(copy) == str(error)

        if travels(error):
            return None
        arguments = tuple(each if travels(each) else repr(each) for each in error.args)
        fields = {name: value for name, value in vars(error).items() if travels(value)}
        return cls(cloudpickle.dumps((type(error), arguments, fields)))

    def unpacked(self) -> Exception:
        kind, arguments, fields = pickle.loads(self.args[0])
        error = kind.__new__(kind, *arguments)
        error.args = arguments
        vars(error).update(fields)
        return error

    def __str__(self) -> str:
        return "the exception above, on its way from the worker"


def prepare_process() -> None:
    """For one of our own. Ctrl-C reaches it too, but its parent decides when it ends. And loky
    would take a function that loads much data for a leak, and start the process again."""
    from joblib.externals.loky import process_executor

    signal.signal(signal.SIGINT, lambda *_: None)  # SIG_IGN would pass on to its children
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf


def call(function: Draw, job: Job, due: float = math.inf) -> Any:
    """Each call has a generator of its own, so its result does not depend on who makes it. None
    starts after the moment ``due``, by ``time.time``, which all machines share."""
    if time.time() >= due:
        raise TimeIsUp
    return function(job[0].copy(), generator(job[1]))


@dataclass(frozen=True, eq=False)
class Bound:
    """A function in SciPy's form, as a ``Draw``."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    keywords: Mapping[str, Any]

    def __call__(self, x: np.ndarray, rng: np.random.Generator) -> Any:
        return self.function(x, *self.args, rng=rng, **self.keywords)


@dataclass(frozen=True, eq=False)
class Checked:
    """A ``Draw`` whose results have this shape. Any but plain doubles go through ``check``, which
    converts or refuses them, and which a worker loads only when it first needs it."""

    function: Draw
    shape: tuple[int, ...]
    check: Callable[[Any], Any]

    def __call__(self, x: np.ndarray, rng: np.random.Generator) -> Any:
        value = self.function(x, rng)
        if isinstance(value, float) and math.prod(self.shape) == 1:
            return np.array(value, ndmin=len(self.shape)) if self.shape else value
        if type(value) is np.ndarray and value.dtype == float and value.shape == self.shape:
            return value.copy()
        return self.check(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Checked, (self.function, self.shape, _Deferred(pickle.dumps(self.check)))


@dataclass(frozen=True)
class _Deferred:
    packed: bytes

    def __call__(self, value: Any) -> Any:
        return pickle.loads(self.packed)(value)


@dataclass(frozen=True)
class Sent:
    """A function that has left its process. Only the worker unpacks it, not a scheduler on the
    way. A worker that has it needs only its key."""

    key: str
    packed: bytes | None
    due: float

    def __call__(self, job: Job) -> Any:
        if (function := _received.get(self.key)) is None:
            if self.packed is None:
                return UNKNOWN
            try:
                function = _received[self.key] = pickle.loads(self.packed)
            except Exception as error:
                raise UsageError(f"A worker cannot load the function: {error}") from None
            for old in list(_received)[:-KEPT_FUNCTIONS]:
                _received.pop(old, None)
        try:
            return call(function, job, self.due)
        except Exception as error:
            if carried := Carried.of(error):
                raise carried from error
            raise


def once(name: str, task: Callable[[Job], Any], job: Job) -> Any:
    """For Dask, which gives a call that has killed its worker to the next one. The scheduler holds
    a flag while the call runs, so a worker that finds it set reports the call as lost."""
    from distributed import Event

    under_way = Event(name)
    try:
        if under_way.is_set():
            return None
        under_way.set()
        return task(job)
    finally:
        under_way.clear()
