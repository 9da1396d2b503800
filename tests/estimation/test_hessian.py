"""The Hessian's estimate, against problems whose Hessian is known."""

import numpy as np
import pytest

from offo_framework import Problem
from offo_framework.estimation.gradients.hessian import HessianEstimate
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.source import NoiseModel, Source
from offo_framework.estimation.gradients.transport import compare
from offo_framework.problems.model import Model, Scale
from offo_framework.problems.oracle import Oracle


def started(gradient, n, count):
    oracle = Oracle(Problem(x0=np.zeros(n), sample_gradient=gradient), np.random.default_rng(0))
    source = Source(Model(oracle, Scale.unit(n, 0), False), NoiseModel())
    mean = RecursiveMean.at(np.zeros(n))
    source.diagnose(mean.x)
    return source, mean.plus(source.draw(mean.x, count, mean.weights))


@pytest.mark.parametrize("kinked", [False, True])
def test_it_finds_a_regressions_hessian(kinked):
    """Least squares or least absolute deviations, on correlated features in odd units."""
    n = 8
    mixing = (np.eye(n) + 1.0) * np.geomspace(1, 1e4, n)
    truth = mixing.T @ mixing * (np.sqrt(2 / np.pi) if kinked else 1.0)

    def gradient(x, rng, size):
        data = rng.normal(size=(size, n + 1))
        features = data[:, :n] @ mixing
        residuals = features @ x - data[:, n]
        return features * (np.sign(residuals) if kinked else residuals)[:, None]

    source, mean = started(gradient, n, 2000)
    hessian = HessianEstimate(np.diag(3 * truth.diagonal()))
    for probes in (800, 2400):
        assert hessian.measure(source, mean, probes).count == probes
    ratios = np.linalg.eigvals(np.linalg.solve(truth, hessian.matrix)).real
    assert ratios.min() > 0.55 and ratios.max() < 1.6
    assert (source.noise.kinks > 0.9) if kinked else (source.noise.kinks < 0.2)
    steps = np.random.default_rng(1).normal(size=(20, n)) @ np.linalg.inv(mixing).T
    misses = [abs(s @ (hessian.matrix - truth) @ s) / hessian.error(mean.x, s) for s in steps]
    assert max(misses) < 3


def test_a_step_that_contradicts_it_sets_the_curvature_along_that_step():
    truth, step = np.diag([4.0, 1.0]), np.array([0.1, 0.2])
    source, mean = started(lambda x, rng, size: truth @ x + rng.normal(size=(size, 2)), 2, 100)
    source.noise.kinks = 0.0
    for factor in (0.1, 10.0):
        hessian = HessianEstimate(factor * np.eye(2))
        hessian.learn(compare(source, mean, step, 8, None, False))
        assert step @ hessian.matrix @ step == pytest.approx(step @ truth @ step)
        assert np.linalg.eigvalsh(hessian.matrix).min() > 0
