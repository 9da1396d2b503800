"""`auto` on `suite=studies`, with `confidence=0.95`, and how its error falls with the budget.

A solve's error is f(x) - f*, as a share of |f*| and of the way from the start, which is the middle
of the bounds if the study has none. A limit holds if its true statistic meets it.
"""

import statistics
from collections.abc import Sequence
from operator import itemgetter

from grid import Protocol, parser, show
from sampled import share

from offo_framework.benchmarks.studies import CATALOGUE, HELD_OUT
from offo_framework.measures.tolerances import FEASIBILITY
from offo_framework.storage.sweep_folder import Row
from offo_framework.storage.table import is_false_success

#: A ratio, a quantile and a fit of moments, of the tuning problems and then of those held out.
NONLINEAR = (
    *("tool_changes", "two_crews", "income_moments"),
    *("batch_reactor", "fuel_hedge", "persistent_shocks"),
)
BUDGETS = (500, 2000, 20_000)
COVERS = itemgetter("gap_covered"), itemgetter("x_covered")
AUTO = ["solver=auto", "stopping.confidence=0.95"]


def errors(name: str, rows: Sequence[Row]) -> tuple[float, float]:
    """The medians, in percent. A solve that failed counts as having stayed at the start."""
    case = CATALOGUE[name]()
    first, least = (case.truth(x)[0] for x in (case.definition.start, case.solution))
    sign = -1 if case.definition.maximize else 1
    values = (first if row["objective"] is None else sign * row["objective"] for row in rows)
    gap = 100 * (statistics.median(values) - least)
    return gap / abs(least), gap / abs(first - least)


def holds(row: Row) -> bool:
    return row["judge_violation"] is not None and row["judge_violation"] <= FEASIBILITY


def line(name: str, rows: Sequence[Row]) -> list[object]:
    tests = (holds, lambda row: row["gap"] is not None, *COVERS, itemgetter("success"))
    shares = (share(rows, test) for test in (*tests, is_false_success))
    label = name + " (held out)" * (name in HELD_OUT)
    medians = (f"{each:.2g}" for each in errors(name, rows))
    return [label, CATALOGUE[name]().budget, *medians, *shares]


def main() -> None:
    flags = parser(__doc__, "studies")
    flags.add_argument("--only", choices=("suite", "budgets"))
    arguments = flags.parse_args()
    protocol = Protocol(seeds=20).scaled(arguments)
    if arguments.only != "budgets":
        rows = protocol.run({"auto": AUTO}, "studies")["auto"]
        header = ["problem", "runs", "% of f*", "% of the way", "limits hold", "finite `gap`"]
        header += ["`gap` covers", "`x_error` covers", "success", "false success"]
        lines = [line(n, [row for row in rows if row["problem"] == n]) for n in CATALOGUE]
        show(str(protocol), header, lines)
    if arguments.only != "suite":
        grid = {b: AUTO + [f"stopping.max_evaluations={b}"] * (b != 2000) for b in BUDGETS}
        found, lines = {}, []
        for budget, overrides in grid.items():
            nodes = [{"option": "study", "name": name} for name in NONLINEAR]
            found[budget] = protocol.run({budget: overrides}, nodes)[budget]
        for name in NONLINEAR:
            own = [[row for row in found[b] if row["problem"] == name] for b in BUDGETS]
            every = [row for rows in own for row in rows]
            covers = (share(every, test) for test in COVERS)
            lines.append([name, *(f"{errors(name, rows)[1]:.2g}" for rows in own), *covers])
        header = ["problem", *(f"{b:,} runs" for b in BUDGETS), "`gap` covers", "`x_error` covers"]
        show("Median error, in percent of the way", header, lines)


if __name__ == "__main__":
    main()
