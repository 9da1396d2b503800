"""Whole variables in a regression's program: branch and bound, and the neighbours of the answer."""

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine.point import Point
from offo_framework.engine.programs.fitted import Cost, FittedProgram
from offo_framework.estimation.certificate import DEVIATIONS
from offo_framework.estimation.values.regression import Regression

# These numbers are our own choices.

#: A value is whole within this distance.
WHOLE = 1e-4
#: A search solves so many programs, and so many more for each whole variable.
NODES, NODES_EACH = 12, 4
#: The answer's rivals are sought within so many radii.
RIVALS_WITHIN = 3.0


def is_whole(point: Point) -> bool:
    whole, x = point.model.oracle.whole, point.user.x
    return whole is None or np.array_equal(x[whole], np.rint(x[whole]))


def made_whole(point: Point) -> Point:
    model = point.model
    if is_whole(point) or model.oracle.outputs is None:
        return point
    return point.at(model.oracle.outputs.rounded(point.user.x) / model.scale.variables)


def branch_and_bound(
    point: Point, program: FittedProgram, cost: Cost, kept: Vector, nodes: int | None = None
) -> tuple[FittedProgram, Vector] | None:
    """The best u that it finds with whole values and the ``kept`` rows met, and the program in
    which those values are fixed. It goes depth first, toward the nearer value, after trying the
    point's own."""
    whole, units, x = point.model.oracle.whole, point.model.scale.variables, point.user.x
    assert whole is not None
    lower, upper = program.room
    waiting, best, least = [(lower, upper, np.zeros(x.size))], None, np.inf
    if is_whole(point) and (lower <= 0).all() and (upper >= 0).all():
        waiting.append((lower * ~whole, upper * ~whole, np.zeros(x.size)))
    for _ in range(nodes or NODES + NODES_EACH * int(whole.sum())):
        if not waiting:
            break
        lower, upper, u = waiting.pop()
        node = program.within(lower, upper)
        u = node.minimize(cost, u, kept)
        if not (node.holds(u, kept) and cost(u)[0] < least):
            continue
        there = x + node.step(u) * units
        nearest, off = (np.rint(there) - x) / units, whole * np.abs(there - np.rint(there))
        if off.max() <= WHOLE:
            fixed = program.within(*(np.where(whole, nearest, side) for side in (lower, upper)))
            best, least = (fixed, u), cost(u)[0]
            continue
        chosen = np.arange(x.size) == off.argmax()
        below, above = ((side(there) - x) / units for side in (np.floor, np.ceil))
        children = [
            (lower, np.where(chosen, below, upper), u),
            (np.where(chosen, above, lower), upper, u),
        ]
        waiting += children[::-1] if (nearest == below)[chosen].all() else children
    return best


def neighbours(point: Point, regression: Regression) -> tuple[float, Vector]:
    """The most that other whole values may gain, at 95%, and how far each variable would move. For
    each whole variable and each way, the best point that moves it so is sought with the sampled
    constraints eased by their errors, and is given the benefit of its objective's error. While
    that gains, one twice as far is sought."""
    model, objective, sampled = point.model, regression.surfaces[0], point.model.oracle.sampled
    assert model.oracle.whole is not None
    unit = norm(objective.gradient(0 * point.x)) + norm(objective.hessian.ravel()) or 1.0
    gain, moves, margins = 0.0, np.zeros(model.n), np.zeros(0)
    if sampled is not None:  # the solution is that of the true limits
        margins = np.abs(point.user.belief.margins) * model.scale.constraints[sampled.mask]

    def cost(u: Vector) -> tuple[float, Vector]:
        return objective.change(u) / unit, objective.gradient(u) / unit

    def rival(step: Vector) -> tuple[float, Vector]:
        """The best that moves a variable at least so far."""
        errors = regression.changes(point.x + step)[1, 1:-1]
        eased = DEVIATIONS * np.hypot(errors, regression.errors[1:-1, 0])
        slack = sampled.spread_out(eased + margins) if sampled else 0.0
        program = FittedProgram(point, regression, RIVALS_WITHIN, 0.0, slack)
        lower, upper = program.room
        lower, upper = np.where(step > 0, step, lower), np.where(step < 0, step, upper)
        every, nodes = np.ones_like(program.fitted), NODES + model.n
        if (lower <= upper).all() and (
            found := branch_and_bound(point, program.within(lower, upper), cost, every, nodes)
        ):
            node, u = found
            return DEVIATIONS * objective.change_error(u) - objective.change(u), node.step(u)
        return 0.0, 0 * step

    steps = np.diag(1 / model.scale.variables)[model.oracle.whole]
    for unit_step in (*steps, *-steps):
        length = 1
        while (found := rival(length * unit_step))[0] > 0:
            gain, moves = max(gain, found[0]), np.maximum(moves, np.abs(found[1]))
            length *= 2
    return gain, moves
