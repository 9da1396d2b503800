"""``minimize``, with SciPy's arguments; ``solve``, for a ``Problem``; and a method for SciPy."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from scipy.optimize import OptimizeResult
from scipy.optimize import minimize as scipy_minimize

from offo_framework.api.call import Call
from offo_framework.api.positions import in_either_order
from offo_framework.api.results import starting_from
from offo_framework.api.scipy_form import ScipyForm
from offo_framework.api.scipy_form.scenarios import Table
from offo_framework.api.translation import without_strangers
from offo_framework.errors import UsageError
from offo_framework.problems.problem import Problem

Function = Callable[..., Any]


@in_either_order
def minimize(
    fun: Function | None,
    x0: Any,
    args: Any = (),
    method: str | os.PathLike[str] | Function | None = None,
    jac: Any = None,
    hess: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Function | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    hessp: Function | None = None,
    overrides: Iterable[str] = (),
) -> OptimizeResult:
    """Minimize a smooth function under constraints, from gradients that may be noisy.

    The arguments are those of ``scipy.optimize.minimize``, with these differences.

    Parameters
    ----------
    fun
        May be None if ``jac`` is a function. With a parameter ``rng`` and no ``jac`` it is a
        simulation, whose mean is minimized from its values.
    method
        A preset: ``auto``, ``adic``, ``adswitch``, ``stradic``, ``funnel``, ``ir`` or ``ir_sqp``.
        The path of a YAML file runs the preset in it.
        None runs ``auto``. So does the name of a SciPy method, and then ``tol``, the callback,
        ``status`` and the result's fields follow that method's conventions. A function is a
        custom method, which SciPy runs.
    jac
        May be noisy. If it has a parameter ``rng``, it is given a NumPy generator. If it
        also has ``batch_size``, it returns that many samples as rows, or their mean.
    tol
        The tolerance on stationarity.
    options
        ``optimality``, ``gap``, ``feasibility``, ``max_iterations`` (or ``maxiter``),
        ``max_gradients``, ``max_evaluations``, ``time_limit``, ``confidence``, ``workers``,
        ``seed``, ``disp``, ``check_derivatives``, ``restoration``, ``preconditioner``,
        ``warm_start``, ``checkpoint``, ``checkpoint_interval`` and ``resume``.
        With ``scenarios``, an array or a DataFrame that may have
        ``weights``, a function with a parameter ``scenario`` gets one of its rows, and one
        with ``scenarios`` gets many.
        The options of SciPy's methods are taken too, and ``result.notes`` names those that have
        no effect.
    overrides
        As on the command line: ``["tangential=lp", "stopping=paper"]``.

    Returns
    -------
    OptimizeResult
        SciPy's fields, where ``njev`` counts gradient samples, and among others ``reason``,
        ``quality``, ``violation``, ``stationarity``, ``stationarity_error`` and ``history``.
        Under noise ``gap`` bounds f(x) - f(x*), and ``x_error`` the error of each variable, at 95%.
        Multipliers satisfy ``∇f + Jᵀ multipliers + bound_multipliers = 0``, except under the
        name ``SLSQP``, where they have that method's sign and order.

    Raises
    ------
    KeyboardInterrupt
        Its attribute ``result`` is the result so far. So is that of an exception from a function.
    """
    if callable(method):
        if overrides:
            raise UsageError("overrides need a preset as the method, not a function.")
        return scipy_minimize(
            fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
        )
    with starting_from(x0):
        table = Table.among(options)
        form = ScipyForm(fun, x0, args, jac, hess, hessp, bounds, constraints, table=table)
        call = Call(form, method, tol, callback, options, overrides)
    return call.solve(form.problem)


def scipy_method(
    fun: Function | None,
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    tol: float | None = None,
    method: str | os.PathLike[str] | None = None,
    overrides: Iterable[str] = (),
    **options: Any,
) -> OptimizeResult:
    """For ``scipy.optimize.minimize(..., method=scipy_method)``.

    SciPy's ``options`` take ``method`` and ``overrides`` as well as the options of ``minimize``.
    A keyword that resembles none of these is noted in the result, and has no effect.
    """
    if type(fun).__name__ == "MemoizeJac":
        # SciPy's wrapper for jac=True repeats its last gradient, which would hide any noise.
        fun, jac = vars(fun)["fun"], True
    with starting_from(x0):
        table = Table.among(options)
        form = ScipyForm(fun, x0, args, jac, hess, hessp, bounds, constraints, table=table)
        options, notes = without_strangers(options)
        call = Call(form, method, tol, callback, options, overrides)
    call.notes += notes
    return call.solve(form.problem)


def solve(
    problem: Problem,
    method: str | os.PathLike[str] | None = "auto",
    *,
    tol: float | None = None,
    callback: Function | None = None,
    options: Mapping[str, Any] | None = None,
    overrides: Iterable[str] = (),
) -> OptimizeResult:
    """Solve a ``Problem``. The other arguments and the result are those of ``minimize``."""
    if not isinstance(problem, Problem):
        raise UsageError(
            f"solve takes a Problem, not {type(problem).__name__}. For a function, use minimize."
        )
    with starting_from(problem.x0):
        call = Call(None, method, tol, callback, options, overrides)
    return call.solve(problem)
