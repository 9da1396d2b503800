"""What the scripts share: their flags, a resumable grid of solves, and printed tables.

An experiment whose solves are all known beforehand needs no script: see ``conf/experiment/``.

arguments = parser(__doc__, "my_experiment").parse_args()
protocol = Protocol(time_limit=5, stride=2).scaled(arguments)
rows = protocol.run({"ours": ["solver=auto"], "ipopt": ["solver=ipopt"]}, "general")
print(percent(rows["ours"], "solved"))
"""

import argparse
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from offo_framework.assembly import settings
from offo_framework.cli.hydra_store import compose_command, store_options
from offo_framework.cli.job import override_keys
from offo_framework.report.intervals import reliability
from offo_framework.runs.plugins import load_plugins
from offo_framework.storage import table
from offo_framework.storage.sweep_folder import Row
from offo_framework.sweeps import sweep

Label = TypeVar("Label", bound=Hashable)


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--full", action="store_true", help="the full protocol, not the reduced")
    flags.add_argument("--time-limit", type=float, help="seconds for each solve")
    flags.add_argument("--stride", type=int, help="take every so-manyth problem")
    flags.add_argument("--seeds", type=int, help="solves of each noisy problem")
    flags.add_argument("--workers", type=int, help="processes; by default, one for each core")
    flags.add_argument(
        "--folder",
        type=Path,
        default=Path("multirun") / name,
        help="where the solves are kept; a second run does only what is missing",
    )
    return flags


@dataclass(frozen=True)
class Protocol:
    #: None leaves the stopping rule's own.
    time_limit: float | None = None
    stride: int = 1
    seeds: int = 1
    workers: int | None = None
    folder: Path = Path("multirun/experiment")

    def scaled(self, arguments: argparse.Namespace) -> "Protocol":
        """With whatever the command line changes."""
        given = {key: getattr(arguments, key) for key in vars(self)}
        return replace(self, **{key: value for key, value in given.items() if value is not None})

    def within(self, name: str) -> "Protocol":
        """In a subfolder, which is then a sweep with a report of its own."""
        return replace(self, folder=self.folder / name)

    def run(
        self, grid: Mapping[Label, Sequence[str]], suite: str | Sequence[Any] | None, **keys: Any
    ) -> dict[Label, list[Row]]:
        """The rows of each list of overrides, in the suite's order.

        ``suite`` is a name, or a list of problems' names or config nodes, or None if the
        overrides give it. ``keys`` replaces top-level keys, as in ``seeds=1``.
        """
        load_plugins(False)
        store_options()
        common = ["tracking=none", f"seeds={self.seeds}", f"stride={self.stride}"]
        if self.time_limit is not None:
            common += [f"stopping.time_limit={self.time_limit}"]
            common += [f"timeout={2 * self.time_limit + 60}"]
        jobs = []
        for overrides in grid.values():
            config = compose_command([*common, *overrides]) | {"plugins": False, **keys}
            config["suite"] = suite or config["suite"]
            jobs.append(sweep.Job(settings.checked(config), override_keys(overrides)))
        outcomes = sweep.run_jobs(self.folder, jobs, self.workers or sweep.cores())
        table.read_table(self.folder).write(self.folder / table.RESULTS)
        empty = dict.fromkeys(table.COLUMNS)
        rows = (
            [empty | row | {"configuration": each.configuration.folder.name} for row in each.rows]
            for each in outcomes
        )
        return dict(zip(grid, rows, strict=True))

    def __str__(self) -> str:
        limit = "the rule's own" if self.time_limit is None else f"{self.time_limit:g} s"
        return f"Time limit {limit}, stride {self.stride}, {self.seeds} seeds under noise."


def percent(rows: Sequence[Row], key: str) -> float:
    """The share of the attempted solves in which ``success`` or ``solved`` holds."""
    return reliability(rows, key).value


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints a Markdown table."""
    cells = [list(header)] + [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in cells:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def _cell(value: Any) -> str:
    return "" if value is None else _number(value) if isinstance(value, float) else str(value)


def _number(value: float) -> str:
    return f"{value:.2g}" if 0 < abs(value) < 0.1 else f"{value:.2f}"
