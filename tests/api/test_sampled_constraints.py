"""Constraints on means. Each answer is known in closed form."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.stats import norm

from offo_framework import Problem, check_derivatives, minimize, registry, solve
from offo_framework.benchmarks.sampled import sampled
from offo_framework.errors import IncompatibleError, UsageError

SEEDS, BUDGET = range(8), 20_000


def nearest(constraints, seed=0, x0=(0.0, 0.0), options=(), **arguments):
    """The point nearest to the origin."""
    options = {"seed": seed, **dict(options)}
    return minimize(
        lambda x: x @ x,
        x0,
        jac=lambda x: 2 * x,
        constraints=constraints,
        options=options,
        **arguments,
    )


def weights(x, rng, batch_size):
    return rng.normal(1, 1, (batch_size, x.size))


def weighted(x, rng, batch_size):
    return weights(x, rng, batch_size) @ x


def at_least(level, upper=np.inf):
    return NonlinearConstraint(weighted, level, upper, jac=weights)


def disc(top):
    """The mean of |x - ξ|² is |x|² + 2. Many single draws exceed any ``top``."""

    def offsets(x, rng, batch_size):
        return x - rng.standard_normal((batch_size, 2))

    return NonlinearConstraint(
        lambda x, rng, batch_size: (offsets(x, rng, batch_size) ** 2).sum(axis=1),
        -np.inf,
        top,
        jac=lambda x, rng, batch_size: 2 * offsets(x, rng, batch_size),
    )


def lowest_corner(constraints, seed=0, options=(), **arguments):
    options = {"seed": seed, **dict(options)}
    return minimize(
        np.sum, [3.0, 1.0], jac=np.ones_like, constraints=constraints, options=options, **arguments
    )


def assert_covered(results, solution):
    misses = np.array([np.abs(r.x - solution) / (r.x_error + 1e-9) for r in results])
    assert (misses <= 1).mean() >= 0.8 and misses.max() <= 2.5


@pytest.mark.slow
@pytest.mark.parametrize("upper", [1.0, np.inf])
def test_the_error_is_near_the_sandwich(upper):
    """The minimizer of N draws is w/|w|² for their mean w, so each variable's variance is 1/4N."""
    independent = ["sequence=independent"]
    results = [nearest(at_least(1.0, upper), seed, overrides=independent) for seed in SEEDS]
    assert_covered(results, 0.5)
    assert np.mean([(r.x - 0.5) ** 2 for r in results]) < 3 / (4 * BUDGET)
    assert 1 < np.median([r.x_error for r in results]) / (1.96 / math.sqrt(4 * BUDGET)) < 2
    bar = 1.96 * math.sqrt(0.5 / BUDGET)
    for result in results:
        assert bar < result.violation_error < 1.6 * bar
        assert result.x @ result.x - 0.5 <= 2 * result.gap < 8 * bar
        assert result.multipliers == pytest.approx([-1], abs=0.05)


@pytest.mark.slow
def test_a_curved_constraint_that_single_draws_violate():
    results = [lowest_corner(disc(2.5), seed) for seed in SEEDS]
    assert all(r.quality != "infeasible" for r in results)
    assert_covered(results, -0.5)
    truths = [max(r.x @ r.x - 0.5, 0) for r in results]
    held = [abs(t - r.violation) <= r.violation_error for t, r in zip(truths, results, strict=True)]
    assert sum(held) >= len(held) - 1


@pytest.mark.parametrize("top", [0.0, 1.8])
def test_means_that_cannot_be_met(top):
    for seed in range(3):
        result = lowest_corner(disc(top), seed)
        assert result.reason == "infeasible" and not result.success
        assert result.violation == pytest.approx(2 - top, abs=2 * result.violation_error)
        assert "constraints[0]" in result.message


def test_exact_constraints_hold_where_the_sampled_ones_cannot():
    for seed in range(4):
        result = nearest(
            [at_least(1.3), LinearConstraint([1, 1], -np.inf, 1)], seed, bounds=[(-1, 2)]
        )
        assert result.reason == "infeasible" and result.x.sum() <= 1 + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("budget", [300, 600])
def test_a_run_that_ends_in_search_of_them_goes_back_to_the_exact_ones(budget):
    problem = sampled("capped_tail_risk")
    for seed in range(15):
        result = solve(problem, options={"seed": seed, "confidence": 0.95, "max_gradients": budget})
        assert result.x[:-1].sum() == pytest.approx(1, abs=1e-7) and result.njev <= budget
        assert result.reason != "infeasible"


def test_constraints_that_meet_only_through_their_noise_give_no_success():
    """Without bounds, any finite sample lets these two meet far away."""
    given = [at_least(1.3), LinearConstraint([1, 1], -np.inf, 1)]
    for result in (nearest(given, seed) for seed in range(4)):
        assert not result.success
        assert 1.3 - result.x.sum() <= result.violation + 2 * result.violation_error


def test_exact_and_sampled_constraints_keep_their_order():
    circle = {"type": "eq", "fun": lambda x: x[1] ** 2 + x[2] ** 2 - 0.02}
    given = [circle, at_least(1.0), LinearConstraint([0, 0, 1], -np.inf, 0.0)]
    result = nearest(given, x0=[0.0, 1.0, -1.0], bounds=[(0, 5), (0, 5), (-5, 5)])
    assert abs(circle["fun"](result.x)) <= 1e-7 and result.x[2] <= 1e-7
    side = math.sqrt(0.02)
    assert result.x == pytest.approx([1 - side, side, 0], abs=0.03)
    assert result.constraint_multipliers[1] == pytest.approx([-2 * (1 - side)], rel=0.05)


def test_a_sampled_objective_beside_them():
    def gradient(x, rng, batch_size):
        return 2 * (x - rng.normal([1.0, -1.0], 1, (batch_size, 2)))

    runs = (
        minimize(None, [0.0, 0.0], jac=gradient, constraints=at_least(1, 1), options={"seed": seed})
        for seed in SEEDS
    )
    assert_covered(list(runs), [1.5, -0.5])


FORMS = {
    "one draw a call": {
        "type": "ineq",
        "fun": lambda x, level, rng: rng.normal(1, 1, 2) @ x - level,
        "jac": lambda x, level, rng: rng.normal(1, 1, 2),
        "args": (1.0,),
    },
    "means of a batch": NonlinearConstraint(
        lambda x, rng, batch_size: weighted(x, rng, batch_size).mean(),
        1,
        np.inf,
        jac=lambda x, rng, batch_size: weights(x, rng, batch_size).mean(axis=0),
    ),
    "no Jacobian": NonlinearConstraint(weighted, 1, np.inf),
    "an exact Jacobian": NonlinearConstraint(weighted, 1, np.inf, jac=np.ones_like),
    "only the Jacobian is sampled": NonlinearConstraint(np.sum, 1, np.inf, jac=weights),
    "three axes": NonlinearConstraint(
        lambda x, rng, batch_size: np.outer(weighted(x, rng, batch_size), [1, -1]),
        [1, -3],
        np.inf,
        jac=lambda x, rng, batch_size: weights(x, rng, batch_size)[:, None] * [[1], [-1]],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_constraint(form):
    result = nearest(FORMS[form], options={"max_gradients": 3000})
    assert result.noisy and result.x_error.max() < 0.05
    assert (np.abs(result.x - 0.5) <= 2 * result.x_error + 1e-6).all()


def test_a_count_of_events_with_the_jacobian_of_its_mean():
    chance = NonlinearConstraint(
        lambda x, rng, batch_size: 1.0 * (rng.standard_normal(batch_size) > x[0]),
        0,
        0.05,
        jac=lambda x: -norm.pdf(x),
    )
    results = [nearest(chance, seed, [3.0]) for seed in SEEDS]
    assert_covered(results, norm.isf(0.05))
    assert all(r.x_error[0] < 0.08 for r in results)


def test_fun_and_jac_see_the_same_draws_within_the_budget():
    seen = {"fun": [], "jac": []}

    def fun(x, rng):
        seen["fun"].append((x.tobytes(), draw := rng.normal(1, 1)))
        rng.random(3)  # more than jac uses up
        return draw * x.sum()

    def jac(x, rng):
        seen["jac"].append((x.tobytes(), draw := rng.normal(1, 1)))
        return np.full(2, draw)

    nearest(NonlinearConstraint(fun, 1, 1, jac=jac), options={"max_gradients": 1500})
    assert 1400 < len(seen["fun"]) <= 1500
    assert not Counter(seen["jac"]) - Counter(seen["fun"])


def test_an_exact_gradient_is_not_evaluated_for_each_draw():
    calls = []
    minimize(None, [0.0, 0.0], jac=lambda x: calls.append(0) or 2 * x, constraints=at_least(1))
    assert len(calls) < 500


def test_an_inactive_constraint_costs_no_accuracy():
    result = lowest_corner(disc(20.0), bounds=[(-1, 3)])
    assert result.success and result.njev < 2000 and result.x.tolist() == [-1, -1]
    result = nearest(disc(20.0), x0=[2.0, 1.0])
    assert result.success and result.njev < 2000 and result.violation_error == 0
    assert result.x == pytest.approx(0, abs=1e-7)


def test_confidence_backs_off_by_what_it_must():
    error = math.sqrt(0.5 / BUDGET)
    wanted = {"options": {"confidence": 0.95}, "overrides": ["sequence=independent"]}
    results = [nearest(at_least(1), seed, **wanted) for seed in range(12)]
    room = np.array([r.x.sum() - 1 for r in results]) / error
    assert (room >= 0).sum() >= 10 and 1 < np.median(room) < 3
    assert sum(r.x @ r.x - 0.5 <= r.gap for r in results) >= 10


@pytest.mark.parametrize("confidence", [0.2, 1, 95])
def test_a_confidence_that_is_no_probability(confidence):
    with pytest.raises(UsageError, match=r"use 0\.95"):
        nearest(at_least(1), options={"confidence": confidence})


@pytest.mark.parametrize(("of_c", "of_x"), [(1e-6, 1.0), (1e6, 1.0), (1.0, 1e4)])
def test_units_move_the_answer_only_within_its_error(of_c, of_x):
    constraint = NonlinearConstraint(
        lambda x, rng, batch_size: of_c * weighted(x / of_x, rng, batch_size),
        of_c,
        np.inf,
        jac=lambda x, rng, batch_size: of_c / of_x * weights(x, rng, batch_size),
    )
    results = [nearest(constraint, seed, [of_x, 2 * of_x]) for seed in range(3)]
    assert_covered(results, of_x / 2)
    assert all(r.x_error.max() < 0.02 * of_x for r in results)


@pytest.mark.slow
@pytest.mark.parametrize("level", [1e-6, 1e-3])
@pytest.mark.parametrize("jac", [None, np.ones_like])
def test_noise_that_is_not_declared(level, jac):
    rng = np.random.default_rng(0)
    noisy = {"type": "eq", "fun": lambda x: x.sum() - 1 + level * rng.normal(), "jac": jac}
    result = nearest([noisy, {"type": "ineq", "fun": lambda x: 0.16 - x[1] ** 2}], x0=[2.0, 0.0])
    assert result.success and "constraints[0]." in result.notes[0]
    assert abs(result.x.sum() - 1) < result.violation + 2 * result.violation_error < level / 3
    assert result.x[1] ** 2 == pytest.approx(0.16, abs=1e-7)


def test_mini_batches_whose_noise_vanishes_at_the_start():
    rng = np.random.default_rng(0)
    data = rng.normal(1, 1, (1000, 2))

    def batch(_=None):
        return data[rng.integers(1000, size=16)].mean(axis=0)

    result = nearest({"type": "ineq", "fun": lambda x: batch() @ x - 1, "jac": batch})
    mean = data.mean(axis=0)
    assert (np.abs(result.x - mean / (mean @ mean)) <= 2 * result.x_error).all()
    assert result.x_error.max() < 0.01


def test_undeclared_noise_beside_declared():
    rng = np.random.default_rng(0)
    noisy = {
        "type": "eq",
        "fun": lambda x: x[0] - 3 * x[1] + 0.01 * rng.normal(),
        "jac": lambda x: [1, -3],
    }
    result = nearest([noisy, at_least(1)], options={"max_gradients": 4000})
    assert (np.abs(result.x - [0.75, 0.25]) <= 2 * result.x_error).all()
    assert result.x_error.max() < 0.04


@pytest.mark.parametrize("method", ["adic", "stradic", "funnel", "ir_sqp"])
def test_other_methods_claim_nothing_of_undeclared_noise(method):
    rng = np.random.default_rng(0)
    noisy = {"type": "eq", "fun": lambda x: x.sum() - 1 + 1e-4 * rng.normal(), "jac": np.ones_like}
    result = nearest(noisy, x0=[2.0, 0.0], method=method, options={"max_iterations": 300})
    assert not result.success and "constraint is noisy" in result.message


@pytest.mark.parametrize("method", ["adswitch", "adic", "stradic", "funnel", "ir", "ir_sqp"])
def test_the_published_methods_refuse_them(method):
    with pytest.raises(IncompatibleError, match=r"exact constraints.*solver=auto"):
        nearest(at_least(1, 1), method=method)


@pytest.mark.slow
def test_any_swap_into_auto_runs_or_is_refused():
    ran = 0
    for group in registry.METHOD_GROUPS:
        for option in registry.options(group):
            try:
                overrides = [f"{group}={option}", "audit=true"]
                result = nearest(
                    at_least(1, 1), overrides=overrides, options={"max_gradients": 600}
                )
            except IncompatibleError:
                continue
            ran += 1
            assert not result.success or np.abs(result.x - 0.5).max() < 0.2, overrides
    assert ran > 25


@pytest.mark.parametrize("budget", [100, 130, 400])
def test_small_budgets(budget):
    for seed in range(4):
        result = lowest_corner(disc(4.0), seed, {"max_gradients": budget})
        assert result.njev <= budget and np.isfinite(result.x).all()
        assert result.reason in ("gradient_limit", "converged")
    with pytest.raises(UsageError, match="at least 100"):
        nearest(at_least(1), options={"max_gradients": budget // 10})


def test_failed_draws_are_left_out():
    def fun(x, rng, batch_size):
        return np.where(
            rng.random(batch_size) < 0.003, np.nan, x.sum() + rng.normal(size=batch_size)
        )

    result = nearest(NonlinearConstraint(fun, 1, 1, jac=np.ones_like))
    assert result.x == pytest.approx(0.5, abs=0.02) and "left out" in result.message


def test_a_wrong_shape_is_named():
    transposed = NonlinearConstraint(
        weighted, 1, 1, jac=lambda x, rng, batch_size: weights(x, rng, batch_size).T
    )
    with pytest.raises(UsageError, match=r"jac of constraints\[0\] returned shape"):
        nearest(transposed)


def test_a_wrong_jacobian_is_found():
    wrong = NonlinearConstraint(
        weighted, 1, 1, jac=lambda x, rng, batch_size: weights(x, rng, batch_size) * [1, -1]
    )
    with pytest.raises(UsageError, match=r"jacobian\[0, 1\]"):
        nearest(wrong, options={"check_derivatives": True})
    assert nearest(at_least(1), options={"check_derivatives": True, "max_gradients": 200}).noisy


@pytest.mark.slow
@pytest.mark.parametrize("stop", [1, 4, 8])
@pytest.mark.parametrize(
    "constraint", [disc(2.5), FORMS["one draw a call"]], ids=["disc", "single"]
)
def test_a_resumed_run_repeats_the_whole_one(tmp_path, stop, constraint):
    options = {"max_gradients": 3000, "confidence": 0.9}
    whole = nearest(constraint, x0=[3.0, 1.0], options=options)
    options |= {"checkpoint": tmp_path / "run.npz", "checkpoint_interval": 0, "resume": True}
    assert (
        nearest(constraint, x0=[3.0, 1.0], options=options | {"max_iterations": stop}).nit == stop
    )
    resumed = nearest(constraint, x0=[3.0, 1.0], options=options)
    assert np.array_equal(resumed.x, whole.x) and resumed.gap == whole.gap


def test_a_resumed_run_still_knows_of_undeclared_noise(tmp_path):
    rng = np.random.default_rng(0)
    noisy = {"type": "eq", "fun": lambda x: x.sum() - 1 + 1e-3 * rng.normal(), "jac": np.ones_like}
    options = {"checkpoint": tmp_path / "run.npz", "checkpoint_interval": 0, "resume": True}
    nearest(noisy, options=options | {"max_iterations": 3})
    result = nearest(noisy, options=options)
    assert result.success and result.x == pytest.approx(0.5, abs=1e-4)


def mixed(**fields):
    given = {
        "x0": [0.0, 0.0],
        "gradient": lambda x: 2 * x,
        "constraints": lambda x: [x[0] - 3 * x[1]],
        "sample_constraints": weighted,
        "constraint_lower": [0, 1],
        "constraint_upper": [0, np.inf],
    }
    return Problem(**given | fields)


def test_a_problem_never_shows_the_solver_its_true_means():
    problem = mixed(mean_constraints=lambda x: 1 / 0, mean_jacobian=lambda x: 1 / 0)
    result = solve(problem)
    assert problem.sampled.tolist() == [False, True] and abs(result.x @ [1, -3]) <= 1e-7
    assert (np.abs(result.x - [0.75, 0.25]) <= 2 * result.x_error).all()
    assert check_derivatives(mixed(sample_jacobian=weights))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sample_constraints": None, "sample_jacobian": weights}, "sample_constraints is missing"),
        ({"sampled": [True, True]}, "mean_constraints"),
        ({"sampled": [0, 2]}, "mask"),
        ({"constraint_lower": [0, 1, 2]}, "one number or 2"),
        ({"sample_constraints": 3}, "must be a function"),
    ],
)
def test_a_problem_that_is_described_wrongly(fields, message):
    with pytest.raises(UsageError, match=message):
        mixed(**fields)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["jax", "torch"])
@pytest.mark.parametrize("batched", [True, False])
def test_automatic_derivatives(library, batched):
    import offo_framework
    from offo_framework.problems.calls import seeds

    module = pytest.importorskip(library)
    array = module.as_tensor if library == "torch" else np.asarray

    def batch(x, rng, batch_size):
        return (array(rng.normal(1, 1, (batch_size, 2))) * x).sum(1)

    def one(x, rng):
        return batch(x, rng, 1)

    build = getattr(offo_framework, f"from_{library}")
    if batched:
        problem = build(
            lambda x: x @ x,
            [0.0, 0.0],
            lambda x: x[0] - 3 * x[1],
            sample_constraints=batch,
            constraint_lower=[0, 1],
            constraint_upper=[0, 1],
        )
    else:
        problem = build(lambda x: x @ x, [0.0, 0.0], one, constraint_lower=1)
    x, expected = np.array([1.0, 2.0]), weights(np.zeros(2), np.random.default_rng(0), 3)
    drawn = [
        f(x, np.random.default_rng(0), 3)
        for f in (problem.sample_constraints, problem.sample_jacobian)
    ]
    if not batched:  # each call has a generator of its own
        own = map(np.random.default_rng, seeds(np.random.default_rng(0), 3))
        expected = np.vstack([weights(x, rng, 1) for rng in own])
    assert drawn[0] == pytest.approx(expected @ x[:, None])
    assert drawn[1] == pytest.approx(expected[:, None])
    assert problem.sampled.tolist() == ([False, True] if batched else [True])
    if library == "torch":
        result = solve(problem, options={"max_gradients": 300})
        assert result.x == pytest.approx([0.75, 0.25] if batched else 0.5, abs=0.2)


@pytest.mark.parametrize("level", [1e-6, 1e-2])
@pytest.mark.parametrize("replay", ["true", "false"])
def test_noise_added_to_a_published_problem(level, replay):
    """Hock and Schittkowski's problem 71."""
    overrides = [
        "noise=constraints",
        f"noise.constraint_level={level}",
        f"sampling.replay={replay}",
    ]
    result = solve(registry.build("problem", {"option": "hs71"}), overrides=overrides)
    assert result.success and result.fun == pytest.approx(17.0140173, abs=max(level / 5, 2e-7))
    assert abs(result.x @ result.x - 40) < 2 * result.violation_error + result.violation < level / 3


def test_a_gap_within_its_error_that_needs_a_long_step_does_not_collapse_the_radius():
    """The equalities of this problem nearly repeat each other."""
    for seed in range(3):
        keys = ["stopping.max_gradients=2000", f"seed={seed}"]
        assert min(solve(sampled("survey_weights"), overrides=keys).history["radius"]) > 1e-4


@pytest.mark.parametrize("seed", [2, 18])
def test_a_violation_that_a_short_step_reduces_is_not_called_infeasible(seed):
    """On these seeds the search for a feasible point falters among the kinks."""
    assert solve(sampled("capped_tail_risk"), overrides=[f"seed={seed}"]).reason != "infeasible"
