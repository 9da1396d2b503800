"""Statistics of a simulator's outputs, arithmetic on them, and limits."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from offo_framework.errors import UsageError

_SIGNS: dict[Any, str] = {
    np.add: "+",
    np.subtract: "-",
    np.multiply: "*",
    np.divide: "/",
    np.power: "**",
}
#: The smooth functions that statistics may be given to.
FUNCTIONS = (*_SIGNS, np.negative, np.log, np.exp, np.sqrt)
#: How tightly each sign binds.
_RANKS = {"+": 0, "-": 0, "*": 1, "/": 1, "**": 2}


def _operator(function: np.ufunc, reflected: bool = False) -> Callable[[Any, Any], "Statistic"]:
    def apply(self: "Statistic", other: Any) -> "Statistic":
        return Formula(function, tuple(map(lifted, (other, self) if reflected else (self, other))))

    return apply


class Statistic:
    """A number that depends on the variables, and that the runs of a simulator estimate."""

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __hash__ = object.__hash__

    def __neg__(self) -> "Statistic":
        return Formula(np.negative, (self,))

    def __le__(self, other: Any) -> "Limit":
        return Limit.between(self, "<=", other)

    def __ge__(self, other: Any) -> "Limit":
        return Limit.between(self, ">=", other)

    def __eq__(self, other: Any) -> "Limit":  # type: ignore[override]
        return Limit.between(self, "==", other)

    __lt__, __gt__ = __le__, __ge__

    def __abs__(self) -> "Statistic":
        raise UsageError(f"abs({self}) is not smooth. Square it, or give it two limits.")

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any) -> Any:
        """For NumPy's numbers on the left, and for ``np.log`` and its kin."""
        signs = {np.less_equal: ">=", np.less: ">=", np.greater_equal: "<=", np.greater: "<="}
        if function in signs and inputs[1] is self:
            return Limit.between(self, signs[function], np.asarray(inputs[0]).item())
        if function is np.square:
            return self**2
        if function not in FUNCTIONS or method != "__call__":
            raise UsageError(f"Statistics take arithmetic, log, exp and sqrt, not {function}.")
        return Formula(function, tuple(map(lifted, inputs)))

    def leaves(self) -> Iterator["Statistic"]:
        yield self

    def evaluated(self, leaf: Callable[[Any], Any], apply: Callable[..., Any] | None = None) -> Any:
        """From the values of its leaves. ``apply(function, *operands)`` does the arithmetic."""
        return leaf(self)

    @property
    def is_linear(self) -> bool:
        """Whether it is itself the mean of something that each run gives."""
        return False

    @property
    def is_exact(self) -> bool:
        return not any(isinstance(leaf, OfOutput) for leaf in self.leaves())


@dataclass(frozen=True, eq=False, repr=False)
class Known(Statistic):
    """A number, or a function of the variables."""

    value: float | Callable[[Mapping[str, Any]], float]

    @property
    def is_linear(self) -> bool:
        return True

    def __repr__(self) -> str:
        if not callable(self.value):
            return f"{self.value:.12g}"
        return f"{getattr(self.value, '__name__', 'function').replace('<lambda>', 'function')}(x)"


@dataclass(frozen=True, eq=False, repr=False)
class Formula(Statistic):
    function: np.ufunc
    operands: tuple[Statistic, ...]

    def leaves(self) -> Iterator[Statistic]:
        for operand in self.operands:
            yield from operand.leaves()

    def evaluated(self, leaf: Callable[[Any], Any], apply: Callable[..., Any] | None = None) -> Any:
        values = [operand.evaluated(leaf, apply) for operand in self.operands]
        return apply(self.function, *values) if apply else self.function(*values)

    @property
    def is_linear(self) -> bool:
        random = [not operand.is_exact for operand in self.operands]
        scales = self.function is np.multiply and not all(random)
        scales |= self.function is np.divide and not random[1]
        keeps = scales or self.function in (np.add, np.subtract, np.negative) or not any(random)
        return keeps and all(operand.is_linear for operand in self.operands)

    def __repr__(self) -> str:
        if self.function not in _SIGNS:
            return f"{self.function.__name__.replace('negative', '-')}({self.operands[0]})"
        sign, parts = _SIGNS[self.function], []
        for place, operand in enumerate(self.operands):
            inner = _RANKS.get(_SIGNS.get(getattr(operand, "function", None), ""), math.inf)
            is_loose = inner < _RANKS[sign] + (sign == "**" or (place and sign in "-/"))
            parts.append(f"({operand})" if is_loose else repr(operand))
        return f" {sign} ".join(parts)


@dataclass(frozen=True, eq=False, repr=False)
class OfOutput(Statistic):
    output: str

    def __post_init__(self) -> None:
        if not (isinstance(self.output, str) and self.output):
            raise UsageError(f"{type(self).__name__} takes an output's name, not {self.output!r}.")

    @property
    def rarity(self) -> float:
        """The share of the runs that it rests on."""
        return 1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.output!r}{self._settings()})"

    def _settings(self) -> str:
        return ""


class Mean(OfOutput):
    """The mean of an output."""

    @property
    def is_linear(self) -> bool:
        return True


class Std(OfOutput):
    """The standard deviation of an output."""


@dataclass(frozen=True, eq=False, repr=False)
class Quantile(OfOutput):
    """The value that an output stays below with the probability ``level``."""

    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (_is_number(self.level) and 0 < self.level < 1):
            raise UsageError(
                f"The level of {type(self).__name__}({self.output!r}) must lie between 0 and 1, "
                f"as 0.95 does, not {self.level!r}."
            )

    @property
    def rarity(self) -> float:
        return min(self.level, 1 - self.level)

    def _settings(self) -> str:
        return f", {self.level:.12g}"


@dataclass(frozen=True, eq=False, repr=False)
class CVaR(Quantile):
    """The mean of an output's highest values, which make up the share ``1 - level`` of the runs.
    With ``lowest=True`` it is that of the lowest, as for a profit."""

    _: KW_ONLY
    lowest: bool = False

    @property
    def rarity(self) -> float:
        return 1 - self.level

    def _settings(self) -> str:
        return super()._settings() + ", lowest=True" * self.lowest


@dataclass(frozen=True, eq=False, repr=False)
class Probability(OfOutput):
    """The probability that an output is strictly above one value, or strictly below it."""

    _: KW_ONLY
    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [each for each in (self.above, self.below) if each is not None]
        if len(given) != 1 or not _is_number(given[0]):
            raise UsageError(
                f"Probability({self.output!r}) needs one number, as above=20 or below=0. For a "
                "range, subtract one probability from another."
            )

    @property
    def sign(self) -> float:
        """The event is that ``sign * output > sign * threshold``."""
        return 1.0 if self.below is None else -1.0

    @property
    def threshold(self) -> float:
        return float(self.above if self.below is None else self.below)  # type: ignore[arg-type]

    def _settings(self) -> str:
        return f", {'above' if self.below is None else 'below'}={self.threshold:.12g}"


@dataclass(frozen=True, eq=False, repr=False)
class Margin(OfOutput):
    """Positive where an event is likelier than ``chance``, and negative where it is less likely.
    It is how far the output's quantile lies beyond the threshold, which keeps a slope where the
    event is never seen. For a discrete output it is the probability minus ``chance``."""

    event: Probability
    chance: float

    @property
    def rarity(self) -> float:
        return min(self.chance, 1 - self.chance)


@dataclass(frozen=True, eq=False, repr=False)
class Limit:
    """What a comparison with a statistic gives."""

    statistic: Statistic
    #: ``<=``, ``>=`` or ``==``.
    sign: str
    bound: float

    @classmethod
    def between(cls, statistic: Statistic, sign: str, other: Any) -> "Limit":
        if not _is_number(other):
            return cls(statistic - other, sign, 0.0)
        if isinstance(statistic, Probability) and not 0 < other < 1:
            raise UsageError(
                f"The limit on {statistic} must lie between 0 and 1, as 0.05 does, not {other:g}."
            )
        return cls(statistic, sign, float(other))

    def solved_as(self) -> tuple[Statistic, float, float]:
        """The statistic that the solver holds, and its two limits."""
        statistic, bound = self.statistic, self.bound
        if isinstance(statistic, Probability):
            statistic, bound = Margin(statistic.output, statistic, bound), 0.0
        lower, upper = (-math.inf, math.inf)
        return (
            statistic,
            lower if self.sign == "<=" else bound,
            upper if self.sign == ">=" else bound,
        )

    def __bool__(self) -> bool:
        raise UsageError(f"{self} is neither true nor false. Write a range as two limits.")

    def __repr__(self) -> str:
        return f"{self.statistic} {self.sign} {self.bound:.12g}"


def lifted(thing: Any) -> Statistic:
    if isinstance(thing, Statistic):
        return thing
    if _is_number(thing) or callable(thing):
        return Known(thing if callable(thing) else float(thing))
    raise UsageError(
        f"A statistic combines with statistics, finite numbers and functions of x, not {thing!r}."
    )


def _is_number(thing: Any) -> bool:
    return isinstance(thing, numbers.Real) and math.isfinite(thing)
