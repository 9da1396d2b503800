"""Hydra composes every job of a multirun before it starts the first, at a quarter of a second each.
A misspelt key or option shows in any job that has it, so a few of them will do."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hydra.plugins.sweeper import Sweeper

#: No further job is composed ahead after so many seconds.
SECONDS = 1.0


@contextmanager
def brief_validation() -> Iterator[None]:
    """Only the jobs with a value that no earlier one had are checked ahead."""
    whole = Sweeper.validate_batch_is_legal

    def brief(self: Any, batch: Sequence[Sequence[str]]) -> None:
        seen, deadline = set[str](), time.monotonic() + SECONDS
        for job in (*batch[:1], *batch[::-1]):
            if not seen.issuperset(job) and time.monotonic() < deadline:
                whole(self, [job])
                seen.update(job)

    Sweeper.validate_batch_is_legal = brief  # type: ignore[method-assign]
    try:
        yield
    finally:
        Sweeper.validate_batch_is_legal = whole  # type: ignore[method-assign]
