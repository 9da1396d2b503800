"""A study's runs as a CSV file, out to a spreadsheet and back."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from offo_framework import files
from offo_framework.api.study.answers import Answer, vector
from offo_framework.api.study.definition import Definition
from offo_framework.errors import UsageError
from offo_framework.storage import formats
from offo_framework.storage.ledger import TOLD, Entry

RUN, SEED, FAILED = "run", "seed", "failed"
#: A spreadsheet keeps fifteen digits, and shows about nine.
KEPT = 1e-8
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, FAILED: math.nan, "nan": math.nan}


class Cell(NamedTuple):
    value: float
    #: By how much the digits that are shown may be off.
    rounding: float

    def shows(self, value: float) -> bool:
        if not (math.isfinite(value) and math.isfinite(self.value)):
            return math.isfinite(value) == math.isfinite(self.value)
        return abs(self.value - value) <= max(self.rounding, KEPT * abs(value))


class Line(NamedTuple):
    number: int
    run: int | None
    x: list[Cell]
    #: None while they are all empty.
    outputs: list[Cell] | None


def write(path: Path, definition: Definition, entries: Sequence[Entry]) -> None:
    """With every output that has been told. A run that is under way has empty cells."""
    told = (name for entry in entries if entry.state == TOLD for name in entry.outputs or ())
    inputs = [RUN, SEED, *definition.variables.names]
    names = [name for name in dict.fromkeys([*definition.names, *told]) if name not in inputs]
    _check_names(definition)

    def row(entry: Entry) -> dict[str, object]:
        cells: dict[str, object] = {RUN: entry.id, SEED: entry.seed}
        if entry.state == TOLD:
            given = dict.fromkeys(definition.names, math.nan) | (entry.outputs or {})
            cells = {k: v if math.isfinite(v) else FAILED for k, v in given.items()} | cells
        return cells | definition.variables.named(entry.x)

    formats.write_csv(path, [*inputs, *names], map(row, entries))


def read(path: Path, definition: Definition) -> Iterator[Line]:
    _check_names(definition)
    text = re.sub(r"\Asep=.\n", "\n", files.read_text(path))
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter)
    try:
        rows = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise UsageError(f"{path}, line {reader.line_num}, is no CSV: {error}.") from None
    header = [name.strip().removeprefix("'") for name in rows[0][1]] if rows else []
    if files.UNREADABLE in "".join(header) and not set(definition.names) <= set(header):
        raise files.unreadable(path, rows[0][0])
    for name in (*definition.variables.names, *definition.names):
        if header.count(name) != 1:
            raise UsageError(
                f"{path} needs one column '{name}', with that very spelling, in its first line. "
                f"That line has: {', '.join(filter(None, header)) or 'nothing'}."
            )
    for number, row in rows[1:]:
        if "".join(row[len(header) :]).strip():
            raise UsageError(
                f"{path}, line {number}, has more cells than names. If a comma is its decimal "
                "sign, save the file with semicolons."
            )
        cells, place = dict(zip(header, row, strict=False)), f"{path}, line {number}"
        if version := _cell(cells, "format_version", place, delimiter):
            formats.check_version({"format_version": version.value}, path)
        yield _line(cells, number, place, definition, delimiter)


def news(
    lines: Sequence[Line], definition: Definition, entries: Sequence[Entry], path: Path
) -> Iterator[tuple[int | dict[str, float], Answer]]:
    """What is to be told: a run's id or a point, and its outputs. What has been told before is
    passed over, so a file may be read again as it fills."""
    by_id, names, seen = {entry.id: entry for entry in entries}, definition.names, set[int]()
    before = Counter(
        (*e.x, *map(repr, vector(e.outputs, names))) for e in entries if e.seed is None
    )
    for line in (line for line in lines if line.outputs is not None):
        place, values = f"{path}, line {line.number}", [cell.value for cell in line.outputs or ()]
        answer = None if any(map(math.isnan, values)) else dict(zip(names, values, strict=True))
        if line.run is None:
            x = dict(zip(definition.variables.names, (c.value for c in line.x), strict=True))
            definition.variables.vector(x, place, within=False)
            before[key := (*x.values(), *map(repr, vector(answer, names)))] -= 1
            yield from [(x, answer)] * (before[key] < 0)
            continue
        if (entry := by_id.get(line.run)) is None or line.run in seen:
            fault = "has an earlier line's run" if entry else "names a run that was never asked for"
            raise UsageError(
                f"{place}, {fault}: {line.run}. For a run of your own, leave that empty."
            )
        seen.add(line.run)
        for name, cell, value in zip(definition.variables.names, line.x, entry.x, strict=True):
            if not cell.shows(value):
                raise UsageError(
                    f"{place}, has {name} = {cell.value:g}, but run {line.run} has {value:g}. If "
                    f"it was made elsewhere, mark it as {FAILED}, and add a line without a run."
                )
        told = vector(entry.outputs, names)
        if entry.state != TOLD:
            yield line.run, answer
        elif not (_has_failed(told) and answer is None) and not all(
            map(Cell.shows, line.outputs or (), told)
        ):
            raise UsageError(f"{place}: run {line.run} has been told before, with other outputs.")


def _has_failed(values: Sequence[float]) -> bool:
    return not all(map(math.isfinite, values))


def _line(
    cells: dict[str, str], number: int, place: str, definition: Definition, delimiter: str
) -> Line:
    def those(names: Sequence[str]) -> list[Cell]:
        found = [_cell(cells, name, place, delimiter) for name in names]
        if any(cell and math.isnan(cell.value) for cell in found):
            return [Cell(math.nan, 0.0)] * len(names)
        if None in found:
            raise UsageError(
                f"{place}, has no '{names[found.index(None)]}'. Fill it in, or write {FAILED} as "
                "an output."
            )
        return list(filter(None, found))

    run = _cell(cells, RUN, place, delimiter)
    if run and not run.value.is_integer():
        raise UsageError(f"{place}, needs a whole number as its '{RUN}', or nothing.")
    has_outputs = any(cells.get(name, "").strip() for name in definition.names)
    x, outputs = those(definition.variables.names), those(definition.names) if has_outputs else None
    return Line(number, int(run.value) if run else None, x, outputs)


def _cell(cells: dict[str, str], name: str, place: str, delimiter: str) -> Cell | None:
    """Only beside semicolons or tabs can a comma be the decimal sign."""
    if not (text := cells.get(name, "").strip().replace("\N{MINUS SIGN}", "-")):
        return None
    if text.lower() in _WORDS:
        return Cell(_WORDS[text.lower()], 0.0)
    plain = text if delimiter == "," else text.replace(",", ".")
    try:
        number = Decimal(plain[:-1] + "e-2" if plain.endswith("%") else plain)
        exponent = int(number.as_tuple().exponent)
        return Cell(float(number), float(Decimal(1).scaleb(exponent)) / 2)
    except (ArithmeticError, ValueError):
        raise UsageError(
            f"{place}, has '{text}' as '{name}'. Give a number like 1234.5, without a unit or a "
            f"sign for thousands, or the word {FAILED}."
        ) from None


def _check_names(definition: Definition) -> None:
    names = Counter([RUN, SEED, "format_version", *definition.variables.names, *definition.names])
    if (twice := names.most_common(1)[0])[1] > 1:
        raise UsageError(f"A sheet would have two columns '{twice[0]}'. Rename one in the study.")
