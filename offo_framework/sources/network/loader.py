"""A user's ``DataLoader``: passes that a seed repeats, and a loader that shows all its data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils import data as torch_data

#: These draw from the whole data set, whatever share of it one pass shows.
_OF_ALL = (
    torch_data.WeightedRandomSampler,
    torch_data.RandomSampler,
    torch_data.DistributedSampler,
)


def seeded_pass(loader: Any, seed: int, epoch: int) -> Iterator[Any]:
    """Every generator that the loader may use is seeded for each batch, and then put back."""
    batches = loader.batch_sampler
    samplers: list[Any] = [loader.sampler, getattr(batches, "sampler", None), batches]
    for sampler in samplers:
        if hasattr(sampler, "set_epoch"):
            sampler.set_epoch(epoch)
    own = (getattr(each, "generator", None) for each in (loader, *samplers))
    generators = [torch.default_generator, *(g for g in own if isinstance(g, torch.Generator))]
    seeds, stream = np.random.default_rng([seed, epoch]), None
    while True:
        states, number = [g.get_state() for g in generators], seeds.integers(np.iinfo(np.int64).max)
        try:
            for generator in generators:
                generator.manual_seed(int(number))
            stream = iter(loader) if stream is None else stream
            batch = next(stream, None)
        finally:
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)
        if batch is None:
            return
        yield batch


def whole(loader: Any) -> Any:
    """With each example once, whatever the loader weights or drops. Its batches are shuffled and
    nearly equal in size. A stream, or a loader that does not make the batches, stays as it is."""
    if isinstance(loader.dataset, torch_data.IterableDataset) or loader.batch_size is None:
        return loader
    if isinstance(loader.sampler, _OF_ALL):
        rows = list(range(len(getattr(loader.sampler, "weights", loader.dataset))))
    elif isinstance(loader.sampler, torch_data.SubsetRandomSampler):
        rows = list(loader.sampler.indices)
    else:
        rows = list(loader.sampler)
    order = np.random.default_rng(0).permutation(len(rows))
    parts = np.array_split(order, max(-(-len(rows) // loader.batch_size), 1))
    return torch_data.DataLoader(
        loader.dataset,
        batch_sampler=[[rows[index] for index in part] for part in parts],
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )
