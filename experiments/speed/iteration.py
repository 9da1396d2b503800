"""An iteration of each published first-order method, against another checkout of the project.

    git archive --prefix=before/ HEAD | tar -x -C ..
    PYTHONPATH=experiments python -m speed.iteration ../before

Each checkout runs in a process of its own. They take turns, so that both meet the same load.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from grid import show

#: Runs in either checkout, so it uses public names alone.
WORKER = """
import json, sys, time
from offo_framework import from_cutest, solve

for line in sys.stdin:
    name, method, overrides = json.loads(line)
    problem, started = from_cutest(name), time.process_time()
    result = solve(problem, method, overrides=overrides)
    print(json.dumps([time.process_time() - started, result.nit, result.x.tolist()]), flush=True)
"""
METHODS = {
    "ADIC-PR": ("adic",),
    "ADIC-LP": ("adic", "tangential=lp"),
    "ADIC-BK": ("adic", "tangential=backtrack"),
    "STRADIC": ("stradic",),
    "ADSWITCH": ("adswitch",),
}
#: ADSWITCH takes neither bounds nor inequalities, so it has problems of its own.
PROBLEMS, EQUALITY_PROBLEMS = ("HS71", "HS100", "HS114"), ("HS26", "HS50", "ELEC")
#: No tolerance is ever met, so that every run takes the iterations that it is given.
KEYS = ("stopping=paper", "stopping.optimality=0", "stopping.feasibility=0")
ITERATIONS, COMPARED, REPEATS = 1000, 10, 15


class Checkout:
    def __init__(self, folder: Path) -> None:
        single = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
        self.process = subprocess.Popen(
            [sys.executable, "-c", WORKER],
            cwd=folder,
            env=os.environ | single | {"PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def solve(self, name: str, keys: list[str], iterations: int) -> tuple[float, int, list[float]]:
        """The processor time, the iterations and the last iterate."""
        assert self.process.stdin and self.process.stdout
        overrides = [*keys[1:], f"stopping.max_iterations={iterations}"]
        print(json.dumps([name, keys[0], overrides]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def compare(checkouts: list[Checkout], name: str, keys: list[str]) -> list[float | str]:
    """A long run's least time less a short one's, so that set-up and the result do not count."""
    runs = [
        [[each.solve(name, keys, count) for count in (COMPARED, ITERATIONS)] for each in checkouts]
        for _ in range(REPEATS)
    ]
    seconds = np.min([[[run[0] for run in pair] for pair in turn] for turn in runs], axis=0)
    iterations = [long[1] - short[1] for short, long in runs[0]]
    theirs, ours = 1e6 * (seconds[:, 1] - seconds[:, 0]) / iterations
    (old, _), (new, _) = runs[0]
    apart = np.abs(np.subtract(old[2], new[2])).max() / np.abs(old[2]).max()
    return [theirs, ours, theirs / ours, f"{apart:.0e}"]


def main() -> None:
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("other", type=Path, help="the other checkout's folder")
    flags.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    flags.add_argument("--problems", nargs="+", help="CUTEst problems, in place of the usual")
    flags.add_argument("--noise", default="gaussian50")
    arguments = flags.parse_args()
    if not (arguments.other / "offo_framework").is_dir():
        flags.error(f"{arguments.other} holds no checkout of offo_framework")
    checkouts = [Checkout(path.resolve()) for path in (arguments.other, Path(__file__).parents[2])]
    lines = []
    for method in arguments.methods:
        keys = [*METHODS[method], *KEYS, f"noise={arguments.noise}"]
        usual = EQUALITY_PROBLEMS if method == "ADSWITCH" else PROBLEMS
        lines += [[method, p, *compare(checkouts, p, keys)] for p in arguments.problems or usual]
    for checkout in checkouts:
        checkout.process.communicate()
    header = ["method", "problem", "other, µs", "this, µs", "times faster"]
    show("One iteration", [*header, f"iterate {COMPARED} differs by"], lines)


if __name__ == "__main__":
    main()
