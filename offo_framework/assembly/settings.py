"""Checks the top-level keys of a composed config. ``conf/config.yaml`` documents them."""

import math
import re
import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

from offo_framework import registry
from offo_framework.assembly.presets import CONF
from offo_framework.errors import UsageError, check_limit, unknown
from offo_framework.files import read_yaml
from offo_framework.problems.problem import OPTIONAL

Config = dict[str, Any]

#: The least value of each number. An integer here asks for a whole number.
_LEAST = {"seed": 0, "seeds": 1, "stride": 1, "workers": 1, "shards": 1, "shard": 0}
_LEAST_REAL = {"perturb": 0.0, "timeout": 0.001, "checkpoint_interval": 0.0}
#: The most jobs of one command. Hydra composes them all before it starts the first.
MOST_JOBS = 10_000
#: The largest value of each count. Each seed is planned ahead, and each worker is a process.
MOST = {"seeds": 100_000, "shards": MOST_JOBS, "workers": 4096}
_SWITCHES = ("audit", "table", "check_derivatives", "retry", "curves")
#: What a job may return for a sweeper to tune by.
SCORES = (
    *("true_gap", "stationarity", "violation", "kkt_error"),
    *("unsolved", "objective", "gradient_samples", "solve_seconds"),
)


@cache
def defaults() -> Config:
    """The top-level keys that are not groups."""
    content = read_yaml(CONF / "config.yaml")
    return {k: value for k, value in content.items() if k not in ("defaults", "hydra", "solver")}


def checked(composed: Mapping[str, Any]) -> Config:
    """The config in JSON's types, with each value in one spelling."""
    config = _storable(composed)
    known = [*defaults(), *registry.GROUPS, "solver", "tracking"]
    for key in config.keys() - set(known):
        raise unknown("key", key, known)
    for key, least in (_LEAST | _LEAST_REAL).items():
        if config[key] is not None or defaults()[key] is not None:
            config[key] = number(key, config[key], least)
    for key in _SWITCHES:
        if not isinstance(config[key], bool):
            raise UsageError(f"{key} must be true or false, not {config[key]!r}.")
    for key in ("warm_start", "checkpoint", "resume"):
        if config[key] is None or (key == "resume" and isinstance(config[key], bool)):
            continue
        if isinstance(config[key], bool | list | dict):
            raise UsageError(f"{key} must be a file's path, not {config[key]!r}.")
        config[key] = str(config[key])  # Hydra reads a name like 2024 as a number
    if config["score"] not in (None, *SCORES):
        raise unknown("score", str(config["score"]), SCORES)
    if config["resume"] is True and config["checkpoint"] is None:
        raise UsageError("resume=true needs checkpoint=FILE, or give resume the file itself.")
    if (config["shard"] or 0) >= config["shards"]:
        raise UsageError(f"shard counts from 0, and must be below shards={config['shards']}.")
    names = config["withhold"] or []
    config["withhold"] = sorted(set(map(str, names if isinstance(names, list) else [names])))
    for name in set(config["withhold"]) - set(OPTIONAL):
        raise unknown("function to withhold", name, OPTIONAL)
    return config


def number(key: str, value: Any, least: float) -> Any:
    whole = isinstance(least, int)
    valid = isinstance(value, int | float) and not isinstance(value, bool) and value >= least
    if not valid or value > sys.float_info.max or (whole and value != int(value)):
        kind = "a whole number" if whole else "a finite number"
        raise UsageError(f"{key} must be {kind}, at least {least:g}, not {value!r}.")
    if key in MOST:
        check_limit(key, value, MOST[key])
    return int(value) if whole else float(value)


def without_password(text: str) -> str:
    return re.sub(r"(://[^/:@\s]*):[^/\s]*@", r"\1:***@", text)


def shareable(config: Config) -> Config:
    """For stored files, which are passed around and uploaded."""
    if not (uri := config["tracking"].get("uri")):
        return config
    return config | {"tracking": config["tracking"] | {"uri": without_password(str(uri))}}


def _storable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_storable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else str(value)
