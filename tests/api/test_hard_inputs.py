"""Inputs that trip constrained solvers, through ``minimize``, for each preset that takes them."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

from offo_framework.api import minimize
from offo_framework.errors import UsageError

#: ADSWITCH and the funnel are methods for equalities alone.
GENERAL = ["auto", "adic", "stradic", "ir", "ir_sqp", "interior"]
every_preset = pytest.mark.parametrize("method", [*GENERAL, "adswitch", "funnel"])
presets_with_bounds = pytest.mark.parametrize("method", GENERAL)
with_and_without_derivatives = pytest.mark.parametrize("exact", [True, False], ids=["jac", "nojac"])

SUM_IS_ONE = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1, "jac": lambda x: [1.0, 1.0]}


def square(x):
    return x @ x


def twice(x):
    return 2 * x


def assert_solved(result, expected, tolerance=1e-4):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, expected, atol=tolerance)


def only_within(function, lower, upper):
    def guarded(x):
        assert np.all((lower <= x) & (x <= upper)), f"called at {x}"
        return function(x)

    return guarded


@presets_with_bounds
@with_and_without_derivatives
def test_start_outside_the_bounds(method, exact):
    def guard(function):
        return only_within(function, -np.inf, 0)

    result = minimize(
        guard(lambda x: (x[0] - 1) ** 2),
        [10.0],
        method=method,
        jac=guard(lambda x: 2 * (x - 1)) if exact else None,
        bounds=[(None, 0)],
        constraints={"type": "ineq", "fun": guard(lambda x: 4 - x[0] ** 2)},
    )
    assert_solved(result, [0])
    assert result.bound_multipliers == pytest.approx([2], abs=1e-3)


@presets_with_bounds
@with_and_without_derivatives
def test_solution_on_a_bound(method, exact):
    result = minimize(
        only_within(lambda x: 3 * x[0], 0.1, 1),
        [0.5],
        method=method,
        jac=(lambda x: [3.0]) if exact else None,
        bounds=[(0.1, 1)],
        constraints={"type": "ineq", "fun": only_within(lambda x: 1 - x[0], 0.1, 1)},
    )
    assert_solved(result, [0.1])


@presets_with_bounds
@with_and_without_derivatives
@pytest.mark.parametrize(("second", "y"), [((None, None), 50 / 17), ((2, 2), 2)])
def test_fixed_variables(method, exact, second, y):
    curvature = np.array([[0.8, 0.6], [0.6, 1.7]])
    result = minimize(
        only_within(lambda x: 0.5 * x @ curvature @ x - 5 * x[1], [0, -np.inf], [0, np.inf]),
        [1.0, 1.0],
        method=method,
        jac=(lambda x: curvature @ x - [0, 5]) if exact else None,
        bounds=[(0, 0), second],
    )
    assert_solved(result, [0, y])


@presets_with_bounds
@pytest.mark.parametrize(("value", "feasible"), [(0.5, True), (2.0, False)])
def test_all_variables_fixed_under_a_constraint(method, value, feasible):
    result = minimize(
        square, [0, 0], (), method, twice, bounds=[(value, value)] * 2, constraints=SUM_IS_ONE
    )
    assert result.success == feasible and result.x.tolist() == [value, value]
    assert feasible or "infeasible" in result.message.lower()


@every_preset
@pytest.mark.parametrize("copies", [2, 5])
def test_redundant_equalities(method, copies):
    result = minimize(square, [3, -1], method=method, jac=twice, constraints=[SUM_IS_ONE] * copies)
    assert_solved(result, [0.5, 0.5])
    assert result.multipliers.sum() == pytest.approx(-1, abs=1e-3)


@presets_with_bounds
def test_no_feasible_point_within_the_bounds(method):
    loose = {"type": "ineq", "fun": lambda x: 100 - x[0], "jac": lambda x: [-1, 0]}
    result = minimize(
        square,
        [3, 3],
        method=method,
        jac=twice,
        bounds=[(2, None), (0, None)],
        constraints=[loose, SUM_IS_ONE],
    )
    assert not result.success and result.quality == "infeasible"
    assert result.reason in ("infeasible", "restoration_failed")
    assert "infeasible" in result.message.lower() and "constraints[1]" in result.message
    assert result.violation == pytest.approx(1, abs=1e-3)


@every_preset
def test_no_feasible_point_for_an_equality(method):
    impossible = NonlinearConstraint(square, -1, -1, jac=twice)
    result = minimize(sum, [1, 2], method=method, jac=np.ones_like, constraints=impossible)
    assert not result.success and result.quality == "infeasible"
    assert result.reason in ("infeasible", "restoration_failed")
    assert "infeasible" in result.message.lower() and "constraints[0]" in result.message


@every_preset
def test_zero_jacobian_at_the_start(method):
    circle = NonlinearConstraint(square, 2, 2, jac=twice)
    result = minimize(sum, [0, 0], method=method, jac=np.ones_like, constraints=circle)
    if result.success:
        assert_solved(result, [-1, -1])
    else:
        assert result.status != 0 and result.quality != "stationary"


@presets_with_bounds
def test_no_multiplier_at_the_solution(method):
    """Hock and Schittkowski's problem 13: the solution (1, 0) is the tip of a cusp."""
    cusp = {
        "type": "ineq",
        "fun": lambda x: (1 - x[0]) ** 3 - x[1],
        "jac": lambda x: [-3 * (1 - x[0]) ** 2, -1],
    }
    result = minimize(
        lambda x: square(x - [2, 0]),
        [-2, -2],
        method=method,
        jac=lambda x: 2 * (x - [2, 0]),
        bounds=[(0, None)] * 2,
        constraints=cusp,
        options={"max_gradients": 2000},
    )
    if result.success:
        assert_solved(result, [1, 0], tolerance=1e-2)
    else:
        assert result.status != 0 and result.quality != "stationary"


@presets_with_bounds
def test_unbounded_above_a_bound(method):
    result = minimize(lambda x: -x[0], [1], (), method, lambda x: [-1], bounds=[(0, None)])
    assert not result.success and result.reason == "unbounded" and result.nit <= 2000
    assert "unbounded" in result.message.lower()


@every_preset
def test_unbounded_along_an_equality(method):
    result = minimize(
        lambda x: -x[0], [0, 0], (), method, lambda x: [-1, 0], constraints=SUM_IS_ONE
    )
    assert not result.success and result.reason == "unbounded" and result.nit <= 2000


@every_preset
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("scaled", ["objective", "variables", "one variable", "constraint"])
def test_poor_scaling(method, scaled, factor):
    """The point of the unit circle nearest to (3, 4), in other units."""
    f, c = (factor if scaled == name else 1.0 for name in ("objective", "constraint"))
    unit = np.array({"variables": [factor] * 2, "one variable": [factor, 1]}.get(scaled, [1, 1]))
    result = minimize(
        lambda x: f * square(x / unit - [3, 4]),
        unit * [1.0, -0.5],
        method=method,
        jac=lambda x: 2 * f * (x / unit - [3, 4]) / unit,
        constraints={
            "type": "eq",
            "fun": lambda x: c * (square(x / unit) - 1),
            "jac": lambda x: 2 * c * x / unit**2,
        },
    )
    if (method, scaled, factor) == ("adic", "one variable", 1e6):
        # AdaGrad's stepsize lands on the edge of stability here, and takes 90,000 steps to settle.
        assert result.reason == ("converged" if result.success else "gradient_limit")
    else:
        assert result.success, result.message
    np.testing.assert_allclose(result.x / unit, [0.6, 0.8], atol=1e-3)


@every_preset
@with_and_without_derivatives
def test_functions_that_overwrite_their_argument_and_reuse_their_output(method, exact):
    target, shared = np.arange(4.0), np.empty(4)

    def objective(x):
        x -= target
        x *= x
        return x.sum()

    def gradient(x):
        x -= target
        return np.multiply(2, x, out=shared)

    def pinning(index):
        def value(x):
            x -= target
            shared[0] = x[index]
            return shared[:1]

        def jacobian(x):
            x[:] = shared[:] = 0
            shared[index] = 1
            return shared

        return {"type": "eq", "fun": value, "jac": jacobian if exact else None}

    jac = gradient if exact else None
    result = minimize(objective, np.full(4, 5.0), (), method, jac, constraints=map(pinning, (1, 2)))
    assert_solved(result, target)


@every_preset
@pytest.mark.parametrize(
    "x0", [np.array([5, 5]), np.array([5, 5], dtype=np.float32), [5, 5], (5.0, 5.0)], ids=repr
)
def test_any_kind_of_start_with_a_scalar_constraint_and_a_flat_jacobian(method, x0):
    result = minimize(square, x0, method=method, jac=twice, constraints=SUM_IS_ONE)
    assert_solved(result, [0.5, 0.5])
    assert result.x.dtype == np.float64 and list(x0) == [5, 5]


@pytest.mark.parametrize("method", ["auto", "ir", "ir_sqp", "funnel", "interior"])
@pytest.mark.parametrize("x0", [np.array([5, 5]), [-1.2, 1.0]], ids=["integer", "classic"])
def test_rosenbrock_without_constraints(method, x0):
    before = list(x0)
    assert_solved(minimize(rosen, x0, method=method, jac=rosen_der), [1, 1], tolerance=1e-3)
    assert list(x0) == before


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adswitch", "adic", "stradic"])
def test_rosenbrock_takes_first_order_methods_a_larger_budget(method):
    """AdaGrad needs up to 50,000 steps in the valley. With fewer, it must say so."""
    short, long = (
        minimize(rosen, [-1.2, 1], (), method, rosen_der, options={"max_gradients": budget})
        for budget in (1000, 60_000)
    )
    assert not short.success and short.reason == "gradient_limit"
    assert_solved(long, [1, 1], tolerance=1e-3)


@every_preset
@with_and_without_derivatives
@pytest.mark.parametrize("undefined", [np.nan, np.inf])
def test_undefined_at_a_trial_point(method, exact, undefined):
    result = minimize(
        lambda x: x[0] - np.log(x[0]) if x[0] > 0 else undefined,
        [10.0],
        method=method,
        jac=(lambda x: 1 - 1 / x if x[0] > 0 else [undefined]) if exact else None,
    )
    assert_solved(result, [1])


@every_preset
def test_gradient_defined_where_the_objective_is_not(method):
    result = minimize(lambda x: x[0] - np.log(x[0]), [10.0], method=method, jac=lambda x: 1 - 1 / x)
    assert_solved(result, [1])


@every_preset
def test_constraint_undefined_at_a_trial_point(method):
    logarithm = {"type": "eq", "fun": lambda x: np.log(x[0]), "jac": lambda x: [1 / x[0], 0]}
    assert_solved(minimize(square, [10, 1], (), method, twice, constraints=logarithm), [1, 0])


@every_preset
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [0, np.nan]}, r"x0\[1\]"),
        ({"jac": lambda x: [0, np.nan]}, r"\[1\] of the gradient"),
        ({"jac": lambda x: np.zeros(3)}, r"jac returned shape \(3,\)"),
        ({"fun": lambda x: np.nan, "jac": None}, "objective|gradient"),
        ({"fun": lambda x: x, "jac": None}, "fun must return one number"),
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\]: lower 2.0 is above"),
        ({"bounds": [(0, 1)] * 3}, "3 pairs"),
        (
            {"constraints": [SUM_IS_ONE, SUM_IS_ONE | {"fun": lambda x: np.nan}]},
            r"ints\[1\] is nan",
        ),
        ({"constraints": SUM_IS_ONE | {"jac": lambda x: [1, np.inf]}}, r"\[0, 1\] of the const"),
        ({"constraints": SUM_IS_ONE | {"jac": lambda x: np.eye(2)}}, r"jac of constraints\[0\]"),
        ({"constraints": NonlinearConstraint(twice, [0, 2], 1)}, r"constraints\[0\]\[1\]: lower"),
        ({"constraints": LinearConstraint([[1, 2, 3]], 0, 0)}, "3 columns for 2"),
    ],
)
def test_faults_are_named_before_any_iteration(method, changes, message):
    iterates = []
    arguments = {"fun": square, "x0": [1, 2], "jac": twice} | changes
    with pytest.raises(UsageError, match=message):
        minimize(**arguments, method=method, callback=iterates.append)
    assert not iterates


@every_preset
@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, np.linalg.LinAlgError])
@pytest.mark.parametrize("where", ["gradient", "constraint"])
def test_an_exception_comes_through_unchanged(method, kind, where):
    error, calls = kind("mine"), itertools.count()

    def failing(name, function):
        def call(x):
            if name == where and next(calls) == 4:
                raise error
            return function(x)

        return call

    circle = NonlinearConstraint(failing("constraint", square), 1, 1, jac=twice)
    with pytest.raises(kind) as caught:
        minimize(rosen, [-3, 2], (), method, failing("gradient", rosen_der), constraints=circle)
    assert caught.value is error


@every_preset
def test_sparse_jacobians_in_any_format_and_pattern(method):
    formats = itertools.cycle(
        [sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_matrix, sp.dok_array, sp.dia_array]
    )

    def solve(convert):
        constraint = NonlinearConstraint(
            lambda x: [x[0] * x[1] + x[2], x[0] + x[1] ** 2],
            [1, 2],
            [1, 2],
            jac=lambda x: convert(np.array([[x[1], x[0], 1], [1, 2 * x[1], 0]])),
        )
        return minimize(
            lambda x: square(x - 1),
            [1, 0, 0],
            (),
            method,
            lambda x: 2 * (x - 1),
            None,
            None,
            constraint,
        )

    expected = solve(np.asarray)
    assert expected.success, expected.message
    assert_solved(solve(lambda matrix: next(formats)(matrix)), expected.x, tolerance=1e-9)


@every_preset
def test_a_wrong_derivative_is_named(method):
    wrong = SUM_IS_ONE | {"jac": lambda x: [1, -1]}
    with pytest.raises(UsageError, match=r"jacobian\[1, 1\] \(constraints\[1\]\) is -1"):
        minimize(
            square,
            [1, 2],
            method=method,
            jac=twice,
            constraints=[SUM_IS_ONE, wrong],
            options={"check_derivatives": True},
        )


@pytest.mark.slow
@every_preset
def test_noisy_gradient(method):
    rng = np.random.default_rng(0)
    result = minimize(
        square, [3, -1], (), method, lambda x: 2 * x + rng.normal(size=2), constraints=SUM_IS_ONE
    )
    assert result.noisy and result.violation <= 1e-6
    np.testing.assert_allclose(result.x, [0.5, 0.5], atol=0.05)
    assert 0 < result.stationarity_error < 0.1
