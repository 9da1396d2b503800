"""The judge of "solved": one definition for every method, peer, test and table."""

import math
from contextlib import suppress

import numpy as np

from offo_framework.arrays import Vector, clip, is_finite, largest
from offo_framework.measures.evaluation import Evaluation
from offo_framework.measures.kinks import stationarity_across
from offo_framework.measures.tolerances import EXACT_OPTIMALITY, FEASIBILITY, NOISY_OPTIMALITY
from offo_framework.problems.differences import OUT_OF_DOMAIN
from offo_framework.problems.means import truth
from offo_framework.problems.oracle import Oracle, differs
from offo_framework.problems.outputs import StudyProblem
from offo_framework.problems.problem import Problem
from offo_framework.storage.judgement import Judgement
from offo_framework.subproblems.router import Router

#: Samples that agree with each other but not with the truth are drawn up to this many times.
RARE_DRAWS = 10_000
#: Noise is sought up to this far from the start, where the gradient may be zero. Our choice.
PROBE_DISTANCE = 1e-3
#: A sample there is compared with this many more. Our choice.
REPEATS = 3
#: The noise of a sampled constraint is measured from so many draws. Our choice.
SPREAD_DRAWS = 256


@np.errstate(all="ignore")
def judge(problem: Problem, x: Vector) -> Judgement:
    """Judges a returned point. Unlike a solver, it sees a noisy problem's true gradient."""
    x = np.asarray(x, dtype=float)
    if not np.isfinite(x).all():
        return Judgement(math.inf, math.inf, None, False)
    inside = clip(x, problem.lower, problem.upper)  # a peer may end just outside
    objective, known = objective_at(problem, inside), truth(problem)
    if known.sample_constraints is not None:
        return Judgement(math.nan, math.nan, objective, None)
    point = Evaluation(Oracle(known, np.random.default_rng(0)), inside)
    violation = max(point.violation, largest(x - inside))
    if math.isnan(violation):
        violation = math.inf
    elif largest(point.oracle.constraints(inside) - point.constraints) > FEASIBILITY:
        return Judgement(math.nan, math.nan, objective, None)  # noisy, without saying so
    feasible = violation <= FEASIBILITY
    has_draws = problem.sample_constraints is not None and not isinstance(problem, StudyProblem)
    if has_draws and largest(x - inside) <= FEASIBILITY:
        feasible = bool((np.abs(point.violations) <= FEASIBILITY + _spread(problem, inside)).all())
    try:
        exact = problem.gradient is not None and not point.reveals_noise()
    except ArithmeticError:
        return Judgement(violation, math.inf, objective, False)
    if not exact or (point.accuracy and point.accuracy.is_rough):
        return Judgement(violation, math.nan, objective, None)
    stationarity = math.inf
    if math.isfinite(violation) and is_finite(point.gradient) and is_finite(point.jacobian):
        stationarity, _ = point.stationarity(Router())
    noisy = _is_noisy(problem)
    tolerance = NOISY_OPTIMALITY if noisy else EXACT_OPTIMALITY
    if not noisy and tolerance < stationarity < math.inf and violation <= FEASIBILITY:
        with suppress(*OUT_OF_DOMAIN):  # at a kink there is no one gradient to judge by
            across = stationarity_across(point, Router(), np.ones(problem.n), tolerance)
            stationarity = across[0] if across else stationarity
    solved = feasible and stationarity <= tolerance
    return Judgement(violation, stationarity, objective, solved, feasible=feasible)


def _spread(problem: Problem, x: Vector) -> Vector:
    """The standard deviation of one draw of each constraint."""
    oracle = Oracle(problem, np.random.default_rng(0))
    found = oracle.row_draws(x, SPREAD_DRAWS)
    assert oracle.sampled is not None
    return oracle.sampled.spread_out(found.values.std(axis=0) * math.sqrt(found.size))


def _is_noisy(problem: Problem) -> bool:
    """A sampler may be noiseless, as at level zero: try it away from special points."""
    if problem.sample_gradient is None or problem.sample_constraints is not None:
        return problem.sample_constraints is not None
    rng = np.random.default_rng(0)
    oracle = Oracle(problem, rng)
    x = clip(problem.x0 + PROBE_DISTANCE * rng.random(problem.n), problem.lower, problem.upper)
    first = oracle.gradient(x)
    if any(differs(first, oracle.gradient(x)) for _ in range(REPEATS)):
        return True
    assert problem.gradient is not None
    if not differs(first, np.ravel(problem.gradient(x.copy()))):
        return False
    return any(differs(first, oracle.gradient(x)) for _ in range(RARE_DRAWS))  # rare noise


def objective_at(problem: Problem, x: Vector) -> float | None:
    """With the user's sign."""
    if problem.objective is None:
        return None
    try:
        value = float(np.asarray(problem.objective(x.copy())).item())
    except Exception:  # the verdict does not need it, and an OFFO user's objective may not run
        return None
    return -value if problem.maximize else value


def share_covered(errors: Vector, reach: Vector) -> float | None:
    """Among the finite intervals."""
    finite = np.isfinite(reach)
    return float(np.mean(np.abs(errors[finite]) <= reach[finite])) if finite.any() else None
