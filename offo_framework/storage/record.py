"""What is kept of a solve: ``result.json`` with its history, or a sweep's row."""

import dataclasses
import platform
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from offo_framework.arrays import largest
from offo_framework.assembly.settings import Config, shareable
from offo_framework.engine.result import Result
from offo_framework.problems.problem import Problem
from offo_framework.storage import formats
from offo_framework.storage.judgement import Judgement

RESULT, HISTORY, PLOT = "result.json", "history.csv", "convergence.png"
_PACKAGES = (
    "offo_framework",
    "numpy",
    "scipy",
    "daqp",
    "highspy",
    "osqp",
    "piqp",
    "cvxpy",
    "casadi",
)
#: The fields of a result that a sweep's row keeps as they are.
ROW_FIELDS = (
    *("status", "success", "quality", "iterations", "gradient_samples", "objective_evaluations"),
    *("solve_seconds", "violation", "stationarity", "stationarity_error", "noisy", "noise_level"),
    *("samples_needed", "gap", "violation_error", "message"),
)
#: The stricter judge's fields, which a row keeps too.
STRICT_FIELDS = (
    *("true_gap", "accurate", "false_success", "limit", "limit_multiple"),
    *("gap_covered", "x_covered", "violation_covered"),
)


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def objective(problem: Problem, result: Result, verdict: Judgement | None) -> float | None:
    """With the user's sign."""
    if verdict and verdict.objective is not None:
        return verdict.objective
    if result.statistics:
        return next(iter(result.statistics.values())).estimate
    return None if result.objective is None else sign(problem) * result.objective


def row(problem: Problem, result: Result, verdict: Judgement) -> dict[str, Any]:
    return {key: getattr(result, key) for key in ROW_FIELDS} | {
        **{key: getattr(verdict, key) for key in STRICT_FIELDS},
        "largest_x_error": None if result.x_error is None else float(result.x_error.max()),
        "optimum": verdict.optimum,
        "moved": None if result.last_iterate is None else largest(result.x - result.last_iterate),
        "last_violation": result.last_violation,
        "inert": " | ".join(result.inert) or None,
        "solved": verdict.solved,
        "judge_violation": verdict.violation,
        "judge_stationarity": verdict.stationarity,
        "objective": objective(problem, result, verdict),
    }


def write_result(
    folder: Path,
    config: Config,
    problem: Problem,
    result: Result,
    verdict: Judgement | None,
    origin: Mapping[str, Any],
) -> None:
    """``origin`` holds the hashes of the code and the files that the run rests on."""
    content = {"problem": problem.name, "solver": config["solver"]["name"], "seed": config["seed"]}
    content |= {key: value for key, value in vars(result).items() if key != "history"}
    content |= {"objective": objective(problem, result, verdict), "maximize": problem.maximize}
    content |= {"judge": verdict and dataclasses.asdict(verdict)}
    content |= {"config": shareable(config), "versions": versions(), **origin}
    formats.write_json(folder / RESULT, content)


def write_history(folder: Path, problem: Problem, result: Result) -> None:
    columns = result.history | {
        "objective": [sign(problem) * value for value in result.history["objective"]]
    }
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    formats.write_csv(folder / HISTORY, list(columns), rows)


def sign(problem: Problem) -> float:
    """Turns the objective as minimized into the user's."""
    return -1.0 if problem.maximize else 1.0
