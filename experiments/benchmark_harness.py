"""What a sweep of 1,000 solves costs beyond the solves, and what a second worker gives.

The cost is the whole command's time on one worker, less the solvers' own seconds. It includes
start-up, building each problem, the judge, the files, and MLflow with a new database. The target
is 10 ms a solve. Two workers should be 1.7 times as fast as one. Run it on an idle machine.

Two cores often share more than they seem to. So the same solves also run in plain processes, with
no harness at all, alone and in pairs. No sweep can gain more than those do.
"""

import argparse
import csv
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from offo_framework import registry, solve

PROBLEMS = ("hs71", "maratos", "hs7", "hs35", "hs43")
SUITE = f"suite=[{','.join(PROBLEMS)}]"
#: About a tenth of a second a solve, which is short for these methods.
METHOD = ["solver=adic", "noise=gaussian50", "stopping.optimality=0"]


def sweep(solves: int, samples: int, workers: int) -> tuple[float, float]:
    """The command's seconds, and the solvers' own."""
    command = [sys.executable, "-m", "offo_framework", "-m", *METHOD, SUITE, "hydra.sweep.dir=out"]
    command += [f"seeds={solves // 5}", f"stopping.max_gradients={samples}", f"workers={workers}"]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        subprocess.run(
            [*command, "tracking.uri=sqlite:///mlflow.db"],
            cwd=folder,
            check=True,
            stdout=subprocess.PIPE,
        )
        seconds = time.perf_counter() - started
        with (Path(folder) / "out" / "results.csv").open(encoding="utf-8", newline="") as file:
            return seconds, sum(float(row["solve_seconds"]) for row in csv.DictReader(file))


def bare(samples: int) -> float:
    """The seconds of 25 of the sweep's solves."""
    problems = [registry.build("problem", {"option": name}) for name in PROBLEMS]
    overrides = [*METHOD, f"stopping.max_gradients={samples}"]
    return sum(solve(problem, overrides=overrides).solve_seconds for problem in 5 * problems)


def machine_gain(samples: int, turns: int) -> float:
    alone = paired = 0.0
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(bare, [50, 50]))  # imports
        for _ in range(turns):
            alone += pool.submit(bare, samples).result()
            paired += statistics.fmean(pool.map(bare, [samples, samples]))
    return 2 * alone / paired


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--solves", type=int, default=1000, help="a multiple of 5")
    flags.add_argument("--samples", type=int, default=1000, help="each solve's gradient samples")
    arguments = flags.parse_args()
    solves = arguments.solves // 5 * 5
    one, solving = sweep(solves, arguments.samples, 1)
    cost = 1000 * (one - solving) / solves
    print(f"One worker: {one:.1f} s, {solving:.1f} s solving: {cost:.1f} ms a solve (target: 10)")
    two, _ = sweep(solves, arguments.samples, 2)
    print(f"Two workers: {two:.1f} s, {one / two:.2f} times as fast (target: 1.7)")
    gain = machine_gain(arguments.samples, max(solves // 100, 1))
    print(f"Two plain processes: {gain:.2f} times as fast as one")


if __name__ == "__main__":
    main()
