"""``train`` and ``from_module``: a PyTorch model, its loss, its data and its constraints."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from offo_framework.errors import UsageError
from offo_framework.problems.problem import Problem
from offo_framework.sources.extras import require

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def train(
    model: Any,
    loss: Callable[..., Any],
    data: Any,
    constraints: Any = (),
    *,
    epochs: float,
    batch_size: int | None = None,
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
        the first part of each batch, and the loss gets the second.
    constraints
        A list of ``(fun, lower, upper)`` or of SciPy's ``NonlinearConstraint``. ``fun(model)`` is
        an exact constraint. ``fun(outputs, batch)`` or ``fun(model, batch)`` is a sampled one,
        whose mean over the batches is constrained.
    epochs
        The budget, in passes over the data.
    batch_size
        64 by default. A ``DataLoader`` has its own.
    method, callback, options, overrides
        As in ``minimize``.

    Returns
    -------
    OptimizeResult
        As from ``minimize``. ``fun`` is the loss on all the data, and ``njev`` counts batches.
    """
    from offo_framework.api import results, solve  # it imports scipy.optimize

    with results.starting_from(()):
        problem = from_module(model, loss, data, constraints, epochs=epochs, batch_size=batch_size)
    functions: Any = problem.sample_gradient
    result = None
    try:
        result = solve(problem, method, callback=callback, options=options, overrides=overrides)
        functions.full_batch(result.x)
    except BaseException as error:
        if result is not None:
            results.attach(error, result)
        if isinstance(so_far := getattr(error, "result", None), results.Solution):
            functions.network.write(so_far.x)  # in place of the trial point that it may hold
        raise
    return result


def from_module(
    model: Any,
    loss: Callable[..., Any],
    data: Any,
    constraints: Any = (),
    *,
    epochs: float,
    batch_size: int | None = None,
) -> Problem:
    """The problem that ``train`` solves, for ``solve`` and the command line. Its variables are
    the trainable parameters, flattened in their order. Evaluating it overwrites them."""
    require("torch", extra="torch", purpose="Training a model")
    from offo_framework.sources.network.functions import Functions

    if (
        isinstance(epochs, bool)
        or not isinstance(epochs, numbers.Real)
        or not 0 < epochs < math.inf
    ):
        raise UsageError(f"epochs must be a positive number, not {epochs!r}.")
    functions = Functions(model, loss, data, constraints, float(epochs), batch_size)
    x0 = functions.network.read()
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
