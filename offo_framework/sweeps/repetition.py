"""A stored run or sweep: what it rested on, how to make it again, and whether that agrees."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from offo_framework import registry
from offo_framework.assembly import settings
from offo_framework.assembly.compose import DEFAULT_OPTIONS
from offo_framework.assembly.settings import Config
from offo_framework.errors import UsageError
from offo_framework.runs import inputs
from offo_framework.storage import formats, record, sweep_folder
from offo_framework.storage.experiment import cells_of
from offo_framework.storage.sweep_folder import Configuration, Row
from offo_framework.sweeps.sweep import Job

#: What two solves agree in if they are the same.
OUTCOME = ("status", "iterations", "gradient_samples", "objective", "violation", "stationarity")
#: The keys that only say how a run was shown, saved or shared out.
_ASIDE = {"checkpoint": None, "resume": None, "table": False, "check_derivatives": False}
_EXAMPLES = 5


@dataclass(frozen=True)
class StoredRun:
    result: dict[str, Any]

    @property
    def plugins(self) -> object:
        return self.result["config"].get("plugins")

    def changes(self) -> Iterator[str]:
        return _changes([self.result], [self.result["versions"]])

    def config(self) -> Config:
        return _completed(self.result["config"] | _ASIDE)

    def compared_with(self, folder: Path) -> str:
        old, new = self.result, formats.read_json(folder / record.RESULT)
        parts = [f"{k} was {old[k]}, and is {new[k]}" for k in OUTCOME if old.get(k) != new[k]]
        if old["x"] != new["x"] and len(old["x"]) == len(new["x"]):
            distance = np.abs(np.array(old["x"], float) - np.array(new["x"], float)).max()
            parts.insert(0, f"x is {distance:.2g} away")
        if old["x"] == new["x"] and not parts:
            return "The new result is the same, to the last bit."
        return f"The new result differs: {'; '.join(parts) or 'x has another length'}."


@dataclass(frozen=True)
class StoredSweep:
    solves: list[tuple[Configuration, list[Row]]]

    @property
    def plugins(self) -> object:
        path = self.solves[-1][0].folder / sweep_folder.DESCRIPTION
        return formats.read_json(path).get("plugins")

    def changes(self) -> Iterator[str]:
        rows = [row for _, own in self.solves for row in own]
        return _changes(rows, [configuration.versions for configuration, _ in self.solves])

    def jobs(self) -> Iterator[Job]:
        """One for each configuration's problems that have the same run of seeds."""
        plugins = self.plugins
        for configuration, rows in self.solves:
            suites = defaultdict(list)
            for name, group in groupby(rows, key=lambda row: row["problem"]):
                own = list(group)
                for _, run in groupby(enumerate(own), key=lambda pair: pair[1]["seed"] - pair[0]):
                    seeds = [row["seed"] for _, row in run]
                    suites[seeds[0], len(seeds)].append(own[-1].get("problem_config") or name)
            shared = {"plugins": plugins, "curves": any(row.get("curves") for row in rows)}
            for (seed, count), suite in suites.items():
                own_keys = {"suite": suite, "seed": seed, "seeds": count}
                config = _completed(configuration.config | shared | own_keys)
                cell = next(iter(cells_of(configuration)), None)
                yield Job(config, configuration.keys, cell=cell)

    def compared_with(self, folder: Path) -> str:
        others, total = [], 0
        for configuration, rows in self.solves:
            config = _completed(configuration.config)
            new = Configuration.open(folder, config, configuration.keys).solves()
            total += len(rows)
            others += [
                f"{configuration.value('solver')} on {row['problem']} with seed {row['seed']}"
                for row in rows
                if _outcome(row) != _outcome(new.get((row["problem"], row["seed"]), {}))
            ]
        if not others:
            return f"The new sweep is the same, to the last bit, in all {total:,} solves."
        examples = "; ".join(others[:_EXAMPLES])
        return f"The new sweep differs in {len(others):,} of {total:,} solves, such as {examples}."


def read(folder: Path) -> StoredRun | StoredSweep:
    found = ((each, list(each.solves().values())) for each in sweep_folder.configurations(folder))
    if solves := [pair for pair in found if pair[1]]:
        return StoredSweep(solves)
    if not (folder / record.RESULT).exists():
        raise UsageError(f"{folder} holds neither a run's {record.RESULT} nor a sweep's solves.")
    kinds = {"config": dict, "versions": dict, "x": list, "inputs": dict | None}
    return StoredRun(formats.read_json(folder / record.RESULT, **kinds))


def _changes(records: Sequence[Row], versions: Sequence[Mapping[str, str]]) -> Iterator[str]:
    files = {pair for each in records for pair in (each.get("inputs") or {}).items()}
    changed = (inputs.changes(dict([pair])) for pair in sorted(files))
    yield from dict.fromkeys(f"{path} {what}." for one in changed for path, what in one.items())
    codes = {each.get("code") for each in records}
    if None in codes:
        yield "The release that stored this kept no hashes, so changes to files cannot be seen."
    if codes != {inputs.own_code()}:
        yield "The code of offo_framework has changed."
    now = record.versions()
    for name, version in sorted({pair for each in versions for pair in each.items()}):
        if now.get(name) != version:
            yield f"{name} was {version}, and is {now.get(name, 'not installed')}."


def _completed(stored: Config) -> Config:
    """With the keys and groups that have come since it was stored, and without tracking."""
    options = DEFAULT_OPTIONS | {"problem": "hs71", "noise": "none"}
    config = settings.defaults() | stored | {"tracking": {"option": "none"}}
    for group, default in options.items():
        node = stored.get(group, {"option": default})
        config[group] = registry.lookup(group, node["option"]).config() | node
    return settings.checked(config)


def _outcome(row: Row) -> list[Any]:
    return [row.get(key) for key in OUTCOME]
