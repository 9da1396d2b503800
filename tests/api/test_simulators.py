"""Simulations that return values only. Each answer is known in closed form."""

import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq
from scipy.stats import norm

from offo_framework import minimize
from offo_framework.errors import UsageError
from offo_framework.estimation.gradients import hessian

CENTRE = np.array([1.0, -2.0, 0.5])


def bowl(x, rng):
    """The mean is |x − CENTRE|² + 3."""
    return float(((x - CENTRE - rng.standard_normal(3)) ** 2).sum())


def excess(result):
    return float(((result.x - CENTRE) ** 2).sum())


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x, rng):
        self.calls += 1
        return self.function(x, rng)


def simulate(fun, calls, seed=0, x0=(4.0, 3.0, -2.0), options=(), **arguments):
    options = {"max_evaluations": calls, "seed": seed, **dict(options)}
    return minimize(fun, x0, options=options, **arguments)


def steps(x, rng):
    """The number of entries that miss their targets by more than 1."""
    return float((np.abs(x - CENTRE - rng.standard_normal(3)) > 1).sum())


@pytest.mark.slow
def test_no_budget_is_exceeded():
    rng = np.random.default_rng(0)
    plane = LinearConstraint(np.ones(3), 0, 0)
    for seed, calls in enumerate(np.geomspace(30, 1500, 24).astype(int).tolist()):
        fun = Counted([bowl, steps, lambda x, _: bowl(x, rng)][seed % 3])
        result = simulate(fun, calls, seed, constraints=plane if seed % 2 else ())
        assert fun.calls == result.nfev <= calls


@pytest.mark.parametrize("method", ["auto", "adic", "stradic", "adswitch", "funnel", "ir"])
@pytest.mark.parametrize("jac", [None, True, lambda x: 4 * (x - CENTRE) ** 3])
def test_the_budget_holds_for_exact_functions_too(method, jac):
    calls = []

    def fun(x):
        calls.append(x)
        value = ((x - CENTRE) ** 4).sum()
        return (value, 4 * (x - CENTRE) ** 3) if jac is True else value

    options = {"max_evaluations": 25, "max_iterations": 60}
    result = minimize(fun, [40.0, 30.0, -20.0], jac=jac, method=method, options=options)
    assert result.nfev <= len(calls) <= 25


def test_a_spent_budget_is_named():
    result = simulate(bowl, 200, options={"optimality": 0})
    assert (result.success, result.status) == (False, 2)
    assert "max_evaluations" in result.message


def test_a_budget_without_room_for_a_gradient_is_refused():
    with pytest.raises(UsageError, match="max_evaluations"):
        simulate(bowl, 3)


@pytest.mark.slow
def test_a_few_hundred_calls_end_near_the_solution():
    """The start's excess is 40. The minimizer of 300 / 4 draws would have 0.04."""
    results = [simulate(bowl, 300, seed) for seed in range(10)]
    assert np.median([excess(result) for result in results]) < 0.3
    assert max(excess(result) for result in results) < 2


def test_the_gap_covers():
    results = [simulate(bowl, 4000, seed, options={"optimality": 0}) for seed in range(10)]
    assert sum(excess(result) <= result.gap for result in results) >= 9
    assert np.median([result.gap for result in results]) < 0.1
    assert np.mean([result.fun for result in results]) == pytest.approx(3, abs=0.5)


@pytest.mark.slow
def test_a_rare_event_is_seen():
    """Each draw is flat but for one jump, so short differences see only the 0.05."""
    best = math.sqrt(-2 * math.log(0.05 * math.sqrt(2 * math.pi)))

    def mean(x):
        return norm.sf(x) + 0.05 * x

    def fun(x, rng):
        return float(rng.standard_normal() > x[0]) + 0.05 * x[0]

    results = [simulate(fun, 20_000, seed, [1.0], bounds=[(0, 5)]) for seed in range(4)]
    for result in results:
        assert abs(result.x[0] - best) < 0.2
        assert mean(result.x[0]) - mean(best) <= 3 * result.gap
    assert sum(abs(r.x[0] - best) <= r.x_error[0] for r in results) >= 3


def test_fixed_differences_miss_the_jump():
    """This is the ablation of the test above."""
    result = simulate(
        lambda x, rng: float(rng.standard_normal() > x[0]) + 0.05 * x[0],
        2000,
        x0=[1.0],
        bounds=[(0, 5)],
        overrides=["differences=fixed"],
    )
    assert result.x[0] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("takes_rng", [True, False])
def test_noise_that_no_generator_fixes_is_averaged(takes_rng):
    own = np.random.default_rng(1)
    fun = (lambda x, rng: bowl(x, own)) if takes_rng else (lambda x: bowl(x, own))
    results = [simulate(fun, 10_000, seed) for seed in range(9)]
    assert np.median([excess(result) for result in results]) < 0.5
    assert all(excess(result) <= 3 * result.gap for result in results)


def test_failed_calls_are_left_out():
    def fun(x, rng):
        return math.nan if rng.random() < 0.1 else bowl(x, rng)

    result = simulate(fun, 4000)
    assert excess(result) < 0.1 and math.isfinite(result.fun)
    assert "failed" in result.message


def test_a_region_that_always_fails_is_left():
    def fun(x, rng):
        return math.nan if x[0] < 0 else bowl(x, rng)

    assert excess(simulate(fun, 3000, x0=[30.0, 3.0, -2.0])) < 0.1


def test_a_simulation_that_never_works_is_an_error():
    with pytest.raises(UsageError, match=r"NaN|not finite"):
        simulate(lambda x, rng: math.nan, 3000)


def test_a_chance_constraint_needs_only_its_indicator():
    """The cheapest stock that meets a normal demand nine times in ten."""
    short = NonlinearConstraint(lambda x, rng: float(rng.normal(10, 2) > x[0]), -np.inf, 0.1)
    best = brentq(lambda x: norm.sf(x, 10, 2) - 0.1, 0, 30)
    options = {"max_gradients": 4000, "seed": 0}
    result = minimize(
        np.sum, [11.0], jac=np.ones_like, bounds=[(0, 30)], constraints=short, options=options
    )
    assert abs(result.x[0] - best) <= 1.5 * result.x_error[0] < 1


def test_bounds_hold_in_every_call():
    seen = []

    def fun(x, rng):
        seen.append(x)
        return steps(x, rng)

    simulate(fun, 2000, x0=[0.2, 0.0, 0.5], bounds=[(0, 0.4), (-1, 1), (0.5, 0.5)])
    assert (np.min(seen, axis=0) >= [0, -1, 0.5]).all()
    assert (np.max(seen, axis=0) <= [0.4, 1, 0.5]).all()


def test_two_depots_that_start_at_one_site_part():
    """Calls come evenly from [0, 4], and go to the nearer depot. The best sites are 1 and 3."""

    def distance(x, rng):
        return float(((x[:, None] - rng.uniform(0, 4, 10)) ** 2).min(axis=0).mean())

    for seed in range(3):
        result = simulate(distance, 600, seed, x0=[1.5, 1.5], bounds=[(0, 4)] * 2)
        assert sorted(result.x) == pytest.approx([1, 3], abs=0.25)


def test_a_small_variable_does_not_hold_the_others_back():
    best = np.array([1400.0, 0.004])

    def cost(x, rng):
        return float(((np.log(x / best) - 0.05 * rng.standard_normal(2)) ** 2).sum())

    for seed in range(5):
        bounds = [(1, None), (1e-5, None)]
        result = simulate(cost, 200, seed, x0=[600, 0.002], bounds=bounds)
        assert result.x == pytest.approx(best, rel=0.05)


@pytest.mark.slow
def test_the_last_calls_do_not_undo_a_good_answer():
    """A newsvendor far below the demand sees straight lines at first, and kinks only later."""

    def cost(x, rng):
        return float(x[0] - 4 * min(x[0], rng.normal(120, 20)))

    best = norm.ppf(0.75, 120, 20)
    for seed in range(12):
        result = simulate(cost, 1000, seed, x0=[50.0], bounds=[(0, None)])
        assert result.x[0] == pytest.approx(best, abs=8)


def test_noise_that_grows_with_x_does_not_hide_a_violation():
    """The mean of the constraint is |x|², and one draw's deviation is as large. The calls
    buy 380 samples, so the answer is rough."""
    n = 20
    risk = NonlinearConstraint(lambda x, rng: (rng.standard_normal(n) @ x) ** 2, -np.inf, 1)
    squares = [
        (simulate(lambda x: -x.sum(), 8000, seed, np.zeros(n), constraints=risk).x ** 2).sum()
        for seed in range(4)
    ]
    assert min(squares) > 0.5 and max(squares) < 3


@pytest.mark.slow
@pytest.mark.parametrize("calls", [400, 3000])
def test_a_staircase_is_descended(calls):
    """Every tread is flat, and every draw jumps at the same places."""

    def cost(x, rng):
        return float(((np.round(x) - 7) ** 2).sum() + rng.normal())

    for seed in range(4):
        result = simulate(cost, calls, seed, x0=[9.0, 5.0, 12.0], bounds=[(0, 30)] * 3)
        assert np.abs(np.round(result.x) - 7).sum() <= (calls < 1000)


@pytest.mark.slow
def test_whole_order_sizes_are_found():
    """The first step takes the first size to zero, where a window sees no change."""
    means, deviations = np.array([7, 12, 20]), np.array([2, 3, 4])

    def cost(x, rng):
        order = np.round(x)
        return float((order - 4 * np.minimum(order, rng.normal(means, deviations))).sum())

    ends = [simulate(cost, 3000, s, [15.0, 5.0, 12.0], bounds=[(0, 50)] * 3).x for s in range(12)]
    errors = np.sort(np.abs(ends - norm.ppf(0.75, means, deviations)).max(axis=1))
    assert np.median(errors) < 1.2
    assert errors[-2] < 2  # about one run in 25 is further off


def test_the_edge_of_a_drop_is_approached_where_there_is_no_noise():
    """Each unit begun earns 9, up to three of them. A wide window would stop half a unit short."""

    def cost(x, rng):
        return float((5 * x - 9 * np.minimum(np.ceil(x), 3)).sum() + rng.normal())

    result = simulate(cost, 1500, x0=[3.0, 2.8], bounds=[(0, None)] * 2)
    assert (result.x > 2).all() and (result.x < 2.15).all()


@pytest.mark.slow
@pytest.mark.xfail(reason="The regression ends up to 0.45 short of a jump in the mean, not 0.35.")
def test_no_step_is_taken_blindly_when_the_calls_end_after_a_late_jump():
    def cost(x, rng):
        return float(((x - 7) ** 2 + 3 * (x > 6.5)).sum() + rng.normal())

    for seed in range(6):
        result = simulate(cost, 3000, seed, x0=[9.0, 5.0, 12.0], bounds=[(0, 30)] * 3)
        assert result.x == pytest.approx([6.75] * 3, abs=0.6)


def claims(x, rng):
    """Poisson regression on a distance of up to 20,000. The best x is (0.2, 5e-5)."""
    distance = rng.uniform(0, 20_000)
    score = x[0] + distance * x[1]
    with np.errstate(over="ignore"):
        return float(np.exp(score) - rng.poisson(math.exp(0.2 + 5e-5 * distance)) * score)


def test_a_steep_rise_is_no_jump():
    for seed in range(4):
        result = simulate(claims, 3000, seed, x0=[0.0, 0.0])
        assert result.choices["differences"] == "short"
        assert result.x[0] + 10_000 * result.x[1] == pytest.approx(0.7, abs=0.15)


@pytest.mark.slow
def test_windows_that_overflow_at_the_start_are_narrowed():
    for seed in range(3):
        result = simulate(claims, 600, seed, x0=[0.0, 0.0], overrides=["differences.common=false"])
        assert result.nit > 1 and abs(result.x[1]) < 1e-2


@pytest.mark.slow
def test_a_pole_on_a_bound_is_no_jump_and_teaches_no_curvature():
    """The best shares go with the roots of the weights, and the start's excess is 50."""
    weights = np.arange(1, 6) ** 2

    def delay(x, rng):
        return float((rng.lognormal(-0.125, 0.5, 5) * weights / np.maximum(x, 1e-9)).sum())

    simplex = {"bounds": [(0, 1)] * 5, "constraints": LinearConstraint(np.ones(5), 1, 1)}
    for seed, (calls, way) in enumerate([(3000, "wide"), (3000, "wide"), (9000, "short")]):
        result = simulate(delay, calls, seed, x0=[0.2] * 5, **simplex)
        assert result.choices["differences"] == way
        assert (weights / result.x).sum() - 225 < 1


def test_a_huge_value_is_a_failed_call():
    def fun(x, rng):
        return 1e300 if x[0] < 0 else steps(x, rng) + bowl(x, rng)

    assert excess(simulate(fun, 3000, x0=[30.0, 3.0, -2.0])) < 0.5


@pytest.mark.slow
def test_a_well_that_the_first_windows_span_is_found():
    """In thousandths, every part misses its tolerance at both ends of those windows."""

    def missed(x):
        return float((norm.sf(1 + CENTRE - x) + norm.cdf(CENTRE - 1 - x)).sum())

    results = [simulate(lambda x, rng: steps(1000 * x, rng), 4000, s, [0, 0, 0]) for s in range(15)]
    gaps = [missed(1000 * result.x) - missed(CENTRE) for result in results]
    assert np.median(gaps) < 0.1  # the start's is 0.79
    assert not any(r.success and gap > 3 * r.gap for r, gap in zip(results, gaps, strict=True))


def test_a_narrow_well_far_from_zero_claims_nothing_at_the_start():
    def fun(x, rng):
        return float(abs(1000 * (x[0] - 10) - 1 - rng.standard_normal()) > 1)

    assert not any(simulate(fun, 3000, seed, [10.0]).success for seed in range(3))


def test_a_stretch_without_an_event_is_left_for_its_end():
    """Far beyond the best x, every draw is one straight line."""

    def fun(x, rng):
        return float(rng.standard_normal() > x[0]) + 0.05 * x[0]

    result = simulate(fun, 1500, x0=[8.0], bounds=[(6.1, 20)])
    assert result.success and result.x[0] == pytest.approx(6.1)


@pytest.mark.slow
def test_a_variable_that_starts_at_a_point_of_symmetry_keeps_its_size():
    """The first variable's window has level ends, as it would around a well."""

    def fun(x, rng):
        return (x[0] - x[1]) ** 2 + steps(x[1], rng)

    for seed in range(3):
        result = simulate(fun, 500, seed, [0, 0])
        assert result.choices["differences"] == "wide"
        assert "variables" not in result.choices.get("scaling", "")


@pytest.mark.slow
def test_samples_that_are_all_alike_make_room_for_the_search_for_jumps():
    """Short steps end on the bound, where a search's draw jumps about once in 15."""

    def fun(x, rng):
        return x[0] ** 2 + float(rng.normal() > x[1]) + 0.2 * x[1]

    for seed in range(8):
        result = simulate(fun, 3000, seed, [0, 0], bounds=[(None, None), (0, 5)])
        assert result.choices["differences"] == "wide"


@pytest.mark.slow
def test_discrete_values_without_a_generator_are_found_to_be_random():
    """Two calls at one point agree three times in four."""
    for seed in range(8):
        own = np.random.default_rng(seed)
        fun = lambda x, own=own: float(own.normal() > x[0]) + 0.05 * x[0]  # noqa: E731
        result = simulate(fun, 1000, x0=[1.0], bounds=[(0, 5)])
        true_gap = norm.sf(result.x[0]) + 0.05 * result.x[0] - norm.sf(2.038) - 0.05 * 2.038
        assert result.choices["differences"] == "wide"
        assert not result.success or true_gap <= 3 * result.gap


@pytest.mark.slow
def test_noise_that_vanishes_at_the_start_is_found():
    own = np.random.default_rng(0)

    def fun(x):
        return float(((x - CENTRE) ** 2).sum() + own.standard_normal(3) @ x)

    results = [simulate(fun, 3000, seed, x0=[0, 0, 0]) for seed in range(5)]
    assert np.median([excess(result) for result in results]) < 0.3


@pytest.mark.parametrize("method", ["auto", "adic", "stradic", "funnel", "ir"])
def test_a_function_that_turns_random_in_the_run_keeps_its_budget(method):
    own, calls = np.random.default_rng(0), []

    def fun(x):
        calls.append(x)
        return float(((x - CENTRE) ** 4).sum() + (x[0] < 3) * 0.1 * own.normal())

    result = minimize(fun, [4.0, 3.0, -2.0], method=method, options={"max_evaluations": 1500})
    assert len(calls) <= 1500
    assert not result.success or ((result.x - CENTRE) ** 4).sum() <= 3 * result.gap
    if method == "auto":
        assert result.choices["differences"] == "wide" and excess(result) < 1.5


def test_a_look_for_saddles_does_not_spend_the_last_calls():
    """With 40 variables no Hessian is measured, and 20 products would cost half the calls."""
    centre, spent = np.linspace(1, 2, 40), []
    fun = Counted(lambda x, rng: float(((x - centre - rng.standard_normal(40)) ** 2).sum()))
    simulate(fun, 30_000, x0=centre + 1, callback=lambda x: spent.append(fun.calls))
    assert spent[-1] > 28_500


def test_kept_draws_that_have_missed_a_rare_event_are_not_fitted_for_ever():
    """Logistic regression on an event of chance 1%. Without one, the intercept runs off."""

    def loss(x, rng):
        features, sign = np.array([1.0, *rng.normal(size=2)]), 1 if rng.random() < 0.01 else -1
        return float(np.logaddexp(0, -sign * features @ x))

    for seed in range(4):
        result = simulate(loss, 6000, seed, x0=np.zeros(3))
        assert result.x[0] == pytest.approx(math.log(1 / 99), abs=2)


def test_rounding_is_not_read_as_a_function_without_kinks(monkeypatch):
    """The 95% quantile of a line, all of whose curvature comes from kinks. If a measurement that
    met none called it smooth, the next probes would be too short to meet any."""
    readings, read = [], hessian.measure

    def loss(x, rng):
        feature = rng.normal()
        miss = 20 + 3 * feature + 10 * rng.normal() - x[0] - x[1] * feature
        return max(0.95 * miss, -0.05 * miss)

    monkeypatch.setattr(hessian, "measure", lambda *a: readings.append(read(*a)) or readings[-1])
    for seed in range(4):
        simulate(loss, 6000, seed, [0.0, 0.0], {"optimality": 0})
    assert not all(reading.matrix.any() for reading in readings)
    assert min(reading.kinks for reading in readings) > 0.9


@pytest.mark.slow
def test_no_step_leaves_a_narrow_well_for_the_plateau_around_it():
    """The well's depth is 100, and the second variable can gain at most 5."""

    def fun(x, rng):
        price, order = rng.normal([100.0, 60.0], [3.0, 8.0])
        return -100.0 * (abs(x[0] - price) < 8) - 0.5 * (x[0] < 90) - 5.0 * (abs(x[1] - order) < 15)

    ends = [simulate(fun, 600, seed, [102.0, 45.0]).x[0] for seed in range(40)]
    assert np.count_nonzero(np.abs(np.array(ends) - 100) < 7) >= 38


@pytest.mark.slow
@pytest.mark.parametrize("as_mean", [False, True])
def test_a_simulated_constraint_is_known_better_than_its_jacobians_show(as_mean):
    """With 20 variables the calls buy 270 Jacobians. Their draws alone leave an interval of 0.3."""
    calls = []

    def load(x, rng, batch_size):
        calls.append(batch_size)
        draws = x.sum() + rng.standard_normal((batch_size, 1))
        return draws.mean(axis=0) if as_mean else draws

    result = minimize(
        lambda x: ((x - 1) ** 2).sum(),
        np.zeros(20),
        jac=lambda x: 2 * (x - 1),
        constraints=NonlinearConstraint(load, -np.inf, 10),
        options={"max_evaluations": 6000, "optimality": 0},
    )
    assert sum(calls) <= 6000
    assert abs(result.x.sum() - 10) < result.violation_error < 0.2


def test_a_start_near_a_bound_does_not_shift_the_answer():
    """The curvatures are 2 and 200, and a bound makes the first runs lopsided."""

    def fun(x, rng):
        return (x[0] - 5) ** 2 + 100 * (x[1] - 5) ** 2 + 1e-3 * rng.normal()

    bounds, keys = [(3, None), (None, None)], ["differences.common=false"]
    result = simulate(fun, 300, 0, [4, 6], bounds=bounds, overrides=keys)
    assert result.x == pytest.approx([5, 5], abs=0.01)


@pytest.mark.slow
def test_a_cliff_beyond_the_step_does_not_make_it_crawl():
    """Each stock costs 5 a unit, and loses 10 for each whole unit that it lacks of three."""

    def fun(x, rng):
        return float((5 * x - 10 * np.minimum(np.ceil(x), 3)).sum() + rng.normal())

    ends = [simulate(fun, 1000, s, np.full(10, 3.0), bounds=[(0, None)] * 10).x for s in range(11)]
    assert np.median(np.min(ends, axis=1)) > 2
    assert np.median(np.mean(ends, axis=1)) < 2.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", [{"method": "adic"}, {"overrides": ["solver.simulated=null"]}]
)
def test_without_a_regression_draws_that_jump_still_get_a_true_gap(arguments):
    """The mean is skewed about its minimum, so the first window is biased by a tenth."""

    def fun(x, rng):
        return 4.0 * (rng.exponential() > x[0] - 5) + x[0]

    result = simulate(fun, 40_000, x0=[9.0], bounds=[(5, 15)], **arguments)
    true_gap = 4 * math.exp(5 - result.x[0]) + result.x[0] - 6 - math.log(4)
    assert result.choices["differences"] == "wide" and true_gap <= min(result.gap, 0.02)
    assert result.gap < 0.5 and (result.success or "method" in arguments)


@pytest.mark.slow
def test_a_chance_constraint_beside_gradient_samples_succeeds():
    short = NonlinearConstraint(lambda x, rng: float(rng.normal(10, 2) > x[0]), -np.inf, 0.1)
    result = minimize(
        None, [14.0], jac=lambda x, rng: rng.normal(1, 0.1, 1), bounds=[(0, 30)], constraints=short
    )
    assert result.success and abs(result.x[0] - norm.isf(0.1, 10, 2)) <= 1.5 * result.x_error[0]
