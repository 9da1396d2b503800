"""Trying a step on a simulation's values. Three calls give a draw's slope and curvature along it,
where its gradient takes a call for each variable."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, peak
from offo_framework.components.hessian.noise_aware import ObjectiveCurvature
from offo_framework.components.hessian.scarce import LEAST_LEFT, usual_diagonal
from offo_framework.components.hessian.survey import Survey
from offo_framework.components.sampling import thrift
from offo_framework.components.sampling.replay import Replays
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.measures.pool import Pool
from offo_framework.problems.calls import seeds
from offo_framework.problems.differences import OUT_OF_DOMAIN
from offo_framework.problems.differences.stencil import SHORT

# These thresholds are our own choices, tried on `sampled_tuning`.

#: The calls on each draw, and the fewest draws that are worth taking.
POINTS, FEWEST = 3, 6
#: With fewer variables, the values no longer pay once the curvature has been surveyed.
BESIDE_SURVEYS = 16
#: A step is corrected at most this often.
ROUNDS = 3
#: The model is contradicted beyond this many variances, and by this share of the step's slope.
CONTRADICTED, MATTERS = 3.0, 0.2
#: One correction moves the gradient's estimate by at most so many standard errors.
MOST_SHIFT = 2.0
#: A step must move some variable by this share of its size, or rounding spoils the slope.
LEAST_LENGTH = 1e-4
#: One correction of the curvature shortens a step by at most this factor. The rise at a pole or a
#: wall says nothing of the curvature here.
MOST_SHORTENING = 20.0
#: The values have surely risen beyond so many standard errors, on at least so many draws.
SURE, FEWEST_FOR_RISE = 2.0, 3


@dataclass
class Rounds:
    """The corrections made in an iteration."""

    iteration: int = -1
    count: int = 0


def corrects_model(state: State, pool: Pool, step: Vector, calls: float) -> bool:
    """Spends so many calls along a step from the iterate. Where they contradict the model's slope
    or curvature, it is corrected, and the step should be computed again. A step leans
    against the errors of a small pool, which therefore flatters it."""
    rounds, point = state.recall(Rounds), state.point
    if rounds.iteration != state.iteration:
        rounds.iteration, rounds.count = state.iteration, 0
    if state.recall(Survey).x is not None and state.model.n < BESIDE_SURVEYS:
        return False
    hessian = state.method.hessian.of_objective(state, point)
    if hessian is None or rounds.count >= ROUNDS or calls < POINTS * FEWEST:
        return False
    rounds.count += 1
    if (seen := _along(state, point, step, int(calls / POINTS))) is None:
        return False
    (slope, curvature), variances = seen.mean(axis=0), seen.var(axis=0, ddof=1) / len(seen)
    expected, said = float(pool.mean @ step), float(step @ hessian @ step)
    noise = abs(step @ pool.noise @ step)
    floors = noise, state.recall(Replays).roughness * abs(said) * noise**0.5
    variances = np.maximum(variances, np.array(floors) / len(seen))
    flatter = _excess(slope - expected, variances[0] + step @ pool.covariance @ step, expected)
    steeper = _excess(curvature - said, variances[1], expected)
    errors = np.sqrt(pool.variance)
    if flatter > 0 and (lean := np.abs(step) @ errors):
        pool.mean = pool.mean + np.sign(step) * errors * min(flatter / lean, MOST_SHIFT)
    elif not steeper:
        return False
    if steeper:
        # Across a jump the parabola also falls more steeply at first. The pool keeps its own slope,
        # so the curvature is lessened in step, which leaves the minimum where the values put it.
        jumped = flatter < 0 and expected < 0 and thrift.has_windows(state)
        share = expected / (expected + flatter) if jumped else 1.0
        correct_curvature(state, pool, step, share * (said + steeper))
    point.believe(pool.mean, pool.variance)
    return True


def sure_rise(changes: Vector) -> float:
    """The mean of these changes in value, if it is surely positive. Otherwise zero."""
    if (changes := changes[~np.isnan(changes)]).size < FEWEST_FOR_RISE:
        return 0.0
    mean, error = float(changes.mean()), changes.std(ddof=1) / np.sqrt(changes.size)
    return mean if mean > SURE * error else 0.0


def values_refute(state: State, end: Point, samples: float) -> bool:
    """Where draws cannot be replayed, values at both ends judge a long step far better than the
    secants there do. They cost as much as so many samples."""
    stencil, x = state.model.oracle.stencils["objective"], state.point.user.x
    if not stencil.outreaches(x, end.user.x, 0.5):
        return False
    return sure_rise(fresh_changes(state, end, int(samples * stencil.cost / 2))) > 0


def fresh_changes(state: State, end: Point, count: int) -> Vector:
    """In the user's value, from the iterate to the end of a step, on so many fresh draws."""
    stencil, points = state.model.oracle.stencils["objective"], [state.point.user.x, end.user.x]
    return np.diff(stencil.values(points, 2, seeds(state.rng, count))[..., 0]).ravel()


def correct_curvature(state: State, pool: Pool, step: Vector, curvature: float) -> None:
    """To this one along a step from the iterate. Before a survey, other directions follow suit."""
    if (hessian := state.method.hessian.of_objective(state, state.point)) is None:
        return
    image = hessian @ step
    said = image @ step
    curvature = min(curvature, MOST_SHORTENING * float(max(said, abs(pool.mean @ step))))
    factor = max(curvature / said, LEAST_LEFT) if said > 0 else 1.0
    if said > 0 and state.recall(Survey).x is not None:
        hessian = hessian + np.outer(image, image) * (factor - 1) / said
    elif curvature > said:
        hessian = hessian + usual_diagonal(state.point, pool.variance**0.5, step, curvature - said)
    else:
        hessian = hessian * factor
    state.recall(ObjectiveCurvature).matrix = hessian
    state.point.forget()


def _excess(difference: float, variance: float, slope: float) -> float:
    """The share of a difference that is neither noise nor immaterial."""
    if difference**2 <= max(CONTRADICTED * variance, (MATTERS * slope) ** 2):
        return 0.0
    return difference - variance / difference


def _along(state: State, point: Point, step: Vector, count: int) -> Vector | None:
    """For each draw, the slope at the start and the curvature, in the model's units."""
    stencil, length = state.model.oracle.stencils["objective"], peak(step / point.sizes)
    x, end = point.user.x, point.moved(step).user.x
    if length < LEAST_LENGTH or not stencil.outreaches(x, end):
        return None
    share = 0.5 if stencil.is_wide else SHORT / length
    try:
        values = stencil.values([x, x + share * (end - x), end], POINTS, seeds(state.rng, count))
    except OUT_OF_DOMAIN:  # the step keeps the bounds, but may leave curved constraints
        return None
    values = values[~np.isnan(values).any(axis=(1, 2)), :, 0] * state.model.scale.objective
    near, whole = (values[:, 1] - values[:, 0]) / share, values[:, 2] - values[:, 0]
    bend = (whole - near) / (1 - share)
    return np.stack([whole - bend, 2 * bend], axis=1) if len(values) >= FEWEST else None
