"""Stored files: strict JSON and CSV, written atomically, each with its format version."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from offo_framework import files
from offo_framework.errors import UsageError

FORMAT_VERSION = 1


def strict(value: Any) -> Any:
    """The value in JSON's own types. NaN and infinities, which JSON lacks, become None."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else strict(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_text(path: Path, text: str) -> None:
    with files.replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """One line for each key, so that a long vector does not bury the rest."""
    entries = strict({"format_version": FORMAT_VERSION, **content}).items()
    lines = (f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in entries)
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_json(path: Path, **kinds: Any) -> dict[str, Any]:
    """``kinds`` are the keys that the caller needs, with their types."""
    content = parse_json(files.read_text(path), path)
    if not isinstance(content, dict):
        raise UsageError(f"{path} was not written by offo_framework: it holds no JSON object.")
    check_version(content, path)
    if fault := misfit(content, kinds):
        raise UsageError(f"{path} is damaged: {fault}.")
    return content


def parse_json(text: str, source: object) -> Any:
    if (place := text.find(files.UNREADABLE)) >= 0:
        raise files.unreadable(source, text.count("\n", 0, place) + 1)
    try:
        content = json.loads(text)
    except ValueError as error:
        raise UsageError(f"{source} is not valid JSON: {error}.") from None
    except RecursionError:
        raise UsageError(f"{source} {files.TOO_DEEP}.") from None
    if text.count("[") + text.count("{") <= files.MOST_DEPTH:
        return content
    level = [content]
    for _ in range(files.MOST_DEPTH + 1):
        nested = [value for value in level if isinstance(value, list | dict)]
        if not nested:
            return content
        level = [v for each in nested for v in (each.values() if isinstance(each, dict) else each)]
    raise UsageError(f"{source} {files.TOO_DEEP}.")


def misfit(content: Mapping[str, Any], kinds: Mapping[str, Any]) -> str | None:
    """What is wrong with the first key that is not of its kind. An absent key counts as None."""
    for key, kind in kinds.items():
        if not isinstance(value := content.get(key), kind):
            return f"'{key}' cannot be {value!r:.40}" if key in content else f"it has no '{key}'"
    return None


def check_version(content: Mapping[str, Any], path: object) -> None:
    files.check_version(path, content.get("format_version", FORMAT_VERSION), FORMAT_VERSION)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow([*map(cell, columns), "format_version"])
    writer.writerows([*(cell(row.get(key)) for key in columns), FORMAT_VERSION] for row in rows)
    write_text(path, buffer.getvalue())


def read_numbers(path: Path) -> list[dict[str, float]]:
    """The rows of a CSV file of numbers, without their empty cells. A spreadsheet may have saved
    it again, with semicolons or tabs."""
    lines = files.read_text(path).split("\n")
    reader = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count))
    try:
        columns = [name.strip() for name in next(reader)]
        rows = [
            {name: float(text) for name, text in zip(columns, cells, strict=True) if text.strip()}
            for cells in reader
            if "".join(cells).strip()
        ]
    except (ValueError, csv.Error):
        raise UsageError(
            f"{path}, line {reader.line_num}, must have a number like 1234.5, or nothing, under "
            f"each name of line 1: {lines[reader.line_num - 1]!r:.80}."
        ) from None
    for row in rows:
        check_version(row, path)
    return rows


def cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return strict(value)
