"""Each experiment's table, with the published figures beside ours."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from offo_framework.errors import unknown
from offo_framework.report import sheet
from offo_framework.report.comparison import VERDICTS
from offo_framework.report.intervals import attempted, reliability
from offo_framework.report.sheet import Sheet
from offo_framework.report.statistics import STATISTICS, Sample, percent
from offo_framework.report.tables import formatted, span
from offo_framework.storage.experiment import Cell, cells_of, screened_out
from offo_framework.storage.sweep_folder import HUNG, Configuration, Row
from offo_framework.storage.table import COLUMNS, Table

#: How each figure of a problem is shown, as a mean over its seeds.
BY_PROBLEM = {"iterations": ",.0f", "objective": ".6e", "violation": ".2e", "success": ".1f"}
_BLANK = dict.fromkeys([*COLUMNS, "cpu_seconds"])


@dataclass(frozen=True)
class Line:
    cell: Cell
    configuration: Configuration
    rows: list[Row]

    @property
    def conditions(self) -> tuple[Any, ...]:
        """Lines are compared with each other only if they agree in these."""
        return self.configuration.config["noise"], self.cell.changes


@dataclass(frozen=True)
class Experiment:
    #: In the order of the experiment's file.
    lines: list[Line]

    @property
    def cell(self) -> Cell:
        """For what all lines share."""
        return self.lines[0].cell

    def summary(self) -> Sheet:
        columns = [self._columns(line) for line in self.lines]
        header = [key for key in columns[0] if any(line.get(key) for line in columns)]
        return Sheet(self.cell.experiment, header, [[c.get(k) for k in header] for c in columns])

    def by_problem(self) -> Sheet:
        """A line for each problem that the paper gives figures of."""
        columns = [
            _keys(line) | {"problem": problem} | _figures(line.cell.problems[problem], rows)
            for line in self.lines
            for problem, rows in _by_problem(line.rows).items()
            if problem in line.cell.problems
        ]
        header = [key for key in columns[0] if any(c.get(key) for c in columns)] if columns else []
        lines = [[line.get(key) for key in header] for line in columns]
        return Sheet(f"{self.cell.experiment}-by-problem", header, lines)

    def _columns(self, line: Line) -> dict[str, sheet.Cell]:
        rows, verdict = line.rows, VERDICTS[self.cell.verdict]
        rivals = [other.rows for other in self.lines if other.conditions == line.conditions]
        columns = _keys(line) | {
            key + "s": len({r[key] for r in rows}) for key in ("problem", "seed")
        }
        for name in self.cell.statistics:
            if name not in STATISTICS:
                raise unknown("statistic", name, STATISTICS)
            statistic = STATISTICS[name]
            published = any(name in other.cell.paper for other in self.lines)
            paper, heading = line.cell.paper.get(name, math.nan), statistic.heading
            figures = {f"{heading}: paper": paper} if published else {}
            ours = f"{heading}: ours" if published else heading
            figures[ours] = statistic.compute(Sample(rows, rivals, verdict))
            if statistic.judged and verdict != "solved":
                figures[f"{heading}: judge"] = statistic.compute(Sample(rows, rivals, "solved"))
            for key, value in figures.items():
                columns[key] = formatted(value, statistic.pattern)
                if key == ours and name == "reliability":
                    columns["95% interval"] = span(reliability(rows, verdict))
        late = percent([row["status"] in ("time_limit", HUNG) for row in rows])
        seconds = sum(row["cpu_seconds"] or 0.0 for row in rows)
        return columns | {
            "time-outs %": formatted(late, ".1f"),
            "CPU seconds": formatted(seconds, ",.0f"),
        }


def experiments(folder: Path, table: Table) -> Iterator[Experiment]:
    found = defaultdict(list)
    for configuration in table.configurations:
        for cell in cells_of(configuration):
            found[cell.experiment].append((cell, configuration))
    for members in found.values():
        members.sort(key=lambda member: (member[0].changes, member[0].place))
        left_out, lines = screened_out(folder, members[0][0]), []
        for cell, configuration in members:
            own = (_BLANK | row for row in configuration.solves().values())
            if rows := [row for row in attempted(own) if row["problem"] not in left_out]:
                lines.append(Line(cell, configuration, rows))
        if lines:
            yield Experiment(lines)


def printed(folder: Path, table: Table) -> str:
    """The summaries for a terminal. Empty if the folder holds no experiment."""
    parts = (
        (each.cell.title, textwrap.fill(each.cell.note, 100), each.summary().markdown())
        for each in experiments(folder, table)
    )
    return "\n".join("\n\n".join(filter(None, own)) for own in parts)


def _keys(line: Line) -> dict[str, sheet.Cell]:
    point = {key.removeprefix("experiment."): v or "none" for key, v in line.cell.point.items()}
    return {**point, "set by the command": " ".join(line.cell.changes)}


def _by_problem(rows: Sequence[Row]) -> dict[str, list[Row]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row["problem"]].append(row)
    return grouped


def _figures(published: dict[str, Any], rows: Sequence[Row]) -> dict[str, sheet.Cell]:
    columns: dict[str, sheet.Cell] = {}
    for key, theirs in published.items():
        if key in BY_PROBLEM:
            known = [row[key] for row in rows if row[key] is not None]
            theirs = theirs if isinstance(theirs, int | float) else math.nan
            columns[f"{key}: paper"] = formatted(theirs, BY_PROBLEM[key])
            columns[f"{key}: ours"] = formatted(fmean(known or [math.nan]), BY_PROBLEM[key])
        elif key == "status":
            columns["status: paper"] = theirs
            columns["status: ours"] = ", ".join(sorted({row["status"] for row in rows}))
    return columns
