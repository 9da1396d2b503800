"""Checkpoint files: NumPy archives, written atomically and read without pickle."""

import io
import math
import os
import time
import warnings
from pathlib import Path
from typing import IO

import numpy as np

from offo_framework import files
from offo_framework.engine.run import Keeper, Observer, Run
from offo_framework.engine.snapshot import Snapshot
from offo_framework.errors import UsageError
from offo_framework.storage.journal import Journal, Place
from offo_framework.storage.migration import from_version_1, with_present_fields

FORMAT_VERSION = 2
#: The snapshots that are kept in memory between two saves take this share of the time. Our choice.
SNAPSHOT_SHARE = 0.02


def save_checkpoint(path: Place, run: Run) -> None:
    """Call between iterations, from an observer."""
    _write(path, run.snapshot())


def _write(path: Place, snapshot: Snapshot) -> None:
    with files.replacing(Path(path)) as draft, draft.open("wb") as file:
        _dump(file, snapshot)
        file.flush()
        os.fsync(file.fileno())


def _dump(file: IO[bytes], snapshot: Snapshot) -> None:
    np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **snapshot)


def packed(snapshot: Snapshot) -> bytes:
    _dump(buffer := io.BytesIO(), snapshot)
    return buffer.getvalue()


def load_checkpoint(path: Place) -> Snapshot:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read the checkpoint {path}: {error.strerror}.") from None
    return unpacked(content, path)


def unpacked(content: bytes, path: object) -> Snapshot:
    damaged = UsageError(f"{path} is not a checkpoint, or is damaged.")
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            saved = dict(archive)
        version = saved.pop("format_version").item()
    except Exception:  # zipfile and NumPy raise a dozen kinds, by which byte is wrong
        raise damaged from None
    files.check_version(path, version, FORMAT_VERSION)
    if "header" not in saved or len(saved) + 1 != _entry_count(content):
        raise damaged
    return with_present_fields(from_version_1(saved) if version == 1 else saved)


def _entry_count(archive: bytes) -> int:
    """As the archive's end record states it. zipfile silently drops what a damaged index hides."""
    end = archive.rfind(b"PK\x05\x06")
    return int.from_bytes(archive[end + 10 : end + 12], "little")


def resumed(resume: Place | bool | None, checkpoint: Place | None) -> Snapshot | None:
    """What the key ``resume`` asks for. True takes ``checkpoint``, if that exists yet."""
    if resume is True:
        resume = checkpoint if checkpoint and os.path.exists(checkpoint) else None
    return load_checkpoint(resume) if resume else None


class Saving(Keeper):
    """Saves after the first iteration, then at intervals, and when the run is stopped.

    An exception or a time limit may come in the middle of an iteration, whose state would not
    resume. So a recent snapshot from between two iterations is kept ready.
    """

    def __init__(
        self, path: Place, interval: float, inner: Observer | None, journal: Journal | None = None
    ) -> None:
        self._path, self._interval, self._inner, self._journal = path, interval, inner, journal
        self._save_due = self._snapshot_due = -math.inf
        self._unsaved: Snapshot | None = None

    def begin(self, run: Run) -> None:
        self._take(run)

    def __call__(self, run: Run) -> bool:
        stop = bool(self._inner and self._inner(run))
        now = time.monotonic()
        if stop or run.iteration >= run.limits.max_iterations or now >= self._save_due:
            self._take(run)
            self._save()
        elif now >= self._snapshot_due:
            self._take(run)
        return stop

    def secure(self) -> None:
        """A failure here must not take the place of the result, or of the user's exception."""
        if self._journal is None or not self._journal.in_doubt:
            try:
                self._save()
            except UsageError as error:
                warnings.warn(str(error), stacklevel=2)

    def _take(self, run: Run) -> None:
        began = time.monotonic()
        self._unsaved = run.snapshot()
        if self._journal is not None:
            self._journal.mark()
        self._snapshot_due = began + (time.monotonic() - began) / SNAPSHOT_SHARE

    def _save(self) -> None:
        if self._unsaved is None:
            return
        try:
            _write(self._path, self._unsaved)
        except OSError as error:
            self._unsaved = None
            reason = error.strerror
            raise UsageError(f"Cannot write the checkpoint {self._path}: {reason}.") from None
        if self._journal is not None:
            self._journal.restart()
        self._unsaved, self._save_due = None, time.monotonic() + self._interval
