"""``auto`` finds out what can be trusted, and says what it chose."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess

from offo_framework import minimize

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1.5, jac=lambda x: 2 * x)
#: Rosenbrock's function in that disc, by SciPy's SLSQP.
SOLUTION = [0.907234, 0.822755]


def noisy(x, rng):
    return rosen_der(x) * (1 + 0.5 * rng.normal(size=2))


def solved(fun, jac, **arguments):
    result = minimize(fun, [-1, 1], jac=jac, constraints=DISC, **arguments)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-2 if result.noisy else 1e-5)
    return result


def test_sound_values_and_hessians_are_used():
    choices = solved(rosen, rosen_der, hess=rosen_hess).choices
    assert [choices[key] for key in ("gradient", "objective", "hessian")] == [
        "exact",
        "used",
        "exact",
    ]
    assert "warning" not in choices


@pytest.mark.parametrize("jac", [rosen_der, noisy], ids=["exact", "noisy"])
@pytest.mark.parametrize("roughness", [0.1, 100])
def test_a_rough_objective_is_dropped(jac, roughness):
    result = solved(lambda x: rosen(x) + roughness * np.sin(1e7 * x.sum()), jac)
    assert result.choices["objective"] == "dropped" and "contradicted" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_ripples_in_the_values_do_not_trap_a_noisy_run(seed):
    solved(lambda x: rosen(x) + 0.1 * np.sin(1e7 * x.sum()), noisy, options={"seed": seed})


def test_a_noisy_objective_is_not_used():
    result = solved(lambda x, rng: rosen(x) + rng.normal(), noisy)
    assert result.choices["objective"] == "not used: noisy" and result.nfev == 0


def test_a_wrong_hessian_is_replaced():
    result = solved(rosen, rosen_der, hess=lambda x: 1e4 * np.eye(2))
    assert result.choices["hessian"] == "bfgs" and "Hessian contradicted" in result.message


def test_the_noise_level_is_estimated():
    assert solved(None, noisy).noise_level == pytest.approx(0.5, rel=0.35)


def test_noise_is_found_when_the_gradient_is_zero_at_the_start():
    kinds = []
    result = minimize(
        None,
        [0, 0],
        jac=lambda x, rng: 2 * x * rng.normal(1, 0.5, 2),
        constraints={"type": "eq", "fun": lambda x: x[0] + 2 * x[1] - 5},
        callback=lambda intermediate_result: kinds.append(intermediate_result.njev),
    )
    assert result.noisy and kinds[1] > 16  # the first tangential step already had a batch
    np.testing.assert_allclose(result.x, [1, 2], atol=0.05)


def test_a_variable_that_grows_huge_is_still_solved_for():
    units = np.array([1e6, 1.0])
    result = minimize(None, [0, 0], jac=lambda x: 2 * (x / units - [1, 2]) / units)
    assert result.success
    np.testing.assert_allclose(result.x / units, [1, 2], atol=1e-3)


def test_a_start_near_zero_is_not_taken_for_tiny_units():
    result = minimize(rosen, [1e-8, 1e-8], jac=rosen_der, constraints=DISC)
    assert result.success and "variables" not in result.choices.get("scaling", "")


def test_iterates_stay_feasible_once_they_are():
    seen = []
    solved(None, noisy, callback=lambda x: seen.append(x @ x - 1.5))
    first = next(index for index, excess in enumerate(seen) if excess <= 1e-7)
    assert first <= 2 and max(seen[first:]) <= 1e-7
