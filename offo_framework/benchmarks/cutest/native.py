"""A CUTEst problem through S2MPJ's own evaluator: slow, and the reference for every trace."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Matrix, Vector, fits_dense

#: SIF writes an absent bound as this number.
INFINITE = 1e20


def entry(instance: Any, table: str, index: int) -> Any:
    """A group's entry in one of S2MPJ's tables, which may be absent, short or hold None."""
    entries = getattr(instance, table, ())
    return entries[index] if index < len(entries) else None


def group_function(instance: Any, group: int) -> str | None:
    name = entry(instance, "grftype", group)
    return None if name == "TRIVIAL" else name


def group_elements(instance: Any, group: int) -> list[int]:
    elements = entry(instance, "grelt", group)
    return [] if elements is None else [int(element) for element in elements]


def constraint_groups(instance: Any) -> list[int]:
    return [int(group) for group in getattr(instance, "congrps", ())]


def data_fields(instance: Any) -> dict[str, Vector]:
    """The arrays of a ``Problem``."""
    groups = constraint_groups(instance)
    return {
        "x0": np.array(instance.x0, dtype=float).ravel(),
        "lower": _bounds(instance.xlower),
        "upper": _bounds(instance.xupper),
        "constraint_lower": _bounds(instance.clower if groups else ()),
        "constraint_upper": _bounds(instance.cupper if groups else ()),
        "constraint_names": np.array(getattr(instance, "cnames", ())[: len(groups)], dtype=str),
        # S2MPJ's own list, ``lincons``, includes constraints with a nonlinear group function.
        "linear": np.array(
            [not (group_elements(instance, g) or group_function(instance, g)) for g in groups],
            dtype=bool,
        ),
    }


def _bounds(values: Any) -> Vector:
    bounds = np.array(values, dtype=float).ravel()
    return np.where(np.abs(bounds) >= INFINITE, np.copysign(np.inf, bounds), bounds)


class Evaluator:
    """S2MPJ's functions, in the shapes of a ``Problem``."""

    def __init__(self, instance: Any) -> None:
        self._instance = instance
        self._constrained = bool(constraint_groups(instance))
        self._has_objective = len(getattr(instance, "objgrps", ())) > 0 or hasattr(instance, "H")

    def problem_fields(self) -> dict[str, Any]:
        names = ["objective", "gradient", "hessian"]
        names += ["constraints", "jacobian"] if self._constrained else []
        return {name: getattr(self, name) for name in names}

    def objective(self, x: Vector) -> float:
        return float(np.asarray(self._call("fx", x)).item()) if self._has_objective else 0.0

    def gradient(self, x: Vector) -> Vector:
        return np.ravel(self._call("fgx", x)[1]) if self._has_objective else np.zeros(len(x))

    def constraints(self, x: Vector) -> Vector:
        return np.ravel(self._call("cx", x))

    def jacobian(self, x: Vector) -> Matrix:
        return _matrix(self._call("cJx", x)[1])

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        total = sp.csr_array((len(x), len(x)))
        if self._has_objective:
            total = total + weight * sp.csr_array(self._call("fgHx", x)[2])
        if self._constrained:
            for multiplier, part in zip(multipliers, self._call("cJHx", x)[2], strict=True):
                total = total + multiplier * sp.csr_array(part)
        return _matrix(total)

    def _call(self, method: str, x: Vector) -> Any:
        with np.errstate(all="ignore"):  # outside a function's domain the answer is NaN
            return getattr(self._instance, method)(np.array(x, dtype=float))


def _matrix(matrix: Any) -> Matrix:
    return matrix.toarray() if fits_dense(*matrix.shape) else sp.csr_array(matrix)
