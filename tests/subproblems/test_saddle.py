"""KKT systems against NumPy's dense solutions and eigenvalues."""

import numpy as np
import pytest
import scipy.sparse as sp

from offo_framework import registry
from offo_framework.subproblems.backend import Backend, Factors
from offo_framework.subproblems.curvature import Operator
from offo_framework.subproblems.router import Router
from offo_framework.subproblems.saddle import Inaccurate, Saddle
from offo_framework.subproblems.saddle_products import solve_with_products

N, M = 240, 100
back_ends = pytest.mark.parametrize("name", ["qdldl", "feral"])


def router_for(name):
    return Router(name, registry.build("backend", {"option": name}))


def blocks(seed, shift=4.0, dense_row=False):
    rng = np.random.default_rng(seed)
    band = sp.diags_array([rng.uniform(-1, 1, N - k) for k in (0, 1, 5)], offsets=[0, 1, 5])
    rows = sp.diags_array(list(rng.uniform(1, 2, (3, M))), offsets=[0, 70, 140], shape=(M, N))
    if dense_row:
        rows = sp.vstack([rows.tocsr()[:-1], np.ones((1, N))])
    return sp.csr_array(band + band.T + shift * sp.eye_array(N)), sp.csr_array(rows)


def whole(hessian, rows, stiffness=0.0, softness=0.0):
    matrix = sp.block_array([[hessian, rows.T], [rows, None]]).toarray()
    return matrix + np.diag(np.append(np.zeros(N) + stiffness, np.zeros(M) - softness))


@back_ends
@pytest.mark.parametrize("dense_row", [False, True])
@pytest.mark.parametrize("soft", [0.0, 1.0])
def test_solutions_with_a_barriers_diagonal(name, dense_row, soft):
    router, rng = router_for(name), np.random.default_rng(0)
    for seed in range(3):  # later matrices reuse the first one's analysis
        hessian, rows = blocks(seed, dense_row=dense_row)
        stiffness, softness = 10 ** rng.uniform(-6, 4, N), soft * 10 ** rng.uniform(-6, 2, M)
        saddle, right = Saddle(router, "test", hessian, rows), rng.normal(size=N + M)
        assert saddle.factorize(stiffness, softness) == 0
        expected = np.linalg.solve(whole(hessian, rows, stiffness, softness), right)
        assert np.linalg.norm(saddle.solve(right) - expected) < 1e-5 * np.linalg.norm(expected)
    assert router.summary() == {"kkt": {name: 3}}


@back_ends
@pytest.mark.parametrize("shift", [4.0, 2.0, 0.0, -4.0])
def test_the_inertia_counts_negative_curvature_along_the_rows(name, shift):
    hessian, rows = blocks(1, shift)
    along = np.linalg.svd(rows.toarray())[2][M:]
    expected = np.count_nonzero(np.linalg.eigvalsh(along @ hessian @ along.T) < 0)
    saddle = Saddle(router_for(name), "test", hessian, rows)
    assert saddle.factorize(np.zeros(N), np.zeros(M)) == expected


def test_a_changed_pattern_is_analysed_again():
    router, right = Router(), np.ones(N + M)
    for dense_row in (False, True, False):
        hessian, rows = blocks(0, dense_row=dense_row)
        saddle = Saddle(router, "test", hessian, rows)
        saddle.factorize(np.ones(N), np.zeros(M))
        np.testing.assert_allclose(whole(hessian, rows, 1.0) @ saddle.solve(right), 1, atol=1e-5)


def test_what_the_fast_back_end_cannot_solve_is_refused_and_then_pivoted():
    """Its floors on the diagonal drown rows that are this small."""
    hessian, rows = blocks(0)
    rows = sp.csr_array(sp.diags_array(np.logspace(-7, -5, M)) @ rows)
    expected = np.append(np.cos(np.arange(N)), np.zeros(M))
    right = np.append(np.zeros(N), rows @ expected[:N])
    router = Router()
    saddle = Saddle(router, "test", hessian, rows)
    saddle.factorize(np.zeros(N), np.zeros(M))
    with pytest.raises(Inaccurate):
        saddle.solve(right)
    assert saddle.fall_back() and saddle.factorize(np.zeros(N), np.zeros(M)) == 0
    np.testing.assert_allclose(rows @ saddle.solve(right)[:N], right[N:], rtol=1e-5, atol=1e-13)
    assert router.summary() == {"kkt": {"qdldl": 1, "feral": 1}} and not saddle.fall_back()


def test_a_hessian_that_is_known_by_its_products():
    rng, (_, rows) = np.random.default_rng(0), blocks(0)
    few, right = rng.normal(size=(N, 4)) / 4, rng.normal(size=N + M)
    matrix = 2 * np.eye(N) + few @ few.T
    saddle = Saddle(Router(), "test", None, rows)
    saddle.factorize(np.full(N, 2.0), np.zeros(M))
    found = solve_with_products(saddle, Operator(matrix.dot, 2.0), right)
    expected = np.linalg.solve(whole(sp.csr_array(matrix), rows), right)
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("fault", ["singular", "zeros", "nan", "inertia"])
def test_a_run_turns_to_pivoting_when_its_back_end_fails(solve, builtin, register, fault):
    class Faulty(Backend):
        kinds, pivots = frozenset({"kkt"}), False

        def factorize(self, upper, memory):
            value = np.nan if fault == "nan" else 0.0
            factors = Factors(0 if fault == "inertia" else problem.m, lambda right: value * right)
            return None if fault == "singular" else factors

    register("backend", "faulty", Faulty)
    problem = builtin("oscillator", size=400)
    result, expected = solve("auto", problem, "backend=faulty"), solve("ir_sqp", problem)
    assert result.success and result.choices["route"] == "interior"
    assert problem.objective(result.x) == pytest.approx(problem.objective(expected.x), abs=1e-5)
    counts = result.subproblems["kkt"]
    assert 1 <= counts["faulty"] < counts["feral"]  # it is tried ever more rarely
