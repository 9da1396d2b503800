"""Time and peak memory on large problems. Each solve has a process of its own."""

import importlib
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from grid import show

from offo_framework.assembly import settings
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.benchmarks.large import MODELS
from offo_framework.cli.hydra_store import compose_command, store_options
from offo_framework.runs.solve import begin, build_problem

#: ADSWITCH and the funnel take no bounds, so they get the problem without them.
EQUALITY_METHODS = ("adswitch", "funnel")
OTHERS = ("adic", "stradic", "ir", "ir_sqp", *EQUALITY_METHODS)
NOISY = ("noise=gaussian50", "withhold=[objective,hessian]")
#: The seconds after which a run with a million variables is cut short.
TIME_LIMIT = 1.5


def megabytes() -> float:
    """This process's peak so far, on Linux. ``getrusage`` would include its parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _measure(overrides: list[str], judged: bool) -> dict[str, Any]:
    store_options()
    config = settings.checked(compose_command(["tracking=none", *overrides]))
    for library in ("feral", "piqp", "qdldl"):  # before the clock starts
        importlib.import_module(library)
    problem = build_problem(config)
    Path("/proc/self/clear_refs").write_text("5")  # the peak so far was the model's compilation
    idle = megabytes()
    if config["solver"]["name"] in EQUALITY_METHODS:
        problem = replace(problem, lower=-np.inf, upper=np.inf)
    peaks: list[float] = []
    started = time.process_time()
    result = begin(config, problem).solve([lambda run: peaks.append(megabytes())])
    spent, peak, seconds = time.process_time() - started, megabytes(), result.history["seconds"]
    return {
        "seconds": spent,
        "wall": result.solve_seconds,
        "success": result.success,
        "samples": result.gradient_samples,
        "objective": problem.objective(result.x),
        "iterations": result.iterations,
        # The last row's time includes the closing measurement.
        "per iteration": (seconds[-2] - seconds[0]) / max(len(seconds) - 2, 1) if peaks else None,
        "peak": peak,
        "added": peak - idle,
        "peaks": peaks,
        "start": problem.objective(problem.x0),
        "verdict": judge(problem, result.x) if judged else None,
    }


def measure(*overrides: str, judged: bool = False) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, list(overrides), judged).result()


def in_turns(key: str, *commands: list[str]) -> list[dict[str, Any]]:
    """Each command's better of two runs. They take turns, so that all meet the same load."""
    turns = [[measure(*command) for command in commands] for _ in range(2)]
    return [min(runs, key=lambda run: run[key]) for runs in zip(*turns, strict=True)]


def sized(problem: str, size: int, solver: str) -> list[str]:
    return [f"problem={problem}", f"problem.size={size}", f"solver={solver}"]


def factors(key: str, small: dict[str, Any], large: dict[str, Any]) -> list[float]:
    return [1e3 * large[key], *(large[k] / small[k] for k in (key, "peak", "added"))]


def growth() -> None:
    lines, growths = [], []
    for problem in ("control", "oscillator"):
        runs = in_turns("seconds", *(sized(problem, n, "auto") for n in (10_000, 100_000)))
        runs.append(million := measure(*sized(problem, 1_000_000, "auto")))
        for size, pair in (("100,000", runs[:2]), ("1,000,000", runs[1:])):
            growths.append([problem, "auto", f"whole solve, {size}", *factors("seconds", *pair)])
        cut = measure(*sized(problem, 1_000_000, "auto"), f"stopping.time_limit={TIME_LIMIT}")
        figures = [million["iterations"], million["seconds"], round(million["peak"])]
        lines.append([problem, *figures, million["success"], cut["wall"] - TIME_LIMIT])
    header = ["problem", "iterations", "seconds", "peak MB", "success", "seconds past time_limit"]
    show("1,000,000 variables (target: 4 GB, and a limit kept within a second)", header, lines)
    show_growth(growths)


def growth_of_others() -> None:
    growths, key, limit = [], "per iteration", "stopping.max_iterations=12"
    for solver in OTHERS:
        runs = in_turns(key, *([*sized("control", n, solver), limit] for n in (10_000, 100_000)))
        growths.append(["control", solver, f"{key}, 100,000", *factors(key, *runs)])
    show_growth(growths)


def show_growth(growths: list[list[Any]]) -> None:
    header = ["problem", "solver", "time of", "ms", "time", "peak memory", "above idle"]
    show("Growth from a tenth of the variables (target: time 15, memory 12)", header, growths)


def noisy() -> None:
    """The gap is to the solution with exact derivatives, relative to max(1, |f|)."""
    lines = []
    for name in ("control", "oscillator", "heating", "power_grid", "predators"):
        problem = (
            [f"problem={name}"] if name not in MODELS else ["problem=large", f"problem.name={name}"]
        )
        sizes = [[*problem, f"problem.size={size}"] for size in (10_000, 1000)]
        best = measure(*sizes[0])["objective"]
        run = measure(*sizes[0], *NOISY, judged=True)
        gap = (run["objective"] - best) / max(abs(best), 1.0)
        figures = [run["success"], run["verdict"].solved, f"{gap:.0e}", run["samples"]]
        memory = run["added"], measure(*sizes[1], *NOISY)["added"]
        lines.append([name, *figures, run["seconds"], *memory])
    header = ["problem", "success", "solved", "gap", "samples", "seconds"]
    show("10,000 variables, 50% noise", [*header, "MB added", "the same at 1,000"], lines)


def wide() -> None:
    lines = []
    for name, iterations in (("stradic", 30), ("auto", 14)):
        limits = "stopping.optimality=0", f"stopping.max_iterations={iterations}"
        run = measure(*sized("wide", 1_000_000, name), *NOISY, *limits, judged=True)
        end, peaks = run["verdict"], run["peaks"]
        values = [f"{value:.0f}" for value in (run["start"], end.objective)]
        measures = [f"{end.violation:.0e}", f"{end.stationarity:.3f}"]
        memory = map(round, (peaks[len(peaks) // 2], peaks[-1], run["peak"]))
        lines.append([name, run["iterations"], run["seconds"], *values, *measures, *memory])
    header = ["solver", "iterations", "seconds", "f at start", "f at end", "violation"]
    header += ["stationarity", "peak MB half-way", "at the last iteration", "in all"]
    show("1,000,000 variables, 10 dense rows, 50% noise (target: 2 GB)", header, lines)
