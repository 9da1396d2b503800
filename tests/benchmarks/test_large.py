"""The models of ``suite=large``, against differences, published optima and Ipopt."""

from functools import cache

import casadi
import numpy as np
import pytest

from offo_framework import UsageError, check_derivatives
from offo_framework.arrays import dense
from offo_framework.benchmarks.large import HELD_OUT, LEAST_SIZE, MODELS, large
from offo_framework.benchmarks.suites import suite

#: Just large enough for ``auto`` to take its route on every model.
SIZE = 420
#: On these Ipopt's own path ends at another local minimum.
SEVERAL_MINIMA = ("cart_pole",)
every_model = pytest.mark.parametrize("name", MODELS)


@cache
def model(name):
    return large(name, SIZE)


def ipopt(problem, near=None):
    """The optimum from the problem's start, or the one that lies near a point."""
    x = casadi.SX.sym("x", problem.n)
    objective, constraints = problem.symbolic()(x)
    options = {"ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}, "print_time": 0}
    if near is not None:
        options["ipopt"] |= {"mu_init": 1e-8, "bound_push": 1e-9, "bound_frac": 1e-9}
    solver = casadi.nlpsol("peer", "ipopt", {"x": x, "f": objective, "g": constraints}, options)
    sides = {"lbg": problem.constraint_lower, "ubg": problem.constraint_upper}
    start = problem.x0 if near is None else near
    found = solver(x0=start, lbx=problem.lower, ubx=problem.upper, **sides)
    assert solver.stats()["success"]
    return float(found["f"])


def test_the_suite_has_every_model_and_a_third_are_held_out():
    assert [node["name"] for node in suite("large")] == list(MODELS)
    assert len(MODELS) >= 12 and 3 * len(HELD_OUT) >= len(MODELS)


@pytest.mark.slow
@every_model
def test_derivatives_and_linear_rows_at_the_least_size(name):
    problem = large(name, LEAST_SIZE)
    report = check_derivatives(problem)
    assert report, str(report)
    assert {"gradient", "hessian"} <= set(report.checked)
    if problem.m:
        moved = problem.x0 + 1e-3 * np.sin(np.arange(problem.n) ** 2)
        first = dense(problem.jacobian(problem.x0)).copy()
        assert (dense(problem.jacobian(moved)) == first)[problem.linear].all()


@pytest.mark.slow
@every_model
def test_auto_does_as_well_as_ipopt(solve, name):
    problem = model(name)
    result = solve("auto", problem)
    assert 0.75 * SIZE < problem.n < 1.25 * SIZE
    assert result.success and result.choices["route"] == "interior", result.message
    x, values = result.x, problem.constraints(result.x) if problem.m else np.zeros(0)
    assert ((problem.lower <= x) & (x <= problem.upper)).all()
    assert np.allclose(
        values, values.clip(problem.constraint_lower, problem.constraint_upper), 0, 1e-6
    )
    expected = ipopt(problem, x if name in SEVERAL_MINIMA else None)
    assert problem.objective(x) == pytest.approx(expected, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("rocket", -1.01283), ("robot_arm", 9.1409), ("chain", 5.06848), ("orbit", -1.525)],
)
def test_published_optima(solve, name, optimum):
    """Those of COPS, and of Bryson and Ho, to the accuracy of this mesh."""
    assert solve("auto", model(name)).objective == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("rockt",), "rocket"), (("rocket", 10), "at least 100"), (("rocket", 10**7), "problem.size")],
)
def test_bad_input(arguments, message):
    with pytest.raises(UsageError, match=message):
        large(*arguments)
