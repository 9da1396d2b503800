"""Programs written for ``scipy.optimize.minimize``, with SciPy itself as the reference."""

import inspect
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

from offo_framework import UsageError, minimize, scipy_method, solve
from offo_framework.api.dialects import DIALECTS
from offo_framework.api.translation import MEANINGS, UNUSED
from offo_framework.assembly.presets import _presets
from offo_framework.benchmarks.builtin.classic import hs71

HS71 = hs71()
PROGRAM = {
    "fun": HS71.objective,
    "x0": HS71.x0,
    "jac": HS71.gradient,
    "bounds": Bounds([1] * 4, [5] * 4),
    "constraints": [
        NonlinearConstraint(np.prod, 25, np.inf, jac=lambda x: np.prod(x) / x),
        NonlinearConstraint(lambda x: x @ x, 40, 40, jac=lambda x: 2 * x),
    ],
}
OPTIMUM = 17.01401728915
START = [-1.2, 1.0]
METHODS = [
    *("Nelder-Mead", "Powell", "CG", "BFGS", "Newton-CG", "L-BFGS-B", "TNC", "COBYLA", "COBYQA"),
    *("SLSQP", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
]


def reference(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return scipy.optimize.minimize(*arguments, **keywords)


def bowl(x):
    return (x[0] - 2) ** 2 + 3 * (x[1] - 1) ** 2 + x[0] * x[1]


@pytest.mark.parametrize("name", METHODS)
def test_each_method_name_runs_auto_with_a_note(name):
    result = minimize(**PROGRAM, method=name.swapcase())
    assert result.success and result.fun == pytest.approx(OPTIMUM)
    assert result.notes == [f"{name} is a method of SciPy's: auto ran in its place."]


def test_a_plugins_preset_keeps_a_name_that_scipy_has_too(monkeypatch):
    monkeypatch.setitem(_presets, "cg", _presets["ir_sqp"])
    result = minimize(**PROGRAM, method="CG")
    assert result.notes == [] and result.nit == minimize(**PROGRAM, method="ir_sqp").nit


def test_solve_takes_the_names_and_keeps_our_conventions():
    result = solve(HS71, "SLSQP")
    assert result.status == 0 and "auto ran" in result.notes[0]
    np.testing.assert_allclose(result.multipliers, [-0.55229366, 0.16146856], atol=1e-6)


def test_a_custom_method_is_run_by_scipy():
    def stay(fun, x0, bounds, **_):
        return scipy.optimize.OptimizeResult(x=x0, fun=fun(x0), seen=bounds)

    assert minimize(rosen, START, method=stay, bounds="mine").seen == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_option_that_scipy_documents_is_taken(name):
    try:
        text = scipy.optimize.show_options("minimize", name, disp=False)
    except ValueError:
        pytest.skip(f"This SciPy has no {name}.")
    text = re.sub(r"(?m)^ {4}", "", text) if "\n    Parameters" in text else text
    section = re.search(r"(?ms)^Options\n-+$(.*?)(^\w+\n-+$|\Z)", text) or re.search(
        r"(?ms)^Parameters\n-+$(.*?)(^\w+\n-+$|\Z)", text
    )
    keys = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(\w+(?:, \w+)*) ?:", section[1])))
    keys = set(keys) - {"bounds"}  # an argument, which Nelder-Mead lists among its options
    assert keys
    result = minimize(bowl, [0, 0], method=name, options=dict.fromkeys(keys, 1000))
    assert result.success
    np.testing.assert_allclose(result.x, [18 / 11, 8 / 11], atol=1e-5)
    noted = re.findall(r"option (\w+) has no effect", " ".join(result.notes))
    assert set(noted) == UNUSED.keys() & keys


def test_the_manual_lists_every_name_and_option():
    page = (Path(__file__).parents[2] / "docs/scipy.md").read_text("utf-8")
    names = [*MEANINGS, *UNUSED, *(dialect.name for dialect in DIALECTS.values())]
    assert [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "L-BFGS"}, "Did you mean 'L-BFGS-B'"),
        ({"method": "SLSQP", "options": {"ftoll": 1e-9}}, "Did you mean 'ftol'"),
        ({"options": {"gtol": "tight"}}, "gtol must be a number"),
        ({"method": "SLSQP", "tol": np.nan}, "tol must be a number"),
        ({"method": "SLSQP", "tol": 1e-9, "options": ["disp"]}, "must be a dict"),
        ({"method": scipy_method, "overrides": ["audit=true"]}, "need a preset"),
        ({"constraints": {"type": "eq", "fun": sum, "arg": (1,)}}, "Did you mean 'args'"),
    ],
)
def test_mistakes_stay_errors(changes, message):
    with pytest.raises(UsageError, match=message):
        minimize(**PROGRAM | changes)


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("tolerance", [0, 1e-15, 0.5])
@pytest.mark.parametrize("key", ["ftol", "catol"])
def test_no_tolerance_changes_the_verdict(key, tolerance, jac):
    given = {"jac": jac, "constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x}}
    plain = minimize(rosen, START, **given)
    result = minimize(rosen, START, **given, options={key: tolerance})
    assert result.success and result.status == 0 and result.nit <= 2 * plain.nit + 20
    assert result.stationarity <= result.optimality_tolerance <= 1e-6
    assert result.violation <= result.feasibility_tolerance <= 1e-7
    np.testing.assert_allclose(result.x, [0.7864151542, 0.6176983125], atol=1e-6)


def test_a_loose_tolerance_gives_no_success_short_of_a_solution():
    options = {"ftol": 1e3, "gtol": 1e3, "catol": 1e3, "f_target": 1e3, "maxiter": 3}
    assert not minimize(rosen, START, method="SLSQP", options=options).success


def test_a_tight_tolerance_is_pursued_and_a_missed_one_noted():
    def quartic(**keywords):
        return minimize(
            lambda x: (x[0] - 1) ** 4, [1.7], jac=lambda x: 4 * (x - 1) ** 3, **keywords
        )

    assert abs(quartic().jac[0]) > 1e-8
    for result in (quartic(options={"gtol": 1e-10}), quartic(method="CG", tol=1e-10)):
        assert result.success and abs(result.jac[0]) <= 1e-10
        assert not any("not reached" in note for note in result.notes)
    cut = quartic(options={"gtol": 1e-14, "maxiter": quartic().nit + 1})
    assert cut.success and cut.optimality_tolerance == 1e-6 and "not reached" in cut.notes[0]
    assert quartic(options={"gtol": 1e-10, "optimality": 1e-3}).nit < quartic().nit


def test_tolerances_leave_a_noisy_run_alone():
    def run(**options):
        return minimize(
            None, [3, 1], jac=lambda x, rng: 2 * x + 0.1 * rng.normal(size=2), options=options
        )

    result = run(gtol=1e-12)
    assert result.success and result.njev == run().njev and "under noise" in result.notes[0]


@pytest.mark.parametrize(("catol", "success"), [(2e-3, True), (2e-4, False)])
def test_catol_accepts_a_violation_that_cannot_be_removed(catol, success):
    apart = LinearConstraint([[1], [1]], [-np.inf, 1.001], [1, np.inf])
    result = minimize(lambda x: x[0], [0], constraints=apart, options={"catol": catol})
    assert result.success == success and 4e-4 < result.maxcv < 1.1e-3
    assert (result.feasibility_tolerance == catol) == success


def test_maxfev_ends_the_run_within_an_iteration():
    counts = []
    result = minimize(
        rosen,
        START,
        method="L-BFGS-B",
        callback=lambda intermediate_result: counts.append(intermediate_result.nfev),
        options={"maxfun": 60},
    )
    assert counts[-2] < 60 <= counts[-1]
    assert (result.success, result.status) == (False, 1) and "maxfun" in result.message


@pytest.mark.parametrize("name", ["SLSQP", "trust-constr", "L-BFGS-B", "BFGS", "Nelder-Mead"])
@pytest.mark.parametrize("maxiter", [2, 1000])
def test_status_has_the_named_methods_numbers(name, maxiter):
    given = {"method": name, "jac": rosen_der, "options": {"maxiter": maxiter}}
    ours, theirs = minimize(rosen, START, **given), reference(rosen, START, **given)
    assert (ours.success, ours.status) == (theirs.success, theirs.status)


@pytest.mark.parametrize(
    ("options", "prints"),
    [({"verbose": 2}, True), ({"verbose": 0}, False), ({"iprint": -1}, False)],
)
def test_verbosity(options, prints, capsys):
    minimize(bowl, [0, 0], options=options)
    assert ("Converged" in capsys.readouterr().out) == prints


def test_return_all_lists_the_iterates():
    result = minimize(bowl, [0, 0], method="BFGS", options={"return_all": True})
    assert len(result.allvecs) == result.nit + 1
    np.testing.assert_array_equal([result.allvecs[0], result.allvecs[-1]], [[0, 0], result.x])


def test_hessp_is_used():
    result = minimize(rosen, START, method="trust-ncg", jac=rosen_der, hessp=rosen_hess_prod)
    assert result.success and result.nhev > 0
    np.testing.assert_allclose(result.hess, rosen_hess([1, 1]), rtol=1e-6)


BOX, LINE = [(0, 1), (0, 1)], {"type": "eq", "fun": lambda x: x[0] - x[1] - 0.5}


@pytest.mark.parametrize(
    "given",
    [
        {"hessp": lambda x, p: np.array([[2, 1], [1, 6]]) @ p},
        {"bounds": BOX},
        {"bounds": np.array(BOX), "constraints": ()},
        {"bounds": Bounds(0, 1), "constraints": [LINE], "tol": 1e-3},
        {"constraints": LINE},
        {"constraints": LinearConstraint([1, -1], 0.5, 0.5)},
        {"constraints": (), "tol": 1e-3},
        {"callback": lambda x: True},
        {"options": {"maxiter": 1}},
    ],
    ids="+".join,
)
@pytest.mark.parametrize("owner", [minimize, scipy.optimize.minimize], ids=["ours", "SciPy's"])
def test_positional_arguments_in_either_order(given, owner):
    parameters = list(inspect.signature(owner).parameters.values())[2:]
    order = [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY]
    expected = minimize(bowl, [0, 0], **given)
    for count in range(5, len(order) + 1):
        values = [given.get(name, () if name == "args" else None) for name in order[:count]]
        keywords = {key: value for key, value in given.items() if key not in order[:count]}
        result = minimize(bowl, [0, 0], *values, **keywords)
        np.testing.assert_array_equal(result.x, expected.x)
        for field in ("nit", "nhev", "optimality_tolerance"):
            assert result[field] == expected[field]


def test_bounds_from_an_iterator_in_scipys_position():
    result = minimize(bowl, [0, 0], (), "TNC", None, None, None, zip([0, 0], [1, 1], strict=True))
    np.testing.assert_allclose(result.x, [1, 5 / 6], atol=1e-6)


def test_scipy_method_notes_a_keyword_that_is_like_no_option():
    assert "backend_hint" in scipy_method(bowl, [0, 0], backend_hint=3, ftol=1e-3).notes[0]
    with pytest.raises(UsageError, match="Did you mean 'maxiter'"):
        reference(bowl, [0, 0], method=scipy_method, options={"maxitre": 3})


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, a, b: a * x[0] + b * x[1] - 1,
        lambda x, a, b=0: a * x[0] + b * x[1] - 1,
        lambda x, *row: np.dot(row, x) - 1,
        lambda x, row: row @ x - 1,
        lambda x, row, level=1: row @ x - level,
    ],
)
def test_an_array_as_a_constraints_args(fun):
    line = {"type": "eq", "fun": fun, "args": np.array([1.0, 2.0]), "name": "budget"}
    result = minimize(lambda x: x @ x, [3, 1], constraints=line)
    np.testing.assert_allclose(result.x, [0.2, 0.4], atol=1e-6)
    assert "'name'" in result.notes[0]


@pytest.mark.parametrize(
    ("method", "with_state"), [(None, True), ("trust-constr", True), ("SLSQP", False)]
)
def test_a_callback_with_an_optional_state(method, with_state):
    seen = []
    result = minimize(**PROGRAM, method=method, callback=lambda x, state=None: seen.append(state))
    assert [state is not None for state in seen] == [with_state] * result.nit


def test_a_callbacks_own_defaults_and_answers_are_read_as_the_method_reads_them():
    log = []
    assert minimize(**PROGRAM, callback=lambda x, state=log: state.append(x)).nit == len(log)
    assert minimize(**PROGRAM, method="SLSQP", callback=lambda x: True).success
    assert (
        minimize(**PROGRAM, method="trust-constr", callback=lambda *both: both[1].niter == 1).status
        == 3
    )


def test_trust_constrs_fields():
    states = []
    ours = minimize(**PROGRAM, method="trust-constr", callback=lambda x, s: states.append(s))
    theirs = reference(**PROGRAM, method="trust-constr", options={"gtol": 1e-12, "xtol": 1e-12})
    for result in (ours, states[-1]):
        for key in ("v", "constr", "jac"):
            for mine, other in zip(result[key], theirs[key], strict=True):
                mine, other = (m.toarray() if sp.issparse(m) else m for m in (mine, other))
                np.testing.assert_allclose(mine, other, atol=1e-4)
        np.testing.assert_allclose(result.grad, theirs.grad, atol=1e-4)
        assert result.optimality == np.abs(result.lagrangian_grad).max() < 1e-6
        assert result.constr_violation <= 1e-8 and result.niter == result.nit
    assert states[0].optimality > 1e-3
    unobserved = minimize(**PROGRAM, method="trust-constr")
    assert (ours.nfev, ours.njev) == (unobserved.nfev, unobserved.njev)
    assert [state.fun for state in states] == [HS71.objective(state.x) for state in states]


def test_slsqps_multipliers_have_its_sign_and_order():
    rows = np.eye(6)
    given = {
        "fun": lambda x: (x - np.arange(1, 7)) @ (x - np.arange(1, 7)),
        "x0": np.zeros(6),
        "constraints": [
            LinearConstraint(rows[:2], [0, -1], [0, 0]),
            {"type": "ineq", "fun": lambda x: -x[2]},
            LinearConstraint(rows[3:5], [-1, 10], [0, np.inf]),
            {"type": "eq", "fun": lambda x: x[5]},
        ],
        "method": "SLSQP",
    }
    result = minimize(**given)
    expected = reference(**given).get("multipliers", [-2, -12, 6, 0, 10, 8, 0, 4])
    np.testing.assert_allclose(result.multipliers, expected, atol=1e-4)
    np.testing.assert_allclose(result.multipliers, [-2, -12, 6, 0, 10, 8, 0, 4], atol=1e-5)
    ours = np.concatenate(result.constraint_multipliers)
    np.testing.assert_allclose(ours, [2, 4, -6, 8, -10, 12], atol=1e-5)
    assert minimize(**given, options={"warm_start": result}).nit <= 1


@pytest.mark.parametrize(
    ("given", "is_operator"),
    [
        ({}, False),
        ({"method": "BFGS"}, False),
        ({"method": "L-BFGS-B"}, True),
        ({"bounds": Bounds(-9, 9)}, True),
    ],
)
def test_hess_inv_estimates_the_inverse_hessian(given, is_operator):
    result = pickle.loads(pickle.dumps(minimize(bowl, [-5, 7], **given)))
    matrix = result.hess_inv.todense() if is_operator else result.hess_inv
    np.testing.assert_allclose(matrix, np.linalg.inv([[2, 1], [1, 6]]), atol=0.05)


def test_a_fixed_variables_slope_is_unknown_without_jac():
    result = minimize(bowl, [0, 0], method="L-BFGS-B", bounds=[(1, 1), (None, None)])
    assert result.success and np.isnan(result.jac).tolist() == [True, False]
