"""Offers the registry's options and the plugins' presets to Hydra."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra import compose as hydra_compose
from hydra import initialize_config_dir
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from offo_framework import registry
from offo_framework.assembly import discovery
from offo_framework.assembly.compose import CONF, DEFAULT_OPTIONS, compose, presets
from offo_framework.errors import UsageError
from offo_framework.files import read_yaml


def store_options() -> None:
    """Call after loading plugins, and before Hydra composes."""
    discovery.load_installed()
    store = ConfigStore.instance()
    store.store("method", {"defaults": [{g: name} for g, name in DEFAULT_OPTIONS.items()]})
    for group in registry.GROUPS:
        for name, option in registry.options(group).items():
            try:
                store.store(name, _node(option), group=group)
            except OmegaConfBaseException as error:
                raise UsageError(
                    f"{option.source}: the default of {group}.{error.key} must be a number, a "
                    "string, a Boolean, a list or None."
                ) from error
    for name, path in presets().items():
        if path.parent != CONF / "solver":
            store.store(name, _preset(name, path), group="solver", package="_global_")


def compose_command(overrides: Iterable[str]) -> dict[str, Any]:
    """The config that the command line makes of these overrides. Call ``store_options`` first."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(hydra_compose("config", list(overrides)))


def plain(config: DictConfig) -> dict[str, Any]:
    container: Any = OmegaConf.to_container(config, resolve=True)
    return container


def _node(option: registry.Option) -> dict[str, Any]:
    node = option.config()
    if dataclasses.is_dataclass(option.factory):
        for field in dataclasses.fields(option.factory):
            if field.name in node and field.default_factory is not dataclasses.MISSING:
                node[field.name] = field.default_factory()
    return node


def _preset(name: str, path: Path) -> dict[str, Any]:
    """A preset read here, since Hydra misreads a file that starts with a byte-order mark."""
    try:
        compose(name)
    except UsageError as error:
        raise UsageError(f"The preset {path} cannot be used. {error}") from error
    content = read_yaml(path)
    entries = [entry for entry in content.get("defaults", []) if entry != "_self_"]
    bases = [entry.removeprefix("/solver/") for entry in entries if isinstance(entry, str)]
    choices = [
        {f"override /{key.split()[-1].lstrip('/')}": option}
        for entry in entries
        if isinstance(entry, dict)
        for key, option in entry.items()
    ]
    solver = {"name": name} | content.get("solver", {})
    return content | {"defaults": [*bases, *choices, "_self_"], "solver": solver}
