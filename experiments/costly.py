"""`auto` against the peers on `suite=costly`, each problem with its own budget of runs.

A solve's error is (f(x) - f* + 2 · price · violation) / (f(start) - f*), and a problem's is the
median over the seeds. Each peer gets its best setting for each problem. With --full that is chosen
on five other seeds. Otherwise it is chosen on the seeds that are shown, which flatters the peers.

A part that is not run is shown as it was last measured in the folder. So after a change to `auto`,
`--only auto` spares the peers' solves.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter

from grid import Protocol, parser, show
from sampled import kept, of, share

from offo_framework.benchmarks.costly import CATALOGUE, HELD_OUT, Costly
from offo_framework.storage.sweep_folder import Row
from offo_framework.storage.table import is_false_success

#: Smaller errors count as this, since a staircase can be solved exactly.
FLOOR = 1e-4
#: The first seed on which settings are chosen, and how many there are.
TUNING_SEED, TUNING_SEEDS = 1000, 5
BASELINE = "local_gp"


def cobyqa(model: Costly, full: bool) -> list[str]:
    """Draws that leave it so many points for each variable, and one more."""
    points = (3, 5, 8, 13, 20, 40) if full else (4, 8, 20)
    draws = {max(model.budget // (each * (len(model.x0) + 1)), 1) for each in points}
    return [f"draws={each}" for each in sorted(draws)]


def pybads(model: Costly, full: bool) -> list[str]:
    points = {min(each, model.budget) for each in ((100, 300) if full else (100,))}
    own = [f"points={each} replay={fixed}" for each in sorted(points) for fixed in (False, True)]
    return with_penalties(own, model, full)


def cma_es(model: Costly, full: bool) -> list[str]:
    batches = {max(model.budget // each, 1) for each in ((5000, 400, 150) if full else (5000, 200))}
    steps = (0.05, 0.15, 0.3) if full else (0.07, 0.2)
    return with_penalties([f"batch={b} step={s}" for b in batches for s in steps], model, full)


def spsa(model: Costly, full: bool) -> list[str]:
    steps, widths = (
        ((0.01, 0.03, 0.1, 0.3), (0.01, 0.03, 0.1)) if full else ((0.03, 0.1), (0.02, 0.08))
    )
    return with_penalties([f"step={s} width={w}" for s in steps for w in widths], model, full)


def with_penalties(settings: list[str], model: Costly, full: bool) -> list[str]:
    if model.truth(model.x0).size == 1:
        return settings
    weights = (0.3, 1, 5, 30, 100) if full else (1, 5, 30)
    return [f"{setting} penalty={weight}" for setting in settings for weight in weights]


#: The settings that each peer tries on a problem.
PEERS: dict[str, Callable[[Costly, bool], list[str]]] = {
    "fixed_draws_cobyqa": cobyqa,
    "pybads": pybads,
    "cma_es": cma_es,
    "spsa": spsa,
}
PARTS = ("auto", BASELINE, *PEERS)


def error(row: Row) -> float:
    """A solve that failed, or ended where every run does, counts as having stayed at the start."""
    model = CATALOGUE[row["problem"]]()
    if row["objective"] is None or row["judge_violation"] is None:
        return 1.0
    first, least = model.truth(model.x0)[0], model.truth(model.solution)[0]
    left = row["objective"] - least + 2 * model.price * row["judge_violation"]
    return max(float(left / (first - least)), FLOOR)


def median_error(rows: Sequence[Row]) -> float:
    return statistics.median(map(error, rows))


def run(part: str, name: str, protocol: Protocol, full: bool) -> list[Row]:
    def solves(settings: Sequence[str], **keys: int) -> dict[str, list[Row]]:
        grid = {s: [f"solver={part}", *(f"solver.{key}" for key in s.split())] for s in settings}
        return protocol.run(grid, [name], **keys)

    settings = PEERS[part](CATALOGUE[name](), full) if part in PEERS else [""]
    if full and part in PEERS:
        tried = solves(settings, seed=TUNING_SEED, seeds=TUNING_SEEDS)
        settings = [min(tried, key=lambda s: statistics.geometric_mean(map(error, tried[s])))]
    found = solves(settings)
    best = min(found, key=lambda setting: median_error(found[setting]))
    return [row | {"setting": best} for row in found[best]]


def errors(results: dict[str, list[Row]], name: str) -> dict[str, float]:
    """Of each part that has been measured on this problem, and of the best peer."""
    found = {part: median_error(own) for part, rows in results.items() if (own := of(rows, name))}
    peers = [found[part] for part in PEERS if part in found]
    return found | ({"best peer": min(peers)} if peers else {})


def figures(results: dict[str, list[Row]], names: Sequence[str]) -> dict[str, object]:
    measured = [errors(results, name) for name in names]

    def ratios(part: str, other: str) -> list[float]:
        return [each[part] / each[other] for each in measured if part in each and other in each]

    def mean(values: Sequence[float]) -> float | None:
        return statistics.geometric_mean(values) if values else None

    rows, over_best = of(results["auto"], *names), ratios("auto", "best peer")
    bounded = [row for row in rows if row["gap"] is not None and math.isfinite(row["gap"])]
    return {
        "auto over the best peer, geometric mean": mean(over_best),
        "the worst of those ratios": max(over_best, default=None),
        "problems with a ratio above 3": sum(ratio > 3 for ratio in over_best),
        f"auto over {BASELINE}, geometric mean": mean(ratios("auto", BASELINE)),
        f"{BASELINE} over the best peer, geometric mean": mean(ratios(BASELINE, "best peer")),
        "gap is finite": share(rows, bounded.__contains__),
        "a finite gap covers": share(bounded, itemgetter("gap_covered")),
        "successes": share(rows, itemgetter("success")),
        "false successes": share(rows, is_false_success),
    }


def report(results: dict[str, list[Row]], names: Sequence[str]) -> None:
    def line(name: str) -> list[object]:
        model, found, rows = CATALOGUE[name](), errors(results, name), of(results["auto"], name)
        return [
            name + "*" * (name in HELD_OUT),
            len(model.x0),
            model.budget,
            *(100 * found[part] if part in found else None for part in PARTS),
            share(rows, itemgetter("gap_covered")),
        ]

    header = ["problem", "n", "runs", *PARTS, "auto's gap is finite and covers"]
    show("The error in percent (* is held out)", header, map(line, names))
    lines = (
        [part, len({r["seed"] for r in rows}), len(rows), sum(r["objective"] is None for r in rows)]
        for part, rows in results.items()
    )
    show("What was measured", ["part", "seeds", "solves", "without a true value"], lines)
    groups = {"all": names, "held out": [name for name in names if name in HELD_OUT]}
    columns = {title: figures(results, group) for title, group in groups.items() if group}
    lines = ([key, *(column[key] for column in columns.values())] for key in columns["all"])
    show(f"The best peer is chosen for each problem, without {BASELINE}", ["", *columns], lines)


def main() -> None:
    flags = parser(__doc__, "costly")
    flags.add_argument("--only", nargs="*", choices=PARTS, default=PARTS, help="the parts to run")
    flags.add_argument("--problems", nargs="+", choices=CATALOGUE, metavar="NAME")
    arguments = flags.parse_args()
    protocol = Protocol(seeds=10 if arguments.full else 3).scaled(arguments)
    names, results = (arguments.problems or list(CATALOGUE))[:: protocol.stride], {}
    for part in PARTS:
        path, own = protocol.folder / f"{part}.json", replace(protocol.within(part), stride=1)
        for name in names if part in arguments.only else ():
            kept(path, run(part, name, own, arguments.full))
        results[part] = of(kept(path), *names)
    report(results, names)


if __name__ == "__main__":
    main()
