"""The derivative check finds planted mistakes, and passes what is right."""

from dataclasses import replace

import numpy as np
import pytest

from offo_framework import minimize, registry
from offo_framework.benchmarks.builtin.classic import hs43, hs71
from offo_framework.benchmarks.builtin.control import control
from offo_framework.errors import UsageError
from offo_framework.problems.derivative_check import check_derivatives
from offo_framework.problems.problem import Problem, withhold


def flipped(problem, name, index):
    right = getattr(problem, name)

    def wrong(*arguments):
        value = right(*arguments).copy()
        value[index] *= -1
        return value

    return replace(problem, **{name: wrong})


def entries(report):
    return {(mismatch.function, mismatch.index) for mismatch in report.mismatches}


@pytest.mark.parametrize(
    ("name", "index"), [("gradient", (2,)), ("jacobian", (1, 3)), ("hessian", (0, 3))]
)
def test_a_flipped_sign_is_named(name, index):
    report = check_derivatives(flipped(hs71(), name, index))
    assert not report and entries(report) == {(name, index)}
    assert f"{name}{list(index)}" in str(report)


def test_a_mistake_that_vanishes_at_the_start_is_found():
    problem = flipped(hs43(), "jacobian", (1, 1))
    assert check_derivatives(problem, problem.x0).mismatches[0].function == "hessian"
    assert ("jacobian", (1, 1)) in entries(check_derivatives(problem))


def test_a_sparse_entry_is_named():
    assert entries(check_derivatives(flipped(control(20), "jacobian", (4, 9)))) == {
        ("jacobian", (4, 9))
    }


def test_a_large_problem_is_checked_in_part():
    report = check_derivatives(control(2000), np.zeros(2000))
    assert report and "200 of 2000" in str(report)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("option", ["gaussian50", "heavy_tailed", "minibatch"])
def test_noise_is_no_mistake_but_does_not_hide_one(option, seed):
    noise = registry.build("noise", {"option": option})
    sampled = replace(noise(hs71()), gradient=None)
    assert check_derivatives(sampled, seed=seed)
    report = check_derivatives(flipped(sampled, "sample_gradient", np.s_[:, 1]), seed=seed)
    assert entries(report) == {("sample_gradient", (1,))}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_noisy_objective_is_averaged(sign):
    rng = np.random.default_rng(0)
    problem = Problem(
        x0=[1.0, 2.0],
        objective=lambda x: x @ x + 0.01 * rng.normal(),
        gradient=lambda x: 2 * x * [1, sign] + rng.normal(size=2),
    )
    assert entries(check_derivatives(problem)) == ({("gradient", (1,))} if sign < 0 else set())


def cost(x, rng):
    return np.sum((x - rng.normal(0, 5, 2)) ** 2) + 100 * rng.normal()


def slope(x, rng):
    return 2 * (x - rng.normal(0, 5, 2))


def simulated(value, gradient, x0=(8.0, -9.0)):
    return Problem(
        x0=x0, sample_objective=value, sample_gradient=lambda x, rng, size: gradient(x, rng)
    )


def test_minimize_finds_a_flipped_sign_under_loud_noise():
    options = {"check_derivatives": True}
    with pytest.raises(UsageError, match=r"wrong: 1.\s+sample_gradient\[1\]"):
        minimize(cost, [8, -9], jac=lambda x, rng: slope(x, rng) * [1, -1], options=options)


@pytest.mark.parametrize("seed", range(3))
def test_shared_noise_cancels(seed):
    assert check_derivatives(simulated(cost, slope), seed=seed).checked == ("sample_gradient",)
    assert check_derivatives(simulated(cost, slope), seed=seed)
    slightly_off = simulated(cost, lambda x, rng: slope(x, rng) + np.array([0.01, 0]))
    assert entries(check_derivatives(slightly_off, seed=seed)) == {("sample_gradient", (0,))}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("value", "gradient"),
    [
        pytest.param(cost, lambda x, rng: 2 * x + rng.uniform(-1, 1, 2), id="other draws"),
        pytest.param(
            lambda x, rng: np.abs(x - rng.normal(8, 0.1, 2)).sum(),
            lambda x, rng: np.sign(x - rng.normal(8, 0.1, 2)),
            id="kinks",
        ),
        pytest.param(
            lambda x, rng: np.floor(x + rng.random(2)).sum(), lambda x, rng: np.ones(2), id="jumps"
        ),
        pytest.param(lambda x, rng: np.float32(cost(x, rng)), slope, id="single precision"),
    ],
)
def test_a_gradient_that_is_right_in_the_mean_passes(value, gradient, seed):
    assert check_derivatives(simulated(value, gradient), seed=seed)


@pytest.mark.parametrize("sign", [1, -1])
def test_values_that_cannot_be_replayed_are_averaged(sign):
    own = np.random.default_rng(0)
    problem = simulated(lambda x, rng: x @ x + 0.01 * own.normal(), lambda x, rng: 2 * sign * x)
    assert check_derivatives(problem).ok == (sign > 0)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_cause_no_false_alarm(unit):
    problem = Problem(
        x0=[unit, 0],
        objective=lambda x: np.exp(x / unit).sum(),
        gradient=lambda x: np.exp(x / unit) / unit,
        upper=[np.inf, unit],
        lower=[-np.inf, -unit],
    )
    assert check_derivatives(problem)
    assert not check_derivatives(flipped(problem, "gradient", 1))


def test_what_cannot_be_checked_is_said():
    report = check_derivatives(withhold(hs71(), ["objective"]))
    assert report and "gradient" not in report.checked and "no objective" in str(report)
