"""``minimize``, ``solve`` and ``scipy_method``: SciPy's arguments, with SciPy's meanings."""

import functools
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from offo_framework import registry
from offo_framework.api import minimize, scipy_method, solve
from offo_framework.api.scipy_form import ScipyForm
from offo_framework.benchmarks.builtin.classic import hs71
from offo_framework.errors import UsageError
from offo_framework.problems.derivative_check import check_derivatives
from offo_framework.problems.problem import Problem

HS71 = hs71()
# The solution and multipliers of Ipopt's tutorial, whose sign convention is ours.
SOLUTION = [1.0, 4.74299963, 3.82114998, 1.37940829]
MULTIPLIERS, BOUND_MULTIPLIERS = [-0.55229366, 0.16146856], [-1.08787123, 0, 0, 0]
LINE = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1, "jac": lambda x: [1, 1]}


def objective_hessian(x):
    return HS71.hessian(x, 1.0, np.zeros(2))


def both_rows(**derivatives):
    return NonlinearConstraint(HS71.constraints, [25, 40], [np.inf, 40], **derivatives)


def arguments(**changes):
    return {
        "fun": HS71.objective,
        "x0": HS71.x0,
        "jac": HS71.gradient,
        "bounds": Bounds(1, 5),
        "constraints": both_rows(jac=HS71.jacobian),
    } | changes


def samples(x, rng, batch_size):
    return 2 * x + 0.1 * rng.normal(size=(batch_size, 2))


SPELLINGS = {
    "objects": {},
    "pairs": {"bounds": [(1, 5)] * 4},
    "array of pairs": {"bounds": np.array([[1, 5]] * 4)},
    "dicts": {
        "constraints": [
            {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
            {"type": "EQ", "fun": lambda x, r: x @ x - r, "jac": lambda x, r: 2 * x, "args": [40]},
        ]
    },
    "differences": {"jac": None, "constraints": both_rows()},
    "named differences": {"jac": "3-point", "hess": BFGS(), "constraints": both_rows(jac="cs")},
    "difference pattern": {"constraints": both_rows(finite_diff_jac_sparsity=np.ones((2, 4)))},
    "jac=True": {"fun": lambda x: (HS71.objective(x), HS71.gradient(x)), "jac": True},
    "args": {
        "fun": lambda x, shift: HS71.objective(x) + shift,
        "jac": lambda x, shift: HS71.gradient(x),
        "args": 0.0,
    },
    "objective's Hessian": {"hess": objective_hessian},
    "operator": {"hess": lambda x: aslinearoperator(objective_hessian(x))},
    "sparse": {
        "hess": lambda x: sp.coo_matrix(objective_hessian(x)),
        "constraints": both_rows(
            jac=lambda x: sp.csc_array(HS71.jacobian(x)),
            hess=lambda x, v: sp.csr_array(HS71.hessian(x, 0.0, v)),
        ),
    },
}


@pytest.mark.parametrize("through_scipy", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_known_solution(spelling, through_scipy):
    given = arguments(**SPELLINGS[spelling])
    if through_scipy:
        result = scipy.optimize.minimize(**given, method=scipy_method)
    else:
        result = minimize(**given)
    assert isinstance(result, OptimizeResult) and result.success and result.status == 0
    assert result.fun == pytest.approx(17.0140173)
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-4)
    np.testing.assert_allclose(
        np.concatenate(result.constraint_multipliers), MULTIPLIERS, atol=1e-4
    )
    np.testing.assert_allclose(result.bound_multipliers, BOUND_MULTIPLIERS, atol=1e-4)
    assert (result.nhev > 0) == callable(given.get("hess"))


@pytest.mark.parametrize("spelling", ["objective's Hessian", "operator", "sparse"])
def test_the_lagrangians_hessian_is_whole(spelling):
    problem = ScipyForm(**arguments(**SPELLINGS[spelling])).problem
    assert check_derivatives(problem, tolerance=1e-6)
    point = (np.array([1.0, 2, 3, 5]), 0.5, np.array([2.0, -3.0]))
    np.testing.assert_allclose(
        sp.csr_array(problem.hessian(*point)).toarray(), HS71.hessian(*point), 1e-7
    )


def test_a_hessian_that_cannot_be_completed_is_dropped_with_a_note():
    result = minimize(**arguments(hess=objective_hessian, constraints=both_rows()))
    assert result.success and result.nhev == 0
    assert "constraints[0] has no Hessian" in result.notes[0]


@pytest.mark.parametrize("seed", range(10))
def test_random_convex_problems_agree_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    target, rows = 2 * rng.normal(size=6), rng.normal(size=(3, 6))
    given = {
        "fun": lambda x: np.sum((x - target) ** 2 + np.exp(x)),
        "x0": rng.normal(size=6),
        "jac": lambda x: 2 * (x - target) + np.exp(x),
        "bounds": Bounds(-1, 1),
        "constraints": [
            LinearConstraint(rows[0], 0, 0),
            LinearConstraint(rows[1:], -0.5, [0.5, np.inf]),
            NonlinearConstraint(lambda x: x @ x, -np.inf, 2, jac=lambda x: 2 * x),
        ],
    }
    reference = scipy.optimize.minimize(**given, method="SLSQP", tol=1e-12)
    given["constraints"][1] = LinearConstraint(sp.csr_array(rows[1:]), -0.5, [0.5, np.inf])
    result = minimize(**given)
    np.testing.assert_allclose(result.x, reference.x, atol=1e-4)
    assert [part.size for part in result.constraint_multipliers] == [1, 2, 1]
    pull = result.multipliers @ np.vstack([rows, 2 * result.x]) + result.bound_multipliers
    np.testing.assert_allclose(result.jac + pull, 0, atol=1e-4)
    assert ScipyForm(**given).problem.linear.tolist() == [True, True, True, False]


def test_scipy_passes_on_the_preset_tol_and_hessp():
    result = scipy.optimize.minimize(
        **arguments(),
        hessp=lambda x, p: objective_hessian(x) @ p,
        method=scipy_method,
        tol=1e-9,
        options={"method": "ir_sqp", "maxiter": 50},
    )
    assert result.success and result.nhev > 0 and result.optimality_tolerance == 1e-9


def test_the_result_prints_and_has_a_history(capsys):
    result = minimize(**arguments(), options={"disp": True})
    assert result.message in capsys.readouterr().out
    assert "stationarity" in repr(result) and "history" not in repr(result)
    assert result.history["iteration"][-1] == result.nit
    assert result.history["violation"][0] == 12


@pytest.mark.parametrize(
    ("options", "reason", "status"),
    [
        ({"maxiter": 3}, "iteration_limit", 1),
        ({"max_gradients": 5}, "gradient_limit", 2),
        ({"time_limit": 0}, "time_limit", 3),
    ],
)
def test_limits(options, reason, status):
    result = minimize(**arguments(), method="adic", options=options)
    assert (result.success, result.reason, result.status) == (False, reason, status)
    assert result.nit <= options.get("maxiter", 99) and result.njev <= options.get(
        "max_gradients", 99
    )


def test_options_win_over_overrides_and_both_over_tol():
    def tolerance(**changes):
        return minimize(**arguments(), tol=1e-2, **changes).optimality_tolerance

    overrides = ["stopping.optimality=1e-3"]
    assert (tolerance(), tolerance(overrides=overrides)) == (1e-2, 1e-3)
    assert tolerance(overrides=overrides, options={"optimality": 1e-4}) == 1e-4
    assert minimize(**arguments()).optimality_tolerance == 1e-6


def test_overrides_choose_components():
    overrides = ["tangential=lp", "backend=highs"]
    result = minimize(**arguments(), method="adic", overrides=overrides, options={"maxiter": 20})
    assert result.subproblems["lp"]["highs"] > 0


def test_overrides_add_noise():
    result = solve(HS71, overrides=["noise.level=0.2", "noise=gaussian50"])
    assert result.noisy and result.noise_level == pytest.approx(0.2, rel=0.3)


@pytest.mark.parametrize("method", ["adswitch", "adic", "stradic"])
def test_offo_presets_survive_an_objective_that_raises(method):
    calls = []

    def objective(x):
        calls.append(x)
        raise RuntimeError("no values")

    result = minimize(objective, [3, 1], method=method, jac=lambda x: 2 * x, constraints=LINE)
    assert result.success and result.nfev == 0 and len(calls) == 1
    assert np.isnan(result.fun) and "no values" in result.notes[0]


def test_without_fun_there_is_no_value():
    result = minimize(**arguments(fun=None))
    assert result.success and result.fun is None and result.nfev == 0


@pytest.mark.parametrize("spelling", ["objects", "differences", "jac=True"])
def test_nfev_counts_the_calls_of_fun(spelling):
    given, points = arguments(**SPELLINGS[spelling]), []
    fun = given.pop("fun")
    result = minimize(lambda x: points.append(x.tobytes()) or fun(x), **given, method="ir_sqp")
    assert result.nfev == len(points)
    if spelling == "jac=True":  # the start and the end are repeated, to look for noise
        assert len(points) - len(set(points)) <= 2


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (None, samples),
        (None, lambda x, *, rng=None, batch_size=1: samples(x, rng, batch_size).mean(axis=0)),
        (None, lambda x, rng: samples(x, rng, 1)[0]),
        (lambda x, rng: (x @ x + 0.1 * rng.normal(), samples(x, rng, 1)[0]), True),
        (lambda x, rng: x @ x + 0.1 * rng.normal(size=2) @ x, None),
    ],
    ids=["rows", "mean", "single", "jac=True", "values"],
)
def test_stochastic_functions_are_seeded(fun, jac):
    first, again, other = (
        minimize(fun, [3, 1], jac=jac, constraints=LINE, options={"seed": seed})
        for seed in (1, 1, 2)
    )
    assert first.success and first.noisy and first.stationarity_error > 0
    np.testing.assert_allclose(first.x, 0.5, atol=0.01)
    assert np.array_equal(first.x, again.x) and not np.array_equal(first.x, other.x)


def test_njev_counts_samples():
    sizes = []

    def jac(x, rng, batch_size):
        sizes.append(batch_size)
        return samples(x, rng, batch_size)

    assert minimize(None, [3, 1], jac=jac, constraints=LINE).njev == sum(sizes) > len(sizes)


def test_a_generator_that_the_caller_binds_is_left_alone():
    mine = np.random.RandomState(0)

    def jac(x, rng):
        assert rng is mine
        return 2 * x + 0.1 * rng.randn(2)

    for given in (
        {"jac": jac, "args": (mine,)},
        {"jac": functools.partial(jac, rng=mine)},
        {"jac": lambda x, rng=mine: jac(x, rng)},
    ):
        assert minimize(None, [3, 1], constraints=LINE, **given).noisy


def test_noise_shows_through_scipys_wrapper_for_jac_true():
    rng = np.random.default_rng(0)
    result = scipy.optimize.minimize(
        lambda x: (x @ x, samples(x, rng, 1)[0]), [3, 1], (), scipy_method, True, constraints=LINE
    )
    assert result.noisy
    np.testing.assert_allclose(result.x, 0.5, atol=0.01)


def test_noisy_values_with_no_gradient():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: x @ x + 0.01 * rng.normal(), [3, 1], constraints=LINE)
    assert result.success and result.noisy and result.nfev >= 3 * (result.njev - result.nit - 1)
    np.testing.assert_allclose(result.x, 0.5, atol=0.01)


def test_each_form_of_callback_sees_every_iteration():
    points, states, pairs = [], [], []
    for callback in (
        points.append,
        lambda intermediate_result: states.append(intermediate_result),
        lambda x, state: pairs.append((x, state)),
    ):
        result = minimize(**arguments(), callback=callback)
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    np.testing.assert_array_equal(points, [state.x for state in states])
    np.testing.assert_array_equal(points, [x for x, _ in pairs])
    assert states[-1].violation <= 1e-6 and states[-1].multipliers.shape == (2,)


def stop_by_raising(intermediate_result):
    if intermediate_result.nit == 2:
        raise StopIteration


@pytest.mark.parametrize("callback", [stop_by_raising, lambda x, state: state.nit == 2])
def test_a_callback_stops_the_run(callback):
    result = minimize(**arguments(), method="adic", callback=callback)
    assert (result.nit, result.success, result.reason, result.status) == (
        2,
        False,
        "interrupted",
        99,
    )


def test_a_warm_start_takes_a_result_or_its_json():
    first = minimize(**arguments())
    saved = json.dumps({"x": first.x.tolist(), "multipliers": first.multipliers.tolist()})
    for earlier in (first, json.loads(saved)):
        result = minimize(**arguments(), options={"warm_start": earlier})
        assert result.success and result.nit <= 1 < first.nit


@pytest.mark.parametrize("method", ["adic", "stradic", "auto"])
def test_a_resumed_run_repeats_the_uninterrupted_one(tmp_path, method):
    problem = registry.build("noise", {"option": "gaussian25"})(HS71)
    options = {"max_gradients": 600, "optimality": 0}
    whole = solve(problem, method, options=options)
    options |= {"checkpoint": tmp_path / "run.npz", "resume": True}
    cut = solve(problem, method, options=options, callback=lambda x, state: state.nit == 3)
    seen = []
    rest = solve(problem, method, options=options, callback=lambda x, state: seen.append(state.nit))
    assert (cut.nit, seen[0]) == (3, 4)
    assert (rest.nit, rest.njev) == (whole.nit, whole.njev)
    np.testing.assert_array_equal(rest.x, whole.x)


def test_a_run_at_its_iteration_limit_can_go_on(tmp_path):
    path = tmp_path / "run.npz"
    minimize(**arguments(), method="adic", options={"maxiter": 7, "checkpoint": path})
    seen = []
    rest = minimize(**arguments(), method="adic", callback=seen.append, options={"resume": path})
    assert rest.success and len(seen) == rest.nit - 7


def test_the_users_restoration_is_used():
    calls = []
    result = minimize(
        lambda x: x[0],
        [3.0, 4.0],
        method="ir",
        constraints=NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x),
        options={"restoration": lambda x: calls.append(x) or x / np.linalg.norm(x)},
    )
    assert calls and result.success
    np.testing.assert_allclose(result.x, [-1, 0], atol=1e-4)


def test_a_maximum_is_reported_with_its_own_sign():
    problem = Problem(x0=[0], objective=lambda x: (x[0] - 1) ** 2 - 5, maximize=True)
    result = solve(problem, "ir_sqp")
    assert result.fun == pytest.approx(5) and result.history["objective"][0] == 4


def test_keep_feasible_warns():
    with pytest.warns(UserWarning, match="keep_feasible"):
        minimize(**arguments(constraints=both_rows(keep_feasible=True)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "adik"}, "Did you mean 'adic'"),
        ({"method": 3}, "name of a preset"),
        ({"method": "adswitch"}, "(?i)inequalit|bounds"),
        ({"overrides": ["tangential=pl"]}, "tangential"),
        ({"overrides": {"tangential": "lp"}}, "list of strings"),
        ({"options": {"max_iter": 3}}, "Did you mean 'maxiter'"),
        ({"options": {"maxiter": 3, "max_iterations": 4}}, "Give one"),
        ({"options": {"maxiter": "many"}}, "must be a number"),
        ({"options": {"seed": -1}}, "seed"),
        ({"options": {"resume": True}}, "needs the option checkpoint"),
        ({"options": {"resume": "absent.npz"}}, "absent.npz"),
        ({"options": {"checkpoint": f"{__file__}/run.npz"}}, "Cannot write"),
        ({"options": {"warm_start": {"x": [1, 2]}}}, "2 entries, but this problem needs 4"),
        ({"options": {"warm_start": 3}}, "earlier result"),
        ({"tol": -1}, "optimality"),
        ({"callback": 3}, "callback must be"),
        ({"fun": None, "jac": None}, "jac must be a function"),
        ({"fun": 3}, "fun must be a function"),
        ({"jac": "central"}, "jac must be a function"),
        ({"jac": True}, "must return a pair"),
        ({"fun": lambda x: (1.0, x), "jac": None}, "pass jac=True"),
        ({"jac": lambda x: None}, "return statement"),
        ({"jac": lambda x: x * 1j}, "complex"),
        ({"jac": lambda x, rng, batch_size: np.ones((4, 3))}, "as rows"),
        ({"hess": lambda x: np.eye(3)}, r"hess returned shape \(3, 3\)"),
        ({"bounds": (1, 5)}, "pair for each variable"),
        ({"constraints": [sum]}, "must be a dict"),
        ({"constraints": {"fun": sum}}, "needs the keys"),
        ({"constraints": {"type": "le", "fun": sum}}, "eq, ineq"),
        ({"constraints": {"type": "eq", "fun": sum, "jacobian": sum}}, "'jacobian'.*hess, jac"),
    ],
)
def test_bad_arguments_say_what_to_do(changes, message):
    with pytest.raises(UsageError, match=message):
        minimize(**arguments(**changes))


def test_a_dense_difference_jacobian_that_is_too_large_is_refused():
    with pytest.raises(UsageError, match=r"constraints\[0\].*limit is 25,000,000"):
        minimize(sum, np.ones(100_000), constraints={"type": "eq", "fun": np.diff})


def test_minimize_writes_nothing_and_imports_neither_mlflow_nor_hydra(tmp_path):
    code = (
        "import sys; from offo_framework import minimize;"
        "assert minimize(lambda x: x @ x, [1, 2]).success;"
        "print({'mlflow', 'hydra'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.stdout.strip() == "set()", done.stderr
    assert not list(tmp_path.iterdir())
