"""``sampling=minibatch``: a small batch at each point, and running means of what it shows."""

import math
from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import Sampling, State
from offo_framework.engine.products import without_jacobian
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.measures.coverage import deviations
from offo_framework.problems.products import Sample
from offo_framework.problems.sampled_rows import Belief
from offo_framework.registry import register

# These thresholds are our own choices.

#: By default the budget is cut into so many batches, of at most the second number of samples.
STEPS, LARGEST = 2000, 128
#: With sampled constraints a batch has at least so many, since they often compare groups.
LEAST_FOR_CONSTRAINTS = 16
#: The running means remember about so many batches.
MEMORY = 50
#: A run aims to show its constraints on a closing measurement of this share of its budget.
CLOSING_SHARE = 0.05
#: The iterate's own error and that measurement's add up to about so many times the latter.
BOTH_ERRORS = 2.0


@dataclass
class RunningRows:
    """For each sampled constraint, in the user's units."""

    mean: Vector
    #: Of one batch's value, from successive differences, which a slow drift does not inflate.
    variance: Vector
    last: Vector
    #: How many batches have defined it.
    count: Vector
    #: What is added to the values, to back off from the inequalities' limits.
    margins: Vector


@register("sampling", "minibatch")
class Minibatch(Sampling):
    """A small batch at each point, sized so that the budget lasts for many steps."""

    needs = frozenset({"product_step"})
    provides = frozenset({"sampled_constraints", "many_variables"})

    #: The samples in a batch; by default from the budget. A model's data come in batches already.
    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            self.require_positive("size")

    def batch(self, state: State) -> int:
        oracle = state.model.oracle
        if oracle.products is not None:
            return 1
        least = 1 if oracle.sampled is None else LEAST_FOR_CONSTRAINTS
        return self.size or int(min(max(state.limits.max_gradients / STEPS, least), LARGEST))

    def start(self, state: State) -> None:
        if state.model.oracle.sampled is not None:
            values = np.nan_to_num(state.point.user.belief.values)
            state.remember(RunningRows(values, 0 * values, values, 0 * values, 0 * values))

    def estimate_constraints(self, state: State) -> None:
        def believe(x: Vector) -> Belief:
            rows = state.recall(RunningRows)
            errors = np.sqrt(rows.variance / np.clip(rows.count, 1, MEMORY))
            return without_jacobian(state.model.oracle, rows.mean, errors)._replace(
                margins=rows.margins
            )

        assert state.model.oracle.sampled is not None
        state.model.oracle.sampled.believer = believe

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        drawn = trial.direction and trial.direction.extra
        if not (isinstance(drawn, Sample) and drawn.values.size):
            return
        rows, known = state.recall(RunningRows), np.isfinite(drawn.values)
        values, count = np.where(known, drawn.values, rows.last), rows.count + known
        mean = rows.mean + known * (values - rows.mean) / np.clip(count, 1, MEMORY)
        news = (known & (count > 1)) * ((values - rows.last) ** 2 / 2 - rows.variance)
        variance = rows.variance + news / np.clip(count - 1, 1, MEMORY)
        margins = rows.margins
        if confidence := state.method.stopping.wanted_confidence():
            margins = self._margins(state, mean, variance, confidence)
        state.remember(RunningRows(mean, variance, values, count, margins))

    def _margins(self, state: State, mean: Vector, variance: Vector, confidence: float) -> Vector:
        """Toward the inside of the nearer limit, and at most to the middle between the two."""
        oracle = state.model.oracle
        assert oracle.sampled is not None
        low, high = (
            side[oracle.sampled.mask] for side in (oracle.constraint_lower, oracle.constraint_upper)
        )
        batches = closing_samples(state) / self.batch(state)
        batches = oracle.products.epoch if oracle.products else batches
        errors = BOTH_ERRORS * np.sqrt(variance / max(batches, 1.0))
        width = deviations(np.maximum(mean - high, low - mean), errors, 1 - confidence) * errors
        return np.where(high - mean < mean - low, 1.0, -1.0) * np.minimum(width, (high - low) / 2)


def closing_samples(state: State) -> int:
    limits = state.limits
    steps = limits.max_iterations * state.method.sampling.batch(state)
    most = min(limits.max_gradients, steps)
    return math.floor(CLOSING_SHARE * (most if most < math.inf else STEPS * LARGEST))
