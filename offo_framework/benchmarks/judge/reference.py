"""The local solution that an exact solver reaches from a point, with the true functions."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec

import numpy as np

from offo_framework import registry
from offo_framework.arrays import Vector, clip, largest
from offo_framework.assembly import assemble, compose
from offo_framework.benchmarks.peers import PeerRun
from offo_framework.benchmarks.peers.access import Peer
from offo_framework.benchmarks.peers.scaled_slsqp import scaled_slsqp, steepness
from offo_framework.benchmarks.sampled import CATALOGUE
from offo_framework.engine.result import Result
from offo_framework.engine.run import Run
from offo_framework.measures.evaluation import Evaluation
from offo_framework.measures.tolerances import EXACT_OPTIMALITY, FEASIBILITY
from offo_framework.problems.means import truth
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.subproblems.router import Router

#: Each exact solver's limits. From near a solution, few solves need a tenth of either.
SECONDS, GRADIENTS = 5.0, 2000
#: The stationarity that they aim for: f is then right to about the rounding below.
OPTIMALITY = 1e-9
#: The share of max(1, |f|) below which two objective values count as equal.
ROUNDING = 1e-9
#: The same without a floor, as a share of |f| + Σ |g x|.
OWN_ROUNDING = 1e-13
#: Ipopt starts where it is told. By default it first moves inward, and may change basins.
_STAY = {"mu_init": 1e-6, "bound_relax_factor": 0.0} | dict.fromkeys(
    ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-8
)
#: A point within this many of its ``units`` of a sampled problem's usual solution is in its basin.
BASIN = 0.2
#: SLSQP's tolerances on a sampled problem, and its iterations at each. At the first it may circle
#: a solution for ever, and then the second ends that.
_TOLERANCES, _ITERATIONS = (1e-12, 1e-9), 300
#: SLSQP's endings at a solution: its tolerance is met, or rounding or a kink stops its search.
_SETTLED = (0, 8)


@dataclass(frozen=True)
class Reference:
    x: Vector
    #: As minimized.
    objective: float
    #: How far ``objective`` may be off, through rounding and what is left of the violation.
    rounding: float
    #: By how much the objective may fall for each unit of violation.
    pull: float = np.inf
    #: ``rounding`` without its floor, which would hide the whole of a tiny objective.
    own_rounding: float = 0.0


def local_solution(problem: Problem, x: Vector) -> Reference | None:
    """The better of ``auto``'s and Ipopt's. None unless one of them ends at a solution."""
    known = replace(truth(problem), x0=x)
    solvers: list[Callable[[Problem], Result]] = [_auto, _ipopt] if find_spec("casadi") else [_auto]
    ends: list[tuple[Reference, bool]] = []
    for solver in solvers:
        with suppress(Exception):  # the other may still get there
            result = solver(known)
            pull = float(np.nansum(np.abs(result.multipliers)))
            end = replace(_reference(known, result.x, pull * result.violation), pull=pull)
            end = replace(end, own_rounding=_own_rounding(known, end, result.multipliers))
            if result.violation <= FEASIBILITY and np.isfinite(end.objective):
                ends.append((end, result.success))
    if any(claimed for _, claimed in ends) or any(_is_stationary(known, e.x) for e, _ in ends):
        return min((end for end, _ in ends), key=lambda end: end.objective + end.rounding)
    return None


def sampled_solution(name: str, x: Vector) -> Reference | None:
    """For a built-in sampled problem. It solves again only if x may be in another basin."""
    model, usual = CATALOGUE[name](), usual_solution(name)
    if usual and (model.convex or largest((x - usual.x) / model.units) <= BASIN):
        return usual
    return minimizer(name, model.scenarios, x)


@cache
def usual_solution(name: str) -> Reference | None:
    """The one that is reached from the problem's own start."""
    model = CATALOGUE[name]()
    return minimizer(name, model.scenarios, np.array(model.x0, dtype=float))


def minimizer(name: str, scenarios: Vector, start: Vector) -> Reference | None:
    """Of the mean over some scenarios. SLSQP's line search copes with their many tiny kinks."""
    model = CATALOGUE[name]()
    oracle = Oracle(problem := model.on(scenarios), np.random.default_rng(0))
    units = model.units * np.ones(problem.n)
    scale = steepness(oracle.gradient(problem.x0), units)
    functions = (oracle.objective, oracle.gradient, oracle)
    for tolerance in _TOLERANCES:
        found = scaled_slsqp(*functions, start, units, scale, ftol=tolerance, maxiter=_ITERATIONS)
        if found.status in _SETTLED and Evaluation(oracle, found.x).violation <= FEASIBILITY:
            return _reference(problem, found.x, 0.0)
        start = found.x
    return None


def _reference(problem: Problem, x: Vector, worth_of_violation: float) -> Reference:
    x = clip(x, problem.lower, problem.upper)
    value = Oracle(problem, np.random.default_rng(0)).objective(x)
    return Reference(x, value, ROUNDING * max(1.0, abs(value)) + worth_of_violation)


def _own_rounding(known: Problem, end: Reference, multipliers: Vector) -> float:
    point = Evaluation(Oracle(known, np.random.default_rng(0)), end.x)
    terms = abs(end.objective) + np.abs(point.gradient).dot(np.abs(end.x))
    return float(OWN_ROUNDING * terms + 2 * np.nansum(np.abs(multipliers * point.violations)))


def _is_stationary(known: Problem, x: Vector) -> bool:
    point = Evaluation(Oracle(known, np.random.default_rng(0)), x)
    return point.stationarity(Router())[0] <= EXACT_OPTIMALITY


def _limits() -> dict[str, float]:
    return {"optimality": OPTIMALITY, "time_limit": SECONDS, "max_gradients": GRADIENTS}


def _auto(known: Problem) -> Result:
    config = compose("auto")
    config["stopping"] |= _limits()
    return Run(assemble(config, known), known).solve()


def _ipopt(known: Problem) -> Result:
    stopping = registry.build("stopping", {"option": "default", **_limits()})
    return PeerRun(Peer("ipopt", 1, True, _STAY, stopping), known, 0).solve()
