"""How far a solve is from a solution, by each of the judge's measures, on one common footing."""

import math
from collections.abc import Iterable

from offo_framework.storage.sweep_folder import FAULTS, Row

GAP, KKT = "true_gap", "kkt_error"
#: Each measure's name in words.
MEASURES = {
    GAP: "true gap",
    "stationarity": "stationarity",
    "violation": "violation",
    KKT: "KKT error",
}
#: Smaller errors count as equal, since the judge cannot tell them apart. A true gap is relative to
#: the larger of 1 and the optimum's size.
FLOORS = {GAP: 1e-9} | dict.fromkeys(("stationarity", "violation", KKT), 1e-12)
#: No error counts for more, and a solve that has failed without one counts for this much.
WORST = 1e6


def error(row: Row, measure: str) -> float:
    """At the returned point. NaN if the judge could not tell, and did not find fault either."""
    failed = row.get("solved") is False
    if measure == GAP:
        value = _gap(row)
        has_values = row.get("objective") is not None or row["status"] in FAULTS
        failed = has_values and (failed or row.get("accurate") is False)
    else:
        names = ("stationarity", "violation") if measure == KKT else (measure,)
        values = [row.get(f"judge_{name}") for name in names]
        value = None if None in values else max(values)  # type: ignore[type-var]
    if value is None:
        return WORST if failed else math.nan
    return min(max(value, FLOORS[measure]), WORST)


def gap_unit(row: Row) -> float:
    """Rows from before ``optimum`` only have the objective, which is near it."""
    return max(1.0, abs(row.get("optimum") or row.get("objective") or 0.0))


def leading(rows: Iterable[Row]) -> str:
    """The measure by which these solves are ranked."""
    return GAP if any(error(row, GAP) < WORST for row in rows) else KKT


def _gap(row: Row) -> float | None:
    """An infeasible point may be below the optimum, which is an error too."""
    if None not in (row.get("optimum"), row.get("objective")):
        return abs(row["objective"] - row["optimum"]) / gap_unit(row)
    return None if row.get(GAP) is None else row[GAP] / gap_unit(row)
