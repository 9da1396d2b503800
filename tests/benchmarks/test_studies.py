"""The studies' true statistics, against their own simulators and Dakota's manual."""

import numpy as np
import pytest

from offo_framework.benchmarks.studies import CATALOGUE, HELD_OUT
from offo_framework.estimation.values.pseudo import at_each_point


def test_a_third_is_held_out():
    assert len(CATALOGUE) == 3 * len(HELD_OUT) == 18


@pytest.mark.parametrize(("name", "published"), [("cantilever", 9.520), ("short_column", 216.7)])
def test_the_optima_are_the_published_ones(name, published):
    """Dakota's column has a first-order estimate of its probability."""
    case = CATALOGUE[name]()
    assert case.truth(case.solution)[0] == pytest.approx(published, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_runs_have_the_true_statistics(name):
    """Within five standard errors of eight groups of runs, and what smoothing and squaring add."""
    case, rng = CATALOGUE[name](), np.random.default_rng(0)
    outputs, x = case.problem(name).outputs, case.solution
    runs = np.array([outputs.draw(x, rng) for _ in range(8 * case.budget // 4)])
    groups = at_each_point(outputs, np.tile(x, (8, 1)), runs.reshape(8, -1, runs.shape[1]))
    whole = at_each_point(outputs, x[None], runs[None])[0]
    allowed = 5 * groups.std(axis=0, ddof=1) / np.sqrt(8) + 1e-9
    assert (np.abs(whole - case.truth(x)) <= allowed).all()
