"""What ``Constrained`` remembers, and its steps. No value leaves the parameters' device in one."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from offo_framework.errors import UsageError
from offo_framework.optim import ranks
from offo_framework.optim.limits import Limits
from offo_framework.optim.multipliers import FIRST_PROBE, Multipliers, pauses
from offo_framework.optim.probe import Probe
from offo_framework.sources.network.constraints import NO_GRADIENT
from offo_framework.sources.network.layout import Layout
from offo_framework.tensors import beside
from offo_framework.updates import responses
from offo_framework.updates.pace import boldness
from offo_framework.updates.travel import Travel, stepsizes
from offo_framework.updates.velocity import Velocity

#: In the arithmetic no group's ``lr`` is below this. Our choice.
LEAST_FACTOR = 1e-6

#: Each parameter with its group.
Members = list[tuple[Any, dict[str, Any]]]


class Descent:
    """Lightning calls ``lagrangian`` on a wrapper that only reads the optimizer's attributes. So
    all that changes is in this one object."""

    def __init__(self, limits: Limits, steps: int, processes: Any) -> None:
        self.limits, self.steps, self._processes = limits, steps, processes
        self._has_stepped = False
        self.restart()

    def restart(self) -> None:
        self.taken = 0
        self.skipped: Any = 0
        #: These wait for the first step, by when the model is on its device.
        self.rows: Any = None
        self._layout: Any = None
        self._travel: Any = None
        self._velocity = Velocity()
        self._probe: Probe | None = None
        self._in_turns: list[bool] = []
        self._groups: list[dict[str, Any]] = []
        self._factors: tuple[list[float], Any] = [], None

    def prepare(self, trained: Members) -> None:
        """If other parameters are trained than before, the rates and the momentum start anew."""
        if not trained:
            raise UsageError("No parameter has requires_grad: there is nothing to train.")
        parameters, self._groups = map(list, zip(*trained, strict=True))
        if not self._layout or list(map(id, self._layout.parameters)) != list(map(id, parameters)):
            self._layout, self._velocity, self._probe = Layout(parameters), Velocity(), None
            self._travel = Travel.beginning(self._layout.joined(parameters), self._layout.blocks)
        if self.rows is None and (shapes := self.limits.shapes):
            self.rows = Multipliers(*self.limits.sides(self._layout.empty))
            self._in_turns = [math.prod(shape) <= responses.FEW_ROWS for shape in shapes]

    def force(self, loss: Any, parts: list[Any]) -> Any:
        """The constraints' part of the Lagrangian."""
        values = (torch.cat(parts) if len(parts) > 1 else parts[0]).to(self._layout.dtype)
        training = torch.is_grad_enabled() and (loss.requires_grad or values.requires_grad)
        if training:
            for index in range(0 if self.taken else len(parts)):
                if not parts[index].requires_grad and parts[index].isfinite().all():
                    raise UsageError(NO_GRADIENT.format(name=f"constraints[{index}]"))
            with torch.inference_mode():
                seen = ranks.mean_of_defined(values.detach().clone(), self._processes)
                self.rows.see(seen, self.steps, self._share_left)
        force = (self.rows.current.clone() * values.nan_to_num(0.0, 0.0, 0.0)).sum()
        # With static_graph, DistributedDataParallel must see the user's own backward pass first.
        allowed = self._has_stepped or not ranks.are_many(self._processes)
        if training and allowed and self.taken >= FIRST_PROBE:
            self._take_probe(loss, force, parts)
        return force

    @torch.inference_mode()  # it makes the many small operations cheaper
    def step(self) -> None:
        layout, travel, rows = self._layout, self._travel, self.rows
        direction = layout.joined(p.grad for p in layout.parameters)
        defined = direction.dot(direction).isfinite()
        direction.nan_to_num_(0.0, 0.0, 0.0).mul_(-1.0 * defined)
        x = layout.joined(layout.parameters).take(travel.watched)
        rates, squares = self._rates(), travel.next_squares(direction)
        constrained = bool(rows) and rows.current.any()
        travel.add(x, direction.take(travel.watched), squares, rates, constrained)
        size = stepsizes(squares, travel.weight, rates, layout.blocks)
        if rows:
            level, ratio = responses.level(size), None
            if self._probe is not None and self._probe.is_due:
                capped = responses.capped(size, layout.blocks)
                found, by_products, ratio = self._probe.found(direction, capped, self._processes)
                responses.learn(rows.loop, found / level, by_products, rows.change)
            rows.advance(level, ratio)
        step = self._velocity.step(direction, size)
        if not (rows and pauses(self.taken)):
            self._move(step, rates)
        self.taken, self.skipped = self.taken + 1, self.skipped + ~defined
        self._probe, self._has_stepped = None, True

    def saved(self, members: Members) -> dict[str, Any]:
        trained = set(map(id, self._layout.parameters))
        state = {f"{type(r).__name__}/{k}": v for r in self._records() for k, v in vars(r).items()}
        return state | {
            "step": self.taken,
            "skipped": self.skipped,
            "trained": [index for index, (p, _) in enumerate(members) if id(p) in trained],
            "sizes": self._layout.sizes,
            "shapes": self.limits.shapes or [],
            "in_turns": list(self._in_turns),
        }

    def fits(self, saved: dict[str, Any], members: Members) -> bool:
        sizes = [members[index][0].numel() for index in saved["trained"]]
        return sizes == saved["sizes"] and len(saved["shapes"]) == len(self.limits.pairs)

    def load(self, saved: dict[str, Any], members: Members) -> None:
        self.limits.shapes = [tuple(shape) for shape in saved["shapes"]]
        self.prepare([members[index] for index in saved["trained"]])
        self.taken, self.skipped = saved["step"], self._copied(saved["skipped"])
        self._in_turns = list(saved["in_turns"])
        for record in self._records():
            for field in fields(record):
                value = saved[f"{type(record).__name__}/{field.name}"]
                setattr(record, field.name, self._copied(value))

    @property
    def _share_left(self) -> float:
        """After this step."""
        return 1 - (self.taken + 1) / self.steps

    def _rates(self) -> Any:
        factors = [max(float(group["lr"]), LEAST_FACTOR) for group in self._groups]
        if factors != self._factors[0]:
            scaled = boldness(self.steps) * np.array(factors)
            self._factors = factors, beside(self._layout.empty, scaled)
        return self._travel.rates(self._factors[1], self._share_left)

    def _take_probe(self, loss: Any, force: Any, parts: list[Any]) -> None:
        layout, travel, size = self._layout, self._travel, None
        if self._probe is None:
            sizes = [len(part) for part in parts]
            self._probe = Probe(layout, sizes, self._in_turns, self.taken - FIRST_PROBE)
        if not self._probe.is_due:
            return
        if self._probe.needs_stepsizes and travel.weight:
            size = stepsizes(travel.squares, travel.weight, self._rates(), layout.blocks)
            size = responses.capped(size, layout.blocks)
        self._probe.take(loss, force, parts, self.rows, size)

    def _move(self, step: Any, rates: Any) -> None:
        """A parameter without a gradient stays where it is."""
        moves = zip(self._layout.parameters, self._layout.parts(step), self._groups, strict=True)
        for index, (parameter, part, group) in enumerate(moves):
            if parameter.grad is not None and group["lr"]:
                if group["weight_decay"]:
                    part.addcmul_(parameter, rates[index], value=-group["weight_decay"])
                parameter.add_(part)

    def _records(self) -> list[Any]:
        more = [self.rows.loop, self.rows.rows, self.rows.course] if self.rows else []
        return [self._travel, self._velocity, *more]

    def _copied(self, value: Any) -> Any:
        if not torch.is_tensor(value):
            return value
        dtype = self._layout.dtype if value.is_floating_point() else None
        return value.to(self._layout.device, dtype, copy=True)
