"""The stricter judge: how far a point is from the solution, and whether that was said."""

import math
import traceback
from dataclasses import replace
from typing import Any

import numpy as np

from offo_framework import registry
from offo_framework.arrays import clip
from offo_framework.assembly.settings import Config
from offo_framework.benchmarks import costly, sampled, studies
from offo_framework.benchmarks.judge import simulators
from offo_framework.benchmarks.judge.reference import Reference, local_solution, sampled_solution
from offo_framework.benchmarks.judge.solved import objective_at, share_covered
from offo_framework.benchmarks.sampled.limits import limit
from offo_framework.engine.result import Result
from offo_framework.measures.evaluation import Evaluation
from offo_framework.measures.tolerances import ACCURACY, FEASIBILITY, OVERSHOOT, UNBOUNDED_SHARE
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.storage.judgement import Judgement
from offo_framework.storage.record import sign

#: The share of a variable's size, or of 1 if that is more, to which a reference knows it.
X_ROUNDING = 1e-6
#: A single run is not kept waiting for a reference beyond this many variables and constraints.
MOST_IN_SINGLE_RUN = 1000


def applies(problem: Problem, verdict: Judgement) -> bool:
    """Where the true functions are known."""
    known = verdict.solved is not None or isinstance(problem, costly.Simulation)
    return known and problem.objective is not None


def suits_single_run(config: Config, problem: Problem) -> bool:
    """A user's own functions may be costly, so only a sweep solves them again."""
    module = registry.lookup("problem", config["problem"]["option"]).factory.__module__
    ours = module.startswith("offo_framework.benchmarks.")
    return ours and problem.n + problem.m <= MOST_IN_SINGLE_RUN


def without_reference(
    config: Config, result: Result, verdict: Judgement, budget: float
) -> Judgement:
    """What can be said before the reference solve, and stands if that fails."""
    node = config["problem"]
    if costly.model_in(node) or registry.lookup("problem", node["option"]).factory is studies.study:
        return verdict
    name, noise = sampled.name_in(config["problem"]), config["noise"]
    added = noise.get("level") != 0 or noise.get("constraint_level")
    missed, bar = abs(verdict.violation - result.violation) - FEASIBILITY, result.violation_error
    barred = bar > 0 or name in sampled.CONSTRAINED or noise.get("constraint_level")
    return replace(
        verdict,
        accurate=None if verdict.solved else False,
        false_success=result.success and (not verdict.solved or _understates(result, verdict)),
        violation_covered=bool(missed <= bar) if barred and not math.isnan(bar) else None,
        limit=limit(name, budget) if name and not added else None,
    )


def with_reference(
    config: Config, problem: Problem, result: Result, verdict: Judgement, always: bool = False
) -> Judgement:
    """Completes ``without_reference``'s verdict. An infeasible point has no true gap, and gets its
    ``optimum`` only with ``always``."""
    if isinstance(problem, costly.Simulation):
        return simulators.judged(problem, result, verdict)
    value = verdict.objective
    if not (verdict.feasible or always) or value is None or not np.isfinite(value):
        return verdict
    if (best := _reference(config, problem, result)) is None:
        return verdict
    if not verdict.feasible:
        return replace(verdict, optimum=sign(problem) * best.objective)
    excess = sign(problem) * value - best.objective
    tolerance = ACCURACY * max(1.0, abs(best.objective))
    bought = 2 * best.pull * verdict.violation if verdict.violation > FEASIBILITY else 0.0
    if excess < -tolerance - bought:  # the exact solvers have left for a worse basin
        return verdict
    true_gap = error = max(excess, 0.0)
    if problem.sample_constraints is not None:  # the gap may be negative, so distance counts
        error = float((((result.x - best.x) / _least_size(config)) ** 2).sum())
    verdict = replace(
        verdict,
        true_gap=true_gap,
        optimum=sign(problem) * best.objective,
        accurate=bool(verdict.solved and true_gap <= tolerance),
        limit_multiple=error / verdict.limit if verdict.limit else None,
    )
    if not (problem.sample_gradient or problem.sample_constraints or result.noisy):
        refuted = result.success and _leaves_too_much(config, problem, best, excess, ACCURACY)
        verdict = replace(verdict, false_success=bool(verdict.false_success or refuted))
    else:
        verdict = replace(verdict, false_success=_is_false(config, problem, result, verdict, best))
    if result.gap is not None and result.gap < math.inf:
        verdict = replace(verdict, gap_covered=bool(excess - best.rounding <= result.gap))
    if result.x_error is not None:
        reach = result.x_error + X_ROUNDING * np.maximum(np.abs(best.x), _least_size(config))
        verdict = replace(verdict, x_covered=share_covered(result.x - best.x, reach))
    return verdict


def _is_false(
    config: Config, problem: Problem, result: Result, verdict: Judgement, best: Reference
) -> bool:
    """Under noise, at a feasible point. Stationarity counts only if the rule was to test it."""
    stopping, gap = config["stopping"], verdict.true_gap or 0.0
    by_stationarity = stopping["option"] == "paper" or stopping.get("optimality") is not None
    if result.gap is not None and result.gap < math.inf:
        too_far = gap > max(OVERSHOOT * result.gap, best.rounding)
    else:
        too_far = _leaves_too_much(config, problem, best, gap, UNBOUNDED_SHARE)
    unsolved = by_stationarity and not verdict.solved
    return bool(result.success and (too_far or unsolved or _understates(result, verdict)))


def _understates(result: Result, verdict: Judgement) -> bool:
    """The violation."""
    return verdict.violation - result.violation - FEASIBILITY > OVERSHOOT * result.violation_error


def _leaves_too_much(
    config: Config, problem: Problem, best: Reference, gap: float, share: float
) -> bool:
    """Over this share of the decrease, in any units. A warm start made that in an earlier run."""
    start = clip(problem.x0, problem.lower, problem.upper)
    with np.errstate(all="ignore"):
        if (first := objective_at(problem, start)) is None:
            return False
        change = abs(sign(problem) * first - best.objective)
        if change < gap and Evaluation(Oracle(problem, np.random.default_rng(0)), start).violation:
            change = max(1.0, abs(best.objective))  # an infeasible start may well have f(x*)
    rounding = best.rounding if config.get("warm_start") else best.own_rounding
    return gap > share * change + rounding


def _reference(config: Config, problem: Problem, result: Result) -> Reference | None:
    name = sampled.name_in(config["problem"])
    try:
        with np.errstate(all="ignore"):
            return sampled_solution(name, result.x) if name else local_solution(problem, result.x)
    except Exception:  # the solve itself is sound, and its gap is merely unknown
        traceback.print_exc()
        return None


def _least_size(config: Config) -> Any:
    name = sampled.name_in(config["problem"])
    return sampled.CATALOGUE[name]().units if name else 1.0
