"""The further gradients of one step, from which the constraints' responses are learnt.

They are taken in ``lagrangian``, while the graph stands, and never touch a parameter's ``grad``.
"""

from typing import Any

import numpy as np
import torch

from offo_framework.optim import ranks
from offo_framework.optim.multipliers import Multipliers
from offo_framework.sources.network.layout import Layout
from offo_framework.tensors import noise
from offo_framework.updates import responses
from offo_framework.updates.controller import COUPLING, FURTHER, OBJECTIVE, OVERLAP


class Probe:
    """Its sums run over the batches of a step."""

    def __init__(self, layout: Layout, sizes: list[int], in_turns: list[bool], step: int) -> None:
        """``sizes`` are those of the constraints' tensors. ``in_turns`` says whose rows take turns.
        A tensor that turns out to have no second derivative joins those."""
        self._layout, self._sizes, self._in_turns, self._step = layout, sizes, in_turns, step
        self._turn = responses.turn(
            step, sum(n for n, own in zip(sizes, in_turns, strict=True) if own)
        )
        self._products_due = responses.product_due(step) and not all(in_turns)
        self._coupling_due = responses.product_due(step) and sum(sizes) > 1
        #: The tensor and the entry whose turn it is. None is the objective.
        self._row = None
        if self._turn is not None and self._turn >= 0:
            rows = [(k, row) for k, own in enumerate(in_turns) if own for row in range(sizes[k])]
            self._row = rows[self._turn]
        self._sums: dict[Any, Any] = {}
        self._calls = 0

    @property
    def is_due(self) -> bool:
        return self._turn is not None or self._products_due or self._coupling_due

    @property
    def needs_stepsizes(self) -> bool:
        return self._products_due

    def take(self, loss: Any, force: Any, values: list[Any], rows: Multipliers, size: Any) -> None:
        """``force`` is the constraints' part of the Lagrangian."""
        self._calls += 1
        if self._products_due and size is not None:
            direction = noise(size, np.random.default_rng(self._step)).mul_(size.sqrt())
            for index in np.flatnonzero(np.logical_not(self._in_turns)).tolist():
                try:
                    self._add(index, self._along(values[index], direction))
                except RuntimeError:  # as with fused attention, or a compiled model
                    self._in_turns[index] = True
        if self._coupling_due:
            self._add("change", self._of_sum(rows.change, values))
        if self._row is not None:
            self._add("turn", self._gradient(values[self._row[0]][self._row[1]]))
        elif self._turn is not None:
            self._add("turn", self._gradient(loss))
            self._add("force", self._gradient(force))
            weights = responses.mixture(rows.loop, rows.exact, np.random.default_rng(self._step))
            self._add("mixed", self._of_sum(weights, values))

    def found(self, direction: Any, size: Any, group: Any) -> tuple[Any, Any, Any]:
        """The responses of the rows and the objective, and which of them came from products. On
        the objective's turn also the length of ``direction`` over that of the Lagrangian's
        gradient, which clipping or a sum over batches makes other than 1."""
        means = {
            key: ranks.mean(total.div_(self._calls), group) for key, total in self._sums.items()
        }
        starts = np.cumsum([0, *self._sizes]).tolist()
        found = size.new_zeros(starts[-1] + len(FURTHER))
        by_products, ratio = torch.zeros_like(found, dtype=torch.bool), None
        for index in (key for key in means if isinstance(key, int)):
            place = slice(starts[index], starts[index + 1])
            found[place], by_products[place] = responses.of_product(means[index]), True
        if "turn" in means:
            row = OBJECTIVE if self._row is None else starts[self._row[0]] + self._row[1]
            found[row] = responses.of_gradient(means["turn"], size)
        if "force" in means:
            found[OVERLAP] = responses.of_overlap(means["turn"], means["mixed"], size)
            ratio = direction.norm() / means["force"].add_(means["turn"]).norm()
        if "change" in means:
            found[COUPLING] = responses.of_gradient(means["change"], size)
        return found, by_products, ratio

    def _add(self, key: Any, tensor: Any) -> None:
        self._sums[key] = self._sums[key].add_(tensor) if key in self._sums else tensor

    def _of_sum(self, weights: Any, values: list[Any]) -> Any:
        return self._gradient((weights * torch.cat(values).nan_to_num(0.0, 0.0, 0.0)).sum())

    def _gradient(self, value: Any) -> Any:
        outputs = [value] if value.requires_grad else []
        return self._layout.gradient(outputs, [torch.ones_like(value)], keep=True)

    def _along(self, value: Any, direction: Any) -> Any:
        """J direction, as the gradient of (Jᵀw)·direction in w."""
        layout, weights = self._layout, torch.zeros_like(value, requires_grad=True)
        if not value.requires_grad:
            return layout.empty.new_zeros(len(value))
        pulled = torch.autograd.grad(
            value, layout.parameters, weights, create_graph=True, allow_unused=True
        )
        pairs = [
            pair
            for pair in zip(pulled, layout.parts(direction), strict=True)
            if pair[0] is not None
        ]
        (product,) = torch.autograd.grad(
            [g for g, _ in pairs], weights, [d for _, d in pairs], retain_graph=True
        )
        return product.to(layout.dtype).contiguous()
