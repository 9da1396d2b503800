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
from offo_framework.problems.calls import Local, Runner
from offo_framework.problems.quasi import Points
from offo_framework.problems.witnesses import changed, compare, sketch
from offo_framework.remote import Draw, Job

FORMAT_VERSION = 1

Place = str | os.PathLike[str]
#: A call's digest and its result.
Entry = tuple[str, Any]


class Journal:
    """A runner that writes down what another returns. The arguments are the options' own."""

    def __init__(
        self, runner: Runner, checkpoint: Place | None, resume: Place | bool | None
    ) -> None:
        self._runner = runner
        self._file: IO[str] | None = None
        self._path = None if checkpoint is None else beside(checkpoint)
        source = checkpoint if resume is True else resume
        #: The calls that a resumed run has yet to ask for, and those that it has had.
        self._known = deque(_read(beside(source)) if source else ())
        self._recent: list[Entry] = []
        #: How many of the latter came before the last snapshot.
        self._marked = 0
        #: No checkpoint's witnesses vouch for the calls of a run that ended before it wrote one.
        self._alone = resume is True and not (checkpoint and os.path.exists(checkpoint))
        self._checked: set[Draw] = set()
        #: It stands, since a search takes a ``ValueError`` for the edge of the function's domain.
        self._refusal: UsageError | None = None

    @property
    def in_doubt(self) -> bool:
        """Whether it may hold calls of other functions, so that no checkpoint may adopt it."""
        return self._alone and bool(self._known)

    def __call__(self, function: Draw, jobs: Iterable[Job]) -> Iterator[Any]:
        if self._refusal is not None:
            raise self._refusal
        jobs = iter(jobs)
        for job in jobs if self._known else ():
            if not (self._known and self._known[0][0] == _digest(job)):
                self._known.clear()
                self.close()
                jobs = itertools.chain([job], jobs)
                break
            if self._alone and (function not in self._checked or len(self._known) == 1):
                self._check(function, job, self._known[0][1])
            self._recent.append(self._known.popleft())
            yield self._recent[-1][1]
        jobs, again = itertools.tee(jobs)
        for result in self._runner(function, jobs):
            job = next(again)
            if self._path is not None:
                self._write([(_digest(job), result)])
            yield result

    def _check(self, function: Draw, job: Job, result: Any) -> None:
        """Each function's first call, and the last call of all, are made again."""
        if isinstance(function, Local) or not np.isfinite(old := sketch(result)).all():
            return
        again = (sketch(next(iter(self._runner(function, [job])))) for _ in itertools.count())
        if compare(old, again, np.abs(old), noisy=True) is None:
            self._refusal = changed("function in its journal")
            raise self._refusal
        self._checked.add(function)

    def _write(self, entries: list[Entry]) -> None:
        """Adds the entries. A file that is not open begins with all that a resumed run needs."""
        assert self._path is not None
        earlier: list[Entry] = []
        try:
            if self._file is None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._file = self._path.open("w", encoding="ascii")
                print(json.dumps({"format_version": FORMAT_VERSION}), file=self._file)
                earlier = [*self._recent, *self._known]
            self._recent += entries
            self._file.writelines(map(_line, earlier + entries))
            self._file.flush()
        except OSError as error:
            raise UsageError(f"Cannot write {self._path}: {error.strerror}.") from None

    def mark(self) -> None:
        """Once a snapshot holds all that the calls so far have taught."""
        if self._file is not None and not self._known:  # the file alone need keep them
            self._recent = []
        self._marked = len(self._recent)

    def restart(self) -> None:
        """Once that snapshot has been saved."""
        self.close()
        self._recent, self._marked = self._recent[self._marked :], 0
        if self._path is not None and (self._recent or self._known):
            self._write([])
        elif self._path is not None:
            self._path.unlink(missing_ok=True)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None


def beside(checkpoint: Place) -> Path:
    return Path(f"{os.fspath(checkpoint)}.calls")


def _digest(job: Job) -> str:
    x, seed = job
    point = seed.points.tobytes() if isinstance(seed, Points) else b""
    return hashlib.blake2b(x.tobytes() + str(seed).encode() + point, digest_size=8).hexdigest()


def _line(entry: Entry) -> str:
    digest, result = entry
    parts: list[Any] = [digest]
    if result is not None and (array := np.asarray(result)).dtype.kind in "fiub":
        parts += [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]
    return json.dumps(parts) + "\n"


def _read(path: Path) -> list[Entry]:
    """As far as the file is whole: a kill may cut its last line. What is missing is run again."""
    entries: list[Entry] = []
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
