"""How far a point may be from the solution, given what is known of the gradient there.

For each of some plausible true gradients, the quadratic program at the point says where the
solution would be, and how much lower. Where the active set is sure, that is the sandwich formula
(Na and Mahoney, arXiv 2205.13687). Where it is not, the programs let constraints come and go.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtri

from offo_framework.arrays import Vector, peak
from offo_framework.subproblems.curvature import product
from offo_framework.subproblems.program import Program
from offo_framework.subproblems.router import Router

#: How many plausible gradients are tried. The third largest gain of 48 is their 95% quantile.
TRIES, RANK = 48, 3
#: The variance is taken this much larger, for what a quadratic model and normal errors leave out.
CAUTION = 1.3
#: A 95% interval reaches so many standard deviations each way.
DEVIATIONS = 1.96
#: Curvature is surely lower than another if it is so by this many standard errors.
SURE = 2.0
#: A step runs along a constraint if it changes that by less than this share of what it could.
ALONG = 1e-6


@dataclass(frozen=True)
class Certificate:
    """In the model's units."""

    gap: float
    x_error: Vector
    #: To the solution for the estimated gradient.
    step: Vector
    #: What the estimated gradient itself still promises. The rest of the gap is its error's.
    promised: float = math.inf
    #: A gap below this is rounding.
    rounding: float = 0.0
    #: Whether the model keeps promising more than the noise explains, and no step collects it.
    unfinished: bool = False

    def plus(self, gain: float) -> "Certificate":
        """With a further gain that is in sight, and is no error of the gradient."""
        return replace(self, gap=self.gap + gain, promised=self.promised + gain)

    @classmethod
    def unknown(cls, size: int) -> "Certificate":
        return cls(math.inf, np.full(size, math.inf), np.zeros(size))


def plausible_errors(root: Vector, count: int = TRIES) -> Vector:
    """Rows with the covariance ``rootᵀ root``, in opposite pairs. They are the same each time, and
    spread evenly over the normal law in each of the root's rows."""
    half = count // 2
    normal = ndtri((np.arange(half) + 0.5) / half)
    normal /= normal.std()
    draws = np.random.default_rng(0).permuted(np.tile(normal, (len(root), 1)), axis=1).T
    return np.sqrt(CAUTION) * np.stack([draws, -draws], axis=1).reshape(count, -1) @ root


def root_of(covariance: Vector) -> Vector:
    deviations = np.sqrt(covariance.diagonal())
    scale = deviations + (deviations == 0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T * deviations


@dataclass(frozen=True)
class Quadratic:
    """The quadratic model at a point, for the estimated gradient."""

    #: Made convex, and with a box that stands for how far the model can be believed.
    program: Program
    #: A step has reached that box from this length in a variable.
    reach: Vector
    #: The Hessian before it was made convex, and the standard error of its curvature along a step.
    hessian: Vector
    error: Callable[[Vector], float]
    #: A smaller gain is rounding.
    rounding: float
    #: With sampled constraints: what their equalities' multipliers have added to the cost, and the
    #: projection on the directions in which the Hessian was replaced to make it convex.
    pull: Vector | None = None
    across: Vector | None = None

    def given(self, error: Vector, shift: Vector | None) -> "Quadratic":
        """If the gradient, and the constraints' values, were larger by so much."""
        program = replace(self.program, cost=self.program.cost + error)
        if shift is not None:
            program = replace(
                program, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift
            )
        return replace(self, program=program)

    def outcome(self, chance: float, router: Router) -> tuple[float, Vector] | None:
        """The gain and the step to the solution, if the curvature were so many standard errors
        lower. The gain is negative where the point does better by violating a constraint."""
        if (step := self._step(router)) is None:
            return None
        slope = float(self.program.cost @ step)
        bend, error = float(step @ product(self.program.hessian, step)), self.error(step)
        stretch = math.exp(chance * min(error / bend, 2.0)) - 1 if bend > 0 else 0.0
        # Curvature matters only for that share of the step which no constraint dictates.
        share = min(bend, abs(slope)) / (max(bend, abs(slope)) or 1.0)
        gain, length = -slope - bend / 2 + stretch * share * bend / 2, 1 + stretch * share
        curved, room = float(step @ product(self.hessian, step)), self._room(step)
        real = curved + SURE * error
        if real < bend / 2 and slope <= 0:  # only convexity stopped the step: go on along its ray
            furthest = min(room, -slope / real if real > 0 else math.inf)
            if (further := -furthest * (slope + furthest * real / 2)) > max(gain, self.rounding):
                gain, length = further, furthest
        beyond = np.abs(step) * min(length, room) >= self.reach
        unbounded = beyond.any() and gain > self.rounding
        gain = max(gain, 0.0) if self.pull is None else gain + float(self.pull @ step)
        if curved < chance * error and -slope * room > max(gain, self.rounding) and not unbounded:
            # As in Fieller's interval, the curvature may be none: only the slope bounds the gain.
            return gain - share * (slope * room + gain), step * (1 + (room - 1) * share)
        return math.inf if unbounded else gain, np.where(beyond, math.inf, length * step)

    def _step(self, router: Router) -> Vector | None:
        program = self.program
        solution = router.solve(program, "certificate", feasible=self.pull is None)
        if solution is not None and self.across is not None:
            coupling = self.hessian @ (self.across @ solution.step)
            program = replace(program, cost=program.cost + coupling - self.across @ coupling)
            solution = router.solve(program, "certificate")
        return None if solution is None else solution.step

    def saddle_gain(self, held: Vector) -> float:
        """What the most negative curvature along these rows' null space offers, if it is sure."""
        basis = null_space(held) if len(held) else np.eye(held.shape[1])
        if not basis.size:
            return 0.0
        direction = basis @ np.linalg.eigh(basis.T @ self.hessian @ basis)[1][:, 0]
        direction *= ALONG / peak(direction / self.reach)
        real = float(direction @ self.hessian @ direction) + SURE * self.error(direction)
        length = max(self._room(direction), self._room(-direction))
        return max(-real * length**2 / 2, 0.0)

    def _room(self, step: Vector) -> float:
        """The largest multiple of a step that keeps the constraints."""
        program = self.program
        moves = np.concatenate((step, program.rows @ step))
        sizes = peak(step) * np.concatenate((np.ones(step.size), np.abs(program.rows).sum(axis=1)))
        real = np.abs(moves) > ALONG * sizes
        room = np.where(moves > 0, program.limits[1], program.limits[0])
        return max(float((room[real] / moves[real]).min()), 1.0) if real.any() else 1.0


def certify(
    quadratic: Quadratic,
    errors: Vector,
    router: Router,
    give_up: float = math.inf,
    shifts: Vector | None = None,
) -> Certificate:
    """For these plausible errors of the gradient, and ``shifts`` of the constraints' values. The
    answer is unknown as soon as the gap is sure to exceed ``give_up``."""
    cost, gains, steps = quadratic.program.cost, [], []
    chances = plausible_errors(np.eye(2), 2 * len(errors))[::2, 1]
    cases = map(quadratic.given, errors, [None] * len(errors) if shifts is None else shifts)
    for case, chance in zip([quadratic, *cases], [0.0, *chances], strict=True):
        if (outcome := case.outcome(chance, router)) is None:
            return Certificate.unknown(cost.size)
        gains.append(outcome[0])
        steps.append(outcome[1])
        if sum(gain > max(give_up, quadratic.rounding) for gain in gains) > RANK:
            return Certificate.unknown(cost.size)
    centre, moves = steps[0], np.abs(steps[1:])
    spread = np.sqrt(np.maximum(np.mean(moves**2, axis=0) - np.nan_to_num(centre**2), 0.0))
    x_error = np.maximum(np.hypot(centre, DEVIATIONS * spread), np.sort(moves, axis=0)[-RANK - 1])
    gap = max(sorted(gains[1:])[-RANK], 0.0) + quadratic.rounding
    return Certificate(gap, x_error, centre, abs(gains[0]), 2 * quadratic.rounding)
