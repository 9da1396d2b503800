"""Reads the key ``experiment`` of a file in ``conf/experiment/``, for one job."""

import csv
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override

from offo_framework import files, registry
from offo_framework.assembly.presets import CONF
from offo_framework.assembly.settings import Config, number
from offo_framework.errors import UsageError, unknown
from offo_framework.report.comparison import VERDICTS
from offo_framework.report.statistics import STATISTICS
from offo_framework.storage.experiment import Cell, is_exact
from offo_framework.storage.sweep_folder import IDENTITY

FOLDER = CONF / "experiment"
#: Each key's default, which also gives its type.
DEFAULTS: dict[str, Any] = {
    "title": "",
    "note": "",
    "statistics": ["reliability"],
    "verdict": "judge",
    "paper": {},
    "by_problem": "",
    "exact_seeds": 0,
    "screen": 0,
    "change": "",
}


def apply(node: Any, config: Config, hydra: Any) -> Cell:
    """Makes the node's changes to the config, and says which line of the table the job is."""
    settings = _checked(node)
    for override in _parse(settings["change"].split()):
        _change(config, override)
    if settings["exact_seeds"] and is_exact(config):
        config["seeds"] = min(config["seeds"], settings["exact_seeds"])
    swept = _parse(
        [f"{key}={values}" for key, values in (hydra.sweeper.get("params") or {}).items()]
    )
    grid = {override.key_or_group: _values(override) for override in swept}
    given = {o.key_or_group: _values(o)[0] for o in _parse(list(hydra.overrides.task))}
    point = {key: given.get(key, values[0]) for key, values in grid.items()}
    name = re.sub(r"\W", "_", str(hydra.runtime.choices.get("experiment") or "unnamed"))
    others = {k: v for k, v in given.items() if k not in grid and k.partition(".")[0] in IDENTITY}
    return Cell(
        experiment=name,
        title=settings["title"] or name,
        **{key: settings[key] for key in ("note", "statistics", "verdict", "screen")},
        point=point,
        place=[[*grid[key], value].index(value) for key, value in point.items()],
        changes=sorted(f"{key}={value}" for key, value in others.items()),
        paper=_published(settings["paper"], point),
        problems=_by_problem(settings["by_problem"], point) if settings["by_problem"] else {},
    )


def _checked(node: Any) -> dict[str, Any]:
    if not isinstance(node, dict):
        raise UsageError(f"experiment must hold keys such as title, not {node!r}.")
    for key, value in node.items():
        if key not in DEFAULTS:
            raise unknown("key of experiment", key, DEFAULTS)
        if isinstance(DEFAULTS[key], int):
            node[key] = number(f"experiment.{key}", value, 0)
        elif not isinstance(value, kind := type(DEFAULTS[key])):
            wanted = {"str": "text", "list": "a list", "dict": "a mapping"}[kind.__name__]
            raise UsageError(f"experiment.{key} must be {wanted}, not {value!r}.")
    settings = DEFAULTS | node
    if settings["verdict"] not in VERDICTS:
        raise unknown("experiment.verdict", settings["verdict"], VERDICTS)
    for name in map(str, [*settings["statistics"], *settings["paper"]]):
        if name not in STATISTICS:
            raise unknown("statistic", name, STATISTICS)
    return settings


def _parse(texts: list[str]) -> list[Override]:
    return OverridesParser.create().parse_overrides(texts)


def _values(override: Override) -> list[str]:
    if override.is_sweep_override():
        return [text.strip("'\"") for text in override.sweep_string_iterator()]
    return [override.get_value_string().strip("'\"")]


def _change(config: Config, override: Override) -> None:
    group, _, key = override.key_or_group.partition(".")
    if group not in registry.METHOD_GROUPS:
        raise unknown("group in experiment.change", group, registry.METHOD_GROUPS)
    if not key:
        config[group] = registry.lookup(group, str(override.value())).config()
    elif key in config[group].keys() - {"option"}:
        config[group][key] = override.value()
    else:
        raise unknown(f"key of {group}", key, config[group].keys() - {"option"})


def _published(paper: Mapping[str, Any], point: Mapping[str, str]) -> dict[str, float]:
    """Each statistic's figures are nested by the swept keys, in their order."""
    figures = {}
    for statistic, found in paper.items():
        for value in point.values():
            if isinstance(found, dict):
                found = {str(key): inner for key, inner in found.items()}.get(value)
        if isinstance(found, int | float):
            figures[statistic] = found
        elif found is not None:
            raise UsageError(
                f"experiment.paper.{statistic} must hold numbers, nested by "
                f"{', '.join(point) or 'nothing'}, not {found!r}."
            )
    return figures


def _by_problem(name: str, point: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """The file's lines that agree with the point, in those columns that are swept keys."""
    path = Path(name) if Path(name).exists() or not (FOLDER / name).exists() else FOLDER / name
    lines = list(csv.DictReader(files.read_text(path, "experiment.by_problem").splitlines()))
    if not lines or "problem" not in lines[0]:
        raise UsageError(f"{path} needs a header with the column 'problem', and a line for each.")
    return {
        line["problem"]: {
            key: _figure(text) for key, text in line.items() if key not in (None, "problem", *point)
        }
        for line in lines
        if all(line.get(key, value) == value for key, value in point.items())
    }


def _figure(text: str | None) -> float | str | None:
    with suppress(ValueError):
        return float(text or "")
    return text or None
