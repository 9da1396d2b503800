"""``auto`` against Ipopt on large problems, in processor time, on the same compiled functions.

Each solve runs in a fork of the process that compiled them, since Ipopt can overrun its own limit
by many minutes within one factorization.
"""

import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any, NamedTuple

import casadi
import numpy as np
from grid import show

from offo_framework import solve
from offo_framework.benchmarks import large
from offo_framework.benchmarks.cutest import collection, from_cutest, traced
from offo_framework.benchmarks.suites import suite
from offo_framework.measures.evaluation import Evaluation
from offo_framework.measures.tolerances import EXACT_OPTIMALITY, FEASIBILITY
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem, withhold
from speed.common import geometric_mean, ipopt_data, ipopt_options

#: A solve that takes less than this many seconds is repeated twice, and the fastest counts.
BRIEF = 1.0

Rules = tuple[str, ...]
#: A problem, and the compiled functions behind it.
Case = tuple[Problem, dict[str, Any]]


class Outcome(NamedTuple):
    seconds: float
    #: Whether the solver claims success, and whether its multipliers prove the point solved.
    success: bool = False
    solved: bool = False
    objective: float = math.nan
    gradients: int = 0


def outcome(
    problem: Problem, seconds: float, success: bool, x: Any, multipliers: Any, gradients: int
) -> Outcome:
    """By weak duality, which is exact where a large LP is not."""
    point = Evaluation(Oracle(problem, np.random.default_rng(0)), x)
    solved = point.violation <= FEASIBILITY
    solved = solved and point.stationarity_bound(multipliers) <= EXACT_OPTIMALITY
    return Outcome(seconds, success, solved, point.objective, gradients)


def ours(problem: Problem, hessians: bool) -> Outcome:
    given, started = withhold(problem, [] if hessians else ["hessian"]), time.process_time()
    end = solve(given)
    seconds = time.process_time() - started
    return outcome(problem, seconds, end.success, end.x, end.multipliers, end.njev)


def ipopt(problem: Problem, functions: dict[str, Any], hessians: bool, rule: str) -> Outcome:
    x, p = casadi.MX.sym("x", problem.n), casadi.MX.sym("p", 0)
    duals = [casadi.MX.sym("weight"), casadi.MX.sym("multipliers", problem.m)]
    signatures = {  # the interface wants a value before each first derivative, and never reads it
        "nlp_f": ([], [functions["objective"](x)]),
        "nlp_g": ([], [functions["constraints"](x)]),
        "nlp_grad_f": ([], [casadi.MX(0.0), functions["gradient"](x)]),
        "nlp_jac_g": ([], [casadi.MX.zeros(problem.m), functions["jacobian"](x).T]),
        "nlp_hess_l": (duals, [casadi.triu(functions["hessian"](x, *duals))]),
    }
    cache = {k: casadi.Function(k, [x, p, *more], out) for k, (more, out) in signatures.items()}
    curvature = "exact" if hessians else "limited-memory"
    options = ipopt_options(mu_strategy=rule, max_iter=20_000, hessian_approximation=curvature)
    options |= {"cache": cache, "no_nlp_grad": True}
    model = dict(zip("xfg", (x, *functions["model"](x)), strict=True))
    solver = casadi.nlpsol("peer", "ipopt", model, options)
    arguments, started = ipopt_data(problem), time.process_time()
    found = solver.call(arguments)
    seconds, statistics = time.process_time() - started, solver.stats()
    x, multipliers = (found[key].full().ravel() for key in ("x", "lam_g"))
    gradients = statistics["n_call_nlp_grad_f"]
    return outcome(problem, seconds, statistics["success"], x, multipliers, gradients)


def limited(task: Callable[[], Outcome], limit: float) -> Outcome:
    """A solve that is ended at the limit counts as a failure that took so long."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def work() -> None:
        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(limit) + 1,) * 2)
        sender.send(first := task())
        if first.seconds < BRIEF:
            sender.send(min(task(), task()))

    process, best = context.Process(target=work), Outcome(limit)
    process.start()
    sender.close()
    try:
        while True:
            best = min(best, receiver.recv())
    except EOFError:
        process.join()
    return best


def written(name: str, size: int) -> Case:
    draft = large.written(name, size)
    return draft.problem(name), draft.functions


def from_collection(name: str, args: list[int]) -> Case:
    return from_cutest(name, args), traced.functions(collection.problem_file(name), args)


def compare(case: Case, hessians: bool, limit: float, rules: Rules) -> list[Outcome]:
    """Ours, and Ipopt's with the best of its first one, two, ... rules for the barrier."""
    problem, functions = case
    found = [limited(partial(ours, problem, hessians), limit)]
    for rule in rules:
        best = found[-1] if len(found) > 1 and found[-1].success else None
        task = partial(ipopt, problem, functions, hessians, rule)
        new = limited(task, best.seconds if best else limit)
        found.append(best if best and not (new.success and new < best) else new)
    print(problem.name, *found, file=sys.stderr, flush=True)
    return found


def own_models(size: int, hessians: bool, limit: float, rules: Rules) -> None:
    cases = (written(name, size) for name in large.MODELS)
    run(f"suite=large at {size:,} variables", cases, large.HELD_OUT, hessians, limit, rules)


def outside_problems(limit: float) -> None:
    cases = (from_collection(node["name"], node["args"]) for node in suite("cutest_large"))
    held_out = [node["name"] for node in suite("cutest_large_held_out")]
    run("suite=cutest_large", cases, held_out, True, limit, ("monotone",))


def run(
    title: str,
    cases: Iterable[Case],
    held_out: Collection[str],
    hessians: bool,
    limit: float,
    rules: Rules,
) -> None:
    """The first rule is to be Ipopt's default."""
    small = written("chain", 1000)  # loads the libraries, before any clock or fork
    ours(small[0], True)
    ipopt(*small, True, "monotone")
    import feral  # noqa: F401
    import highspy  # noqa: F401

    results = {case[0].name: compare(case, hessians, limit, rules) for case in cases}
    lines = []
    for name, (mine, *theirs) in results.items():
        default, best = theirs[0], theirs[-1]
        cells = [
            f"{each.seconds:.2f} s, {each.gradients}" + ("" if each.success else ", failed")
            for each in (mine, default)
        ]
        ratios = [mine.seconds / each.seconds if each.success else None for each in (default, best)]
        proofs = [mine.solved, default.solved, f"{mine.objective - best.objective:.0e}"]
        lines.append([name + " *" * (name in held_out), *cells, *ratios, *proofs])
    header = ["model (* held out)", "auto: time, gradients", "Ipopt", "ratio", "to the faster rule"]
    header += ["auto proven", "Ipopt proven", "f less Ipopt's"]
    title += f", {'with' if hessians else 'without'} Hessians, {limit:g} s each"
    show(title, header, lines)

    lines, tuned = [], [name for name in results if name not in held_out]
    for part, names in (("all", list(results)), ("tuned on", tuned), ("held out", held_out)):
        proven = {name for name in names if results[name][0].success and results[name][0].solved}
        for side, against in ((1, "default"), (2, "faster rule"))[: len(rules)]:
            theirs = [name for name in names if results[name][side].success]
            ratios = [results[n][0].seconds / results[n][side].seconds for n in theirs]
            counts = [len(names), len(theirs), len(proven.intersection(theirs)), len(proven)]
            ratios = ratios or [math.nan]
            lines.append([part, against, *counts, geometric_mean(ratios), max(ratios)])
    header = ["models", "Ipopt", "count", "it solves", "auto solves of those", "and in all"]
    show(
        "auto's time over Ipopt's, where Ipopt succeeds",
        [*header, "geometric mean", "worst"],
        lines,
    )
