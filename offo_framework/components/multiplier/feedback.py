"""``multiplier=feedback``: the controller of ``updates/controller.py``, on a run's products."""

from dataclasses import dataclass

import numpy as np

from offo_framework import tensors
from offo_framework.arrays import Vector, clip
from offo_framework.engine import products
from offo_framework.engine.batches import Drawn
from offo_framework.engine.interfaces import Multiplier, State
from offo_framework.engine.pace import planned_steps, share_left
from offo_framework.engine.promises import MOST_MULTIPLIER
from offo_framework.engine.trial import Direction, Trial, Verdict
from offo_framework.estimation.running import RunningRows
from offo_framework.registry import register
from offo_framework.updates import controller, responses
from offo_framework.updates.controller import (
    COUPLING,
    FURTHER,
    OBJECTIVE,
    OVERLAP,
    Gains,
    Loop,
    Readings,
)


@dataclass
class Following:
    """λ after the trial from one point."""

    integral: Vector | None = None


@register("multiplier", "feedback")
class Feedback(Multiplier):
    """Each multiplier follows its constraint's excess, with gains that the run measures."""

    needs = frozenset({"lagrangian_direction"})
    provides = frozenset({"multipliers", "many_variables", "tensors"})

    #: The share of an exact constraint's excess that the penalty removes in one step.
    stiffness: float = controller.STIFFNESS
    #: The noise that sampled constraints may add to a step, as a share of the gradient's own.
    noise: float = controller.NOISE
    #: The share of the penalty's force that λ takes over in one step.
    uptake: float = controller.UPTAKE

    def __post_init__(self) -> None:
        self.require_positive("stiffness", "noise", "uptake")

    def start(self, state: State) -> None:
        zeros = np.zeros(state.model.m + len(FURTHER))
        state.remember(Loop(state.multipliers, zeros, zeros))

    def estimate(self, state: State, trial: Trial) -> Vector:
        if trial.move is None or trial.direction is None or not state.model.m:
            return state.multipliers
        model, means = state.model, trial.point.values
        values, variances = means, np.zeros(model.m)
        if (sampled := model.oracle.sampled) is not None:
            news = trial.direction.extra.values - trial.point.user.belief.values
            values = means + sampled.spread_out(news) * model.scale.constraints
            variances = sampled.spread_out(state.recall(RunningRows).variance)
            variances = variances * model.scale.constraints**2
        exact, gains = products.exact_rows(model), Gains(self.stiffness, self.noise, self.uptake)
        rows = Readings(model.row_lower, model.row_upper, exact, values, means, variances)
        level = float(responses.level(trial.size))
        multipliers, trial.base.derived.recall(Following).integral = state.recall(Loop).forces(
            rows, level, planned_steps(state), share_left(state), gains
        )
        return clip(multipliers, -MOST_MULTIPLIER, MOST_MULTIPLIER)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if trial.move is None or trial.direction is None or not state.model.m:
            return
        trial.multipliers(state)
        loop, following = state.recall(Loop), trial.base.derived.recall(Following).integral
        assert following is not None
        exact = products.exact_rows(state.model)
        change = following - loop.integral
        loop.integral = following
        turns = np.flatnonzero(~exact if trial.direction.extra.jacobian is None else [])
        turn = responses.turn(loop.steps, turns.size)
        if turn is not None or responses.product_due(loop.steps):
            size = responses.capped(trial.size, products.blocks(state.model))
            found = _probe(state, trial.direction, size, turns, turn)
            if responses.product_due(loop.steps) and change.size > 1 and change.any():
                slope = _gradient(state, trial.direction, change)
                found[COUPLING] = float(responses.of_gradient(slope, size))
            found /= float(responses.level(trial.size))
            responses.learn(loop, found, np.pad(_by_products(exact), (0, len(FURTHER))), change)
        loop.steps += 1

    def settled(self, state: State) -> Vector:
        return state.recall(Loop).integral


def _by_products(exact: Vector) -> Vector:
    return exact & (np.count_nonzero(exact) > responses.FEW_ROWS)


def _probe(
    state: State, direction: Direction, size: Vector | float, turns: Vector, turn: int | None
) -> Vector:
    """In the order of ``Loop.responses``. One that was not measured is zero."""
    model, point, loop = state.model, direction.point, state.recall(Loop)
    exact, found = products.exact_rows(model), np.zeros(model.m + len(FURTHER))
    rows = [] if turn is None or turn < 0 else [turns[turn]]
    if turn is not None and not turns.size:  # the sampled rows' gradients are at hand
        rows.extend(np.flatnonzero(~exact))
    if responses.product_due(loop.steps) and not _by_products(exact).any():
        rows.extend(np.flatnonzero(exact))
    elif responses.product_due(loop.steps):
        probe = tensors.noise(point.x, state.rng)
        probe *= size**0.5
        found[:OBJECTIVE] = responses.of_product(products.along(point, probe))
    for row in rows:
        slope = _gradient(state, direction, np.eye(1, model.m, row)[0])
        found[row] = float(responses.of_gradient(slope, size))
    if turn is not None and turn < 0:
        if turns.size:
            slope = _gradient(state, direction, np.zeros(model.m), 1.0)
        else:
            slope = _gradient(state, direction, state.multipliers) + direction.vector
        found[OBJECTIVE] = float(responses.of_gradient(slope, size))
        if exact.any():
            mixed = products.pull(point, responses.mixture(loop, exact, state.rng))
            found[OVERLAP] = float(responses.of_overlap(slope, mixed, size))
    return found


def _gradient(state: State, direction: Direction, weights: Vector, weight: float = 0.0) -> Vector:
    """Of the rows' sum with these ``weights``, on the direction's batch. Without the sampled rows'
    Jacobian it costs a pass over that batch, and may have the objective with a ``weight``."""
    model, point, jacobian = state.model, direction.point, direction.extra.jacobian
    sampled = ~products.exact_rows(model)
    if jacobian is None and (weight or weights[sampled].any()):
        key = point.derived.recall(Drawn).key
        assert key is not None
        return products.again(point, weights, weight, key)
    slope = products.pull(point, weights)
    if jacobian is not None:
        scaled = (weights * model.scale.constraints / model.scale.objective)[sampled]
        used = scaled != 0
        slope = slope + model.gradient(scaled[used] @ np.nan_to_num(jacobian[used]))
    return slope
