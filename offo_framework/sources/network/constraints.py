"""The user's constraints on a model, each as a block of rows."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from offo_framework.arrays import Vector
from offo_framework.errors import UsageError
from offo_framework.lazy import signature
from offo_framework.problems import validation
from offo_framework.sources.network.batch import Batch
from offo_framework.tensors import on_host

_FORM = "(fun, lower, upper), (fun, lower, upper, data) or a NonlinearConstraint"
NO_GRADIENT = (
    "{name} has no gradient: it does not depend on a trainable parameter, or only through a "
    "comparison, argmax, .detach() or .item(). For a rate, return hard + soft - soft.detach(), "
    "where soft is a smooth stand-in for the rate hard."
)


@dataclass
class Block:
    name: str
    function: Callable[..., Any]
    limits: tuple[Any, Any]
    sampled: bool
    #: Whether a sampled one is given the model, and not its outputs.
    takes_model: bool
    #: A sampled one's own data, if it does not use those of the loss.
    data: Any = None
    #: Of its values. Set by the first evaluation.
    shape: tuple[int, ...] | None = None

    @property
    def size(self) -> int:
        assert self.shape is not None
        return int(np.prod(self.shape))

    def as_sampled(self, data: Any) -> None:
        """For a function of the model alone that has turned out to be random."""
        exact, self.sampled, self.data = self.function, True, data
        self.function, self.takes_model = lambda model, batch: exact(model), True

    def __call__(self, model: Any, outputs: Any = None, batch: Batch = ()) -> Any:
        first = outputs if self.sampled and not self.takes_model else model
        value = self.function(first, batch) if self.sampled else self.function(first)
        if isinstance(value, list | tuple) and value and all(map(torch.is_tensor, value)):
            value = torch.cat([part.reshape(-1) for part in value])
        if not (torch.is_tensor(value) and value.is_floating_point()):
            kind = value.dtype if torch.is_tensor(value) else type(value).__name__
            raise UsageError(f"{self.name} must return a tensor of real numbers, not {kind}.")
        if self.shape is None:
            self.shape = tuple(value.shape)
        if value.shape != self.shape:
            raise UsageError(
                f"{self.name} returned the shape {self.shape} and then {tuple(value.shape)}. "
                "Return means over the batch, and not a value for each example."
            )
        return value

    def interval(self) -> tuple[Vector, Vector]:
        assert self.shape is not None
        return interval(self.name, self.limits, self.shape)

    def names(self) -> list[str]:
        if self.size == 1:
            return [self.name]
        return [f"{self.name}[{row}]" for row in range(self.size)]

    def require_gradient(self, value: Any) -> None:
        if not value.requires_grad:
            raise UsageError(NO_GRADIENT.format(name=self.name))


def interval(name: str, limits: Iterable[Any], shape: tuple[int, ...]) -> tuple[Vector, Vector]:
    """A pair of limits, for each entry of a tensor of that shape."""
    sides, size = [], math.prod(shape)
    for side in map(on_host, limits):
        if np.ndim(side) and np.size(side) != size:
            try:
                side = np.broadcast_to(side, shape)
            except ValueError:
                raise UsageError(
                    f"{name} has the shape {shape}, and a limit {np.shape(side)}."
                ) from None
        sides.append(np.ravel(side) if np.ndim(side) else side)
    return validation.interval(name, sides[0], sides[1], size)


def blocks_of(given: Any) -> list[Block]:
    one = isinstance(given, tuple | list) and given and callable(given[0])
    if one or isinstance(given, Mapping) or not isinstance(given, Iterable):
        given = () if given is None else (given,)
    return [_block(f"constraints[{index}]", item) for index, item in enumerate(given)]


def _block(name: str, item: Any) -> Block:
    if all(hasattr(item, key) for key in ("fun", "lb", "ub")):
        item = item.fun, item.lb, item.ub
    match item:
        case (function, lower, upper, *data) if (
            callable(function) and not callable(lower) and len(data) <= 1
        ):
            required = _required(function)
        case _:
            raise UsageError(f"{name} must be {_FORM}, not {item!r:.60}.")
    if len(required) not in (1, 2):
        raise UsageError(
            f"The function of {name} must be fun(model), fun(outputs, batch) or fun(model, batch)."
        )
    if data and len(required) == 1:
        raise UsageError(f"{name} has data, so its function must take a batch too.")
    return Block(name, function, (lower, upper), len(required) == 2, required[0] == "model", *data)


def _required(function: Callable[..., Any]) -> list[str]:
    plain = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    function = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        parameters = signature(function).parameters.values()
    except (TypeError, ValueError):  # a compiled function has no signature
        return []
    return [p.name for p in parameters if p.kind in plain and p.default is p.empty]


def flat(values: list[Any]) -> Vector:
    parts = [value.detach().cpu().double().numpy().ravel() for value in values]
    return np.concatenate(parts, dtype=float) if parts else np.zeros(0)


def weighted(values: list[Any], weights: Vector) -> list[tuple[Any, Any]]:
    """Each block's values with their share of the weights, unless those are all zero."""
    pairs, start = [], 0
    for value in values:
        own = weights[start : (start := start + value.numel())]
        if value.requires_grad and own.any():
            pairs.append((value, torch.from_numpy(own.reshape(value.shape)).to(value)))
    return pairs
