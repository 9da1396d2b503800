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


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(files.read_text(path))
    except json.JSONDecodeError as error:
        raise UsageError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(content, dict):
        raise UsageError(f"{path} was not written by offo_framework: it holds no JSON object.")
    check_version(content, path)
    return content


def check_version(content: Mapping[str, Any], path: Path) -> None:
    files.check_version(path, content.get("format_version", FORMAT_VERSION), FORMAT_VERSION)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow([*map(_cell, columns), "format_version"])
    writer.writerows([*(_cell(row.get(key)) for key in columns), FORMAT_VERSION] for row in rows)
    write_text(path, buffer.getvalue())


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return strict(value)
