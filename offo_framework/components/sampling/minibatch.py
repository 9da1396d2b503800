"""``sampling=minibatch``: a small batch at each point, and running means of what it shows."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine.batches import LARGEST, STEPS, final_samples
from offo_framework.engine.interfaces import Sampling, State
from offo_framework.engine.products import without_jacobian
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.estimation.backoff import Extremes
from offo_framework.estimation.running import RunningRows
from offo_framework.problems.products import Sample
from offo_framework.problems.sampled_rows import Belief
from offo_framework.registry import register

# These thresholds are our own choices.

#: With sampled constraints a batch has at least so many, since they often compare groups.
LEAST_FOR_CONSTRAINTS = 16
#: The iterate's own error and that measurement's add up to about so many times the latter.
BOTH_ERRORS = 2.0


@register("sampling", "minibatch")
class Minibatch(Sampling):
    """A small batch at each point, sized so that the budget lasts for many steps."""

    needs = frozenset({"product_step"})
    provides = frozenset({"sampled_constraints", "many_variables", "tensors"})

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
            return without_jacobian(state.model.oracle, rows.mean, rows.errors)._replace(
                margins=rows.margins
            )

        oracle = state.model.oracle
        assert oracle.sampled is not None
        oracle.sampled.believer = believe
        if oracle.products is not None and state.method.stopping.wanted_confidence():
            oracle.products.hold_out()

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        drawn = trial.direction and trial.direction.extra
        if not (isinstance(drawn, Sample) and drawn.values.size):
            return
        rows = state.recall(RunningRows)
        rows.add(drawn.values)
        if confidence := state.method.stopping.wanted_confidence():
            state.recall(Extremes).add(drawn.values)
            rows.margins = self._margins(state, rows.mean, rows.variance, confidence)

    def _margins(self, state: State, mean: Vector, variance: Vector, confidence: float) -> Vector:
        """Toward the inside of the nearer limit, and at most half of the room that is there.
        They shrink again where the data are too few, since the loss would be raised in vain."""
        oracle = state.model.oracle
        assert oracle.sampled is not None
        low, high = (
            side[oracle.sampled.mask] for side in (oracle.constraint_lower, oracle.constraint_upper)
        )
        batches: Vector | float = max(final_samples(state) / self.batch(state), 1.0)
        batches = oracle.products.held_batches() if oracle.products else batches
        errors = np.sqrt(variance / batches)
        needed, room = state.recall(Extremes).backoff(mean, errors, low, high, confidence)
        width = np.minimum(BOTH_ERRORS * needed, np.clip(room - needed, 0, room / 2))
        return np.where(high - mean < mean - low, 1.0, -1.0) * width
