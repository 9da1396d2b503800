"""Quasi-Newton updates, against the textbook recursion and at extreme scales."""

from types import SimpleNamespace

import numpy as np
import pytest

import offo_framework.components  # noqa: F401
from offo_framework import registry
from offo_framework.components.hessian.lbfgs import Pairs
from offo_framework.engine.records import Records
from offo_framework.subproblems.curvature import as_dense

N = 6


def learnt(name, pairs, small):
    hessian = registry.lookup("hessian", name).build()
    records, model = Records(), SimpleNamespace(n=N, m=0, small=small)
    state = SimpleNamespace(recall=records.recall, remember=records.remember, model=model)
    with np.errstate(all="ignore"):
        for step, change in pairs:
            hessian.learn(state, step, change)
        return as_dense(hessian.at(state, None), N), records.recall(Pairs)


@pytest.mark.parametrize("small", [True, False])
@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e10])
def test_the_compact_form_is_the_bfgs_recursion_in_any_unit(small, unit):
    rng = np.random.default_rng(0)
    curvature = unit * rng.uniform(1, 2, N)
    pairs = [(step, curvature * step) for step in rng.normal(size=(60, N))]
    found, kept = learnt("lbfgs", pairs, small)
    expected = np.linalg.norm(kept.changes[-1]) * np.eye(N)
    for step, change in zip(kept.steps, kept.changes, strict=True):
        curved = expected @ step
        expected += np.outer(change, change) / (step @ change)
        expected -= np.outer(curved, curved) / (step @ curved)
    np.testing.assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())
    assert 0.1 * unit < np.trace(found) / N < 10 * unit


@pytest.mark.slow
@pytest.mark.parametrize("small", [True, False])
@pytest.mark.parametrize("name", ["lbfgs", "bfgs", "barzilai_borwein"])
def test_a_linear_function_never_breaks_the_update(name, small):
    steps = np.random.default_rng(1).normal(size=(1500, N))
    for chosen in (steps, np.tile(steps[0], (1500, 1))):
        matrix, _ = learnt(name, [(step, np.zeros(N)) for step in chosen], small)
        assert np.isfinite(matrix).all()
