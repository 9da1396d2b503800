"""What components hand to each other within one iteration."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine.interior import Stride
from offo_framework.engine.point import Point
from offo_framework.estimation.gradients.transport import Change

# These thresholds are our own choices.

#: A step that is shorter than this, relative to the variables, is lost in their rounding.
LEAST_STEP = 1e-14
#: A step to where the functions are undefined is halved at most this often.
MOST_HALVINGS = 60
#: A trial is very successful from this ratio on. It is the trust funnel's η₂.
VERY_SUCCESSFUL = 0.75


@dataclass(slots=True)
class Direction:
    """The costly part of a tangential step, which does not depend on the stepsize."""

    point: Point
    #: A tangent descent direction, such as the projected negative gradient.
    vector: Vector
    #: The dual criticality measure, ω_T.
    measure: float
    #: The multipliers of the subproblem that gave it, if it had any.
    multipliers: Vector | None = None
    #: Whatever else the component keeps for its ``step``.
    extra: Any = None

    def length(self, size: Vector | float) -> float:
        """α ω_T, also for a stepsize per variable."""
        return norm(size * self.vector) if isinstance(size, np.ndarray) else size * self.measure


@dataclass(slots=True)
class Move:
    """A tangential step."""

    step: Vector
    #: The decrease that its quadratic model predicts; None if the model is linear.
    predicted: float | None = None
    multipliers: Vector | None = None
    #: The same step with its slacks and its bounds' multipliers, if there is a barrier.
    stride: Stride | None = None
    #: Whether the subproblem's regularization, which a larger radius lessens, held the step back.
    damped: bool = False


@dataclass(slots=True)
class Verdict:
    accepted: bool
    #: Achieved over predicted decrease, where the merit has such a ratio.
    ratio: float = 1.0
    #: Whether the trial was judged on feasibility alone, as in a c-iteration.
    on_feasibility: bool = False
    #: Entries for ``state.memory``, which take effect if the trial is kept.
    memory: dict[str, Any] | None = None
    #: A record that ``state.remember`` is given if the trial is kept.
    remember: Any = None


class Estimating(Protocol):
    """What a trial needs of the state."""

    def estimate_multipliers(self, trial: "Trial") -> Vector: ...


@dataclass(slots=True)
class Trial:
    """A proposed next point, and how it was reached."""

    point: Point
    #: ``normal``, ``tangential``, ``both``, ``multiplier``, ``sqp``, ``restoration``; or,
    #: with a barrier, ``inward`` and ``newton``.
    kind: str
    #: Where the model was built: the iterate, or the restored point.
    base: Point
    #: Where the ``normal`` component's step led, if it took one from the iterate.
    restored: Point | None = None
    direction: Direction | None = None
    size: Any = None
    move: Move | None = None
    #: A composite step's model decrease along its normal part, δ^{f,n}.
    normal_decrease: float | None = None
    #: Set by a step that has already consulted the merit, or needs no test.
    verdict: Verdict | None = None
    #: Set by a ``sampling`` component that has tried the step on samples.
    change: Change | None = None
    _multipliers: Vector | None = field(default=None, init=False)

    def exempt(self) -> "Trial":
        """From the merit's test, as a restoration is, or a trial that does not move."""
        self.verdict = Verdict(True)
        return self

    def void(self) -> "Trial":
        """It has no end that a merit could judge, and so is rejected."""
        self.verdict = Verdict(False, 0.0)
        return self

    def multipliers(self, state: Estimating) -> Vector:
        """The multipliers that go with the trial point, estimated when first needed."""
        if self._multipliers is None:
            self._multipliers = state.estimate_multipliers(self)
        return self._multipliers

    @property
    def predicted(self) -> float:
        """The decrease that the tangential step's model predicts."""
        if self.move is None:
            return 0.0
        if self.move.predicted is None:
            return -float(self.base.gradient.dot(self.move.step))
        return self.move.predicted
