"""``sampling=pooled``: the recursive estimator, by which every sample counts to the end."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import DENSE_VARIABLES, Vector, norm, peak
from offo_framework.components.sampling import constraints
from offo_framework.components.sampling.adaptive import Adaptive, Batch
from offo_framework.engine.constraint_curvature import are_separable
from offo_framework.engine.estimates import believe, include
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.trial import LEAST_STEP, Move, Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.estimation.gradients.designs import Plan
from offo_framework.estimation.gradients.diagonal import DiagonalEstimate
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.schedule import Schedule
from offo_framework.estimation.gradients.transport import (
    Forecast,
    compare,
    compare_whole,
    reweighted,
)
from offo_framework.estimation.local_model import LocalModel
from offo_framework.registry import register
from offo_framework.subproblems.curvature import LowRank, product

# These thresholds are our own choices, tried on `sampled` and on `general`.

#: A step is within the noise if it gains less than this many times what the gradient's error alone
#: would promise, and is not worth trying below the second share of that.
IN_NOISE, NEGLIGIBLE = 2.0, 1e-3
#: Damping is in full force after a step of this relative length, and then fades by this factor.
#: So does that for the Hessian's error, with each good step that is beyond the noise.
LONG_STEP, FADING = 0.25, 3.0
#: With independent draws the gradient's errors are taken this much larger, for its transport.
INDEPENDENT = 1.4
#: The form of a large Hessian is not tested for more than this share of the budget.
FOR_FORM = 0.15


@dataclass
class Course:
    """How the run has been going."""

    #: The decrease in the model's objective since the first feasible point.
    decrease: float = 0.0
    #: Whether the last step was within the noise, and whether samples were spent to try it.
    settling: bool = False
    tried: bool = False
    #: The shares in force of the damping for the gradient's error, and for the Hessian's.
    damped: float = 1.0
    cautious: float = 1.0
    #: The multipliers of the last step's model, unless rejections had shrunk its trust region.
    multipliers: Vector | None = None


@register("sampling", "pooled")
class Pooled(Adaptive):
    """One recursive estimate from all the samples, which is transported along each step.

    Batches grow while steps are within its error, and shrink while they are not. This needs a
    step that refines samples, a trust region and a dense Hessian. Without any of those, or with
    `carry=false`, it is `adaptive`.
    """

    provides = frozenset({"sampled_constraints"})
    _retired = ("line",)

    #: A batch is at most this share of the samples so far.
    share: float = 0.2
    #: Whether gradients at two points are compared on common random numbers.
    replay: bool = True
    #: Where the curvature is unknown, noise alone moves a variable by about its size over this.
    damping: float = 6.0
    #: This has no effect any more.
    line: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.damping < np.inf:
            raise UsageError(f"'damping' must be zero or more, and finite, not {self.damping}.")

    def start(self, state: State) -> None:
        if not state.model.small and self._fits(state):
            state.remember(RecursiveMean.at(state.point.x, dense=False))
            if not self._is_nearly_diagonal(state):
                state.remember(RecursiveMean())

    def _is_nearly_diagonal(self, state: State) -> bool:
        """Of many variables: whether the Hessian is measured in that form, and has it."""
        point, oracle, hessian = state.point, state.model.oracle, state.recall(DiagonalEstimate)
        probes, form = hessian.fewest_probes(oracle.n), state.method.hessian.of_objective
        if not oracle.takes_rng or self.initial + 2 * probes > FOR_FORM * oracle.remaining:
            return False
        if oracle.has_hessian or not (
            isinstance(form(state, point), LowRank) and are_separable(point)
        ):
            return False
        self._diagnose(state)
        source = state.source
        if not (
            source.noise.common and (drawn := source.draw(point.x, self.initial, None)).finite.all()
        ):
            return False
        include(state, drawn)
        hessian.measure(source, state.recall(RecursiveMean), probes)
        # So few draws show too few kinks to be sure.
        return hessian.fits or (hessian.may_fit and source.noise.kinks > 0.5)

    def _fits(self, state: State) -> bool:
        method = state.method
        fits = "refines_samples" in method.step.provides and "damps" in method.tangential.provides
        fits &= state.model.small or "radius" in method.tangential.needs
        return bool(fits and state.noisy and self.carry and not state.model.slacks)

    def pooled_gradient(self, state: State) -> RecursiveMean | None:
        mean = state.recall(RecursiveMean) if self._fits(state) else None
        return mean if mean and (state.model.small or mean.sketch is not None) else None

    def why_inert(self, state: State) -> str:
        if self.pooled_gradient(state) is not None:
            return ""
        return (
            "acted as sampling=adaptive: its estimator needs step=feasible or interior, their own "
            f"tangential steps, carry=true, no slacks, and beyond {DENSE_VARIABLES} variables a "
            "Hessian that is nearly diagonal"
        )

    def local_model(self, state: State, point: Point) -> LocalModel | None:
        if (mean := self._at(state, point)) is None:
            return None
        believe(state, point)
        course, root, n = state.recall(Course), mean.cautious_root, state.model.n
        root[:, :n] *= 1.0 if state.source.noise.common else INDEPENDENT
        size, scatter = norm(point.user.gradient), np.sqrt(mean.noise[:n])
        return LocalModel(
            gradient=point.gradient,
            root=root,
            samples=mean.counts[:n].max(),
            noise_level=norm(scatter / state.model.gradient_scale) / size if size else 0.0,
            decrease=course.decrease,
            settling=course.settling,
            premature=not mean.knows_its_variance,
        )

    def batch(self, state: State) -> int:
        """Beside the estimator, this is only for points that others look at."""
        if state.model.oracle.exact_gradient:
            return 1
        if self.pooled_gradient(state) is None:
            return super().batch(state)
        return 2 * self._schedule(state).least(self.initial)

    def estimate_constraints(self, state: State) -> None:
        constraints.estimate_at(state, state.point)

    def firm_up(self, state: State, least: float = 0.0) -> None:
        self._diagnose(state)
        constraints.firm_up(state, least)

    def refine(self, state: State, point: Point, move: Move) -> bool:
        return self.pooled_gradient(state) is None and super().refine(state, point, move)

    def before_model(self, state: State) -> None:
        if (mean := self.pooled_gradient(state)) is None:
            return
        self._diagnose(state)
        point, oracle, source = state.point, state.model.oracle, state.source
        if oracle.sampled is not None:
            constraints.estimate_at(state, point)
            last, mean = state.recall(Course).multipliers, state.recall(RecursiveMean)
            weights = (state.multipliers if last is None else last)[source.mask]
            mean = reweighted(mean, constraints.capped(state, weights), oracle.exact_gradient)
        elif not np.array_equal(mean.x, point.x):
            mean = RecursiveMean.at(point.x, dense=state.model.small)
        state.remember(mean)
        if not (mean.is_exact and state.recall(Course).tried):
            count = self._schedule(state).affordable(self._size(state), mean)
            include(state, source.batch(point.x, count, mean.weights))
        believe(state, point)

    def damping_at(self, state: State, point: Point) -> Vector | None:
        if (mean := self._at(state, state.point)) is None:
            return None
        course, error = state.recall(Course), state.method.hessian.uncertainty(state)
        matrix = self.damping * course.damped * mean.damping(point.sizes)
        return matrix if error is None else matrix + course.cautious * error

    def worth_trying(self, state: State, move: Move) -> bool:
        if (mean := self._at(state, state.point)) is None or move.multipliers is None:
            return True
        moves = peak(move.step / state.point.sizes) > LEAST_STEP
        gains = (move.predicted or 0.0) > NEGLIGIBLE * mean.optimism(move.step)
        return moves and gains and state.model.oracle.remaining >= self._schedule(state).one_try / 2

    def try_on_samples(self, state: State, trial: Trial) -> None:
        if (mean := self._at(state, state.point)) is None:
            return
        source, end = state.source, trial.point.x
        if mean.is_exact and 0 < state.recall(Plan).rows <= source.oracle.remaining:
            trial.change = compare_whole(source, mean, end)
        else:
            count = self._schedule(state).pairs(self._size(state), mean, bool(source.noise.common))
            settling = _is_settling(state, mean, trial)
            trial.change = compare(source, mean, end, count, _forecast(state, trial), settling)
        if trial.change is None:
            trial.void()
        else:
            there = trial.change.there
            trial.point.believe(there.objective_gradient, there.variance[there.layout.gradient])

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if self.pooled_gradient(state) is None:
            return super().update(state, trial, verdict)
        if (mean := self._at(state, state.point)) is not None:
            self._adapt(state, mean, trial, verdict)
        if trial.change is not None:
            state.remember(trial.change.there if verdict.accepted else trial.change.here)
        point = trial.point if verdict.accepted else state.point
        if state.model.oracle.sampled is not None:
            constraints.estimate_at(state, point)
        elif trial.change is not None:
            believe(state, point)

    def _adapt(self, state: State, mean: RecursiveMean, trial: Trial, verdict: Verdict) -> None:
        course = state.recall(Course)
        course.settling, course.tried = _is_settling(state, mean, trial), trial.change is not None
        size = self._schedule(state).next_batch(self._size(state), mean, course.settling)
        state.recall(Batch).size = size
        if trial.move and trial.move.multipliers is not None:
            trusted = verdict.accepted or not state.rejections
            course.multipliers = trial.move.multipliers if trusted else course.multipliers
        if trial.point is state.point:
            return
        length = peak((trial.point.x - state.point.x) / state.point.sizes)
        course.damped = max(min(length / LONG_STEP, 1.0), course.damped / FADING)
        bold = verdict.accepted and not course.settling and verdict.ratio >= 0.5
        course.cautious = course.cautious / FADING if bold else 1.0
        if verdict.accepted:
            course.decrease += trial.predicted * min(verdict.ratio, 2.0)

    def _at(self, state: State, point: Point) -> RecursiveMean | None:
        """The estimate, if it has the gradient at this point."""
        mean = self.pooled_gradient(state)
        return mean if mean and not mean.is_empty and np.array_equal(mean.x, point.x) else None

    def _diagnose(self, state: State) -> None:
        source, plan = state.source, state.recall(Plan)
        if source.noise.common is None:
            source.diagnose(state.point.x, self.replay)
            source.choose_design(state.point.x, plan, state.method.sequence.points is not None)
        state.choices["draws"] = "replayed" if source.noise.common else "not replayed"
        if plan.rows or plan.width:
            chosen = "without replacement" if plan.rows else state.method.options["sequence"]
            state.choices["sequence"] = chosen

    def _schedule(self, state: State) -> Schedule:
        return Schedule(
            state.model.oracle, self.initial, self.growth, self.share, state.recall(Plan).rate
        )

    def _size(self, state: State) -> int:
        return state.recall(Batch).size or self._schedule(state).least(self.initial)


def _forecast(state: State, trial: Trial) -> Forecast | None:
    hessian, step = state.method.hessian, trial.point.x - state.point.x
    if (matrix := hessian.of_objective(state, state.point)) is None:
        return None
    error = hessian.uncertainty(state)
    return Forecast(matrix @ step, None if error is None else product(error, step))


def _is_settling(state: State, mean: RecursiveMean, trial: Trial) -> bool:
    """Whether the estimate's errors alone could explain the step's gain."""
    if (move := trial.move) is None:
        return state.model.oracle.sampled is None
    if mean.layout.m and constraints.errors_explain(state.point, move):
        return True
    # A barrier's step may raise f on purpose. Its own gain is half of its slope's.
    slope = mean.mean[mean.layout.gradient] @ move.step
    fall = -slope if move.stride is None else 2 * (move.predicted or 0.0)
    return bool(fall <= IN_NOISE * mean.optimism(move.step))
