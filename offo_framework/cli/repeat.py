"""Repeats a stored run or sweep in a new folder, and says what has changed since."""

import argparse
import textwrap
from itertools import count
from pathlib import Path

from offo_framework.cli.single import run_single
from offo_framework.errors import UsageError
from offo_framework.runs.plugins import load_plugins
from offo_framework.runs.signals import stop_requests
from offo_framework.storage import record
from offo_framework.sweeps import repetition, sweep
from offo_framework.sweeps.tables import write_tables


def main() -> None:
    parser = argparse.ArgumentParser("python -m offo_framework.repeat", description=__doc__)
    parser.add_argument("folder", type=Path, help="a run's or a sweep's folder")
    parser.add_argument("--check", action="store_true", help="only say what has changed")
    parser.add_argument("--into", type=Path, help="the new folder; by default FOLDER-repeat-1")
    parser.add_argument("--workers", type=int, help="for a sweep; by default every core")
    arguments = parser.parse_args()
    folder = arguments.folder.parent if arguments.folder.name == record.RESULT else arguments.folder
    stored = repetition.read(folder)
    changes = list(stored.changes())
    print("What has changed:" if changes else "Nothing has changed: files, code or versions.")
    print(*(textwrap.indent(f"{change}\n", "  ") for change in changes), sep="", end="", flush=True)
    if arguments.check:
        return
    if arguments.workers is not None and arguments.workers < 1:
        raise UsageError(f"--workers must be at least 1, not {arguments.workers}.")
    places = (Path(f"{folder.resolve()}-repeat-{number}") for number in count(1))
    into = arguments.into or next(place for place in places if not place.exists())
    if into.resolve() == folder.resolve():
        raise UsageError("--into must be another folder, so that the stored one stays as it is.")
    load_plugins(stored.plugins)
    if isinstance(stored, repetition.StoredRun):
        run_single(stored.config(), into)
    else:
        with stop_requests(patient=False):
            sweep.run_jobs(into, list(stored.jobs()), arguments.workers or sweep.cores())
        write_tables(into)
    print(f"{stored.compared_with(into)} It is in {into}.")
