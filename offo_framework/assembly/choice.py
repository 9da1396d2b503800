"""What a config has changed in the built-in preset that it rests on."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from offo_framework import registry
from offo_framework.assembly.compose import DEFAULT_OPTIONS, compose
from offo_framework.assembly.presets import built_in_base, presets

#: A change in a group may leave the preset's own choice in these unused. The Hessian is also
#: watched because it reads the multipliers.
CUT_OFF = {
    "step": ("switching", "merit", "multiplier", "hessian", "sampling"),
    "tangential": ("merit", "multiplier", "hessian", "sampling"),
    "merit": ("multiplier", "hessian"),
    "hessian": ("multiplier",),
    "multiplier": ("hessian",),
}


def base_of(config: Mapping[str, Any]) -> str | None:
    """A preset that came from a path has no name to be looked up by, and so says it itself."""
    solver = config["solver"]
    if "base" in solver:
        return solver["base"]
    return built_in_base(presets()[solver["name"]]) if solver["name"] in presets() else None


def changed_groups(config: Mapping[str, Any], base: str | None) -> list[str]:
    """Those whose option or parameters are not the base's. Without one, the defaults count."""
    usual = _usual(base)
    return [group for group in registry.METHOD_GROUPS if config[group] != usual[group]]


def groups_to_watch(config: Mapping[str, Any]) -> dict[str, bool]:
    """Those in which a component without effect would mislead, and whether each was changed."""
    changed = set(changed_groups(config, base_of(config))) - {"stopping"}
    watched = changed.union(*(CUT_OFF.get(group, ()) for group in changed))
    return {group: group in changed for group in registry.METHOD_GROUPS if group in watched}


@cache
def _usual(base: str | None) -> dict[str, Any]:
    if base is None:
        return {g: registry.lookup(g, name).config() for g, name in DEFAULT_OPTIONS.items()}
    return compose(base)
