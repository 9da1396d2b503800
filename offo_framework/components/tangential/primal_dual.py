"""Newton's step on a barrier problem. Numbers are those of Wächter and Biegler (2006)."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from offo_framework.arrays import EPSILON, Vector, norm, peak
from offo_framework.engine import promises
from offo_framework.engine.interfaces import State, Tangential
from offo_framework.engine.interior import Iterate, Stride
from offo_framework.engine.newton_system import NewtonStep, NewtonSystem
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.registry import register
from offo_framework.subproblems.curvature import Curvature, Operator, as_dense
from offo_framework.subproblems.saddle import Inaccurate, Saddle
from offo_framework.subproblems.saddle_products import solve_with_products

#: Algorithm IC's first shift, and its least and largest.
FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-20, 1e20
#: Its factors: from the last iteration's shift, after a failure, and after one with no such shift.
RELAXED, RAISED, FIRST_RAISED = 1 / 3, 8.0, 100.0
#: Dependent rows are softened by this, times the barrier's weight to this power: δ̄_c and κ_c.
SOFTNESS, SOFTNESS_POWER = 1e-8, 0.25
#: Section 3.9: a step is tiny below this, relative to the unknowns.
TINY_STEP = 10 * EPSILON

# These thresholds are our own choices.

#: A step leaves at least this share of the way to a bound.
LEAST_LEFT = 1e-8
#: Once a problem has needed a shift, its Hessian may be only just positive, and the step of any
#: length. So the shift is raised, up to so many times, while the step leaves a trust region of this
#: radius, relative to each variable's size.
MOST_RAISES, RADIUS = 3, 2.0
#: A raise that leaves more than this share of the step is the last: the constraints need that step.
SHORTENED = 0.7
#: Samples may show a small problem no curvature at all. Its steps are then no longer than this.
LONGEST_NOISY = 3.0


@dataclass
class Regularized:
    """What the last systems needed."""

    #: The last shift that was not zero, and whether the last system had it.
    shift: float = 0.0
    shifted: bool = False
    #: How often the fast back end has failed, and for how many more systems it is passed over.
    failures: int = 0
    pivoted: int = 0


@dataclass
class Solved:
    system: NewtonSystem
    step: NewtonStep
    regularized: Regularized


@register("tangential", "primal_dual")
class PrimalDual(Tangential):
    """The primal-dual Newton step, with the Hessian shifted until the KKT matrix's inertia shows
    a minimum. It also closes the gap to the linearized constraints."""

    needs = frozenset({"barrier_weight", "line_search"})
    provides = frozenset({"primal_dual_step", "damps"})
    _reads_multipliers = True

    #: A step may use up this fraction of the way to a bound, or 1 - μ if that is more: τ_min.
    fraction: float = 0.99

    def __post_init__(self) -> None:
        if not 0 < self.fraction < 1:
            raise UsageError(f"tangential.fraction must lie between 0 and 1, not {self.fraction}.")

    def query(self, state: State, point: Point) -> Direction:
        iterate = state.method.barrier.iterate(state)
        assert iterate is not None
        curvature = state.curvature(point)
        if state.noisy and (damping := state.method.sampling.damping_at(state, point)) is not None:
            curvature = as_dense(curvature, point.x.size) + damping
        solved = _solved(state, NewtonSystem(iterate, state.multipliers), curvature)
        if solved is None:
            return Direction(point, np.zeros(point.x.size), 0.0)
        vector = solved.step.unknowns[: point.x.size]
        multipliers = state.multipliers + solved.step.multipliers
        return Direction(point, vector, norm(vector), multipliers, solved)

    def step(self, state: State, direction: Direction, size: float) -> Move:
        solved = direction.extra
        if solved is None:
            return Move(direction.vector, 0.0)
        if state.noisy and state.model.small:
            size /= max(peak(direction.vector / direction.point.sizes) / LONGEST_NOISY, 1.0)
        return self._move(solved, solved.step, size, solved.system.iterate.residual)

    def corrected(self, state: State, direction: Direction, move: Move) -> Move | None:
        """(27). The merit is to expect of it what it expected of the first move."""
        solved, stride = direction.extra, move.stride
        assert stride is not None and stride.removed is not None
        residual = stride.removed + stride.end.residual
        try:
            step = solved.system.step(solved.step.weight, solved.step.targets, residual)
        except Inaccurate:
            return None
        new = self._move(solved, step, 1.0, residual)
        assert new.stride is not None
        new.stride.share, new.stride.slope = stride.share, stride.slope
        return new

    def _move(self, solved: Solved, step: NewtonStep, size: float, residual: Vector) -> Move:
        system, start = solved.system, solved.system.iterate
        sides, point, n = start.sides, start.point, start.point.x.size
        longest, for_duals = system.longest(
            step, max(self.fraction, 1 - max(step.weight, LEAST_LEFT))
        )
        share = min(size, 1.0) * longest
        unknowns = sides.cleared(start.unknowns + share * step.unknowns)
        duals = start.duals + for_duals * step.duals
        end = Iterate(sides, point.at(unknowns[:n]), unknowns[n:], duals, step.weight)
        # Far from a side that is very near, the logarithm gains much less than its tangent does.
        growth = step.distances / start.distances
        gains = np.minimum(growth, 1.0).sum() + np.log(growth[growth > 1]).sum()
        pull = sides.damping.dot(step.distances) - gains
        slope = point.gradient.dot(step.unknowns[:n]) + step.weight * pull
        tiny = peak(step.unknowns / (1 + np.abs(start.unknowns))) < TINY_STEP
        records = tuple(filter(None, (solved.regularized, solved.step.remember)))
        stride = Stride(start, end, share, float(slope), tiny, share * residual, records)
        multipliers = system.multipliers + share * step.multipliers
        return Move(end.point.x - point.x, share * (1 - share / 2) * step.gain, multipliers, stride)

    def columns(self, state: State) -> dict[str, float]:
        last = state.recall(Regularized)
        return {"shift": last.shift if last.shifted else 0.0}

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> promises.Promises:
        if trial.move is not None:
            yield from promises.within_bounds("(15)", trial.base, trial.move.step)


def _solved(state: State, system: NewtonSystem, curvature: Curvature) -> Solved | None:
    """Algorithm IC. None if no shift gives a step."""
    last = state.recall(Regularized)
    first = max(RELAXED * last.shift, LEAST_SHIFT) if last.shift else FIRST_SHIFT
    saddle, diagonal = _saddle(state, system, curvature, pivot=last.pivoted > 0)
    now, shift, softness, raises = replace(last, pivoted=max(last.pivoted - 1, 0)), 0.0, 0.0, 0
    before = math.inf
    while shift <= MOST_SHIFT:
        stiffness, rows = system.diagonals(shift, softness)
        excess = saddle.factorize(stiffness + diagonal, rows)
        try:
            step = state.method.barrier.aim(state, system) if excess == 0 else None
        except Inaccurate:
            step = excess = None
        if step is not None:
            length = _length(system, step) if shift or last.shift else 0.0
            if not RADIUS < length < SHORTENED * before or raises == MOST_RAISES:
                now.shift, now.shifted = shift or now.shift, shift > 0
                return Solved(system, step, now)
            shift, raises, before = RAISED * shift or first, raises + 1, length
        elif (excess is None or excess < 0) and saddle.fall_back():
            now.failures, now.pivoted = now.failures + 1, 2**now.failures - 1
            shift, raises, before = 0.0, 0, math.inf
        elif (excess is None or excess < 0) and rows.size and not softness:
            softness = SOFTNESS * system.iterate.weight**SOFTNESS_POWER
        else:
            shift = (RAISED if last.shift else FIRST_RAISED) * shift or first
    return None


def _length(system: NewtonSystem, step: NewtonStep) -> float:
    """Of the part of the step that lies within the bounds, relative to the variables' sizes."""
    point = system.iterate.point
    return system.longest(step, 1.0)[0] * peak(step.unknowns[: point.x.size] / point.sizes)


def _saddle(
    state: State, system: NewtonSystem, curvature: Curvature, pivot: bool
) -> tuple[Saddle, Vector | float]:
    """The KKT matrix, which the system is told to solve with; and what its diagonal lacks of a
    Hessian that is no matrix."""
    point = system.iterate.point
    if isinstance(curvature, Operator) and state.model.small:
        curvature = as_dense(curvature, point.x.size)
    is_matrix = curvature.ndim == 2 and not isinstance(curvature, Operator)
    saddle = Saddle(state.router, "newton", curvature if is_matrix else None, point.jacobian, pivot)
    if isinstance(curvature, Operator):
        system.solve = partial(solve_with_products, saddle, curvature)
        return saddle, curvature.typical
    system.solve = saddle.solve
    return saddle, 0.0 if is_matrix else curvature
