"""A model's loss and constraints as a problem's functions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from offo_framework.arrays import Matrix, Vector, is_finite
from offo_framework.errors import UsageError
from offo_framework.problems.differences.sampled import SEEDS
from offo_framework.problems.generators import Bookmark
from offo_framework.problems.products import FullBatch, Key, Products, Sample
from offo_framework.problems.returned import CHUNK
from offo_framework.sources.network import full_batch
from offo_framework.sources.network.constraints import blocks_of, flat, weighted
from offo_framework.sources.network.data import Batch, batches_of
from offo_framework.sources.network.module import Network


class Functions(Products):
    """Gradients are those of the model in training mode. The constraints' values are those of the
    model in evaluation mode, without dropout, since that is the model that will be used."""

    def __init__(
        self,
        model: Any,
        loss: Callable[..., Any],
        data: Any,
        constraints: Any,
        epochs: float,
        batch_size: int | None,
    ) -> None:
        if not callable(loss) or isinstance(loss, type):
            raise UsageError(f"loss must be a function of outputs and targets, not {loss!r:.60}.")
        self.network, self._model, self._loss = Network(model), model, loss
        self.dtype, self.blocks = (
            self.network.dtype,
            [p for p in self.network.places if p.stop > p.start],
        )
        self._data = batches_of(data, batch_size, getattr(torch, self.dtype.name))
        self.epoch = self._data.epoch
        self.budget = math.ceil(epochs * self.epoch)
        self._blocks = blocks_of(constraints)
        self._exact = [block for block in self._blocks if not block.sampled]
        self._sampled = [block for block in self._blocks if block.sampled]
        #: The x that the model holds, and the exact constraints and the full batch there.
        self._x: Vector | None = None
        self._graph: list[Any] | None = None
        self._full_batch: FullBatch | None = None
        self._has_modes = self._try_out()
        marks = [np.full(block.size, block.sampled) for block in self._blocks]
        self._mask = np.concatenate(marks) if marks else np.zeros(0, dtype=bool)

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

    def constraints(self, x: Vector) -> Vector:
        self._load(x)
        return flat(self._exact_values())

    def pull(self, x: Vector, weights: Vector) -> Vector:
        self._load(x)
        return self._gradient(weighted(self._exact_values(), weights), keep=True)

    def sample(self, x: Vector, multipliers: Vector, key: Key, weight: float = 1.0) -> Sample:
        seed = (key.seed + key.position) % SEEDS
        return self._sample(x, multipliers, self._data.batch(key), seed, weight)

    def full_batch(self, x: Vector) -> FullBatch:
        """It leaves the model at x, and ready for use."""
        if self._full_batch is None or not self.network.holds(x):
            self._load(x.copy())
            self.network.settle(batch[0] for batch in self._data.everything())
            with self.network.mode(training=False):
                batches = self._data.everything(parts=bool(self._sampled))
                self._full_batch = full_batch.take(
                    self._model, self._objective, self._sampled, batches
                )
        return self._full_batch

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
        draws = ((self._data.drawn(rng), int(rng.integers(SEEDS))) for _ in range(size))
        return sum(getattr(self._sample(x, multipliers, *d, weight), part) for d in draws) / size

    def _sample(
        self, x: Vector, multipliers: Vector, batch: Batch, seed: int, weight: float
    ) -> Sample:
        self._load(x)
        self._full_batch = None  # training mode changes the model's statistics
        own, weights = multipliers[~self._mask], multipliers[self._mask]
        terms = weighted(self._exact_values(), own) if own.any() else []
        with self.network.mode(True, seed):
            outputs = self._model(batch[0])
            loss = self._objective(outputs, batch)
            rows = [block(self._model, outputs, batch) for block in self._sampled]
        terms += [(loss, torch.full_like(loss, weight))] if weight else []
        values = flat(rows)
        undefined = ~np.isfinite(values)
        more = weighted(rows, np.where(undefined, 0.0, weights))
        gradient = self._gradient(terms + more, keep=bool(undefined.any()))
        if undefined.any() and not is_finite(gradient):  # as from 0/0, whatever its weight
            defined = [pair for pair in more if pair[0].isfinite().all()]
            gradient = self._gradient(terms + defined, keep=False)
        self._graph = None
        if rows and self._has_modes:
            with self.network.mode(training=False):
                with torch.no_grad():
                    outputs = self._model(batch[0])
                values = flat([block(self._model, outputs, batch) for block in self._sampled])
        return Sample(gradient, values, loss.item())

    def _jacobian(self, x: Vector) -> Matrix:
        """Sparse, since a constraint on one layer or unit leaves the others out."""
        self._load(x.copy())
        network, pieces = self.network, []
        for value in self._exact_values():
            value = value.reshape(-1)
            reached = torch.autograd.grad(
                value.sum(), network.parameters, retain_graph=True, allow_unused=True
            )
            used = [index for index, part in enumerate(reached) if part is not None]
            columns = np.concatenate([np.r_[network.places[index]] for index in used])
            for rows in torch.arange(len(value)).split(max(CHUNK // columns.size, 1)):
                units = torch.nn.functional.one_hot(rows, len(value)).to(value.dtype)
                inputs = [network.parameters[index] for index in used]
                parts = torch.autograd.grad(
                    value, inputs, units, retain_graph=True, is_grads_batched=True
                )
                found = torch.cat([part.reshape(len(rows), -1) for part in parts], 1).numpy()
                row, column = np.divmod(np.flatnonzero(found != 0), columns.size)
                entries = found[row, column], (row, columns[column])
                pieces.append(sp.csr_array(entries, (len(rows), network.size), float))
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
                self._graph = [block(self._model) for block in self._exact]
        return self._graph

    def _objective(self, outputs: Any, batch: Batch) -> Any:
        """Data without targets are their own."""
        loss = self._loss(outputs, batch[min(len(batch) - 1, 1)])
        if not (torch.is_tensor(loss) and loss.numel() == 1):
            found = f"shape {tuple(loss.shape)}" if torch.is_tensor(loss) else type(loss).__name__
            raise UsageError(f"loss must return a tensor with one number, the mean, not {found}.")
        return loss

    def _gradient(self, terms: list[tuple[Any, Any]], keep: bool) -> Vector:
        return self.network.gradient([t[0] for t in terms], [t[1] for t in terms], keep)

    def _try_out(self) -> bool:
        """Checks the functions on one batch. True if the model's two modes differ there."""
        batch, model = next(self._data.everything()), self._model
        with self.network.mode(training=True):
            outputs = model(batch[0])
            loss = self._objective(outputs, batch)
            for block in self._sampled:
                block.require_gradient(block(model, outputs, batch))
        if not loss.requires_grad:
            raise UsageError("The loss has no gradient. Look for argmax, .detach() or .item().")
        if not loss.isfinite():
            raise UsageError(
                f"The loss is {loss.item()} at the start. Check the data and the loss."
            )
        for block, value in zip(self._exact, self._exact_values(), strict=True):
            block.require_gradient(value)
            if not value.isfinite().all():
                raise UsageError(f"{block.name} is NaN or infinite at the start.")
        self._graph = None
        if not self._sampled:
            return False
        with self.network.mode(training=False), torch.no_grad():
            plain = model(batch[0])
        return not (torch.is_tensor(plain) and torch.equal(plain, outputs))
