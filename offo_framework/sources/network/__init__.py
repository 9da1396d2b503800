"""``train`` and ``from_module``: a PyTorch model, its loss, its data and its constraints."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from offo_framework.errors import UsageError
from offo_framework.problems.problem import Problem
from offo_framework.problems.products import FullBatch
from offo_framework.sources.extras import require
from offo_framework.tensors import on_host

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def train(
    model: Any,
    loss: Callable[..., Any],
    data: Any,
    constraints: Any = (),
    *,
    epochs: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    weight_decay: float = 0.0,
    validation: Any = None,
    method: str = "auto",
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    overrides: Iterable[str] = (),
) -> "OptimizeResult":
    """Train a ``torch.nn.Module`` under constraints. Its parameters hold the answer afterwards.

    Parameters
    ----------
    model
        Its parameters with ``requires_grad`` are the variables.
    loss
        ``loss(outputs, targets)`` is the mean loss on a batch.
    data
        The tensors ``(inputs, targets, ...)``, a ``Dataset`` or a ``DataLoader``. The model gets
        the first part of each batch, and the loss gets the second. If a batch is a dict, they are
        called as ``model(**batch)`` and ``loss(outputs, batch)``.
    constraints
        A list of ``(fun, lower, upper)`` or of SciPy's ``NonlinearConstraint``. ``fun(model)`` is
        an exact constraint. ``fun(outputs, batch)`` or ``fun(model, batch)`` is a sampled one,
        whose mean over the batches is constrained. A fourth entry gives it data of its own.
    epochs, steps
        The budget, in passes over the data or in batches. Give one of them.
    batch_size
        64 by default. A ``DataLoader`` has its own.
    weight_decay
        Each step also shrinks the parameters by this times its rate, as in AdamW.
    validation
        Data on which the finished model is measured too, for ``result.validation``.
    method, callback, options, overrides
        As in ``minimize``.

    Returns
    -------
    OptimizeResult
        As from ``minimize``. ``fun`` is the loss on all the data, and ``njev`` counts batches.
    """
    from offo_framework.api import results, solve  # it imports scipy.optimize

    with results.starting_from(()):
        budget: dict[str, Any] = {"epochs": epochs, "steps": steps, "batch_size": batch_size}
        problem = from_module(model, loss, data, constraints, **budget, weight_decay=weight_decay)
        functions: Any = problem.sample_gradient
        held_out = None if validation is None else functions.further(validation)
        if held_out is not None:
            functions.measured(held_out)  # a fault in them shows before the first step
    result = None
    try:
        result = solve(problem, method, callback=callback, options=options, overrides=overrides)
        functions.full_batch(result.x)
        if held_out is not None:
            result["validation"] = _validated(problem, functions.measured(held_out))
    except BaseException as error:
        if result is not None:
            results.attach(error, result)
        if isinstance(so_far := getattr(error, "result", None), results.Solution):
            functions.network.write(so_far.x)  # in place of the trial point that it may hold
        raise
    return result


def _validated(problem: Problem, found: FullBatch) -> dict[str, Any]:
    values, sampled = found.values, problem.sampled if found.values.size else slice(0)
    low, high = problem.constraint_lower[sampled], problem.constraint_upper[sampled]
    violation = np.abs(values - np.clip(values, low, high)).max(initial=0.0)
    figures = {"values": values, "standard_errors": found.errors, "violation": float(violation)}
    return {"fun": found.objective, **figures}


def checked_decay(value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
        raise UsageError(f"weight_decay must be a number from 0, not {value!r}.")
    return float(value)


def from_module(
    model: Any,
    loss: Callable[..., Any],
    data: Any,
    constraints: Any = (),
    *,
    epochs: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    weight_decay: float = 0.0,
) -> Problem:
    """The problem that ``train`` solves, for ``solve`` and the command line. Its variables are
    the trainable parameters, flattened in their order. Evaluating it overwrites them."""
    require("torch", extra="torch", purpose="Training a model")
    from offo_framework.sources.network.functions import Functions

    if (epochs is None) == (steps is None):
        raise UsageError("Give the budget as either epochs or steps.")
    budget, kind = (steps, numbers.Integral) if epochs is None else (epochs, numbers.Real)
    if isinstance(budget, bool) or not (isinstance(budget, kind) and 0 < float(budget) < math.inf):
        what = "steps must be a positive whole" if epochs is None else "epochs must be a positive"
        raise UsageError(f"{what} number, not {budget!r}.")
    functions = Functions(model, loss, data, constraints, epochs, steps, batch_size)
    functions.weight_decay = checked_decay(weight_decay)
    layout = functions.network.layout
    x0 = on_host(layout.joined(layout.parameters))
    return Problem(
        x0=x0,
        lower=np.broadcast_to(-np.inf, x0.size),
        upper=np.broadcast_to(np.inf, x0.size),
        objective=lambda x: functions.full_batch(x).objective,
        sample_objective=functions.sample_objective,
        sample_gradient=functions,
        name=type(model).__name__,
        **functions.constraint_fields(),
    )
