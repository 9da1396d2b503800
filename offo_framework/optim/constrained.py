"""The optimizer as PyTorch sees it: its arguments, its groups and its ``state_dict``."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from offo_framework import files
from offo_framework.errors import UsageError
from offo_framework.optim.descent import Descent, Members
from offo_framework.optim.limits import Limits
from offo_framework.sources.network import checked_decay

#: Of ``state_dict``.
FORMAT_VERSION = 1
#: A group that is given a smaller ``lr`` was probably given a rate, and not a factor. Our choice.
LIKE_A_RATE = 0.005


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
        self._descent: Descent = Descent(Limits(limits), math.ceil(steps), process_group)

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
        if not (parts := self._descent.limits.checked(constraints)):
            return loss
        self._descent.prepare(self._trained())
        return loss + self._descent.force(loss, parts)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step along the parameters' ``grad``. A gradient that is not finite counts as zero."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        descent, trained = self._descent, self._trained()
        if all(parameter.grad is None for parameter, _ in trained):
            return loss
        if descent.limits.pairs and not (descent.rows and descent.rows.seen):
            raise UsageError("Call lagrangian(loss, constraints).backward() before each step.")
        if descent.taken == descent.steps:
            warnings.warn(
                f"The {descent.steps:,} steps are spent, so the rates stay near zero.", stacklevel=1
            )
        descent.prepare(trained)
        descent.step()
        self._publish()
        return loss

    @property
    def multipliers(self) -> list[Any]:
        """A tensor for each constraint: positive at an upper limit, and negative at a lower one."""
        rows = self._descent.rows
        return self._descent.limits.shaped(rows.loop.integral) if rows else []

    @property
    def values(self) -> list[Any]:
        """The constraints before the last step. A sampled one is a mean of about 50 steps."""
        rows = self._descent.rows
        return self._descent.limits.shaped(rows.values) if rows else []

    @property
    def skipped(self) -> int:
        """How many steps had a gradient that was not finite."""
        return int(self._descent.skipped)

    def state_dict(self) -> dict[str, Any]:
        self._publish()
        return super().state_dict() | {"format_version": FORMAT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """The optimizer keeps the ``limits`` and ``steps`` that it was made with."""
        if "format_version" not in state_dict:
            raise UsageError("This state_dict is not that of a Constrained optimizer.")
        files.check_version("The state_dict", state_dict["format_version"], FORMAT_VERSION)
        saved = next(iter(state_dict["state"].values()), None)
        if _counts(state_dict["param_groups"]) != _counts(self.param_groups) or (
            saved and not self._descent.fits(saved, self._members())
        ):
            raise UsageError("This state_dict is of other parameters or of other constraints.")
        super().load_state_dict(state_dict | {"state": {}})  # it would cast the tensors
        self._descent.restart()
        if saved:
            self._descent.load(saved, self._members())
        self._publish()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_descent": self._descent}

    def _members(self) -> Members:
        return [(parameter, group) for group in self.param_groups for parameter in group["params"]]

    def _trained(self) -> Members:
        return [(p, group) for p, group in self._members() if p.requires_grad and p.numel()]

    def _publish(self) -> None:
        """The state is one for all the parameters. It stands under the first, as L-BFGS's does."""
        if self._descent.taken:
            members = self._members()
            self.state[members[0][0]] = self._descent.saved(members)


def _counts(groups: list[dict[str, Any]]) -> list[int]:
    return [len(group["params"]) for group in groups]
