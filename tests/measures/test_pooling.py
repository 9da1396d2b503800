"""The pool, the probes and the account, against the statistics that they stand for."""

import numpy as np
import pytest
from offo_framework.measures.account import CAUTION, Outlook, account, plausible_errors, root_of
from offo_framework.measures.draws import Draws
from offo_framework.measures.pool import Pool
from offo_framework.measures.probes import Site
from offo_framework.measures.reading import read
from offo_framework.measures.shrinkage import combine
from scipy.signal import lfilter
from scipy.stats import chi2

from offo_framework.subproblems.program import Program
from offo_framework.subproblems.router import Router


def pooled(*batches):
    pool = Pool()
    for rows in batches:
        pool.add(Draws(rows))
    return pool


def test_a_pool_at_rest_is_the_plain_mean_even_of_rare_events():
    rows = 1.0 - 200 * (np.random.default_rng(0).random((6000, 3)) < 0.01)
    pool = pooled(*np.split(rows, [10, 30, 100, 1000]))
    assert pool.mean == pytest.approx(rows.mean(axis=0)) and (pool.counts == 6000).all()
    assert pool.variance == pytest.approx(rows.var(axis=0) / 6000, rel=0.02)
    assert pool.rarity == pytest.approx(1 / (2 * np.pi * 0.01), rel=0.2)


def test_a_doubtful_move_discounts_the_pool():
    pool = pooled(np.random.default_rng(0).normal(size=(1000, 2)))
    before = pool.variance
    pool.carry(np.ones(2), before, np.ones(2))
    assert pool.variance == pytest.approx(2 * before)


def test_common_noise_cancels_whatever_the_entries_doubts():
    rng = np.random.default_rng(0)
    first, second = (100 * rng.normal(size=(200, 1)) + rng.normal(size=(200, 3)) for _ in range(2))
    pool = pooled(first)
    pool.carry(np.zeros(3), np.array([1e4, 0.0, 0.0]), np.ones(3))
    pool.add(Draws(second))
    assert np.ptp(pool.mean) < 0.4


@pytest.mark.parametrize("coefficient", [0.0, 0.5, 0.95])
def test_the_variance_allows_for_correlation_in_time(coefficient):
    shocks = np.random.default_rng(0).normal(size=(20_000, 4))
    draws = Draws(lfilter([1], [1, -coefficient], shocks, axis=0))
    assert draws.variance == pytest.approx(np.full(4, (1 - coefficient) ** -2), rel=0.35)


@pytest.mark.parametrize("kinked", [False, True])
def test_a_survey_finds_a_regressions_hessian(kinked):
    """Least squares or least absolute deviations, on correlated features in odd units."""
    rng, n = np.random.default_rng(0), 8
    mixing = (np.eye(n) + 1.0) * np.geomspace(0.01, 100, n)
    truth = mixing.T @ mixing * (np.sqrt(2 / np.pi) if kinked else 1.0)

    def samples(x, features, errors):
        residuals = features @ x - errors
        return features * (np.sign(residuals) if kinked else residuals)[:, None]

    def draw(count):
        return rng.normal(size=(count, n)) @ mixing, rng.normal(size=count)

    def differences(step, count):
        data = draw(count)
        return Draws(samples(step, *data) - samples(0 * step, *data))

    pool, far = pooled(samples(np.zeros(n), *draw(2000))), np.full(n, np.inf)
    site = Site(far, far, np.full(n, 1e3), 0.3, np.diag(3 * truth.diagonal()), pool, True)
    site.hessian = combine(read(site, differences, 50), site.hessian, pool)[0]
    reading = read(site, differences, 150)
    ratios = np.linalg.eigvals(np.linalg.solve(truth, combine(reading, site.hessian, pool)[0])).real
    assert ratios.min() > 0.55 and ratios.max() < 1.6
    assert (reading.roughness > 0.9) if kinked else (reading.roughness < 0.2)


def outlook(hessian, cost, convex=None, lower=-100.0):
    n, none = len(cost), np.zeros(0)
    box = np.full(n, lower), np.full(n, 100.0)
    program = Program(
        cost, hessian if convex is None else convex, np.zeros((0, n)), none, none, *box
    )
    return Outlook(program, np.full(n, 99.0), hessian, lambda step: 0.0, 1e-12)


@pytest.mark.parametrize("n", [1, 3, 12])
def test_the_account_is_the_sandwich_formula(n):
    """With the noise shaped like the Hessian, twice the gap has the χ² law."""
    root = np.random.default_rng(n).normal(size=(n, n)) + 3 * np.eye(n)
    hessian = root.T @ root
    errors = plausible_errors(root_of(1e-4 * hessian))
    found = account(outlook(hessian, np.zeros(n)), errors, Router())
    assert found.gap == pytest.approx(CAUTION * 1e-4 * chi2.ppf(0.95, n) / 2, rel=0.3)
    deviations = np.sqrt(CAUTION * 1e-4 * np.linalg.inv(hessian).diagonal())
    assert found.x_error == pytest.approx(1.96 * deviations, rel=0.35)


def test_a_bound_that_is_surely_pressed_on_leaves_no_gap():
    model = outlook(np.eye(1), np.ones(1), lower=0.0)
    found = account(model, plausible_errors(np.array([[0.1]])), Router())
    assert found.gap <= found.rounding and found.x_error[0] == 0


def test_negative_curvature_leaves_the_gap_unbounded():
    model = outlook(-np.eye(1), np.array([1e-3]), convex=np.eye(1))
    assert account(model, plausible_errors(np.array([[1e-6]])), Router()).gap == np.inf
    assert model.saddle_gain(np.zeros((0, 1))) == pytest.approx(100**2 / 2)


def test_two_draws_from_a_tail_do_not_wipe_the_pool():
    pool = Pool()
    pool.add(Draws(np.random.default_rng(0).exponential(size=(200, 1))))
    pool.add(Draws(np.array([[5.0], [5.5]])))
    assert pool.count == 202 and pool.mean[0] < 1.3


@pytest.mark.parametrize("count", [8, 5000])
def test_the_spread_is_the_covariances_root_once_correlations_can_be_trusted(count):
    rng, sizes = np.random.default_rng(0), np.array([1.0, 30.0, 2.0])
    rows = (rng.standard_normal((count, 1)) + 0.1 * rng.standard_normal((count, 3))) / sizes
    root = pooled(rows).spread(sizes) * np.outer(sizes, sizes)
    expected = np.cov(rows * sizes, rowvar=False) / count
    expected = expected if count > 8 else np.diag(expected.diagonal())
    assert root @ root == pytest.approx(expected, rel=1e-3, abs=1e-12)
