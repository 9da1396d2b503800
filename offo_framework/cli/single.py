"""One solve in this process, with its files and its closing summary."""

import sys
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from offo_framework.api.dispatch import Dispatch, dispatching
from offo_framework.api.progress import Progress
from offo_framework.assembly.settings import Config
from offo_framework.benchmarks.judge import accuracy
from offo_framework.cli import tracking
from offo_framework.cli.display import Table
from offo_framework.cli.summary import fact, summarize
from offo_framework.engine.result import Status
from offo_framework.engine.run import Observer, Run
from offo_framework.errors import UsageError
from offo_framework.problems.derivative_check import check_derivatives
from offo_framework.runs import solve
from offo_framework.runs.save import RunFolder, save_run, title, trail_for
from offo_framework.runs.signals import stop_requests
from offo_framework.storage import record
from offo_framework.storage.checkpoint import Saving, save_checkpoint
from offo_framework.storage.judgement import Judgement


def run_single(config: Config, folder: Path) -> None:
    solve.check(config)
    problem = solve.build_problem(config)
    if config["check_derivatives"]:
        if not (report := check_derivatives(problem, seed=config["seed"])):
            raise UsageError(f"{report}\nMend them, or run without check_derivatives=true.")
        print(report)
    checkpoint = Path(config["checkpoint"] or folder / "checkpoint.npz")
    shown = sys.stderr.isatty() and not config["table"] and "peer" not in config["solver"]
    progress = Progress() if shown else None
    failure: BaseException | None = None
    options = config["workers"], config["checkpoint"], config["resume"]
    with dispatching(*options, progress) as dispatch:
        run = solve.begin(config, problem, dispatch.calls)
        trail, table = trail_for(config, run), Table(problem.maximize) if config["table"] else None
        observers: list[Observer | None] = [table, progress, trail]
        try:
            with stop_requests(patient=isinstance(run, Run)) as stop:
                observers.append(_stopper(config, checkpoint, stop, dispatch))
                result = run.solve(filter(None, observers))
        except KeyboardInterrupt as error:
            result, failure = run.abort(Status.INTERRUPTED), error
        except (Exception, SystemExit) as error:
            result, failure = run.abort(Status.ERROR), error
            result = replace(result, message=f"{result.message} {type(error).__name__}: {error}")

    def refine(verdict: Judgement) -> Judgement:
        wanted = result.status is not Status.INTERRUPTED and accuracy.applies(problem, verdict)
        if not (wanted and accuracy.suits_single_run(config, problem)):
            return verdict
        verdict = accuracy.without_reference(config, result, verdict, solve.budget(run))
        return accuracy.with_reference(config, problem, result, verdict)

    saved, verdict = RunFolder(folder), None
    try:
        verdict = save_run(saved, config, problem, result, failure is None, trail, refine)
    finally:  # if no disk takes the result, it is at least shown
        print(summarize(title(config, problem), problem, result, verdict))
    print(fact("files", f"{record.RESULT}, {record.HISTORY} and {record.PLOT} in {saved.path}"))
    if result.status is Status.INTERRUPTED and checkpoint.exists():
        print(fact("to go on", f"add \"resume='{checkpoint}'\" to the same command"))
    if destination := tracking.destination(config["tracking"]):
        tracking.announce(destination, saved.path)
    if failure and result.status is Status.ERROR:
        raise failure
    if saved.failure:
        raise saved.failure


def _stopper(
    config: Config, checkpoint: Path, stop: threading.Event, dispatch: Dispatch
) -> Observer:
    """Stops on request, and keeps the checkpoint."""
    if config["checkpoint"] is not None:
        interval = config["checkpoint_interval"]
        return Saving(checkpoint, interval, lambda run: stop.is_set(), dispatch.journal)

    def observe(run: Run) -> bool:
        if stopping := stop.is_set():
            with suppress(OSError, TypeError, ValueError):  # nobody asked for this checkpoint
                save_checkpoint(checkpoint, run)
        return stopping

    return observe
