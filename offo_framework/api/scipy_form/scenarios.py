"""The option ``scenarios``: functions of a table's rows, as functions that draw those rows."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.errors import UsageError
from offo_framework.lazy import signature

#: The parameters by which a function asks for one row, and for many.
ONE, MANY = "scenario", "scenarios"


class Table:
    """A row is drawn evenly, and what a function returns for it is multiplied by its weight. So a
    pass over all the rows gives the weighted mean exactly."""

    def __init__(self, scenarios: Any, weights: Any) -> None:
        is_frame = hasattr(scenarios, "iloc")
        if isinstance(weights, str):
            if weights not in getattr(scenarios, "columns", ()):
                raise UsageError(f"weights={weights!r} is no column of the scenarios.")
            weights = scenarios[weights]
        try:
            self._rows = scenarios if is_frame else np.asarray(scenarios)
            count = len(self._rows)
        except (TypeError, ValueError):
            count = 0
        if not count:
            raise UsageError("scenarios must be an array or a DataFrame, with a row for each.")
        self.factors = None if weights is None else _factors(weights, count)
        #: The rows that count. A function never sees the others.
        self._kept = np.arange(count) if self.factors is None else np.flatnonzero(self.factors)
        self._used, self._is_all = False, True

    @classmethod
    def among(cls, options: Any) -> "Table | None":
        given = options if isinstance(options, Mapping) else {}
        scenarios, weights = given.get(MANY), given.get("weights")
        if scenarios is None and weights is not None:
            raise UsageError("The option weights needs the option scenarios.")
        return None if scenarios is None else cls(scenarios, weights)

    @property
    def population(self) -> int:
        """How many different draws there are, or 0 if a function has random numbers of its own."""
        if not self._used:
            raise UsageError(
                f"No function takes the scenarios. Give fun, jac or a constraint a parameter "
                f"`{ONE}` for one row, or `{MANY}` for many."
            )
        return self._kept.size if self._is_all else 0

    def drawn(self, rng: np.random.Generator, size: int | None) -> tuple[Any, Any]:
        """So many rows, or one, and their factors if there are any. The rows are a copy."""
        chosen = self._kept[(np.asarray(rng.random(size)) * self._kept.size).astype(int)]
        rows = getattr(self._rows, "iloc", self._rows)[chosen]
        return copy(rows), None if self.factors is None else self.factors[chosen]

    def function(self, function: Any) -> Any:
        """Anything that asks for no rows stays as it is."""
        names = _parameters(function)
        self._is_all &= "rng" not in names
        if names.isdisjoint({ONE, MANY}):
            return function
        self._used = True
        return (_Many if MANY in names else _One)(self, function, "rng" in names)

    def constraints(self, given: Any) -> Any:
        if isinstance(given, Mapping):
            return {key: self.function(value) for key, value in given.items()}
        if isinstance(given, Iterable) and not isinstance(given, str):
            return list(map(self.constraints, given))
        if hasattr(given, "fun"):
            given = copy(given)
            given.fun, given.jac = self.function(given.fun), self.function(given.jac)
        return given


def _factors(weights: Any, count: int) -> Vector:
    """They average 1 over the rows that have a weight."""
    try:
        weights = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        raise UsageError("weights must be numbers, or the name of a column.") from None
    if weights.shape != (count,):
        raise UsageError(f"weights has shape {weights.shape}, but there are {count} scenarios.")
    for row in np.flatnonzero(~((weights >= 0) & (weights < np.inf))):
        raise UsageError(f"weights[{row}] is {weights[row]}. Each must be finite, and at least 0.")
    if not weights.any():
        raise UsageError("The weights are all 0.")
    return weights / weights[weights > 0].mean()


def _parameters(function: Any) -> set[str]:
    try:
        return set(signature(function).parameters)
    except (TypeError, ValueError):  # no function, or a compiled one
        return set()


@dataclass(frozen=True, eq=False)
class _OfRows:
    table: Table
    function: Callable[..., Any]
    takes_rng: bool

    def value(self, arguments: tuple, rng: np.random.Generator, size: int | None) -> Any:
        rows, factors = self.table.drawn(rng, size)
        keywords = {ONE if size is None else MANY: rows} | ({"rng": rng} if self.takes_rng else {})
        value = self.function(*arguments, **keywords)
        if factors is None or value is None:
            return value
        if isinstance(value, tuple):  # as with jac=True
            return tuple(_weighted(part, factors) for part in value)
        return _weighted(value, factors)


class _One(_OfRows):
    def __call__(self, *arguments: Any, rng: np.random.Generator) -> Any:
        return self.value(arguments, rng, None)


class _Many(_OfRows):
    def __call__(self, *arguments: Any, rng: np.random.Generator, batch_size: int) -> Any:
        return self.value(arguments, rng, batch_size)


def _weighted(value: Any, factors: Any) -> Vector:
    value = np.asarray(value)
    if factors.size == 1:
        return value * factors.item()
    if value.shape[:1] != factors.shape:
        raise UsageError(
            f"For {factors.size} scenarios a function returned shape {value.shape}. With weights "
            "it must return a row for each scenario, and not their mean."
        )
    return (value.T * factors).T
