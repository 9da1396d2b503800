"""Who makes a run's calls, who writes them down, and who shows them."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

from offo_framework.api.progress import Progress
from offo_framework.problems.calls import Calls, in_turn
from offo_framework.problems.workers import spreading
from offo_framework.storage.journal import Journal, Place


@dataclass(frozen=True)
class Dispatch:
    calls: Calls
    journal: Journal | None = None


@contextmanager
def dispatching(
    workers: Any, checkpoint: Place | None, resume: Place | bool | None, progress: Progress | None
) -> Iterator[Dispatch]:
    """From the options of these names. Whatever it starts or opens ends with the block."""
    with ExitStack() as stack:
        runner, journal = stack.enter_context(spreading(workers)), None
        parallel = runner is not in_turn
        if checkpoint or resume:
            runner = journal = stack.enter_context(closing(Journal(runner, checkpoint, resume)))
        if progress is not None:
            runner = stack.enter_context(closing(progress)).following(runner)
        yield Dispatch(Calls(runner=runner, parallel=parallel), journal)
