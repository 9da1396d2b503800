"""The ``options`` of ``minimize``, checked."""

import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from offo_framework.arrays import Vector
from offo_framework.engine.workspace import Limits
from offo_framework.errors import UsageError

STOPPING_KEYS = (*(limit.name for limit in fields(Limits)), "gap", "confidence")


@dataclass(frozen=True, kw_only=True)
class Options:
    #: What the options set in the config: ``stopping`` keys, and the ``seed``.
    stopping: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    disp: bool = False
    #: A table, which ``ScipyForm`` has taken already.
    scenarios: Any = None
    weights: Any = None
    #: A number of processes, a map-like function or an executor.
    workers: Any = None
    restoration: Callable[[Vector], Vector] | None = None
    preconditioner: Callable[[Vector], Any] | None = None
    warm_start: Any = None
    check_derivatives: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    #: The seconds between checkpoints.
    checkpoint_interval: float = 10.0
    #: A checkpoint's path, or True for the one at ``checkpoint`` if it exists yet.
    resume: str | os.PathLike[str] | bool | None = None

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Options":
        """From options that are among ``KEYS``."""
        given = dict(options)
        if "maxiter" in given:
            limit = given.pop("maxiter")
            if given.setdefault("max_iterations", limit) != limit:
                raise UsageError("maxiter and max_iterations are the same option. Give one.")
        stopping = {key: given.pop(key) for key in STOPPING_KEYS if key in given}
        return cls(stopping=stopping, **given)

    def __post_init__(self) -> None:
        if self.seed is not None and not (
            isinstance(self.seed, numbers.Integral) and self.seed >= 0
        ):
            raise UsageError(f"The option seed must be a whole number from 0, not {self.seed!r}.")
        interval = self.checkpoint_interval
        if not (isinstance(interval, numbers.Real) and float(interval) >= 0):
            raise UsageError(f"checkpoint_interval must be 0 or more seconds, not {interval!r}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise UsageError(f"The option checkpoint must be a path, not {self.checkpoint!r}.")
        if not isinstance(self.resume, str | os.PathLike | bool | None):
            raise UsageError(f"The option resume must be a path or True, not {self.resume!r}.")
        if self.check_derivatives and "max_evaluations" in self.stopping:
            raise UsageError(
                "check_derivatives would call fun beyond max_evaluations. Check them in a call "
                "without that option."
            )
        if self.resume is True and self.checkpoint is None:
            raise UsageError("resume=True needs the option checkpoint, or give resume the path.")


#: The names of our own options.
KEYS = frozenset({*STOPPING_KEYS, "maxiter", *(f.name for f in fields(Options))} - {"stopping"})
