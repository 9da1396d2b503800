"""Problems written in JAX or PyTorch, differentiated by those libraries in double precision."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from offo_framework.arrays import Vector, fits_dense
from offo_framework.errors import UsageError
from offo_framework.problems import validation
from offo_framework.problems.differences import MOST_ENTRIES
from offo_framework.problems.extras import require
from offo_framework.problems.problem import Problem
from offo_framework.problems.signatures import sampling_keywords

Function = Callable[..., Any]


def from_jax(
    objective: Function,
    x0: Any,
    constraints: Function | None = None,
    *,
    jit: bool = True,
    **fields: Any,
) -> Problem:
    """A problem whose functions are written in JAX. ``fields`` are those of ``Problem``.

    Pass ``jit=False`` if they branch on values. An objective with a parameter ``rng`` is a
    random sample, given a NumPy generator, and is never compiled.
    """
    require("jax", extra="jax", purpose="from_jax")
    return _problem(_Jax(jit), _Jax(jit=False), objective, x0, constraints, fields)


def from_torch(
    objective: Function, x0: Any, constraints: Function | None = None, **fields: Any
) -> Problem:
    """A problem whose functions take a PyTorch tensor. ``fields`` are those of ``Problem``.

    An objective with a parameter ``rng`` is a random sample, given a NumPy generator.
    """
    require("torch", extra="torch", purpose="from_torch")
    x0 = x0.detach().cpu().numpy() if hasattr(x0, "detach") else x0
    return _problem(_Torch(), _Torch(), objective, x0, constraints, fields)


class _Library(Protocol):
    def flat(self, value: Any) -> Any:
        """A scalar, an array or a list of either, as one vector of the library's."""

    def derivative(self, function: Function, order: int) -> Function:
        """A function on NumPy arrays: the value, or a derivative by the first argument."""


class _Jax:
    def __init__(self, jit: bool) -> None:
        import jax.experimental

        self._jax, self._jit = jax, jit
        self._double = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

    def flat(self, value: Any) -> Any:
        parts = value if isinstance(value, list | tuple) else [value]
        return self._jax.numpy.concatenate([self._jax.numpy.ravel(part) for part in parts]) * 1.0

    def derivative(self, function: Function, order: int) -> Function:
        jax = self._jax
        derived = (function, jax.jacrev(function), jax.hessian(function))[order]
        compiled = jax.jit(derived) if self._jit else derived

        def call(x: Vector, *others: Any) -> Vector:
            with self._double(True):
                point = np.asarray(x, dtype=float)
                return np.array(compiled(point if self._jit else jax.numpy.array(point), *others))

        return call


class _Torch:
    def __init__(self) -> None:
        import torch

        self._torch = torch

    def flat(self, value: Any) -> Any:
        torch = self._torch
        parts = value if isinstance(value, list | tuple) else [value]
        return torch.cat([torch.as_tensor(part, dtype=torch.float64).reshape(-1) for part in parts])

    def derivative(self, function: Function, order: int) -> Function:
        functional = self._torch.autograd.functional
        apply = (lambda of, point: of(point), functional.jacobian, functional.hessian)[order]

        def call(x: Vector, *others: Any) -> Vector:
            point = self._torch.from_numpy(np.array(x, dtype=float))
            return apply(lambda at: function(at, *others), point).detach().numpy()

        return call


def _problem(
    library: _Library,
    eager: _Library,
    objective: Function,
    x0: Any,
    constraints: Function | None,
    fields: dict[str, Any],
) -> Problem:
    x0 = validation.start(x0)

    def scalar(x: Any, *rng: Any) -> Any:
        value = library.flat(objective(x, rng=rng[0]) if rng else objective(x))
        if len(value) != 1:
            raise UsageError(f"The objective must return one number, not {len(value)}.")
        return value[0]

    def vector(x: Any) -> Any:
        assert constraints is not None
        return library.flat(constraints(x))

    def lagrangian(x: Any, weight: Any, multipliers: Any) -> Any:
        pull = 0.0 if constraints is None else (vector(x) * library.flat(multipliers)).sum()
        return scalar(x) * weight + pull

    derived: dict[str, Any] = {}
    if sampling_keywords(objective):
        value, gradient = eager.derivative(scalar, 0), eager.derivative(scalar, 1)
        derived["sample_objective"] = lambda x, rng: float(value(x, rng))
        derived["sample_gradient"] = lambda x, rng, size: np.array(
            [gradient(x, rng) for _ in range(size)]
        )
    else:
        value = library.derivative(scalar, 0)
        derived["objective"] = lambda x: float(value(x))
        derived["gradient"] = library.derivative(scalar, 1)
        if fits_dense(x0.size, x0.size):
            derived["hessian"] = library.derivative(lagrangian, 2)
    if constraints is not None:
        derived["constraints"] = library.derivative(vector, 0)
        derived["jacobian"] = library.derivative(vector, 1)
    problem = Problem(x0=x0, **derived | fields)
    if "jacobian" not in fields and problem.m * problem.n > MOST_ENTRIES:
        raise UsageError(
            f"The Jacobian would be a dense {problem.m:,} by {problem.n:,} matrix, and the limit "
            f"is {MOST_ENTRIES:,} entries. Pass jacobian=, a function that returns a sparse matrix."
        )
    return problem
