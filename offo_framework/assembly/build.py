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
from offo_framework.problems.differences import SampledDifferences
from offo_framework.problems.outputs import StudyProblem
from offo_framework.problems.problem import Problem
from offo_framework.problems.products import Products

INTERFACES = get_type_hints(Method)


def assemble(config: Mapping[str, Any], problem: Problem | None = None) -> Method:
    """Builds the components, and checks that they fit each other and the problem.

    Evaluates nothing. Without a problem, only the components are checked.
    """
    if isinstance(problem, StudyProblem):
        return _for_study(config, problem)
    sampled = getattr(problem, "sample_constraints", None) is not None
    products = getattr(problem, "sample_gradient", None)
    if isinstance(products, Products):
        config = with_limits(config, {"max_gradients": products.budget})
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


def with_limits(config: Mapping[str, Any], limits: Mapping[str, float]) -> dict[str, Any]:
    """With a problem's own keys of ``stopping``, where the config leaves them unset."""
    stopping = config["stopping"]
    unset = {key: limit for key, limit in limits.items() if stopping.get(key, 0) is None}
    return {**config, "stopping": stopping | unset}


def _for_study(config: Mapping[str, Any], problem: StudyProblem) -> Method:
    """Only a regression estimates its statistics, and makes each run once for all of them."""
    outputs = problem.outputs
    own = problem.sample_objective == outputs.objective
    own &= problem.sample_constraints in (None, outputs.constraints)
    if not (own and isinstance(problem.sample_gradient, SampledDifferences)):
        raise IncompatibleError("A study has noise of its own. Leave out noise and withhold.")
    config = with_limits(config, problem.limits)
    if route := _route("simulated", config, problem):
        return replace(route, stands_in=True)
    if "regression" not in registry.build("sampling", config["sampling"]).provides:
        raise IncompatibleError(
            f"sampling={config['sampling']['option']} needs a problem that is no study, or the "
            "regression as a route. Use solver=auto with its own parts, or solver=regression."
        )
    return _method(config, problem)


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
