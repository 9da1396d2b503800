"""What a worker process needs of this package in order to call a user's function.

Nothing here imports SciPy or the solver, which would take most of a worker's time to start.
"""

import math
import pickle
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


def call(function: Draw, job: Job) -> Any:
    """Each call has a generator of its own, so its result does not depend on who makes it."""
    return function(job[0].copy(), np.random.default_rng(job[1]))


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
        return call(function, job)
