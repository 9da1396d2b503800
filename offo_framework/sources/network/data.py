"""Training data as numbered batches: each epoch has every example once, in an order of its own."""

import itertools
import numbers
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from offo_framework.arrays import Vector
from offo_framework.errors import UsageError
from offo_framework.problems.products import Key
from offo_framework.sources.network.batch import Batch, converted, like, parts_of
from offo_framework.sources.network.loader import halves, seeded_pass, whole

# These sizes are our own choices.

#: The default number of examples in a batch.
BATCH_SIZE = 64
#: A pass over the data cuts tensors into at least so many batches, whose scatter gives its errors.
LEAST_PARTS = 16
#: Where draws never end, so many of them stand for all the data.
ENOUGH = 256
#: For a ``confidence``, this share of the examples is held out.
HELD_OUT = 0.25
#: A stream that is being counted may be endless once it has given so many batches.
SUSPICIOUS = 10_000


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

    @property
    def measured(self) -> int:
        """The number of batches in ``everything``."""
        return self.epoch

    def split(self) -> "tuple[Data, Data] | None":
        """A part for gradients and one that is held out, if that can be done. Draws that never
        repeat serve as both."""
        return self, self


def batches_of(data: Any, size: int | None, model: Any, steps: int | None = None) -> Data:
    """With a budget in ``steps``, a stream need not end. ``model`` is as in ``converted``."""
    if size is not None and not (isinstance(size, numbers.Integral) and size >= 1):
        raise UsageError(f"batch_size must be a whole number from 1, not {size!r}.")
    if isinstance(data, DataLoader):
        if size is not None:
            raise UsageError("A DataLoader has its own batch size. Leave batch_size out.")
        return Loaded(data, model, steps)
    if type(data) is TensorDataset:
        data = data.tensors
    if isinstance(data, Dataset):
        shuffle = not isinstance(data, IterableDataset)
        return Loaded(DataLoader(data, size or BATCH_SIZE, shuffle=shuffle), model, steps)
    data = data if isinstance(data, tuple | list | Mapping) else (data,)
    parts = parts_of(data)
    if not (parts and all(isinstance(p, torch.Tensor | np.ndarray) and p.ndim for p in parts)):
        kinds = ", ".join(type(part).__name__ for part in parts[:2])
        raise UsageError(
            "data must be tensors, as in (inputs, targets) or in a dict, a Dataset or a "
            f"DataLoader, not {kinds or 'nothing'}."
        )
    tensors = like(data, (torch.as_tensor(part).detach() for part in parts))
    return Tensors(tensors, size or BATCH_SIZE, model)


class Repeats(Data):
    """For a constraint that makes its own draws."""

    epoch = ENOUGH

    def batch(self, key: Key) -> Batch:
        return ()

    def drawn(self, rng: np.random.Generator) -> Batch:
        return ()

    def everything(self, parts: bool = False) -> Iterator[Batch]:
        return itertools.repeat((), ENOUGH)


class Tensors(Data):
    """The batches differ in size by at most one, so that none is too small. The tensors stay where
    they are, and only a batch goes to the model's device."""

    def __init__(self, tensors: Batch, size: int, model: Any, rows: Vector | None = None) -> None:
        """``rows`` are the examples that it has, by default all."""
        lengths = [len(tensor) for tensor in parts_of(tensors)]
        if len(set(lengths)) > 1 or not lengths[0]:
            raise UsageError(f"The tensors in data must have one length above 0, not {lengths}.")
        for index, tensor in tensors.items() if isinstance(tensors, dict) else enumerate(tensors):
            if tensor.is_floating_point() and tensor.sum().isnan() and tensor.isnan().any():
                raise UsageError(f"data[{index!r}] holds NaN. Fill in or drop those examples.")
        self._own = np.arange(lengths[0]) if rows is None else rows
        self._tensors, self._count, self._model, self._size = tensors, len(self._own), model, size
        self.epoch = -(-self._count // size)
        self._shuffled: tuple[Any, Any] = None, None

    def batch(self, key: Key) -> Batch:
        epoch, index = divmod(key.position, self.epoch)
        if self._shuffled[0] != (key.seed, epoch):
            self._shuffled = (key.seed, epoch), self._batches([key.seed, epoch], self.epoch)
        return self._rows(self._shuffled[1][index])

    def drawn(self, rng: np.random.Generator) -> Batch:
        size = -(-self._count // self.epoch)
        return self._rows(torch.from_numpy(rng.choice(self._own, size, replace=False)))

    def everything(self, parts: bool = False) -> Iterator[Batch]:
        count = max(self.epoch, min(LEAST_PARTS, self._count // 2)) if parts else self.epoch
        return map(self._rows, self._batches(0, count))

    def split(self) -> tuple[Data, Data] | None:
        order, held = np.random.default_rng(1).permutation(self._own), int(HELD_OUT * self._count)
        if not held:
            return None
        first, second = (
            Tensors(self._tensors, self._size, self._model, rows)
            for rows in (order[held:], order[:held])
        )
        return first, second

    def _batches(self, seed: Any, parts: int) -> Any:
        order = np.random.default_rng(seed).permutation(self._own)
        return torch.from_numpy(order).tensor_split(parts)

    def _rows(self, rows: Any) -> Batch:
        parts = (each.index_select(0, rows.to(each.device)) for each in parts_of(self._tensors))
        return converted(like(self._tensors, parts), self._model)


class Loaded(Data):
    """A stream of unknown length is counted. With a budget in steps it is one epoch, which begins
    again whenever it ends."""

    def __init__(self, loader: Any, model: Any, steps: int | None) -> None:
        self._loader, self._whole, self._model, self._endless = loader, whole(loader), model, False
        try:
            self.epoch = len(loader)
        except TypeError:
            self._endless = steps is not None
            self.epoch = self._counted() if steps is None else steps * any(self._pass(loader, 0, 0))
        if not self.epoch:
            raise UsageError("The DataLoader gives no batch.")
        self._stream: Iterator[Batch] = iter(())
        self._last: tuple[tuple[int, int] | None, int, Batch] = None, 0, ()
        self._draws = 0

    def batch(self, key: Key) -> Batch:
        epoch, index = divmod(key.position, self.epoch)
        current, reached, batch = self._last
        if current != (key.seed, epoch) or index < reached:
            rounds = itertools.count(epoch) if self._endless else [epoch]
            passes = (self._pass(self._loader, key.seed, each) for each in rounds)
            self._stream = itertools.chain.from_iterable(_while_any(passes))
            reached = -1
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
        return itertools.islice(self._pass(self._whole, 0, 0), ENOUGH if self._endless else None)

    @property
    def measured(self) -> int:
        return min(self.epoch, ENOUGH) if self._endless else self.epoch

    def split(self) -> tuple[Data, Data] | None:
        if self._endless and sum(1 for _ in self.everything()) == ENOUGH:
            return self, self
        if (loaders := halves(self._loader, HELD_OUT)) is None:
            return None
        return Loaded(loaders[0], self._model, None), Loaded(loaders[1], self._model, None)

    def _pass(self, loader: Any, seed: int, epoch: int) -> Iterator[Batch]:
        return (converted(batch, self._model) for batch in seeded_pass(loader, seed, epoch))

    def _counted(self) -> int:
        count = 0
        for count, _ in enumerate(self.everything(), 1):
            if count == SUSPICIOUS:
                warnings.warn(
                    f"The stream has given {count:,} batches while they are counted. If it never "
                    "ends, give steps in place of epochs.",
                    stacklevel=1,
                )
        return count


def _while_any(passes: Iterator[Iterator[Batch]]) -> Iterator[Iterator[Batch]]:
    """A stream that can be read only once gives nothing the second time."""
    for each in passes:
        if (first := next(each, None)) is None:
            return
        yield itertools.chain([first], each)
