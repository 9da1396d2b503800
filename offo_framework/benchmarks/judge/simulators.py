"""The stricter judge on ``suite=costly``, whose problems bring their solutions.

A staircase has no gradient to judge by, so ``solved`` stays unknown on all of them.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from offo_framework.arrays import Vector, clip, largest
from offo_framework.benchmarks.costly import Simulation
from offo_framework.benchmarks.judge.reference import ROUNDING
from offo_framework.benchmarks.judge.solved import SPREAD_DRAWS, share_covered
from offo_framework.engine.result import Result
from offo_framework.measures.tolerances import ACCURACY, FEASIBILITY, OVERSHOOT, UNBOUNDED_SHARE
from offo_framework.problems.means import truth
from offo_framework.problems.outputs import StudyProblem
from offo_framework.storage.judgement import Judgement
from offo_framework.storage.record import sign

#: The share of its ``units`` to which a solution is known.
X_ROUNDING = 1e-5
#: A descent moves by this share of the ``units`` at a time, so as to keep its basin, so often.
STRIDE, STRIDES = 0.1, 100
#: SLSQP's tolerance on each stride.
TOLERANCE = 1e-13


def judged(problem: Simulation, result: Result, verdict: Judgement) -> Judgement:
    """Completes the first judge's verdict. An infeasible point has no true gap."""
    model, x, value = problem.model, result.x, verdict.objective
    if value is None or not math.isfinite(value):  # every run fails here
        return replace(verdict, feasible=False, accurate=False, false_success=result.success)
    feasible, excused = _feasibility(problem, result)
    verdict = replace(verdict, feasible=feasible, false_success=result.success and not excused)
    if problem.sample_constraints is not None and not math.isnan(result.violation_error):
        missed = abs(verdict.violation - result.violation) - FEASIBILITY
        verdict = replace(verdict, violation_covered=bool(missed <= result.violation_error))
    best = descent(problem, x) if model.multimodal else np.ones(x.size) * model.solution
    least = float(model.truth(best)[0])
    verdict = replace(verdict, optimum=sign(problem) * least)
    if not feasible:
        return replace(verdict, accurate=False)
    true_gap, size = max(sign(problem) * value - least, 0.0), max(1.0, abs(least))
    proven, allowed = (
        true_gap - ROUNDING * size,
        UNBOUNDED_SHARE * (model.truth(problem.x0)[0] - least),
    )
    if result.gap is not None and math.isfinite(result.gap):
        allowed = OVERSHOOT * result.gap
        verdict = replace(verdict, gap_covered=bool(proven <= result.gap))
    if result.x_error is not None:  # any x that rounds to the solution is one
        reach = result.x_error + X_ROUNDING * model.units + np.multiply(model.rounded, 0.5)
        verdict = replace(verdict, x_covered=share_covered(x - best, reach))
    return replace(
        verdict,
        true_gap=true_gap,
        accurate=False if true_gap > ACCURACY * size else None,
        false_success=bool(verdict.false_success or (result.success and proven > allowed)),
    )


def descent(problem: Simulation, x: Vector) -> Vector:
    """The local solution below x, by SLSQP on the true functions, which must be smooth."""
    known, model = truth(problem), problem.model
    units, size = model.units, max(abs(model.truth(model.solution)[0]), 1.0)
    functions, sides = known.constraints, (known.constraint_lower, known.constraint_upper)
    constraints = [NonlinearConstraint(lambda z: functions(z * units), *sides)] if functions else []
    lower, upper = known.lower / units, known.upper / units
    z = clip(x / units, lower, upper)
    for _ in range(STRIDES):
        found = minimize(
            lambda z: model.truth(z * units)[0] / size,
            z,
            method="SLSQP",
            jac="3-point",
            bounds=Bounds(np.maximum(z - STRIDE, lower), np.minimum(z + STRIDE, upper)),
            constraints=constraints,
            tol=TOLERANCE,
        )
        moved, z = largest(found.x - z), found.x
        if moved < STRIDE / 2:
            break
    return z * units


def _feasibility(problem: Simulation, result: Result) -> tuple[bool, bool]:
    """Whether x is feasible, where a sampled constraint may be off by the standard deviation of
    one draw, and where it may be off by three of the result's error bars."""
    known, x = truth(problem), clip(result.x, problem.lower, problem.upper)
    values = known.constraints(x) if known.constraints else np.zeros(0)
    excess = np.abs(values - clip(values, known.constraint_lower, known.constraint_upper))
    spreads, bars = np.zeros(problem.m), np.zeros(problem.m)
    if problem.sample_constraints is not None:
        bars[problem.sampled] = OVERSHOOT * np.nan_to_num(result.violation_error)
        if isinstance(problem, StudyProblem):  # a quantile has no single draw
            spreads = bars
        else:
            draws = problem.sample_constraints(x, np.random.default_rng(0), SPREAD_DRAWS)
            spreads[problem.sampled] = np.nanstd(draws, axis=0)
    inside = largest(result.x - x) <= FEASIBILITY
    feasible, excused = ((excess <= FEASIBILITY + each).all() for each in (spreads, bars))
    return bool(inside and feasible), bool(inside and excused)
