"""Models that are undefined outside linear constraints, and raise if they are called there."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

from offo_framework import UsageError, minimize
from offo_framework.subproblems.polytope import Polytope

INF = np.inf


class Case:
    """The distance from a target, whose minimum is the target's projection on the rows."""

    def __init__(self, rows, low, high, start, target, solution, bounds=None, rounding=0.0):
        self.rows = LinearConstraint(rows, low, high, keep_feasible=True)
        self.start, self.target, self.solution = start, np.array(target), solution
        self.bounds, self.rounding, self.calls = bounds, rounding, 0

    def inside(self, x):
        for row, low, high in zip(self.rows.A, self.rows.lb, self.rows.ub, strict=True):
            assert low - self.rounding <= math.fsum(row * x) <= high + self.rounding
        assert self.bounds is None or (x >= 0).all()
        return x

    def fun(self, x):
        self.calls += 1
        return np.sum((self.inside(x) - self.target) ** 2)

    def jac(self, x):
        return 2 * (self.inside(x) - self.target)

    def hess(self, x):
        return 2 * np.eye(self.inside(x).size)

    def solve(self, fun, also=(), **arguments):
        self.calls, constraints = 0, [self.rows, *also]
        return minimize(fun, self.start, bounds=self.bounds, constraints=constraints, **arguments)


SHARES = [0.25] * 4, [1, 0.8, -1, -2], [0.6, 0.4, 0, 0], [(0, None)] * 4, 1e-14
CASES = {
    "face": Case([[1, 1]], -INF, 1, [0.2, 0.1], [1, 1], [0.5, 0.5]),
    # At this vertex each variable is blocked both ways.
    "vertex": Case([[2, -1], [-1, 2]], -INF, 1, [0.2, 0.2], [2, 2], [1, 1]),
    "from a vertex": Case([[2, -1], [-1, 2]], -INF, 1, [1, 1], [-1, -2], [-1, -2]),
    "from outside": Case([[1, 1]], -INF, 1, [3, 2], [1, 1], [0.5, 0.5]),
    "simplex": Case([[1] * 4], 1, 1, *SHARES),
    "an equality in two rows": Case([[1] * 4, [-1] * 4], -INF, [1, -1], *SHARES),
    "a thin slab": Case([[1] * 4], 1 - 1e-10, 1 + 1e-10, *SHARES),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@pytest.mark.parametrize("start", [[0.2, 0.2], [0.5, 0.5], [3, 3]])
@pytest.mark.parametrize("has_jac", [True, False])
def test_a_square_root_of_the_slack(start, has_jac):
    def jac(x):
        return np.array([-2, -3]) + 0.5 / math.sqrt(1 - x[0] - x[1])

    result = minimize(
        lambda x: -2 * x[0] - 3 * x[1] - math.sqrt(1 - x[0] - x[1]),
        start,
        jac=jac if has_jac else None,
        bounds=[(0, None)] * 2,
        constraints=LinearConstraint([[1, 1]], ub=1, keep_feasible=True),
    )
    assert result.success and result.x == pytest.approx([0, 35 / 36], abs=1e-5)


@each_case
def test_derivatives_given_checked_or_missing(case):
    checked = {"jac": case.jac, "hess": case.hess, "options": {"check_derivatives": True}}
    for arguments in (checked, {}):
        result = case.solve(case.fun, **arguments)
        assert result.success and result.x == pytest.approx(case.solution, abs=1e-5)
    assert result.nfev == case.calls
    case.inside(result.x)


@pytest.mark.parametrize("method", ["interior", "ir", "ir_sqp", "adic", "stradic"])
def test_presets_take_differences_at_a_vertex(method):
    result = CASES["vertex"].solve(CASES["vertex"].fun, method=method)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-5)
    assert result.jac == pytest.approx([-2, -2], abs=1e-5)


@pytest.mark.parametrize("method", ["adswitch", "funnel"])
def test_presets_for_equalities(method):
    case = Case([[1, 1]], 1, 1, [0.9, 0.1], [1, 1], [0.5, 0.5], rounding=1e-14)
    result = case.solve(case.fun, method=method)
    assert result.success and result.x == pytest.approx(case.solution, abs=1e-4)
    assert any("across equalities" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["face", "vertex", "simplex"])
def test_noisy_gradients_and_simulators(name):
    case, own = CASES[name], np.random.default_rng(0)

    def simulator(x, rng):
        return case.fun(x) + 0.1 * rng.normal(size=x.size) @ x

    def samples(x, rng):
        return case.jac(x) + 0.1 * rng.normal(size=x.size)

    noisy = case.solve(None, jac=samples, options={"max_gradients": 300})
    assert noisy.x == pytest.approx(case.solution, abs=0.02)
    for fun in (simulator, lambda x: case.fun(x) + 0.001 * own.normal()):
        result = case.solve(fun, options={"max_evaluations": 800})
        assert result.x == pytest.approx(case.solution, abs=0.05)
        assert result.nfev == case.calls <= 800


@pytest.mark.parametrize("form", ["exact", "differences", "sparse", "sampled"])
def test_nonlinear_constraints_are_kept_inside(form):
    case = CASES["face"]

    def curve(x):
        return case.inside(x)[0] ** 2 - x[1]

    fun, more = {
        "exact": (curve, {"jac": lambda x: [2 * case.inside(x)[0], -1]}),
        "differences": (curve, {}),
        "sparse": (curve, {"finite_diff_jac_sparsity": np.ones((1, 2))}),
        "sampled": (lambda x, rng: curve(x) + 0.01 * rng.normal(), {}),
    }[form]
    also = [NonlinearConstraint(fun, 0.44, 0.44, **more)]
    options = {"max_gradients": 300}
    result = case.solve(case.fun, also, jac=case.jac, hess=case.hess, options=options)
    assert result.x == pytest.approx([0.8, 0.2], abs=0.005 if form == "sampled" else 1e-6)
    assert result.multipliers == pytest.approx([1.6 - 6 / 13, -6 / 13], abs=0.02)


@pytest.mark.parametrize("name", ["from a vertex", "simplex"])
def test_a_wrong_derivative_is_still_found(name):
    case = CASES[name]
    signs = np.resize([1, -1], len(case.start))
    with pytest.raises(UsageError, match=r"gradient\[1\]"):
        case.solve(case.fun, jac=lambda x: signs * case.jac(x), options={"check_derivatives": True})


def test_only_the_marked_rows_are_kept():
    seen = []
    rows = LinearConstraint(sp.csr_array([[1.0, 1], [1, -1]]), ub=[1, -1], keep_feasible=[1, 0])
    result = minimize(lambda x: seen.append(x) or (x - 2) @ (x - 2), [0, 0], constraints=rows)
    assert result.success and result.x == pytest.approx([0, 1], abs=1e-6)
    assert (seen[0] == 0).all() and max(map(sum, seen)) <= 1


def test_rows_that_no_point_meets_end_as_infeasible():
    rows = LinearConstraint([[1, 1]], ub=-1, keep_feasible=True)
    with pytest.warns(UserWarning, match="keep_feasible is ignored"):
        result = minimize(lambda x: x @ x, [1, 1], bounds=[(0, None)] * 2, constraints=rows)
    assert result.reason == "infeasible"


def test_workers_make_the_same_calls():
    case = CASES["vertex"]
    alone, spread = case.solve(case.fun), case.solve(case.fun, options={"workers": map})
    assert np.array_equal(alone.x, spread.x) and spread.nfev == case.calls


def test_a_long_sparse_chain():
    """An increasing fit to decreasing data is their mean."""
    n = 400
    data, rises = (
        np.linspace(1, 0, n),
        sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)),
    )

    def fun(x):
        assert (np.diff(x) >= 0).all()
        return (x - data) @ (x - data), 2 * (x - data)

    rows = LinearConstraint(rises, 0, keep_feasible=True)
    result = minimize(fun, np.linspace(0, 1, n), jac=True, constraints=rows)
    assert result.success and result.x == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_extrapolation_is_exact_for_quadratics_and_stays_inside(seed):
    rng = np.random.default_rng(seed)
    units, vertex, inward = 10.0 ** rng.uniform(-3, 3, 4), rng.normal(size=4), rng.normal(size=4)
    rows = rng.normal(size=(7, 4))
    rows *= -np.sign(rows @ inward)[:, None]
    limits, free = (np.full(7, -INF), rows @ vertex), (np.full(4, -INF), np.full(4, INF))
    polytope = Polytope(rows / units, limits, free, (vertex + inward) * units)
    polytope = pickle.loads(pickle.dumps(polytope))
    for move in 1e-3 * np.vstack([np.eye(4), -np.eye(4)]):
        found = polytope.substitutes((vertex + move) * units, 2)
        assert (rows @ (np.array(found.points) / units - vertex).T <= 1e-12).all()
        values = [np.sum((point / units) ** 2) for point in found.points]
        assert found.combined(values) == pytest.approx(np.sum((vertex + move) ** 2), rel=1e-11)


def test_differences_on_a_wide_simplex():
    n = 45
    solution = np.append([0.6, 0.4], np.zeros(n - 2))
    target = np.append([1, 0.8], -np.ones(n - 2))
    case = Case([[1] * n], 1, 1, np.full(n, 1 / n), target, solution, [(0, None)] * n, 1e-13)
    result = case.solve(case.fun)
    assert result.success and result.x == pytest.approx(solution, abs=1e-6)
