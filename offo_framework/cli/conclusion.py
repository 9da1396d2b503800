"""A sweep's closing words, and the files that sum it up."""

from collections.abc import Sequence
from pathlib import Path

from offo_framework.cli import tracking
from offo_framework.cli.summary import fact
from offo_framework.errors import UsageError, WriteError
from offo_framework.storage import table
from offo_framework.storage.sweep_folder import FAULTS, SKIPPED, Row
from offo_framework.tracking.destination import Destination


def conclude(folder: Path, destination: Destination | None, score: str | None = None) -> None:
    """Writes the tables, logs what is not logged yet, and says what the folder holds."""
    from offo_framework.report.experiments import printed  # a single run should not wait for these
    from offo_framework.sweeps.tables import write_tables

    solves, unwritten = table.read_table(folder), None
    try:
        write_tables(folder, solves)
    except WriteError as error:
        unwritten = error
    if summaries := printed(folder, solves):
        print(f"\n{summaries}")
    count = len(solves.configurations)
    print(f"{count} configuration{'s' * (count != 1)}: {describe(solves.rows)}")
    faults = [row for row in solves.rows if row["status"] in FAULTS]
    if faults:
        print(fact("faults", f"{faults[0]['problem']}: {faults[0]['message']}"))
        print(fact("", f"See {folder / 'workers.log'}. retry=true runs these solves again."))
    if score and not unwritten and (best := _best(folder, solves, score)):
        print(fact("best", best))
    later = "not written. Every solve is saved, and the report writes the table too."
    print(fact("table", later if unwritten else str(folder / table.RESULTS)))
    print(fact("report", f"python -m offo_framework.report {tracking.quoted(folder)}"))
    if destination:
        tracking.announce(destination, folder)
    if unwritten:
        raise unwritten
    if faults and len(faults) == len(solves.rows):
        raise UsageError(f"Every solve failed. The first: {faults[0]['message']}")


def describe(rows: Sequence[Row]) -> str:
    counts = table.tally(rows)
    if rows and not counts["attempted"]:
        return f"skipped: {rows[0]['message'].rstrip('.')}"
    if any(row.get("solved") is not None for row in rows) or not counts["successes"]:
        parts = [f"{counts['solved']} of {counts['attempted']} solved"]
    else:  # there is no true gradient to judge by
        parts = [f"{counts['successes']} of {counts['attempted']} claim success"]
    parts.append(f"{counts['false_successes']} false successes")
    parts += [f"{n} {s}" for s in (SKIPPED, *FAULTS) if (n := counts.get(f"status.{s}"))]
    if moved := sum(bool(row.get("moved")) for row in rows):
        parts.append(f"{moved} returned another point than the last iterate")
    return ", ".join(parts)


def _best(folder: Path, solves: table.Table, name: str) -> str | None:
    """Among the configurations that have run the most solves, since others had another test."""
    from offo_framework.sweeps.best import TUNED, write_preset
    from offo_framework.sweeps.score import score

    rows = {index: list(each.solves().values()) for index, each in enumerate(solves.configurations)}
    most = max((table.tally(own)["attempted"] for own in rows.values()), default=0)
    whole = (index for index, own in rows.items() if table.tally(own)["attempted"] == most > 0)
    if not (scores := {index: score(rows[index], name) for index in whole}):
        return None
    best = solves.configurations[min(scores, key=scores.__getitem__)]
    write_preset(folder, best)
    keys = " ".join(f"{k}={best.value(k)}" for k in solves.keys if best.value(k) is not None)
    return f"{keys}, with {name} {min(scores.values()):.3g}. Its preset is {folder / TUNED}"
