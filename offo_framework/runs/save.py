"""A finished run's files: its result, its history and its plot."""

import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from offo_framework.assembly.settings import Config
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.benchmarks.peers import PeerRun
from offo_framework.engine.result import Result
from offo_framework.engine.run import Run
from offo_framework.errors import WriteError
from offo_framework.problems.problem import Problem
from offo_framework.runs.inputs import inputs, own_code
from offo_framework.runs.plot import convergence_figure, save_png
from offo_framework.runs.trail import Trail
from offo_framework.storage import record
from offo_framework.storage.judgement import Judgement

#: The objective is evaluated for the plot until these seconds, or this share of the solve's time,
#: have passed. The judge's time counts, so an objective that it found slow is not called again.
PLOT_SECONDS, PLOT_SHARE = 2.0, 0.05


class RunFolder:
    """Where a run's files go. A solve may have taken hours, so if one of them cannot be written,
    they all go to a new folder among the system's temporary files."""

    def __init__(self, path: Path) -> None:
        self.path = path
        #: Why ``path`` is no longer the folder that was asked for.
        self.failure: WriteError | None = None
        self._writers: list[Callable[[Path], object]] = []

    def write(self, writer: Callable[[Path], object]) -> None:
        self._writers.append(writer)
        try:
            writer(self.path)
        except WriteError as error:
            self.failure = self.failure or error
            try:
                spare = Path(tempfile.mkdtemp(prefix="offo_framework-"))
                for each in self._writers:
                    each(spare)
            except OSError:
                raise self.failure from None
            self.path = spare


def save_run(
    folder: RunFolder,
    config: Config,
    problem: Problem,
    result: Result,
    judged: bool = True,
    trail: Trail | None = None,
    refine: Callable[[Judgement], Judgement] = lambda verdict: verdict,
) -> Judgement | None:
    """Saves the point first: the judge calls the user's functions, which may fail or hang.

    ``refine`` is the stricter judge, whose time is not taken from the plot's.
    """
    solve, origin = (config, problem, result), {"code": own_code(), "inputs": inputs(config)}

    def write_result(verdict: Judgement | None) -> None:
        folder.write(lambda path: record.write_result(path, *solve, verdict, origin))

    write_result(None)
    folder.write(lambda path: record.write_history(path, problem, result))
    deadline = time.monotonic() + max(PLOT_SECONDS, PLOT_SHARE * result.solve_seconds)
    verdict = judge(problem, result.x) if judged else None
    if verdict:
        write_result(verdict)
    afterwards = {}
    if trail and verdict and verdict.objective is not None and _lacks_objective(problem, result):
        afterwards = trail.objective(problem, deadline)
    if verdict and (stricter := refine(verdict)) is not verdict:
        write_result(verdict := stricter)
    figure = convergence_figure(title(config, problem), problem, result, verdict, afterwards)
    folder.write(lambda path: save_png(path / record.PLOT, figure))
    return verdict


def _lacks_objective(problem: Problem, result: Result) -> bool:
    """Whether the history is without the true objective at most iterates."""
    unknown = [math.isnan(value) for value in result.history["objective"][:-1]]
    return 2 * sum(unknown) > len(unknown) or problem.sample_objective is not None


def title(config: Config, problem: Problem) -> str:
    return f"{config['solver']['name']} on {problem.name}"


def trail_for(config: Config, run: Run | PeerRun) -> Trail | None:
    """The observer that lets the plot show an objective which the solver never evaluates."""
    return Trail(run) if isinstance(run, Run) and "objective" not in config["withhold"] else None
