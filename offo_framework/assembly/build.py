"""From a config to a method."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, get_type_hints

import offo_framework.components  # noqa: F401
from offo_framework import registry
from offo_framework.arrays import DENSE_VARIABLES
from offo_framework.assembly.choice import groups_to_watch
from offo_framework.assembly.compatibility import check, check_paper_rule
from offo_framework.assembly.route import AT_START, route_config
from offo_framework.components.stopping.random_constraints import MOST_VARIABLES
from offo_framework.engine import inertness
from offo_framework.engine.interfaces import Method
from offo_framework.errors import IncompatibleError, UsageError
from offo_framework.problems.problem import Problem
from offo_framework.problems.products import Products

INTERFACES = get_type_hints(Method)


def assemble(config: Mapping[str, Any], problem: Problem | None = None) -> Method:
    """Builds the components, and checks that they fit each other and the problem.

    Evaluates nothing. Without a problem, only the components are checked.
    """
    sampled = getattr(problem, "sample_constraints", None) is not None
    products = getattr(problem, "sample_gradient", None)
    if isinstance(products, Products) and config["stopping"].get("max_gradients") is None:
        config = {**config, "stopping": config["stopping"] | {"max_gradients": products.budget}}
    beyond = sampled and problem is not None and problem.n > MOST_VARIABLES
    if (beyond or isinstance(products, Products)) and (other := _route("noisy", config, problem)):
        return replace(other, stands_in=True)
    method = _method(config, problem)
    large = problem is None or problem.n > DENSE_VARIABLES
    if not large:
        route = cache(partial(_route, "simulated", config, problem, method))
        method = replace(method, simulated=route)
    if sampled:
        return method
    if large:
        routes = tuple(filter(None, (_route(key, config, problem, method) for key in AT_START)))
        return replace(method, routes=routes) if routes else method
    if config["solver"].get("large") is not None:
        return replace(method, rescue=partial(_route, "large", config, problem, method))
    return method


def _route(
    key: str, config: Mapping[str, Any], problem: Problem | None, origin: Method | None = None
) -> Method | None:
    if other := route_config(config, key):
        with suppress(IncompatibleError):  # the user's parts need the method's own
            return replace(_method(other, problem), origin=origin)
    return None


def _method(config: Mapping[str, Any], problem: Problem | None) -> Method:
    solver = config["solver"]
    if "peer" in solver:
        raise UsageError(
            f"solver={solver['name']} is a peer for comparisons: use the command line."
        )
    components = {group: registry.build(group, config[group]) for group in registry.METHOD_GROUPS}
    options = {group: config[group]["option"] for group in components}
    for group, component in components.items():
        if not isinstance(component, INTERFACES[group]):
            source = registry.lookup(group, options[group]).source
            raise UsageError(
                f"{source}: {group}={options[group]} must be a subclass of "
                f"{INTERFACES[group].__name__}."
            )
    check(components, options, problem)
    check_paper_rule(components, options, solver["paper_rule"])
    watched = groups_to_watch(config)
    components |= {group: inertness.watched(group, components[group]) for group in watched}
    return Method(
        watched=watched,
        name=solver["name"],
        options=options,
        paper_rule=solver["paper_rule"],
        audit=bool(config.get("audit")),
        **components,
    )
