"""Factorizations, convexification and Krylov methods, against dense textbook formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space

from offo_framework.subproblems import gram, krylov
from offo_framework.subproblems.convexify import convexify, is_positive
from offo_framework.subproblems.curvature import Operator
from offo_framework.subproblems.gram import Gram
from offo_framework.subproblems.inertia import convex_along_equalities
from offo_framework.subproblems.kkt import solve_kkt
from offo_framework.subproblems.ldl import Ldl
from offo_framework.subproblems.program import Program
from offo_framework.subproblems.router import Router
from offo_framework.subproblems.rowspace import factorize, shortest_step

storages = pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
seeds = pytest.mark.parametrize("seed", range(4))


def of_rank(rng, m, n, rank):
    return rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))


def symmetric(rng, eigenvalues):
    basis, _ = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))
    matrix = basis * eigenvalues @ basis.T
    return (matrix + matrix.T) / 2


def kkt(hessian, cost, rows, targets):
    system = np.block([[hessian, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    return np.split(np.linalg.solve(system, np.append(-cost, targets)), [cost.size])


@storages
@pytest.mark.parametrize(
    ("m", "n", "rank"),
    [(3, 7, 3), (5, 5, 5), (4, 7, 2), (7, 4, 4), (7, 4, 3), (2, 4, 0), (0, 3, 0)],
)
def test_row_space_matches_the_pseudoinverse(storage, m, n, rank):
    rng = np.random.default_rng(0)
    for _ in range(20):
        rows, vector, residual = of_rank(rng, m, n, rank), rng.normal(size=n), rng.normal(size=m)
        space, inverse = factorize(storage(rows), {}), np.linalg.pinv(rows, rcond=1e-10)
        tangent = vector - inverse @ rows @ vector
        np.testing.assert_allclose(space.project(vector), tangent, atol=1e-8)
        np.testing.assert_allclose(vector + space.multipliers(vector) @ rows, tangent, atol=1e-8)
        np.testing.assert_allclose(space.step(rows @ vector), tangent - vector, atol=1e-7)
        damped = -rows.T @ np.linalg.solve(rows @ rows.T + 1e-3 * np.eye(m), residual)
        np.testing.assert_allclose(space.step(residual, 1e-3), damped, atol=1e-7)


@pytest.mark.parametrize(
    ("m", "n", "rank"), [(1, 1, 1), (3, 7, 3), (5, 5, 5), (4, 7, 3), (7, 4, 4)]
)
def test_the_shortest_step_is_the_pseudoinverses_unless_rows_depend(m, n, rank):
    rng = np.random.default_rng(0)
    for _ in range(20):
        rows, residual = of_rank(rng, m, n, rank), rng.normal(size=m)
        kept, step = rows.copy(), shortest_step(rows, residual)
        assert (rows == kept).all()
        if rank < m:
            assert step is None
        else:
            np.testing.assert_allclose(step, -np.linalg.pinv(rows) @ residual, rtol=1e-9)


@storages
def test_inconsistent_rows_get_the_least_squares_step(storage):
    """The normal steps rely on it: any other step may raise ‖c + J s‖."""
    rng = np.random.default_rng(1)
    for _ in range(20):
        rows, residual = of_rank(rng, 5, 8, 3) * rng.uniform(0.1, 10, (5, 1)), rng.normal(size=5)
        step = factorize(storage(rows), {}).step(residual)
        best = -np.linalg.pinv(rows, rcond=1e-10) @ residual
        assert np.linalg.norm(step - best) <= 1e-2 * np.linalg.norm(best)


@storages
def test_a_small_row_is_not_taken_for_a_dependent_one(storage):
    rng = np.random.default_rng(2)
    rows, vector = rng.normal(size=(3, 7)), rng.normal(size=7)
    space, basis = factorize(storage(rows * [[1e-5], [1], [1e5]]), {}), null_space(rows)
    np.testing.assert_allclose(space.project(vector), basis @ basis.T @ vector, atol=1e-9)


@storages
def test_gram_solves_with_weights_and_shifts(storage):
    rng = np.random.default_rng(3)
    rows, right = rng.normal(size=(4, 9)), rng.normal(size=4)
    weights, shift = rng.random(9) * (np.arange(9) > 1), np.array([0, 0, 0.3, 1e6])
    expected = np.linalg.solve(rows * weights @ rows.T + np.diag(shift), right)
    np.testing.assert_allclose(Gram(storage(rows), weights, shift, {}).solve(right), expected)


def test_sparse_factorizations_that_share_memory_stay_their_own():
    rng, memory = np.random.default_rng(4), {}
    matrices = [rng.normal(size=(3, 6)) for _ in range(3)]
    matrices[2][0, :2] = 0.0
    grams, right = [Gram(sp.csr_array(rows), None, 0.0, memory) for rows in matrices], np.ones(3)
    factors = []
    for index in (0, 1, 0, 2, 1):
        rows = matrices[index]
        np.testing.assert_allclose(grams[index].solve(right), np.linalg.solve(rows @ rows.T, right))
        factors.append(memory["ldl"])
    assert factors[0] is factors[1] is factors[2] is not factors[3]


@storages
@pytest.mark.parametrize("least", [1e-6, -1e-6, -3.0])
def test_is_positive(storage, least):
    matrix = symmetric(np.random.default_rng(5), [least, 1, 2, 3])
    assert is_positive(storage(matrix)) == (least > 0)


def regular(seed):
    """A QP whose Hessian is indefinite, but positive where the constraints leave room."""
    rng, pinned = np.random.default_rng(seed), np.arange(7) == 6
    rows, targets, cost = rng.normal(size=(2, 7)), rng.normal(size=2), rng.normal(size=7)
    active, levels = np.vstack([rows, np.eye(7)[pinned]]), np.append(targets, 0.0)
    hessian = symmetric(rng, np.linspace(0.5, 3, 7)) - 4 * active.T @ active
    assert np.linalg.eigvalsh(hessian)[0] < 0
    return hessian, cost, active, levels, pinned


@storages
@seeds
def test_convexify_keeps_a_regular_solution(storage, seed):
    hessian, cost, active, levels, pinned = regular(seed)
    step, multipliers = kkt(hessian, cost, active, levels)
    convex = convexify(hessian, storage(active[:2]), levels[:2], pinned)
    assert np.linalg.eigvalsh(convex.hessian)[0] > 0
    found, duals = kkt(convex.hessian, cost + convex.cost, active, levels)
    np.testing.assert_allclose(found, step, atol=1e-8)
    np.testing.assert_allclose(duals[:2] + convex.correction(found), multipliers[:2], atol=1e-7)


@pytest.mark.parametrize("m", [0, 2])
def test_convexify_removes_negative_curvature_in_the_null_space(m):
    rng = np.random.default_rng(6)
    hessian, rows = symmetric(rng, [-5, -2, -1, -0.5, 0, 3]), rng.normal(size=(m, 6))
    convex = convexify(hessian, rows, np.ones(m), np.zeros(6, dtype=bool))
    assert np.linalg.eigvalsh(convex.hessian)[0] > 0


@seeds
def test_one_factorization_finds_a_minimizer_and_refuses_anything_else(seed):
    hessian, cost, active, levels, _ = regular(seed)
    found, expected = solve_kkt(hessian, cost, active, levels), kkt(hessian, cost, active, levels)
    np.testing.assert_allclose(np.concatenate(found), np.concatenate(expected), atol=1e-9)
    assert solve_kkt(-hessian, cost, active, levels) is None  # a maximizer
    assert solve_kkt(hessian, cost, active[:0], levels[:0]) is None  # a saddle
    assert solve_kkt(hessian, cost, active[[0, 1, 2, 0]], levels[[0, 1, 2, 0]]) is None


@seeds
def test_a_sparse_qp_keeps_its_regular_solution(seed):
    """The first row is an equality, and the second an active inequality."""
    hessian, cost, active, levels, pinned = regular(seed)
    free, targets = np.full(7, np.inf), levels[:2]
    rows = sp.csr_array(active[:2]), targets - [0, 1], targets
    program = Program(cost, sp.csr_array(hessian), *rows, -free, free)
    convex = convex_along_equalities(program, np.ones(2, dtype=bool), targets, pinned)
    matrix, along = convex.hessian.toarray(), null_space(active[:1])
    assert np.linalg.eigvalsh(along.T @ matrix @ along)[0] > 0
    found, expected = kkt(matrix, convex.cost, active, levels), kkt(hessian, cost, active, levels)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-8)
    np.testing.assert_allclose(found[1][:2], expected[1][:2], atol=1e-7)


@seeds
@pytest.mark.parametrize(("m", "fixed"), [(0, 0), (2, 0), (1, 1)])
def test_a_sparse_qp_is_shifted_by_little_more_than_it_needs(seed, m, fixed):
    rng, room = np.random.default_rng(seed), np.where(np.arange(6) < fixed, 0.0, 1.0)
    hessian, rows = symmetric(rng, [-5, -2, -1, -0.5, 0, 3]), rng.normal(size=(m, 6))
    zero, none = np.zeros(m), np.zeros(6, dtype=bool)
    program = Program(
        np.ones(6), sp.csr_array(hessian), sp.csr_array(rows), zero, zero, -room, room
    )
    convex = convex_along_equalities(program, zero == 0, zero, none)
    along = null_space(np.vstack([rows, np.eye(6)[:fixed], np.zeros(6)]))
    before, after = (
        np.linalg.eigvalsh(along.T @ matrix @ along)[0]
        for matrix in (hessian, convex.hessian.toarray())
    )
    assert 0 < after < -before


@seeds
def test_projected_cg_reaches_the_newton_step(seed):
    rng = np.random.default_rng(seed)
    hessian, rows = symmetric(rng, np.geomspace(0.1, 10, 8)), rng.normal(size=(3, 8))
    gradient, basis = rng.normal(size=8), null_space(rows)
    step, on_boundary = krylov.conjugate_gradients(
        hessian, gradient, lambda v: basis @ (v @ basis), krylov.ball(1e6), 1e-12, 50
    )
    assert not on_boundary
    np.testing.assert_allclose(step, kkt(hessian, gradient, rows, np.zeros(3))[0], atol=1e-9)


@seeds
@pytest.mark.parametrize(("least", "radius"), [(0.1, 0.3), (-3.0, 0.3), (-3.0, 100.0)])
def test_truncated_cg_ends_on_the_boundary_below_the_cauchy_point(seed, least, radius):
    rng = np.random.default_rng(seed)
    hessian, gradient = symmetric(rng, np.linspace(least, 3, 8)), rng.normal(size=8)
    step, on_boundary = krylov.conjugate_gradients(
        hessian, gradient, np.asarray, krylov.ball(radius), 1e-12, 50
    )
    assert on_boundary and np.linalg.norm(step) == pytest.approx(radius)
    ray = np.linspace(0, -radius, 1000)[:, None] * gradient / np.linalg.norm(gradient)
    values = [s @ gradient + s @ hessian @ s / 2 for s in (step, *ray)]
    cauchy = min(values[1:])  # the step itself, if the first direction reaches the boundary
    assert values[0] <= cauchy + 1e-13 * abs(cauchy)


def test_reach_of_a_box_and_of_a_shifted_ball():
    step, direction = np.array([0.5, 0.0, 0.0]), np.array([1.0, -4.0, 0.0])
    assert krylov.box(-np.ones(3), np.ones(3))(step, direction) == 0.25
    assert krylov.ball(5.0, np.array([2.5, 0, 0]))(step, np.array([0, 2.0, 0])) == 2.0


def boxed(rng, least, radius):
    hessian, rows = symmetric(rng, np.linspace(least, 3, 12)), rng.normal(size=(3, 12))
    box = np.full(12, radius)
    return Program(rng.normal(size=12), hessian, rows, np.zeros(3), np.zeros(3), -box, box)


def value_if_feasible(program, hessian, step):
    np.testing.assert_allclose(program.rows @ step, 0, atol=1e-8)
    assert (np.abs(step) <= program.upper + 1e-12).all()
    return step @ program.cost + step @ hessian @ step / 2


@seeds
@pytest.mark.parametrize("least", [0.5, -2.0])
def test_each_further_face_lowers_the_model(seed, least):
    program = boxed(np.random.default_rng(seed), least, 0.2)
    steps = [krylov.descend(program, program.hessian, np.zeros(12), k, {}) for k in range(4)]
    values = [value_if_feasible(program, program.hessian, step) for step in steps]
    assert (np.diff(values) < 0).all()


@seeds
@pytest.mark.parametrize("radius", [0.3, 100.0])
def test_products_alone_get_most_of_the_decrease(seed, radius):
    program = boxed(np.random.default_rng(seed), 0.2, radius)
    hessian, best = program.hessian, Router().solve(program, "test").step
    program.hessian = np.full(12, 1.5)
    found = krylov.solve_by_products(program, Operator(hessian.dot, 1.5), Router(), "test", True)
    gained = value_if_feasible(program, hessian, found.step)
    assert gained <= 0.95 * value_if_feasible(program, hessian, best)


def test_a_zero_pivot_is_reported_by_the_first_factorization_and_by_later_ones():
    singular = sp.csc_matrix(np.triu(np.ones((3, 3))))
    regular, factors = singular + sp.eye(3, format="csc"), Ldl()
    for _ in range(2):
        assert factors.factorize(singular) is None
        assert factors.factorize(regular).prod() == pytest.approx(4)
        np.testing.assert_allclose(factors.solve(np.full(3, 4.0)), 1)


@pytest.mark.parametrize("used", [False, True])
def test_gram_survives_so_many_repeated_rows_that_a_pivot_vanishes(monkeypatch, used):
    """With powers of two throughout, the pivot is zero on any processor."""
    monkeypatch.setattr(gram, "SPARSE_FLOORS", (2.0**-40, *gram.SPARSE_FLOORS[1:]))
    m, memory = 2**17, {}
    if used:
        other = np.random.default_rng(0).uniform(-1, 1, (m, 4))
        Gram(sp.csr_array(other), None, 0.0, memory).solve(np.ones(m))
    rows = sp.csr_array(np.ones((m, 4)))
    solved = Gram(rows, None, 0.0, memory).solve(np.ones(m))
    np.testing.assert_allclose(solved @ rows, 0.25, rtol=1e-6)
