"""A module as training sees it: its trainable parameters, its forward pass and its two modes."""

import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from offo_framework.errors import UsageError
from offo_framework.lazy import lazy
from offo_framework.sources.network.batch import Batch
from offo_framework.sources.network.layout import Layout
from offo_framework.tensors import Array, beside, is_tensor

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
        self.layout = Layout(self.parameters)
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
        return {name: b.detach() for name, b in found if name.endswith(_STATISTICS)}

    def write(self, x: Array) -> None:
        for parameter, part in zip(
            self.parameters, self.layout.parts(self.resident(x)), strict=True
        ):
            parameter.detach().copy_(part)
        torch.clear_autocast_cache()  # it keeps casts of the old weights

    def holds(self, x: Array) -> bool:
        pairs = zip(self.parameters, self.layout.parts(self.resident(x)), strict=True)
        return all(torch.equal(parameter, part.to(parameter.dtype)) for parameter, part in pairs)

    def resident(self, x: Array) -> Any:
        return x if is_tensor(x) else beside(self.layout.empty, x)

    @contextmanager
    def mode(self, training: bool, seed: int = 0) -> Iterator[None]:
        """With the model in one mode, and PyTorch's generators seeded. Both are put back."""
        flags = self._flags()
        self._set(self._training if training else self._evaluation)
        try:
            with torch.enable_grad(), _seeded(self.layout.device, seed):
                yield
        finally:
            self._set(flags)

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


@contextmanager
def _seeded(device: Any, seed: int) -> Iterator[None]:
    """The host's generator, and the device's if it has one."""
    module: Any = getattr(torch, device.type, None)
    host = torch.default_generator
    stream = host.get_state()
    own = module.get_rng_state(device) if hasattr(module, "get_rng_state") else None
    host.manual_seed(seed)
    if own is not None:
        module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
    try:
        yield
    finally:
        host.set_state(stream)
        if own is not None:
            module.set_rng_state(own, device)


def _check(name: str, parameter: Any) -> None:
    if torch.nn.parameter.is_lazy(parameter):
        raise UsageError(f"The parameter {name} has no shape yet. Call the model once first.")
    if parameter.is_meta:
        raise UsageError(f"The parameter {name} is on the device meta, so it has no values.")
    if parameter.dtype not in (torch.float32, torch.float64):
        raise UsageError(f"The parameter {name} is {parameter.dtype}. Use model.float().")
    if not torch.isfinite(parameter).all():
        raise UsageError(f"The parameter {name} holds NaN or infinity.")
