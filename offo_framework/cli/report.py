"""Writes report.html, its figures and tables, results.csv and curves.csv into a sweep's folder."""

import argparse
import math
import textwrap
from contextlib import suppress
from pathlib import Path

from offo_framework.report import hits
from offo_framework.report.build import build_report
from offo_framework.report.comparison import VERDICTS
from offo_framework.report.experiments import printed
from offo_framework.storage.curves import CURVES
from offo_framework.storage.table import RESULTS, read_table

#: Each has a row in a figure.
MOST_TOLERANCES = 12


def main() -> None:
    parser = argparse.ArgumentParser("python -m offo_framework.report", description=__doc__)
    parser.add_argument("folder", type=Path, help="the sweep's folder")
    parser.add_argument(
        "--verdict",
        choices=VERDICTS,
        help="who decides that a solve counts: the judge, or the solver's own claim. The default "
        "is the judge, unless the folder's experiment says otherwise",
    )
    parser.add_argument(
        "--tolerances",
        type=_tolerances,
        default=hits.TOLERANCES,
        metavar="1e-1,1e-3",
        help="those of the profiles by first hit",
    )
    parser.add_argument(
        "--test",
        choices=hits.TESTS,
        help="what must meet them. The default is the true gap, if the judge knows it",
    )
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="KEY=A,B",
        help="report on the solves with these values of a swept key, of problem or of seed",
    )
    arguments = parser.parse_args()
    folder, choices = arguments.folder, (arguments.tolerances, arguments.test, arguments.only)
    overview = build_report(folder, arguments.verdict, *choices, say=_print_finding)
    print(f"\n{printed(folder, read_table(folder)) or overview.markdown()}")
    tables = ", ".join(name for name in (RESULTS, CURVES) if (folder / name).exists())
    print(f"Wrote report.html, {tables}, figures/ and tables/ in {folder}")


def _print_finding(sentence: str) -> None:
    print(textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  "), flush=True)


def _tolerances(text: str) -> list[float]:
    with suppress(ValueError):
        values = sorted(set(map(float, text.split(","))), reverse=True)
        if all(0 < value < math.inf for value in values) and len(values) <= MOST_TOLERANCES:
            return values
    raise argparse.ArgumentTypeError(
        f"give up to {MOST_TOLERANCES} positive numbers, as in 1e-1,1e-3, not '{text}'"
    )
