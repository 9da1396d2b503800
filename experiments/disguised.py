"""Verdicts with exact derivatives, on problems in unlike units.

`random` has convex problems around a known solution, and `cutest` the Hock-Schittkowski problems of
the suite `general`. Each variable, the objective and each constraint get a unit of their own, and
variables and objective a shift. A third of the solves have Hessians, a third first derivatives and
values, and a third gradients alone. The answers are judged in the plain units.
"""

import argparse
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from grid import show

from offo_framework import registry, solve
from offo_framework.benchmarks.judge.reference import local_solution
from offo_framework.benchmarks.suites import suite
from offo_framework.problems.problem import withhold
from offo_framework.runs.plugins import load_plugins

sys.path.append(str(Path(__file__).parents[1] / "tests" / "fixtures"))
import disguises

WITHHELD = (["hessian"], [], ["hessian", "objective"])
OUTCOMES = ("true success", "false success", "success, unknown", "no success")


def random_cases(first: int, count: int) -> Iterator[disguises.Disguise]:
    return map(disguises.case, range(first, first + count))


def cutest_cases(first: int, count: int) -> Iterator[disguises.Disguise]:
    load_plugins(False)
    nodes = [node for node in suite("general") if node["name"].startswith("HS")]
    traced = [p for node in nodes if (p := registry.build("problem", node)).symbolic]
    for seed in range(first, first + count):
        yield disguises.Disguise.drawn(traced[seed % len(traced)], np.random.default_rng(seed))


def outcome(case: disguises.Disguise, method: str, hidden: list[str], least: float | None) -> str:
    result = solve(withhold(case.problem, hidden), method, options={"max_iterations": 2000})
    if not result.success:
        return "no success"
    if least is None:
        if (best := local_solution(case.plain, case.revealed(result.x))) is None:
            return "success, unknown"
        least = best.objective
    return "false success" if case.refutes(result.x, least) else "true success"


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--method", default="auto")
    flags.add_argument("--first", type=int, default=10_000, help="the first seed")
    flags.add_argument("--random", type=int, default=1000, help="how many such problems")
    flags.add_argument("--cutest", type=int, default=300)
    arguments, lines = flags.parse_args(), []
    warnings.simplefilter("ignore")
    for name, cases, least in (("random", random_cases, 0.0), ("cutest", cutest_cases, None)):
        if count := getattr(arguments, name):
            found = Counter(
                outcome(case, arguments.method, WITHHELD[index % 3], least)
                for index, case in enumerate(cases(arguments.first, count))
            )
            lines.append([name, count, *(found[each] for each in OUTCOMES)])
    show("Targets: no false success, and 95% true ones", ["", "solves", *OUTCOMES], lines)


if __name__ == "__main__":
    main()
