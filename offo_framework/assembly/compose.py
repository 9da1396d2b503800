"""A preset and overrides as a plain config, without Hydra.

The library composes this way so that it works inside somebody else's Hydra application, and
costs microseconds on a repeated call. Presets are Hydra's own files, and a test checks that the
two compositions agree.
"""

import re
from collections.abc import Iterable
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import yaml

import offo_framework.components  # noqa: F401
from offo_framework import registry
from offo_framework.errors import UsageError, unknown
from offo_framework.files import read_yaml

_PACKAGE = Path(__file__).parents[1]
#: The config folder: inside the package in a wheel, beside it in a checkout.
CONF = _PACKAGE / "_conf" if (_PACKAGE / "_conf").is_dir() else _PACKAGE.parent / "conf"

#: Each group's option where a preset is silent.
DEFAULT_OPTIONS = {
    "step": "either",
    "normal": "trust_region",
    "tangential": "projection",
    "switching": "none",
    "stepsize": "adagrad_norm",
    "merit": "implicit",
    "multiplier": "none",
    "hessian": "none",
    "sampling": "single",
    "scaling": "if_extreme",
    "backend": "auto",
    "stopping": "default",
}

_presets = {path.stem: path for path in sorted((CONF / "solver").glob("*.yaml"))}


def presets() -> dict[str, Path]:
    return dict(_presets)


def add_presets(folder: str | Path) -> list[str]:
    """Makes each YAML file in the folder a preset, and returns their names."""
    paths = sorted(Path(folder).glob("*.yaml"))
    for path in paths:
        taken = _presets.setdefault(path.stem, path)
        if taken.resolve() != path.resolve():
            raise UsageError(f"{path} defines solver={path.stem}, as {taken} does. Rename it.")
    return [path.stem for path in paths]


def compose(preset: str = "auto", overrides: Iterable[str] = ()) -> dict[str, Any]:
    """The config for ``solver=preset`` and overrides such as ``tangential=lp``."""
    from offo_framework.assembly.discovery import load_installed  # it imports this module

    load_installed()
    if isinstance(overrides, str):
        overrides = overrides.split()
    settings = dict(map(_parse, overrides))
    chosen, values = _preset(str(settings.pop("solver", preset)))
    config: dict[str, Any] = {"solver": {"paper_rule": "adic"}, "seed": 0, "audit": False}
    for group, default in DEFAULT_OPTIONS.items():
        name = settings.pop(group, chosen.get(group, default))
        config[group] = registry.lookup(group, str(name)).config()
    for key, value in deepcopy(values).items():
        config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
    for path, value in settings.items():
        group, _, key = path.partition(".")
        if group not in config:
            raise unknown("override", group, config)
        if not key:
            config[group] = value
        elif isinstance(config[group], dict) and key in config[group].keys() - {"option"}:
            config[group][key] = value
        else:
            keys = config[group].keys() - {"option"} if isinstance(config[group], dict) else ()
            raise unknown(f"key of {group}", key, keys)
    return config


@cache
def _parse(override: str) -> tuple[str, Any]:
    key, equals, text = override.partition("=")
    if not equals:
        raise UsageError(f"The override '{override}' needs the form key=value.")
    try:
        value = yaml.safe_load(text)
    except yaml.YAMLError:
        raise UsageError(f"Cannot read the value in the override '{override}'.") from None
    return key.strip().lstrip("+"), value


def _preset(name: str) -> tuple[dict[str, str], dict[str, Any]]:
    """The options that a preset selects, and the values that it sets."""
    if name not in _presets:
        if name.lower() not in _presets:
            raise unknown("solver", name, _presets)
        name = name.lower()
    return _read_preset(_presets[name], _presets[name].stat().st_mtime_ns)


@cache
def _read_preset(path: Path, modified: int) -> tuple[dict[str, str], dict[str, Any]]:
    content = read_yaml(path)
    if not isinstance(content, dict):
        raise UsageError(f"{path} is not a preset: it needs a `defaults` list.")
    chosen: dict[str, str] = {}
    values: dict[str, Any] = {"solver": {}}
    for entry in content.pop("defaults", []):
        if isinstance(entry, dict):
            chosen |= {re.sub(r"^(override )?/?", "", key): name for key, name in entry.items()}
        elif entry != "_self_":  # another preset, to build on
            inherited = _preset(entry.removeprefix("/solver/"))
            chosen, values = chosen | inherited[0], values | deepcopy(inherited[1])
    for group in chosen.keys() - set(registry.GROUPS):
        raise unknown(f"group in {path}", group, registry.METHOD_GROUPS)
    values["solver"]["name"] = path.stem
    for key, value in content.items():
        values[key] = values.get(key, {}) | value if isinstance(value, dict) else value
    return chosen, values
