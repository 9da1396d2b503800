"""A pytree of parameters as the solver's vector."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any

import jax
import numpy as np

from offo_framework.arrays import Vector
from offo_framework.errors import UsageError
from offo_framework.problems import validation
from offo_framework.problems.problem import Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class TreeProblem(Problem):
    #: From a vector, such as a result's ``x`` or ``x_error``, to a tree like the start.
    unflatten: Callable[[Any], Any]


def is_vector(x0: Any) -> bool:
    try:
        return np.array(x0, dtype=float).squeeze().ndim <= 1
    except (TypeError, ValueError):
        return False


class Tree:
    """JAX's own ``ravel_pytree`` would round the vector to each leaf's precision."""

    def __init__(self, start: Any) -> None:
        leaves, self._structure = jax.tree.flatten(start)
        leaves = [validation.real_array("Each leaf of x0", leaf) for leaf in leaves]
        self._shapes = [leaf.shape for leaf in leaves]
        self._ends = np.cumsum([0, *(leaf.size for leaf in leaves)]).tolist()
        self.x0 = validation.start(np.concatenate([[], *leaves], axis=None))

    def unflatten(self, x: Any) -> Any:
        parts = zip(self._ends, self._ends[1:], self._shapes, strict=False)
        return self._structure.unflatten([x[a:b].reshape(shape) for a, b, shape in parts])

    def function(self, function: Any) -> Any:
        """Of the vector, with the same other parameters. None stays None."""
        return function and wraps(function)(lambda x, **more: function(self.unflatten(x), **more))

    def bound(self, name: str, side: Any, missing: float) -> Vector:
        """A number or None stands for all the entries of the subtree in its place."""

        def spread(value: Any, part: Any) -> Any:
            value = missing if value is None else value
            return jax.tree.map(lambda leaf: np.broadcast_to(value, leaf.shape), part)

        try:
            like = self.unflatten(self.x0)
            tree = jax.tree.map(spread, side, like, is_leaf=lambda each: each is None)
        except ValueError as error:
            raise UsageError(f"{name} must be a number, or a tree like x0: {error}") from None
        return np.concatenate(jax.tree.leaves(tree), axis=None)

    def problem(self, flat: Problem) -> TreeProblem:
        given = {field.name: getattr(flat, field.name) for field in fields(flat)}
        return TreeProblem(**given, unflatten=self.unflatten)
