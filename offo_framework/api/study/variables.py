"""A study's variables, by name."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offo_framework.arrays import DENSE_VARIABLES, Vector
from offo_framework.errors import UsageError, unknown


@dataclass(frozen=True)
class Integer:
    """A variable that takes the whole values from ``lower`` to ``upper``. None is no bound."""

    lower: int | None
    upper: int | None


class Variables:
    def __init__(self, declared: Mapping[str, Any]) -> None:
        if not (isinstance(declared, Mapping) and 0 < len(declared) <= DENSE_VARIABLES):
            raise UsageError(
                f"variables must be a dict of 1 to {DENSE_VARIABLES} names with their bounds, as "
                "in {'speed': (1, 6), 'staff': Integer(1, 20)}."
            )
        self.names = tuple(declared)
        self.lower, self.upper = np.array([_bounds(*pair) for pair in declared.items()]).T
        self.whole = np.array([isinstance(each, Integer) for each in declared.values()])
        self._kinds = list(zip(self.names, self.whole.tolist(), strict=True))

    def named(self, x: Vector | Sequence[float]) -> dict[str, Any]:
        """A whole variable's value is an ``int`` wherever it is whole."""
        pairs = zip(self._kinds, np.asarray(x, dtype=float).tolist(), strict=True)
        return {name: int(v) if whole and v.is_integer() else v for (name, whole), v in pairs}

    def vector(self, x: Any, what: str, within: bool = True) -> Vector:
        """From a value for each name."""
        if not isinstance(x, Mapping):
            raise UsageError(
                f"{what} must be a dict with a value for each variable, not {x!r:.60}."
            )
        for name in (name for name in x if name not in self.names):
            raise unknown(f"variable in {what}", str(name), self.names)
        for index, name in enumerate(self.names):
            value, low, high = x.get(name), self.lower[index], self.upper[index]
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise UsageError(f"{what} needs a number for '{name}', not {value!r}.")
            if self.whole[index] and float(value) % 1:
                raise UsageError(f"{what} needs a whole number for '{name}', not {value}.")
            if within and not low <= value <= high:
                raise UsageError(f"{what} has {name} = {value}, outside {low:g} to {high:g}.")
        return np.array([x[name] for name in self.names], dtype=float)

    def middle(self) -> Vector:
        """Stands in for a start until the design has picked one."""
        if (open_ended := ~np.isfinite(self.upper - self.lower)).any():
            name = self.names[int(open_ended.argmax())]
            raise UsageError(f"'{name}' lacks a bound, so the study needs a start.")
        middle = (self.lower + self.upper) / 2
        return np.where(self.whole, np.rint(middle), middle)

    def described(self) -> list[str]:
        sides = zip(self._kinds, self.lower, self.upper, strict=True)
        return [
            f"{name} in {'Integer' * whole}({low:.12g}, {high:.12g})"
            for (name, whole), low, high in sides
        ]


def _bounds(name: Any, declared: Any) -> tuple[float, float]:
    if not (isinstance(name, str) and name):
        raise UsageError(f"A variable's name must be a string, not {name!r}.")
    sides = (declared.lower, declared.upper) if isinstance(declared, Integer) else declared
    is_pair = isinstance(sides, Sequence | np.ndarray) and len(sides) == 2
    if not (is_pair and all(each is None or isinstance(each, numbers.Real) for each in sides)):
        raise UsageError(
            f"'{name}' needs (lower, upper) or Integer(lower, upper), not {declared!r}."
        )
    low = -math.inf if sides[0] is None else float(sides[0])
    high = math.inf if sides[1] is None else float(sides[1])
    if not low < high:
        raise UsageError(
            f"The lower bound of '{name}' must be below its upper one, not {low:g} and {high:g}. "
            "Set a fixed value in the simulator itself."
        )
    if isinstance(declared, Integer) and any(v % 1 for v in (low, high) if math.isfinite(v)):
        raise UsageError(f"The bounds of '{name}' must be whole numbers, not {low:g} and {high:g}.")
    return low, high
