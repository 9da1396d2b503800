"""`sampling=norm_test` against STRADIC's conditions, and Hessians that are sampled."""

import itertools

import numpy as np
import pytest
from numpy.linalg import norm

from offo_framework import Problem, check_derivatives, minimize
from offo_framework.assembly import assemble, compose
from offo_framework.errors import UsageError

TESTED = "sampling=norm_test", "stopping=fixed"


def bowl(n=5, deviation=0.5):
    """‖x‖² / 2, whose gradient has an error of known variance."""

    def sample(x, rng, size):
        return x + deviation * rng.normal(size=(size, n)).mean(axis=0)

    return Problem(x0=np.full(n, 3.0), sample_gradient=sample)


@pytest.mark.slow
def test_stradics_last_iterate_loses_its_bias(solve, builtin, optimum):
    problem, exact = builtin("hs71", 0.5), builtin("hs71")

    def median_error(*overrides):
        ends = (
            solve("stradic", problem, *overrides, "stopping.max_gradients=5000", seed=seed)
            for seed in range(5)
        )
        return np.median([abs(exact.objective(end.x) - optimum["hs71"]) for end in ends])

    assert median_error(*TESTED) < 0.03 < 0.08 < median_error("stopping=fixed")


@pytest.mark.parametrize("preset", ["adswitch", "adic", "stradic"])
def test_the_true_variance_is_bounded_by_the_step(path, preset):
    """(3.6), with the variance that the solver has to estimate."""
    tests = "sampling.variance=2", "sampling.measure=null", "sampling.most=100000"
    _, steps = path(preset, bowl(), *TESTED, *tests, "stopping.max_gradients=5000")
    ratios = [
        5 * 0.5**2 / new.row["batch"] / (2 * norm(new.x - old.x)) ** 2
        for old, new in itertools.pairwise(steps[:-1])
    ]
    assert len(ratios) > 5 and max(ratios) < 2
    assert steps[-1].row["batch"] > 25 * steps[1].row["batch"]


@pytest.mark.parametrize("key", ["direction", "variance", "measure"])
def test_each_condition_grows_the_batch_and_memory_less_so(solve, key):
    only = [
        f"sampling.{k}={1 if k == key else 'null'}" for k in ("direction", "variance", "measure")
    ]
    spent = [
        solve(
            "stradic", bowl(), *TESTED, *only, f"sampling.memory={m}", "stopping.max_iterations=40"
        ).gradient_samples
        for m in (0, 10)
    ]
    assert spent[0] > 1.5 * spent[1] > 1.5 * 4 * 40


def test_exact_gradients_are_not_repeated(solve, builtin):
    plain, tested = (solve("stradic", builtin("hs71"), *o) for o in ([], ["sampling=norm_test"]))
    assert np.array_equal(plain.x, tested.x)
    assert plain.gradient_samples == tested.gradient_samples


def test_the_budget_holds_and_a_checkpoint_resumes(tmp_path):
    def run(budget, **options):
        return minimize(
            None,
            np.ones(3),
            jac=lambda x, rng: x + rng.normal(size=3),
            method="stradic",
            overrides=[*TESTED, "sampling.memory=3", f"stopping.max_iterations={budget}"],
            options={"seed": 1, "max_gradients": 777, **options},
        )

    whole = run(10_000)
    run(5, checkpoint=tmp_path / "c")
    assert whole.njev == 777
    assert np.array_equal(run(10_000, resume=tmp_path / "c").x, whole.x)


@pytest.mark.parametrize(
    ("preset", "override", "words"),
    [
        ("funnel", "sampling.memory=0", "tested against its move"),
        ("stradic", "sampling.memory=-1", "memory"),
        ("stradic", "sampling.variance=0", "variance"),
        ("stradic", "sampling.initial=1", "initial"),
    ],
)
def test_bad_settings_are_refused(builtin, preset, override, words):
    with pytest.raises(UsageError, match=words):
        assemble(compose(preset, ["sampling=norm_test", override]), builtin("hs7", 0.1))


CURVATURE, BEST = np.array([1.0, 30.0]), np.array([0.37, 0.61])


def gradient(x, rng):
    return CURVATURE * (x - BEST) * rng.lognormal(-0.005, 0.1, 2)


def one(x, rng):
    return np.diag(CURVATURE * rng.lognormal(-0.005, 0.1, 2))


HESSIANS = {
    "one draw": {"hess": one},
    "a batch": {"hess": lambda x, rng, batch_size: [one(x, rng) for _ in range(batch_size)]},
    "a mean": {"hess": lambda x, rng, batch_size: one(x, rng)},
    "products": {"hessp": lambda x, v, rng: one(x, rng) @ v},
}


@pytest.mark.parametrize("given", HESSIANS.values(), ids=HESSIANS)
def test_a_sampled_hessian_speeds_stradic_up(given):
    common = ["tangential=krylov", "stopping=fixed", "stopping.max_iterations=10"]
    errors = [
        norm(minimize(None, [0, 0], jac=gradient, method="stradic", **given, overrides=o).x - BEST)
        for o in ([*common, "hessian=exact"], common)
    ]
    assert errors[0] < 1e-3 * errors[1]


@pytest.mark.parametrize("method", ["auto", "stradic"])
def test_other_curvature_leaves_a_sampled_hessian_alone(method):
    options = {"max_gradients": 300, "seed": 0}
    with_it, without = (
        minimize(None, [0, 0], jac=gradient, hess=hess, method=method, options=options)
        for hess in (one, None)
    )
    assert np.array_equal(with_it.x, without.x)
    assert any("only with hessian=exact" in note for note in with_it.notes)


def test_a_problems_hessian_may_take_rng(solve):
    drawn = []

    def hessian(x, weight, multipliers, rng):
        drawn.append(one(x, rng))
        return weight * drawn[-1]

    problem = Problem(x0=[0, 0], gradient=lambda x: CURVATURE * (x - BEST), hessian=hessian)
    assert check_derivatives(problem)
    result = solve("stradic", problem, "tangential=krylov", "hessian=exact")
    assert result.success and result.x == pytest.approx(BEST, abs=1e-4)
    assert len({each[0, 0] for each in drawn}) == len(drawn) > 3
