"""The report's statistics recover what is known, and find nothing where there is nothing."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import wilcoxon

from offo_framework.assembly import compose, settings
from offo_framework.errors import UsageError
from offo_framework.report import convergence, hits, ranks
from offo_framework.report.build import build_report
from offo_framework.report.comparison import Comparison, narrowed
from offo_framework.report.effects import Analysis
from offo_framework.report.findings import findings
from offo_framework.storage import curves, table
from offo_framework.storage.bundle import Bundle
from offo_framework.storage.sweep_folder import Configuration
from offo_framework.sweeps.worker import solve_row

COSTS = np.unique(np.geomspace(1, 1e4, 41).round())


def row(method, problem, seed, gap, **more):
    known = {"solver": method, "noise": "additive", "configuration": method, "problem": problem}
    known |= {"seed": seed, "status": "gradient_limit", "solved": False, "success": False}
    known |= {"objective": gap, "optimum": 0.0, "judge_stationarity": gap**0.5, "variables": 1}
    known |= {"judge_violation": 0.0, "iterations": 10_000, "gradient_samples": 10_000}
    return dict.fromkeys(table.COLUMNS) | known | {"solve_seconds": 1.0} | more


def curve(gaps):
    """The start has the gap 1, and the last iterate is returned."""
    costs, gaps = np.r_[0, COSTS, COSTS[-1]], np.r_[1, gaps, gaps[-1]]
    columns = costs, costs, 0 * costs, costs / 1e4, 0 * gaps, gaps**0.5, gaps
    return dict(zip(curves.MEASURED, columns, strict=True))


def compared(rows):
    return Comparison(table.Table([], ["solver", "noise"], rows), "solved")


def solved(*overrides, seed=0, problem="hs28"):
    config = settings.defaults() | compose(overrides=overrides) | {"seed": seed}
    config |= {"problem": {"option": problem}, "noise": {"option": "additive", "level": 0.1}}
    return solve_row(config, None, lambda row: None)


@pytest.mark.parametrize(("problems", "seeds"), [(1, 20), (7, 5), (30, 2)])
def test_a_known_ranking_and_ratio_are_recovered(problems, seeds):
    rng, factors = np.random.default_rng(problems), {"a": 36.0, "b": 1.0, "c": 6.0}
    rows = [
        row(method, f"p{p}", seed, 1e-6 * (1 + p) * factor * rng.lognormal(0, 0.5))
        for method, factor in factors.items()
        for p in range(problems)
        for seed in range(seeds)
    ]
    analysis = Analysis(compared(rows))
    first, second, third = analysis.rankings["additive"]
    assert [place.method for place in (first, second, third)] == ["b", "c", "a"]
    for place in (second, third):
        logs = place.ratio.logs
        assert logs.value == pytest.approx(np.log10(factors[place.method]), abs=0.2)
        assert logs.low < logs.value < logs.high < logs.low + 0.4
        assert place.ratio.is_significant
    assert {effect.ratio.measure for effect in analysis.effects} == {"true_gap", "stationarity"}
    assert next(findings(compared(rows), analysis)).startswith("Under additive, b ranks first")


def test_the_interval_is_what_the_signed_rank_test_does_not_reject():
    values = np.random.default_rng(0).standard_t(3, 25) + 1
    found = ranks.shift(values)
    for end, outward in ((found.low, -1e-9), (found.high, 1e-9)):
        assert 0.04 < wilcoxon(values - end - outward).pvalue <= 0.05
    assert found.p == wilcoxon(values).pvalue and np.isnan(ranks.shift(values[:5]).low)
    many = ranks.shift(np.random.default_rng(0).normal(1, 1, 40_000))
    assert (many.high - many.low) / 2 == pytest.approx(1.96 / 200 / 0.955**0.5, rel=0.05)


def test_the_interval_covers_in_95_of_100():
    samples = np.random.default_rng(0).laplace(1, 1, (400, 15))
    assert 0.93 < np.mean([s.low < 1 < s.high for s in map(ranks.shift, samples)]) < 0.98


def test_holms_rule_on_a_worked_example():
    np.testing.assert_allclose(ranks.holm([0.01, 0.04, 0.03, 0.005], 4), [0.03, 0.06, 0.06, 0.02])


def test_seeds_that_make_no_difference_are_one_observation():
    rows = [
        row(m, f"p{p}", s, g * (2 + p * g))
        for m, g in (("a", 0.1), ("b", 0.01))
        for p in range(3)
        for s in range(50)
    ]
    assert not any(effect.ratio.is_significant for effect in Analysis(compared(rows)).effects)


def test_a_failure_counts_against_its_method_and_an_infeasible_gain_is_an_error():
    crash = dict.fromkeys(("objective", "optimum", "judge_stationarity", "judge_violation"))
    rows = [row("fair", "p", seed, 1e-3 * (1 + seed)) for seed in range(9)]
    rows += [row("crashes", "p", s, 0, **crash, status="crashed") for s in range(9)]
    rows += [row("cheats", "p", s, 1, objective=-1.0 - s, judge_violation=1.0) for s in range(9)]
    places = Analysis(compared(rows)).rankings["additive"]
    assert [place.method for place in places] == ["fair", "cheats", "crashes"]


@pytest.mark.slow
@pytest.mark.parametrize("methods", [2, 5])
def test_a_method_differs_from_itself_in_one_trial_of_twenty_at_most(methods):
    keys, problems = ("solver=adic", "stopping=fixed", "stopping.max_gradients=30"), ("hs7", "hs35")
    pool = {p: [solved(*keys, "seed=0", seed=s, problem=p) for s in range(60)] for p in problems}
    rng, found = np.random.default_rng(0), 0
    for _ in range(200):
        rows = [
            row(f"m{place % methods}", name, place // methods, 0) | own[index]
            for name, own in pool.items()
            for place, index in enumerate(rng.permutation(60))
        ]
        analysis = Analysis(compared(rows))
        ratios = [each.ratio for each in (*analysis.effects, *analysis.rankings["additive"][1:])]
        found += any(ratio.is_significant for ratio in ratios)
    assert found <= 10


def test_a_known_rate_and_first_hit_are_recovered():
    rng = np.random.default_rng(0)
    rows = [row("a", f"p{p}", seed, 1) for p in range(3) for seed in range(5)]
    noisy = {curves.key(r): curve(COSTS**-0.75 * rng.lognormal(0, 0.5, COSTS.size)) for r in rows}
    for measure, expected in (("true_gap", -0.75), ("stationarity", -0.375)):
        for cost in ("gradient_samples", "seconds"):
            rate, _ = convergence.rate(Bundle(rows, noisy), measure, cost)
            assert rate.low < expected < rate.high < rate.low + 0.1
    crashed = row("a", "p9", 0, 1, iterations=None, status="crashed")
    bundle = Bundle(rows, {curves.key(r): curve(1 / COSTS) for r in rows})
    met, missed = hits.first_hits({"a": [*rows, crashed]}, {"a": bundle}, "true_gap", [1e-2, 1e-5])
    assert met.work["a"].tolist() == [100] * 15 + [np.inf] and not missed.are_any
    (met,) = hits.first_hits({"a": rows}, {"a": bundle}, "kkt_error", [0.1])
    assert set(met.work["a"]) == {100}


@pytest.mark.slow
def test_adagrads_last_iterate_has_the_rate_that_theory_gives():
    """With α ∝ k^(-1/2) on a quadratic, the variance of x is in proportion to α."""
    keys = ("solver=adswitch", "stopping=fixed", "stopping.max_gradients=5000", "stepsize.rate=0.2")
    rows, found = [], {}
    for seed in range(12):
        rows.append(row("a", "maratos", seed, 0) | solved(*keys, seed=seed, problem="maratos"))
        found[curves.key(rows[-1])] = {k: np.array(v) for k, v in rows[-1]["curve"].items()}
    rate, _ = convergence.rate(Bundle(rows, found), "stationarity", "gradient_samples")
    assert rate.low < -0.25 < rate.high < 0


def test_coverage_counts_finite_bounds_only():
    judged = {"false_success": False, "noisy": True, "gap_covered": True, "x_covered": 1.0}
    rows = [row("a", "p", seed, 1, **judged) for seed in range(24)]
    rows += [
        row("a", "q", s, 1, **judged | {"gap_covered": s < 6}) | {"gap": 1.0} for s in range(12)
    ]
    figures = table.accuracy(rows)
    assert (figures["finite_gap_rate"], figures["gap_coverage"]) == (1 / 3, 0.5)


def test_a_part_of_a_sweep():
    whole = compared([row(m, p, 0, 1) for m in "abc" for p in ("p", "f(a=1, b=2)")]).table
    assert len(narrowed(whole, ["solver=a,c", "problem=f(a=1, b=2)"]).rows) == 2
    for text, words in (("solver=d", "a, b, c"), ("solve=a", "solver"), ("a", "KEY=VALUE")):
        with pytest.raises(UsageError, match=words):
            narrowed(replace(whole), [text])


@pytest.mark.slow
def test_a_report_opens_with_its_findings_and_has_no_empty_plot(tmp_path):
    said = []
    for name, factor in (("adic", 36.0), ("stradic", 1.0), ("funnel", 1.0)):
        config = settings.defaults() | compose(name) | {"tracking": {}}
        configuration = Configuration.open(tmp_path, config | {"noise": {"option": "additive"}}, [])
        rng = np.random.default_rng(int(factor))
        for seed in range(12):
            gaps = factor / COSTS * rng.lognormal(0, 0.01)
            extra = {"curve": curves.stored(curve(gaps)), "moved": float(name == "adic")}
            extra |= {"inert": "merit=funnel rejected no trial."} if name == "funnel" else {}
            configuration.append(row(name, "p", seed, gaps[-1], **extra))
    (tmp_path / "figures").mkdir()
    for name in ("profiles-1-additive.pdf", "mine.pdf"):
        (tmp_path / "figures" / name).touch()
    build_report(tmp_path, tolerances=[0.01, 1e-9], say=said.append)
    text = " ".join(said)
    assert re.search(r"stradic in place of adic makes the true gap 3[56]\S* times smaller", text)
    assert "In 12 of 36 solves" in text and "stradic and funnel have the same outcome" in text
    assert "merit=funnel rejected no trial" in text
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (
        page.index("times smaller") < page.index("<table") and "meets the tolerance 1e-09" in page
    )
    figures = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert figures == {"curves-1-additive", "hits-1-additive", "mine"}
    with (tmp_path / "curves.csv").open(newline="") as file:
        assert len(list(csv.DictReader(file))) == 36 * (COSTS.size + 2)
