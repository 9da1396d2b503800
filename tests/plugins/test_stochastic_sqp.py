"""The installable example: its entry point, its formulas and its results."""

import json
import re
import shlex
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from offo_framework import IncompatibleError, Problem, UsageError, solve
from offo_framework.assembly import discovery
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.conformance import check

NAME = "stochastic_sqp"


@pytest.fixture(autouse=True)
def installed(own_registry, root, site, install):
    install(root / "plugins" / NAME)
    sys.path.insert(0, str(site))
    discovery.load_installed.__wrapped__()  # past its cache


@pytest.mark.slow
def test_the_readme_command(root, work, python):
    readme = (root / "plugins" / NAME / "README.md").read_text("utf-8")
    printed = python(*shlex.split(re.search(r"(?m)^python (.*)", readme)[1]))
    assert f"{NAME} (installed)" in printed
    (file,) = work.glob("outputs/*/*/result.json")
    result = json.loads(file.read_text())
    assert result["success"] and result["objective_evaluations"] == 0
    np.testing.assert_allclose(result["x"], [0, np.sqrt(3)], atol=0.02)


def test_minimize_finds_it_without_an_import(python):
    call = f"minimize(None, [1.0], jac=lambda x: x - 2, method='{NAME}')"
    printed = python("-c", f"from offo_framework import minimize; print({call}.x[0])")
    assert float(printed) == pytest.approx(2, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "option", [f"solver={NAME}", f"step={NAME}", "tangential=sqp_direction", "stepsize=lipschitz"]
)
def test_conformance(option):
    check(option)


def reference(problem, count, lipschitz, gamma, beta, decay, theta):
    """The README's iteration, with the direction from the whole linear system."""
    x, tau, xi, points = problem.x0, 1.0, 1.0, []
    for k in range(count):
        g, c, jacobian = problem.gradient(x), problem.constraints(x), problem.jacobian(x)
        system = np.block([[np.eye(x.size), jacobian.T], [jacobian, np.zeros((c.size, c.size))]])
        d = np.linalg.solve(system, -np.concatenate([g, c]))[: x.size]
        violation, rate = np.abs(c).sum(), beta / (k + 1) ** decay
        if g @ d + d @ d > 1e-12 and tau > (trial := 0.9 * violation / (g @ d + d @ d)):
            tau = 0.99 * trial
        decrease = -tau * (g @ d + d @ d / 2) + violation
        if xi > (trial := decrease / (tau * d @ d)):
            xi = 0.99 * trial
        denominator = (tau * lipschitz + gamma) * d @ d
        least = rate * xi * tau / (tau * lipschitz + gamma)
        sizes = np.array([rate * decrease, rate * decrease - 4 * violation]) / denominator
        hat, tilde = np.clip(sizes, least, least + theta * rate**2)
        x = x + (hat if hat < 1 else 1.0 if tilde <= 1 else tilde) * d
        points.append(x)
    return points


@pytest.mark.parametrize(
    "constants",
    [(2, 20, 1, 0, 1e4), (2, 20, 0.5, 0.5, 0.1), (1, 2, 1, 0, 1e4), (0.1, 0.1, 1, 0, 1)],
)
@pytest.mark.parametrize("name", ["hs7", "maratos"])
def test_the_iterates_are_those_of_the_formulas(builtin, name, constants):
    keys = ("step.gradient_lipschitz", "step.jacobian_lipschitz")
    keys += ("stepsize.rate", "stepsize.decay", "stepsize.width")
    overrides = [f"{key}={value}" for key, value in zip(keys, constants, strict=True)]
    problem, points = replace(builtin(name), x0=[0.3, 0.4]), []
    solve(
        problem,
        NAME,
        overrides=[*overrides, "stepsize.merit_parameter=1", "scaling=none"],
        options={"maxiter": 5, "optimality": 0},
        callback=lambda x: points.append(x),
    )
    np.testing.assert_allclose(points, reference(problem, 5, *constants), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("noise", ["none", "gaussian50"])
@pytest.mark.parametrize("name", ["hs7", "hs28", "maratos"])
def test_it_solves_without_the_objective(builtin, name, noise):
    problem = replace(builtin(name), objective=None)
    result = solve(problem, NAME, overrides=[f"noise={noise}", "audit=true"])
    verdict = judge(problem, result.x)
    assert result.success and verdict.violation <= 1e-6
    assert verdict.stationarity <= (1e-5 if noise == "none" else 1e-2)


def test_a_repeated_constraint(builtin):
    once = builtin("hs7")
    twice = Problem(
        x0=once.x0,
        gradient=once.gradient,
        constraints=lambda x: np.tile(once.constraints(x) - once.constraint_lower, 2),
        jacobian=lambda x: np.tile(once.jacobian(x), (2, 1)),
    )
    result = solve(twice, NAME, overrides=["audit=true"])
    assert result.success
    np.testing.assert_allclose(result.x, [0, np.sqrt(3)], atol=1e-4)


def test_a_large_sparse_jacobian():
    pairs = 400
    rows = sp.kron(sp.eye_array(pairs), np.ones((1, 2)), format="csr")
    problem = Problem(
        x0=np.tile([1.0, 0.5], pairs),
        gradient=lambda x: x - 2,
        constraints=lambda x: rows @ x**2 - 2,
        jacobian=lambda x: rows @ sp.diags_array(2 * x),
    )
    result = solve(problem, NAME)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_a_step_to_an_undefined_point_is_halved():
    problem = Problem(x0=[4.0], gradient=lambda x: np.log(x))
    result = solve(problem, NAME, overrides=["step.gradient_lipschitz=0.1"], options={"maxiter": 9})
    assert result.nit == 9 and 0 < result.x[0] != 4


def test_bad_input(builtin):
    with pytest.raises(IncompatibleError, match="equality constraints only"):
        solve(builtin("hs71"), NAME)
    with pytest.raises(IncompatibleError, match="stepsize=lipschitz"):
        solve(builtin("hs7"), NAME, overrides=["stepsize=adagrad_norm"])
    with pytest.raises(UsageError, match=r"stepsize\.reduction must be in"):
        solve(builtin("hs7"), NAME, overrides=["stepsize.reduction=2"])
