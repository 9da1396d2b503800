"""The number that a job returns for a sweeper to tune by. Lower is better."""

import math
from collections.abc import Sequence
from statistics import fmean, geometric_mean

from offo_framework.errors import UsageError
from offo_framework.storage import errors
from offo_framework.storage.sweep_folder import SKIPPED, Row

#: The cost of a solve that does not count is taken so many times, as in the measure PAR10.
PENALTY = 10


def score(rows: Sequence[Row], name: str | None) -> float:
    """Infinite for a configuration that is refused, or that returns no point where one is needed.
    Without a name it is the error by which a report would rank."""
    if not (rows := [row for row in rows if row["status"] != SKIPPED]):
        return math.inf
    if name is not None and name not in errors.MEASURES:
        return fmean(_figure(row, name) for row in rows)
    measure = name or errors.leading(rows)
    known = [value for row in rows if not math.isnan(value := errors.error(row, measure))]
    if name and not known:
        raise UsageError(
            f"The judge cannot measure score={name} without the problem's true functions. "
            "Give them, or choose another score. The solves are saved."
        )
    return geometric_mean(known) if known else math.inf


def _figure(row: Row, name: str) -> float:
    counts = row["success"] if row.get("solved") is None else row["solved"]
    if name == "unsolved":
        return float(not counts)
    if row.get(name) is None:
        return math.inf
    return row[name] * (1 if counts or name == "objective" else PENALTY)
