"""The accumulator, its transport and its schedule, against the statistics that they stand for."""

import numpy as np
import pytest
from scipy.signal import lfilter

from offo_framework import Problem
from offo_framework.estimation.gradients.draws import Draws
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.schedule import Schedule, probes_due
from offo_framework.estimation.gradients.source import NoiseModel, Source
from offo_framework.estimation.gradients.transport import Forecast, compare, reweighted
from offo_framework.estimation.shrinkage import shrinkage
from offo_framework.problems.model import Model, Scale
from offo_framework.problems.oracle import Oracle


def mean_of(*batches):
    mean = RecursiveMean.at(np.zeros(batches[0].shape[1]))
    for rows in batches:
        mean = mean.plus(Draws(rows))
    return mean


def source_of(seed=0, **fields):
    problem = Problem(x0=np.zeros(2), **fields)
    oracle = Oracle(problem, np.random.default_rng(seed))
    oracle.exact_gradient = problem.sample_gradient is None
    source = Source(Model(oracle, Scale.unit(2, problem.m), False), NoiseModel())
    source.diagnose(problem.x0)
    return source


def started(source, count, weights=()):
    mean = RecursiveMean.at(np.zeros(2), len(weights))
    mean.weights = np.array(weights, dtype=float)
    return mean.plus(source.draw(mean.x, count, mean.weights))


def test_at_rest_it_is_the_plain_mean_even_of_rare_events():
    rows = 1.0 - 200 * (np.random.default_rng(0).random((6000, 3)) < 0.01)
    mean = mean_of(*np.split(rows, [10, 30, 100, 1000]))
    assert mean.mean == pytest.approx(rows.mean(axis=0)) and (mean.counts == 6000).all()
    assert mean.variance == pytest.approx(rows.var(axis=0) / 6000, rel=0.02)
    assert mean.rarity == pytest.approx(1 / (6 * 0.01), rel=0.2)
    assert mean.knows_its_variance and not mean_of(rows[:600]).knows_its_variance


def test_variances_add_up_in_a_shift():
    mean = mean_of(np.random.default_rng(0).normal(size=(1000, 2)))
    assert mean.shifted(np.ones(2), mean.variance, np.ones(2)).variance == pytest.approx(
        2 * mean.variance
    )


def test_fading_noise_leaves_the_error_and_discounts_the_samples():
    mean = mean_of(np.random.default_rng(0).normal(size=(1000, 2)))
    faded = mean.shifted(np.zeros(2), np.zeros(2), np.full(2, 0.01))
    assert faded.variance == pytest.approx(mean.variance) and faded.count == pytest.approx(10)


def test_common_noise_cancels_whatever_the_entries_variances():
    rng = np.random.default_rng(0)
    first, second = (100 * rng.normal(size=(200, 1)) + rng.normal(size=(200, 3)) for _ in range(2))
    mean = mean_of(first).shifted(np.zeros(3), np.array([1e4, 10.0, 0.0]), np.ones(3))
    assert np.ptp(mean.plus(Draws(second)).mean) < 0.4


def test_a_surprise_discounts_the_past_but_two_draws_from_a_tail_do_not():
    rng = np.random.default_rng(0)
    past = rng.exponential(size=(200, 1))
    kept = mean_of(past, np.array([[5.0], [5.5]]))
    assert kept.count == 202 and kept.mean[0] < 1.3
    assert mean_of(past, 10 + rng.exponential(size=(50, 1))).mean[0] == pytest.approx(11, abs=0.4)


@pytest.mark.parametrize("coefficient", [0.0, 0.5, 0.95])
def test_the_variance_allows_for_correlation_in_time(coefficient):
    shocks = np.random.default_rng(0).normal(size=(20_000, 4))
    draws = Draws(lfilter([1], [1, -coefficient], shocks, axis=0))
    assert draws.variance == pytest.approx(np.full(4, (1 - coefficient) ** -2), rel=0.35)


@pytest.mark.parametrize("count", [8, 5000])
def test_the_damping_is_the_covariances_root_once_correlations_can_be_trusted(count):
    rng, sizes = np.random.default_rng(0), np.array([1.0, 30.0, 2.0])
    rows = (rng.standard_normal((count, 1)) + 0.1 * rng.standard_normal((count, 3))) / sizes
    root = mean_of(rows).damping(sizes) * np.outer(sizes, sizes)
    expected = np.cov(rows * sizes, rowvar=False) / count
    expected = expected if count > 8 else np.diag(expected.diagonal())
    assert root @ root == pytest.approx(expected, rel=1e-3, abs=1e-12)


def test_shrinkage_is_the_normal_posterior_unless_the_residual_is_a_surprise():
    assert shrinkage(np.array([1.0]), np.array([3.0]), 1.0) == pytest.approx(1 / 4)
    assert shrinkage(np.array([1e6]), np.array([3.0]), 1.0) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("own_generator", [False, True])
def test_common_random_numbers_are_found_out(own_generator):
    own = np.random.default_rng(1)

    def gradient(x, rng, size):
        return x + (own if own_generator else rng).normal(size=(size, 2))

    assert source_of(sample_gradient=gradient).noise.common == (not own_generator)


def test_additive_noise_is_transported_without_loss():
    source = source_of(sample_gradient=lambda x, rng, size: 3 * x + rng.normal(size=(size, 2)))
    source.noise.kinks, mean, end = 0.0, started(source, 1000), np.array([1.0, -2.0])
    change = compare(source, mean, end, 8, None, False)
    assert change.there.count == pytest.approx(1008) and change.bend == pytest.approx(7.5)
    assert change.there.mean == pytest.approx(3 * end + mean.mean, abs=0.02)


def test_the_variance_after_a_step_over_kinks_is_true():
    """The gradient of E|x − ξ| for a uniform ξ on (−1, 1) is x."""

    def gradient(x, rng, size):
        return np.sign(x - rng.uniform(-1, 1, (size, 2)))

    scores, end = [], np.array([0.2, -0.1])
    for seed in range(150):
        source = source_of(seed, sample_gradient=gradient)
        there = compare(
            source, started(source, 400), end, 16, Forecast(0.7 * end, None), True
        ).there
        scores.append((there.mean - end) / np.sqrt(there.variance))
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.3


def circle():
    """The mean of |x − ξ|² is |x|² + 2."""
    return source_of(
        gradient=np.ones_like,
        sample_constraints=lambda x, rng, batch_size: (
            (x - rng.normal(size=(batch_size, 2))) ** 2
        ).sum(axis=1),
        sample_jacobian=lambda x, rng, batch_size: 2 * (x - rng.normal(size=(batch_size, 2))),
    )


def test_sampled_constraints_are_rows_of_the_same_estimate():
    source, end = circle(), np.array([0.3, 0.4])
    source.noise.kinks = 0.0
    there = compare(source, started(source, 4000, [0.5]), end, 8, None, False).there
    truth = np.r_[1 + end, end @ end + 2, 2 * end]
    assert (np.abs(there.mean - truth) < 3 * np.sqrt(there.variance)).all()
    assert there.counts.min() > 3000 and there.objective_gradient == pytest.approx(1)


def test_other_multipliers_give_the_mean_that_they_would_have():
    first, second = (started(circle(), 500, [weight]) for weight in (0.5, 0.6))
    assert reweighted(first, second.weights, True).mean == pytest.approx(second.mean)


def test_the_schedule_keeps_the_budget_and_leaves_a_step_for_the_last_batch():
    oracle = source_of(sample_gradient=lambda x, rng, size: rng.normal(size=(size, 2))).oracle
    oracle.samples, oracle.budget = 0, 20_000
    schedule, batch, batches = Schedule(oracle, 16, 1.5, 0.2), 16, []
    mean = mean_of(np.random.default_rng(0).normal(size=(100, 2)))
    while oracle.remaining > 2 * schedule.one_try:
        batches.append(schedule.affordable(batch, mean))
        oracle.samples += int(batches[-1])
        batch = schedule.next_batch(batch, mean, settling=True)
    assert oracle.remaining == 2 * schedule.one_try and 15 < len(batches) < 50
    assert schedule.next_batch(1000, mean, settling=False) == 500
    oracle.samples = 4000
    assert (probes_due(oracle, 0.15, 2000, 8), probes_due(oracle, 0.15, 2001, 8)) == (600, 0)


def test_after_blocks_no_entry_hides_its_own_error_of_transport():
    rng = np.random.default_rng(0)
    mean = mean_of(rng.normal(size=(64, 5)))
    mean.block_noise, mean.joint_block_noise = mean.noise / 100, mean.joint_noise / 100
    variance = np.array([1e-6, 1e-6, 1e-6, 1e-6, 0.01])
    moved = mean.shifted(np.zeros(5), variance, np.ones(5))
    assert moved.variance == pytest.approx(mean.variance + variance, rel=0.01)
    assert moved.covariance.diagonal() == pytest.approx(moved.variance)
