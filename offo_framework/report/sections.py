"""The report's sections on the errors. They draw, so import this only to make a report."""

import re
from collections.abc import Sequence

from offo_framework.report import caveats, convergence, curve_figures, figures, hits, ranks
from offo_framework.report.comparison import Comparison, shared_solves
from offo_framework.report.effects import LEVEL, Analysis
from offo_framework.report.page import Page
from offo_framework.storage import errors
from offo_framework.storage.bundle import Bundle
from offo_framework.storage.curves import Curves

#: The most methods in one figure: as many as there are colours.
MOST_DRAWN = 7

#: By condition and method.
Bundles = dict[str, dict[str, Bundle]]


def figure_name(kind: str, index: int, condition: str) -> str:
    return f"{kind}-{index}-{re.sub(r'[^A-Za-z0-9.]+', '-', condition)[:60]}"


def bundles_of(comparison: Comparison, curves: Curves) -> Bundles:
    """Of the methods that have curves."""
    every = {
        condition: {name: Bundle(rows, curves) for name, rows in methods.items()}
        for condition, methods in comparison.contestants.items()
    }
    return {c: {name: b for name, b in own.items() if b.rows} for c, own in every.items()}


def errors_sections(page: Page, analysis: Analysis) -> None:
    if analysis.rankings:
        page.section(
            "Ranking",
            f"The methods are ranked by the {errors.MEASURES[analysis.measure]} in each solve that "
            "all have attempted, and ordered by their mean ranks. The true gap is |f - f*| over "
            "max(1, |f*|), for the local solution that an exact solver reaches from the returned "
            "point, whether that is feasible or not. True gaps have a floor of "
            f"{errors.FLOORS[errors.GAP]:g}, and other errors of {errors.FLOORS[errors.KKT]:g}. "
            f"A solve that fails with its error unknown counts as {errors.WORST:g}. Each ratio "
            "and p is as in the next section.",
        )
        page.table(analysis.ranking_table())
    if analysis.effects:
        page.section(
            "Effect of each key on the errors",
            "Each ratio compares solves that differ in this key alone, and is below 1 if the "
            "change helps. It is Hodges and Lehmann's estimate on the logarithms, and p is that of "
            f"Wilcoxon's signed-rank test. From {ranks.MANY_PROBLEMS} problems on, each problem is "
            "one observation. With fewer, each solve is, unless its seed makes no difference, and "
            "the finding holds for these problems only. Each p is corrected by Holm's rule for the "
            f"{analysis.family:,} comparisons of this report, and is significant up to {LEVEL:g}. "
            "The intervals are not corrected.",
        )
        page.table(analysis.effects_table())


def curves_section(
    page: Page, comparison: Comparison, analysis: Analysis, bundles: Bundles, curves: Curves
) -> None:
    page.section(
        "Convergence",
        "The judge's errors at the methods' own iterates. A line is the geometric mean over the "
        "problems and seeds that all the methods have, and a solve that has ended stays at its "
        "last iterate. A band holds the middle 80% of the seeds. A ring marks the returned points, "
        "where they are not the last iterates. The thin lines and the numbers give the rate p in "
        "error ∝ cost^p. It is fitted to each solve from the square root of its work on, unless "
        "the error ends at its floor, and has Student's interval.",
    )
    for index, (condition, methods) in enumerate(bundles.items(), 1):
        drawn = _drawn(list(methods), analysis, condition)
        shared = shared_solves({name: methods[name].rows for name in drawn})
        if not any(shared.values()):
            continue
        own = {name: Bundle(rows, curves) for name, rows in shared.items()}
        order = _order(comparison, drawn)
        if figure := curve_figures.curves_figure(own, order):
            page.text(_heading(condition, drawn, len(methods)), "h3")
            page.figure(
                figure_name("curves", index, condition), figure, f"Curves under {condition}"
            )
        if figure := curve_figures.problems_figure(own, order, analysis.measure):
            name = figure_name("problems", index, condition)
            page.figure(name, figure, f"Curves of each problem under {condition}")
    page.table(convergence.rates_table(bundles))


def hits_section(
    page: Page,
    comparison: Comparison,
    analysis: Analysis,
    bundles: Bundles,
    test: str,
    tolerances: Sequence[float],
) -> None:
    page.section(
        "Profiles by first hit",
        "As in Moré and Wild's profiles, a solve costs what it had spent at the first kept iterate "
        f"at which {hits.TESTS[test]}. Higher is better. A solve that was skipped or has failed "
        "never meets a tolerance. The area is the mean height of a performance profile between the "
        "ratios 1 and 10. The options --tolerances and --test choose other profiles.",
    )
    found = {}
    for index, (condition, methods) in enumerate(bundles.items(), 1):
        if not methods:
            continue
        rows, drawn = comparison.contestants[condition], _drawn(list(methods), analysis, condition)
        found[condition] = every = list(hits.first_hits(rows, methods, test, tolerances))
        page.text(_heading(condition, drawn, len(methods)), "h3")
        if met := [each for each in every if each.are_any]:
            figure = figures.hits_figure(met, drawn, _order(comparison, drawn))
            page.figure(figure_name("hits", index, condition), figure, f"First hits: {condition}")
        if missed := [f"{each.tolerance:g}" for each in every if not each.are_any]:
            page.text(f"No solve meets the tolerance {' or '.join(missed)}.")
    page.table(hits.hits_table(found))


def caveats_section(page: Page, comparison: Comparison) -> None:
    tables = {
        "In these solves the stopping rule returned another point than the last iterate.": (
            caveats.moved_table(comparison)
        ),
        "These components were never consulted, or acted as another.": (
            caveats.inert_table(comparison)
        ),
        "These methods cannot be told apart.": caveats.twins_table(comparison),
    }
    if any(sheet.rows for sheet in tables.values()):
        page.section("What really ran", "Where a method's name does not tell the whole story.")
    for text, sheet in tables.items():
        if sheet.rows:
            page.text(text)
            page.table(sheet)


def _drawn(methods: list[str], analysis: Analysis, condition: str) -> list[str]:
    """The best, in the sweep's order."""
    ranked = [place.method for place in analysis.rankings.get(condition, ())]
    best = [name for name in dict.fromkeys([*ranked, *methods]) if name in methods][:MOST_DRAWN]
    return [name for name in methods if name in best]


def _order(comparison: Comparison, drawn: list[str]) -> list[str]:
    """A method keeps its colour throughout, if there are enough."""
    return comparison.methods if len(comparison.methods) <= MOST_DRAWN else drawn


def _heading(condition: str, drawn: list[str], count: int) -> str:
    some = f", the best {len(drawn)} of {count} methods (--only chooses others)"
    return f"Noise: {condition}" + some * (len(drawn) < count)
