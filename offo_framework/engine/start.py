"""Where a run starts. The first evaluations find faults in the problem, and any noise."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from offo_framework.arrays import Matrix, Vector, clip, is_dense, is_finite, sizes_of
from offo_framework.errors import UsageError
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems import validation
from offo_framework.problems.batch_check import check_objective, check_samplers
from offo_framework.problems.calls import BudgetSpent
from offo_framework.problems.oracle import Oracle, differs
from offo_framework.problems.problem import Problem
from offo_framework.problems.sampled_rows import FEWEST_DRAWS

#: Where the start's gradient is zero, noise is sought relatively this far away. Our choice.
NOISE_PROBE = 1e-2


def first_evaluation(oracle: Oracle, x0: Vector, needs_objective: bool) -> Evaluation:
    """At x0 projected on the bounds; or just inside them, if a function is undefined there."""
    if oracle.sampled is not None and oracle.allowed < FEWEST_DRAWS:
        raise UsageError(
            f"Sampled constraints need max_gradients of at least {FEWEST_DRAWS}, not "
            f"{oracle.allowed:g}."
        )
    x = clip(x0, oracle.lower, oracle.upper)
    start = _defined(oracle, x, lambda start: _fault(start, needs_objective))
    check_objective(oracle.sample_objective, oracle.calls, start.x)
    if oracle.remaining >= 1 and not start.reveals_noise() and not start.gradient.any():
        # Relative noise hides where the gradient is zero.
        with suppress(ArithmeticError, BudgetSpent):
            start.nearby(NOISE_PROBE * sizes_of(start.x)).reveals_noise()
    oracle.noisy |= oracle.takes_rng  # discrete and rare samples are often equal
    if oracle.sampled is not None:
        oracle.exact_gradient, oracle.noisy = not oracle.noisy, True
    return start


def exact_start(oracle: Oracle, x: Vector) -> Evaluation:
    """For a method that samples nothing before its first batch."""
    if oracle.sampled is not None:
        oracle.sampled.believer = oracle.no_objection
    if oracle.outputs is None:  # a study's runs are single ones, and each is charged
        check_objective(oracle.sample_objective, oracle.calls, x)
        check_samplers(oracle, x, unseen=True)
    oracle.exact_gradient = not oracle.takes_rng and "objective" not in oracle.stencils
    first, second = (oracle.given_gradient(x) for _ in range(2))
    oracle.exact_gradient &= first is None or second is None or not differs(first, second)
    oracle.noisy = True
    return _defined(oracle, x, lambda start: _fault(start, False, gradient=False))


def _defined(oracle: Oracle, x: Vector, fault_at: Callable[[Evaluation], str | None]) -> Evaluation:
    start = Evaluation(oracle, x)
    if fault := fault_at(start):
        start = Evaluation(oracle, inside(x, oracle.lower, oracle.upper))
        if np.array_equal(start.x, x) or fault_at(start):
            raise UsageError(f"{fault} at the starting point. Start where it is defined.")
    return start


def warm_start(earlier: Any, problem: Problem, source: str) -> tuple[Vector, Vector | None]:
    """The point and multipliers of a result, or of a ``result.json`` read into a dict."""
    fields = earlier if isinstance(earlier, Mapping) else getattr(earlier, "__dict__", {})
    if fields.get("x") is None:
        raise UsageError(f"{source} has no key 'x'. Give an earlier result, or its result.json.")

    def entries(key: str, size: int) -> Vector:
        values = validation.real_array(f"{source}: {key}", fields[key]).reshape(-1)
        if values.size != size:
            raise UsageError(
                f"{source}: {key} has {values.size} entries, but this problem needs {size}."
            )
        return values

    x = entries("x", problem.n)
    if fields.get("multipliers") is None:
        return x, None
    return x, np.nan_to_num(entries("multipliers", problem.m))  # a peer may not know them


def inside(x: Vector, lower: Vector, upper: Vector, share: float = 1e-2) -> Vector:
    """x, moved off the bounds by a share of its size."""
    margin = share * np.minimum(sizes_of(x), upper - lower)
    return clip(x, lower + margin, upper - margin)


def _fault(start: Evaluation, needs_objective: bool, gradient: bool = True) -> str | None:
    if needs_objective and not np.isfinite(start.objective):
        return f"The objective is {start.objective}"
    for what, name in (
        ("constraint function", "constraints"),
        ("constraint Jacobian", "jacobian"),
        *[("gradient", "gradient")] * gradient,
    ):
        if not is_finite(value := getattr(start, name)):
            return f"Entry {_worst_entry(value)} of the {what} is NaN, infinite or beyond 1e154"
    return None


def _worst_entry(value: Matrix) -> list[int]:
    if is_dense(value):
        return [int(i) for i in np.unravel_index(np.abs(value).argmax(), value.shape)]
    entries = value.tocoo()
    worst = np.abs(entries.data).argmax()
    return [int(entries.row[worst]), int(entries.col[worst])]
