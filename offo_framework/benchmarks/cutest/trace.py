"""Turn an S2MPJ problem into a CasADi model, and check that the two agree.

A SIF problem is a set of groups, ``g(aᵀx - b + Σ w e(x)) / scale``, with small Python functions
for the elements ``e`` and for ``g``. Running those once on symbols gives the whole expression.
"""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sp
import scipy.special

from offo_framework.arrays import Vector, drawn_near
from offo_framework.benchmarks.cutest import collection, native
from offo_framework.benchmarks.cutest.symbols import Symbol, UntraceableError, record, scalar
from offo_framework.sources import compiled

# These thresholds are our own choices, except where a line names a source.

#: A trace must agree with S2MPJ to this relative error.
TOLERANCE = 1e-9
#: For that, an entry counts as at least 1, and as at least this share of the largest.
LEAST_SHARE = 1e-3
#: How far from the start the check's points lie, relative to each variable's size.
SPREADS = (0.0, 0.01, 0.3, 2.0)
#: A group's scale is ignored up to this size, as S2MPJ ignores it.
NO_SCALE = 1e-15


def checked_trace(file: Path, instance: Any) -> dict[str, casadi.Function]:
    """The problem's functions. Raises ``UntraceableError`` unless they agree with S2MPJ's."""
    try:
        with np.errstate(all="ignore"):
            model = _Tracer(file, instance).model()
    except UntraceableError:
        raise
    except Exception as error:  # the problem's code can do anything that a symbol cannot
        raise UntraceableError(f"its code needs a number ({error!r})") from error
    functions = compiled.differentiate(model)
    _check(compiled.problem_fields(functions), instance)
    return functions


class _Tracer:
    def __init__(self, file: Path, instance: Any) -> None:
        self._problem = object.__new__(collection.problem_class(file, _stand_ins()))
        vars(self._problem).update(vars(instance))
        self._x = casadi.SX.sym("x", instance.x0.size)
        self._variables = casadi.vertsplit(self._x)
        self._linear = sp.csr_array(getattr(instance, "A", (0, instance.x0.size)))
        self._elements: dict[int, casadi.SX] = {}

    def model(self) -> casadi.Function:
        problem, x = self._problem, self._x
        f = sum((self._group(int(group)) for group in problem.objgrps), casadi.SX(0.0))
        if hasattr(problem, "H"):
            quadratic = sp.coo_array(problem.H)
            for row, column, value in zip(*quadratic.coords, quadratic.data, strict=True):
                f += 0.5 * float(value) * self._variables[row] * self._variables[column]
        c = casadi.vertcat(casadi.SX(0, 1), *map(self._group, native.constraint_groups(problem)))
        return casadi.Function("model", [x], [f, c])

    def _group(self, group: int) -> casadi.SX:
        problem, linear = self._problem, self._linear
        total = casadi.SX(-float(scalar(native.entry(problem, "gconst", group)) or 0.0))
        if group < linear.shape[0]:
            row = slice(linear.indptr[group], linear.indptr[group + 1])
            for column, value in zip(linear.indices[row], linear.data[row], strict=True):
                total += float(value) * self._variables[column]
        weights = native.entry(problem, "grelw", group)
        for position, element in enumerate(native.group_elements(problem, group)):
            total += (1.0 if weights is None else float(weights[position])) * self._element(element)
        if name := native.group_function(problem, group):
            function = getattr(problem, name)
            total = record(lambda inner: function(problem, 1, inner[0], group), [total])
        scale = float(scalar(native.entry(problem, "gscale", group)) or 0.0)
        return total / scale if abs(scale) > NO_SCALE else total

    def _element(self, element: int) -> casadi.SX:
        if element not in self._elements:
            problem = self._problem
            function = getattr(problem, problem.elftype[element])
            self._elements[element] = record(
                lambda inner: function(problem, 1, np.array(inner).reshape(-1, 1), element),
                [self._variables[variable] for variable in problem.elvar[element]],
            )
        return self._elements[element]


@functools.cache
def _stand_ins() -> dict[str, Any]:
    """The modules that element functions import, changed just enough to carry symbols."""

    def zeros(shape: Any) -> Vector:
        return np.full(shape, np.float64(0.0), dtype=object)

    def to_scalar(value: Any) -> Any:
        return value if isinstance(value := scalar(value), Symbol) else float(value)

    def either(numeric: Any) -> Callable[[Any], Any]:
        name = numeric.__name__
        return np.frompyfunc(
            lambda value: getattr(value, name)() if isinstance(value, Symbol) else numeric(value),
            nin=1,
            nout=1,
        )

    special = SimpleNamespace(erf=either(scipy.special.erf))
    return {
        "numpy": SimpleNamespace(**vars(np) | {"zeros": zeros, "sign": either(np.sign)}),
        "scipy": SimpleNamespace(special=special),
        "s2mpjlib": SimpleNamespace(**collection.library() | {"to_scalar": to_scalar}),
    }


def _check(traced: dict[str, Any], instance: Any) -> None:
    """Compare values and first derivatives wherever S2MPJ's are finite."""
    reference = native.Evaluator(instance).problem_fields()
    for x in _points(native.data_fields(instance)):
        for name in sorted(reference.keys() - {"hessian"}):
            expected, found = reference[name](x), traced[name](x)
            if sp.issparse(expected):  # compare one product, to form no dense matrix
                direction = np.cos(np.arange(x.size))
                expected, found = expected @ direction, found @ direction
            expected, found = np.asarray(expected), np.asarray(found)
            finite = np.isfinite(expected)
            sizes = np.abs(expected[finite])
            allowed = TOLERANCE * np.maximum(sizes, max(1.0, LEAST_SHARE * sizes.max(initial=0.0)))
            if not np.all(np.abs(found[finite] - expected[finite]) <= allowed):
                raise UntraceableError(f"the traced {name} differs from S2MPJ's")


def _points(data: dict[str, Vector]) -> Iterator[Vector]:
    """The start, then points drawn around it within the bounds."""
    rng = np.random.default_rng(0)
    start = np.clip(data["x0"], data["lower"], data["upper"])
    for spread in SPREADS:
        reach = spread * np.maximum(1.0, np.abs(start))
        yield drawn_near(start, reach, data["lower"], data["upper"], rng)
