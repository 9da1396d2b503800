"""A sweep's solves as one table, with a column for each key that varies."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offo_framework.storage import formats, record
from offo_framework.storage.sweep_folder import SKIPPED, Configuration, Row, configurations

RESULTS = "results.csv"
#: The columns that follow the swept keys.
COLUMNS = (
    *("problem", "seed", "status", "success", "solved", "iterations", "gradient_samples"),
    *("objective_evaluations", "solve_seconds", "setup_seconds", "quality", "violation"),
    *("stationarity", "stationarity_error", "noisy", "noise_level", "samples_needed", "objective"),
    *("judge_violation", "judge_stationarity", "variables", "constraints", "message"),
    *("configuration", "gap", "largest_x_error", *record.STRICT_FIELDS, "violation_error"),
    *("optimum", "moved", "last_violation", "inert"),
)


@dataclass(frozen=True)
class Table:
    configurations: list[Configuration]
    #: ``solver``, ``noise``, and the other keys that tell the configurations apart.
    keys: list[str]
    rows: list[Row]

    @property
    def damage(self) -> list[str]:
        """A sentence for each file with solves that could not be read, and so have no row."""
        return [sentence for each in self.configurations for sentence in each.damage]

    def write(self, path: Path) -> None:
        formats.write_csv(path, [*self.keys, *COLUMNS], self.rows)


def read_table(sweep: Path) -> Table:
    found = configurations(sweep)
    keys = swept_keys(found)
    return Table(found, keys, [row for each in found for row in rows_of(each, keys)])


def rows_of(configuration: Configuration, keys: Sequence[str]) -> list[Row]:
    shared = {key: configuration.value(key) for key in keys}
    shared["configuration"] = configuration.folder.name
    solves = configuration.solves().values()
    return [{column: solve.get(column) for column in COLUMNS} | shared for solve in solves]


def swept_keys(found: Sequence[Configuration]) -> list[str]:
    """The keys that were set and that vary; then any others needed to tell all apart, as when a
    preset was edited between two runs."""
    given = dict.fromkeys(key for each in found for key in each.keys)
    keys = ["solver", "noise"]
    keys += [key for key in given if key not in keys and _distinct(found, [key]) > 1]
    leaves = dict.fromkeys(key for each in found for key in flatten(each.config))
    for key in sorted(leaves, key=lambda key: not key.endswith(".option")):
        key = key.removesuffix(".option")
        if _distinct(found, [*keys, key]) > _distinct(found, keys):
            keys.append(key)
    return keys


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= (
            flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def tally(rows: Sequence[Row]) -> dict[str, int]:
    """``attempted`` leaves out the solves that assembly refused."""
    statuses = Counter(f"status.{row['status']}" for row in rows)
    return {
        "attempted": sum(row["status"] != SKIPPED for row in rows),
        "solved": sum(bool(row.get("solved")) for row in rows),
        "successes": sum(bool(row.get("success")) for row in rows),
        "false_successes": sum(map(is_false_success, rows)),
        **statuses,
    }


def inert_in(row: Row) -> list[str]:
    return row["inert"].split(" | ") if row.get("inert") else []


def inert(rows: Sequence[Row]) -> dict[str, bool]:
    """Each sentence on a component without effect, and whether every solve that ran has it."""
    ran = [row for row in rows if row.get("iterations")]
    found = Counter(text for row in ran for text in inert_in(row))
    options = Counter[str]()
    for text, count in found.items():
        options[text.partition(" ")[0]] += count
    return {text: options[text.partition(" ")[0]] == len(ran) for text in found}


def is_false_success(row: Row) -> bool:
    """Without the stricter judge, it is a success at a point that is not solved."""
    if row.get("false_success") is not None:
        return bool(row["false_success"])
    return bool(row.get("success")) and row.get("solved") is False


def accuracy(rows: Sequence[Row]) -> dict[str, float]:
    """The stricter judge's figures over some solves, leaving out those that no solve has.

    A solve without a true gap is not accurate, and is infinitely far from its problem's limit.
    Coverage is over the solves that have both a finite bound and a true gap.
    """
    rows = [row for row in rows if row["status"] != SKIPPED]
    if all(row.get("false_success") is None for row in rows):
        return {}
    limited = {row["problem"] for row in rows if row.get("limit")}
    multiples = [limit_multiple(row) for row in rows if row["problem"] in limited]
    figures = {
        "accurate_rate": statistics.fmean(bool(row.get("accurate")) for row in rows),
        "unknown_gaps": sum(row.get("true_gap") is None for row in rows),
    }
    bounded = [row for row in rows if row.get("gap") is not None]
    if noisy := sum(bool(row.get("noisy")) or row.get("gap") is not None for row in rows):
        figures["finite_gap_rate"] = len(bounded) / noisy
    for name, among in (("gap", bounded), ("x", bounded), ("violation", rows)):
        if known := [row[key] for row in among if row.get(key := f"{name}_covered") is not None]:
            figures[f"{name}_coverage"] = statistics.fmean(known)
    return figures | ({"median_limit_multiple": statistics.median(multiples)} if limited else {})


def limit_multiple(row: Row) -> float:
    return math.inf if row.get("limit_multiple") is None else row["limit_multiple"]


def _distinct(found: Sequence[Configuration], keys: Sequence[str]) -> int:
    return len({tuple(each.value(key) for key in keys) for each in found})
