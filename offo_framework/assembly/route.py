"""The configs of the presets that may run in a method's place: see ``engine/routes.py``."""

from collections.abc import Mapping
from typing import Any

from offo_framework import registry
from offo_framework.assembly.compose import compose
from offo_framework.assembly.presets import has_given_way
from offo_framework.errors import UsageError

#: The keys of ``solver`` that name a route. What a user chooses in a key's groups goes along to its
#: route. A change in any other group asks for the method's own iteration.
SHARED = {
    "noisy": {"sequence", "stopping"},
    "large": {"hessian", "sampling", "sequence", "scaling", "backend", "stopping"},
    "simulated": {"sequence", "differences", "backend", "stopping"},
}
#: Those that are tried on a large problem at its start, in this order.
AT_START = ("noisy", "large")


def route_config(config: Mapping[str, Any], key: str) -> dict[str, Any] | None:
    """None if there is no route, or if the config has left ``auto`` in a way that rules it out."""
    name = config["solver"].get(key)
    if name is None:
        return None
    if not isinstance(name, str):
        raise UsageError(f"solver.{key} must be a preset's name or null, not {name!r}.")
    if has_given_way(name):
        return None
    route, usual = compose(name), compose("auto")
    changed = {g: config[g] for g in registry.METHOD_GROUPS if config[g] != usual[g]}
    if changed.get("sampling", {}) | {"line": True} == usual["sampling"]:  # that key has no effect
        changed.pop("sampling", None)
    factorizes = "kkt" in registry.build("backend", config["backend"]).kinds
    if key in AT_START and "backend" in changed and not factorizes:
        return None
    kept = {*registry.METHOD_GROUPS} - changed.keys()
    if config["stopping"]["option"] == usual["stopping"]["option"]:  # only limits have been set
        changed["stopping"] = config["stopping"] | {"option": route["stopping"]["option"]}
        kept.add("stopping")
    if any(registry.has_given_way(group, route[group]["option"]) for group in kept):
        return None
    fits = changed.keys() <= SHARED[key]
    return route | changed | {"audit": config.get("audit")} if fits else None
