"""The regression against closed forms, and against what it must cover."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from offo_framework.estimation.values import bandwidth, screening
from offo_framework.estimation.values.design import Region, batch_size, frames
from offo_framework.estimation.values.regression import Regression
from offo_framework.estimation.values.reml import Components
from offo_framework.estimation.values.samples import Samples

REGION = Region(np.array([1.0, -2.0, 30.0]), np.array([[1, 0.5, 0], [0, 0.1, 0], [3, 0, 10.0]]))
SLOPE, HESSIAN = np.array([1.0, -20, 0.1]), np.array([[2, 1, 0], [1, 300, 0.5], [0, 0.5, 0.02]])


def quadratic(x, rng=None):
    d = x - REGION.centre
    return 7 + SLOPE @ d + d @ HESSIAN @ d / 2


def fit(function, seed=0, batches=4, runs=35):
    rng, samples = np.random.default_rng(seed), Samples()
    for batch in range(batches):
        u, labels, repeats = frames(3, runs, rng, by_pairs=False)
        points, labels = REGION.centre + u @ REGION.shape.T, labels + 100 * batch
        values = [
            [[function(x, np.random.default_rng([seed, label, k]))] for k in range(repeats)]
            for x, label in zip(points, labels, strict=True)
        ]
        samples += Samples.of(points, labels, np.array(values))
    regression = Regression(REGION, samples)
    return Regression(REGION, samples, regression.logs)


def test_reml_gives_the_analysis_of_variance():
    """In a balanced one-way layout, the two agree (Searle, Casella and McCulloch, 1992)."""
    rng, groups, size = np.random.default_rng(0), 40, 6
    table = 5 + 2 * rng.standard_normal((groups, 1)) + rng.standard_normal((groups, size))
    within = table.var(axis=1, ddof=1).mean()
    between = table.mean(axis=1).var(ddof=1) - within / size
    kernel, y = np.kron(np.eye(groups), np.ones((size, size))), table.ravel()
    centre = np.log([between, 5 * within])  # only the second has a vague prior
    model = Components(kernel[None], np.ones((1, y.size)), 0 * y, y, np.zeros(2)).fitted(centre)
    assert model.theta == pytest.approx([between, within], rel=0.08)
    assert model.level == pytest.approx(y.mean())
    assert 1 / model.precision == pytest.approx(model.theta @ [1, 1 / size] / groups)


def test_a_quadratic_is_recovered_through_noise_that_seeds_share():
    regression = fit(lambda x, rng: quadratic(x) + 100 * rng.normal())
    assert regression.gradients[0] == pytest.approx(SLOPE, rel=1e-3)
    assert regression.hessian([1.0]) == pytest.approx(HESSIAN, rel=1e-2, abs=1e-2)
    assert abs(regression.values[0] - 7) < 3 * regression.errors[0, 0] < 100


@pytest.mark.parametrize("shared", [False, True])
def test_the_errors_are_those_of_the_estimates(shared):
    own = np.random.default_rng(1)

    def noisy(x, rng):
        u = REGION.coordinates(x)
        return quadratic(x) + 0.3 * (rng.normal(size=4) @ [1, *u] if shared else own.normal())

    fits = [fit(noisy, seed, batches=3) for seed in range(25)]
    scores = [
        (np.r_[each.values[0], each.gradients[0]] - [7, *SLOPE]) / each.errors[0] for each in fits
    ]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.35


def test_a_surface_has_the_derivatives_that_it_states():
    surface = fit(lambda x, rng: np.exp(np.sin(REGION.coordinates(x))).prod()).surfaces[0]
    u = np.array([0.3, -0.5, 0.2])
    assert surface.gradient(u) == pytest.approx(approx_fprime(u, surface.change), abs=1e-4)
    assert surface.hessian == pytest.approx(approx_fprime(0 * u, surface.gradient, 1e-6), abs=1e-3)
    surface.know_gradient(np.ones(3))
    assert surface.gradient(0 * u) == pytest.approx(1) and not surface.errors[1:].any()


def test_the_fit_does_not_depend_on_the_outputs_unit():
    def rough(x, rng):
        return quadratic(x) + np.sin(1e3 * x.sum())

    plain, scaled = fit(rough), fit(lambda x, rng: 1e-9 * rough(x, rng) + 1e-6)
    assert 1e9 * scaled.gradients[0] == pytest.approx(plain.gradients[0], rel=1e-6)
    assert 1e9 * scaled.errors[0] == pytest.approx(plain.errors[0], rel=1e-6)


def test_the_region_grows_under_noise_and_shrinks_under_bias():
    own, weights = np.random.default_rng(0), np.array([1.0, 0.0])
    noisy = fit(lambda x, rng: own.normal())
    curved = fit(lambda x, rng: np.exp(2 * REGION.coordinates(x)).sum())
    assert bandwidth.radius_factor(noisy, weights, 140, 0.0) > 1
    assert bandwidth.radius_factor(curved, weights, 140, 0.0) < 1


def test_the_region_moves_toward_the_shape_in_which_the_hessian_is_round():
    shape = bandwidth.reshaped(fit(quadratic), np.array([1.0, 0.0]), HESSIAN)
    before, after = (np.linalg.cond(each.T @ HESSIAN @ each) for each in (REGION.shape, shape))
    assert after < before


def test_a_failed_run_leaves_no_trace_of_its_seed():
    """Points and seeds have additive effects, and one cell of their table is missing."""
    table = np.add.outer([0.0, 1, 2, 3, 4, 5, 6], [0.0, 100, 300, 600])[..., None]
    table[0, 3] = np.nan
    values = Samples.of(np.zeros((7, 1)), np.zeros(7), table).values
    assert values[1:, 0] - values[0, 0] == pytest.approx(np.arange(1, 7), abs=17)  # 117 without
    assert values[:, 1].tolist() == [0.25, 0, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("n", [1, 2, 7, 40])
def test_batches_spend_the_budget_and_no_more(n):
    rng = np.random.default_rng(n)
    for budget in np.geomspace(n + 1, 1e5, 15).astype(int).tolist():
        spent = count = 0
        while spent < budget:
            design = frames(n, batch_size(n, spent, budget - spent, False), rng, bool(count % 2))
            spent, count = spent + len(design.u) * design.repeats, count + 1
            assert not design.u[0].any() and len(design.u) <= max(36, 2 * n + 1)
        assert spent == budget and count <= 30


def test_screening_names_the_variables_that_went_too_far():
    u = screening.star(4, 9).u
    values = u[:, 0] + 1e4 * u[:, 1] ** 2 + (u[:, 2] != 0) + np.where(u[:, 3] < 0, np.nan, 0)
    assert screening.too_far(values[:, None, None]).tolist() == [False, True, True, True]
