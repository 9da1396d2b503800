"""The loss and the sampled constraints on all the data, as the finished model gives them."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from offo_framework.arrays import Vector
from offo_framework.problems.products import FullBatch
from offo_framework.sources.network.batch import Batch, like, parts_of, size_of
from offo_framework.sources.network.constraints import Block, flat
from offo_framework.sources.network.module import Network

# These thresholds are our own choices.

#: Batches are joined up to so many examples, or so many numbers, for a constraint's value.
MOST_EXAMPLES, MOST_ENTRIES = 8192, 2**23
#: A constraint is no mean if joining batches moves it by so many standard errors.
BIASED = 3.0


def take(
    network: Network,
    loss: Callable[[Any, Batch], Any] | None,
    blocks: list[Block],
    batches: Iterable[Batch],
) -> FullBatch:
    """A ratio of two means, such as a group's rate, is taken on many batches at once."""
    losses, sizes, values, model = [], [], [], network.model
    predicts = loss is not None or not all(block.takes_model for block in blocks)
    joined: list[tuple[Vector, int]] = []
    waiting: list[Batch] = []
    examples = entries = 0

    def join() -> None:
        parts = [torch.cat(column) for column in zip(*waiting, strict=True)]
        outputs, together = parts[0] if predicts else None, like(batch, parts[predicts:])
        joined.append((flat([block(model, outputs, together) for block in blocks]), examples))

    for batch in batches:
        outputs = network.predict(batch) if predicts else None
        losses.append(0.0 if loss is None else float(loss(outputs, batch).detach()))
        sizes.append(size_of(batch, outputs))
        if not blocks:
            continue
        values.append(flat([block(model, outputs, batch) for block in blocks]))
        parts: Batch = (outputs,) * predicts + parts_of(batch)
        if not (parts and _can_join(parts, waiting[0] if waiting else parts, sizes[-1])):
            joined.append((values[-1], sizes[-1]))
            continue
        waiting.append(parts)
        examples, entries = examples + sizes[-1], entries + sum(part.numel() for part in parts)
        if examples >= MOST_EXAMPLES or entries >= MOST_ENTRIES:
            join()
            waiting, examples, entries = [], 0, 0
    if waiting:
        join()
    objective = float(np.average(losses, weights=sizes))
    if not blocks:
        return FullBatch(objective, np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool))
    whole, seen = _mean(*zip(*joined, strict=True)), np.ma.masked_invalid(values)
    errors = (seen.std(axis=0, ddof=1) / np.sqrt(seen.count(axis=0))).filled(0.0)
    biased = (np.abs(whole - _mean(values, sizes)) > BIASED * errors) & (errors > 0)
    return FullBatch(objective, whole, errors, biased)


def merged(objective: float, parts: list[tuple[Vector, FullBatch]]) -> FullBatch:
    """Of several data sets, each of which comes with the places of its constraints."""
    order = np.argsort(np.concatenate([places for places, _ in parts]))
    columns = zip(*(found[1:] for _, found in parts), strict=True)
    return FullBatch(objective, *(np.concatenate(column)[order] for column in columns))


def _can_join(parts: Batch, others: Batch, size: int) -> bool:
    return all(
        torch.is_tensor(part) and part.shape == (size, *other.shape[1:])
        for part, other in zip(parts, others, strict=True)
    )


def _mean(values: Any, sizes: Any) -> Vector:
    """Over the batches that define each value."""
    return np.ma.filled(np.ma.average(np.ma.masked_invalid(values), 0, sizes), np.nan)
