"""``auto`` against Ipopt on the suite ``general``, with exact derivatives and under noise."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import numpy as np
from grid import show
from scipy.optimize import Bounds, NonlinearConstraint

from offo_framework import Problem, minimize, registry
from offo_framework.assembly import settings
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.benchmarks.suites import suite
from offo_framework.cli.hydra_store import compose_command, store_options
from offo_framework.runs.solve import begin, build_problem
from speed.common import fastest, geometric_mean, ipopt_data, ipopt_options

NOISY = ["noise=gaussian50", "withhold=[objective,hessian]"]
#: Ipopt's most reliable setting under noise.
TUNED = ["solver=ipopt_lbfgs", "solver.batch=100", "+solver.options.limited_memory_max_history=50"]
#: A solve that takes more processor seconds than this has failed.
LIMIT = 5.0
#: A faster pair of solves than this is repeated three times, and each side's fastest counts.
BRIEF = 0.3

#: Each prints its processor time after the import, the first solve and the second, of HS71.
FIRST_CALL = """
import json, time, numpy, scipy.optimize
marks = [time.process_time()]
{}
marks.append(time.process_time())
f = lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
g = lambda x: [x[0] * x[1] * x[2] * x[3], x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2]
x0, lower, upper = [1, 5, 5, 1], [25, 40], [numpy.inf, 40]
for _ in range(2):
    {}
    marks.append(time.process_time())
print(json.dumps(numpy.diff(marks).tolist()))
"""
FIRST_CALLS = {
    "minimize, with differences": (
        "from offo_framework import minimize",
        "minimize(f, x0, bounds=[(1, 5)], "
        "constraints=scipy.optimize.NonlinearConstraint(g, lower, upper))",
    ),
    "Ipopt through CasADi, with its set-up": (
        "import casadi; x = casadi.SX.sym('x', 4)",
        "casadi.nlpsol('s', 'ipopt', dict(x=x, f=f(x), g=casadi.vertcat(*g(x))), "
        "{'ipopt.print_level': 0})(x0=x0, lbx=1, ubx=5, lbg=lower, ubg=upper)",
    ),
}


def through_minimize(problem: Problem) -> Callable[[], Any]:
    """The whole call, with SciPy's arguments. Its Hessians come apart, so they cost two calls."""
    hessian, none = problem.hessian, np.zeros(problem.m)
    constraints = NonlinearConstraint(
        problem.constraints,
        problem.constraint_lower,
        problem.constraint_upper,
        problem.jacobian,
        lambda x, multipliers: hessian(x, 0.0, multipliers),
    )
    return partial(
        minimize,
        problem.objective,
        problem.x0,
        jac=problem.gradient,
        hess=lambda x: hessian(x, 1.0, none),
        bounds=Bounds(problem.lower, problem.upper),
        constraints=constraints,
        options={"max_iterations": 3000},  # as Ipopt has
    )


def through_ipopt(problem: Problem) -> Callable[[], Any]:
    """The solve alone. Making this derives the functions and sets the solver up."""
    x = casadi.SX.sym("x", problem.n)
    objective, constraints = problem.symbolic()(x)
    model = {"x": x, "f": objective, "g": casadi.densify(constraints)}
    solver = casadi.nlpsol("peer", "ipopt", model, ipopt_options(max_cpu_time=LIMIT))
    return partial(solver.call, ipopt_data(problem))


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    value = task()
    return time.process_time() - started, value


def exact(stride: int) -> None:
    we_solve, it_solves, times = [], [], []
    for node in suite("general")[::stride]:
        problem = registry.build("problem", node)
        mine, result = timed(ours := through_minimize(problem))
        we_solve.append(mine <= LIMIT and judge(problem, result.x).solved)
        if problem.symbolic is None:  # Ipopt would need callbacks
            continue
        set_up, ipopt = timed(partial(through_ipopt, problem))
        theirs, found = timed(ipopt)
        it_solves.append(judge(problem, found["x"].full().ravel()).solved)
        if we_solve[-1] and it_solves[-1]:
            if mine + theirs < BRIEF:
                mine, theirs = fastest(ours, ipopt, repeats=3)
            times.append((mine, theirs, theirs + set_up))
    mine, *others = (np.array(column) for column in zip(*times, strict=True))
    lines = [["minimize", 100 * np.mean(we_solve), 1e3 * geometric_mean(mine), None, None]]
    for name, theirs in zip(("Ipopt's solve", "with its set-up"), others, strict=True):
        ratios = geometric_mean(mine / theirs), 100 * np.mean(mine < theirs)
        lines.append([name, 100 * np.mean(it_solves), 1e3 * geometric_mean(theirs), *ratios])
    header = ["time of", "% solved", "ms", "our ratio", "we are faster on, %"]
    show(f"Geometric means over {len(times)} problems (targets: 96%, a ratio of 1)", header, lines)


def first_call() -> None:
    lines = []
    for name, parts in FIRST_CALLS.items():
        command = [sys.executable, "-c", FIRST_CALL.format(*parts)]
        runs = [json.loads(subprocess.check_output(command).splitlines()[-1]) for _ in range(3)]
        lines.append([name, *(1e3 * np.min(runs, axis=0))])
    show("HS71 in a new process, ms", ["solver", "import", "first call", "second call"], lines)


def noisy(stride: int) -> None:
    store_options()
    common, pairs = ["tracking=none", "stopping.time_limit=3", *NOISY], []
    configs = [settings.checked(compose_command([*common, *side])) for side in ([], TUNED)]
    for node in suite("general")[::stride]:
        problem = build_problem(configs[0] | {"problem": node})
        results = [begin(config, problem).solve() for config in configs]
        if all(judge(problem, result.x).solved for result in results):
            pairs.append([result.solve_seconds for result in results])
    ours, theirs = (1e3 * geometric_mean(times) for times in zip(*pairs, strict=True))
    faster = 100 * sum(pair[0] < pair[1] for pair in pairs) / len(pairs)
    header = ["solved by both", "auto, ms", "Ipopt, ms", "ratio", "auto faster on, %"]
    line = [len(pairs), ours, theirs, ours / theirs, faster]
    show("Geometric means of solve time at 50% noise", header, [line])
