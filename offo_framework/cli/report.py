"""Writes results.csv, report.html, and the figures and tables, into a sweep's folder."""

import argparse
from pathlib import Path

from offo_framework.report.build import build_report
from offo_framework.report.comparison import VERDICTS
from offo_framework.report.experiments import printed
from offo_framework.storage.table import read_table


def main() -> None:
    parser = argparse.ArgumentParser("python -m offo_framework.report", description=__doc__)
    parser.add_argument("folder", type=Path, help="the sweep's folder")
    parser.add_argument(
        "--verdict",
        choices=VERDICTS,
        help="who decides that a solve counts: the judge, or the solver's own claim. The default "
        "is the judge, unless the folder's experiment says otherwise",
    )
    arguments = parser.parse_args()
    overview = build_report(arguments.folder, arguments.verdict)
    print(printed(arguments.folder, read_table(arguments.folder)) or overview.markdown())
    print(f"Wrote report.html, results.csv, figures/ and tables/ in {arguments.folder}")
