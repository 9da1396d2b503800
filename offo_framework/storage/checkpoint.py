"""Checkpoint files: NumPy archives, written atomically and read without pickle."""

import io
import math
import os
import time
from pathlib import Path

import numpy as np

from offo_framework import files
from offo_framework.engine.run import Observer, Run
from offo_framework.engine.snapshot import Snapshot
from offo_framework.errors import UsageError
from offo_framework.storage.journal import Journal, Place
from offo_framework.storage.migration import from_version_1

FORMAT_VERSION = 2


def save_checkpoint(path: Place, run: Run) -> None:
    """Call between iterations, from an observer."""
    with files.replacing(Path(path)) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **run.snapshot())
        file.flush()
        os.fsync(file.fileno())


def load_checkpoint(path: Place) -> Snapshot:
    damaged = UsageError(f"{path} is not a checkpoint, or is damaged.")
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read the checkpoint {path}: {error.strerror}.") from None
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            saved = dict(archive)
        version = saved.pop("format_version").item()
    except Exception:  # zipfile and NumPy raise a dozen kinds, by which byte is wrong
        raise damaged from None
    files.check_version(path, version, FORMAT_VERSION)
    if "header" not in saved or len(saved) + 1 != _entry_count(content):
        raise damaged
    return from_version_1(saved) if version == 1 else saved


def _entry_count(archive: bytes) -> int:
    """As the archive's end record states it. zipfile silently drops what a damaged index hides."""
    end = archive.rfind(b"PK\x05\x06")
    return int.from_bytes(archive[end + 10 : end + 12], "little")


def resumed(resume: Place | bool | None, checkpoint: Place | None) -> Snapshot | None:
    """What the key ``resume`` asks for. True takes ``checkpoint``, if that exists yet."""
    if resume is True:
        resume = checkpoint if checkpoint and os.path.exists(checkpoint) else None
    return load_checkpoint(resume) if resume else None


def saving(
    path: Place, interval: float, inner: Observer | None, journal: Journal | None = None
) -> Observer:
    """Saves after the first iteration, then at intervals, and at a stop that can be foreseen."""
    due = -math.inf

    def observe(run: Run) -> bool:
        nonlocal due
        stop = bool(inner and inner(run))
        if stop or run.iteration >= run.limits.max_iterations or time.monotonic() >= due:
            try:
                save_checkpoint(path, run)
            except OSError as error:
                raise UsageError(f"Cannot write the checkpoint {path}: {error.strerror}.") from None
            if journal is not None:
                journal.restart()
            due = time.monotonic() + interval
        return stop

    return observe
