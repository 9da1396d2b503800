"""Run numerical Python code on CasADi symbols, following both sides of each comparison."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np

#: A function that compares more often than this on one path is probably a loop to convergence.
#: Our choice.
MOST_COMPARISONS = 8


class UntraceableError(Exception):
    """The code has no fixed expression."""


class Path:
    """One way through the comparisons of a function. Beyond those prescribed, all are true."""

    def __init__(self, outcomes: Sequence[bool]) -> None:
        self._outcomes = outcomes
        self.conditions: list[casadi.SX] = []

    def decide(self, condition: casadi.SX) -> bool:
        if condition.is_constant():
            return bool(float(condition))
        depth = len(self.conditions)
        if depth == MOST_COMPARISONS:
            raise UntraceableError("a function branches too often on the value of a variable")
        self.conditions.append(condition)
        return self._outcomes[depth] if depth < len(self._outcomes) else True


def _arithmetic(operation: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Symbol", *others: Any) -> Any:
        if any(isinstance(other, np.ndarray) for other in others):
            return NotImplemented  # NumPy comes back with one entry at a time
        operands = [self.expression, *map(expression, others)]
        return Symbol(operation(*(operands[::-1] if reflected else operands)), self.path)

    return method


def _comparison(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, other: self.path.decide(operation(self.expression, expression(other)))


class Symbol:
    """A scalar that records what is done to it. NumPy's functions call the methods by name."""

    __slots__ = ("expression", "path")

    def __init__(self, expression: casadi.SX, path: Path) -> None:
        self.expression = expression
        self.path = path

    __add__ = __radd__ = _arithmetic(casadi.plus)
    __mul__ = __rmul__ = _arithmetic(casadi.times)
    __sub__, __rsub__ = _arithmetic(casadi.minus), _arithmetic(casadi.minus, reflected=True)
    __pow__, __rpow__ = _arithmetic(casadi.power), _arithmetic(casadi.power, reflected=True)
    __truediv__ = _arithmetic(casadi.rdivide)
    __rtruediv__ = _arithmetic(casadi.rdivide, reflected=True)
    __neg__, __pos__ = _arithmetic(operator.neg), _arithmetic(operator.pos)
    __abs__ = _arithmetic(casadi.fabs)
    __lt__, __le__, __eq__ = map(_comparison, (operator.lt, operator.le, operator.eq))
    __gt__, __ge__, __ne__ = map(_comparison, (operator.gt, operator.ge, operator.ne))
    sqrt, exp, log, log10 = map(_arithmetic, (casadi.sqrt, casadi.exp, casadi.log, casadi.log10))
    sin, cos, tan = map(_arithmetic, (casadi.sin, casadi.cos, casadi.tan))
    sinh, cosh, tanh = map(_arithmetic, (casadi.sinh, casadi.cosh, casadi.tanh))
    arcsin, arccos, arctan = map(_arithmetic, (casadi.asin, casadi.acos, casadi.atan))
    arctan2, erf, sign = map(_arithmetic, (casadi.atan2, casadi.erf, casadi.sign))

    def __bool__(self) -> bool:
        return self != 0.0

    def item(self) -> "Symbol":
        return self


def scalar(value: Any) -> Any:
    """The entry of an array of one entry, or the value itself."""
    return value.item(0) if isinstance(value, np.ndarray) else value


def expression(value: Any) -> casadi.SX | float:
    value = scalar(value)
    return value.expression if isinstance(value, Symbol) else float(value)


def record(
    function: Callable[[list[Symbol]], Any],
    arguments: Sequence[casadi.SX],
    outcomes: Sequence[bool] = (),
) -> casadi.SX:
    """The expression of ``function(arguments)``, given the outcomes of its first comparisons."""
    path = Path(outcomes)
    try:
        result = casadi.SX(expression(function([Symbol(argument, path) for argument in arguments])))
    except UnboundLocalError:  # no case applies, as when the outcomes contradict each other
        result = casadi.SX(np.nan)
    for depth in reversed(range(len(outcomes), len(path.conditions))):
        other_side = [*outcomes, *[True] * (depth - len(outcomes)), False]
        result = casadi.if_else(
            path.conditions[depth], result, record(function, arguments, other_side)
        )
    return result
