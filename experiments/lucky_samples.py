"""The most that ADIC's Table 2 can show, since under noise its rule needs a lucky sample.

    python experiments/lucky_samples.py multirun/adic_table2

At the solution that `auto` finds without noise, it draws as many noisy gradients as a run may have
iterations, and asks whether any has χ_T within the tolerance. A cell's cap counts each run on such
a problem as a success, beside the runs that have succeeded elsewhere.
"""

import argparse
import statistics
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from grid import show
from scipy.linalg import null_space

from offo_framework import from_cutest, solve
from offo_framework.arrays import dense
from offo_framework.assembly import assemble, compose
from offo_framework.engine.interfaces import State
from offo_framework.engine.run import Run
from offo_framework.measures.cone import Cone
from offo_framework.storage.table import read_table, rows_of

SAMPLES, TOLERANCE = 50_000, 1e-3
#: A variable is free if it is further than this from its bounds.
FREE = 1e-5


@cache
def at_solution(name: str) -> State:
    """In ADIC's form of the problem, with its slacks."""
    problem = from_cutest(name)
    problem = replace(problem, x0=solve(problem, overrides=["stopping.time_limit=10"]).x)
    return Run(assemble(compose("adic", ["stopping=paper"]), problem), problem).state


def lower_bounds(cone: Cone, gradients: np.ndarray) -> np.ndarray:
    """On each χ_T: the gain of the longest step along the free variables' projected gradient."""
    free = np.minimum(cone.upper, -cone.lower) > FREE
    if not free.any():
        return np.zeros(len(gradients))
    basis = null_space(dense(cone.rows)[:, free])
    steps = -gradients[:, free] @ basis @ basis.T
    reach = (steps / np.where(steps > 0, cone.upper[free], cone.lower[free])).max(axis=1)
    return (steps**2).sum(axis=1) / np.where(reach > 0, reach, 1.0)


@cache
def can_be_lucky(name: str, level: float) -> bool:
    state = at_solution(name)
    cone, exact = state.point.cone(), state.point.gradient
    noise = np.random.default_rng(0).standard_normal((SAMPLES, exact.size))
    gradients = exact * (1 + level * noise)
    doubtful = gradients[lower_bounds(cone, gradients) <= TOLERANCE]
    while len(doubtful):
        gain, solution = cone.solve(doubtful[0], state.router, "luck")
        if gain <= TOLERANCE:
            return True
        doubtful = doubtful[1:][-doubtful[1:] @ solution.step <= TOLERANCE]  # it bounds them too
    return False


def main() -> None:
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("folder", type=Path, help="a sweep of adic_table2")
    table = read_table(flags.parse_args().folder)
    cells = [
        (each.value("noise.level"), rows_of(each, table.keys)) for each in table.configurations
    ]
    kept = {row["problem"] for level, rows in cells if not level for row in rows if row["success"]}
    lines = []
    for level, rows in cells:
        if level and (rows := [row for row in rows if row["problem"] in kept or not kept]):
            solved = [bool(row["success"]) for row in rows]
            lucky = [can_be_lucky(row["problem"], level) for row in rows]
            shares = (
                100 * statistics.fmean(c) for c in (solved, lucky, np.logical_or(solved, lucky))
            )
            lines.append([*(rows[0][key] for key in table.keys), *shares])
    show("Per cent of the runs", [*table.keys, "solved", "a sample can pass", "cap"], lines)


if __name__ == "__main__":
    main()
