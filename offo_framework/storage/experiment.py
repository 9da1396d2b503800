"""What a configuration stands for in an experiment, kept beside its solves."""

from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, get_origin

from offo_framework.storage import formats
from offo_framework.storage.sweep_folder import Configuration, configurations


@dataclass(frozen=True)
class Cell:
    """One line of an experiment's table. The keys of ``experiment`` are in ``docs/sweeps.md``."""

    experiment: str
    title: str
    note: str
    statistics: list[str]
    verdict: str
    screen: int
    #: The value of each key that the experiment sweeps, and each value's place in its list.
    point: dict[str, str]
    place: list[int]
    #: What else the command set, where that changes a solve.
    changes: list[str]
    #: The published statistics, and the published figures of each problem.
    paper: dict[str, float]
    problems: dict[str, dict[str, Any]]

    def write(self, configuration: Configuration) -> None:
        formats.write_json(
            configuration.folder / f"experiment-{self.experiment}.json", asdict(self)
        )


def cells_of(configuration: Configuration) -> list[Cell]:
    """Several experiments may share a configuration, and so its solves."""
    kinds = {name: get_origin(kind) or kind for name, kind in Cell.__annotations__.items()}
    paths = sorted(configuration.folder.glob("experiment-*.json"))
    contents = (formats.read_json(path, **kinds) for path in paths)
    return [Cell(*(content[name] for name in kinds)) for content in contents]


def is_exact(config: dict[str, Any]) -> bool:
    return not (config["noise"].get("level") or config["noise"].get("objective_level"))


def screened_out(sweep: Path, cell: Cell) -> set[str]:
    """The problems on which ``screen`` noiseless cells have failed, and none has succeeded."""
    failures, solved = Counter[str](), set[str]()
    for configuration in configurations(sweep) if cell.screen else ():
        own = any(other.experiment == cell.experiment for other in cells_of(configuration))
        if own and is_exact(configuration.config):
            rows = configuration.solves().values()
            failures.update({row["problem"] for row in rows})
            solved |= {row["problem"] for row in rows if row["success"]}
    return {name for name, count in failures.items() if count >= cell.screen} - solved
