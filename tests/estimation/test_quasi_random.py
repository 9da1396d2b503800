"""Scrambled nets against closed forms, and no bias however a function uses its numbers."""

import numpy as np
import pytest
from scipy import stats

from offo_framework.estimation.gradients.draws import Draws
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.quasi.diagnosis import WIDTH, diagnose
from offo_framework.estimation.quasi.sobol import scrambled
from offo_framework.problems.calls import draw_by_draw
from offo_framework.problems.quasi import Points


def test_a_scramble_keeps_the_net_and_makes_each_point_uniform():
    rng = np.random.default_rng(0)
    points = scrambled(rng, 64, 5)
    for rows in 2 ** np.arange(7):
        cells = np.floor(points[:, 0] * rows) * 64 + np.floor(points[:, 1] * 64 / rows)
        assert len(set(cells)) == 64
    last = np.array([scrambled(rng, 6, 3)[-1] for _ in range(2000)])
    assert stats.kstest(last, "uniform").pvalue.min() > 0.01
    assert np.abs(np.corrcoef(last.T) - np.eye(3)).max() < 0.08


def test_the_variance_of_a_linear_mean_is_owens():
    rng = np.random.default_rng(0)
    errors = np.array([scrambled(rng, 32, 4).mean(axis=0) - 0.5 for _ in range(1000)])
    assert errors.var(axis=0) == pytest.approx(1 / (12 * 32**3), rel=0.15)
    assert np.abs(stats.kurtosis(errors)).max() < 0.5


def rejecting(rng, size):
    drawn = rng.normal(size=size)
    while (bad := drawn < 0).any():
        drawn[bad] = rng.normal(size=bad.sum())
    return drawn**2


def with_a_baseline(rng, size):
    drawn = rng.normal(size=size)
    return drawn * (drawn - (drawn.sum() - drawn) / (size - 1))


def compound(rng, size):
    counts = rng.poisson(1, size)
    claims = rng.normal(size=counts.sum())
    return np.bincount(np.repeat(np.arange(size), counts), claims, size) ** 2


def squares(rows):
    """Of mean 1 for independent normal entries, and near 0 for stratified ones."""
    return rows.sum(axis=-1) ** 2 / rows.shape[-1]


def one(x, rng):
    return squares(rng.normal(size=(2, 4)).reshape(4, 2)).mean() * rejecting(rng, 1)[0]


SIZE = 8
#: Each has the mean 1, and is marked if it should get points.
FUNCTIONS = {
    "rows": (lambda rng, size: squares(rng.normal(size=(size, 4))), True),
    "transposed": (lambda rng, size: squares(rng.normal(size=(4, size)).T), True),
    "blocks": (lambda rng, size: squares(rng.normal(size=(size, 2, 2)).reshape(size, 4)), True),
    "mixed up": (lambda rng, size: squares(rng.normal(size=(4, size)).reshape(size, 4)), False),
    "flat": (lambda rng, size: squares(rng.normal(size=4 * size).reshape(size, 4)), False),
    "over steps": (lambda rng, size: sum(rng.normal(size=size) for _ in range(4)) ** 2 / 4, True),
    "over draws": (lambda rng, size: [squares(rng.normal(size=SIZE)) for _ in range(size)], False),
    "as long as the batch": (lambda rng, size: squares(rng.normal(size=(size, SIZE))), True),
    "the other way": (lambda rng, size: squares(rng.normal(size=(SIZE, size)).T), True),
    "shared": (lambda rng, size: squares(rng.normal(size=SIZE)) * rng.exponential(1, size), True),
    "square": (lambda rng, size: squares(rng.normal(size=(size, size)).T), False),
    "spawned": (lambda rng, size: [squares(r.normal(size=SIZE)) for r in rng.spawn(size)], False),
    "rejecting": (rejecting, False),
    "baseline": (with_a_baseline, False),
    "compound": (compound, False),
    "one by one": (lambda rng, size: draw_by_draw(one, (), np.zeros(1), rng, size), True),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_function_is_biased(name):
    """Small batches would show most of a bias, which falls with their size."""
    (function, gains), rng = FUNCTIONS[name], np.random.default_rng(0)

    def batch(seed, size):
        return np.mean(function(seed.generator(size, 0), size), keepdims=True)

    width, axes = diagnose(batch, rng, 20_000)
    assert bool(width) == gains and (width == WIDTH) == (name == "one by one")
    points = (scrambled(rng, SIZE, width or 1)[:, :width] for _ in range(600))
    means = [batch(Points(seed, each, axes), SIZE) for seed, each in enumerate(points)]
    assert abs(np.mean(means) - 1) < 3.5 * stats.sem(means)[0] < 0.25


@pytest.mark.parametrize("function", [stats.norm.ppf, lambda u: 1.0 * (u < 0.3)])
def test_the_covariance_from_blocks_is_that_of_the_mean(function):
    rng, errors, variances = np.random.default_rng(0), [], []
    for _ in range(300):
        mean = RecursiveMean.at(np.zeros(2))
        for size in (16, 64):
            blocks = [rng.permutation(scrambled(rng, size, 2)) for _ in range(4)]
            fresh = Draws(function(np.vstack(blocks)))
            fresh.block, fresh.worth = size, 4 * size**2
            mean = mean.plus(fresh)
        errors.append(mean.mean)
        variances.append(mean.covariance.diagonal())
        assert mean.variance == pytest.approx(variances[-1])
    ratio = np.mean(variances) / np.var(errors)
    assert 0.9 < ratio < 4 and np.mean(variances) < 0.1 * mean.noise.mean() / 320


def test_the_finite_population_correction_is_exact():
    rng, errors, variances = np.random.default_rng(0), [], []
    table = rng.normal(size=(200, 1))
    for _ in range(1500):
        mean, order = RecursiveMean.at(np.zeros(1)), rng.permutation(table)
        for rows, begins in ((order[:60], True), (order[60:150], False)):
            fresh = Draws(rows)
            fresh.population, fresh.begins_pass = 200, begins
            mean = mean.plus(fresh)
        errors.append(mean.mean - table.mean())
        variances.append(mean.variance)
    assert np.mean(variances) == pytest.approx(table.var(ddof=1) * (1 / 150 - 1 / 200), rel=0.02)
    assert np.mean(variances) == pytest.approx(np.mean(np.square(errors)), rel=0.1)
