"""``step=lagrangian``: many cheap steps on the Lagrangian, between two restorations."""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine import products
from offo_framework.engine.interfaces import State, Step
from offo_framework.engine.point import Point
from offo_framework.engine.result import Status
from offo_framework.engine.trial import MOST_HALVINGS, Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.registry import register

# These thresholds are our own choices.

#: As a route, it takes problems with at most this many constraints for each variable, ...
FEW_ROWS = 0.25
#: ... where the error of one sample is above this share of the gradient, by so many draws, ...
VERY_NOISY, NOISE_DRAWS = 0.6, 6
#: ... and the budget is at least this.
ENOUGH = 200
#: A run ends after so many undefined gradients in a row.
MOST_UNDEFINED = 20
#: The history's loss is a running mean of about so many batches.
LOSS_MEMORY = 20


@dataclass
class Course:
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
    """One batch and one step on the Lagrangian. Normal steps open and close the run."""

    needs = frozenset({"normal", "stepsize", "lagrangian_direction", "product_stopping"})
    provides = frozenset({"product_step", "sampled_constraints"})

    def suits(self, state: State) -> bool:
        """Many variables, most of them free, and samples that are mostly noise. A user who gives
        a Hessian or a tolerance, or no budget, wants more than such steps reach."""
        model, oracle, stopping = state.model, state.model.oracle, state.method.stopping
        if model.small or not state.noisy or oracle.has_hessian or model.m > FEW_ROWS * model.n:
            return False
        if stopping.optimality or not ENOUGH <= oracle.remaining < math.inf:
            return False
        rows, _ = oracle.draws(state.point.user.x, NOISE_DRAWS, seed=0)
        variance = float(rows.var(axis=0, ddof=1).sum())
        return variance > VERY_NOISY**2 * (norm(rows.mean(axis=0)) ** 2 - variance / len(rows))

    def start(self, state: State) -> None:
        first, state.point = state.point, products.visit(state.point, state.point.x)
        if state.model.oracle.sampled is not None:
            state.point.user.belief = first.user.belief

    def propose(self, state: State) -> Trial:
        method, point = state.method, state.point
        if not state.iteration and (restored := self.finish(state)) is not point:
            return Trial(restored, "normal", point, restored)
        direction = state.direction(point)
        if not math.isfinite(direction.measure):
            return self._retreat(state)
        size = method.stepsize.size(state, direction)
        move = method.tangential.step(state, direction, size)
        for _ in range(MOST_HALVINGS):
            moved = products.visit(point, point.x + move.step)
            if np.isfinite(moved.user.exact_constraints).all():
                return Trial(moved, "tangential", point, None, direction, size, move)
            move.step /= 2
        return self._retreat(state)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if trial.direction is not None:
            course, loss = state.recall(Course), trial.direction.extra.objective
            course.previous, course.undefined, course.steps = trial.base.x, 0, course.steps + 1
            mean = course.loss if course.steps > 1 else loss
            course.loss = mean + (loss - mean) / min(course.steps, LOSS_MEMORY)

    def columns(self, state: State) -> dict[str, float]:
        if (own := state.model.oracle.products) is None:
            return {}
        epoch = state.model.oracle.samples / own.epoch
        return {"objective": state.recall(Course).loss, "epoch": epoch}

    def finish(self, state: State) -> Point:
        """The iterate, restored to the exact constraints."""
        return state.method.normal.restore(state, state.point)

    def _retreat(self, state: State) -> Trial:
        """Half of the last step is taken back, in case the point is at fault and not the batch."""
        course, point = state.recall(Course), state.point
        course.undefined, course.skipped = course.undefined + 1, course.skipped + 1
        state.choices["warning"] = (
            f"The gradient was NaN or infinite on {course.skipped:,} batches, which were skipped."
        )
        if course.undefined >= MOST_UNDEFINED:
            raise Stop(Status.STALLED)
        x = point.x if course.previous is None else (point.x + course.previous) / 2
        return Trial(products.visit(point, x), "tangential", point)
