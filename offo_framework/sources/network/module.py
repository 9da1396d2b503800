"""A module's trainable parameters as one vector, and its two modes."""

import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from offo_framework.arrays import Vector
from offo_framework.errors import UsageError
from offo_framework.lazy import lazy
from offo_framework.sources.network.batch import Batch

#: Batch normalization's statistics are renewed from at most so many batches. Our choice.
SETTLING_BATCHES = 200

_STATISTICS = ("running_mean", "running_var", "num_batches_tracked", "_u", "_v")


class Network:
    def __init__(self, model: Any) -> None:
        if not isinstance(model, torch.nn.Module):
            raise UsageError(f"model must be a torch.nn.Module, not {type(model).__name__}.")
        named = {name: p for name, p in model.named_parameters() if p.requires_grad}
        if not named:
            raise UsageError("The model has no parameter with requires_grad: nothing to train.")
        for name, parameter in named.items():
            _check(name, parameter)
        self.model, self.parameters = model, list(named.values())
        self._views = [parameter.detach().numpy() for parameter in self.parameters]
        self.dtype = np.result_type(*{view.dtype for view in self._views})
        ends = [0, *itertools.accumulate(view.size for view in self._views)]
        self.size, self.places = ends[-1], [slice(*pair) for pair in itertools.pairwise(ends)]
        #: Whether the forward pass works only while gradients are on.
        self.differentiates = False
        self._modules = list(model.modules())
        self._hooks = [
            (module, hook)
            for module in self._modules
            for hook in module._forward_pre_hooks.values()
            if isinstance(hook, BasePruningMethod | SpectralNorm | WeightNorm)
        ]
        found = self._flags()
        #: Each module's flag. In a model that is in training mode, a part that is not stays so.
        self._training = found if model.training else self._flags_after(model.train)
        self._evaluation = self._flags_after(model.eval)
        self._set(found)
        self._normalizing = [
            module
            for module, training in zip(self._modules, self._training, strict=True)
            if training and getattr(module, "running_mean", None) is not None
        ]

    def current(self) -> Any:
        """The model, with fresh values of the weights that hooks derive before a forward pass."""
        for module, hook in self._hooks:
            hook(module, None)
        return self.model

    def forward(self, batch: Batch) -> Any:
        """The model gets the first part of a tuple, or those entries of a dict that it can take."""
        if not isinstance(batch, Mapping):
            return self.model(batch[0])
        given = {k: v for k, v in batch.items() if self._names is None or k in self._names}
        if not given:
            raise UsageError(f"The model takes {self._names}, and a batch has only {list(batch)}.")
        return self.model(**given)

    def predict(self, batch: Batch) -> Any:
        """Without a graph, where the model allows that."""
        with torch.set_grad_enabled(self.differentiates):
            outputs = self.forward(batch)
        return outputs.detach() if torch.is_tensor(outputs) else outputs

    @lazy
    def _names(self) -> list[str] | None:
        """None if it takes any."""
        try:
            parameters = inspect.signature(self.model.forward).parameters
        except ValueError:  # a scripted model has no signature
            return None
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        return None if takes_any else list(parameters)

    def buffers(self) -> dict[str, Any]:
        """Views of the statistics that training changes."""
        found = self.model.named_buffers()
        return {name: b.detach().numpy() for name, b in found if name.endswith(_STATISTICS)}

    def read(self) -> Vector:
        return np.concatenate([view.ravel() for view in self._views])

    def write(self, x: Vector) -> None:
        for view, place in zip(self._views, self.places, strict=True):
            view[...] = x[place].reshape(view.shape)
        torch.clear_autocast_cache()  # it keeps casts of the old weights

    def holds(self, x: Vector) -> bool:
        pairs = zip(self._views, self.places, strict=True)
        return all(
            np.array_equal(view.ravel(), x[place].astype(view.dtype)) for view, place in pairs
        )

    def gradient(self, outputs: Sequence[Any], weights: Sequence[Any], keep: bool) -> Vector:
        """Of the outputs' weighted sum. ``keep`` keeps their graph for another such product."""
        if not outputs:
            return np.zeros(self.size, self.dtype)
        parts = torch.autograd.grad(
            outputs, self.parameters, weights, retain_graph=keep, allow_unused=True
        )
        flat = np.empty(self.size, self.dtype)
        for part, place, view in zip(parts, self.places, self._views, strict=True):
            if part is None:
                flat[place] = 0.0
            else:
                flat[place].reshape(view.shape)[...] = part.to_dense().numpy()
        return flat

    @contextmanager
    def mode(self, training: bool, seed: int = 0) -> Iterator[None]:
        """With the model in one mode, and PyTorch's generator seeded. Both are put back."""
        generator = torch.default_generator
        flags, stream = self._flags(), generator.get_state()
        self._set(self._training if training else self._evaluation)
        generator.manual_seed(seed)
        try:
            with torch.enable_grad():
                yield
        finally:
            self._set(flags)
            generator.set_state(stream)

    def settle(self, batches: Iterable[Batch]) -> None:
        """Renews batch normalization's statistics, which lag behind the parameters."""
        if not self._normalizing:
            return
        scripted = torch.jit.ScriptModule  # its momentum is a constant, so it only catches up
        rates = {m: m.momentum for m in self._normalizing if not isinstance(m, scripted)}
        with self.mode(training=False):
            for module in self._normalizing:
                module.training = True
            try:
                for count, batch in enumerate(itertools.islice(batches, SETTLING_BATCHES), 1):
                    for module in rates:
                        module.momentum = 1 / count
                    self.predict(batch)
            finally:
                for module, rate in rates.items():
                    module.momentum = rate

    def _flags(self) -> list[bool]:
        return [module.training for module in self._modules]

    def _flags_after(self, switch: Any) -> list[bool]:
        switch()
        return self._flags()

    def _set(self, flags: list[bool]) -> None:
        for module, flag in zip(self._modules, flags, strict=True):
            if module.training != flag:
                module.training = flag


def _check(name: str, parameter: Any) -> None:
    if torch.nn.parameter.is_lazy(parameter):
        raise UsageError(f"The parameter {name} has no shape yet. Call the model once first.")
    if parameter.device.type != "cpu":
        raise UsageError(f"The parameter {name} is on {parameter.device}. Use model.cpu().")
    if parameter.dtype not in (torch.float32, torch.float64):
        raise UsageError(f"The parameter {name} is {parameter.dtype}. Use model.float().")
    if not torch.isfinite(parameter).all():
        raise UsageError(f"The parameter {name} holds NaN or infinity.")
