"""Large problems: the sparse path agrees with the dense one, and forms no large dense array."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from offo_framework.benchmarks.judge.solved import judge
from offo_framework.subproblems.program import Program
from offo_framework.subproblems.router import route

SIZE = 3000
EQUALITY_PRESETS = ("adswitch", "funnel")
GENERAL_PRESETS = ("adic", "stradic", "ir", "ir_sqp", "auto")
VARIANTS = (
    "adic tangential=lp",
    "stradic tangential=krylov hessian=lbfgs",
    "stradic tangential=cauchy hessian=exact",
    "ir_sqp hessian=bfgs",
    "auto hessian=bfgs",
    "auto solver.large=null",
    "auto solver.large=null hessian=bfgs",
)
CASES = [(preset, "control") for preset in EQUALITY_PRESETS] + [
    (method, name) for method in GENERAL_PRESETS + VARIANTS for name in ("control", "wide")
]


@pytest.fixture
def large(builtin):
    """Without its bounds for the presets that take none."""

    def build(preset, name, size, noise=0.0):
        problem = builtin(name, noise, size=size)
        unbounded = replace(problem, lower=-np.inf, upper=np.inf)
        return unbounded if preset in EQUALITY_PRESETS else problem

    return build


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "noise"),
    [(*case, 0.0) for case in CASES]
    + [(preset, name, 0.25) for preset in ("stradic", "auto") for name in ("control", "wide")],
)
def test_no_large_dense_array_is_formed(solve, large, method, name, noise):
    preset, *swaps = method.split()
    problem = large(preset, name, SIZE, noise)
    limits = "stopping.max_iterations=6", "stopping.max_gradients=300"
    solve(preset, large(preset, name, 20), *swaps, *limits)  # so that imports are not counted
    tracemalloc.start()
    try:
        result = solve(preset, problem, *swaps, *limits)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8 * (SIZE // 2) ** 2  # even an m-by-m array of the control problem is more
    assert result.iterations > 0 and np.isfinite(result.x).all()
    assert not any("failed" in counts for counts in result.subproblems.values())


@pytest.mark.parametrize("name", ["control", "wide"])
@pytest.mark.parametrize("preset", ["ir", "ir_sqp", "auto"])
def test_second_order_presets_solve_large_problems(solve, large, preset, name):
    problem = large(preset, name, SIZE)
    result = solve(preset, problem, "stopping.max_iterations=60")
    assert result.success and judge(problem, result.x).solved, result.message


@pytest.mark.slow
@pytest.mark.parametrize("size", [400, 4000, 40_000])
@pytest.mark.parametrize(("route", "iterations"), [("null", 6), ("interior", 15)])
def test_a_finer_mesh_costs_no_more_iterations(solve, builtin, size, route, iterations):
    """Newton's method is mesh independent, unless its QPs are regularized or left unsolved."""
    problem = builtin("oscillator", size=size)
    limits = "stopping.time_limit=120", f"stopping.max_iterations={iterations}"
    result = solve("auto", problem, f"solver.large={route}", *limits)
    assert result.success and judge(problem, result.x).solved, result.message
    assert not any("failed" in counts for counts in result.subproblems.values())


@pytest.mark.parametrize("kind", ["lp", "projection", "qp"])
def test_a_huge_program_never_falls_back_on_a_slow_back_end(kind):
    size, one = 100_000, np.ones(100_000)
    hessian = {"lp": None, "projection": one, "qp": sp.eye_array(size)}[kind]
    program = Program(one, hessian, sp.eye_array(size, format="csr"), one, one, -one, one)
    assert not {"highs", "osqp"} & set(route(program))


@pytest.mark.slow
@pytest.mark.parametrize("preset", EQUALITY_PRESETS + GENERAL_PRESETS)
def test_sparse_and_dense_derivatives_give_the_same_run(solve, large, preset):
    """The size is just above that up to which sparse Jacobians are made dense."""
    problem = large(preset, "control", 720)
    dense = replace(
        problem,
        jacobian=lambda x: problem.jacobian(x).toarray(),
        hessian=lambda *arguments: problem.hessian(*arguments).toarray(),
    )
    first_order = preset in ("adswitch", "adic", "stradic")
    limit = f"stopping.max_iterations={8 if first_order else 40}"
    found, expected = solve(preset, problem, limit), solve(preset, dense, limit)
    assert first_order or (found.success and expected.success)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["control", "wide"])
@pytest.mark.parametrize(
    "method",
    ["adic", "stradic tangential=cauchy hessian=lbfgs", *VARIANTS[-4:-2], VARIANTS[-1]],
)
def test_first_derivatives_reach_the_same_optimum(solve, large, method, name):
    preset, *swaps = method.split()
    problem = large(preset, name, 720)
    limits = "stopping.optimality=1e-4", "stopping.max_iterations=1000"
    result, expected = solve(preset, problem, *swaps, *limits), solve("ir_sqp", problem)
    assert result.success and expected.success, result.message
    gap = 1e-4 * np.abs(problem.gradient(result.x)).sum()  # what that stationarity allows
    assert problem.objective(result.x) == pytest.approx(problem.objective(expected.x), abs=gap)


@pytest.mark.parametrize("name", ["control", "wide"])
@pytest.mark.parametrize("method", ["adic", "stradic", "ir_sqp", "auto", *VARIANTS[-3:]])
def test_a_large_run_resumes_bit_for_bit(begin, large, method, name):
    preset, *swaps = method.split()
    arguments, saved = (preset, large(preset, name, 720), *swaps, "stopping.max_iterations=8"), []
    whole = begin(*arguments).solve([lambda run: saved.append(run.snapshot())])
    resumed = begin(*arguments, resume=saved[(len(saved) - 1) // 2]).solve()
    np.testing.assert_array_equal(resumed.x, whole.x)
