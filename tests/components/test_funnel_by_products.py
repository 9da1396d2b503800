"""The trust funnel without a factorization, and with a Jacobian that is only an operator."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from offo_framework import minimize
from offo_framework.engine import point
from offo_framework.errors import UsageError
from offo_framework.linear_map import LinearMap
from offo_framework.subproblems.iterative import Iterative
from offo_framework.subproblems.rowspace import factorize


class Blurred:
    """The nearest signal whose every second blurred value of x + x³/10 is given. The target is set
    from a chosen solution and its multipliers."""

    def __init__(self, n, weights=1.0):
        rng, self.products = np.random.default_rng(n), 0
        blur = sp.diags_array([0.2, 1.0, 0.3], offsets=[-1, 0, 1], shape=(n, n)).tocsr()[::2]
        self.rows = sp.diags_array(weights * np.ones(blur.shape[0])) @ blur
        self.solution, pull = rng.normal(size=n), 0.1 * rng.normal(size=blur.shape[0])
        self.target = self.solution + (pull @ blur) * (1 + 0.3 * self.solution**2)
        self.levels = self.values(self.solution)

    def values(self, x):
        return self.rows @ (x + x**3 / 10)

    def matrix(self, x):
        return self.rows @ sp.diags_array(1 + 0.3 * x**2)

    def operator(self, x):
        slopes = 1 + 0.3 * x**2

        def right(v):
            self.products += 1
            return self.rows @ (slopes * v)

        return LinearOperator(self.rows.shape, right, lambda y: y @ self.rows * slopes, dtype=float)

    def solve(self, jacobian=None, more=(), method="funnel", **keywords):
        own = NonlinearConstraint(self.values, self.levels, self.levels, jacobian or self.operator)
        return minimize(
            lambda x: (x - self.target) @ (x - self.target) / 2,
            np.zeros(self.target.size),
            jac=lambda x: x - self.target,
            constraints=[own, *more],
            method=method,
            **keywords,
        )


@pytest.fixture
def no_factorization(monkeypatch):
    monkeypatch.setattr(point, "factorize", lambda *_: pytest.fail("J was factorized."))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("form", ["matrix", "operator", "preconditioned"])
def test_the_iterative_row_space_agrees_with_the_factorized(seed, form):
    rng = np.random.default_rng(seed)
    rows, vector, residual = rng.normal(size=(4, 9)), rng.normal(size=9), rng.normal(size=4)
    given = rows if form == "matrix" else LinearMap.of(aslinearoperator(rows), (4, 9), "J")
    inverse = (lambda y: y / (rows**2).sum(axis=1)) if form == "preconditioned" else None
    ours, exact = Iterative(given, 1e-12, inverse), factorize(rows, {})
    assert ours.project(vector) == pytest.approx(exact.project(vector), abs=1e-9)
    assert ours.multipliers(vector) == pytest.approx(exact.multipliers(vector), abs=1e-9)
    for shift in (0.0, 0.7):
        assert ours.step(residual, shift) == pytest.approx(exact.step(residual, shift), abs=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_inexact_cg_factorizes_nothing_and_passes_the_audit(solve, random_problem, request, seed):
    problem = random_problem(seed, equalities=3)
    exact = solve("funnel", problem)
    request.getfixturevalue("no_factorization")
    result = solve("funnel", problem, "tangential=inexact_cg", "audit=true")
    assert result.success and result.x == pytest.approx(exact.x, abs=1e-4)


@pytest.mark.parametrize("overrides", [[], ["audit=true"], ["scaling=functions"]], ids=str)
def test_an_operator_stays_one(no_factorization, monkeypatch, overrides):
    monkeypatch.setattr(LinearMap, "toarray", None)
    model = Blurred(400)
    result = model.solve(overrides=overrides)
    assert result.success and result.x == pytest.approx(model.solution, abs=1e-3)


def test_an_operator_stacks_with_matrices(no_factorization):
    model = Blurred(60)
    total = LinearConstraint(np.ones((1, 60)), *[model.solution.sum()] * 2)
    result = model.solve(more=[total])
    assert result.success and result.x == pytest.approx(model.solution, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "ir_sqp"])
def test_other_methods_make_a_small_operator_dense(method):
    model = Blurred(20)
    assert model.solve(method=method).x == pytest.approx(model.solution, abs=1e-4)


@pytest.mark.slow
def test_a_preconditioner_saves_products():
    weights, counts = np.geomspace(1, 100, 100), []
    for options in ({}, {"preconditioner": lambda x: sp.diags_array(weights**-2)}):
        result = (model := Blurred(200, weights)).solve(options=options)
        assert result.success and result.x == pytest.approx(model.solution, abs=1e-3)
        counts.append(model.products)
    assert counts[1] < counts[0] / 3


def test_a_run_by_products_resumes(tmp_path):
    model, file = Blurred(80), tmp_path / "checkpoint"
    model.solve(options={"checkpoint": file, "max_iterations": 3})
    assert np.array_equal(model.solve(options={"resume": file}).x, model.solve().x)


def test_its_derivatives_can_be_checked():
    model = Blurred(12)
    assert model.solve(options={"check_derivatives": True}).success
    with pytest.raises(UsageError, match="is 2, but differences give 1"):
        model.solve(lambda x: 2 * model.operator(x), options={"check_derivatives": True})


def test_rows_that_contradict_each_other_are_no_success():
    model = Blurred(20)
    first = model.solution[0]
    more = [LinearConstraint(np.eye(1, 20), level, level) for level in (first, first + 1)]
    result = model.solve(more=more, options={"max_iterations": 300})
    assert not result.success and result.violation > 0.4


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"jacobian": lambda x: LinearOperator((10, 20), lambda v: v[::2])}, "without rmatvec"),
        ({"jacobian": lambda x: aslinearoperator(np.eye(20))}, r"shape \(20, 20\)"),
        ({"options": {"preconditioner": lambda x: np.eye(20)}}, r"shape \(10, 10\)"),
        ({"options": {"preconditioner": np.eye(10)}}, "must be a function"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(UsageError, match=words):
        Blurred(20).solve(**keywords)


@pytest.mark.slow
def test_memory_is_linear_up_to_100000_variables(no_factorization):
    peaks = []
    for n in (25_000, 100_000):
        model = Blurred(n)
        tracemalloc.start()
        result = model.solve()
        peaks.append(tracemalloc.get_traced_memory()[1] / (8 * n))
        tracemalloc.stop()
        assert result.success and np.abs(result.x - model.solution).max() < 0.01
    assert peaks[1] < 1.3 * peaks[0] < 400


@pytest.mark.parametrize("seed", range(5))
def test_rough_projections_still_lower_the_model(solve, random_problem, seed):
    rough = "tangential=inexact_cg", "tangential.accuracy=0.9", "stopping.max_iterations=30"
    problem = random_problem(seed, equalities=8, n=12)
    result = solve("funnel", replace(problem, x0=8 * problem.x0), *rough, "audit=true")
    assert result.iterations > 3
