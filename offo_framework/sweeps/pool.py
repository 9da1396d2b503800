"""Worker processes that can be lost: a solve that hangs or crashes costs only its own row."""

import atexit
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from offo_framework.assembly.settings import Config
from offo_framework.errors import UsageError
from offo_framework.runs.signals import FROM_OUTSIDE
from offo_framework.storage.sweep_folder import CRASHED, HUNG, Configuration, Row

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
#: How often the pool looks at its workers' deadlines.
_LOOK_SECONDS = 0.25
#: So long a gap between two looks means that the whole job was suspended. It is less than the
#: shortest time after which a worker ends itself.
_SUSPENDED_SECONDS = 4


@dataclass
class Task:
    configuration: Configuration
    #: The start of the row: problem, seed and fingerprint.
    row: Row
    config: Config
    timeout: float
    #: Where to write the files of a single run, if anywhere.
    output: Path | None = None
    #: The optimal value at which an experiment stops the solve, and the violation allowed there.
    optimum: list[float] | None = None
    #: Whether it has had the second try that a loss from outside earns.
    retried: bool = False
    #: The solve's row, while the stricter judge is at work. It stands if the worker is then lost.
    so_far: Row | None = None


class Worker:
    def __init__(self, plugins: object, log: Path, events: queue.SimpleQueue) -> None:
        self.task: Task | None = None
        self.ready, self.hung, self.deadline = False, False, float("inf")
        #: Whether the job was suspended during the task, while the deadline drew nearer.
        self.suspended = False
        paths = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "offo_framework.sweeps.worker", json.dumps(plugins)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=output,
                env=os.environ | _ONE_THREAD | paths,
            )
        threading.Thread(target=self._listen, args=(events,), daemon=True).start()

    def send(self, task: Task) -> None:
        assert self.process.stdin is not None
        self.task, self.deadline = task, time.monotonic() + task.timeout
        self.suspended = False
        output = task.output and str(task.output)
        request = {"config": task.config, "timeout": task.timeout, "output": output}
        request["optimum"] = task.optimum
        with suppress(OSError):  # it has died, and its listener will say so
            self.process.stdin.write(json.dumps(request).encode() + b"\n")
            self.process.stdin.flush()

    @property
    def lost_from_outside(self) -> bool:
        """Whether its end may be no fault of the solve's."""
        return self.suspended or (not self.hung and -self.process.returncode in FROM_OUTSIDE)

    def end(self) -> None:
        assert self.process.stdin is not None
        self.process.kill()
        self.process.wait()
        with suppress(OSError):
            self.process.stdin.close()

    def _listen(self, events: queue.SimpleQueue) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as answers:
            for line in answers:
                if line.endswith(b"\n"):
                    events.put((self, line))
        self.process.wait()
        events.put((self, None))


class Pool:
    """Its workers outlive a job, so that a sweep of many jobs starts them once."""

    def __init__(self, plugins: object, log: Path) -> None:
        self.plugins, self.log = plugins, log
        self.workers: list[Worker] = []
        self.events: queue.SimpleQueue[tuple[Worker, bytes | None]] = queue.SimpleQueue()
        self.looked = time.monotonic()
        atexit.register(self.close)

    def run(self, tasks: Sequence[Task], size: int) -> Iterator[tuple[Task, Row]]:
        """Each task with its row, as it ends."""
        waiting, self.looked = deque(tasks), time.monotonic()
        try:
            self._dispatch(waiting, size)
            while waiting or any(worker.task for worker in self.workers):
                ended = self._next_event(waiting)
                self._dispatch(waiting, size)
                if ended:
                    yield ended
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        while self.workers:
            self.workers.pop().end()

    def _dispatch(self, waiting: deque[Task], size: int) -> None:
        busy = sum(worker.task is not None for worker in self.workers)
        while len(self.workers) < min(size, busy + len(waiting)):
            self.workers.append(Worker(self.plugins, self.log, self.events))
        for worker in self.workers[:size]:
            if waiting and worker.ready and worker.task is None:
                worker.send(waiting.popleft())

    def _next_event(self, waiting: deque[Task]) -> tuple[Task, Row] | None:
        try:
            worker, line = self.events.get(timeout=_LOOK_SECONDS)
        except queue.Empty:
            return None
        finally:
            self._end_overdue()
        if worker not in self.workers:
            return None
        task, worker.task = worker.task, None
        if line is not None:
            worker.ready = not worker.hung
            if task is None:
                return None
            row, more_seconds = json.loads(line)
            if more_seconds is None:
                return task, row
            worker.task, worker.deadline, task.so_far = task, time.monotonic() + more_seconds, row
            return None
        self.workers.remove(worker)
        worker.end()
        if not (worker.ready or worker.hung or worker.lost_from_outside):
            raise UsageError(f"A worker process could not start. See {self.log}.")
        if task and worker.lost_from_outside and not task.retried:
            task.retried = True
            waiting.append(task)
            return None
        return (task, task.so_far or self._loss(worker, task)) if task else None

    def _end_overdue(self) -> None:
        previous, self.looked = self.looked, time.monotonic()
        for worker in self.workers:
            if worker.task and self.looked - previous > _SUSPENDED_SECONDS:
                worker.suspended = True
            if worker.task and not worker.hung and self.looked > worker.deadline:
                worker.hung = True
                worker.process.kill()

    def _loss(self, worker: Worker, task: Task) -> Row:
        if worker.hung:
            message = f"No answer within timeout={task.timeout:g} s."
            return {"status": HUNG, "message": message, "timeout": task.timeout}
        code = worker.process.returncode
        cause = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit status {code}"
        return {"status": CRASHED, "message": f"The process ended with {cause}."}
