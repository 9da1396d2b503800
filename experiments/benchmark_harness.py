"""What a sweep of 1,000 solves costs beyond the solves, and what a second worker gives.

The cost is the whole command's time on one worker, less the solvers' own seconds. It includes
start-up, building each problem, the judge, the files, and MLflow with a new database. The target
is 10 ms a solve. Two workers should be 1.7 times as fast as one. Run it on an idle machine.
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SUITE = "suite=[hs71,maratos,hs7,hs35,hs43]"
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


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--solves", type=int, default=1000, help="a multiple of 5")
    flags.add_argument("--samples", type=int, default=1000, help="each solve's gradient samples")
    arguments = flags.parse_args()
    solves = arguments.solves // 5 * 5
    one, solving = sweep(solves, arguments.samples, 1)
    cost = 1000 * (one - solving) / solves
    print(f"One worker: {one:.1f} s, {solving:.1f} s solving: {cost:.1f} ms a solve (target: 10)")
    two, crowded = sweep(solves, arguments.samples, 2)
    print(f"Two workers: {two:.1f} s, {one / two:.2f} times as fast (target: 1.7)")
    print(f"The solves alone, sharing this machine, allow {2 * solving / crowded:.2f}")


if __name__ == "__main__":
    main()
