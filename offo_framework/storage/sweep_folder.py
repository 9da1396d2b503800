"""A sweep's folder: a subfolder for each configuration, and a line for each solve.

Each job appends to a file of its own, so that neither a kill nor a shared disk can mix two
lines. Of two lines for one solve the later counts.
"""

import hashlib
import json
import sys
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from offo_framework import files, registry
from offo_framework.assembly.settings import Config, shareable
from offo_framework.storage import formats, record, solve_log

Row = dict[str, Any]

#: The keys that decide a solve's outcome, apart from its problem and seed.
IDENTITY = (
    "solver",
    *registry.METHOD_GROUPS,
    "noise",
    "audit",
    "withhold",
    "perturb",
    "warm_start",
)
#: The statuses of a solve that returned no point.
SKIPPED, ERROR, HUNG, CRASHED = "skipped", "error", "hung", "crashed"
FAULTS = (ERROR, HUNG, CRASHED)
DESCRIPTION = "configuration.json"
_DESCRIBED = {
    "config": dict,
    "keys": list,
    "created": int | float,
    "versions": dict,
    "tracking": dict,
}


@dataclass
class Configuration:
    folder: Path
    #: The part of the config under ``IDENTITY``.
    config: Config
    #: The keys that the command set, such as ``tangential`` and ``noise.level``.
    keys: list[str]
    created: float
    versions: dict[str, str]
    tracking: dict[str, Any]
    #: What could not be read: a sentence for each file.
    damage: list[str] = field(default_factory=list)
    _job: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    @classmethod
    def open(cls, sweep: Path, config: Config, keys: list[str]) -> "Configuration":
        identity = {key: config[key] for key in IDENTITY}
        folder = sweep / "configurations" / digest(identity)
        if not (folder / DESCRIPTION).exists():
            keys = [key for key in keys if key.partition(".")[0] in IDENTITY]
            content = {"config": identity, "keys": keys, "created": time.time()}
            content |= {"versions": record.versions(), "tracking": shareable(config)["tracking"]}
            formats.write_json(folder / DESCRIPTION, content | {"plugins": config["plugins"]})
        return cls.read(folder)

    @classmethod
    def read(cls, folder: Path) -> "Configuration":
        content = formats.read_json(folder / DESCRIPTION, **_DESCRIBED)
        return cls(folder, *(content[name] for name in _DESCRIBED))

    def value(self, key: str) -> Any:
        """What a command line would give for the key; None if this configuration lacks it."""
        node: Any = self.config
        for part in key.split("."):
            node = node.get(part) if isinstance(node, dict) else None
        if isinstance(node, dict) and "." not in key:
            return node.get("option", node.get("name"))
        return json.dumps(node).replace('"', "") if isinstance(node, list | dict) else node

    def append(self, row: Row) -> None:
        """The row's ``curve`` goes to a file of its own, and first, so that no row lacks it."""
        row, stamp = dict(row), {"finished": time.time()}
        if curve := row.pop("curve", None):
            solve = {key: row[key] for key in ("problem", "seed")}
            self._write("curves", solve | {"curve": curve} | stamp)
        self._write("solves", row | stamp)

    def note(self, damage: str | None) -> None:
        if damage and damage not in self.damage:
            self.damage.append(damage)
            _warn_once(damage)

    def _write(self, kind: str, content: Row) -> None:
        line = json.dumps(formats.strict({"format_version": formats.FORMAT_VERSION, **content}))
        path = self.folder / f"{kind}-{self._job}.jsonl"
        with files.writing(path), path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    def solves(self) -> dict[tuple[str, int], Row]:
        """The rows by problem and seed, in that order. Warns of lines that are damaged."""
        rows = []
        for path in sorted(self.folder.glob("solves-*.[jJ][sS][oO][nN][lL]")):
            sound, damage = solve_log.read(path)
            rows += sound
            self.note(damage)
        rows.sort(key=lambda row: (row["problem"], row["seed"], row["finished"]))
        return {(row["problem"], row["seed"]): row for row in rows}


@cache
def _warn_once(damage: str) -> None:
    print(f"Warning: {damage}", file=sys.stderr)


def configurations(sweep: Path) -> list[Configuration]:
    """In the order in which they were first run."""
    found = [Configuration.read(p.parent) for p in sweep.glob(f"configurations/*/{DESCRIPTION}")]
    return sorted(found, key=lambda configuration: configuration.created)


def digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
