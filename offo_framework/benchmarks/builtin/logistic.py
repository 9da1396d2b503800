"""Constrained logistic regression, a finite sum sampled by mini-batches."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.builtin.sizes import MOST_ENTRIES
from offo_framework.errors import UsageError, check_limit
from offo_framework.problems.problem import Problem
from offo_framework.registry import register


@register("problem", "logistic")
def logistic(records: int = 2000, features: int = 10, batch: int = 32, seed: int = 0) -> Problem:
    """Logistic regression on synthetic data. One gradient sample is a mini-batch of records.

    The weights lie on the unit sphere and sum to zero.
    """
    if min(records, batch) < 1 or features < 3 or seed < 0:
        raise UsageError(
            "problem=logistic needs records >= 1, batch >= 1, features >= 3 and seed >= 0."
        )
    check_limit("problem.records times problem.features", records * features, MOST_ENTRIES)
    check_limit("problem.batch times problem.features", batch * features, MOST_ENTRIES)
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((records, features)) + 0.5 * rng.standard_normal((records, 1))
    truth = 2 * rng.standard_normal(features) / np.sqrt(features)
    labels = np.where(rng.random(records) < _sigmoid(data @ truth), 1.0, -1.0)
    signed = labels[:, None] * data

    def sample_gradient(x: Vector, rng: np.random.Generator, size: int) -> Vector:
        batches = signed[rng.integers(records, size=(size, batch))]
        return np.einsum("sb,sbn->sn", _sigmoid(-batches @ x), batches) / -batch

    def hessian(x: Vector, weight: float, multipliers: Vector) -> Vector:
        chance = _sigmoid(signed @ x)
        loss = (signed.T * (chance * (1 - chance))) @ signed / records
        return weight * loss + 2 * multipliers[0] * np.eye(features)

    return Problem(
        name="logistic",
        x0=np.linspace(-0.5, 1.0, features),
        objective=lambda x: float(np.logaddexp(0.0, -(signed @ x)).mean()),
        gradient=lambda x: _sigmoid(-(signed @ x)) @ signed / -records,
        sample_gradient=sample_gradient,
        constraints=lambda x: np.array([x @ x - 1, x.sum()]),
        jacobian=lambda x: np.array([2 * x, np.ones(features)]),
        hessian=hessian,
        linear=[False, True],
        constraint_names=("unit norm", "zero sum"),
    )


def _sigmoid(margins: Vector) -> Vector:
    return 0.5 + 0.5 * np.tanh(0.5 * margins)
