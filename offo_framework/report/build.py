"""The report's sections, in order."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from offo_framework.errors import UsageError
from offo_framework.measures.tolerances import ACCURACY, OVERSHOOT
from offo_framework.report import hits, protocol, tables
from offo_framework.report.comparison import VERDICTS, Comparison, narrowed
from offo_framework.report.effects import Analysis
from offo_framework.report.experiments import experiments
from offo_framework.report.findings import findings
from offo_framework.report.sheet import Sheet
from offo_framework.storage import record
from offo_framework.storage.table import Table, read_table
from offo_framework.sweeps.tables import write_tables

if TYPE_CHECKING:
    from offo_framework.report.page import Page


def build_report(
    folder: Path,
    verdict: str | None = None,
    tolerances: Sequence[float] = hits.TOLERANCES,
    test: str | None = None,
    only: Sequence[str] = (),
    say: Callable[[str], object] = lambda finding: None,
) -> Sheet:
    """Writes the report into the sweep's folder, and returns its table of reliability. Without a
    ``verdict``, that of the folder's experiment counts, or else the judge's."""
    table = _read(folder)
    found = list(experiments(folder, table))
    verdict = verdict or (found[0].cell.verdict if found else "judge")
    comparison = Comparison(narrowed(table, only), VERDICTS[verdict])
    curves, analysis = write_tables(folder, table), Analysis(comparison)

    from offo_framework.report import figures, sections
    from offo_framework.report.page import Page

    page = Page(folder, f"Sweep {folder.resolve().name}")
    page.section("Findings", protocol.extent(comparison, only))
    page.points(sentences := list(findings(comparison, analysis)))
    for sentence in sentences:
        say(sentence)
    for sentence in table.damage:
        page.text(f"Warning: {sentence}")
    for experiment in found:
        page.section(experiment.cell.title, experiment.cell.note)
        page.table(experiment.summary())
        if (by_problem := experiment.by_problem()).rows:
            page.table(by_problem)
    sections.errors_sections(page, analysis)
    with figures.style():
        if any((bundles := sections.bundles_of(comparison, curves)).values()):
            sections.curves_section(page, comparison, analysis, bundles, curves)
            test = test or analysis.measure
            sections.hits_section(page, comparison, analysis, bundles, test, tolerances)
        sections.caveats_section(page, comparison)
        overview = _reliability_sections(page, comparison)
    page.section(
        "Effect of each swept key",
        "The change in reliability over pairs of solves that differ in this key alone, averaged "
        "by problem. The ratio of gradient samples is a geometric mean over the pairs in which "
        "both solves count.",
    )
    page.table(tables.effects_table(comparison))
    page.section("Failures by cause", "Why each solve stopped, and what the judge found there.")
    page.table(tables.failures_table(comparison))
    page.section("Protocol", "The problems, seeds and functions that each method was given.")
    page.table(protocol.solves_table(comparison))
    page.text(
        "The tolerances and limits of each solve. One that the sweep left unset is shown at the "
        "stopping rule's default, in the release that wrote this report."
    )
    page.table(protocol.limits_table(comparison))
    if (peers := protocol.peers_table(comparison)).rows:
        page.text(
            "Peers get exact objective values, except that fixed_draws and the peers for "
            "simulators take sampled ones, and averaged_sgd takes none. Each gradient is the mean "
            "of a batch of samples, and all of them count against the limit."
        )
        page.table(peers)
    for sentence in protocol.versions(comparison):
        page.text(sentence)
    page.write()
    return overview


def _reliability_sections(page: "Page", comparison: Comparison) -> Sheet:
    """Those on whether a solve counts. Returns the table of reliability."""
    from offo_framework.report import figures
    from offo_framework.report.sections import figure_name

    page.section(
        "Reliability",
        f"{protocol.solved(comparison)} The shares are of the solves attempted. A false success is "
        "a claim that the judge rejects. Each interval is Wilson's for the number of problems, "
        "since seeds of one problem are not independent.",
    )
    if figure := figures.reliability_figure(comparison):
        page.figure("reliability", figure, "Reliability by method")
    page.table(overview := tables.reliability_table(comparison))
    _accuracy_section(page, comparison)
    if figure := figures.noise_figure(comparison):
        page.section("Reliability against noise", "The same shares and intervals, by noise.")
        page.figure("noise", figure, "Reliability against noise")
    page.section(
        "Cost of whole solves",
        "These profiles time the stopping rule too. They use the problems and seeds that every "
        "method has run, and count a skipped solve as unsolved. The area is ADIC's statistic: the "
        "mean height of a performance profile between the ratios 1 and 10. Medians are over the "
        "solves that count.",
    )
    page.table(tables.efficiency_table(comparison))
    for index, (condition, methods) in enumerate(comparison.contestants.items(), 1):
        if figure := figures.profile_figure(methods, comparison.verdict, comparison.methods):
            page.text(f"Noise: {condition}", "h3")
            name = figure_name("profiles", index, condition)
            page.figure(name, figure, f"Profiles under {condition}")
    return overview


def _accuracy_section(page: "Page", comparison: Comparison) -> None:
    if not (overall := tables.accuracy_table(comparison)).rows:
        return
    page.section(
        "Accuracy"
        + " under noise" * all(row["noisy"] is not False for row in comparison.table.rows),
        "The true gap is the objective's excess over the local solution that an exact solver "
        "reaches from the returned point. A point is accurate if it is solved, and its true gap "
        f"is at most {ACCURACY:g} times the larger of 1 and the optimum's size. A success is "
        f"false if the point is not solved, or if the true gap is over {OVERSHOOT:g} times the "
        f"reported gap. With exact functions, it is false beyond {ACCURACY:.1%} of the decrease "
        "from the start. The reported intervals should cover 95%, and only the finite ones count. "
        "The limit is the median true gap of the exact minimizer of as many draws as the budget "
        "has. A solve whose true gap is unknown, as at an infeasible point, counts as not accurate "
        "and as infinitely far.",
    )
    page.table(overall)
    if (by_problem := tables.limits_by_problem_table(comparison)).rows:
        page.text("By problem", "h3")
        page.table(by_problem)


def _read(folder: Path) -> Table:
    if not folder.is_dir():
        raise UsageError(f"There is no folder {folder}.")
    table = read_table(folder)
    if table.rows:
        return table
    if (folder / record.RESULT).exists():
        raise UsageError(f"{folder} holds a single run. For a report, run with -m or suite=...")
    inside = sorted(
        p.parent for depth in ("*", "*/*") for p in folder.glob(f"{depth}/configurations")
    )
    hint = f" Did you mean {inside[-1]}?" if inside else " Give the sweep's hydra.sweep.dir."
    raise UsageError(f"{folder} holds no solves of a sweep.{hint}")
