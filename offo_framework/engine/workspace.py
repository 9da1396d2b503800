"""All that changes during a run, apart from the method that acts on it."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine.point import Point
from offo_framework.engine.records import Record, Records
from offo_framework.engine.result import Status
from offo_framework.problems.model import Model
from offo_framework.subproblems.clock import Clock
from offo_framework.subproblems.router import Router

#: After the time limit, the final evaluation's subproblems get this share of the limit, and
#: at least so many seconds.
FINAL_SHARE, FINAL_SECONDS = 0.25, 5.0
#: No iteration begins in this last share of a time limit, with exact functions and under noise. One
#: that is under way gets half of it. The rest is for the calls that close the run. Our choices.
EXACT_RESERVE, NOISY_RESERVE = 0.01, 0.05


class Stop(Exception):
    """Raised by a component that cannot go on. The run ends at the iterate, or at ``point``."""

    def __init__(self, status: Status, reason: str = "", point: Point | None = None) -> None:
        super().__init__(reason)
        self.status, self.reason, self.point = status, reason, point


@dataclass(frozen=True)
class Limits:
    """The tolerances and limits in force; a limit may be infinite."""

    optimality: float
    feasibility: float
    max_iterations: float
    max_gradients: float
    time_limit: float
    #: The most calls of the objective, and of sampled constraints that have no Jacobian.
    max_evaluations: float = math.inf


@dataclass
class Workspace:
    """The part of ``State`` that restoration and the measures need."""

    model: Model
    router: Router
    limits: Limits
    point: Point
    multipliers: Vector
    iteration: int = 0
    #: How many trials in a row have been rejected.
    rejections: int = 0
    #: The components' own state. Checkpoints keep it.
    records: Records = field(default_factory=Records)
    #: The same by name, for plugins: numbers, strings, arrays and points.
    memory: dict[str, Any] = field(default_factory=dict)
    #: What the components decided for themselves, for the result. A ``warning`` joins its message.
    choices: dict[str, str] = field(default_factory=dict)
    #: For each watched group that has been asked for a decision, the gist of its answers.
    consulted: dict[str, set[Any]] = field(default_factory=dict)
    #: False after a checkpoint that does not hold those.
    all_noted: bool = True
    started: float = field(default_factory=time.perf_counter)

    def recall(self, kind: type[Record]) -> Record:
        """The run's one instance of a dataclass, made from its defaults when first asked for."""
        return self.records[kind]

    def remember(self, record: Any) -> None:
        """Makes this the run's instance of its class."""
        self.records.remember(record)

    @property
    def noisy(self) -> bool:
        return self.model.oracle.noisy

    @property
    def rng(self) -> np.random.Generator:
        """The run's generator: seeded, and kept by checkpoints."""
        return self.model.oracle.rng

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def check_time(self) -> None:
        """For a component's long inner loop."""
        if self.seconds > self.limits.time_limit:
            raise Stop(Status.TIME_LIMIT)

    @property
    def working_seconds(self) -> float:
        """The part of the time limit in which iterations begin."""
        return (1 - (NOISY_RESERVE if self.noisy else EXACT_RESERVE)) * self.limits.time_limit

    def set_deadline(self, final: bool = False) -> None:
        """From now on, a call that would be late raises ``TimeIsUp``, and a subproblem that is cut
        short raises ``OutOfTime``."""
        limit = self.limits.time_limit
        deadline = self.started + (limit if final else (self.working_seconds + limit) / 2)
        overtime = max(FINAL_SHARE * limit, FINAL_SECONDS) if final else 0.0
        self.router.clock, self.model.oracle.calls.deadline = Clock(deadline, overtime), deadline
