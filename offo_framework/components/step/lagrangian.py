"""``step=lagrangian``: many cheap steps on the Lagrangian, and a restoration at the end."""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine import products
from offo_framework.engine.batches import Drawn
from offo_framework.engine.estimates import has_diagonal_form
from offo_framework.engine.interfaces import State, Step
from offo_framework.engine.point import Point
from offo_framework.engine.result import Status
from offo_framework.engine.trial import MOST_HALVINGS, Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.measures.training import looks_like_training
from offo_framework.registry import register
from offo_framework.tensors import adopt, is_tensor

# These thresholds are our own choices.

#: As a route, it takes at most so many constraints for each variable, and at least this budget.
FEW_ROWS, ENOUGH = 0.25, 200
#: A run ends after so many undefined gradients in a row.
MOST_UNDEFINED = 20
#: These groups never see the variables of a problem that offers products, nor does any ``none``.
IDLE = ("sequence", "differences")
#: The history's loss is a running mean of about so many batches.
LOSS_MEMORY = 20


@dataclass
class Track:
    #: The last iterate that had a gradient.
    previous: Vector | None = None
    #: How many batches had none: in a row, and in all.
    undefined: int = 0
    skipped: int = 0
    #: The running mean of the batches' objective, where it comes with the gradient.
    loss: float = math.nan
    steps: int = 0


@register("step", "lagrangian")
class Lagrangian(Step):
    """One batch and one step on the Lagrangian. Normal steps close the run."""

    needs = frozenset({"normal", "stepsize", "lagrangian_direction", "product_stopping"})
    provides = frozenset({"product_step", "sampled_constraints", "tensors"})

    def suits(self, state: State) -> bool:
        """Many variables, most of them free, and samples like those of training. A user who gives
        a Hessian or a tolerance, or no budget, wants more than such steps reach."""
        model, oracle, stopping = state.model, state.model.oracle, state.method.stopping
        if model.small or not state.noisy or oracle.has_hessian or model.m > FEW_ROWS * model.n:
            return False
        if has_diagonal_form(state):
            return False
        if stopping.optimality or not ENOUGH <= oracle.remaining < math.inf:
            return False
        return looks_like_training(state.point.user)

    def start(self, state: State) -> None:
        _revisit(state, state.point.x)

    def propose(self, state: State) -> Trial:
        own = state.model.oracle.products
        if own is not None and not is_tensor(state.point.x) and _takes_tensors(state):
            _revisit(state, own.resident(state.point.x))
        method, point = state.method, state.point
        direction = state.direction(point)
        if not math.isfinite(direction.measure):
            return self._retreat(state)
        size = method.stepsize.size(state, direction)
        move = method.tangential.step(state, direction, size)
        if own is not None and own.weight_decay:
            rates = point.derived.recall(Drawn).rates
            assert rates is not None
            for block, rate in zip(own.blocks, rates, strict=False):  # any slacks come last
                move.step[block] -= (own.weight_decay * rate) * point.x[block]
        for _ in range(MOST_HALVINGS):
            moved = products.visit(point, point.x + move.step)
            if np.isfinite(moved.user.exact_constraints).all():
                return Trial(moved, "tangential", point, None, direction, size, move)
            move.step /= 2
        return self._retreat(state)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if trial.direction is not None:
            track, loss = state.recall(Track), trial.direction.extra.objective
            track.previous, track.undefined, track.steps = trial.base.x, 0, track.steps + 1
            mean = track.loss if track.steps > 1 else loss
            track.loss = mean + (loss - mean) / min(track.steps, LOSS_MEMORY)

    def columns(self, state: State) -> dict[str, float]:
        if (own := state.model.oracle.products) is None:
            return {}
        epoch = state.model.oracle.samples / own.epoch
        return {"objective": state.recall(Track).loss, "epoch": epoch}

    def finish(self, state: State) -> Point:
        """The iterate, restored to the exact constraints."""
        return state.method.normal.restore(state, state.point)

    def _retreat(self, state: State) -> Trial:
        """Half of the last step is taken back, in case the point is at fault and not the batch."""
        track, point = state.recall(Track), state.point
        track.undefined, track.skipped = track.undefined + 1, track.skipped + 1
        state.choices["warning"] = (
            f"The gradient was NaN or infinite on {track.skipped:,} batches, which were skipped."
        )
        if track.undefined >= MOST_UNDEFINED:
            raise Stop(Status.STALLED)
        adopt(track, point.x)
        x = point.x if track.previous is None else (point.x + track.previous) / 2
        return Trial(products.visit(point, x), "tangential", point)


def _revisit(state: State, x: Vector) -> None:
    first, state.point = state.point, products.visit(state.point, x)
    if state.model.oracle.sampled is not None:
        state.point.user.belief = first.user.belief


def _takes_tensors(state: State) -> bool:
    """Whether the iterate may stay on the problem's device."""
    method = state.method
    parts = (
        c for g, c in method.components.items() if g not in IDLE and method.options[g] != "none"
    )
    able = all("tensors" in part.provides for part in parts)
    return able and not (method.audit or state.model.has_bounds or state.model.slacks)
