"""CUTEst's traces against S2MPJ's own evaluator, the cache, and the suites."""

import casadi
import numpy as np
import pytest
import scipy.sparse as sp

from offo_framework import registry
from offo_framework.arrays import dense
from offo_framework.benchmarks.cutest import collection, from_cutest, trace
from offo_framework.benchmarks.cutest.symbols import UntraceableError, record
from offo_framework.benchmarks.suites import SUITES, suite
from offo_framework.errors import UsageError
from offo_framework.sources import extras


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("OFFO_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "cutest"


def assert_same_functions(problem, reference, x, multipliers):
    names = ["objective", "gradient"] + (["constraints", "jacobian"] if problem.m else [])
    pairs = [(getattr(problem, name)(x), getattr(reference, name)(x)) for name in names]
    pairs.append((problem.hessian(x, 0.7, multipliers), reference.hessian(x, 0.7, multipliers)))
    for found, expected in pairs:
        assert sp.issparse(found) == sp.issparse(expected)
        found, expected = (v.toarray() if sp.issparse(v) else v for v in (found, expected))
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


# Internal variables, group functions, branches, erf, a quadratic term, no objective, no rows.
@pytest.mark.parametrize(
    "name", ["HS71", "HS100", "HS114", "HS68", "HS87", "CONCON", "STREG", "BOOTH", "ROSENBR"]
)
def test_trace_agrees_with_s2mpj_to_second_order(name):
    problem, reference = from_cutest(name), from_cutest(name, evaluator="s2mpj")
    assert problem.symbolic is not None and reference.symbolic is None
    rng = np.random.default_rng(1)
    for _ in range(3):
        x = np.clip(problem.x0 + rng.normal(size=problem.n), problem.lower, problem.upper)
        assert_same_functions(problem, reference, x, rng.normal(size=problem.m))


def test_hs71_is_the_textbook_problem():
    problem = registry.build("problem", {"option": "cutest", "name": "hs71"})
    x = np.array([1.0, 4.7429994, 3.8211503, 1.3794082])
    assert problem.objective(x) == pytest.approx(17.0140173)
    np.testing.assert_allclose(problem.constraints(x), 0, atol=1e-5)
    assert float(problem.symbolic()(x)[0]) == pytest.approx(17.0140173)
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([1] * 4, [5] * 4)


@pytest.mark.slow
def test_large_problems_are_sparse_with_a_fixed_pattern():
    problem = from_cutest("LUKVLE3", [510])
    first = problem.jacobian(problem.x0).copy()
    second = problem.jacobian(np.zeros(problem.n))
    assert first.format == "csr" and np.array_equal(first.indices, second.indices)
    reference = from_cutest("LUKVLE3", [510], "s2mpj")
    np.testing.assert_allclose(first.toarray(), dense(reference.jacobian(problem.x0)), atol=1e-9)
    assert sp.issparse(problem.hessian(problem.x0, 1.0, np.ones(problem.m)))


@pytest.mark.parametrize("evaluator", ["trace", "s2mpj"])
@pytest.mark.parametrize("name", ["HS114", "BT1", "HS28", "HS14"])
def test_rows_called_linear_have_constant_gradients(name, evaluator):
    problem = from_cutest(name, evaluator=evaluator)
    first = problem.jacobian(problem.x0).copy()
    constant = (first == problem.jacobian(1.1 * problem.x0 + 0.1)).all(axis=1)
    assert np.array_equal(problem.linear, constant)


def test_an_untaken_branch_does_not_spoil_derivatives():
    x = casadi.SX.sym("x")
    value = record(lambda v: v[0] ** 2.5 if v[0] >= 0 else (-v[0]) ** 1.5, [x])
    function = casadi.Function("f", [x], [value, *casadi.hessian(value, x)[::-1]])
    assert [float(part) for part in function(4)] == [32, 20, 7.5]
    assert [float(part) for part in function(-4)] == [8, -3, 0.375]


def test_a_loop_to_convergence_is_left_to_s2mpj():
    problem = from_cutest("HS67")
    assert problem.symbolic is None
    assert np.isfinite(problem.gradient(problem.x0)).all()


def test_a_wrong_trace_is_caught(monkeypatch):
    right = trace.record
    monkeypatch.setattr(trace, "record", lambda *arguments: (1 + 1e-6) * right(*arguments))
    file = collection.problem_file("HS71")
    with pytest.raises(UntraceableError, match="differs"):
        trace.checked_trace(file, collection.instantiate(file, ()))
    assert from_cutest("HS71").symbolic is None


def test_a_cached_trace_is_not_built_again(monkeypatch):
    first = from_cutest("HS100")
    monkeypatch.setattr(collection, "instantiate", None)
    second = from_cutest("HS100")
    assert second.constraint_names == first.constraint_names
    assert_same_functions(second, first, first.x0 + 0.1, np.ones(first.m))


def test_each_size_has_its_own_entry():
    assert [from_cutest("LUKVLE1", args).n for args in ([], [20], 12.0, [20])] == [10, 20, 12, 20]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes(200) + b[1100:]],
)
def test_a_damaged_cache_is_rebuilt(cache, damage):
    expected = from_cutest("HS71").objective(np.arange(4.0))
    (entry,) = cache.iterdir()
    damaged = damage(entry.read_bytes())
    entry.write_bytes(damaged)
    assert from_cutest("HS71").objective(np.arange(4.0)) == expected
    assert entry.read_bytes() != damaged


def test_an_unwritable_or_disabled_cache_is_harmless(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for setting in (str(tmp_path / "file"), "off"):
        monkeypatch.setenv("OFFO_CACHE_DIR", setting)
        assert from_cutest("HS71").symbolic is not None
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_cutest_spellings_are_accepted():
    assert from_cutest("s316-322").name == "S316m322"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("LUKVEL1",), "Did you mean 'LUKVL"),
        (("../s2mpjlib",), "Unknown CUTEst problem"),
        (("LUKVLE1", ["big"]), "list of numbers"),
        (("LUKVLE1", [-3]), "args=\\[-3\\]"),
        (("HS71", (), "fast"), "s2mpj, trace"),
    ],
)
def test_bad_requests_say_what_to_do(arguments, message):
    with pytest.raises(UsageError, match=message):
        from_cutest(*arguments)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda package: None)
    with pytest.raises(UsageError, match=r"pip install 'offo_framework\[cutest\]'"):
        from_cutest("HS71")
    assert suite("smoke")


def test_suites_have_their_sizes():
    others = ("smoke", "sampled", "costly", "studies")
    sizes = {name: len(suite(name)) for name in SUITES if not name.startswith(others)}
    cutest = {"general": 323, "equality_bounds": 137, "equality": 67, "adswitch": 71}
    assert sizes == cutest | {"large": 27, "cutest_large": 56, "cutest_large_held_out": 19}
    assert all(collection.problem_file(node["name"]) for node in suite("adswitch"))
    with pytest.raises(UsageError, match="Did you mean 'general'"):
        suite("generl")
