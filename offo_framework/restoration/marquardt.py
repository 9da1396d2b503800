"""Least-squares steps on the violation, which descend from any distance."""

from collections.abc import Callable

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.restoration.newton import linearization, restore
from offo_framework.subproblems.program import elastic

# These thresholds are our own choices.

#: The first damping of an elastic step.
DAMPING = 1e-2
#: The damping's range, and what each failure multiplies it by.
LEAST_DAMPING, MOST_DAMPING, AFTER_FAILURE = 1e-14, 1e14, 6
#: The shares of its predicted gain above which a step is accepted, is fair, and is good.
ACCEPTED, FAIR, GOOD = 0.01, 0.25, 0.75
#: What the damping is multiplied by after a good step, and after one that is less than fair.
AFTER_GOOD, AFTER_POOR = 0.2, 2.0
#: A predicted gain below this share of the violation is lost in rounding.
LEAST_GAIN = 1e-13
#: The most elastic steps in a search for the least violation.
MOST_ELASTIC_STEPS = 50


def damped_step(
    state: State,
    point: Point,
    damping: float,
    box: tuple[Vector, Vector],
    soft: Vector | None = None,
    units: Vector | None = None,
) -> Vector | None:
    """Minimizes ``½‖c + J d‖² + ½ damping ‖d / units‖²`` in a box, with the rows outside
    ``soft`` kept as constraints."""
    model = state.model
    soft = np.ones(model.m, dtype=bool) if soft is None else soft
    program = elastic(linearization(point, damping, box, units), soft)
    solution = state.router.solve(program, "least squares", feasible=bool(soft.all()))
    if solution is None:
        return None
    return solution.step[: model.size] * (1.0 if units is None else units)


def descend(
    point: Point, step_for: Callable[[float], Vector | None], damping: float
) -> tuple[Point | None, float]:
    """Levenberg and Marquardt's loop: a point with less violation if there is one, and the next
    damping. That is relative to the violation, and ``step_for`` gets their product."""
    violation = point.infeasibility
    while damping < MOST_DAMPING:
        if (step := step_for(damping * violation)) is not None:
            predicted = violation - linear_violation(point, step)
            if not predicted > LEAST_GAIN * violation:
                break
            trial = point.moved(step)
            ratio = (violation - trial.infeasibility) / predicted
            if ratio > ACCEPTED and trial.is_defined(gradient=False):
                factor = AFTER_GOOD if ratio > GOOD else 1.0 if ratio > FAIR else AFTER_POOR
                return trial, max(damping * factor, LEAST_DAMPING)
        damping *= AFTER_FAILURE
    return None, damping


def linear_violation(point: Point, step: Vector) -> float:
    return norm(point.model.residual(point.values + point.jacobian @ step))


def elastic_step(
    state: State, point: Point, units: Vector, damping: float
) -> tuple[Point | None, float]:
    """``descend`` by quadratic programs."""
    return descend(
        point, lambda size: damped_step(state, point, size, point.room, units=units), damping
    )


def least_infeasible(state: State, point: Point, max_steps: int = MOST_ELASTIC_STEPS) -> Point:
    """Descends on the violation from any distance, where ``restore`` needs to start near."""
    damping = DAMPING
    for _ in range(max_steps):
        point = restore(state, point)
        if is_feasible(state, point) or not point.is_defined(gradient=False):
            break
        better, damping = elastic_step(state, point, point.sizes, damping)
        if better is None:
            break
        point = better
    return point
