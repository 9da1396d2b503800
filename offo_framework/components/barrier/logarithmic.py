"""What the barrier options share. Numbers and symbols are those of Wächter and Biegler (2006)."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector, clip, largest, sizes_of
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import Barrier, State
from offo_framework.engine.interior import Iterate, Sides
from offo_framework.engine.newton_system import NewtonSystem
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition, Promises
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.measures.units import BUDGET_TO_LOOK, LOOK_DISTANCE, SMALL_GRADIENT

#: A dual stays within this factor of the weight over its distance: κ_Σ in (16).
DUAL_RANGE = 1e10
#: Multipliers whose mean is above this make the errors relative to them: s_max in (5).
USUAL_MULTIPLIER = 100.0

# These thresholds are our own choices.

#: The first duals add up to at most this many times the gradient's 1-norm, or the residual's.
FIRST_PULL = 10.0
#: The weight pauses where the barrier accounts for this share of the tolerance on stationarity.
TOLERANCE_SHARE = 0.1
#: Under noise it pauses at this share of that, since the barrier's error in f is of first order
#: and the noise's of second.
NOISY_SHARE = 0.01
#: The barrier's error in f is also at least this, relative to the gradient, over the samples spent.
#: So no variable is pressed against its bound before the samples have had their say.
PER_SAMPLE = 0.1
#: A gradient's noise accounts for an error of so many standard errors.
STANDARD_ERRORS = 4
#: No weight is smaller than this.
LEAST_WEIGHT = 1e-30
#: A move inside the bounds to where a function is undefined is shortened by this factor.
AFTER_UNDEFINED = 0.1


@dataclass
class Inside:
    """The rest of the iterate, which belongs to ``point`` alone."""

    point: Point | None = None
    slacks: Vector | None = None
    duals: Vector | None = None
    #: The first duals, which also set the scale of the weight.
    unit: float = 1.0
    #: None until the first entry.
    weight: float | None = None
    #: Whether the last step has left nothing to gain but rounding, or noise.
    at_rest: bool = False
    #: How often the barrier problem has been left.
    returns: int = 0


class Logarithmic(Barrier):
    """Minimize ``f - μ Σ log(distance to each side)``, with a slack for each inequality."""

    needs = frozenset({"dual_iterates"})
    provides = frozenset({"barrier_weight"})

    def start(self, state: State) -> None:
        """With many sides, duals of 1 would outweigh the objective by far. A start at the
        objective's own minimum says nothing of its size, so a point nearby is asked."""
        point, model = state.point, state.model
        parts = [point.gradient, point.residual]
        if largest(point.gradient) < SMALL_GRADIENT and model.oracle.remaining >= BUDGET_TO_LOOK:
            with suppress(ArithmeticError):
                nearby = point.user.nearby(LOOK_DISTANCE * model.scale.variables)
                parts.append(np.nan_to_num(model.gradient(nearby.gradient)))
        size = max(*(float(np.abs(part).sum()) for part in parts), 1.0)
        state.remember(Inside(unit=min(FIRST_PULL * size / max(sides_of(state).count, 1), 1.0)))

    def iterate(self, state: State) -> Iterate | None:
        inside = state.recall(Inside)
        if inside.point is not state.point:
            return None
        assert inside.slacks is not None and inside.duals is not None and inside.weight
        return Iterate(sides_of(state), state.point, inside.slacks, inside.duals, inside.weight)

    def entered(self, state: State, initial: float, push: float) -> Iterate:
        """Section 3.6 at a cold start. A warm start, or a return, disturbs the point less."""
        sides, point, weight = sides_of(state), state.point, state.recall(Inside).weight
        cold = weight is None and not state.multipliers.any()
        unit = state.recall(Inside).unit
        initial *= unit
        if weight is None:
            weight = initial if cold else min(initial, self._warm_weight(state))
        push = (push if cold else min(push, weight / unit)) * AFTER_UNDEFINED**state.rejections
        bounds = np.array([sides.lower, sides.upper])
        sizes = np.minimum(sizes_of(bounds), sides.upper - sides.lower)
        margins = push * np.where(np.isfinite(bounds), sizes, 0.0)
        n, room = point.x.size, (sides.lower + margins[0], sides.upper - margins[1])

        def inside(values: Vector) -> Vector:
            return sides.cleared(clip(np.concatenate((point.x, values[sides.ranged])), *room))

        if not np.array_equal(x := inside(point.values)[:n], point.x):
            point = point.at(x)
        iterate = Iterate(
            sides, point, inside(point.values)[n:], np.full(sides.count, unit), weight
        )
        if not cold:
            iterate.duals = weight / iterate.distances
        return iterate

    def _warm_weight(self, state: State) -> float:
        """As large as the start's errors suggest."""
        point, sides = state.point, sides_of(state)
        gain = point.cone().bound(point.gradient, state.multipliers)
        weight = max(gain / max(sides.count, 1), largest(point.residual))
        return max(weight, self.pause(state))

    def pause(self, state: State) -> float:
        """The weight that is just small enough. Each side adds about μ to the stationarity's χ."""
        model, gradient = state.model, state.point.user.gradient
        size = max(float(np.abs(gradient).sum()), 1.0) * model.scale.objective
        size = min(size, max(float(np.abs(state.point.gradient).sum()), 1.0))
        allowed = TOLERANCE_SHARE * state.limits.optimality * size
        if state.noisy:
            allowed = max(NOISY_SHARE * allowed, PER_SAMPLE * size / model.oracle.samples)
        return max(allowed / max(sides_of(state).count, 1), LEAST_WEIGHT)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if verdict.accepted and trial.move and (stride := trial.move.stride):
            end = stride.end
            central = end.weight / end.distances
            duals = clip(end.duals, central / DUAL_RANGE, central * DUAL_RANGE)
            inside = state.recall(Inside)
            inside.point, inside.slacks, inside.duals = end.point, end.slacks, duals
            # Among many noisy entries some always look large, so the error would hardly ever pass.
            blurred = state.noisy and not state.model.small and trial.kind == "newton"
            settled = blurred and stride.share == 1 and is_feasible(state, end.point)
            inside.weight, inside.at_rest = end.weight, stride.is_tiny or settled
            for record in stride.records:
                state.remember(record)

    def leave(self, state: State) -> None:
        inside = state.recall(Inside)
        inside.point, inside.returns = None, inside.returns + 1

    def columns(self, state: State) -> dict[str, float]:
        return {"barrier": state.recall(Inside).weight or np.nan}

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if verdict.accepted and trial.move and (stride := trial.move.stride):
            for name, values in (("distances", stride.end.distances), ("duals", stride.end.duals)):
                yield Condition(f"the {name} stay positive", int((~(values > 0)).sum()), 0)


def sides_of(state: State) -> Sides:
    kept = state.router.scratch("sides")
    if not kept:
        kept["sides"] = Sides(state.model)
    return kept["sides"]


class Errors:
    """E_μ of (5), at one iterate."""

    def __init__(self, state: State, system: NewtonSystem) -> None:
        iterate, self.products = system.iterate, system.products
        duals, multipliers = float(iterate.duals.sum()), float(np.abs(system.multipliers).sum())
        count = iterate.sides.count
        mean = (duals + multipliers) / max(count + system.multipliers.size, 1)
        residual = np.abs(system.dual_residual)
        if state.noisy:
            error = iterate.point.gradient_error
            residual[: error.size] = np.maximum(
                residual[: error.size] - STANDARD_ERRORS * error, 0.0
            )
        dual = largest(residual) / max(mean / USUAL_MULTIPLIER, 1.0)
        self.floor = max(dual, largest(iterate.residual))
        self.unit = max(duals / max(count, 1) / USUAL_MULTIPLIER, 1.0)

    def at(self, weight: float) -> float:
        return max(self.floor, largest(self.products - weight) / self.unit)
