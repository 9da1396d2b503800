"""Tries a model's functions on a batch, so that a fault shows before the first step."""

from collections.abc import Callable
from typing import Any

import torch

from offo_framework.errors import UsageError
from offo_framework.sources.network.batch import Batch, like, parts_of, size_of
from offo_framework.sources.network.constraints import Block
from offo_framework.sources.network.data import Data
from offo_framework.sources.network.module import Network

#: A function counts as exact if so many calls agree to this share. Our choices.
CALLS, SAME = 3, 1e-5


def is_random(network: Network, block: Block) -> bool:
    values = []
    for seed in range(CALLS):
        with network.mode(False, seed):
            values.append(block(network.current()).detach())
    slack = SAME * float(values[0].nan_to_num().abs().max()) if values[0].numel() else 0.0
    return not all(torch.allclose(values[0], v, SAME, slack, equal_nan=True) for v in values[1:])


def try_out(
    network: Network, objective: Callable[[Any, Batch], Any], blocks: list[Block], data: Data
) -> bool:
    """True if the model's two modes differ, and a sampled constraint may see that."""
    batch = next(data.everything())
    with network.mode(training=True):
        outputs = network.forward(batch)
        loss = objective(outputs, batch)
    if not loss.requires_grad:
        raise UsageError("The loss has no gradient. Look for argmax, .detach() or .item().")
    if not loss.isfinite():
        raise UsageError(f"The loss is {loss.item()} at the start. Check the data and the loss.")
    network.layout.gradient([loss], [torch.ones_like(loss)], keep=False)  # a fault shows now
    with network.mode(training=False):
        try:
            plain = network.predict(batch)
        except RuntimeError:  # as from autograd.grad inside the model
            network.differentiates = True
            plain = network.predict(batch)
    for block in blocks:
        if block.sampled:
            _try_sampled(network, block, next((block.data or data).everything()))
            continue
        with network.mode(training=False):
            block.require_gradient(value := block(network.current()))
        if not value.isfinite().all():
            raise UsageError(f"{block.name} is NaN or infinite at the start.")
    return not (torch.is_tensor(plain) and torch.equal(plain, outputs))


def _try_sampled(network: Network, block: Block, batch: Batch) -> None:
    """A value for each example changes its shape on a shorter batch, which the block refuses."""

    def value(batch: Batch) -> Any:
        return block(
            network.current(), None if block.takes_model else network.forward(batch), batch
        )

    with network.mode(training=True):
        block.require_gradient(found := value(batch))
    size, parts = size_of(batch), parts_of(batch)
    if size > 2 and size in found.shape:
        with network.mode(training=False):
            value(like(batch, (p[1:] if torch.is_tensor(p) and p.ndim else p for p in parts)))
