"""What a peer is given, and what it hands back."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from offo_framework.arrays import Vector, clip
from offo_framework.benchmarks.peers.quasi import with_points
from offo_framework.components.stopping.default import FEASIBILITY, MAX_GRADIENTS
from offo_framework.engine.interfaces import Stopping
from offo_framework.engine.result import Status
from offo_framework.errors import IncompatibleError
from offo_framework.estimation.gradients.designs import Block
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.differences import Approximation
from offo_framework.problems.means import averaged
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem

#: The peers that take only values, and get all the outputs of a run for one call.
BLACK_BOX = ("pybads", "cma_es", "spsa", "local_gp")
#: The peers that keep no Hessian, not even a quasi-Newton one.
WITHOUT_HESSIAN = ("averaged_sgd", *BLACK_BOX)
#: The peers that take a ``sequence``.
IN_BATCHES = ("fixed_draws", "averaged_sgd")
#: The peers that are made for samples. They see a problem as our own methods do.
SAMPLING = (*IN_BATCHES, *BLACK_BOX)


@dataclass(frozen=True)
class Peer:
    """A peer's preset, with the limits that it runs under."""

    kind: str
    #: How many samples are averaged for each gradient of a noisy problem.
    batch: int
    exact_hessian: bool
    #: Passed to the solver as they are.
    options: dict[str, Any]
    stopping: Stopping
    #: The numbers of a peer that has its own.
    settings: dict[str, float] = field(default_factory=dict)
    #: The variables' orders of magnitude, for a peer in ``SAMPLING``. None takes the start's.
    units: Any = 1.0
    #: Whether sampled constraints are averaged over the same draws at every point.
    replay: bool = False
    #: What ``fixed_draws`` hands its mean to.
    optimizer: str = "slsqp"
    #: The points that its draws come from, unless they are independent.
    block: Block | None = None
    #: A sentence for each component that was chosen in vain.
    ignored: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Answer:
    x: Vector
    status: Status
    #: The solver's own words.
    message: str
    multipliers: Vector | None = None
    bound_multipliers: Vector | None = None


class LimitReached(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


class Access:
    """The problem, with gradients counted against the budget.

    Peers outside ``SAMPLING`` get exact objective values, since their line searches need them.
    """

    def __init__(self, peer: Peer, problem: Problem, seed: int) -> None:
        if peer.kind not in SAMPLING:
            problem = replace(problem, sample_objective=None)
        if not (problem.objective or problem.sample_objective or peer.kind == "averaged_sgd"):
            wanted = "objective" if peer.kind in SAMPLING else "exact objective"
            raise IncompatibleError(
                f"The peer {peer.kind} needs {wanted} values, and {problem.name} has "
                "none. Use solver=auto, solver=adic or solver=stradic."
            )
        budget = peer.stopping.max_gradients or MAX_GRADIENTS
        if peer.block and (problem.sample_gradient or problem.sample_constraints):
            size = peer.batch if peer.replay else int(min(budget, sys.maxsize))
            problem = with_points(problem, peer.block, size, seed, peer.replay)
        #: Whether the constraints are sampled. The peer gets the means of ``batch`` draws.
        self.sampled = problem.sample_constraints is not None
        derivatives = problem.sample_gradient, problem.sample_jacobian
        values_only = any(isinstance(each, Approximation) for each in derivatives)
        #: The problem before that.
        self.given = problem
        if self.sampled:
            problem = _averaged(problem, peer, seed)
        #: Whether some of the derivatives would have to come from a simulation's values.
        self.values_only = values_only
        self.peer, self.problem = peer, problem
        self.oracle = Oracle(self.problem, np.random.default_rng(seed))
        #: The last iterate that the solver is known to have reached.
        self.x = clip(problem.x0, problem.lower, problem.upper)
        sizes = np.where(self.x == 0, 1.0, np.abs(self.x))
        self.units = sizes if peer.units is None else peer.units * np.ones(problem.n)
        probe = Evaluation(Oracle(self.problem, np.random.default_rng(seed)), self.x)
        self.noisy = problem.sample_gradient is not None or (
            peer.kind not in BLACK_BOX and probe.reveals_noise()
        )
        self._exact_gradient, self.noisy = not self.noisy, self.noisy or self.sampled
        self.exact_hessian = peer.exact_hessian and problem.hessian is not None
        stopping = peer.stopping
        self.oracle.budget = budget
        self.max_iterations = int(min(_or(stopping.max_iterations, math.inf), 2**31 - 1))
        self.time_limit = _or(stopping.time_limit, math.inf)
        self.feasibility = _or(stopping.feasibility, FEASIBILITY)
        self.iterations = 0
        #: Called at each iterate, if anybody is watching.
        self.watch: Callable[[], object] | None = None
        self.start_clock()

    @property
    def seconds(self) -> float:
        return (self._stopped or time.perf_counter()) - self._started

    def start_clock(self) -> None:
        """Call again once the set-up is done."""
        self._started, self._stopped = time.perf_counter(), 0.0

    def stop_clock(self) -> None:
        self._stopped = time.perf_counter()

    def reach(self, x: Vector) -> None:
        """The solver's next iterate."""
        self.x, self.iterations = x.copy(), self.iterations + 1
        self.show()

    def show(self) -> None:
        if self.watch is not None:
            self.watch()

    def gradient(self, x: Vector) -> Vector:
        if self.seconds >= self.time_limit:
            raise LimitReached(Status.TIME_LIMIT)
        size = int(min(self.peer.batch if self.noisy else 1, self.oracle.remaining))
        if size < 1:
            raise LimitReached(Status.GRADIENT_LIMIT)
        if size > 1 and not self._exact_gradient:
            return self.oracle.gradient_means(x, 1, size)[0]
        self.oracle.samples += size - 1  # the draws of the Jacobian that goes with it
        return self.oracle.gradient(x)


def _averaged(problem: Problem, peer: Peer, seed: int) -> Problem:
    """Replayed draws are the first of the run's generator, as the objective's fixed ones are."""
    if peer.kind == "averaged_sgd":
        raise IncompatibleError(
            f"The peer averaged_sgd projects on exact constraints, and some of {problem.name}'s "
            "are sampled. Use solver=auto or solver=fixed_draws."
        )
    return averaged(problem, peer.batch, seed if peer.replay else np.random.default_rng([seed, 1]))


def _or(value: float | None, default: float) -> float:
    return default if value is None else value
