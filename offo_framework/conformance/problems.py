"""A problem, or a noise model on the built-in problems."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import yaml

from offo_framework.arrays import Vector, clip, dense, drawn_near
from offo_framework.conformance.case import Case, method_presets
from offo_framework.conformance.failure import Failure, raised
from offo_framework.conformance.methods import builtin
from offo_framework.errors import UsageError
from offo_framework.problems.derivative_check import NEAR_START, STANDARD_ERRORS, check_derivatives
from offo_framework.problems.means import truth
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.registry import Option

# These thresholds are our own choices.

#: A noise model's mean is taken over this many groups of samples, each of this size.
GROUPS, GROUP_SIZE = 100, 40
#: Beyond its sampling error, that mean may be off by this share, through rounding.
MEAN_ROUNDING = 1e-9
#: A batch is tried as this many groups of samples, each of this size.
BATCH_GROUPS, BATCH_SIZE = 2, 3
#: A linear row's entries may differ between two points by this much, relatively and absolutely.
LINEAR_RELATIVE, LINEAR_ABSOLUTE = 1e-5, 1e-7
#: What a noise model must hand on as it is: the judge needs the truth.
UNTOUCHED = ("objective", "gradient", "constraints", "jacobian")


def failures(option: Option, overrides: tuple[str, ...]) -> Iterator[Failure]:
    parameters = dict(_parameter(option.group, override) for override in overrides)
    label = " ".join([f"{option.group}={option.name}", *overrides])
    try:
        built = option.build(**parameters)
        if option.group == "problem":
            yield from _problem_failures(built, option.build(**parameters), label)
        else:
            for name in ("hs7", "hs71"):
                yield from _noise_failures(built, builtin(name), f"problem={name} {label}")
    except UsageError as error:
        yield Failure("interface", str(error), error)
    except Exception as error:
        yield raised(error)


def _parameter(group: str, override: str) -> tuple[str, Any]:
    key, equals, text = override.partition("=")
    if not (equals and key.startswith(f"{group}.")):
        raise UsageError(f"The override '{override}' needs the form {group}.key=value.")
    return key.removeprefix(f"{group}."), yaml.safe_load(text)


def _problem_failures(problem: Any, again: Any, label: str) -> Iterator[Failure]:
    if not isinstance(problem, Problem):
        yield Failure("interface", f"it returned {problem!r:.60}, not a Problem.")
        return
    yield from _sample_failures(problem, again)
    if not (report := check_derivatives(problem)):
        yield Failure("derivatives", str(report))
    if problem.linear.any() and truth(problem).sample_constraints is None:
        here, there = (dense(_oracle(truth(problem)).jacobian(x)) for x in _points(problem))
        same = np.isclose(here, there, rtol=LINEAR_RELATIVE, atol=LINEAR_ABSOLUTE)
        bent = problem.linear & ~same.all(axis=1)
        for row in np.flatnonzero(bent).tolist():
            name = problem.constraint_name(row)
            yield Failure("derivatives", f"{name} is marked `linear`, but its gradient changes.")
    yield from _run_failures(problem, label)


def _noise_failures(noise: Any, exact: Problem, label: str) -> Iterator[Failure]:
    noisy = noise(exact) if callable(noise) else noise
    if not (callable(noise) and isinstance(noisy, Problem)):
        yield Failure("interface", "it must build a function from a Problem to a Problem.")
        return
    for name in UNTOUCHED:
        if getattr(exact, name) not in (getattr(noisy, name), getattr(noisy, f"mean_{name}", None)):
            text = f"it replaces `{name}`. Put noise in `sample_gradient` or `sample_objective`."
            yield Failure("pure", text)
    yield from _sample_failures(noisy, noise(exact))
    x = _points(exact)[1]
    true, means = _oracle(exact).gradient(x), _oracle(noisy).gradient_means(x, GROUPS, GROUP_SIZE)
    allowed = STANDARD_ERRORS * means.std(axis=0) / np.sqrt(GROUPS) + MEAN_ROUNDING * np.abs(true)
    mean = means.mean(axis=0)
    for entry in np.flatnonzero(~(np.abs(mean - true) <= allowed)).tolist():
        text = f"gradient[{entry}] is {true[entry]:.4g}, but its samples average {mean[entry]:.4g}."
        yield Failure("unbiased", text).at(label)
    yield from _run_failures(noisy, label)


def _sample_failures(problem: Problem, again: Problem) -> Iterator[Failure]:
    """Two builds, evaluated with equal generators, give equal values."""
    first, second = (_values(each, _points(problem)[1]) for each in (problem, again))
    for name in first:
        if not np.array_equal(first[name], second[name], equal_nan=True):
            text = (
                f"{name} differs between two builds with one seed. Draw samples from the `rng` "
                "given, and data from a generator with a fixed seed."
            )
            yield Failure("seed", text)


def _values(problem: Problem, x: Vector) -> dict[str, Any]:
    oracle = _oracle(problem)
    values = {"x0": problem.x0, "the gradient": oracle.gradient(x)}
    values |= {"a batch of gradients": oracle.gradient_means(x, BATCH_GROUPS, BATCH_SIZE)}
    values |= {"the constraints": oracle.constraints(x)}
    return values | ({"the objective": oracle.objective(x)} if oracle.has_objective else {})


def _run_failures(problem: Problem, label: str) -> Iterator[Failure]:
    for preset in method_presets():
        case = Case(preset, (), problem, label)
        if case.refusal() is None:
            yield from case.failures()


def _oracle(problem: Problem) -> Oracle:
    return Oracle(problem, np.random.default_rng(0))


def _points(problem: Problem) -> tuple[Vector, Vector]:
    """The start, and a point near it that is not special."""
    start = clip(problem.x0, problem.lower, problem.upper)
    reach = NEAR_START * np.where(start == 0, 1.0, np.abs(start))
    return start, drawn_near(start, reach, problem.lower, problem.upper, np.random.default_rng(0))
