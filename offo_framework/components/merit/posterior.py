"""The merit beside a regression: what the fit says of a step once its end has been run."""

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine.interfaces import Merit, State
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.estimation.values.regression import Regression
from offo_framework.registry import register


@register("merit", "posterior")
class Posterior(Merit):
    """Reject a trial that has surely raised the Lagrangian, or has left a fitted constraint by
    more than half of its region's radius."""

    needs = frozenset({"regression", "retry"})
    provides = frozenset({"acceptance_test"})

    #: The benefit of the doubt, in standard errors.
    allowance: float = 1.0

    def judge(self, state: State, trial: Trial) -> Verdict:
        before, after = (
            state.method.sampling.regression(state, p) for p in (trial.base, trial.point)
        )
        assert before is not None and after is not None and trial.move is not None
        rises, errors = _rises(before, after)
        old, new = (_violations(state, each) for each in (before, after))
        centre = 0 * trial.point.x
        slopes = np.array([norm(each.gradient(centre)) for each in after.surfaces[1:]])
        if trial.move.multipliers is None:  # the step only sought feasibility
            units = np.array([each.spread or 1.0 for each in before.surfaces[1:]])
            gain, error = ((old - new) / units).sum(), norm(errors[1:] / units)
            return Verdict(gain >= -self.allowance * error, float(gain > error), True)
        if (new - old > slopes / 2 + self.allowance * errors[1:]).any():
            return Verdict(False, 0.0)
        weights = np.r_[state.output_weights(trial.move.multipliers), 0.0]
        predicted = -weights @ before.changes(trial.point.x)[0]
        gain, error = -weights @ rises, norm(weights * errors)
        ratio = gain / predicted if predicted > 0 else 0.5
        ratio = min(ratio, 0.5) if (new - old > errors[1:]).any() else ratio
        return Verdict(gain >= -self.allowance * error, ratio)


def _rises(before: Regression, after: Regression) -> tuple[Vector, Vector]:
    """Each output's rise along the step, and its standard error. The new fit gives them, unless
    the step is so long that the two fits' values at their own centres are surer."""
    joint = after.changes(before.region.centre) * [[-1], [1]]
    apart = [after.values - before.values, np.hypot(after.errors[:, 0], before.errors[:, 0])]
    rises, errors = np.where(joint[1] <= apart[1], joint, apart)
    return rises, errors


def _violations(state: State, regression: Regression) -> Vector:
    """Of the fitted constraints, of which the failure rate is the last."""
    model, oracle, values = state.model, state.model.oracle, regression.values[1:]
    mask = oracle.sampled.mask if oracle.sampled else np.zeros(model.m, dtype=bool)
    lower = np.r_[(oracle.constraint_lower * model.scale.constraints)[mask], -np.inf]
    upper = np.r_[
        (oracle.constraint_upper * model.scale.constraints)[mask], regression.most_failures
    ]
    return np.abs(values - np.clip(values, lower, upper))
