"""Reads a sweep's ``.jsonl`` file: its sound lines as rows, and an account of the others."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from offo_framework import files
from offo_framework.errors import UsageError
from offo_framework.storage import formats

_COUNTS = (
    *("seed", "iterations", "gradient_samples", "objective_evaluations"),
    *("variables", "constraints"),
)
_MEASURES = (
    *("solve_seconds", "setup_seconds", "timeout", "violation", "stationarity", "samples_needed"),
    *("stationarity_error", "noise_level", "objective", "judge_violation", "judge_stationarity"),
    *("gap", "largest_x_error", "true_gap", "limit", "limit_multiple", "x_covered"),
    *("violation_error", "optimum", "moved", "last_violation"),
)
#: The type of each field that is computed with. The text "false" would count as a success.
_KINDS = {
    **dict.fromkeys(_COUNTS, int | None),
    **dict.fromkeys(_MEASURES, int | float | None),
    **dict.fromkeys(("success", "solved", "noisy"), bool | None),
    **dict.fromkeys(("accurate", "false_success", "gap_covered", "violation_covered"), bool | None),
    **dict.fromkeys(("quality", "message", "inert"), str | None),
    **dict.fromkeys(("inputs", "problem_config"), dict | None),
    **{"problem": str, "seed": int, "status": str, "finished": int | float},
}


#: Says what is wrong with a row, if anything.
Check = Callable[[dict[str, Any]], str | None]


def read(path: Path, check: Check | None = None) -> tuple[list[dict[str, Any]], str | None]:
    """The rows, and a sentence on the damaged lines if there are any. Without a ``check``, the rows
    are solves."""
    lines = files.read_text(path).replace("\ufeff", "").split("\n")  # joined files keep their marks
    if lines[-1].startswith("{") and not _is_closed(lines[-1]):
        lines.pop()  # a kill cut it short, or its job is still writing it
    rows, faults = [], []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            row = formats.parse_json(line, "it")
        except UsageError:
            row = None
        if fault := _fault(row, path, check):
            faults.append(f"On line {number}, {fault}")
        else:
            rows.append(row)
    if not faults:
        return rows, None
    count = (
        f"{len(faults):,} damaged lines, which are" if faults[1:] else "a damaged line, which is"
    )
    return rows, (
        f"{path} has {count} left out. {faults[0]}. Mend the file, or delete what is damaged and "
        "run the sweep again."
    )


def _fault(row: Any, path: Path, check: Check | None) -> str | None:
    """Also mends a count that another tool has written as 12.0."""
    if not isinstance(row, dict):
        return "the text is not one JSON object in UTF-8"
    if fault := formats.misfit(row, {"format_version": int | float | None}):
        return fault
    formats.check_version(row, path)
    for key in _COUNTS:
        if isinstance(row.get(key), float) and row[key].is_integer():
            row[key] = int(row[key])
    return check(row) if check else formats.misfit(row, _KINDS)


def _is_closed(line: str) -> bool:
    """A line may also have been cut where an object within it ends."""
    plain = re.sub(r'"(?:[^"\\]|\\.)*"', "", line)
    return line.rstrip().endswith("}") and plain.count("{") <= plain.count("}")
