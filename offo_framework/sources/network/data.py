"""Training data as numbered batches: each epoch has every example once, in an order of its own."""

import itertools
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from offo_framework.errors import UsageError
from offo_framework.problems.products import Key

Batch = tuple[Any, ...]

# These sizes are our own choices.

#: The default number of examples in a batch.
BATCH_SIZE = 64
#: A pass over the data cuts tensors into at least so many batches, whose scatter gives its errors.
LEAST_PARTS = 16


class Data:
    #: The number of batches in an epoch.
    epoch: int

    def batch(self, key: Key) -> Batch:
        raise NotImplementedError

    def drawn(self, rng: np.random.Generator) -> Batch:
        """For a method that assumes independent samples."""
        raise NotImplementedError

    def everything(self, parts: bool = False) -> Iterator[Batch]:
        """One epoch, the same each time. ``parts`` asks for several batches, if possible."""
        raise NotImplementedError


def batches_of(data: Any, size: int | None, dtype: Any) -> Data:
    if size is not None and not (isinstance(size, numbers.Integral) and size >= 1):
        raise UsageError(f"batch_size must be a whole number from 1, not {size!r}.")
    if isinstance(data, DataLoader):
        if size is not None:
            raise UsageError("A DataLoader has its own batch size. Leave batch_size out.")
        return Loaded(data, dtype)
    if type(data) is TensorDataset:
        data = data.tensors
    if isinstance(data, Dataset):
        shuffle = not isinstance(data, IterableDataset)
        return Loaded(DataLoader(data, size or BATCH_SIZE, shuffle=shuffle), dtype)
    parts = data if isinstance(data, tuple | list) else (data,)
    if not (parts and all(isinstance(p, torch.Tensor | np.ndarray) and p.ndim for p in parts)):
        raise UsageError(
            "data must be tensors, as in (inputs, targets), a Dataset or a DataLoader, not "
            f"{_described(data)}."
        )
    return Tensors(
        _converted([torch.as_tensor(p).detach() for p in parts], dtype), size or BATCH_SIZE
    )


class Tensors(Data):
    """The batches differ in size by at most one, so that none is too small."""

    def __init__(self, tensors: Batch, size: int) -> None:
        lengths = [len(tensor) for tensor in tensors]
        if len(set(lengths)) > 1 or not lengths[0]:
            raise UsageError(f"The tensors in data must have one length above 0, not {lengths}.")
        for index, tensor in enumerate(tensors):
            if tensor.is_floating_point() and tensor.sum().isnan() and tensor.isnan().any():
                raise UsageError(f"data[{index}] holds NaN. Fill in or drop those examples.")
        self._tensors, self._count = tensors, lengths[0]
        self.epoch = -(-self._count // size)
        self._shuffled: tuple[Any, Any] = None, None

    def batch(self, key: Key) -> Batch:
        epoch, index = divmod(key.position, self.epoch)
        if self._shuffled[0] != (key.seed, epoch):
            self._shuffled = (key.seed, epoch), self._split([key.seed, epoch], self.epoch)
        return self._rows(self._shuffled[1][index])

    def drawn(self, rng: np.random.Generator) -> Batch:
        size = -(-self._count // self.epoch)
        return self._rows(torch.from_numpy(rng.choice(self._count, size, replace=False)))

    def everything(self, parts: bool = False) -> Iterator[Batch]:
        count = max(self.epoch, min(LEAST_PARTS, self._count // 2)) if parts else self.epoch
        return map(self._rows, self._split(0, count))

    def _split(self, seed: Any, parts: int) -> Any:
        order = np.random.default_rng(seed).permutation(self._count)
        return torch.from_numpy(order).tensor_split(parts)

    def _rows(self, rows: Any) -> Batch:
        return tuple(tensor.index_select(0, rows) for tensor in self._tensors)


class Loaded(Data):
    """The loader shuffles by PyTorch's generator, which is seeded here for each epoch."""

    def __init__(self, loader: Any, dtype: Any) -> None:
        self._loader, self._dtype = loader, dtype
        try:
            self.epoch = len(loader)
        except TypeError:
            self.epoch = sum(1 for _ in self.everything())
        if not self.epoch:
            raise UsageError("The DataLoader gives no batch.")
        self._stream: Iterator[Batch] = iter(())
        self._last: tuple[tuple[int, int] | None, int, Batch] = None, 0, ()
        self._draws = 0

    def batch(self, key: Key) -> Batch:
        epoch, index = divmod(key.position, self.epoch)
        current, reached, batch = self._last
        if current != (key.seed, epoch) or index < reached:
            self._stream, reached = self._pass(key.seed, epoch), -1
        for _ in range(index - reached):
            if not (batch := next(self._stream, ())):
                raise UsageError(f"The DataLoader ended before its {self.epoch} batches.")
        self._last = (key.seed, epoch), index, batch
        return batch

    def drawn(self, rng: np.random.Generator) -> Batch:
        """A loader can only go on to its next batch."""
        self._draws += 1
        return self.batch(Key(0, self._draws - 1, 1))

    def everything(self, parts: bool = False) -> Iterator[Batch]:
        self._last = None, 0, ()  # a loader with persistent workers has only one iterator
        return self._pass(0, 0)

    def _pass(self, seed: int, epoch: int) -> Iterator[Batch]:
        seeds, stream = np.random.default_rng([seed, epoch]), None
        while True:
            state = torch.default_generator.get_state()
            torch.default_generator.manual_seed(int(seeds.integers(np.iinfo(np.int64).max)))
            try:
                stream = iter(self._loader) if stream is None else stream
                batch = next(stream, None)
            finally:
                torch.default_generator.set_state(state)
            if batch is None:
                return
            if not isinstance(batch, torch.Tensor | tuple | list):
                raise UsageError(
                    f"A batch must be a tuple (inputs, targets, ...), not {type(batch).__name__}. "
                    "Give the DataLoader a collate_fn that returns one."
                )
            yield _converted([batch] if isinstance(batch, torch.Tensor) else batch, self._dtype)


def _converted(parts: Any, dtype: Any) -> Batch:
    """Real numbers take the model's precision."""
    return tuple(
        part.to(dtype) if isinstance(part, torch.Tensor) and part.is_floating_point() else part
        for part in parts
    )


def _described(data: Any) -> str:
    if isinstance(data, tuple | list):
        return f"({', '.join(type(part).__name__ for part in itertools.islice(data, 2))}, ...)"
    return type(data).__name__
