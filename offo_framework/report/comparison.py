"""A sweep's rows, grouped into methods and the conditions that they are compared under."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter

from offo_framework.errors import UsageError, unknown
from offo_framework.report.intervals import attempted
from offo_framework.storage.sweep_folder import Row
from offo_framework.storage.table import Table

#: The column that each kind of verdict is in.
VERDICTS = {"judge": "solved", "solver": "success"}
_CONDITIONS = ("noise", "perturb", "warm_start")

Pairs = list[tuple[Row, Row]]


@dataclass(frozen=True)
class Comparison:
    table: Table
    #: The column that says whether a solve counts.
    verdict: str

    @cached_property
    def method_keys(self) -> list[str]:
        return [key for key in self.table.keys if key.partition(".")[0] not in _CONDITIONS]

    @cached_property
    def condition_keys(self) -> list[str]:
        return [key for key in self.table.keys if key not in self.method_keys]

    @cached_property
    def groups(self) -> dict[str, dict[str, list[Row]]]:
        """The rows of each method, under each condition."""
        groups: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in self.table.rows:
            groups[label(row, self.condition_keys)][self.method(row)].append(row)
        return groups

    @cached_property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(name for methods in self.groups.values() for name in methods))

    @cached_property
    def contestants(self) -> dict[str, dict[str, list[Row]]]:
        """The same, without the methods that attempted nothing under a condition."""
        running = {
            condition: {method: rows for method, rows in methods.items() if attempted(rows)}
            for condition, methods in self.groups.items()
        }
        return {condition: methods for condition, methods in running.items() if methods}

    def method(self, row: Row) -> str:
        return label(row, self.method_keys)

    def differing_in(self, key: str, rows: Sequence[Row]) -> Iterator[tuple[str, str, Pairs]]:
        """Each value of the key after the first one that it can be compared with, and the pairs of
        solves that differ in nothing else."""
        others = itemgetter(*(k for k in self.table.keys if k != key), "problem", "seed")
        by_value: dict[object, dict[tuple, Row]] = defaultdict(dict)
        for row in rows:
            by_value[row[key]][others(row)] = row
        values = list(by_value)
        for index, value in enumerate(values):
            changed = by_value[value]
            for base in values[:index]:
                if pairs := [
                    (row, changed[k]) for k, row in by_value[base].items() if k in changed
                ]:
                    yield str(base), str(value), pairs
                    break


def shared_solves(methods: Mapping[str, Sequence[Row]]) -> dict[str, list[Row]]:
    """Each method's rows for the problems and seeds that all have, in one order."""
    keyed = {name: {(r["problem"], r["seed"]): r for r in rows} for name, rows in methods.items()}
    shared = sorted(set.intersection(*map(set, keyed.values()))) if keyed else []
    return {name: [rows[key] for key in shared] for name, rows in keyed.items()}


def narrowed(table: Table, only: Sequence[str]) -> Table:
    """The solves that meet each ``KEY=VALUE,VALUE``."""
    rows, keys = table.rows, [*table.keys, "problem", "seed"]
    for text in only:
        key, equals, given = text.partition("=")
        if not equals:
            raise UsageError(f"--only needs the form KEY=VALUE,VALUE, not '{text}'.")
        if key not in keys:
            raise unknown("key for --only", key, keys)
        present = {str(row[key]) for row in table.rows}
        wanted = [given] if given in present else given.split(",")
        for value in (value for value in wanted if value not in present):
            raise unknown(f"value of {key}", value, present)
        rows = [row for row in rows if str(row[key]) in wanted]
    if not rows:
        raise UsageError(f"No solve has {' and '.join(only)}.")
    return replace(table, rows=rows)


def label(row: Row, keys: Sequence[str]) -> str:
    """The first key's value alone, then the others as a command line gives them."""
    others = (f"{key}={row[key]}" for key in keys[1:] if row[key] is not None)
    return " ".join([str(row[keys[0]]), *others])
