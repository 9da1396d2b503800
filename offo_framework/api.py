"""``minimize``, with SciPy's arguments; ``solve``, for a ``Problem``; and a method for SciPy."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from scipy.optimize import OptimizeResult

from offo_framework import registry
from offo_framework.assembly import assemble, compose
from offo_framework.bridge import results
from offo_framework.bridge.callback import calling
from offo_framework.bridge.options import Options
from offo_framework.engine.checkpoint import resumed, saving
from offo_framework.engine.run import Run
from offo_framework.engine.start import warm_start
from offo_framework.errors import UsageError
from offo_framework.problems.derivative_check import check_derivatives
from offo_framework.problems.problem import Problem
from offo_framework.problems.scipy_form import ScipyForm

Function = Callable[..., Any]


def minimize(
    fun: Function | None,
    x0: Any,
    args: Any = (),
    method: str | None = "auto",
    jac: Any = None,
    hess: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Function | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    overrides: Iterable[str] = (),
) -> OptimizeResult:
    """Minimize a smooth function under constraints, from gradients that may be noisy.

    The arguments are those of ``scipy.optimize.minimize``, with these differences.

    Parameters
    ----------
    fun
        May be None if ``jac`` is a function.
    method
        A preset: ``auto``, ``adic``, ``adswitch``, ``stradic``, ``funnel``, ``ir`` or ``ir_sqp``.
    jac
        May be noisy. If it has a parameter ``rng``, it is given the run's NumPy generator. If it
        also has ``batch_size``, it returns that many samples as rows, or their mean.
    tol
        The tolerance on stationarity.
    options
        ``optimality``, ``feasibility``, ``max_iterations`` (or ``maxiter``), ``max_gradients``,
        ``time_limit``, ``seed``, ``disp``, ``check_derivatives``, ``restoration``,
        ``warm_start``, ``checkpoint``, ``checkpoint_interval`` and ``resume``.
    overrides
        As on the command line: ``["tangential=lp", "stopping=paper"]``.

    Returns
    -------
    OptimizeResult
        SciPy's fields, where ``njev`` counts gradient samples, and among others ``reason``,
        ``quality``, ``violation``, ``stationarity``, ``stationarity_error`` and ``history``.
        Multipliers satisfy ``∇f + Jᵀ multipliers + bound_multipliers = 0``.
    """
    form = ScipyForm(fun, x0, args, jac, hess, None, bounds, constraints)
    return _solve_form(form, method, tol, callback, options, overrides)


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
    method: str = "auto",
    overrides: Iterable[str] = (),
    **options: Any,
) -> OptimizeResult:
    """For ``scipy.optimize.minimize(..., method=scipy_method)``.

    SciPy's ``options`` take ``method`` and ``overrides`` as well as the options of ``minimize``.
    """
    if type(fun).__name__ == "MemoizeJac":
        # SciPy's wrapper for jac=True repeats its last gradient, which would hide any noise.
        fun, jac = vars(fun)["fun"], True
    form = ScipyForm(fun, x0, args, jac, hess, hessp, bounds, constraints)
    return _solve_form(form, method, tol, callback, options, overrides)


def solve(
    problem: Problem,
    method: str | None = "auto",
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
    return _solve(problem, None, method, tol, callback, options, overrides)


def _solve_form(form: ScipyForm, *arguments: Any) -> OptimizeResult:
    result = _solve(form.problem, form, *arguments)
    result.constraint_multipliers = form.constraints.split(result.multipliers)
    return result


def _solve(
    problem: Problem,
    form: ScipyForm | None,
    preset: str | None,
    tol: float | None,
    callback: Function | None,
    given: Mapping[str, Any] | None,
    overrides: Iterable[str],
) -> OptimizeResult:
    options = Options.parse(given)
    config = _config(preset, overrides, tol, options)
    observer = None if callback is None else calling(callback, problem.maximize)
    if options.checkpoint is not None:
        observer = saving(options.checkpoint, options.checkpoint_interval, observer)
    multipliers = None
    if options.warm_start is not None:
        x0, multipliers = warm_start(options.warm_start, problem, "warm_start")
        problem = replace(problem, x0=x0)
    if options.restoration is not None:
        problem = replace(problem, restoration=options.restoration)
    notes = list(form.notes) if form else []
    if options.check_derivatives:
        if not (report := check_derivatives(problem)):
            raise UsageError(str(report))
        notes += str(report).splitlines()
    problem = registry.build("noise", config["noise"])(problem)

    method = assemble(config, problem)
    snapshot = resumed(options.resume, options.checkpoint)
    run = Run(method, problem, config["seed"], multipliers, snapshot)
    outcome = run.solve([observer] if observer else [])

    evaluations = outcome.objective_evaluations
    if form and form.objective.joint:
        evaluations = form.objective.evaluations
    result = results.final_result(outcome, problem, evaluations, notes)
    if options.disp:
        print(results.summary(result))
    return result


def _config(
    preset: str | None, overrides: Iterable[str], tol: float | None, options: Options
) -> dict[str, Any]:
    """The options win over the overrides, and both over ``tol``."""
    if not isinstance(preset, str | None):
        raise UsageError(f"method must be the name of a preset, like 'auto', not {preset!r}.")
    noise, others = {"option": "none"}, []
    for override in overrides.split() if isinstance(overrides, str) else overrides or ():
        if not isinstance(override, str) or isinstance(overrides, Mapping):
            raise UsageError("overrides must be a list of strings, like ['tangential=lp'].")
        if match := re.fullmatch(r"noise(?:\.(\w+))?=(.*)", override):
            noise[match[1] or "option"] = match[2]
        else:
            others.append(override)
    config = compose(preset or "auto", others)
    config["noise"] = noise
    config["stopping"] |= options.stopping
    if config["stopping"].get("optimality") is None:
        config["stopping"]["optimality"] = tol
    if options.seed is not None:
        config["seed"] = int(options.seed)
    return config
