"""What a simulator returns, checked."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from offo_framework.api.study.variables import Variables
from offo_framework.arrays import Vector
from offo_framework.errors import UsageError
from offo_framework.lazy import signature
from offo_framework.problems.signatures import sampling_keywords

#: A run's outputs that are numbers, by name. None stands for a run that has failed.
Answer = dict[str, float] | None


def numbers_in(returned: Any) -> Answer:
    """Also those that the study does not use, which are kept for later."""
    if returned is None:
        return None
    if not hasattr(returned, "items"):
        raise UsageError(
            "A run must give a dict of its outputs, as in {'cost': 3.2}, or None if it has failed, "
            f"not {returned!r:.60}."
        )
    values = ((str(name), _number(value)) for name, value in returned.items())
    return {name: value for name, value in values if value is not None}


def checked(returned: Any, names: Sequence[str]) -> Answer:
    answer = numbers_in(returned)
    for name in () if answer is None else (name for name in names if name not in answer):
        if name in returned:
            raise UsageError(f"The output '{name}' must be one number, not {returned[name]!r:.60}.")
        given = list(map(str, returned.keys()))
        hint = "".join(f" Is it '{near}'?" for near in get_close_matches(name, given, n=1))
        raise UsageError(
            f"The run has no output '{name}'.{hint} It has: {', '.join(given) or 'none'}. For a "
            "run that has failed, give None."
        )
    return answer


def vector(answer: Answer, names: Sequence[str]) -> list[float]:
    return [math.nan if answer is None else answer.get(name, math.nan) for name in names]


def split(returned: Any, size: int) -> list[Any]:
    """A batch's runs. A single number holds for all of them."""
    if not hasattr(returned, "items"):
        return [returned] * size
    columns = {name: np.asarray(_value(value)) for name, value in returned.items()}
    return [
        {name: c[index] if c.shape[:1] == (size,) else c for name, c in columns.items()}
        for index in range(size)
    ]


@dataclass(frozen=True, eq=False)
class Simulator:
    """The user's function, as a ``Draw`` that can go to a worker."""

    function: Callable[..., Any]
    variables: Variables
    #: The keywords that it takes, or None if it takes the generator as its second argument.
    keywords: frozenset[str] | None
    size: int = 1

    @classmethod
    def of(cls, function: Any, variables: Variables) -> "Simulator":
        if not callable(function):
            raise UsageError(
                f"The simulator must be a function of x and rng, not {function!r:.60}."
            )
        keywords = frozenset(sampling_keywords(function))
        try:
            parameters = signature(function).parameters.values()
        except (TypeError, ValueError):  # a compiled function has no signature
            return cls(function, variables, None)
        required = [each for each in parameters if each.default is each.empty]
        is_wrapper = any(each.kind is each.VAR_POSITIONAL for each in parameters)
        is_second = not keywords and (is_wrapper or len(required) == 2)
        return cls(function, variables, None if is_second else keywords)

    @property
    def takes_batches(self) -> bool:
        return "batch_size" in (self.keywords or ())

    def __call__(self, x: Vector, rng: np.random.Generator) -> list[Any]:
        """What it has returned, for each of ``size`` runs."""
        named = self.variables.named(x)
        if self.keywords is None:
            return [self.function(named, rng)]
        given = {key: rng if key == "rng" else self.size for key in self.keywords}
        returned = self.function(named, **given)
        return split(returned, self.size) if self.takes_batches else [returned]


@dataclass(frozen=True, eq=False)
class OneRun:
    """A ``Draw`` of the outputs with these names."""

    simulator: Simulator
    names: tuple[str, ...]

    def __call__(self, x: Vector, rng: np.random.Generator) -> Vector:
        return np.array(vector(checked(self.simulator(x, rng)[0], self.names), self.names))


def _value(output: Any) -> Any:
    """An output may come as a pair with its gradient."""
    is_pair = isinstance(output, tuple) and len(output) == 2
    return output[0] if is_pair and (np.ndim(output[1]) or hasattr(output[1], "items")) else output


def _number(output: Any) -> float | None:
    if isinstance(output, numbers.Real):
        return float(output)
    if output is None:
        return math.nan
    try:
        value = np.asarray(_value(output))
    except ValueError:
        return None
    return float(value.item()) if value.size == 1 and value.dtype.kind in "fiub" else None
