"""Finds the chosen components that a run never consulted, or that acted as another."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

from offo_framework.engine.interfaces import Component, State

#: The methods by which each group decides something.
DECISIONS = {
    "step": ("propose",),
    "normal": ("step", "restore"),
    "tangential": ("query",),
    "switching": ("normal_due", "tangential_due"),
    "stepsize": ("size",),
    "merit": ("judge",),
    "hessian": ("at",),
}
#: What is kept of their answers.
_GIST: dict[str, Callable[[Any], Any]] = {
    "step": lambda trial: getattr(trial, "kind", None),
    "switching": bool,
    "merit": lambda verdict: getattr(verdict, "accepted", None),
}
#: The options whose purpose is to do nothing.
IDLE = ("none", "implicit", "single", "independent")


def watched(group: str, component: Any) -> Any:
    """The component, with the gist of each of its decisions noted in ``state.consulted``."""
    if is_built_in(component):
        component = copy(component)  # other runs share it
    for name in DECISIONS.get(group, ()):
        object.__setattr__(component, name, _noting(group, getattr(component, name)))
    return component


def is_built_in(component: object) -> bool:
    return type(component).__module__.startswith("offo_framework.")


def _noting(group: str, decide: Callable[..., Any]) -> Callable[..., Any]:
    gist = _GIST.get(group)

    def noting(state: State, *arguments: Any, **keywords: Any) -> Any:
        answers = state.consulted.setdefault(group, set())
        answer = decide(state, *arguments, **keywords)
        answers.add(gist and gist(answer))
        return answer

    return noting


def findings(state: State) -> Iterator[str]:
    """A sentence for each, which begins with the option."""
    method = state.method
    for group, changed in method.watched.items():
        if group == "sampling" and not (changed or state.noisy):
            continue  # a preset's own has nothing to do on any exact problem
        if group == "sequence" and not changed:
            continue
        part = getattr(method, group)
        why = method.options[group] not in IDLE and _in_its_group(state, group)
        if why := why or (isinstance(part, Component) and part.why_inert(state)):
            yield f"{group}={method.options[group]} {why}."


def _in_its_group(state: State, group: str) -> str:
    method, oracle, answers = state.method, state.model.oracle, state.consulted.get(group)
    if group in DECISIONS and answers is None:
        return "was never consulted"
    if group == "switching" and answers == {True}:
        return "held no move back, and so acted as switching=none"
    if group == "merit" and answers == {True}:
        ratios = ", so that only its ratios could steer the radius"
        return "rejected no trial" + ratios * ("radius" in method.stepsize.provides)
    if group == "multiplier" and not _reads_multipliers(state):
        return "steered no step, since no other component reads the multipliers"
    if group == "multiplier" and not state.multipliers.any():
        return "ended with zeros, as multiplier=none would"
    if group == "sampling" and not (state.noisy or "regression" in method.sampling.provides):
        return "was never consulted, since the gradient is exact"
    if group == "differences" and not (oracle.stencils or oracle.by_differences):
        return "was never consulted, since no derivative comes from a simulator's values"
    if group == "scaling" and not state.model.scale.describe():
        return "changed no unit, and so acted as scaling=none"
    return _of_back_end(state) if group == "backend" else ""


def _reads_multipliers(state: State) -> bool:
    """A plugin may."""
    if "hessian" in state.consulted and "curvature" in state.method.hessian.provides:
        return True
    others = (part for group, part in state.method.components.items() if group != "multiplier")
    return any(part._reads_multipliers or not is_built_in(part) for part in others)


def _of_back_end(state: State) -> str:
    router = state.router
    if not router.first:
        return ""
    passed_on = " or ".join(sorted(router.passed_on))
    if not any(name in router.first for _, name in router.counts):
        return "solved no subproblem" + f", since it takes no such {passed_on}" * bool(passed_on)
    return passed_on and f"left the method's {passed_on} subproblems to other back ends"
