"""SciPy's three kinds of constraint, stacked in the order given."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.api.scipy_form import values
from offo_framework.arrays import Matrix, Vector, is_dense, is_finite
from offo_framework.errors import UsageError, unknown
from offo_framework.linear_map import LinearMap
from offo_framework.problems import differences, validation
from offo_framework.problems.batches import sampler
from offo_framework.problems.calls import punctual
from offo_framework.problems.domain import Domain, confined, extended
from offo_framework.problems.generators import Bookmark
from offo_framework.problems.returned import as_batch
from offo_framework.problems.sampled_rows import Sampler
from offo_framework.problems.signatures import sampling_keywords
from offo_framework.subproblems.polytope import Empty, Polytope

_KEYS = ("type", "fun", "jac", "hess", "args")


@dataclass(frozen=True, kw_only=True)
class Block:
    """One of the caller's constraints. Its functions may overwrite their argument."""

    name: str
    lower: Vector
    upper: Vector
    #: Functions of x; or, if the constraint is ``sampled``, of x, a generator and a batch's size.
    value: Callable[..., Vector]
    #: None only for a sampled constraint that has no ``jac``.
    jacobian: Any
    #: ``(x, multipliers)`` -> the Hessian of their product with the values, if it was given.
    hessian: Callable[[Vector, Vector], Matrix] | None = None
    linear: bool = False
    sampled: bool = False


class Constraints:
    def __init__(self, given: Any, start: Vector, lower: Vector, upper: Vector) -> None:
        self.lower, self.upper, self._start = lower, upper, start
        self.notes: list[str] = []
        if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
            given = () if given is None else (given,)
        items = {f"constraints[{i}]": item for i, item in enumerate(given)}
        #: Where the linear rows with ``keep_feasible`` hold. No function is called elsewhere.
        self.domain = self._domain(items)
        if self.domain is not None:
            self._start = self.domain.nearest(self.domain.entered(start))
        self.blocks = [self._block(name, item) for name, item in items.items()]
        self._ends = list(accumulate(block.lower.size for block in self.blocks))
        self._parts = list(map(slice, [0, *self._ends], self._ends))
        self._exact = [block for block in self.blocks if not block.sampled]

    def split(self, rows: Matrix) -> list[Matrix]:
        """The entries or rows that belong to each of the caller's constraints."""
        return [rows[part] for part in self._parts]

    def problem_fields(self) -> dict[str, Any]:
        blocks = self.blocks
        if not any(self._ends):
            return {}
        fields: dict[str, Any] = {}
        if any(block.lower.size for block in self._exact):
            fields = {"constraints": self._value, "jacobian": self._jacobian}
        if drawn := [block for block in blocks if block.sampled and block.lower.size]:
            fields |= {
                "sample_constraints": _stacked(drawn, "value"),
                "sample_jacobian": self._sample_jacobian(drawn),
                "sampled": np.concatenate([np.full(b.lower.size, b.sampled) for b in blocks]),
            }
        return fields | {
            "constraint_lower": np.concatenate([block.lower for block in blocks]),
            "constraint_upper": np.concatenate([block.upper for block in blocks]),
            "linear": np.concatenate([np.full(block.lower.size, block.linear) for block in blocks]),
            "constraint_names": [
                block.name if block.lower.size == 1 else f"{block.name}[{row}]"
                for block in blocks
                for row in range(block.lower.size)
            ],
        }

    def _sample_jacobian(self, drawn: list[Block]) -> Sampler:
        given = [block for block in drawn if block.jacobian]
        known = _stacked(given, "jacobian", self._start.size)
        if len(given) == len(drawn):
            return known
        rest = _stacked([block for block in drawn if not block.jacobian], "value")
        missing = np.concatenate([np.full(b.lower.size, not b.jacobian) for b in drawn])
        box = self.lower, self.upper
        return differences.PartlyGiven(rest, *box, missing, known if given else None, self.domain)

    def _value(self, x: Vector) -> Vector:
        if len(self._exact) == 1:
            return self._exact[0].value(x.copy())
        return np.concatenate([block.value(x.copy()) for block in self._exact])

    def _jacobian(self, x: Vector) -> Matrix:
        if len(self._exact) == 1:
            return self._exact[0].jacobian(x.copy())
        parts = [block.jacobian(x.copy()) for block in self._exact]
        if all(map(is_dense, parts)):
            return np.concatenate(parts)
        if any(isinstance(part, LinearMap) for part in parts):
            return LinearMap.stacked(parts)
        return sp.vstack([sp.csr_array(part) for part in parts], format="csr")

    def _domain(self, items: Mapping[str, Any]) -> Domain | None:
        parts = []
        for name, item in items.items():
            if hasattr(item, "A") and np.any(getattr(item, "keep_feasible", False)):
                block = self._linear(name, item)
                kept = np.flatnonzero(np.broadcast_to(item.keep_feasible, block.lower.shape))
                rows = sp.csr_array(block.jacobian(self._start))
                parts.append((rows[kept], block.lower[kept], block.upper[kept]))
        if not parts:
            return None
        matrices, low, high = zip(*parts, strict=True)
        limits, box = (np.concatenate(low), np.concatenate(high)), (self.lower, self.upper)
        try:
            domain = Polytope(sp.vstack(matrices, "csr"), limits, box, self._start)
        except Empty:
            message = "keep_feasible is ignored: no point was found that meets those constraints."
            warnings.warn(message, stacklevel=6)
            return None
        if domain.is_flat:
            self.notes.append(
                "keep_feasible allows no differences across equalities. If a jac is missing, their "
                "multipliers and the result's jac leave out the slope across them."
            )
        return domain

    def _block(self, name: str, item: Any) -> Block:
        if isinstance(item, Mapping):
            return self._from_dict(name, item)
        if not (hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun"))):
            raise UsageError(
                f"{name} must be a dict, LinearConstraint or NonlinearConstraint, "
                f"not {type(item).__name__}."
            )
        if hasattr(item, "A"):
            return self._linear(name, item)
        if np.count_nonzero(item.keep_feasible):
            warnings.warn(
                f"{name}: keep_feasible is ignored. Only bounds and a LinearConstraint can be kept "
                "at every evaluation.",
                stacklevel=7,
            )
        approximation = (item.finite_diff_rel_step, item.finite_diff_jac_sparsity)
        return self._nonlinear(
            name, item.fun, item.jac, item.hess, (item.lb, item.ub), (), approximation
        )

    def _from_dict(self, name: str, item: Mapping[str, Any]) -> Block:
        for key in item.keys() - _KEYS:
            # SciPy passes over other keys, so programs keep labels in them.
            if callable(item[key]) or get_close_matches(str(key).lower(), _KEYS):
                raise unknown(f"key of {name}", key, _KEYS)
            self.notes.append(f"The key {key!r} of {name} has no effect.")
        if "type" not in item or "fun" not in item:
            raise UsageError(f"{name} needs the keys 'type' ('eq' or 'ineq') and 'fun'.")
        sides = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}.get(str(item["type"]).lower())
        if sides is None:
            raise unknown(f"type of {name}", item["type"], ("eq", "ineq"))
        args = self._arguments(item["fun"], item.get("args", ()))
        return self._nonlinear(name, item["fun"], item.get("jac"), item.get("hess"), sides, args)

    def _arguments(self, fun: Any, args: Any) -> tuple:
        """SciPy unpacks any sequence. An array that ``fun`` cannot take so is one argument."""
        if isinstance(args, tuple | list):
            return tuple(args)
        if isinstance(args, Collection) and not isinstance(args, Mapping | str):
            with suppress(TypeError, ValueError, LookupError, AttributeError):
                _first_value(fun, self._start, tuple(args))
                return tuple(args)
        return (args,)

    def _linear(self, name: str, item: Any) -> Block:
        shape = item.A.shape
        if shape[1] != self._start.size:
            raise UsageError(f"{name}: A has {shape[1]} columns for {self._start.size} variables.")
        matrix = values.matrix(f"{name}.A", item.A, *shape)
        if not is_finite(matrix):
            raise UsageError(f"{name}: A holds NaN or infinity.")
        lower, upper = validation.interval(name, item.lb, item.ub, shape[0])
        return Block(
            name=name,
            lower=lower,
            upper=upper,
            value=lambda x: matrix @ x,
            jacobian=lambda x: matrix,
            linear=True,
        )

    def _nonlinear(
        self,
        name: str,
        fun: Any,
        jac: Any,
        hess: Any,
        sides: tuple[Any, Any],
        args: tuple,
        approximation: tuple[Any, Any] = (None, None),
    ) -> Block:
        if not callable(fun):
            raise UsageError(f"{name}: fun must be a function, not {type(fun).__name__}.")
        of_jac, of_hess = f"The jac of {name}", f"The hess of {name}"
        jac, hess = values.derivative(of_jac, jac), values.derivative(of_hess, hess)
        first = values.array(name, _first_value(fun, self._start, args)).reshape(-1)
        keywords = [sampling_keywords(f, 1 + len(args)) if f else set() for f in (fun, jac)]
        for row in np.flatnonzero(~np.isfinite(first)) if not keywords[0] else ():
            raise UsageError(f"{name} is {first[row]} at the start, in entry {row}.")
        if hess and sampling_keywords(hess, 2 + len(args)) and not any(keywords):
            raise UsageError(f"{of_hess} takes rng, but the constraint itself is exact.")
        rows, n = first.size, self._start.size
        lower, upper = validation.interval(name, *sides, rows)
        fun, jac, hess = (punctual(confined(self.domain, each)) for each in (fun, jac, hess))

        def jacobian(x: Vector) -> Matrix:
            return values.jacobian(of_jac, jac(x, *args), rows, n)

        def hessian(x: Vector, multipliers: Vector) -> Matrix:
            return values.matrix(of_hess, hess(x, multipliers, *args), n, n)

        if any(keywords):
            singly = {"rng"} in keywords
            value = sampler(_with(args, fun), keywords[0], (rows,), f"fun of {name}", singly)
            slopes = jac and sampler(
                _with(args, jac), keywords[1], (rows, n), f"jac of {name}", singly
            )
            return Block(
                name=name, lower=lower, upper=upper, value=value, jacobian=slopes, sampled=True
            )
        continued = extended(self.domain, lambda x: fun(x, *args))
        return Block(
            name=name,
            lower=lower,
            upper=upper,
            value=lambda x: values.vector(name, continued(x), rows),
            jacobian=extended(self.domain, jacobian)
            if jac
            else self._differences(name, continued, rows, *approximation),
            hessian=hessian if hess else None,
        )

    def _differences(
        self, name: str, function: Callable[[Vector], Any], rows: int, step: Any, pattern: Any
    ) -> differences.Differences | differences.SparseDifferences:
        n = self._start.size
        if pattern is None:
            differences.check_size(rows, n, name)
            return differences.Differences(function, self.lower, self.upper, step)
        pattern = values.matrix(f"The finite_diff_jac_sparsity of {name}", pattern, rows, n)
        return differences.SparseDifferences(function, self.lower, self.upper, step, pattern)


def _first_value(fun: Callable[..., Any], x: Vector, args: tuple) -> Any:
    """One draw, if the function is random."""
    keywords: dict[str, Any] = dict.fromkeys(sampling_keywords(fun, 1 + len(args)), 1)
    if keywords:
        keywords["rng"] = np.random.default_rng(0)
    return fun(x.copy(), *args, **keywords)


def _with(args: tuple, function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, **keywords: function(x, *args, **keywords)


def _stacked(blocks: list[Block], field: str, *shape: int) -> Sampler:
    """Every constraint gets the generator in the same state, and so the same scenarios."""

    def sample(x: Vector, rng: np.random.Generator, size: int) -> Vector:
        start, parts = Bookmark(rng), []
        for block in blocks:
            drawn = getattr(block, field)(x.copy(), start.rewound(), size)
            parts.append(as_batch(drawn, size, (block.lower.size, *shape), block.name))
        if all(len(part) == size for part in parts):
            return np.concatenate(parts, axis=1)
        return np.concatenate([part.mean(axis=0) for part in parts])

    return sample
