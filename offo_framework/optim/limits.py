"""The pairs of limits that a user gives, and the tensors that go with them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from offo_framework.errors import UsageError
from offo_framework.sources.network.constraints import interval
from offo_framework.tensors import beside, on_host


class Limits:
    def __init__(self, pairs: Any) -> None:
        if not (
            isinstance(pairs, list | tuple)
            and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs)
        ):
            raise UsageError(
                f"limits must be a list of pairs, such as [(None, 0.2)], not {pairs!r:.60}."
            )
        self.pairs = [tuple(map(on_host, pair)) for pair in pairs]
        for index, pair in enumerate(self.pairs):
            if not any(map(np.ndim, pair)):  # the others need their tensor's shape
                interval(f"limits[{index}]", pair, ())
        #: Of the constraints' tensors. They are known from the first call on.
        self.shapes: list[tuple[int, ...]] | None = None

    def checked(self, values: Any) -> list[Any]:
        """The tensors, each flattened."""
        values = [values] if torch.is_tensor(values) else values
        if not (isinstance(values, Sequence) and len(values) == len(self.pairs)):
            given = f"{len(values)}" if isinstance(values, Sequence) else type(values).__name__
            raise UsageError(
                f"Give a list with a tensor for each of the {len(self.pairs)} pairs of limits, "
                f"not {given}."
            )
        for index, value in enumerate(values):
            if not (torch.is_tensor(value) and value.is_floating_point()):
                kind = value.dtype if torch.is_tensor(value) else type(value).__name__
                raise UsageError(f"constraints[{index}] must be a real tensor, not {kind}.")
            if self.shapes is not None and value.shape != self.shapes[index]:
                raise UsageError(
                    f"constraints[{index}] had the shape {self.shapes[index]} and now has "
                    f"{tuple(value.shape)}. Give means over the batch, and not a value for each "
                    "example."
                )
        if self.shapes is None:
            self.shapes = [tuple(value.shape) for value in values]
        return [value.reshape(-1) for value in values]

    def sides(self, other: Any) -> tuple[Any, Any]:
        """The lower and upper limit of each row, on that tensor's device."""
        assert self.shapes is not None
        found = [
            interval(f"limits[{index}]", pair, shape)
            for index, (pair, shape) in enumerate(zip(self.pairs, self.shapes, strict=True))
        ]
        lower, upper = (np.concatenate(side) for side in zip(*found, strict=True))
        return beside(other, lower), beside(other, upper)

    def shaped(self, rows: Any) -> list[Any]:
        """A number for each row, as a new tensor for each constraint."""
        assert self.shapes is not None
        parts = rows.clone().split([math.prod(shape) for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]
