"""What a scheduler sends to all of a job's processes is no fault of the solve in hand."""

import itertools
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from offo_framework.assembly import settings
from offo_framework.cli.hydra_store import compose_command, store_options
from offo_framework.runs.signals import stop_requests
from offo_framework.sweeps import pool as pools

WARNINGS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGTERM, signal.SIGINT)


@pytest.fixture
def disturbed(model):
    """The row of a solve whose worker meets ``disturb(worker)`` halfway, and the workers used."""
    store_options()
    slow = ["solver=adic", "stopping.optimality=1e-11"]  # the model waits after 20 gradients
    config = settings.checked(compose_command([*model("waits"), *slow]))
    pool = pools.Pool(False, Path("workers.log"))

    def run(disturb):
        with ThreadPoolExecutor(1) as thread:
            rows = thread.submit(list, pool.run([pools.Task(None, {}, config, 600)], 1))
            try:
                while not (Path("running").exists() or rows.done()):
                    time.sleep(0.02)
                assert not rows.done()
                (first,) = pool.workers
                disturb(first)
            finally:
                Path("go").touch()
        ((_, row),) = rows.result()
        return row["status"], len({first, *pool.workers})

    yield run
    pool.close()


def test_a_worker_solves_on_through_every_warning(disturbed):
    def warn(worker):
        worker.process.send_signal(signal.SIGSTOP)  # so that all of them arrive at once
        time.sleep(0.05)
        for number in (*WARNINGS, signal.SIGCONT):
            worker.process.send_signal(number)

    assert disturbed(warn) == ("converged", 1)


@pytest.mark.slow
def test_a_solve_that_was_ended_from_outside_runs_again(disturbed, monkeypatch):
    start, calls = pools.Worker, itertools.count()

    def warned_at_birth(*arguments):
        worker = start(*arguments)
        if next(calls) == 0:
            worker.process.send_signal(signal.SIGUSR2)
        return worker

    monkeypatch.setattr(pools, "Worker", warned_at_birth)
    assert disturbed(lambda worker: worker.process.send_signal(signal.SIGKILL)) == ("converged", 2)


SIMULATORS = """
import multiprocessing, os, signal, subprocess, sys, time
from pathlib import Path

SLEEP = [sys.executable, "-c", "import time; print(flush=True); time.sleep(20)"]


def started():
    child = subprocess.Popen(SLEEP, stdout=subprocess.PIPE)
    child.stdout.readline()
    return child


def ends_its_children():
    for number in (signal.SIGTERM, signal.SIGUSR1):
        (child := started()).send_signal(number)
        assert child.wait() == -number
    fork = multiprocessing.get_context("fork")
    ready = fork.Event()
    child = fork.Process(target=lambda: (ready.set(), time.sleep(20)))
    child.start()
    ready.wait()
    child.terminate()
    child.join()
    assert child.exitcode == -signal.SIGTERM
    return {"fun": lambda x: x @ x, "x0": [1.0], "jac": lambda x: 2 * x}


def is_warned_with_its_child():
    if not Path("warned").exists():
        Path("warned").touch()
        child = started()
        for process in (os.getpid(), child.pid):
            os.kill(process, signal.SIGTERM)
        raise RuntimeError(f"the simulator ended with {child.wait()}")
    return {"fun": lambda x: x @ x, "x0": [1.0], "jac": lambda x: 2 * x}
"""


@pytest.mark.slow
@pytest.mark.parametrize("target", ["ends_its_children", "is_warned_with_its_child"])
def test_signals_end_a_solves_own_programs_and_do_not_fail_it(shell, target):
    Path("simulators.py").write_text(SIMULATORS)
    shell("-m", "problem=python", f"problem.target=simulators.py:{target}", "hydra.sweep.dir=out")
    assert [row["status"] for row in shell.rows()] == ["converged"]


@pytest.mark.slow
def test_a_suspended_solve_has_not_hung(disturbed, monkeypatch):
    def suspend_for_a_day(worker):
        later = SimpleNamespace(monotonic=lambda: time.monotonic() + 86_400)
        monkeypatch.setattr(pools, "time", later)
        worker.process.wait()

    assert disturbed(suspend_for_a_day) == ("converged", 2)


@pytest.mark.parametrize("number", WARNINGS)
def test_a_warning_asks_the_command_to_stop(number):
    with stop_requests(patient=True) as requested:
        assert callable(signal.getsignal(number))
        os.kill(os.getpid(), number)
        assert requested.is_set()


def test_a_users_own_handler_is_left_in_place():
    seen = []
    previous = signal.signal(signal.SIGUSR1, lambda number, frame: seen.append(number))
    try:
        with stop_requests(patient=True) as requested:
            os.kill(os.getpid(), signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert seen == [signal.SIGUSR1] and not requested.is_set()
