"""Each statistic's pseudo-values, against SciPy's laws."""

import numpy as np
import pytest
from scipy import stats

from offo_framework import CVaR, Mean, Probability, Quantile, Std, UsageError
from offo_framework.estimation.values.law import Law
from offo_framework.estimation.values.pseudo import at_each_point
from offo_framework.problems.outputs import Outputs

LAW = stats.gamma(3)


def estimate(statistic, y):
    outputs = Outputs(
        draw=None, names=("y",), named=dict, solved=[statistic], reported={}, whole=np.zeros(1)
    )
    return at_each_point(outputs, np.zeros((1, 1)), y[None, :, None])[0, 0]


@pytest.mark.parametrize(
    ("statistic", "true"),
    [
        (Mean("y"), 3),
        (Std("y"), LAW.std()),
        (Quantile("y", 0.95), LAW.ppf(0.95)),
        (Quantile("y", 0.2), LAW.ppf(0.2)),
        (CVaR("y", 0.9), LAW.expect(lb=LAW.ppf(0.9), conditional=True)),
        (CVaR("y", 0.9, lowest=True), LAW.expect(ub=LAW.ppf(0.1), conditional=True)),
        (Probability("y", above=5), LAW.sf(5)),
        (Probability("y", below=2), LAW.cdf(2)),
        (np.log(Std("y") / Mean("y")) - 2 ** -Mean("y"), np.log(3**-0.5) - 1 / 8),
    ],
    ids=lambda each: f"{each!r:.30}",
)
def test_their_mean_is_the_statistic(statistic, true):
    y = LAW.rvs(50_000, random_state=0)
    assert estimate(statistic, y) == pytest.approx(true, rel=0.03)


def test_a_discrete_output_counts_its_events():
    y = np.repeat([0.0, 1.0, 2.0], [70, 20, 10])
    assert estimate(Probability("y", above=1), y) == pytest.approx(0.1)
    assert estimate(Probability("y", below=1), y) == pytest.approx(0.7)


@pytest.mark.parametrize("statistic", ["quantile", "upper_mean"])
def test_an_error_in_the_fitted_location_hardly_reaches_them(statistic):
    """The second point's runs are 0.2 higher, which its fit has missed."""
    y = np.random.default_rng(1).normal(size=40_000) + np.array([[0.0], [0.2]])
    first = np.array([True, False])
    value, influence, _ = getattr(Law(y, np.zeros(2), np.ones(2), first, first, 40_000), statistic)(
        0.9
    )
    assert np.diff((value + influence).mean(axis=1)) == pytest.approx([0.2], abs=0.04)


def test_a_formula_prints_as_it_was_written():
    formula = (Mean("a") - 3) ** 2 / (Std("b") * 2) - (1 - Quantile("c", 0.5))
    assert repr(formula) == "(Mean('a') - 3) ** 2 / (Std('b') * 2) - (1 - Quantile('c', 0.5))"
    assert repr(np.float64(5) >= Mean("a")) == repr(5 >= Mean("a")) == "Mean('a') <= 5"  # noqa: SIM300


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: 1 <= Mean("y") <= 2, "two limits"),
        (lambda: Quantile("y", 95), "as 0.95 does"),
        (lambda: Probability("y"), "needs one number"),
        (lambda: Probability("y", above=1) <= 5, "as 0.05 does"),
        (lambda: abs(Mean("y")), "not smooth"),
        (lambda: Mean("y") + "z", "combines with"),
    ],
)
def test_a_slip_is_refused(write, message):
    with pytest.raises(UsageError, match=message):
        write()
