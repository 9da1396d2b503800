"""A sweep's curves: a line for each solve in ``curves-*.jsonl``, and ``curves.csv`` of them all."""

import csv
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from offo_framework import files
from offo_framework.arrays import Vector
from offo_framework.storage import formats, solve_log
from offo_framework.storage.sweep_folder import Configuration, Row
from offo_framework.storage.table import Table

CURVES = "curves.csv"
COSTS = ("iteration", "gradient_samples", "objective_evaluations", "seconds")
MEASURED = (*COSTS, "judge_violation", "judge_stationarity", "true_gap")
#: The columns of the merit's that an audited solve may add.
AUDITED = ("mean_criticality", "lyapunov")

#: A column for each of ``MEASURED``, and perhaps of ``AUDITED``, with NaN where it is unknown. Its
#: rows are the start, some iterates, the last one, and then the returned point.
Curve = Mapping[str, Vector]
#: Each solve's, by its configuration's name, its problem and its seed.
Curves = Mapping[tuple[str, str, int], Curve]

_FORMATS = dict(zip(COSTS, ("%d", "%d", "%d", "%.4g"), strict=True))


def stored(curve: Curve) -> dict[str, list[float]]:
    """With the digits that are written."""
    kinds = {name: int if _format(name) == "%d" else float for name in curve}
    return {
        name: [kind(_format(name) % value) for value in curve[name].tolist()]
        for name, kind in kinds.items()
    }


def _format(name: str) -> str:
    return _FORMATS.get(name, "%.7g")


def key(row: Row) -> tuple[str, str, int]:
    return row["configuration"], row["problem"], row["seed"]


def of_configuration(configuration: Configuration) -> Curves:
    """A curve counts if it was finished with the row that stands for its solve."""
    paths = sorted(configuration.folder.glob("curves-*.jsonl"))
    solves, found = configuration.solves() if paths else {}, {}
    for path in paths:
        lines, damage = solve_log.read(path, _fault)
        configuration.note(damage)
        for line in lines:
            solve = line["problem"], line["seed"]
            if solves.get(solve, {}).get("finished") == line["finished"]:
                found[configuration.folder.name, *solve] = line["curve"]
    return found


def read_curves(table: Table) -> Curves:
    return {
        k: curve for each in table.configurations for k, curve in of_configuration(each).items()
    }


def write_curves(path: Path, table: Table, curves: Curves) -> None:
    """Removes the file if there are none, so that it never stays behind the solves."""
    if not curves:
        with files.writing(path):
            path.unlink(missing_ok=True)
        return
    keys = [*table.keys, "problem", "seed"]
    names = [*MEASURED, *(name for name in AUDITED if any(name in c for c in curves.values()))]
    options: Any = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
    with files.replacing(path) as draft, draft.open("w", **options) as file:
        file.write(_text([*keys, *names, "returned", "configuration", "format_version"]) + "\r\n")
        for row in table.rows:
            if (curve := curves.get(key(row))) is not None:
                file.writelines(_lines(row, keys, names, curve))


def _lines(row: Row, keys: list[str], names: list[str], curve: Curve) -> Iterator[str]:
    """A solve's cells of text are formatted once, since there may be millions of lines."""
    head, pattern = _text([row[name] for name in keys]), ",".join(map(_format, names))
    tail = f"{_text([row['configuration']])},{formats.FORMAT_VERSION}\r\n"
    unknown = np.full(len(curve["iteration"]), np.nan)
    points = list(zip(*(curve.get(name, unknown).tolist() for name in names), strict=True))
    for index, point in enumerate(points, 1):
        yield f"{head},{(pattern % point).replace('nan', '')},{index == len(points)},{tail}"


def _text(cells: list[Any]) -> str:
    csv.writer(buffer := io.StringIO()).writerow(map(formats.cell, cells))
    return buffer.getvalue().removesuffix("\r\n")


def _fault(line: Row) -> str | None:
    """Also turns the lists into arrays, which take a quarter of their memory."""
    kinds = {"problem": str, "seed": int, "finished": int | float, "curve": dict}
    if fault := formats.misfit(line, kinds):
        return fault
    names = [*MEASURED, *(name for name in AUDITED if name in line["curve"])]
    try:
        columns = np.array([line["curve"][name] for name in names], dtype=float)
    except (KeyError, TypeError, ValueError):
        columns = np.zeros(0)
    if columns.ndim != 2 or columns.shape[1] < 2 or not np.isfinite(columns[: len(COSTS)]).all():
        return "'curve' does not hold lists of numbers that are equally long"
    line["curve"] = dict(zip(names, columns, strict=True))
    return None
