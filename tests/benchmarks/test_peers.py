from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from omegaconf import OmegaConf

from offo_framework import Problem, UsageError
from offo_framework.assembly import settings
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.cli.hydra_store import compose_command, store_options
from offo_framework.runs import solve

PEERS = ("ipopt", "ipopt_lbfgs", "uno", "slsqp", "trust_constr")
#: HS71 by callbacks, and compiled.
FORMS = {"callbacks": ("problem=hs71",), "compiled": ("problem=cutest", "problem.name=HS71")}
#: Hock and Schittkowski's solution.
HS71_X = [1, 4.7429994, 3.8211503, 1.3794082]


def prepared(*overrides):
    store_options()
    config = settings.checked(compose_command(overrides))
    return config, solve.build_problem(config)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("peer", PEERS)
def test_each_peer_solves_hs71(peer, form):
    config, problem = prepared(f"solver={peer}", *FORMS[form], "withhold=[objective]")
    result = solve.begin(config, problem).solve()
    assert result.x == pytest.approx(HS71_X, abs=1e-4)
    assert judge(problem, result.x).objective == pytest.approx(17.0140173)
    assert result.objective_evaluations > 0 and 0 < result.gradient_samples < 50
    assert (result.hessian_evaluations > 0) == (peer in ("ipopt", "uno", "trust_constr"))
    if peer.startswith(("ipopt", "uno")):
        pull = result.multipliers @ problem.jacobian(result.x) + result.bound_multipliers
        assert result.success and pull == pytest.approx(-problem.gradient(result.x), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("peer", PEERS)
def test_under_noise_a_peer_sees_only_its_budget_of_samples(peer, form):
    noise = ("noise=noisy_objective", "solver.batch=100", "stopping.max_gradients=450")
    config, problem = prepared(f"solver={peer}", *FORMS[form], *noise)
    drawn = []

    def sample(x, rng, size):
        drawn.append(size)
        return problem.sample_gradient(x, rng, size)

    def hidden(*arguments):
        pytest.fail("a peer gets exact objective values, and no exact gradient")

    watched = replace(problem, sample_gradient=sample, gradient=hidden, sample_objective=hidden)
    result = solve.begin(config, watched).solve()
    assert drawn == [100, 100, 100, 100, 50] and result.gradient_samples == 450
    assert result.status == "gradient_limit" and not result.success
    assert np.abs(result.x - HS71_X).max() < 0.75 * np.abs(problem.x0 - HS71_X).max()


@pytest.mark.slow
@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize("limit", ["time_limit=0", "max_iterations=2"])
def test_a_peer_keeps_the_limits(peer, limit):
    config, problem = prepared(f"solver={peer}", *FORMS["compiled"], f"stopping.{limit}")
    result = solve.begin(config, problem).solve()
    assert result.status == ("time_limit" if "time" in limit else "iteration_limit")
    assert result.iterations <= 2


@pytest.mark.parametrize("peer", ["ipopt", "uno", "slsqp"])
def test_an_exception_passes_through_a_peer(peer):
    config, problem = prepared(f"solver={peer}")

    def objective(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        solve.begin(config, replace(problem, objective=objective)).solve()


@cache
def preset(peer):
    return prepared(f"solver={peer}")


def solved(peer, *options, problem=None):
    config, hs71 = deepcopy(preset(peer)[0]), preset(peer)[1]
    config["solver"]["options"] |= OmegaConf.to_container(OmegaConf.from_dotlist(list(options)))
    return solve.begin(config, problem or hs71).solve()


@pytest.mark.parametrize(
    ("peer", "option", "status"),
    [
        ("uno", "max_iterations=2e0", "iteration_limit"),
        ("uno", "time_limit=0", "time_limit"),
        ("ipopt", "max_iter=2", "iteration_limit"),
        ("ipopt", "max_cpu_time=1e-9", "time_limit"),
    ],
)
def test_a_limit_among_the_options_is_kept_and_named(peer, option, status):
    result = solved(peer, option)
    assert result.status == status and result.iterations <= 2


def test_uno_takes_a_whole_number_for_a_real_one():
    far = Problem(x0=[0.0], objective=lambda x: (x[0] - 50) ** 2, gradient=lambda x: 2 * (x - 50))
    assert solved("uno", "TR_radius=3", "max_iterations=1", problem=far).x == pytest.approx([3])


def test_unos_linear_preset_uses_no_hessian():
    assert solved("uno", "preset=filterslp").hessian_evaluations == 0


@pytest.mark.parametrize(
    ("peer", "option", "cause"),
    [
        ("uno", "max_iter=5", "no option 'max_iter'"),
        ("uno", "max_iterations=2.5", "max_iterations must be a whole number"),
        ("uno", "max_iterations=-1", "max_iterations must be a whole number"),
        ("uno", "TR_radius=wide", "TR_radius must be a number"),
        ("uno", "print_solution=1", "print_solution must be true or false"),
        ("uno", "hessian_model=newest", "newest"),
        ("uno", "globalization_strategy=newest", "newest"),
        ("uno", "logger=newest", "newest"),
        ("uno", "preset=newest", "newest"),
        ("ipopt", "max_iterations=5", "max_iterations"),
        ("ipopt", "linear_solver=custom", "print_level"),
    ],
)
def test_an_option_that_would_be_dropped_is_refused(peer, option, cause):
    with pytest.raises(UsageError, match=cause):
        solved(peer, option)


@pytest.mark.parametrize("peer", ["ipopt", "uno"])
@pytest.mark.parametrize("status", ["unbounded", "infeasible", "stalled"])
def test_a_peers_ending_is_put_in_our_words(peer, status):
    """Minimizes -x with y² + 1 below a ceiling, or an objective that is nowhere defined."""
    problem = Problem(
        x0=[1.0, 1.0],
        objective=lambda x: np.nan if status == "stalled" else -x[0],
        gradient=lambda x: np.array([-1.0, 0.0]),
        constraints=lambda x: [x[1] ** 2 + 1],
        jacobian=lambda x: [[0.0, 2 * x[1]]],
        hessian=lambda x, weight, multipliers: np.diag([0.0, 2 * multipliers[0]]),
        constraint_lower=[-np.inf],
        constraint_upper=[0.0 if status == "infeasible" else 5.0],
        upper=[2.0 if status == "infeasible" else np.inf, np.inf],
    )
    result = solved(peer, problem=problem)
    assert result.status == status and not result.success


def test_a_peer_writes_a_runs_files(shell):
    result = shell.solve("solver=ipopt", "withhold=[hessian]")
    assert result["judge"]["solved"] and result["hessian_evaluations"] == 0
    assert result["stationarity"] is None
