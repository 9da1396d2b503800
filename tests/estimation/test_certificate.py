"""The certificate, against the sandwich formula."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from offo_framework.estimation.certificate import (
    CAUTION,
    Quadratic,
    certify,
    plausible_errors,
    root_of,
)
from offo_framework.subproblems.program import Program
from offo_framework.subproblems.router import Router


def quadratic(hessian, cost, convex=None, lower=-100.0):
    n, none = len(cost), np.zeros(0)
    box = np.full(n, lower), np.full(n, 100.0)
    program = Program(
        cost, hessian if convex is None else convex, np.zeros((0, n)), none, none, *box
    )
    return Quadratic(program, np.full(n, 99.0), hessian, lambda step: 0.0, 1e-12)


@pytest.mark.parametrize("n", [1, 3, 12])
def test_the_certificate_is_the_sandwich_formula(n):
    """With the noise shaped like the Hessian, twice the gap has the χ² law."""
    root = np.random.default_rng(n).normal(size=(n, n)) + 3 * np.eye(n)
    hessian = root.T @ root
    errors = plausible_errors(root_of(1e-4 * hessian))
    found = certify(quadratic(hessian, np.zeros(n)), errors, Router())
    assert found.gap == pytest.approx(CAUTION * 1e-4 * chi2.ppf(0.95, n) / 2, rel=0.3)
    deviations = np.sqrt(CAUTION * 1e-4 * np.linalg.inv(hessian).diagonal())
    assert found.x_error == pytest.approx(1.96 * deviations, rel=0.35)


def test_a_bound_that_is_surely_pressed_on_leaves_no_gap():
    model = quadratic(np.eye(1), np.ones(1), lower=0.0)
    found = certify(model, plausible_errors(np.array([[0.1]])), Router())
    assert found.gap <= found.rounding and found.x_error[0] == 0


def test_negative_curvature_leaves_the_gap_unbounded():
    model = quadratic(-np.eye(1), np.array([1e-3]), convex=np.eye(1))
    assert certify(model, plausible_errors(np.array([[1e-6]])), Router()).gap == np.inf
    assert model.saddle_gain(np.zeros((0, 1))) == pytest.approx(100**2 / 2)


def test_a_curvature_within_its_error_leaves_only_the_slope_to_bound_the_gap():
    model = replace(quadratic(np.eye(1), np.array([-0.01])), error=lambda step: 2 * step @ step)
    found = certify(model, plausible_errors(np.array([[1e-6]])), Router())
    assert found.gap == pytest.approx(0.01 * 100, rel=0.01) and found.x_error[0] > 50
