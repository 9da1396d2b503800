"""Problems on which an interior-point method can crawl, and Ipopt takes tens of iterations."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq

from offo_framework import minimize, solve
from offo_framework.benchmarks.cutest import from_cutest


def catenary_energy():
    """Of a chain of length 4 from (0, 1) to (1, 3): its height is c + a cosh((t - b) / a)."""
    a = brentq(lambda a: 2 * a * np.sinh(0.5 / a) - 12**0.5, 0.05, 5)
    b = 0.5 - a * np.arctanh(0.5)
    sinh = np.sinh(2 * (1 - b) / a) + np.sinh(2 * b / a)
    return 4 * (1 - a * np.cosh(b / a)) + a / 2 + a**2 / 4 * sinh


@pytest.mark.parametrize("intervals", [500, 1000])
def test_curvature_that_fades_with_the_distance_throws_no_step_far(intervals):
    """COPS's hanging chain. Newton's steps on √(1 + u²) overshoot, and one slope among many that
    does so shows in neither the objective nor the violation."""
    t, n = np.linspace(0, 1, intervals + 1), intervals + 1
    weights = np.where((t > 0) & (t < 1), 1, 0.5) / intervals

    def arcs(z):
        return np.hypot(1, z[n:])

    def hessian(z, heights, coupling):
        mixed = sp.diags_array(coupling * weights * z[n:] / arcs(z))
        return sp.block_array(
            [[None, mixed], [mixed, sp.diags_array(heights * weights / arcs(z) ** 3)]]
        )

    length = NonlinearConstraint(
        lambda z: weights @ arcs(z),
        4,
        4,
        lambda z: sp.csr_array([np.append(0 * t, weights * z[n:] / arcs(z))]),
        lambda z, multipliers: hessian(z, multipliers[0], 0),
    )
    rises = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    slopes = LinearConstraint(sp.hstack([rises, -abs(rises) / (2 * intervals)]), 0, 0)
    result = minimize(
        lambda z: weights @ (z[:n] * arcs(z)),
        np.append(4 * t * (t - 0.5) + 1, 8 * t - 2),
        jac=lambda z: np.append(weights * arcs(z), weights * z[:n] * z[n:] / arcs(z)),
        hess=lambda z: hessian(z, z[:n], 1),
        bounds=[(1, 1), *[(None, None)] * (n - 2), (3, 3), *[(None, None)] * n],
        constraints=[slopes, length],
    )
    assert result.success and result.nit <= 25
    assert result.fun == pytest.approx(catenary_energy(), abs=2e-4)


def test_steps_that_the_bounds_cut_short_raise_the_barrier():
    """The nearest convex sequence to a concave one is its regression line."""
    t = np.linspace(0, 1, 1000)
    data = np.sin(np.pi * t) + 0.1 * np.sin(np.arange(t.size))
    bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(t.size - 2, t.size))
    result = minimize(
        lambda x: (x - data) @ (x - data) / 2,
        0 * t,
        jac=lambda x: x - data,
        hess=lambda x: sp.eye_array(t.size),
        constraints=LinearConstraint(bends, 0, np.inf),
    )
    assert result.success and result.nit <= 40
    np.testing.assert_allclose(result.x, np.polyval(np.polyfit(t, data, 1), t), atol=1e-3)


def test_steps_that_the_bounds_cut_short_are_no_failed_search():
    """The final time must grow from its bound in many short steps. The optimum is Ipopt's."""
    pytest.importorskip("optiprofiler")
    result = solve(from_cutest("DRUGDIS"), "interior")
    assert result.success and result.nit <= 50
    assert result.fun == pytest.approx(3.7932, abs=1e-4)
