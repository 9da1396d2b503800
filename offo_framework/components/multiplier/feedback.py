"""``multiplier=feedback``: the method of multipliers, at one update for each noisy step.

With a penalty ρ, the augmented Lagrangian's gradient has the multipliers ``λ + ρ r``, where r is
the constraint's excess, and λ then moves a share of the way there. That is a proportional and
integral controller (Sohrabi et al., 2024). Its gains need no tuning here, because each row's
*response* is measured: with stepsizes α, a unit of its multiplier changes it by ``Σ α J²`` a step.
"""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, clip
from offo_framework.engine import products
from offo_framework.engine.batches import Drawn
from offo_framework.engine.interfaces import Multiplier, State
from offo_framework.engine.pace import boldness, planned_steps, share_left
from offo_framework.engine.promises import MOST_MULTIPLIER
from offo_framework.engine.trial import Direction, Trial, Verdict
from offo_framework.estimation.running import RunningRows
from offo_framework.registry import register

# These thresholds are our own choices, except where a line names a source.

#: The responses are measured at each of the first steps, and then once in so many.
FIRST_PROBES, PERIOD = 8, 12
#: A response is the geometric mean of about so many random probes, or so many batches' gradients.
KEPT = 10, 3
#: A batch's value pushes no harder once it is so many times as far off as is usual.
OUTLYING = 4.0
#: An exact row's penalty pushes at most so many times as hard as the objective.
MOST_FORCE = 30.0
#: The square of a normal variable has the geometric mean 1 / (2 exp γ), with Euler's γ.
GEOMETRIC_BIAS = 2 * math.exp(np.euler_gamma)
#: The stepsizes' level is read from about so many of them.
LEVEL_ENTRIES = 256
#: In a response, a stepsize counts for at most so many times that level.
CAP = 3.0
#: One batch's Jacobian is mostly noise, which inflates a sampled row's response. So in place of
#: ``stiffness`` it has this larger one.
SAMPLED_STIFFNESS = 3.0
#: In the second half of the budget the ``noise`` fades, down to this share.
LEAST_NOISE = 0.3
#: An exact constraint's limit moves from the start's value to its own between these shares of the
#: steps, as in gradual pruning (Zhu and Gupta, 2017). Before that the rates are still growing.
CONTINUATION = 0.1, 0.25


@dataclass
class Loop:
    #: λ, the controller's integral part.
    integral: Vector
    #: For each row and then the objective: the logarithm of its response at the level 1, how
    #: often that was measured, and at which step it last had its turn.
    responses: Vector
    probes: Vector
    probed_at: Vector
    steps: int = 0
    #: By how much each exact constraint was violated at the first step.
    first_excess: Vector | float = 0.0


@dataclass
class Following:
    """λ after the trial from one point."""

    integral: Vector | None = None


@register("multiplier", "feedback")
class Feedback(Multiplier):
    """Each multiplier follows its constraint's excess, with gains that the run measures."""

    needs = frozenset({"lagrangian_direction"})
    provides = frozenset({"multipliers", "many_variables"})

    #: The share of an exact constraint's excess that the penalty removes in one step. Much less
    #: leaves nearly dependent constraints to swing.
    stiffness: float = 0.5
    #: The noise that sampled constraints may add to a step, as a share of the gradient's own.
    noise: float = 0.15
    #: The share of the penalty's force that λ takes over in one step.
    uptake: float = 0.1

    def __post_init__(self) -> None:
        self.require_positive("stiffness", "noise", "uptake")

    def start(self, state: State) -> None:
        zeros = np.zeros(state.model.m + 1)
        state.remember(Loop(state.multipliers, zeros, zeros, zeros.copy()))

    def estimate(self, state: State, trial: Trial) -> Vector:
        if trial.move is None or trial.direction is None or not state.model.m:
            return state.multipliers
        model, loop = state.model, state.recall(Loop)
        if not loop.steps:
            loop.first_excess = trial.base.residual * products.exact_rows(model)
        relaxed = np.interp(loop.steps / planned_steps(state), CONTINUATION, (1.0, 0.0))
        integral, values = loop.integral, trial.point.values - relaxed * loop.first_excess
        limits = np.where(integral > 0, model.row_upper, model.row_lower)
        limits = np.where(integral == 0, clip(values, model.row_lower, model.row_upper), limits)
        excess = np.abs(values - limits)
        scale = excess / MOST_FORCE
        if (sampled := model.oracle.sampled) is not None:  # their values are running means
            news = trial.direction.extra.values - trial.point.user.belief.values
            news = sampled.spread_out(news) * model.scale.constraints
            values = np.where(np.isfinite(news), values + news, limits)
            variance = sampled.spread_out(state.recall(RunningRows).variance)
            usual = np.sqrt(excess**2 + variance * model.scale.constraints**2)
            usual = np.maximum(usual, np.abs(values - limits) / OUTLYING)
            scale = np.where(sampled.mask, usual / self._noise(state), scale)
        penalty = self._penalty(state, trial.size, scale)
        above, below = penalty * (values - model.row_upper), penalty * (values - model.row_lower)
        multipliers = _projected(integral, above, below)
        if sampled is not None:  # cutting a noisy force off at zero would bias it
            force = np.where(integral > 0, above, np.where(integral < 0, below, 0.0))
            multipliers = np.where(sampled.mask, integral + force, multipliers)
        following = _projected(integral, self.uptake * above, self.uptake * below)
        trial.base.derived.recall(Following).integral = following
        return clip(multipliers, -MOST_MULTIPLIER, MOST_MULTIPLIER)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if trial.move is None or trial.direction is None or not state.model.m:
            return
        trial.multipliers(state)
        loop, following = state.recall(Loop), trial.base.derived.recall(Following).integral
        assert following is not None
        loop.integral = clip(following, -MOST_MULTIPLIER, MOST_MULTIPLIER)
        turns = np.count_nonzero(~products.exact_rows(state.model))
        if loop.steps < FIRST_PROBES + turns or not loop.steps % PERIOD:
            found = _probe(state, trial.direction, _capped(state, trial.size)) / _level(trial.size)
            seen = (found > 0) & (found < np.inf)
            kept = np.where(np.append(products.exact_rows(state.model), False), *KEPT)
            loop.probes = loop.probes + seen
            news = np.where(seen, np.log(found) - loop.responses, 0.0)
            loop.responses = loop.responses + news / np.clip(loop.probes, 1, kept)
        loop.steps += 1

    def settled(self, state: State) -> Vector:
        return state.recall(Loop).integral

    def _noise(self, state: State) -> float:
        return self.noise * boldness(state) * min(max(2 * share_left(state), LEAST_NOISE), 1.0)

    def _penalty(self, state: State, size: Vector | float, scale: Vector) -> Vector:
        """ρ. At an excess of ``scale`` a row pushes at most as hard as the objective does: in a
        metric like Adam's, far more would only drown the objective. It is zero until the row's
        response is known."""
        loop = state.recall(Loop)
        responses, known = np.exp(loop.responses), loop.probes > 0
        stiffness = np.where(products.exact_rows(state.model), self.stiffness, SAMPLED_STIFFNESS)
        softness = responses[:-1] * _level(size) / stiffness
        if known[-1]:
            softness += scale * np.sqrt(responses[:-1] / responses[-1])
        return known[:-1] / softness


def _probe(state: State, direction: Direction, size: Vector | float) -> Vector:
    """The rows' responses, and then the objective's. One that was not measured is zero."""
    model, point, drawn = state.model, direction.point, direction.extra
    exact, found = products.exact_rows(model), np.zeros(model.m + 1)
    if exact.any():
        probe = products.noise(point, state.rng)
        probe *= np.sqrt(size)
        found[:-1] = GEOMETRIC_BIAS * products.along(point, probe) ** 2
    if exact.all() or drawn.jacobian is not None:
        slope = products.pull(point, state.multipliers) + direction.vector
        for index, row in enumerate(np.flatnonzero(~exact)):
            gradient = model.gradient(drawn.jacobian[index]) * (
                model.scale.constraints[row] / model.scale.objective
            )
            found[row] = _response(gradient, size)
            slope += state.multipliers[row] * np.nan_to_num(gradient)
        found[-1] = _response(slope, size)
        return found
    # Each further gradient costs a pass over the batch, so they take turns.
    loop, key = state.recall(Loop), point.derived.recall(Drawn).key
    assert key is not None
    matters = np.append((loop.integral != 0) | (point.residual != 0), True)
    waited = (loop.steps + 1 - loop.probed_at) * np.where(matters, PERIOD, 1)
    waited[loop.probed_at == 0] = np.inf
    waited[-1] *= max(np.count_nonzero(matters[:-1] & ~exact) / 2, 1)
    due = int(np.argmax(np.where(np.append(~exact, True), waited, 0))) if loop.steps else model.m
    loop.probed_at[due] = loop.steps + 1
    unit = np.eye(1, model.m + 1, due)[0]
    found[due] = _response(products.again(point, unit[:-1], unit[-1], key), size)
    return found


def _projected(integral: Vector, above: Vector, below: Vector) -> Vector:
    """Positive at an upper limit and negative at a lower one. A missing limit gives no force."""
    return np.fmax(integral + above, 0.0) + np.fmin(integral + below, 0.0)


def _response(vector: Vector, size: Vector | float) -> float:
    return float(vector.dot(size * vector))


def _capped(state: State, size: Vector | float) -> Vector | float:
    """A variable whose gradient has been nearly zero has a huge stepsize, but only until a
    constraint pulls on it. So none counts for more than a few times its block's level."""
    if not isinstance(size, np.ndarray):
        return size
    capped = np.empty_like(size)
    for block in products.blocks(state.model):
        np.minimum(size[block], CAP * _level(size[block]), out=capped[block])
    return capped


def _level(size: Vector | float) -> float:
    """The stepsizes' harmonic mean, by which a response follows them between two probes."""
    if not isinstance(size, np.ndarray):
        return size
    some = size[:: size.size // LEVEL_ENTRIES | 1]
    return some.size / float(np.reciprocal(some).sum())
