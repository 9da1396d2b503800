"""Means over the processes that train one model together."""

from typing import Any

import torch
from torch import distributed


def are_many(group: Any) -> bool:
    running = distributed.is_available() and distributed.is_initialized()
    return running and distributed.get_world_size(group) > 1


def mean(tensor: Any, group: Any) -> Any:
    """It overwrites the tensor."""
    if are_many(group):
        distributed.all_reduce(tensor, group=group)
        tensor /= distributed.get_world_size(group)
    return tensor


def mean_of_defined(values: Any, group: Any) -> Any:
    """Each entry's, over the processes where it is finite."""
    if not are_many(group):
        return values
    known = values.isfinite()
    total, count = mean(torch.stack([torch.where(known, values, 0.0), known.to(values)]), group)
    return total / count
