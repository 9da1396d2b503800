"""Each back end against programs whose solutions are known, and in whole runs."""

import itertools
from contextlib import suppress
from dataclasses import replace

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from offo_framework import UsageError, registry
from offo_framework.subproblems.backend import Infeasible
from offo_framework.subproblems.program import Program, elastic
from offo_framework.subproblems.router import Router

KINDS = {
    "daqp": ("projection", "qp"),
    "osqp": ("projection", "qp"),
    "piqp": ("lp", "projection", "qp"),
    "highs": ("lp", "projection", "qp"),
    "cvxpy": ("lp", "projection", "qp"),
    "dual_newton": ("lp", "projection"),
}
PAIRS = [(name, kind) for name, kinds in KINDS.items() for kind in kinds]


def backend(name):
    return registry.build("backend", {"option": name})


def router(name):
    return Router(name, backend(name))


def planted(rng, kind, rows, equalities=None):
    """A program built from its optimality conditions, with its step and multipliers.

    An LP's solution is a vertex. Each active inequality has a multiplier well off zero.
    """
    m, n = rows.shape
    step, equal = rng.uniform(-1, 1, n), np.arange(m) < (equalities or m // 2)
    sides = np.where(equal, rng.choice([-1, 1], m), rng.integers(-1, 2, m))
    at_bound = n - np.count_nonzero(sides) if kind == "lp" else n // 4
    walls = rng.permutation(np.where(np.arange(n) < at_bound, rng.choice([-1, 1], n), 0))
    multipliers = sides * rng.uniform(0.5, 2, m)
    hessian, curved = None, 0.0
    if kind == "projection":
        hessian = rng.uniform(0.5, 2, n)
        curved = hessian * step
    elif kind == "qp":
        root = rng.normal(size=(n, n))
        hessian = root @ root.T / n + 0.5 * np.eye(n)
        curved = hessian @ step
    values = rows @ step
    program = Program(
        -curved - multipliers @ rows - walls * rng.uniform(0.5, 2, n),
        hessian,
        rows,
        values - np.where(equal | (sides < 0), 0.0, rng.choice([0.5, np.inf], m)),
        values + np.where(equal | (sides > 0), 0.0, rng.choice([0.5, np.inf], m)),
        step - np.where(walls < 0, 0.0, rng.uniform(0.5, 1, n)),
        step + np.where(walls > 0, 0.0, rng.uniform(0.5, 1, n)),
    )
    return program, step, multipliers


@pytest.mark.slow
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_each_back_end_alone_solves_a_sequence(name, kind, storage, capfd):
    rng, chosen = np.random.default_rng(0), router(name)
    for _ in range(10):
        program, step, multipliers = planted(rng, kind, storage(rng.normal(size=(4, 9))))
        solution = chosen.solve(program, "test")
        np.testing.assert_allclose(solution.step, step, atol=1e-5)
        np.testing.assert_allclose(solution.multipliers, multipliers, atol=1e-4)
    assert chosen.summary() == {kind: {name: 10}}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_shapes_may_change_within_a_sequence(name, kind):
    rng, chosen = np.random.default_rng(1), router(name)
    for shape in [(4, 9), (0, 5), (4, 5), (1, 6), (4, 9), (4, 9)]:
        rows = rng.normal(size=shape)
        rows[1:2, rng.integers(shape[1])] = 0.0  # another sparsity pattern each time
        program, step, _ = planted(rng, kind, rows)
        np.testing.assert_allclose(chosen.solve(program, "test").step, step, atol=1e-5)
    assert chosen.summary() == {kind: {name: 6}}


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_answers_do_not_depend_on_units(name, kind):
    """HiGHS drops entries under 1e-9, and every back end has absolute tolerances."""
    rng, chosen = np.random.default_rng(2), router(name)
    for slope, length in itertools.product([1e-8, 1e8], repeat=2):
        plain, step, multipliers = planted(rng, kind, rng.normal(size=(4, 9)))
        weights = np.array([1e-11, 1.0, 1e7, 1e-4])
        program = Program(
            plain.cost * slope,
            None if kind == "lp" else plain.hessian * slope / length,
            plain.rows * weights[:, None],
            *(side * weights * length for side in (plain.row_lower, plain.row_upper)),
            *(side * length for side in (plain.lower, plain.upper)),
        )
        solution = chosen.solve(program, "test")
        np.testing.assert_allclose(solution.step / length, step, atol=1e-5)
        np.testing.assert_allclose(solution.multipliers * weights / slope, multipliers, atol=1e-4)
    assert chosen.summary() == {kind: {name: 4}}


@pytest.mark.parametrize("name", ["auto", *KINDS])
@pytest.mark.parametrize("kind", ["lp", "projection", "qp"])
def test_repeated_and_zero_rows(name, kind):
    rng = np.random.default_rng(3)
    program, step, _ = planted(rng, kind, rng.normal(size=(4, 9)))
    mix = np.vstack([np.eye(4), [[2, 0, 0, 0], [1, -1, 0, 0], [0, 0, 0, 0]]])
    targets = mix[4:, :2] @ program.row_lower[:2]
    program = replace(
        program,
        rows=mix @ program.rows,
        row_lower=np.append(program.row_lower, targets),
        row_upper=np.append(program.row_upper, targets),
    )
    np.testing.assert_allclose(router(name).solve(program, "test").step, step, atol=1e-5)


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_an_infeasible_program_has_no_answer(name, kind):
    """OSQP, for one, returns a finite point all the same."""
    rng, chosen = np.random.default_rng(4), router(name)
    program, step, _ = planted(rng, kind, rng.normal(size=(4, 9)))
    far = np.full(4, 100.0)
    impossible = replace(program, row_lower=far, row_upper=far)
    assert chosen.solve(impossible, "test", feasible=False) is None
    np.testing.assert_allclose(chosen.solve(program, "test").step, step, atol=1e-5)


@pytest.mark.parametrize("field", ["cost", "rows"])
@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_nan_gets_no_answer_and_spoils_no_later_one(name, kind, field, monkeypatch):
    """HiGHS calls such a program solved or never returns, and OSQP would carry the NaN along."""
    pass_model = highspy.Highs.passModel

    def guarded(solver, *data):
        assert not any(np.isnan(part).any() for part in data), "NaN reached HiGHS"
        return pass_model(solver, *data)

    monkeypatch.setattr(highspy.Highs, "passModel", guarded)
    rng, chosen = np.random.default_rng(5), router(name)
    program, step, _ = planted(rng, kind, rng.normal(size=(4, 9)))
    spoiled = getattr(program, field).copy()
    spoiled.flat[0] = np.nan
    chosen.solve(program, "test")
    with np.errstate(all="ignore"):
        assert chosen.solve(replace(program, **{field: spoiled}), "test") is None
    np.testing.assert_allclose(chosen.solve(program, "test").step, step, atol=1e-5)
    assert chosen.summary() == {kind: {name: 2, "failed": 1}}


def test_osqp_does_not_answer_the_old_program_after_crossed_bounds():
    rng, osqp, memory = np.random.default_rng(6), backend("osqp"), {}
    program, _, _ = planted(rng, "qp", rng.normal(size=(4, 9)))
    assert osqp.solve(program, memory) is not None
    with pytest.raises(Infeasible):
        osqp.solve(replace(program, lower=program.upper + 1), memory)


@pytest.mark.parametrize("name", ["osqp", "piqp", "highs", "cvxpy"])
def test_a_solver_is_set_up_once(name):
    rng, chosen, memory = np.random.default_rng(7), backend(name), {}
    n = 2500 if name == "piqp" else 9  # PIQP is for large programs
    program, _, _ = planted(rng, "projection", rng.normal(size=(4, n)))
    solvers = []
    for factor in (1.0, 1.1):
        chosen.solve(replace(program, rows=factor * program.rows), memory)
        kept = memory[{"cvxpy": "problem", "piqp": "sharp"}.get(name, "solver")]
        solvers.append(kept[0] if isinstance(kept, tuple) else kept)
    assert solvers[0] is solvers[1]


@pytest.mark.parametrize("name", ["auto", "highs"])
def test_tiny_reduced_costs_are_resolved(name):
    """Near a solution the cost is almost a combination of the rows."""
    rng, chosen, zero, one = np.random.default_rng(8), router(name), np.zeros(5), np.ones(12)
    for _ in range(30):
        rows, reduced = rng.normal(size=(5, 12)), rng.normal(size=12)
        best = linprog(reduced, A_eq=rows, b_eq=zero, bounds=(-1, 1)).fun
        cost = rng.normal(size=5) @ rows + 1e-7 * reduced
        step = chosen.solve(Program(cost, None, rows, zero, zero, -one, one), "test").step
        assert reduced @ step == pytest.approx(best, rel=1e-2)


@pytest.mark.parametrize(
    ("shape", "kind"), [("banded", "projection"), ("wide", "projection"), ("wide", "lp")]
)
def test_large_programs_go_to_dual_newton(shape, kind):
    rng, auto, n = np.random.default_rng(9), Router(), 2400
    for _ in range(3):
        if shape == "wide":
            program, step, multipliers = planted(rng, kind, rng.normal(size=(8, n)) / n**0.5)
        else:
            columns = (4 * np.arange(n // 4)[:, None] + np.arange(12)).ravel() % n
            entries = rng.normal(size=columns.size), (np.arange(n // 4).repeat(12), columns)
            program, step, multipliers = planted(rng, kind, sp.csr_array(entries), n // 4)
        solution = auto.solve(program, "test")
        np.testing.assert_allclose(solution.step, step, atol=1e-4)
        np.testing.assert_allclose(solution.multipliers, multipliers, atol=1e-4)
    assert auto.summary() == {kind: {"dual_newton": 3}}


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_elastic_rows_give_the_ridge_solution(storage):
    rng, free = np.random.default_rng(10), np.full(3, np.inf)
    rows, targets = rng.normal(size=(5, 3)), rng.normal(size=5)
    program = Program(np.zeros(3), np.full(3, 0.1), storage(rows), targets, targets, -free, free)
    solution = Router().solve(elastic(program, np.ones(5, dtype=bool)), "test")
    ridge = np.linalg.solve(rows.T @ rows + 0.1 * np.eye(3), rows.T @ targets)
    np.testing.assert_allclose(solution.step[:3], ridge, atol=1e-8)


@pytest.mark.parametrize("name", ["auto", "piqp"])
@pytest.mark.parametrize("kind", ["projection", "qp"])
def test_a_variable_of_almost_no_curvature_costs_no_accuracy(name, kind):
    """As a slack has, or a minimax level. Only ``typical_step`` tells how far to look."""
    rng, chosen = np.random.default_rng(11), router(name)
    for _ in range(20):
        program, step, _ = planted(rng, "projection", rng.normal(size=(4, 9)))
        program.lower[step - program.lower > 0.1] = -np.inf
        program.upper[program.upper - step > 0.1] = np.inf
        flat = np.append(1e-9, program.hessian[1:])
        program.cost += (program.hessian - flat) * step
        program.hessian = flat if kind == "projection" else np.diag(flat)
        program.typical_step = 1.0
        np.testing.assert_allclose(chosen.solve(program, "test").step, step, atol=1e-5)


def test_piqp_is_not_changed_by_a_program_that_it_fails_on():
    """A checkpoint does not keep its solver, so a used one must answer as a new one does."""
    rng, piqp, memory = np.random.default_rng(12), backend("piqp"), {}
    for _ in range(20):
        program, _, _ = planted(rng, "qp", rng.normal(size=(4, 9)))
        hard = replace(
            program,
            hessian=1e-12 * program.hessian,
            rows=program.rows * 10.0 ** rng.integers(-9, 9, 9),
        )
        with suppress(Infeasible):
            piqp.solve(hard, memory)
        np.testing.assert_array_equal(
            piqp.solve(program, memory).step, piqp.solve(program, {}).step
        )


def test_an_unknown_cvxpy_solver_is_refused():
    with pytest.raises(UsageError, match="Did you mean 'CLARABEL'"):
        registry.build("backend", {"option": "cvxpy", "solver": "clarabell"})


@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_whole_runs_agree(solve, builtin, optimum, name, kind):
    preset, *swaps = {
        "lp": ("adic", "tangential=lp"),
        "projection": ("adic", "tangential=projection"),
        "qp": ("ir_sqp",),
    }[kind]
    problem = builtin("hs71")
    result = solve(preset, problem, *swaps, f"backend={name}")
    assert result.success
    assert problem.objective(result.x) == pytest.approx(optimum["hs71"], abs=1e-4)
    np.testing.assert_allclose(result.x, solve(preset, problem, *swaps).x, atol=1e-4)
    counts = result.subproblems[kind]
    assert max(counts, key=counts.get) == name
    assert "failed" not in counts
