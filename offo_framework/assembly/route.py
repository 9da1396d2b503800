"""The config of the preset that ``solver.large`` names, which runs first on a large problem."""

from collections.abc import Mapping
from typing import Any

from offo_framework import registry
from offo_framework.assembly.compose import compose
from offo_framework.errors import UsageError

#: What a user chooses in these groups goes along to the route. A change in any other asks for
#: the method's own iteration.
SHARED = ("hessian", "sampling", "scaling", "backend", "stopping")


def route_config(config: Mapping[str, Any]) -> dict[str, Any] | None:
    """None if there is no route, or if the config has left ``auto`` in a way that rules it out."""
    name = config["solver"].get("large")
    if name is None:
        return None
    if not isinstance(name, str):
        raise UsageError(f"solver.large must be a preset's name or null, not {name!r}.")
    route, usual = compose(name), compose("auto")
    changed = {g: config[g] for g in registry.METHOD_GROUPS if config[g] != usual[g]}
    if "backend" in changed and "kkt" not in registry.build("backend", config["backend"]).kinds:
        return None
    kept = (group for group in registry.METHOD_GROUPS if group not in changed)
    if any(registry.has_given_way(group, route[group]["option"]) for group in kept):
        return None
    return route | changed | {"audit": config.get("audit")} if changed.keys() <= {*SHARED} else None
