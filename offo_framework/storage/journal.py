"""The calls made since the last checkpoint, in a file beside it.

A resumed run asks for the same calls in the same order, so it reads them here. The first line holds
the format's version. Each other line is JSON too: a digest of the call, then its result's type,
shape and bytes in base 64, or nothing if its worker died.
"""

import base64
import hashlib
import itertools
import json
import os
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from offo_framework import files
from offo_framework.errors import UsageError
from offo_framework.problems.calls import Runner
from offo_framework.remote import Draw, Job

FORMAT_VERSION = 1

Place = str | os.PathLike[str]


class Journal:
    """A runner that writes down what another returns. The arguments are the options' own."""

    def __init__(
        self, runner: Runner, checkpoint: Place | None, resume: Place | bool | None
    ) -> None:
        self._runner = runner
        self._file: IO[str] | None = None
        self._path = None if checkpoint is None else beside(checkpoint)
        source = checkpoint if resume is True else resume
        self._known = deque(_read(beside(source)) if source else ())

    def __call__(self, function: Draw, jobs: Iterable[Job]) -> Iterator[Any]:
        jobs = iter(jobs)
        for job in jobs if self._known else ():
            if not (self._known and self._known[0][0] == _digest(job)):
                self._known.clear()
                jobs = itertools.chain([job], jobs)
                break
            yield self._kept(job, self._known.popleft()[1])
        jobs, again = itertools.tee(jobs)
        for result in self._runner(function, jobs):
            yield self._kept(next(again), result)

    def _kept(self, job: Job, result: Any) -> Any:
        if self._path is None:
            return result
        entry: list[Any] = [_digest(job)]
        if result is not None and (array := np.asarray(result)).dtype.kind in "fiub":
            entry += [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]
        try:
            if self._file is None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._file = self._path.open("w", encoding="ascii")
                print(json.dumps({"format_version": FORMAT_VERSION}), file=self._file)
            print(json.dumps(entry), file=self._file, flush=True)
        except OSError as error:
            raise UsageError(f"Cannot write {self._path}: {error.strerror}.") from None
        return result

    def restart(self) -> None:
        """Once a checkpoint holds all that the calls so far have taught. Those that a resumed run
        has yet to ask for stay."""
        self.close()
        if self._path is not None and not self._known:
            self._path.unlink(missing_ok=True)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None


def beside(checkpoint: Place) -> Path:
    return Path(f"{os.fspath(checkpoint)}.calls")


def _digest(job: Job) -> str:
    return hashlib.blake2b(job[0].tobytes() + str(job[1]).encode(), digest_size=8).hexdigest()


def _read(path: Path) -> list[tuple[str, Any]]:
    """As far as the file is whole: a kill may cut its last line. What is missing is run again."""
    entries: list[tuple[str, Any]] = []
    version = FORMAT_VERSION
    damage = (OSError, ValueError, TypeError, LookupError)
    with suppress(*damage), path.open(encoding="ascii") as file:
        version = json.loads(file.readline())["format_version"]
        for digest, *rest in map(json.loads, file):
            result = None
            if rest:
                result = np.frombuffer(base64.b64decode(rest[2]), rest[0]).reshape(rest[1])
            entries.append((digest, result))
    files.check_version(path, version, FORMAT_VERSION)
    return entries
