"""Why inexact restoration gains less from its acceleration here than in the paper.

    python experiments/acceleration.py

It repeats ``ir_section5`` with two changes that a config cannot say: a merit test that makes no
allowance for rounding, and a restoration phase whose time is counted several times.
"""

import argparse
import time
from dataclasses import replace
from typing import Any

from grid import show

from offo_framework import Problem, from_cutest
from offo_framework.assembly import assemble, compose
from offo_framework.benchmarks.suites import suite
from offo_framework.components.merit.sharp_lagrangian import SharpLagrangian
from offo_framework.components.normal.regularized import Regularized
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition
from offo_framework.engine.run import Run
from offo_framework.registry import register
from offo_framework.report.statistics import STATISTICS, Sample
from offo_framework.storage.sweep_folder import Row

PRESETS = ("ir", "ir_sqp")
MERITS = {"allowed for": "sharp_lagrangian", "not allowed for": "strict_lagrangian"}
KEYS = ("stopping=paper", "normal=timed", "normal.keep_linear=false")
#: The iteration limit stands in for the paper's time limit, so that the load decides nothing.
LIMITS = ("stopping.max_iterations=1000", "stopping.time_limit=1e6")
#: How many times the restoration phase's time is counted.
WEIGHTS = (1, 2, 3)
#: A problem is timed again until it has taken so many seconds, or has had so many turns.
SHORT, REPEATS = 0.2, 5


@register("merit", "strict_lagrangian")
class StrictLagrangian(SharpLagrangian):
    """(5), (46), (47) and (49) as the paper writes them."""

    def _descent(self, *arguments: Any) -> Condition:
        return replace(super()._descent(*arguments), allowance=0.0)

    def _bounded_rise(self, *arguments: Any) -> Condition:
        return replace(super()._bounded_rise(*arguments), allowance=0.0)

    def _merit_falls(self, *arguments: Any) -> Condition:
        return replace(super()._merit_falls(*arguments), allowance=0.0)


@register("normal", "timed")
class Timed(Regularized):
    """Algorithm 4.1, with its processor time added up."""

    def step(self, state: State, point: Point) -> Point:
        started = time.process_time()
        try:
            return super().step(state, point)
        finally:
            spent = time.process_time() - started
            state.memory["restoring"] = state.memory.get("restoring", 0.0) + spent


def solve_once(problem: Problem, preset: str, merit: str) -> Row:
    run = Run(assemble(compose(preset, [*KEYS, *LIMITS, f"merit={merit}"]), problem), problem)
    started = time.process_time()
    result = run.solve()
    return {
        "cpu_seconds": time.process_time() - started,
        "restoring": run.state.memory.get("restoring", 0.0),
        "success": result.success,
        "violation": result.violation,
        "objective": problem.objective(result.x),
    }


def solve_both(name: str, problem: Problem, merit: str) -> list[Row]:
    """Each preset's fastest solve. They take turns, so that both meet the same load."""
    turns: list[list[Row]] = []
    while len(turns) < REPEATS and sum(r["cpu_seconds"] for t in turns for r in t) < SHORT:
        turns.append([solve_once(problem, preset, merit) for preset in PRESETS])
    fastest = (min(own, key=lambda row: row["cpu_seconds"]) for own in zip(*turns, strict=True))
    return [row | {"problem": name, "seed": 0} for row in fastest]


def share(statistic: str, lines: list[list[Row]], weight: int = 1) -> float:
    weighed = [
        [row | {"cpu_seconds": row["cpu_seconds"] + (weight - 1) * row["restoring"]} for row in own]
        for own in lines
    ]
    return STATISTICS[statistic].compute(Sample(weighed[1], weighed, "success"))


def main() -> None:
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--problems", nargs="+", help="CUTEst problems, in place of the suite")
    names = flags.parse_args().problems or [node["name"] for node in suite("equality_bounds")]
    problems = {name: from_cutest(name) for name in names}
    table = []
    for label, merit in MERITS.items():
        pairs = [solve_both(name, problem, merit) for name, problem in problems.items()]
        lines = [list(own) for own in zip(*pairs, strict=True)]
        solved = [sum(row["success"] for row in own) for own in lines]
        faster = [share("twice_as_fast", lines, weight) for weight in WEIGHTS]
        table.append([label, *solved, share("twice_as_slow", lines), *faster])
    header = ["rounding", *(f"{preset} solves" for preset in PRESETS), "twice as slow %"]
    header += [f"twice as fast %, restoration times {weight}" for weight in WEIGHTS]
    show(f"The acceleration on {len(problems)} problems", header, table)


if __name__ == "__main__":
    main()
