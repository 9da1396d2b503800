"""What the speed benchmarks share."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import casadi
import numpy as np

from offo_framework.assembly import assemble, compose
from offo_framework.engine.result import Result
from offo_framework.engine.run import Run
from offo_framework.problems.problem import Problem


def solve(problem: Problem, *overrides: str) -> Result:
    return Run(assemble(compose("auto", overrides), problem), problem).solve()


def ipopt_options(**more: Any) -> dict[str, Any]:
    """For ``nlpsol``: silent, and as feasible at the end as the judge requires."""
    own = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "constr_viol_tol": 1e-7}
    quiet = dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p"), False)
    return {"ipopt": own | more} | quiet


def ipopt_data(problem: Problem) -> dict[str, casadi.DM]:
    data = {"x0": problem.x0, "lbx": problem.lower, "ubx": problem.upper}
    data |= {"lbg": problem.constraint_lower, "ubg": problem.constraint_upper}
    return {key: casadi.DM(value) for key, value in data.items()}


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def fastest(*tasks: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each task's least processor time. They take turns, so that all meet the same load."""
    times = np.zeros((repeats, len(tasks)))
    for turn in times:
        for index, task in enumerate(tasks):
            started = time.process_time()
            task()
            turn[index] = time.process_time() - started
    return times.min(axis=0).tolist()
