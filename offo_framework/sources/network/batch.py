"""One batch: a tuple, which may have names, or a mapping from names to tensors."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch

from offo_framework.errors import UsageError

Batch = Any


def parts_of(batch: Batch) -> tuple[Any, ...]:
    return tuple(batch.values() if isinstance(batch, Mapping) else batch)


def like(batch: Batch, parts: Iterable[Any]) -> Batch:
    """Those parts, under the names that the batch has."""
    if isinstance(batch, Mapping):
        return dict(zip(batch, parts, strict=True))
    return batch._make(parts) if hasattr(batch, "_make") else tuple(parts)


def converted(batch: Any, model: Any) -> Batch:
    """``model`` is a tensor with the device and the precision of the model's parameters."""
    if not isinstance(batch, torch.Tensor | tuple | list | Mapping):
        raise UsageError(
            f"A batch must be (inputs, targets, ...) or a dict, not {type(batch).__name__}. "
            "Give the DataLoader a collate_fn that returns one."
        )
    batch = (batch,) if isinstance(batch, torch.Tensor) else batch
    return like(batch, (_moved(part, model) for part in parts_of(batch)))


def _moved(part: Any, model: Any) -> Any:
    if torch.is_tensor(part):
        return part.to(model if part.is_floating_point() else model.device)
    if type(part) in (list, tuple):
        return type(part)(_moved(each, model) for each in part)
    if type(part) is dict:
        return converted(part, model)
    return part.to(model.device) if hasattr(part, "to") else part


def size_of(batch: Batch, outputs: Any = None) -> int:
    return next((len(p) for p in (*parts_of(batch), outputs) if torch.is_tensor(p) and p.ndim), 1)


def targets_of(batch: Batch) -> Any:
    """What the loss gets. Data without targets are their own."""
    return batch if isinstance(batch, Mapping) else batch[min(len(batch) - 1, 1)]
