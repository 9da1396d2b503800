"""Spreading the calls of a batch over processes, or over somebody else's executor."""

import numbers
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from offo_framework.errors import UsageError
from offo_framework.problems.calls import Local, Runner, in_turn
from offo_framework.remote import UNKNOWN, Draw, Job, Sent, call

#: A process ends when it has been idle for so many seconds, as after its parent was killed. Our
#: choice.
IDLE_SECONDS = 120
#: An executor takes no longer than this to hand a call to its process.
HANDOVER_SECONDS = 1.0
#: A batch goes out in parts whose points have about so many entries together: 80 MB.
MOST_NUMBERS = 10_000_000

#: ``(task, jobs)`` -> the results in order, with None for each call whose worker died.
Mapper = Callable[["Task", list[Job]], Iterable[Any]]


@dataclass(frozen=True)
class Task:
    """A function on its way to a worker. It is pickled only if it has to leave this process, and
    then by value, so that lambdas and closures work."""

    key: str
    function: Draw
    #: Gives the pickle, or is None if the workers are expected to have the function.
    packed: Callable[[], bytes] | None = None

    def __call__(self, job: Job) -> Any:
        return call(self.function, job)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sent, (self.key, self.packed and self.packed())


def _is_unknown(result: Any) -> bool:
    return isinstance(result, str) and result == UNKNOWN


class Spread:
    """A runner over any mapper."""

    def __init__(self, mapper: Mapper) -> None:
        self._mapper = mapper
        self._keys: dict[Draw, str] = {}
        self._packed: dict[Draw, bytes] = {}

    @property
    def was_used(self) -> bool:
        return bool(self._keys)

    def __call__(self, function: Draw, jobs: Iterable[Job]) -> Iterator[Any]:
        if isinstance(function, Local):
            yield from in_turn(function, jobs)
            return
        part: list[Job] = []
        for job in jobs:
            part.append(job)
            if len(part) * job[0].size >= MOST_NUMBERS:
                yield from self._run(function, part)
                part = []
        yield from self._run(function, part)

    def _run(self, function: Draw, jobs: list[Job]) -> Iterator[Any]:
        key = self._keys.setdefault(function, uuid.uuid4().hex)
        waiting: list[Any] = []
        for result in self._mapper(Task(key, function), jobs):
            if waiting or _is_unknown(result):
                waiting.append(result)
            else:
                yield result
        missed = [_is_unknown(result) for result in waiting]
        again = [job for job, miss in zip(jobs[-len(waiting) :], missed, strict=False) if miss]
        found = iter(self._mapper(Task(key, function, lambda: self._pack(function)), again))
        yield from (next(found) if m else result for result, m in zip(waiting, missed, strict=True))

    def _pack(self, function: Draw) -> bytes:
        if function not in self._packed:
            import cloudpickle

            try:
                self._packed[function] = cloudpickle.dumps(function)
            except Exception as error:
                raise UsageError(
                    f"The function cannot be sent to other processes: {error}. Let it open such "
                    "things itself, or give workers a ThreadPoolExecutor."
                ) from None
        return self._packed[function]


class Processes:
    """Each has an executor of its own and one call at a time, so a death costs just that call."""

    def __init__(self, count: int) -> None:
        self._executors: list[Any] = [None] * count
        self._latest: dict[int, Future[Any]] = {}

    def __call__(self, task: Task, jobs: list[Job]) -> Iterator[Any]:
        if task.packed is not None and jobs:
            task.packed()  # fails here, with its own message
        todo, idle = deque(enumerate(jobs)), list(range(len(self._executors)))[::-1]
        running: dict[Future[Any], tuple[int, int]] = {}
        results: dict[int, Any] = {}
        for due in range(len(jobs)):
            while due not in results:
                while todo and idle:
                    (index, job), slot = todo.popleft(), idle.pop()
                    self._latest[slot] = self._submit(slot, task, job)
                    running[self._latest[slot]] = index, slot
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    index, slot = running.pop(future)
                    idle.append(slot)
                    results[index] = self._result(future)
            yield results.pop(due)

    def _submit(self, slot: int, task: Task, job: Job) -> "Future[Any]":
        from joblib.externals.loky import ProcessPoolExecutor

        try:
            return self._executors[slot].submit(task, job)
        except (AttributeError, BrokenExecutor):  # not started yet, or dead
            self._executors[slot] = ProcessPoolExecutor(1, timeout=IDLE_SECONDS)
            return self._executors[slot].submit(task, job)

    def _result(self, future: "Future[Any]") -> Any:
        try:
            return future.result()
        except BrokenExecutor as error:
            if type(error).__name__ == "TerminatedWorkerError":
                return None
            raise

    def close(self) -> None:
        """Loky's thread fails noisily if it is shut down before it has handed a call on."""
        deadline = time.monotonic() + HANDOVER_SECONDS
        for future in self._latest.values():
            while not (future.running() or future.done()) and time.monotonic() < deadline:
                time.sleep(0)
        for executor in filter(None, self._executors):
            executor.shutdown(kill_workers=True)


def _through(executor: Any) -> Mapper:
    """Dask's client replaces a dead worker itself, and gives up on a call that keeps killing it."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)

    def mapper(task: Task, jobs: list[Job]) -> Iterator[Any]:
        futures = [executor.submit(task, job) for job in jobs]
        try:
            for future in futures:
                try:
                    yield future.result()
                except Exception as error:
                    if type(error).__name__ != "KilledWorker":
                        raise
                    yield None
        finally:
            for future in futures:
                future.cancel()

    return mapper


@contextmanager
def spreading(workers: Any) -> Iterator[Runner]:
    """The runner for the option ``workers``. Processes that it starts end with the block."""
    if hasattr(workers, "submit"):
        yield Spread(_through(workers))
    elif callable(mapper := getattr(workers, "map", workers)):
        yield Spread(lambda task, jobs: mapper(task, jobs) if jobs else ())
    elif workers is None or count(workers) == 1:
        yield in_turn
    else:
        processes = Processes(count(workers))
        try:
            yield Spread(processes)
        finally:
            processes.close()


def count(workers: Any) -> int:
    whole = isinstance(workers, numbers.Integral) and not isinstance(workers, bool)
    if not (whole and (workers >= 1 or workers == -1)):
        raise UsageError(
            "workers must be a number of processes, -1 for one on each core, a map-like function "
            f"or an executor, not {workers!r}."
        )
    if workers == -1:
        from joblib import cpu_count

        return int(cpu_count())
    return int(workers)
