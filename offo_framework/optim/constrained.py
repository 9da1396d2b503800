"""The optimizer itself. No value leaves the parameters' device in a step."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from offo_framework import files
from offo_framework.errors import UsageError
from offo_framework.optim import ranks
from offo_framework.optim.limits import Limits
from offo_framework.optim.multipliers import Multipliers, pauses
from offo_framework.optim.probe import Probe
from offo_framework.sources.network import checked_decay
from offo_framework.sources.network.constraints import NO_GRADIENT
from offo_framework.sources.network.layout import Layout
from offo_framework.tensors import beside
from offo_framework.updates import responses
from offo_framework.updates.pace import boldness
from offo_framework.updates.travel import Travel, stepsizes
from offo_framework.updates.velocity import Velocity

#: Of ``state_dict``.
FORMAT_VERSION = 1

# These thresholds are our own choices.

#: A group that is given a smaller ``lr`` was probably given a rate, and not a factor.
LIKE_A_RATE = 0.005
#: In the arithmetic no group's ``lr`` is below this.
LEAST_FACTOR = 1e-6


class Constrained(torch.optim.Optimizer):
    """Minimizes a loss under constraints, with no learning rate and no penalty weight.

    ::

        optimizer = Constrained(model.parameters(), limits=[(None, 0.2)], steps=2000)
        optimizer.zero_grad()
        optimizer.lagrangian(loss, [density]).backward()
        optimizer.step()

    Parameters
    ----------
    params
        Parameters, or groups of them. A group may have its own ``weight_decay``, and an ``lr``
        that multiplies the rates that the optimizer learns.
    limits
        A pair ``(lower, upper)`` for each constraint. A limit is None, a number or a tensor.
    steps
        How often ``step`` will be called. The rates fall to zero over these steps.
    weight_decay
        Each step also shrinks the parameters by this times its rate, as in AdamW.
    process_group
        The processes that train this model together. By default it is all of them.
    """

    def __init__(
        self,
        params: Iterable[Any],
        limits: Sequence[tuple[Any, Any]] = (),
        steps: int | None = None,
        *,
        weight_decay: float = 0.0,
        process_group: Any = None,
    ) -> None:
        if isinstance(steps, bool) or not (
            isinstance(steps, numbers.Real) and 1 <= steps < math.inf
        ):
            raise UsageError(f"steps must be the number of steps in the run, not {steps!r}.")
        super().__init__(params, {"lr": 1.0, "weight_decay": weight_decay})
        self.steps: int = math.ceil(steps)
        self._limits: Limits = Limits(limits)
        self._group: Any = process_group
        self._taken: int = 0
        self._in_turns: list[bool] = []
        self._velocity: Velocity = Velocity()
        #: These wait for the first step, by when the model is on its device.
        self._layout: Any = None
        self._travel: Any = None
        self._rows: Any = None
        self._probe: Probe | None = None
        self._factors: tuple[list[float], Any] = [], None
        self._skipped: Any = 0

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        checked_decay(group["weight_decay"])
        if not group["lr"] >= 0:
            raise UsageError(f"lr must be a number from 0, not {group['lr']!r}.")
        if 0 < group["lr"] < LIKE_A_RATE:
            warnings.warn(
                f"lr={group['lr']} multiplies the rates that Constrained learns, so this group "
                "will hardly move. Leave lr out, or keep it near 1.",
                stacklevel=2,
            )

    def lagrangian(self, loss: Any, constraints: Sequence[Any] = ()) -> Any:
        """The loss plus the constraints times their multipliers, for ``backward``.

        ``constraints`` has a tensor for each pair of limits. One that comes from a batch must be a
        mean over it, and may be NaN where the batch does not define it.
        """
        if not (torch.is_tensor(loss) and loss.numel() == 1):
            found = f"shape {tuple(loss.shape)}" if torch.is_tensor(loss) else type(loss).__name__
            raise UsageError(f"loss must be a tensor with one number, the mean, not {found}.")
        if not (parts := self._limits.checked(constraints)):
            return loss
        layout = self._prepared()
        values = (torch.cat(parts) if len(parts) > 1 else parts[0]).to(layout.dtype)
        training = torch.is_grad_enabled() and (loss.requires_grad or values.requires_grad)
        if training:
            for index in range(0 if self._taken else len(parts)):
                if not parts[index].requires_grad and parts[index].isfinite().all():
                    raise UsageError(NO_GRADIENT.format(name=f"constraints[{index}]"))
            with torch.no_grad():
                seen = ranks.mean_of_defined(values.detach().clone(), self._group)
                self._rows.see(seen, self.steps, 1 - self._taken / self.steps)
        force = (self._rows.current * values.nan_to_num(0.0, 0.0, 0.0)).sum()
        if training:
            self._take_probe(loss, force, parts)
        return loss + force

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step along the parameters' ``grad``. A gradient that is not finite counts as zero."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        if all(p.grad is None for group in self.param_groups for p in group["params"]):
            return loss
        if self._limits.pairs and not (self._rows and self._rows.seen):
            raise UsageError("Call lagrangian(loss, constraints).backward() before each step.")
        if self._taken == self.steps:
            warnings.warn(
                f"The {self.steps:,} steps are spent, so the rates stay near zero.", stacklevel=1
            )
        layout, travel, rows = self._prepared(), self._travel, self._rows
        direction = layout.joined(p.grad for p in layout.parameters)
        defined = direction.dot(direction).isfinite()
        direction.nan_to_num_(0.0, 0.0, 0.0).mul_(-1.0 * defined)
        x = layout.joined(layout.parameters).take(travel.watched)
        rates, squares = self._rates(), travel.next_squares(direction)
        travel.add(
            x, direction.take(travel.watched), squares, rates, bool(rows) and rows.current.any()
        )
        size = stepsizes(squares, travel.weight, rates, layout.blocks)
        if rows:
            level, ratio = responses.level(size), None
            if self._probe is not None and self._probe.is_due:
                capped = responses.capped(size, layout.blocks)
                found, by_products, ratio = self._probe.found(direction, capped, self._group)
                responses.learn(rows.loop, found / level, by_products)
            rows.advance(level, ratio)
        step = self._velocity.step(direction, size)
        if not (rows and pauses(self._taken)):
            self._move(step, rates)
        self._taken, self._skipped, self._probe = self._taken + 1, self._skipped + ~defined, None
        self._publish()
        return loss

    @property
    def multipliers(self) -> list[Any]:
        """A tensor for each constraint: positive at an upper limit, and negative at a lower one."""
        return self._shaped(self._rows.loop.integral) if self._rows else []

    @property
    def values(self) -> list[Any]:
        """The constraints before the last step. A sampled one is a mean of about 50 steps."""
        if not (rows := self._rows):
            return []
        return self._shaped(torch.where(rows.exact, rows.course.latest, rows.rows.mean))

    @property
    def skipped(self) -> int:
        """How many steps had a gradient that was not finite."""
        return int(self._skipped)

    def state_dict(self) -> dict[str, Any]:
        self._publish()
        return super().state_dict() | {"format_version": FORMAT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The optimizer keeps the ``limits`` and ``steps`` that it was made with."""
        if "format_version" not in state_dict:
            raise UsageError("This state_dict is not that of a Constrained optimizer.")
        files.check_version("The state_dict", state_dict["format_version"], FORMAT_VERSION)
        super().load_state_dict(state_dict | {"state": {}})  # it would cast the tensors
        self._layout = self._travel = self._rows = self._probe = None
        self._taken, self._skipped, self._velocity = 0, 0, Velocity()
        if not (saved := next(iter(state_dict["state"].values()), None)):
            return
        everything = [p for group in self.param_groups for p in group["params"]]
        trained = [everything[index] for index in saved["trained"]]
        if [p.numel() for p in trained] != saved["sizes"] or len(saved["shapes"]) != len(
            self._limits.pairs
        ):
            raise UsageError("This state_dict is of other parameters or of other constraints.")
        self._limits.shapes = [tuple(shape) for shape in saved["shapes"]]
        layout = self._prepared(trained)
        self._taken, self._skipped = saved["step"], _copied(saved["skipped"], layout)
        self._in_turns = list(saved["in_turns"])
        for record in self._records():
            for field in fields(record):
                value = saved[f"{type(record).__name__}/{field.name}"]
                setattr(record, field.name, _copied(value, layout))
        self._publish()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: getattr(self, name) for name in OWN}

    def _prepared(self, trained: list[Any] | None = None) -> Layout:
        """If other parameters need gradients than before, the rates and the momentum start anew."""
        everything = (p for group in self.param_groups for p in group["params"])
        trained = trained or [p for p in everything if p.requires_grad and p.numel()]
        old = self._layout.parameters if self._layout else []
        if not trained:
            raise UsageError("No parameter has requires_grad: there is nothing to train.")
        if list(map(id, old)) != list(map(id, trained)):
            self._layout, self._velocity, self._probe = Layout(trained), Velocity(), None
            self._travel = Travel.beginning(self._layout.joined(trained), self._layout.blocks)
        if self._rows is None and self._limits.shapes:
            self._rows = Multipliers(*self._limits.sides(self._layout.empty))
            self._in_turns = [
                math.prod(shape) <= responses.FEW_ROWS for shape in self._limits.shapes
            ]
        return self._layout

    def _groups(self) -> list[dict[str, Any]]:
        """That of each trained parameter."""
        return [g for g in self.param_groups for p in g["params"] if p.requires_grad and p.numel()]

    def _rates(self) -> Any:
        factors = [max(float(group["lr"]), LEAST_FACTOR) for group in self._groups()]
        if factors != self._factors[0]:
            self._factors = (
                factors,
                beside(self._layout.empty, boldness(self.steps) * np.array(factors)),
            )
        return self._travel.rates(self._factors[1], 1 - self._taken / self.steps)

    def _take_probe(self, loss: Any, force: Any, parts: list[Any]) -> None:
        layout, travel, size = self._layout, self._travel, None
        if self._probe is None:
            self._probe = Probe(layout, [len(part) for part in parts], self._in_turns, self._taken)
        if not self._probe.is_due:
            return
        if self._probe.needs_stepsizes and travel.weight:
            size = stepsizes(travel.squares, travel.weight, self._rates(), layout.blocks)
            size = responses.capped(size, layout.blocks)
        self._probe.take(loss, force, parts, self._rows, size)

    def _move(self, step: Any, rates: Any) -> None:
        """A parameter without a gradient stays where it is."""
        moves = zip(self._layout.parameters, self._layout.parts(step), self._groups(), strict=True)
        for index, (parameter, part, group) in enumerate(moves):
            if parameter.grad is not None and group["lr"]:
                if group["weight_decay"]:
                    part.addcmul_(parameter, rates[index], value=-group["weight_decay"])
                parameter.add_(part)

    def _records(self) -> list[Any]:
        rows = self._rows
        return [
            self._travel,
            self._velocity,
            *([rows.loop, rows.rows, rows.course] if rows else []),
        ]

    def _publish(self) -> None:
        """The state is one for all the parameters. It stands under the first, as L-BFGS's does."""
        if not self._taken:
            return
        everything = [p for group in self.param_groups for p in group["params"]]
        trained = set(map(id, self._layout.parameters))
        state = {f"{type(r).__name__}/{k}": v for r in self._records() for k, v in vars(r).items()}
        self.state[everything[0]] = state | {
            "step": self._taken,
            "skipped": self._skipped,
            "trained": [index for index, p in enumerate(everything) if id(p) in trained],
            "sizes": self._layout.sizes,
            "shapes": self._limits.shapes or [],
            "in_turns": list(self._in_turns),
        }

    def _shaped(self, rows: Any) -> list[Any]:
        shapes = self._limits.shapes or []
        parts = rows.clone().split([math.prod(shape) for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def _copied(value: Any, layout: Layout) -> Any:
    if not torch.is_tensor(value):
        return value
    return value.to(layout.device, layout.dtype if value.is_floating_point() else None, copy=True)


#: What a copy of the optimizer needs, besides what PyTorch copies.
OWN = (
    *("steps", "_limits", "_group", "_taken", "_in_turns", "_velocity", "_layout", "_travel"),
    *("_rows", "_probe", "_factors", "_skipped"),
)
