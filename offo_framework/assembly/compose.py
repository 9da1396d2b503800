"""A preset and overrides as a plain config, without Hydra.

The library composes this way so that it works inside somebody else's Hydra application, and
costs microseconds on a repeated call. Presets are Hydra's own files, and a test checks that the
two compositions agree.
"""

from collections.abc import Iterable
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import offo_framework.components  # noqa: F401
from offo_framework import registry
from offo_framework.assembly.discovery import load_installed
from offo_framework.assembly.preset_file import read_preset, unusable
from offo_framework.assembly.presets import CONF, built_in_base, is_path, preset_path
from offo_framework.errors import UsageError, unknown
from offo_framework.files import parse_yaml, read_yaml

#: Each group's option where a preset is silent.
DEFAULT_OPTIONS = {
    "step": "either",
    "normal": "trust_region",
    "tangential": "projection",
    "switching": "none",
    "stepsize": "adagrad_norm",
    "merit": "implicit",
    "barrier": "none",
    "multiplier": "none",
    "hessian": "none",
    "sampling": "single",
    "sequence": "independent",
    "differences": "adaptive",
    "scaling": "if_extreme",
    "backend": "auto",
    "stopping": "default",
}


def compose(preset: str = "auto", overrides: Iterable[str] = ()) -> dict[str, Any]:
    """The config for ``solver=preset`` and overrides such as ``tangential=lp``."""
    load_installed()
    if isinstance(overrides, str):
        overrides = overrides.split()
    settings = dict(map(_parse, overrides))
    path = preset_path(preset := str(settings.pop("solver", preset)))
    chosen, values = resolved(path)
    config: dict[str, Any] = {"solver": {"paper_rule": "adic"}, "seed": 0, "audit": False}
    for group, default in DEFAULT_OPTIONS.items():
        name = settings.pop(group, chosen.get(group, default))
        config[group] = registry.lookup(group, str(name)).config()
    for key in values.keys() - config.keys():
        if key not in (known := _command_keys()):
            raise unusable(path, unknown("key", key, known))
    config = _merged(config, deepcopy(values))
    if is_path(preset):
        config["solver"]["base"] = built_in_base(path)
    for setting, value in settings.items():
        group, _, key = setting.partition(".")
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
    return key.strip().lstrip("+"), parse_yaml(text, f"The value in the override '{override[:80]}'")


def resolved(path: Path, heirs: tuple[Path, ...] = ()) -> tuple[dict[str, str], dict[str, Any]]:
    """The options that a preset selects and the values that it sets, with those it inherits."""
    preset = read_preset(path)
    options: dict[str, str] = {}
    values: dict[str, Any] = {}
    try:
        bases = [preset_path(name, path.parent) for name in preset.bases]
    except UsageError as error:
        raise unusable(path, error) from None
    for base in bases:
        if base in (*heirs, path):
            raise unusable(path, f"It builds on itself, through '{base.stem}' in its `defaults`.")
        inherited = resolved(base, (*heirs, path))
        options, values = options | inherited[0], _merged(values, inherited[1])
    return options | preset.options, _merged(values, preset.values)


def _merged(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    return old | {
        key: _merged(old[key], value)
        if isinstance(value, dict) and isinstance(old.get(key), dict)
        else value
        for key, value in new.items()
    }


@cache
def _command_keys() -> list[str]:
    """What a preset may set, though the library uses only some."""
    return [*read_yaml(CONF / "config.yaml"), *registry.GROUPS, "tracking"]
