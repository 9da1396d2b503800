"""Parameters as one vector on their device."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from offo_framework.errors import UsageError

#: For PyTorch's errors that hold these words.
ADVICE = {
    "use_reentrant": "Give torch.utils.checkpoint the argument use_reentrant=False.",
    "donated buffer": "Set torch._functorch.config.donated_buffer = False before torch.compile.",
}


class Layout:
    def __init__(self, parameters: Sequence[Any]) -> None:
        if len(devices := {str(parameter.device) for parameter in parameters}) > 1:
            raise UsageError(f"The parameters must be on one device, not on {sorted(devices)}.")
        self.parameters, self.device = parameters, parameters[0].device
        kinds = (parameter.dtype for parameter in parameters)
        #: The vector's precision, which is at least float32.
        self.dtype = functools.reduce(torch.promote_types, kinds, torch.float32)
        self.empty = torch.empty(0, dtype=self.dtype, device=self.device)
        self.sizes = [parameter.numel() for parameter in parameters]
        ends = [0, *itertools.accumulate(self.sizes)]
        self.size, self.places = ends[-1], [slice(*pair) for pair in itertools.pairwise(ends)]
        self.blocks = [place for place in self.places if place.stop > place.start]

    def joined(self, parts: Iterable[Any]) -> Any:
        """A new vector, from a tensor for each parameter. None stands for zeros."""
        pieces = [
            self.empty.new_zeros(size) if part is None else part.detach().to_dense().reshape(-1)
            for part, size in zip(parts, self.sizes, strict=True)
        ]
        return torch.cat(pieces).to(self.dtype)

    def parts(self, vector: Any) -> list[Any]:
        """Views of it, in the parameters' shapes."""
        pairs = zip(vector.split_with_sizes(self.sizes), self.parameters, strict=True)
        return [part.view_as(parameter) for part, parameter in pairs]

    def gradient(self, outputs: Sequence[Any], weights: Sequence[Any], keep: bool) -> Any:
        """Of the outputs' weighted sum. ``keep`` keeps their graph for another such product."""
        if not outputs:
            return self.empty.new_zeros(self.size)
        try:
            parts = torch.autograd.grad(
                outputs, self.parameters, weights, retain_graph=keep, allow_unused=True
            )
        except RuntimeError as error:
            for sign, advice in ADVICE.items():
                if sign in str(error):
                    raise UsageError(advice) from None
            raise
        return self.joined(parts)
