"""One method on one problem: it runs, audited, and repeats from its seed and from a checkpoint."""

import numbers
import tempfile
import traceback
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from offo_framework.assembly import assemble, compose
from offo_framework.assembly.presets import presets
from offo_framework.conformance.failure import Broken, Failure, raised
from offo_framework.conformance.guards import guard, kept
from offo_framework.engine.audit import AuditError
from offo_framework.engine.point import Point
from offo_framework.engine.result import Result
from offo_framework.engine.run import Observer, Run
from offo_framework.engine.snapshot import Snapshot
from offo_framework.errors import IncompatibleError
from offo_framework.files import read_yaml
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.storage.checkpoint import load_checkpoint, save_checkpoint

#: The limits of a run that checks promises and need not converge. Our choice.
SHORT = {"max_iterations": 25, "max_gradients": 500}
#: The run is resumed from the last of these iterations that it reaches.
SAVED = (1, 3, 12)
#: The oracle's methods that a problem may lack, by the capability that asks for them.
OPTIONAL = {Oracle.objective.__code__: "objective", Oracle.hessian.__code__: "hessian"}


def method_presets() -> list[str]:
    """All presets but the peers, which have no components."""
    contents = {name: read_yaml(path) for name, path in presets().items()}
    return [name for name, content in contents.items() if "peer" not in content.get("solver", {})]


@dataclass(frozen=True)
class Case:
    preset: str
    overrides: tuple[str, ...]
    problem: Problem
    #: How the command line names the problem and its noise.
    label: str
    #: The groups whose components are watched.
    guarded: tuple[str, ...] = ()

    @property
    def command(self) -> str:
        words = ["python -m offo_framework", f"solver={self.preset}", *self.overrides, self.label]
        return " ".join(words)

    def refusal(self) -> IncompatibleError | None:
        try:
            assemble(compose(self.preset, self.overrides), self.problem)
        except IncompatibleError as error:
            return error
        return None

    def solve(
        self,
        limits: dict[str, int] = SHORT,
        observers: Iterable[Observer] = (),
        resume: Snapshot | None = None,
        called: set[str] | None = None,
    ) -> Result:
        """With newly built components, so that nothing lasts from an earlier run. ``called``
        gains the guarded groups that the run uses."""
        config = compose(self.preset, self.overrides)
        config["stopping"] |= limits
        method = assemble(config, self.problem)
        for group in self.guarded:
            if type(part := getattr(method, group)).__module__.startswith("offo_framework."):
                method = replace(method, **{group: (part := copy(part))})  # other runs share it
            guard(group, part, set() if called is None else called)
        return Run(method, self.problem, seed=0, resume=resume).solve(observers)

    def failures(self, repeat: bool = True, resume: bool = True) -> Iterator[Failure]:
        try:
            with tempfile.TemporaryDirectory() as folder:
                file = Path(folder, "checkpoint.npz") if resume else None
                yield from (failure.at(self.command) for failure in self._failures(repeat, file))
        except Exception as error:
            yield self.explain(error)

    def explain(self, error: Exception) -> Failure:
        codes = {frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)}
        failure = raised(error)
        if isinstance(error, Broken):
            failure = error.failure
        elif isinstance(error, AuditError):
            failure = Failure("promises", str(error))
        for need in (need for code, need in OPTIONAL.items() if code in codes):
            if getattr(self.problem, need) is None and self.problem.sample_objective is None:
                text = f"the {need} is evaluated on a problem without one. Add '{need}' to `needs`."
                failure = Failure("needs", text, error)
        return failure.at(self.command)

    def _failures(self, repeat: bool, file: Path | None) -> Iterator[Failure]:
        lost: list[str] = []

        def save(run: Run) -> None:
            if file and run.iteration in SAVED:
                lost.extend(key for key, value in kept(run.state).items() if not _is_kept(value))
                if not lost:
                    save_checkpoint(file, run)

        first = self.solve(observers=[save])
        if not np.isfinite(first.x).all():
            yield Failure("runs", f"the run returned x = {first.x}.")
        if repeat and (difference := _difference(first, self.solve())):
            yield Failure(
                "seed",
                f"two runs from one seed differ in {difference}. Draw random numbers only from "
                "the `rng` given, or from one seeded anew, and keep no state between runs.",
            )
        elif lost:
            yield Failure(
                "checkpoint",
                f"a checkpoint cannot keep {lost[0]}. Store numbers, strings, "
                "lists of those, numeric arrays or points.",
            )
        elif file and file.exists():
            resumed = self.solve(resume=load_checkpoint(file))
            if difference := _difference(first, resumed):
                yield Failure(
                    "checkpoint",
                    f"a resumed run differs from the whole one in {difference}. Keep all that "
                    "changes during a run in a record: see state.recall.",
                )


def _is_kept(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    return isinstance(value, Point | np.bool_) or _is_plain(value)


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, numbers.Real | str)


def _difference(first: Result, second: Result) -> str | None:
    for name in ("iterations", "gradient_samples", "x"):
        one, other = getattr(first, name), getattr(second, name)
        if not np.array_equal(one, other, equal_nan=True):
            return f"{name}, by {np.max(np.abs(one - other)):.2g}"
    return None
