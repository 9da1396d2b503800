"""A sweep's worker process: reads a task from each line of its input, and answers with a row.

With the row goes None, or the seconds within which a fuller row will follow.
"""

import faulthandler
import json
import os
import queue
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from offo_framework.assembly.settings import Config
from offo_framework.benchmarks.judge import accuracy, reference
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.engine.run import Run
from offo_framework.errors import IncompatibleError, UsageError, WriteError
from offo_framework.runs import solve
from offo_framework.runs.curve import Recorder
from offo_framework.runs.inputs import inputs
from offo_framework.runs.plugins import load_plugins
from offo_framework.runs.save import RunFolder, save_run, trail_for
from offo_framework.runs.signals import REQUESTS
from offo_framework.storage import curves, formats, record
from offo_framework.storage.judgement import Judgement
from offo_framework.storage.sweep_folder import ERROR, SKIPPED, Row
from offo_framework.sweeps.optimum import AtOptimum

#: The seconds that the stricter judge gets, apart from the solve's own. Its solvers stop sooner.
JUDGE_SECONDS = 12 * reference.SECONDS


def solve_row(
    config: Config,
    output: str | None,
    meanwhile: Callable[[Row], None],
    optimum: list[float] | None = None,
) -> Row:
    """``meanwhile`` is given the row that stands if the judge never returns."""
    row: Row = {}
    started = time.perf_counter()
    try:
        problem = solve.build_problem(config)
        row = {"variables": problem.n, "constraints": problem.m}
        if files := inputs(config):
            row["inputs"] = files
        run = solve.begin(config, problem)
        trail = trail_for(config, run) if output else None
        used = time.process_time()
        watch = AtOptimum(problem, *optimum) if optimum and isinstance(run, Run) else None
        observers: list[Any] = [each for each in (trail, watch) if each]
        recorder = Recorder(run) if config["curves"] else None
        if isinstance(run, Run):
            result = run.solve([*filter(None, [recorder]), *observers])
        else:
            result = run.solve(watch=recorder)
        result = watch.credited(result) if watch else result
        row["cpu_seconds"] = time.process_time() - used
        row["setup_seconds"] = time.perf_counter() - started - result.solve_seconds

        def refine(verdict: Judgement) -> Judgement:
            if not accuracy.applies(problem, verdict):
                return verdict
            verdict = accuracy.without_reference(config, result, verdict, solve.budget(run))
            meanwhile(row | record.row(problem, result, verdict))
            return accuracy.with_reference(config, problem, result, verdict, always=True)

        folder = RunFolder(Path(output)) if output else None
        saved = folder and save_run(folder, config, problem, result, True, trail, refine)
        verdict = saved or refine(judge(problem, result.x))
        row |= record.row(problem, result, verdict) | {"curves": config["curves"]}
        if folder and folder.failure:
            row["warning"] = f"{folder.failure} The solve's files are in {folder.path} instead."
        if recorder:
            meanwhile(row)
            row["curve"] = curves.stored(recorder.judged(problem, result, verdict))
        return row
    except IncompatibleError as error:
        return row | {"status": SKIPPED, "message": str(error)}
    except (Exception, SystemExit) as error:
        traceback.print_exc()
        kind = "" if isinstance(error, UsageError | WriteError) else f"{type(error).__name__}: "
        return row | {"status": ERROR, "message": f"{kind}{error}"}


def serve() -> None:
    """Keeps the two pipes to itself, so that what a solver prints or reads cannot touch them."""
    requests, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signals = _note_signals()
    # It gives its thread a small stack for all signals, which several at once would overflow.
    (enabling := threading.Thread(target=faulthandler.enable)).start()
    enabling.join()
    tasks: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, tasks), daemon=True).start()
    load_plugins(json.loads(sys.argv[1]))
    print("ready", file=answers, flush=True)

    def answer(row: Row, more_seconds: float | None) -> None:
        sys.stdout.flush()
        print(json.dumps([formats.strict(row), more_seconds]), file=answers, flush=True)

    def meanwhile(row: Row) -> None:
        _end_after(JUDGE_SECONDS)
        answer(row, JUDGE_SECONDS)

    while True:
        task = tasks.get()
        _end_after(task["timeout"])
        signals.clear()
        row = solve_row(task["config"], task["output"], meanwhile, task["optimum"])
        if signals and row["status"] == ERROR:  # it may have ended a program that the solve ran
            signal.signal(signals[0], signal.SIG_DFL)
            signal.raise_signal(signals[0])  # a loss from outside, which earns a second try
        faulthandler.cancel_dump_traceback_later()
        answer(row, None)


def _note_signals() -> list[int]:
    """Requests to stop only join the list, since the parent decides when a worker ends. Were they
    ignored instead, every program that a solve starts would ignore them too."""
    received: list[int] = []
    for number in REQUESTS:
        usual = signal.signal(number, lambda number, frame: received.append(number))
        if os.name == "posix":
            signal.siginterrupt(number, False)  # native code's system calls go on
            os.register_at_fork(after_in_child=partial(signal.signal, number, usual))
    return received


def _end_after(seconds: float) -> None:
    """This timer needs no interpreter lock, so it ends even an orphan stuck in native code."""
    faulthandler.dump_traceback_later(min(seconds, 1e6) + 5, exit=True)


def _listen(requests: TextIO, tasks: queue.SimpleQueue) -> None:
    for line in requests:
        tasks.put(json.loads(line))
    os._exit(0)  # the parent has gone, or is done


if __name__ == "__main__":
    serve()
