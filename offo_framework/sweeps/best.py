"""The configuration with the best score, as a preset."""

from pathlib import Path
from typing import Any

import yaml

from offo_framework import registry
from offo_framework.assembly.choice import base_of, changed_groups
from offo_framework.assembly.compose import compose
from offo_framework.storage import formats
from offo_framework.storage.sweep_folder import Configuration

TUNED = "tuned.yaml"


def write_preset(folder: Path, configuration: Configuration) -> None:
    """It holds the method. The stopping rule, the limits and the noise belong to a study."""
    config, base = configuration.config, base_of(configuration.config)
    usual = compose(base) if base else {"solver": {}}
    defaults: list[Any] = [base] if base else []
    values = {"solver": _differences(config["solver"], usual["solver"] | {"name": None})}
    del values["solver"]["name"]
    for group in changed_groups(config, base):
        if group != "stopping":
            option = registry.lookup(group, config[group]["option"])
            defaults.append({f"override /{group}": option.name})
            values[group] = _differences(config[group], option.config())
    content = {"defaults": defaults} | {key: value for key, value in values.items() if value}
    formats.write_text(folder / TUNED, yaml.safe_dump(content, sort_keys=False))


def _differences(node: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in node.items() if usual.get(key, ...) != value}
