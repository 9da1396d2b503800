"""`auto` from values alone: `suite=sampled` with its gradients withheld, and 20,000 calls a solve.

A sample of a gradient takes n + 1 calls, so errors are multiples of the limit for 20,000 / (n + 1)
draws. The parts are

  whole               auto, spending the whole budget
  defaults            auto as it comes
  fixed_draws         SLSQP with differences, at its best number of draws for each problem
  fixed_draws_cobyqa  COBYQA, likewise
  workers             calls that wait 20 ms, with one worker and with eight
  overhead            the solver's own time and memory, on draws that jump

Of the first four, a part that is not run is shown as it was last measured in the folder.
"""

import statistics
import time
import tracemalloc
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np
import sampled
import sampled_peers
import sampled_plot
from grid import Protocol, parser, show
from sampled import BUDGET, kept, multiples, of, share

from offo_framework import minimize
from offo_framework.benchmarks.sampled import CATALOGUE, CONSTRAINED, HELD_OUT
from offo_framework.storage.sweep_folder import Row
from offo_framework.storage.table import is_false_success

COMMON = ["withhold=[gradient]", f"stopping.max_evaluations={BUDGET}"]
OURS = {"whole": ["stopping.optimality=0"], "defaults": []}
PEERS = {"fixed_draws": "fixed draws + SLSQP", "fixed_draws_cobyqa": "fixed draws + COBYQA"}
#: Each peer's numbers of draws. COBYQA takes minutes over thousands of points.
DRAWS = {"fixed_draws": (5, 10, 20, 50, 100, 200, 500, 1000, 2000)}
DRAWS["fixed_draws_cobyqa"] = (50, 100, 200, 500, 1000, 2000)
WAIT, WORKERS, VARIABLES = 0.02, 8, 10


def run(part: str, protocol: Protocol, names: Sequence[str]) -> list[Row]:
    protocol = replace(protocol.within(part), stride=1)
    if part in PEERS:
        search = sampled_peers.over_draws(DRAWS[part])
        return sampled_peers.measure(part, protocol, names, COMMON, search)
    return protocol.run({"": ["solver=auto", *COMMON, *OURS[part]]}, list(names))[""]


def figures(results: sampled.Results) -> dict[str, object]:
    errors, rows = {part: multiples(rows) for part, rows in results.items()}, results["defaults"]
    found: dict[str, object] = {
        f"{part}: median problem": statistics.median(values.values()) if values else None
        for part, values in errors.items()
    }
    compared = [name for name in errors["whole"] if all(name in errors[peer] for peer in PEERS)]
    ahead = sum(all(errors["whole"][n] < errors[peer][n] for peer in PEERS) for n in compared)
    return found | {
        "whole: problems ahead of both peers": f"{ahead} of {len(compared)}",
        "defaults: gap covers": share(rows, itemgetter("gap_covered")),
        "defaults: gap is finite": share(rows, lambda row: row["gap"] is not None),
        "defaults: successes": share(rows, itemgetter("success")),
        "defaults: false successes": share(rows, is_false_success),
        "most calls": max((row["objective_evaluations"] or 0 for row in rows), default=None),
    }


def suite(protocol: Protocol, names: Sequence[str], due: Sequence[str]) -> None:
    results = {}
    for part in (*OURS, *PEERS):
        fresh = run(part, protocol, names) if part in due else []
        results[part] = of(kept(protocol.folder / f"{part}.json", fresh), *names)
    groups = {
        "all": names,
        "held out": [name for name in names if name in HELD_OUT],
        "sampled constraints": [name for name in names if name in CONSTRAINED],
    }
    columns = [figures({p: of(r, *group) for p, r in results.items()}) for group in groups.values()]
    lines = ([figure, *(column[figure] for column in columns)] for figure in columns[0])
    show(f"With {BUDGET:,} calls. {protocol}", ["figure", *groups], lines)
    errors = {part: multiples(rows) for part, rows in results.items()}
    lines = (
        [
            name + "*" * (name in HELD_OUT),
            len(CATALOGUE[name]().x0),
            *(column.get(name) for column in errors.values()),
            share(of(results["defaults"], name), itemgetter("gap_covered")),
            share(of(results["defaults"], name), is_false_success),
        ]
        for name in names
    )
    show("By problem (* is held out)", ["problem", "n", *errors, "gap covers", "false"], lines)
    labels = {"whole": "auto", **PEERS}
    if series := {label: errors[part] for part, label in labels.items() if errors[part]}:
        sampled_plot.save(series, f"{BUDGET:,} calls", protocol.folder / "simulators")


def bowl(x: np.ndarray, rng: np.random.Generator) -> float:
    return float(((x - 1 - rng.standard_normal(x.size)) ** 2).sum())


def waiting(x: np.ndarray, rng: np.random.Generator) -> float:
    time.sleep(WAIT)
    return bowl(x, rng)


def workers() -> None:
    """The time to start the processes counts."""
    lines = []
    for n in (3, 10):
        seconds, points = [], []
        for count in (1, WORKERS):
            options = {"max_evaluations": 3000, "workers": count}
            started = time.perf_counter()
            points.append(minimize(waiting, np.full(n, 3.0), options=options).x)
            seconds.append(time.perf_counter() - started)
        lines.append([n, *seconds, seconds[0] / seconds[1], np.array_equal(*points)])
    header = ["variables", "one worker, s", f"{WORKERS} workers, s", "ratio", "same x"]
    show(f"3,000 calls that wait {1000 * WAIT:.0f} ms", header, lines)


def overhead() -> None:
    """It includes making a generator for each call. Memory is traced in a solve of its own."""
    inside = [0.0]

    def timed(x: np.ndarray, rng: np.random.Generator) -> float:
        started, value = (
            time.process_time(),
            bowl(x, rng) + float((x > rng.normal(size=x.size)).sum()),
        )
        inside[0] += time.process_time() - started
        return value

    def solve(calls: int) -> None:
        options = {"max_evaluations": calls, "optimality": 0}
        minimize(timed, np.full(VARIABLES, 3.0), options=options)

    solve(100)  # loads the back ends
    lines = []
    for calls in (200, 2000, BUDGET):
        inside[0], started = 0.0, time.process_time()
        solve(calls)
        seconds = time.process_time() - started - inside[0]
        tracemalloc.start()
        solve(calls)
        lines.append([calls, seconds, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
    show(f"The solver's own work, with {VARIABLES} variables", ["calls", "seconds", "MB"], lines)


def main() -> None:
    parts = [*OURS, *PEERS, "workers", "overhead"]
    flags = parser(__doc__, "simulators")
    flags.add_argument("--only", nargs="*", choices=parts, default=parts, help="the parts to run")
    flags.add_argument("--problems", nargs="+", choices=CATALOGUE, metavar="NAME")
    arguments = flags.parse_args()
    protocol = Protocol(seeds=10 if arguments.full else 5).scaled(arguments)
    suite(protocol, (arguments.problems or list(CATALOGUE))[:: protocol.stride], arguments.only)
    if "workers" in arguments.only:
        workers()
    if "overhead" in arguments.only:
        overhead()


if __name__ == "__main__":
    main()
