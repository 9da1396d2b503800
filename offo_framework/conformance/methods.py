"""A component in every preset that accepts it, or a preset, on the built-in problems."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from offo_framework import registry
from offo_framework.assembly import assemble, compose
from offo_framework.assembly.build import INTERFACES
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.conformance.case import Case, method_presets
from offo_framework.conformance.failure import Failure
from offo_framework.conformance.idle import warn_of_idle_slacks
from offo_framework.engine import sizes
from offo_framework.problems.problem import Problem, withhold

#: A nonlinear and a linear equality; no constraint; inequalities; everything at once.
PROBLEMS = ("hs7", "hs28", "rosenbrock", "hs43", "hs71")
NOISES = ("none", "gaussian25")
#: The limits of a run that should reach a solution. Our choice.
LONG = {"max_iterations": 2000, "max_gradients": 5000}
#: A run that claims success may be judged this many times outside its tolerances. Our choice.
CLAIM_MARGIN = 10


def failures(group: str, name: str, overrides: tuple[str, ...]) -> Iterator[Failure]:
    if group != "solver" and (fault := _declaration_fault(group, name)):
        yield Failure("interface", fault)
        return
    candidates = list(_cases(group, name, overrides))
    cases = [case for case in candidates if case.refusal() is None]
    if not any(item.startswith("solver=") for item in overrides):
        cases = [case for case in cases if not _is_adapted(case, group)] or cases
    if not cases:
        yield Failure("needs", f"no preset accepts it. {_first_refusal(group, candidates)}")
        return
    if group == "solver":
        warn_of_idle_slacks(cases)
    for case in cases:
        # A back end's solver objects are set up anew on resuming, which changes the rounding.
        yield from _own_failures(case, group, repeat=True, resume=group != "backend")
        for lacking in _without_undeclared(case):
            yield from _own_failures(lacking, group, repeat=False, resume=False)
    exact = [case for case in cases if case.problem.sample_gradient is None]
    yield from _solves_any(sorted(exact, key=lambda case: PROBLEMS.index(case.problem.name)))


def _is_adapted(case: Case, group: str) -> bool:
    """Whether the option fits only because the step converts sizes, or halves them."""
    method = assemble(compose(case.preset, case.overrides))
    halved = "retry" in method.merit.needs and "retry" not in method.stepsize.provides
    needs_size = not method.switching.needs & sizes.SERVED <= method.stepsize.provides
    return group != "solver" and bool(method.conversion or halved or needs_size)


def _own_failures(case: Case, group: str, repeat: bool, resume: bool) -> Iterator[Failure]:
    """A condition that the preset breaks without the component too is only warned of."""
    for failure in case.failures(repeat, resume):
        others = tuple(item for item in case.overrides if re.split("[.=]", item)[0] != group)
        plain = replace(case, overrides=others, guarded=())
        usual, tried = (compose(each.preset, each.overrides)[group] for each in (plain, case))
        if usual != tried and plain.refusal() is None:
            alike = [f for f in plain.failures(repeat, resume) if f.condition == failure.condition]
            if alike:
                warnings.warn(f"Passed over a fault of the preset: {alike[0].text}", stacklevel=1)
                continue
        yield failure


def _declaration_fault(group: str, name: str) -> str | None:
    factory, base = registry.lookup(group, name).factory, INTERFACES[group]
    if isinstance(factory, type) and not issubclass(factory, base):
        return f"{factory.__name__} must be a subclass of offo_framework.plugin.{base.__name__}."
    for attribute in ("needs", "provides"):
        if not isinstance(getattr(factory, attribute, frozenset()), frozenset | set):
            return f"`{attribute}` must be a set of names, like frozenset({{'objective'}})."
    return None


def _cases(group: str, name: str, overrides: tuple[str, ...]) -> Iterator[Case]:
    chosen = [item.removeprefix("solver=") for item in overrides if item.startswith("solver=")]
    others = tuple(item for item in overrides if not item.startswith("solver="))
    swap: tuple[str, ...]
    guarded: tuple[str, ...]
    if group == "solver":
        names, swap, guarded = [name], (), registry.METHOD_GROUPS
    else:
        names, swap, guarded = chosen or method_presets(), (f"{group}={name}",), (group,)
    problems = {
        f"problem={problem} noise={noise}": builtin(problem, noise)
        for problem, noise in product(PROBLEMS, NOISES)
    }
    if group == "differences":
        simulator = withhold(builtin("hs71", "noisy_objective"), ["gradient"])
        problems["problem=hs71 noise=noisy_objective 'withhold=[gradient]'"] = simulator
    for label, built in problems.items():
        for preset in names:
            yield Case(preset, (*swap, *others, "audit=true"), built, label, guarded)


def builtin(name: str, noise: str = "none") -> Problem:
    problem = replace(registry.lookup("problem", name).build(), name=name)
    return registry.lookup("noise", noise).build()(problem)


def _first_refusal(group: str, cases: list[Case]) -> str:
    """The refusal that speaks of the option's own needs, if there is one."""
    refusals = [f"In solver={case.preset}, {case.refusal()}" for case in cases]
    return next((text for text in refusals if f", {group}=" in text), refusals[0])


def _without_undeclared(case: Case) -> Iterator[Case]:
    """The case on a problem that lacks whatever no component says that it needs."""
    method = assemble(compose(case.preset, case.overrides))
    needs = {need for component in method.components.values() for need in component.needs}
    if absent := [name for name in ("objective", "hessian") if name not in needs]:
        label = f"{case.label} 'withhold=[{','.join(absent)}]'"
        yield replace(case, problem=withhold(case.problem, absent), label=label)


def _solves_any(cases: list[Case]) -> Iterator[Failure]:
    """A component that does nothing breaks no promise, so it must also reach a solution."""
    for case in cases:
        try:
            result = case.solve(LONG)
        except Exception as error:
            yield case.explain(error)
            continue
        verdict = judge(case.problem, result.x)
        if verdict.solved:
            return
        published = assemble(compose(case.preset, case.overrides)).stopping.published
        within = verdict.violation <= CLAIM_MARGIN * result.feasibility_tolerance
        within &= verdict.stationarity <= CLAIM_MARGIN * result.optimality_tolerance
        if result.success and within:  # at looser tolerances than the judge's
            return
        if result.success and not published:
            text = (
                f"the run claims success with violation {verdict.violation:.2g} and stationarity "
                f"{verdict.stationarity:.2g}."
            )
            yield Failure("success", text).at(case.command)
    text = (
        f"with exact gradients, no run solves its problem in {LONG['max_iterations']} iterations."
    )
    yield Failure("solves", text).at(cases[0].command)
