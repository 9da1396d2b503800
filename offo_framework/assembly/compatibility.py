"""Checks that what each component needs is offered, by the problem or by another component."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offo_framework import registry
from offo_framework.components.stopping.paper import RULES, Paper
from offo_framework.components.stopping.random_constraints import refuse_unless_served
from offo_framework.engine import sizes
from offo_framework.engine.absent import Absent
from offo_framework.errors import IncompatibleError
from offo_framework.problems.problem import Problem

#: The groups whose ``none`` cannot be called. Each other option offers its group's name.
OPTIONAL_GROUPS = {
    "normal": "a normal step",
    "tangential": "a tangential step",
    "stepsize": "a stepsize, a radius or a weight",
}

#: What components offer each other. A plugin may add words of its own without listing them.
CAPABILITIES = {
    **OPTIONAL_GROUPS,
    "scalar_stepsize": "a scalar stepsize",
    "vector_stepsize": "a stepsize for each variable",
    "radius": "a trust radius",
    "regularization": "a regularization weight",
    "retry": "a stepsize that shrinks after a rejected trial",
    "switch": "a rule that picks either the normal or the tangential move",
    "first_order_step": "a tangential step whose length follows an AdaGrad-like stepsize",
    "curvature": "a Hessian or an approximation of it",
    "composite_step": "a step that takes both moves within trust radii",
    "tested_normal": "a normal step that itself ensures a smaller violation",
    "optimizing_step": "a step that can retry its tangential move",
    "dual_iterates": "a step that keeps its iterates inside the bounds, with their multipliers",
    "tested_samples": "a step that lets the samples be tested against its move",
    "operator_jacobian": "a part that needs the Jacobian only through products",
    "barrier_weight": "a barrier on the bounds and inequalities",
    "primal_dual_step": "Newton's step on a barrier problem",
    "product_step": "a step that takes one batch, and uses the Jacobian only through products",
    "lagrangian_direction": "a direction from the Lagrangian's gradient on one batch",
    "product_stopping": "a stopping rule that forms no Jacobian",
    "block_rates": "a rate for each block of variables",
    "tensors": "a part that takes tensors on a device as it takes arrays",
    "regression": "a local regression on a simulator's runs",
    "fitted_step": "a step that has a batch of runs made at each trial point",
    "design_radius": "a trust radius in radii of a regression's region",
    "converts_size": "a step that makes one kind of size serve as another",
    "own_gradient": "an estimate of the gradient at each new point",
    "own_covariance": "the covariance of that estimate",
    "line_search": "a stepsize that is a share of Newton's step",
}

#: What only the problem can offer: the need, and the way out.
FROM_PROBLEM = {
    "objective": ("objective values, and the problem has none", "Give the objective, or use"),
    "hessian": ("exact Hessians, and the problem has none", "Give them, or use"),
    "equalities_only": ("a problem with equality constraints only", "Use"),
}


def offered_by(problem: Problem | None) -> set[str]:
    offered = {"slack_form"}  # any problem can be put in slack form
    if problem is None or problem.objective or problem.sample_objective:
        offered.add("objective")
    if problem is None or problem.hessian:
        offered.add("hessian")
    if problem is None or not _obstacles(problem):
        offered.add("equalities_only")
    return offered


def check(
    components: Mapping[str, Any], options: Mapping[str, str], problem: Problem | None
) -> None:
    if problem is not None and problem.sample_constraints is not None:
        refuse_unless_served(components, options, problem)
    offered = offered_by(problem)
    provided = offered.union(*(_provides(group, part) for group, part in components.items()))
    needed = {need for part in components.values() for need in getattr(part, "needs", ())}
    for group, component in components.items():
        served = provided | _converted(group, provided)
        for need in sorted(getattr(component, "needs", frozenset()) - served):
            who = f"{group}={options[group]}"
            fitting = _fitting(group, served, needed)
            if need in FROM_PROBLEM and problem is not None:
                others = [
                    f"{other}={options[other]}"
                    for other, part in components.items()
                    if other != group and need in getattr(part, "needs", ())
                ]
                raise IncompatibleError(_problem_message(who, need, fitting, others, problem))
            raise IncompatibleError(_component_message(who, need, fitting, options))
    if problem is not None and "fitted_step" in provided and "slack_form" in needed:
        _refuse_slacks(components, options, problem)


def _refuse_slacks(
    components: Mapping[str, Any], options: Mapping[str, str], problem: Problem
) -> None:
    asking = [g for g, part in components.items() if "slack_form" in getattr(part, "needs", ())]
    if np.any(problem.constraint_lower < problem.constraint_upper):
        raise IncompatibleError(
            f"step={options['step']} needs inequalities without slack variables. Replace "
            f"{' and '.join(f'{group}={options[group]}' for group in asking)}, or use solver=auto."
        )


def check_paper_rule(components: Mapping[str, Any], options: Mapping[str, str], rule: str) -> None:
    """ADSWITCH's rule reads the tangential measure, which the other rules compute themselves."""
    in_force = rule == "adswitch" and isinstance(components["stopping"], Paper)
    if in_force and isinstance(components["tangential"], Absent):
        others = "|".join(sorted(RULES.keys() - {rule}))
        raise IncompatibleError(
            f"stopping={options['stopping']} needs a tangential step for solver.paper_rule={rule}, "
            f"which is not offered by tangential=none. Choose solver.paper_rule={others}; or "
            "stopping=default."
        )


def _provides(group: str, part: Any) -> set[str]:
    """What a component or its class offers."""
    absent = issubclass(part if isinstance(part, type) else type(part), Absent)
    implied = {group} if group in OPTIONAL_GROUPS and not absent else set()
    return implied.union(getattr(part, "provides", ()))


def _converted(group: str, provided: set[str]) -> frozenset[str]:
    """The kinds of size that the step can hand to a component of this group."""
    converts = "converts_size" in provided and not provided.isdisjoint(sizes.KINDS)
    return sizes.SERVED if converts and group in ("tangential", "switching") else frozenset()


def _fitting(group: str, provided: set[str], needed: set[str]) -> str:
    """The options whose needs are met, without a ``none`` that another component would call."""
    due = needed & {group} & OPTIONAL_GROUPS.keys()
    return _names(
        group,
        lambda cls: getattr(cls, "needs", frozenset()) <= provided and due <= _provides(group, cls),
    )


def _problem_message(who: str, need: str, fitting: str, others: list[str], problem: Problem) -> str:
    what, advice = FROM_PROBLEM[need]
    if need == "equalities_only":
        what += f", and {problem.name} has {' and '.join(_obstacles(problem))}"
    if others:  # one swap would not be enough
        what, fitting = f"{what}. The same goes for {' and '.join(others)}", ""
    ways = "solver=auto, solver=adic or solver=stradic, which take any problem"
    return f"{who} needs {what}. {advice} {ways}" + (f"; or choose {fitting}." if fitting else ".")


def _component_message(who: str, need: str, fitting: str, options: Mapping[str, str]) -> str:
    sources = {
        group: names
        for group in registry.METHOD_GROUPS
        if (names := _names(group, lambda cls, group=group: need in _provides(group, cls)))
    }
    lacking = " or ".join(f"{group}={options[group]}" for group in sources) or "any component"
    ways = [*sources.values(), *filter(None, [fitting])]
    message = f"{who} needs {CAPABILITIES.get(need, need)}, which is not offered by {lacking}."
    return message + (f" Choose {'; or '.join(ways)}." if ways else "")


def _names(group: str, fits: Any) -> str:
    names = sorted(name for name, option in registry.options(group).items() if fits(option.factory))
    return f"{group}={'|'.join(names)}" if names else ""


def _obstacles(problem: Problem) -> list[str]:
    obstacles = []
    if (problem.constraint_lower != problem.constraint_upper).any():
        obstacles.append("inequalities")
    if np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any():
        obstacles.append("bounds")
    return obstacles
