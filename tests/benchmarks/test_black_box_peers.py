"""The peers for costly simulators, on problems whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest

from offo_framework.assembly import compose
from offo_framework.benchmarks.costly import costly
from offo_framework.benchmarks.peers import PeerRun, read_peer
from offo_framework.benchmarks.peers.access import BLACK_BOX
from offo_framework.benchmarks.sampled.builder import linear
from offo_framework.engine.result import Status
from offo_framework.errors import IncompatibleError, UsageError
from offo_framework.problems.problem import Problem
from offo_framework.sources import extras

PACKAGES = {"pybads": "pybads", "cma_es": "cma"}


def chosen(peer, *overrides):
    config = compose(peer, overrides) | dict.fromkeys(("checkpoint", "resume", "table"))
    return read_peer(config | {"problem": {"option": "hs71"}})


def run(peer, problem, budget, *overrides):
    """The true objective ends the test if the peer calls it."""
    if peer in PACKAGES:
        pytest.importorskip(PACKAGES[peer])
    points = ["solver.points=80"] if peer == "pybads" else []
    settings = chosen(peer, f"stopping.max_evaluations={budget}", *points, *overrides)
    return PeerRun(settings, replace(problem, objective=pytest.fail), 3).solve()


def bowl(**fields):
    """Least at (1, 1), and at (0.5, 0.5) where x + y is at most 1."""

    def value(x, rng):
        return ((x - 1) ** 2).sum() + rng.normal(0, 0.01)

    return Problem(x0=[-1.0, 0.0], sample_objective=value, lower=-2, upper=2, **fields)


@pytest.mark.slow
@pytest.mark.parametrize("peer", BLACK_BOX)
def test_an_exact_constraint_holds_and_a_seed_repeats_the_solve(peer):
    problem = bowl(**linear([1, 1], -np.inf, 1))
    result = run(peer, problem, 200)
    assert result.x == pytest.approx([0.5, 0.5], abs=0.15) and result.x.sum() <= 1 + 1e-8
    assert np.array_equal(*(run(peer, problem, 30).x for _ in range(2)))


@pytest.mark.parametrize("peer", BLACK_BOX)
def test_a_sampled_constraint_is_met_from_the_same_runs(peer):
    def slack(x, rng, size):
        return 1 - x.sum() + rng.normal(0, 0.01, (size, 1))

    problem = bowl(sample_constraints=slack, constraint_lower=0, constraint_upper=np.inf)
    result = run(peer, problem, 400)
    assert result.x == pytest.approx([0.5, 0.5], abs=0.15)
    assert result.constraint_evaluations == result.objective_evaluations <= 400


@pytest.mark.parametrize("peer", BLACK_BOX)
def test_failed_runs_count_and_do_no_harm(peer):
    problem, calls = costly("reactor_yield"), []

    def counted(x, rng):
        assert ((problem.lower <= x) & (x <= problem.upper)).all()
        calls.append(problem.sample_objective(x, rng))
        return calls[-1]

    result = run(peer, replace(problem, sample_objective=counted), 150)
    assert len(calls) == result.objective_evaluations <= 150 and np.isnan(calls).any()
    assert problem.objective(result.x) < -50 and not result.success


@pytest.mark.parametrize("peer", BLACK_BOX)
@pytest.mark.parametrize("budget", [1, 9, 30])
def test_one_variable_no_upper_bound_and_hardly_any_runs(peer, budget):
    result = run(peer, costly("burr_newsvendor"), budget)
    assert result.objective_evaluations <= budget and 0 <= result.x[0] < np.inf


@pytest.mark.parametrize("peer", BLACK_BOX)
def test_the_time_limit(peer):
    assert run(peer, bowl(), 100, "stopping.time_limit=0").status is Status.TIME_LIMIT


def test_pybads_refuses_an_equality():
    with pytest.raises(IncompatibleError, match="equalities"):
        run("pybads", bowl(**linear([1, 1], 1, 1)), 50)


@pytest.mark.parametrize("peer", PACKAGES)
def test_a_missing_package_names_its_extra(peer, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(UsageError, match=r"offo_framework\[peers\]"):
        chosen(peer)


@pytest.mark.parametrize("bad", ["step=0", "width=wide", "tail=2", "penalty=-1", "batch=0"])
def test_a_bad_setting_is_named(bad):
    with pytest.raises(UsageError, match=bad.partition("=")[0]):
        chosen("spsa", f"solver.{bad}")
