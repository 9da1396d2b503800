"""What curves add to a sweep, what a large report takes, and how soon a large multirun starts.

python experiments/sweep_costs.py [--only curves report start] [--stride 1]
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from offo_framework.assembly import settings
from offo_framework.cli.hydra_store import compose_command, store_options
from offo_framework.storage import curves
from offo_framework.storage.sweep_folder import Configuration
from offo_framework.sweeps.worker import solve_row

COMMAND = (sys.executable, "-m", "offo_framework")
SWEEPS = {
    "auto, exact": ("solver=auto",),
    "adic, 50% noise": ("solver=adic", "noise=gaussian50", "stopping.max_gradients=2000"),
}


def measured(*command: str) -> tuple[float, float]:
    """The seconds, and the peak memory in GB."""
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert not process.returncode, command
    return time.perf_counter() - started, usage.ru_maxrss / 1e6


def curves_cost(folder: Path, stride: int) -> None:
    """A first sweep fills the cache of CUTEst's problems."""
    shared = ("suite=general", f"stride={stride}", "stopping.time_limit=2", "tracking=none")
    shared += ("plugins=false",)
    idle = ("solver=adic", "stopping.max_iterations=0", "withhold=[objective]", "curves=false")
    measured(*COMMAND, *shared, *idle, f"hydra.run.dir={folder / 'cache'}")
    for index, (name, keys) in enumerate(SWEEPS.items()):
        without, with_curves = (
            measured(
                *COMMAND, *shared, *keys, f"curves={on}", f"hydra.run.dir={folder}/{index}{on}"
            )[0]
            for on in ("false", "true")
        )
        print(f"{name}: {without:.1f} s, and {with_curves / without:.2f} times that with curves")


def report_cost(folder: Path, stride: int) -> None:
    """20 configurations, 250 problems and 10 seeds, each a real solve with its errors scattered."""
    store_options()
    rng, solves = np.random.default_rng(0), 0
    for noise in ("additive", "gaussian50"):
        for rate in range(1, 11):
            keys = ["solver=adic", f"noise={noise}", f"stepsize.rate={rate / 5}", "stopping=fixed"]
            config = settings.checked(compose_command(keys))
            row = solve_row(config, None, lambda row: None)
            configuration = Configuration.open(folder, config, ["stepsize.rate"])
            for problem, seed in np.ndindex(250 // stride, 10):
                curve = {name: np.array(column) for name, column in row["curve"].items()}
                for name in ("true_gap", "judge_stationarity", "judge_violation"):
                    curve[name] = curve[name] * rng.lognormal(0, 1, curve[name].size)
                own = {name: curve[name][-1] for name in ("judge_stationarity", "judge_violation")}
                own |= {"objective": row["optimum"] + curve["true_gap"][-1], "seed": seed}
                own |= {"problem": f"P{problem}", "curve": curves.stored(curve)}
                configuration.append(row | own)
                solves += 1
    seconds, memory = measured(sys.executable, "-m", "offo_framework.report", str(folder))
    print(f"A report on {solves:,} solves: {seconds:.0f} s and {memory:.2f} GB")


def start_cost(folder: Path, stride: int) -> None:
    grid = ("step=either,both,composite,restoration,feasible", "seed=range(10)")
    grid += ("merit=implicit,funnel,sharp_lagrangian,estimated", "stepsize.rate=1,2,3,4,5")
    command = (*COMMAND, "-m", "solver=adic", *grid, f"hydra.sweep.dir={folder}", "tracking=none")
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if "#0" in line)
        print(f"The first of 1,000 jobs is announced after {time.perf_counter() - started:.1f} s")
        process.send_signal(signal.SIGINT)
        process.communicate()


if __name__ == "__main__":
    parts = {"curves": curves_cost, "report": report_cost, "start": start_cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--stride", type=int, default=1)
    arguments = parser.parse_args()
    for part in arguments.only:
        with tempfile.TemporaryDirectory() as place:
            parts[part](Path(place), arguments.stride)
