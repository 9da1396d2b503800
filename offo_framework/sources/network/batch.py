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


def converted(batch: Any, dtype: Any) -> Batch:
    """Real numbers take the model's precision."""
    if not isinstance(batch, torch.Tensor | tuple | list | Mapping):
        raise UsageError(
            f"A batch must be (inputs, targets, ...) or a dict, not {type(batch).__name__}. "
            "Give the DataLoader a collate_fn that returns one."
        )
    batch = (batch,) if isinstance(batch, torch.Tensor) else batch
    parts = parts_of(batch)
    return like(
        batch, (p.to(dtype) if torch.is_tensor(p) and p.is_floating_point() else p for p in parts)
    )


def size_of(batch: Batch, outputs: Any = None) -> int:
    return next((len(p) for p in (*parts_of(batch), outputs) if torch.is_tensor(p) and p.ndim), 1)


def targets_of(batch: Batch) -> Any:
    """What the loss gets. Data without targets are their own."""
    return batch if isinstance(batch, Mapping) else batch[min(len(batch) - 1, 1)]
