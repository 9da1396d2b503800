"""The peers for sampled problems, against answers that are known without them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from offo_framework.assembly import compose
from offo_framework.benchmarks.peers import PeerRun, read_peer
from offo_framework.benchmarks.peers.projection import Projection
from offo_framework.benchmarks.sampled import CATALOGUE, sampled
from offo_framework.engine.result import Status
from offo_framework.errors import UsageError
from offo_framework.problems.oracle import Oracle


def run(peer, name, *overrides, **fields):
    """The true functions end the test if the peer calls them."""
    config = compose(peer, overrides) | dict.fromkeys(("checkpoint", "resume", "table"))
    problem = replace(sampled(name), objective=pytest.fail, gradient=pytest.fail, **fields)
    chosen = read_peer(config | {"problem": {"option": "sampled", "name": name}})
    return PeerRun(chosen, problem, 5).solve()


@pytest.mark.parametrize("one_by_one", [False, True])
def test_fixed_draws_finds_the_principal_component_of_its_draws(one_by_one):
    name = "principal_component"
    value = sampled(name).sample_objective
    fields = {"sample_objective": lambda x, rng: value(x, rng)} if one_by_one else {}
    # At the default tolerance, the last bits decide when SLSQP sees that it has converged.
    result = run("fixed_draws", name, "solver.draws=100", "stopping.optimality=1e-8", **fields)
    records = CATALOGUE[name]().drawn(np.random.default_rng(5), 100)
    assert result.success and abs(result.x @ np.linalg.svd(records)[2][0]) == pytest.approx(1)
    assert result.gradient_samples == 100 * result.iterations


def test_fixed_draws_returns_a_feasible_iterate_at_the_budget():
    result = run("fixed_draws", "principal_component", "solver.draws=6000")
    assert (result.status, result.gradient_samples) == (Status.GRADIENT_LIMIT, 18_000)
    assert result.x @ result.x == pytest.approx(1, abs=1e-8)


def test_averaged_sgd_finds_the_newsvendors_quantile():
    result = run("averaged_sgd", "newsvendor", sample_objective=None)
    assert result.x == pytest.approx(120 * np.exp(0.4 * 0.2533), rel=0.01)
    assert result.gradient_samples == 20_000 and not result.success


def test_averaged_sgd_restores_its_average_to_the_sphere():
    result = run("averaged_sgd", "principal_component", "solver.batch=200", "solver.step=1")
    assert result.violation < 1e-8
    assert sampled("principal_component").objective(result.x) == pytest.approx(-4, abs=0.01)


def test_the_projection_onto_a_simplex():
    problem = sampled("log_utility")
    project = Projection(Oracle(problem, np.random.default_rng(0)), np.full(10, 0.1))
    found = project(np.array([0.9, 0.5, *np.full(8, -0.1)]), problem.x0)
    assert found == pytest.approx([0.7, 0.3, *np.zeros(8)])


@pytest.mark.parametrize("bad", ["step=-1", "decay=2", "tail=many", "batch=0", "scaled=3"])
def test_a_bad_setting_is_named(bad):
    with pytest.raises(UsageError, match=bad.partition("=")[0]):
        run("averaged_sgd", "newsvendor", f"solver.{bad}")


@pytest.mark.parametrize("peer", ["fixed_draws", "fixed_draws_cobyqa"])
def test_from_values_alone_they_find_the_quantile_within_their_calls(peer):
    fields = {"objective": None, "gradient": None, "sample_gradient": None}
    config = compose(peer, ["solver.draws=200", "stopping.max_evaluations=6000"])
    config |= dict.fromkeys(("checkpoint", "resume", "table"))
    chosen = read_peer(config | {"problem": {"option": "sampled", "name": "newsvendor"}})
    result = PeerRun(chosen, replace(sampled("newsvendor"), **fields), 5).solve()
    assert result.x == pytest.approx(120 * np.exp(0.4 * 0.2533), rel=0.1)
    assert 0 < result.objective_evaluations <= 6000


@pytest.mark.parametrize(
    ("peer", "setting"), [("fixed_draws", "solver.draws=1024"), ("averaged_sgd", "solver.batch=64")]
)
def test_sobol_draws_bring_a_peer_near_the_true_quantile(peer, setting):
    """The minimizer of 20,000 independent draws has a standard error of 0.47."""
    result = run(peer, "newsvendor", setting, "sequence=sobol")
    assert result.x[0] == pytest.approx(120 * np.exp(0.4 * norm.ppf(0.6)), abs=0.15)
    assert not result.inert


def test_a_peer_refuses_sobol_draws_that_its_values_would_not_share():
    value = sampled("newsvendor").sample_objective
    with pytest.raises(UsageError, match="sequence=independent"):
        run(
            "fixed_draws",
            "newsvendor",
            "sequence=sobol",
            sample_objective=lambda x, rng: value(x, rng),
        )
