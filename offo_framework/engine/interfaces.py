"""The contract between the loop and the components: the state, and one base class per group.

The state holds the method, whose components are each handed the state. So they stand together.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Vector, is_dense, is_finite, largest
from offo_framework.engine import promises, sizes
from offo_framework.engine.conclusion import Conclusion
from offo_framework.engine.feasibility import Held, is_feasible
from offo_framework.engine.interior import Iterate
from offo_framework.engine.newton_system import NewtonStep, NewtonSystem
from offo_framework.engine.point import Point
from offo_framework.engine.promises import MOST_MULTIPLIER, Condition, Promises
from offo_framework.engine.result import Status
from offo_framework.engine.trial import (
    MOST_HALVINGS,
    VERY_SUCCESSFUL,
    Direction,
    Move,
    Trial,
    Verdict,
)
from offo_framework.engine.workspace import Limits, Stop, Workspace
from offo_framework.errors import UsageError
from offo_framework.estimation.gradients.designs import Block, Plan, design_for
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.source import NoiseModel, Source
from offo_framework.estimation.local_model import LocalModel
from offo_framework.estimation.values.regression import Regression
from offo_framework.lazy import lazy
from offo_framework.linear_map import LinearMap
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.model import Scale
from offo_framework.problems.oracle import Oracle
from offo_framework.subproblems.backend import Backend
from offo_framework.subproblems.curvature import Curvature, Operator
from offo_framework.subproblems.rowspace import RowSpace

#: A normal step is repeated at most this often to restore a point. Our choice.
RESTORING_STEPS = 30
#: A line search ends after this many rejections in a row, unless the merit knows better. Ours too.
MOST_BACKTRACKS = 30
#: The group and the option of a method that has no barrier.
NO_BARRIER = ("barrier", "none")


@dataclass(slots=True)
class Answers:
    """What the ``hessian`` and ``tangential`` components have said of one point."""

    curvature: Curvature | None = None
    direction: Direction | None = None


@dataclass(kw_only=True)
class State(Workspace):
    """All that changes during a run. Components hold settings only."""

    method: Method

    @property
    def source(self) -> Source:
        design = design_for(self.recall(Plan), self.method.sequence.points)
        return Source(self.model, self.recall(NoiseModel), design)

    def start_components(self) -> None:
        self.lend_components()
        if kinds := self.method.conversion:
            self.choices["stepsize"] = sizes.described(kinds)
        for component in self.method.components.values():
            component.start(self)
            if isinstance(component, Normal):
                self.point = component.first_point(self)

    def lend_components(self) -> None:
        """Has new points ask the ``sampling`` component for their gradients, if it gives them, and
        the ``tangential`` one for their row spaces."""
        if "operator_jacobian" in self.method.tangential.provides:
            self.model.rowspace = partial(self.method.tangential.rowspace, self)
        if "own_gradient" in self.method.sampling.provides:
            self.model.estimator = self._estimate

    def _estimate(self, point: Point) -> Vector | None:
        follows = self.noisy and self.point.user.known_gradient is not None
        return self.method.sampling.gradient(self, point) if follows else None

    def gradients(self, points: Collection[Point], count: int = 1) -> list[Vector]:
        """At each point, the mean of ``count`` samples on the same draws."""
        means = self.source.common_means([point.x for point in points], count)
        return [self.model.gradient(mean) for mean in means]

    def size(self, direction: Direction) -> Any:
        """The ``stepsize`` component's answer, of the kind that is needed. It is halved after each
        rejection, unless that component shrinks it itself."""
        method = self.method
        size = method.stepsize.size(self, direction)
        if self.rejections and "retry" not in method.stepsize.provides:
            if self.rejections > MOST_HALVINGS:
                raise Stop(Status.STALLED)
            shrink = 0.5**self.rejections
            size = size / shrink if sizes.WEIGHT in method.stepsize.provides else size * shrink
        kinds = method.conversion
        return size if kinds is None else sizes.converted(size, direction.measure, kinds)

    def curvature(self, point: Point) -> Curvature:
        """The ``hessian`` component's approximation at a point, computed once."""
        answers = point.derived.recall(Answers)
        if answers.curvature is None:
            answers.curvature = self.method.hessian.padded(self, point)
        return answers.curvature

    def direction(self, point: Point) -> Direction:
        """The ``tangential`` component's answer at a point, computed once."""
        answers: Answers = point.derived[Answers]
        if answers.direction is None:
            answers.direction = self.method.tangential.query(self, point)
        return answers.direction

    def known_curvature(self, point: Point) -> Curvature | None:
        return point.derived.recall(Answers).curvature

    def known_direction(self, point: Point) -> Direction | None:
        return point.derived.recall(Answers).direction

    def lend_curvature(self, point: Point, other: Point) -> None:
        """Lets a model at another point use this one's curvature."""
        other.derived.recall(Answers).curvature = self.curvature(point)

    def can_recheck(self, point: Point) -> bool:
        """For the audit: products with a noisy operator differ each time, and cost samples."""
        return not (self.noisy and isinstance(self.known_curvature(point), Operator))

    def output_weights(self, multipliers: Vector) -> Vector:
        """Those of the objective and of the sampled constraints in the Lagrangian."""
        sampled = self.model.oracle.sampled
        return np.r_[1.0, multipliers[sampled.mask] if sampled else []]

    def estimate_multipliers(self, trial: Trial) -> Vector:
        return self.method.multiplier.estimate(self, trial)


class Component:
    """Immutable settings. What changes during a run belongs in a record: ``state.recall``."""

    #: Capabilities that the problem or another component must offer, and those offered here.
    needs: ClassVar[frozenset[str]] = frozenset()
    provides: ClassVar[frozenset[str]] = frozenset()
    #: Released keys that no longer have an effect.
    _retired: ClassVar[tuple[str, ...]] = ()
    #: Whether the multipliers steer a built-in component, other than through the Hessian.
    _reads_multipliers: ClassVar[bool] = False

    def start(self, state: State) -> None:
        """Called before the first iteration, and again if the method starts afresh."""

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        """Called after each verdict, while ``state.point`` is still the old iterate."""

    def columns(self, state: State) -> dict[str, float]:
        """This component's columns in the history and the iteration table."""
        return {}

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        """The inequalities that the audit checks."""
        yield from ()

    def why_inert(self, state: State) -> str:
        """Asked after a run for which it was chosen: how it acted as another option, if it did."""
        return ""

    def require_positive(self, *keys: str) -> None:
        """For ``__post_init__``."""
        for key in keys:
            if not getattr(self, key) > 0:
                raise UsageError(f"'{key}' must be positive, not {getattr(self, key)}.")


class Step(Component):
    """How one iteration combines its parts."""

    def propose(self, state: State) -> Trial:
        raise NotImplementedError

    def advance(self, state: State, trial: Trial, verdict: Verdict) -> None:
        """Lets the components learn from the verdict, and moves if the trial was accepted."""
        for update in state.method.updates:
            update(state, trial, verdict)
        if verdict.accepted:
            state.multipliers = trial.multipliers(state)
            if state.point is not trial.point:
                state.point.forget()  # that refers to its point, and would keep it alive
            if trial.base is not state.point and trial.base is not trial.point:
                trial.base.forget()
            state.point, state.rejections = trial.point, 0
            if verdict.memory:
                state.memory.update(verdict.memory)
            if verdict.remember is not None:
                state.remember(verdict.remember)
        else:
            state.rejections += 1
        state.iteration += 1

    def suits(self, state: State) -> bool:
        """Asked of a route's step, at the start: whether it is faster than the method's own."""
        return False

    def multipliers(self, state: State) -> Vector:
        """The best multipliers at the iterate, for stopping tests. This may do work that the
        next proposal needs anyway."""
        return state.multipliers

    def known_multipliers(self, state: State) -> Vector:
        """The same for observers, which must not change the run: no subproblem, no sample."""
        return state.multipliers

    def goes_on(self, state: State, multipliers: Vector) -> bool:
        """Asked at a first-order stationary iterate, with the multipliers that show it to be so.
        True means that it is no solution all the same, and that the next trial will leave it."""
        return False

    def knows_better(self, state: State) -> bool:
        """Whether ``goes_on`` has said so at this iterate. This does no work."""
        return False

    def finish(self, state: State) -> Point:
        """The point to return when the samples run out."""
        return state.point


class Normal(Component):
    """The move toward feasibility."""

    def step(self, state: State, point: Point) -> Point:
        """A point that is less infeasible, or ``point`` itself if there is none."""
        raise NotImplementedError

    def first_point(self, state: State) -> Point:
        """Where the method is to begin, if not at the user's start."""
        return state.point

    def restore(self, state: State, point: Point, held: Held | None = None) -> Point:
        """A nearby feasible point, if a few steps reach one. ``held`` is a hint: the constraints
        that should stay active."""
        for _ in range(RESTORING_STEPS):
            if not point.is_defined(gradient=False) or is_feasible(state, point):
                break
            try:
                previous, point = point, self.step(state, point)
            except Stop:
                break
            if point is previous:
                break
        return point

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from promises.of_normal(state.point, trial)


class Tangential(Component):
    """The move toward optimality: a costly ``query``, then a cheap ``step`` of any size."""

    def query(self, state: State, point: Point) -> Direction:
        raise NotImplementedError

    def step(self, state: State, direction: Direction, size: Any) -> Move:
        raise NotImplementedError

    def rowspace(self, state: State, point: Point) -> RowSpace | None:
        """With ``operator_jacobian``: what serves in place of the Jacobian's factorization."""
        return None

    def corrected(self, state: State, direction: Direction, move: Move) -> Move | None:
        """The move again, allowing for the constraints' curvature that it has met."""
        return None

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        stays_tangent = "inexact_tangent" not in self.provides
        stays_tangent &= not isinstance(state.point.jacobian, LinearMap)
        yield from promises.of_tangential(trial, stays_tangent, "scalar_stepsize" in self.needs)


class Switching(Component):
    """Which of the two moves is due."""

    def normal_due(self, state: State) -> bool:
        """Asked by steps that may take both moves."""
        return True

    def tangential_due(self, state: State, direction: Direction, size: Any) -> bool:
        raise NotImplementedError


class Stepsize(Component):
    """How far: a stepsize, a radius or a regularization weight, as ``provides`` says."""

    def size(self, state: State, direction: Direction | None) -> Any:
        """Must not change the state: do that in ``update``. A radius or a weight is also asked
        for without a direction."""
        raise NotImplementedError

    def normal_radius(self, state: State) -> float:
        """The radius for a normal step that needs one."""
        return float(self.size(state, None))

    def is_very_successful(self, verdict: Verdict) -> bool:
        """Whether a trial went so well that a step need not try to improve on it."""
        return verdict.accepted and verdict.ratio >= VERY_SUCCESSFUL

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from promises.of_stepsize(trial)


class Merit(Component):
    """Whether a trial is kept."""

    def judge(self, state: State, trial: Trial) -> Verdict:
        """Must not change the state, since steps consult it: use ``Verdict.remember``."""
        raise NotImplementedError

    def gives_up(self, state: State, trial: Trial) -> bool:
        """Whether a line search should end with this rejected trial."""
        return state.rejections >= MOST_BACKTRACKS

    def funnel(self, state: State) -> float | None:
        """The most ½‖c‖² that the merit admits, if it keeps such a bound."""
        return None

    def trusts_objective(self, state: State) -> bool:
        """Whether it has found the objective's values to be exact, and to fit the gradient."""
        return False


class Barrier(Component):
    """How an interior-point step treats bounds and inequalities."""

    def iterate(self, state: State) -> Iterate | None:
        """The iterate with its slacks and duals; None if it has yet to ``enter``."""
        raise NotImplementedError

    def enter(self, state: State) -> Iterate:
        """A point near the iterate that is strictly inside the bounds."""
        raise NotImplementedError

    def leave(self, state: State) -> None:
        """Drops the slacks and duals, after a line search has failed with them."""
        raise NotImplementedError

    def aim(self, state: State, system: NewtonSystem) -> NewtonStep:
        """Newton's step for the barrier weight that is due. Must not change the state."""
        raise NotImplementedError


class Multiplier(Component):
    """The Lagrange multipliers."""

    def estimate(self, state: State, trial: Trial) -> Vector:
        raise NotImplementedError

    def settled(self, state: State) -> Vector:
        """For the result: without whatever only steers the iterates."""
        return state.multipliers

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        if verdict.accepted:
            yield Condition("λ stays in Λ", largest(trial.multipliers(state)), MOST_MULTIPLIER)


class Hessian(Component):
    """The curvature of the Lagrangian, at ``state.multipliers``."""

    def at(self, state: State, point: Point) -> Curvature:
        """On the user's variables alone: a diagonal, a matrix or an ``Operator``."""
        raise NotImplementedError

    def is_exact(self, state: State) -> bool:
        """Whether ``at`` gives the problem's own second derivatives."""
        return False

    def distrusts_problem(self, state: State) -> bool:
        """Whether it has found the problem's own second derivatives to be wrong."""
        return False

    def of_objective(self, state: State, point: Point) -> Vector | None:
        """The objective's share of a small problem's Hessian, if that is known apart."""
        return None

    def uncertainty(self, state: State) -> Vector | None:
        """A positive matrix about as large as the error of a Hessian that was measured."""
        return None

    def before_model(self, state: State) -> None:
        """Called under noise, after the ``sampling`` component's. It may draw samples."""

    def padded(self, state: State, point: Point) -> Curvature:
        """With zeros for the slacks, and dense if the model is small."""
        model, curvature = state.model, self.at(state, point)
        n, size = model.n, model.size
        if not isinstance(curvature, Operator) and not is_finite(curvature):
            curvature = np.zeros(n)  # as at the tip of a square root
        if curvature.ndim == 1:
            return model.padded(curvature)
        if not model.slacks:
            return curvature
        if isinstance(curvature, Operator):
            return Operator(lambda v: model.padded(curvature @ v[:n]), curvature.typical)
        if not (model.small and is_dense(curvature)):
            return sp.block_diag([curvature, sp.csr_array((size - n, size - n))], "csr")
        matrix = np.zeros((size, size))
        matrix[:n, :n] = curvature
        return matrix

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        yield from promises.of_hessian(state.known_curvature(trial.base), state.model.size)


class Sampling(Component):
    """How many gradient samples make an estimate. An exact gradient always takes one."""

    def batch(self, state: State) -> int:
        """The number of samples for the next new point."""
        raise NotImplementedError

    def gradient(self, state: State, point: Point) -> Vector:
        """With ``own_gradient``: the estimate at a new point, in place of a batch's mean."""
        raise NotImplementedError

    def covariance(self, state: State) -> Vector:
        """With ``own_covariance``: that of the estimate at the iterate, without the slacks."""
        raise NotImplementedError

    def refine(self, state: State, point: Point, move: Move) -> bool:
        """May add samples at ``point``. True means that the move should be computed again."""
        return False

    def local_model(self, state: State, point: Point) -> LocalModel | None:
        """What its estimator knows at a point, if it has one there. It draws nothing."""
        return None

    def pooled_gradient(self, state: State) -> RecursiveMean | None:
        """The samples of the whole run as one recursive estimate, if it keeps them so."""
        return None

    def regression(self, state: State, point: Point) -> Regression | None:
        """The local model at a point, if it fits one to a simulator's runs and has had any."""
        return None

    def before_model(self, state: State) -> None:
        """Called under noise by a step that refines samples, before it builds its model."""

    def damping_at(self, state: State, point: Point) -> Vector | None:
        """A positive matrix that a quadratic step adds to its Hessian, for the samples' errors."""
        return None

    def worth_trying(self, state: State, move: Move) -> bool:
        """False if the iterate should rather stay, and get more samples."""
        return True

    def try_on_samples(self, state: State, trial: Trial) -> None:
        """May set the trial's ``change`` for the merit, or reject it by setting its ``verdict``."""

    def estimate_constraints(self, state: State) -> None:
        """From now on, says what the sampled constraints are worth at each point. Called when a
        run with such constraints starts or resumes, and when they turn out to be noisy."""

    def firm_up(self, state: State, least: float = 0.0) -> None:
        """Draws the sampled constraints at an iterate that is being restored: at least so often,
        and until it is clear which way they fall."""


class Sequence(Component):
    """Where the random numbers of a batch's draws come from."""

    def block(self, rng: np.random.Generator, size: int, width: int) -> Vector:
        """``size`` points with ``width`` coordinates. Each must be uniform on the unit cube, but
        they may depend on each other. If this is not overridden, NumPy makes the draws itself."""
        return rng.random((size, width))

    @property
    def points(self) -> Block | None:
        return None if type(self).block is Sequence.block else self.block


class Differences(Component):
    """How derivatives are sampled from a simulation that returns values only."""

    #: Whether runs that are compared with each other share their random numbers.
    common = True
    #: How far from x a staircase is first looked at, relative to the variables' sizes.
    width = 0.35

    def suffice(self, oracle: Oracle) -> bool:
        """Asked before each iteration. If not, a regression takes over, if the method has one."""
        return True

    def widening(self, state: State, widths: Vector, advised: Vector) -> Vector:
        """The factor on how far a regression's next runs reach along each variable. ``widths`` are
        how far the last ones did, relative to the variables' sizes."""
        return advised

    def prepare(self, oracle: Oracle, x: Vector, published: bool) -> None:
        """Called before the first evaluation, at x. ``published`` is the stopping rule's."""

    def reconsider(self, at: Evaluation, published: bool) -> bool:
        """Called after it. Says whether the differences have changed, so that it is made again."""
        return False


class Scaling(Component):
    """The units in which the method works."""

    def choose(self, start: Evaluation, published: bool) -> Scale:
        """``published`` says that a published method is to run as in its paper."""
        raise NotImplementedError

    def revise(self, scale: Scale, measured: Scale) -> Scale | None:
        """Asked where a point passes for stationary but is none in its own units, which have then
        been ``measured``. The method starts again from there with the scale that this returns."""
        return None


@dataclass(frozen=True)
class Stopping(Component):
    """A key left at None takes the rule's own value."""

    #: Whether the run is to reproduce a paper.
    published: ClassVar[bool] = False

    optimality: float | None = None
    feasibility: float | None = None
    max_iterations: float | None = None
    max_gradients: float | None = None
    time_limit: float | None = None
    max_evaluations: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for key, value in self._given.items():
            least = 1 if key in ("max_gradients", "max_evaluations") else 0
            if not value >= least:
                raise UsageError(f"stopping.{key} must be at least {least}, not {value:g}.")

    @property
    def unaided(self) -> bool:
        """Whether a method runs without our additions to it: the rescaling of a published one, the
        correction of its SQP step, a second try, and the best point seen by the time limit."""
        return self.published

    def defaults(self, method: Method, noisy: bool) -> Limits:
        raise NotImplementedError

    def check(self, state: State) -> Status | None:
        """Why to stop now, if at all."""
        raise NotImplementedError

    def conclude(self, state: State, status: Status) -> Conclusion:
        raise NotImplementedError

    def limits(self, method: Method, noisy: bool) -> Limits:
        return Limits(**vars(self.defaults(method, noisy)) | self._given)

    def start(self, state: State) -> None:
        self.set_budget(state)
        if state.noisy:
            state.model.oracle.batch = state.method.sampling.batch(state)
        if state.model.oracle.sampled is not None:
            state.method.sampling.estimate_constraints(state)

    def turn_noisy(self, state: State) -> None:
        """Takes on the limits and the budget for noise that has come to light in the run."""
        state.limits = self.limits(state.method, noisy=True)
        Stopping.start(self, state)

    def gap_so_far(self, state: State) -> float:
        """Under noise, for a display. It must not change the run, and so draws no sample."""
        return np.inf

    def wanted_confidence(self) -> float | None:
        """The probability with which sampled inequalities are to hold, if one is asked for."""
        return None

    def set_budget(self, state: State) -> None:
        """Sets how many samples the method may spend."""
        state.model.oracle.budget = state.limits.max_gradients

    def limit_reached(self, state: State) -> Status | None:
        limits, oracle = state.limits, state.model.oracle
        if state.iteration >= limits.max_iterations:
            return Status.ITERATION_LIMIT
        if oracle.samples >= oracle.budget:
            return Status.GRADIENT_LIMIT
        if time.perf_counter() - state.started >= limits.time_limit:
            return Status.TIME_LIMIT
        if oracle.noisy:
            oracle.batch = state.method.sampling.batch(state)
        return None

    @lazy
    def _given(self) -> dict[str, float]:
        values = {limit.name: getattr(self, limit.name) for limit in fields(Limits)}
        return {key: value for key, value in values.items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class Method:
    name: str
    #: The name of each group's option.
    options: dict[str, str]
    #: Whose rule ``stopping=paper`` applies.
    paper_rule: str
    audit: bool
    step: Step
    normal: Normal
    tangential: Tangential
    switching: Switching
    stepsize: Stepsize
    merit: Merit
    barrier: Barrier
    multiplier: Multiplier
    hessian: Hessian
    sampling: Sampling
    sequence: Sequence
    differences: Differences
    scaling: Scaling
    stopping: Stopping
    backend: Backend
    #: The first of these methods that suits the problem runs first: see ``engine/routes.py``.
    routes: tuple[Method, ...] = ()
    #: Assembles the method that gets a second try at a small problem: see ``engine/rescue.py``.
    rescue: Callable[[], Method | None] | None = None
    #: Assembles the method that takes over where differences do not suffice: see ``routes.py``.
    simulated: Callable[[], Method | None] | None = None
    #: On any of those, the one that it runs for.
    origin: Method | None = None
    #: Whether it runs for a method that cannot take the problem at all.
    stands_in: bool = False
    #: The groups whose components are to be flagged if they have no effect: see ``inertness.py``.
    #: Each says whether it was changed in the preset.
    watched: dict[str, bool] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _ = (
            self.updates,
            self.columns,
            self.slack_form,
            self.conversion,
        )  # now, and not within a run's time

    @property
    def identity(self) -> dict[str, str]:
        """The options that a checkpoint must have been written with. Those from before the
        group ``barrier`` do not name it. The ``sequence`` and the ``differences`` may change."""
        options = (self.origin or self).options
        named = (pair for pair in options.items() if pair != NO_BARRIER)
        return {group: name for group, name in named if group not in ("sequence", "differences")}

    @lazy
    def components(self) -> dict[str, Component]:
        values = {part.name: getattr(self, part.name) for part in fields(self)}
        return {k: value for k, value in values.items() if isinstance(value, Component)}

    @property
    def retired(self) -> list[str]:
        """The keys without an effect that have been set."""
        return [
            f"{group}.{key}"
            for group, part in self.components.items()
            for key in part._retired
            if getattr(part, key) != getattr(type(part), key)
        ]

    @lazy
    def updates(self) -> list[Callable[..., None]]:
        return self._overriding("update")

    @lazy
    def columns(self) -> list[Callable[..., dict[str, float]]]:
        return self._overriding("columns")

    def _overriding(self, hook: str) -> list[Any]:
        """The components' methods of this name that do something."""
        idle, components = getattr(Component, hook), self.components.values()
        return [getattr(c, hook) for c in components if getattr(type(c), hook) is not idle]

    @lazy
    def conversion(self) -> sizes.Conversion | None:
        """Of the ``stepsize`` component's answers, by a step that does that."""
        if "converts_size" not in self.step.provides:
            return None
        return sizes.conversion(self.stepsize.provides, self.tangential.needs, self.switching.needs)

    @property
    def takes_operators(self) -> bool:
        """Whether a Jacobian may stay a ``LinearOperator``."""
        parts = self.step, self.normal, self.tangential
        return all("operator_jacobian" in part.provides for part in parts)

    @property
    def by_products(self) -> bool:
        """Whether it needs the Jacobian only through products."""
        return "product_step" in self.step.provides

    @lazy
    def slack_form(self) -> bool:
        return bool(self.slack_groups)

    @lazy
    def slack_groups(self) -> list[str]:
        """The groups whose components ask for a slack variable for each inequality."""
        return [group for group, part in self.components.items() if "slack_form" in part.needs]

    @property
    def slack_reason(self) -> str:
        """Who asked for slacks, in the words of ``result.choices``."""
        return "for " + " and ".join(f"{g}={self.options[g]}" for g in self.slack_groups)
