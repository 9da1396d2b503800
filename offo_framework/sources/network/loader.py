"""A user's ``DataLoader``: passes that a seed repeats, and a loader that shows all its data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils import data as torch_data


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
    """With every example, whatever the loader weights or drops. After ``drop_last`` a model may
    need full batches, so the last is filled up with the first examples."""
    sampler, size = loader.sampler, loader.batch_size
    if isinstance(loader.dataset, torch_data.IterableDataset) or size is None:
        return loader
    if not (loader.drop_last or _is_uneven(sampler)):
        return loader
    rows = _rows(sampler, len(loader.dataset))
    batches = max(-(-len(rows) // size), 1)
    parts = np.array_split(np.resize(rows, batches * size) if loader.drop_last else rows, batches)
    return _like(loader, batch_sampler=[part.tolist() for part in parts])


def halves(loader: Any, share: float) -> tuple[Any, Any] | None:
    """Two shuffled loaders, of which the second has that share of the examples. The first keeps
    a sampler's weights. None if the loader does not draw single examples by their numbers."""
    sampler, size = loader.sampler, loader.batch_size
    if isinstance(loader.dataset, torch_data.IterableDataset) or size is None:
        return None
    rows = np.random.default_rng(1).permutation(np.unique(_rows(sampler, len(loader.dataset))))
    held = int(share * len(rows))
    if held < (size if loader.drop_last else 1):
        return None
    first, second = (
        torch_data.SubsetRandomSampler(each.tolist()) for each in (rows[held:], rows[:held])
    )
    if isinstance(sampler, torch_data.WeightedRandomSampler):
        weights = sampler.weights.index_fill(0, torch.from_numpy(rows[:held]), 0.0)
        first = torch_data.WeightedRandomSampler(weights, len(sampler))
    kept = {"batch_size": size, "drop_last": loader.drop_last}
    return _like(loader, sampler=first, **kept), _like(loader, sampler=second, **kept)


def _like(loader: Any, **sampling: Any) -> Any:
    return torch_data.DataLoader(
        loader.dataset,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        **sampling,
    )


def _is_uneven(sampler: Any) -> bool:
    """Whether one pass may show an example twice, or not at all."""
    if isinstance(sampler, torch_data.RandomSampler):
        return sampler.replacement or len(sampler) != len(sampler.data_source)
    return isinstance(sampler, torch_data.WeightedRandomSampler | torch_data.DistributedSampler)


def _rows(sampler: Any, count: int) -> np.ndarray:
    """All that it draws from, in a fixed order that is as random as its own."""
    rng = np.random.default_rng(0)
    if isinstance(sampler, torch_data.SubsetRandomSampler):
        return rng.permutation(np.array(list(sampler.indices)))
    if _is_uneven(sampler) or isinstance(sampler, torch_data.RandomSampler):
        return rng.permutation(len(sampler.weights) if hasattr(sampler, "weights") else count)
    return np.array(list(sampler))
