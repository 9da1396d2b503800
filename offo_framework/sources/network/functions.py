"""A model's loss and constraints as a problem's functions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from offo_framework.arrays import Matrix, Vector
from offo_framework.errors import UsageError
from offo_framework.problems.differences.sampled import SEEDS
from offo_framework.problems.generators import Bookmark
from offo_framework.problems.products import FullBatch, Key, Products, Sample
from offo_framework.problems.returned import CHUNK
from offo_framework.sources.network import checks, full_batch
from offo_framework.sources.network.batch import Batch, targets_of
from offo_framework.sources.network.constraints import blocks_of, flat, weighted
from offo_framework.sources.network.data import Data, Repeats, batches_of
from offo_framework.sources.network.module import Network
from offo_framework.tensors import Array, is_tensor, length, on_host


class Functions(Products):
    """Gradients are those of the model in training mode. The constraints' values are those of the
    model in evaluation mode, without dropout, since that is the model that will be used."""

    def __init__(
        self,
        model: Any,
        loss: Callable[..., Any],
        data: Any,
        constraints: Any,
        epochs: float | None,
        steps: int | None,
        batch_size: int | None,
    ) -> None:
        if not callable(loss) or isinstance(loss, type):
            raise UsageError(f"loss must be a function of outputs and targets, not {loss!r:.60}.")
        self.network, self._model, self._loss = Network(model), model, loss
        self._layout = layout = self.network.layout
        self.dtype, self.blocks = on_host(layout.empty).dtype, layout.blocks
        self._batch_size, self._steps = batch_size, steps
        self._data = batches_of(data, batch_size, layout.empty, steps)
        self.epoch = self._data.epoch
        self.budget = steps or math.ceil((epochs or 0) * self.epoch)
        self._blocks = blocks_of(constraints)
        for block in self._blocks:
            if block.data is not None:
                block.data = self.further(block.data)
            elif not block.sampled and checks.is_random(self.network, block):
                block.as_sampled(Repeats())
        self._exact = [block for block in self._blocks if not block.sampled]
        self._sampled = [block for block in self._blocks if block.sampled]
        #: For a data set, the part that gives the samples, and the part that is held out.
        self._training: dict[Data, Data] = {}
        self._held: dict[Data, Data] = {}
        #: The x that the model holds, and the exact constraints and the full batch there.
        self._x: Vector | None = None
        self._graph: list[Any] | None = None
        self._full_batch: FullBatch | None = None
        self._has_modes = checks.try_out(self.network, self._objective, self._blocks, self._data)
        marks = [np.full(block.size, block.sampled) for block in self._blocks]
        self._mask = np.concatenate(marks) if marks else np.zeros(0, dtype=bool)

    def further(self, data: Any) -> Data:
        """Another data set, in batches like the first unless it has its own."""
        size = None if isinstance(data, torch.utils.data.DataLoader) else self._batch_size
        return batches_of(data, size, self._layout.empty, self._steps)

    def constraint_fields(self) -> dict[str, Any]:
        """For ``Problem``, and through it for the methods that need matrices."""
        if not self._blocks:
            return {}
        lower, upper = zip(*(block.interval() for block in self._blocks), strict=True)
        fields = {
            "constraint_lower": np.concatenate(lower),
            "constraint_upper": np.concatenate(upper),
            "constraint_names": [name for block in self._blocks for name in block.names()],
        }
        if self._exact:
            fields |= {
                "constraints": lambda x: self.constraints(x.copy()),
                "jacobian": self._jacobian,
            }
        if self._sampled:
            samplers = {"sample_constraints": self._values, "sample_jacobian": self._slopes}
            fields |= samplers | {"sampled": self._mask}
        return fields

    def resident(self, x: Vector) -> Array:
        return self.network.resident(x)

    def constraints(self, x: Vector) -> Vector:
        self._load(x)
        return flat(self._exact_values())

    def pull(self, x: Vector, weights: Vector) -> Vector:
        self._load(x)
        return self._gradient(weighted(self._exact_values(), weights), keep=True)

    def sample(self, x: Vector, multipliers: Vector, key: Key, weight: float = 1.0) -> Sample:
        seed = (key.seed + key.position) % SEEDS
        return self._sample(x, multipliers, lambda data: data.batch(key), seed, weight)

    def full_batch(self, x: Vector) -> FullBatch:
        """It leaves the model at x, and ready for use."""
        if self._full_batch is None or not self.network.holds(x):
            self._load(1 * x)
            self.network.settle(self._data.everything())
            self._full_batch = self.measured(self._data)
        return self._full_batch

    def measured(self, main: Data, held: bool = False) -> FullBatch:
        """The model as it is, with these data for the loss and the constraints that have none.
        ``held`` keeps to the parts that are held out."""
        ends = np.cumsum([0, *(block.size for block in self._sampled)])
        groups: dict[Data, list[int]] = {main: []}
        for index, block in enumerate(self._sampled):
            groups.setdefault(block.data or main, []).append(index)
        parts = []
        with self.network.mode(training=False):
            for data, members in groups.items():
                batches = (self._held.get(data, data) if held else data).everything(bool(members))
                loss = self._objective if data is main else None
                blocks = [self._sampled[k] for k in members]
                places = np.array([row for k in members for row in range(*ends[k : k + 2])])
                parts.append((places, full_batch.take(self.network, loss, blocks, batches)))
        return full_batch.merged(parts[0][1].objective, parts)

    def hold_out(self) -> None:
        splits = {data: data.split() for data in self._constrained_sets()}
        self._training = {data: pair[0] for data, pair in splits.items() if pair}
        self._held = {data: pair[1] for data, pair in splits.items() if pair}

    def held_batches(self) -> Vector:
        counts = [self._held.get(data, data).measured for data in self._constrained_sets()]
        return np.repeat(counts, [block.size for block in self._sampled])

    def held_out(self, x: Vector) -> FullBatch | None:
        self.full_batch(x)
        whole = all(data in self._held for data in self._constrained_sets())
        return self.measured(self._data, held=True) if whole else None

    def _constrained_sets(self) -> list[Data]:
        return [block.data or self._data for block in self._sampled]

    def statistics(self) -> dict[str, Array]:
        return self.network.buffers()

    def __call__(self, x: Vector, rng: np.random.Generator, size: int) -> Vector:
        return self._mean(x, rng, size, 0 * self._mask, 1.0, "gradient")

    def sample_objective(self, x: Vector, rng: np.random.Generator) -> float:
        return float(self._mean(x, rng, 1, 0 * self._mask, 1.0, "objective"))

    def _values(self, x: Vector, rng: np.random.Generator, size: int) -> Vector:
        return self._mean(x, rng, size, 0 * self._mask, 0.0, "values")

    def _slopes(self, x: Vector, rng: np.random.Generator, size: int) -> Vector:
        start, units = Bookmark(rng), np.eye(self._mask.size)[self._mask]
        return np.array([self._mean(x, start.rewound(), size, u, 0.0, "gradient") for u in units])

    def _mean(
        self,
        x: Vector,
        rng: np.random.Generator,
        size: int,
        multipliers: Vector,
        weight: float,
        part: str,
    ) -> Any:
        x = x.copy()

        def one() -> Any:
            sets = [self._data, *(block.data for block in self._sampled if block.data)]
            batches = {data: data.drawn(rng) for data in sets}
            seed = int(rng.integers(SEEDS))
            return getattr(self._sample(x, multipliers, batches.__getitem__, seed, weight), part)

        return sum(one() for _ in range(size)) / size

    def _sample(
        self,
        x: Vector,
        multipliers: Vector,
        pick: Callable[[Data], Batch],
        seed: int,
        weight: float,
    ) -> Sample:
        self._load(x)
        self._full_batch = None  # training mode changes the model's statistics
        own, weights = multipliers[~self._mask], multipliers[self._mask]
        terms = weighted(self._exact_values(), own) if own.any() else []
        network = self.network

        def trained(data: Data) -> Batch:
            return pick(self._training.get(data, data))

        batch = trained(self._data)
        with network.mode(True, seed):
            outputs = network.forward(batch)
            loss = self._objective(outputs, batch)
            rows = self._rows(network.forward, trained, {self._data: (outputs, batch)})
        terms += [(loss, torch.full_like(loss, weight))] if weight else []
        values = flat(rows)
        undefined = ~np.isfinite(values)
        more = weighted(rows, np.where(undefined, 0.0, weights))
        gradient = self._gradient(terms + more, keep=bool(undefined.any()))
        if undefined.any() and not math.isfinite(length(gradient)):  # 0/0 spoils it at any weight
            defined = [pair for pair in more if pair[0].isfinite().all()]
            gradient = self._gradient(terms + defined, keep=False)
        self._graph = None
        if rows and self._has_modes:
            with network.mode(False, seed):
                values = flat(self._rows(network.predict, trained, {self._data: (None, batch)}))
        return Sample(gradient, values, loss.item())

    def _rows(
        self,
        forward: Callable[[Batch], Any],
        pick: Callable[[Data], Batch],
        known: dict[Data, tuple[Any, Batch]],
    ) -> list[Any]:
        """The sampled constraints. ``known`` has the outputs and the batch of some data sets."""
        rows = []
        for block, data in zip(self._sampled, self._constrained_sets(), strict=True):
            outputs, batch = known.get(data) or (None, pick(data))
            known[data] = (
                forward(batch) if outputs is None and not block.takes_model else outputs,
                batch,
            )
            rows.append(block(self._model, *known[data]))
        return rows

    def _jacobian(self, x: Vector) -> Matrix:
        """Sparse, since a constraint on one layer or unit leaves the others out."""
        self._load(x.copy())
        layout, pieces = self._layout, []
        for value in self._exact_values():
            value = value.reshape(-1)
            reached = torch.autograd.grad(
                value.sum(), layout.parameters, retain_graph=True, allow_unused=True
            )
            used = [index for index, part in enumerate(reached) if part is not None]
            columns = np.concatenate([np.r_[layout.places[index]] for index in used])
            for rows in torch.arange(len(value)).split(max(CHUNK // columns.size, 1)):
                units = torch.nn.functional.one_hot(rows, len(value)).to(value)
                inputs = [layout.parameters[index] for index in used]
                parts = torch.autograd.grad(
                    value, inputs, units, retain_graph=True, is_grads_batched=True
                )
                found = on_host(torch.cat([part.reshape(len(rows), -1) for part in parts], 1))
                row, column = np.divmod(np.flatnonzero(found != 0), columns.size)
                entries = found[row, column], (row, columns[column])
                pieces.append(sp.csr_array(entries, (len(rows), layout.size), float))
        return sp.vstack(pieces, "csr")

    def _load(self, x: Vector) -> None:
        if x is not self._x:
            self.network.write(x)
            self._x, self._graph, self._full_batch = x, None, None

    def _exact_values(self) -> list[Any]:
        if not self._exact:
            return []
        if self._graph is None:
            with self.network.mode(training=False):
                model = self.network.current()
                self._graph = [block(model) for block in self._exact]
        return self._graph

    def _objective(self, outputs: Any, batch: Batch) -> Any:
        loss = self._loss(outputs, targets_of(batch))
        if not (torch.is_tensor(loss) and loss.numel() == 1):
            found = f"shape {tuple(loss.shape)}" if torch.is_tensor(loss) else type(loss).__name__
            raise UsageError(f"loss must return a tensor with one number, the mean, not {found}.")
        return loss

    def _gradient(self, terms: list[tuple[Any, Any]], keep: bool) -> Vector:
        found = self._layout.gradient([t[0] for t in terms], [t[1] for t in terms], keep)
        return found if is_tensor(self._x) else on_host(found)
