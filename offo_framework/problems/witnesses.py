"""Calls that a checkpoint keeps, so that a resumed run can tell whether its functions are the same.

A *witness* is a call that the run made anyway: its point, its random numbers and its result. Each
function has its first one and a recent one. A resumed run makes them again. A function has changed
if it gives another result, and gives that same result each time: one that does not repeat itself
has noise of its own, and says nothing.
"""

import json
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Vector, largest
from offo_framework.errors import UsageError
from offo_framework.problems.generators import generator_at, place_of
from offo_framework.problems.quasi import Points
from offo_framework.remote import Draw, Job

# These thresholds are our own choices.

#: Results agree within the first share of each entry, plus the second of the largest entry, plus
#: the third number. That allows for another machine's last digits, in single precision too.
OF_ENTRY, OF_LARGEST, ABSOLUTE = 1e-4, 1e-6, 1e-9
#: A result that differs must come so many more times, in an exact run and in a noisy one. Noise
#: may take only a few values.
EXACT_REPEATS, NOISY_REPEATS = 8, 32
#: Two calls on one machine may differ by this share, as when threads add in another order.
ROUNDING = 1e-13
#: A later batch is a witness only up to this size, since resuming draws it again.
LARGEST_BATCH = 16

SIMULATOR = "simulator"


class Changed(UsageError):
    """Its argument says how."""

    def __str__(self) -> str:
        return (
            f"The problem has changed since the checkpoint was written: {self.args[0]}. Resume "
            "with the same functions, bounds and limits. To solve the changed problem, leave "
            "resume out, and perhaps go on from the earlier result with warm_start."
        )


class Witness(NamedTuple):
    x: Vector
    #: Plain data for the arguments after x: a generator's place, and a batch's size. Or a seed.
    more: list[Any]
    result: Vector


class Witnesses:
    """``runner`` makes a simulator's calls, and reads none of them from a journal."""

    def __init__(self, runner: Any) -> None:
        self.runner = runner
        self._functions: dict[str, Any] = {}
        self._kept: dict[str, list[Witness]] = {}
        #: The functions whose next call is to be kept.
        self._awaited: set[str] = set()
        self._simulator: Draw | None = None

    def watch(self, name: str, function: Any) -> Any:
        """A function of x, and perhaps of a generator and a size, that leaves witnesses."""

        def watched(x: Vector, *more: Any) -> Any:
            if name not in self._awaited:
                return function(x, *more)
            if len(more) > 1 and more[1] > LARGEST_BATCH and name in self._kept:
                return function(x, *more)
            at, plain = x.copy(), [place_of(more[0]), *map(int, more[1:])] if more else []
            result = function(x, *more)
            self._keep(name, at, plain, result)
            return result

        def again(x: Vector, *more: Any) -> Any:
            return function(x, generator_at(more[0]), *more[1:]) if more else function(x)

        self._functions[name] = again
        self._awaited.add(name)
        return watched

    def watch_simulator(self, draw: Draw) -> None:
        """Its calls may be made elsewhere, so whoever hands them out tells ``note``."""

        def again(x: Vector, seed: int, *point: list[float]) -> Any:
            job = x, Points(seed, np.array(point)) if point else seed
            return next(iter(self.runner(draw, [job])))

        self._functions[SIMULATOR] = again
        self._awaited.add(SIMULATOR)
        self._simulator = draw

    def awaits(self, function: Draw) -> bool:
        return function is self._simulator and SIMULATOR in self._awaited

    def note(self, job: Job, result: Any) -> None:
        x, seed = job
        point = seed.points.tolist() if isinstance(seed, Points) else []
        self._keep(SIMULATOR, x.copy(), [int(seed), *point], result)

    def _keep(self, name: str, x: Vector, more: list[Any], returned: Any) -> None:
        kept = self._kept.get(name, [])[:1]
        if kept and np.array_equal(kept[0].x, x):
            return
        if np.isfinite(result := sketch(returned)).all():
            self._kept[name] = [*kept, Witness(x, more, result)]
            if kept:
                self._awaited.discard(name)

    def arrays(self) -> dict[str, Any]:
        """For a checkpoint. The next one will have newer witnesses."""
        self._awaited = set(self._functions)
        return {
            f"{name}/{index}/{key}": value
            for name, kept in self._kept.items()
            for index, witness in enumerate(kept)
            for key, value in (witness._asdict() | {"more": json.dumps(witness.more)}).items()
        }

    def restore(self, arrays: dict[str, Vector]) -> None:
        for path in sorted(path.removesuffix("/x") for path in arrays if path.endswith("/x")):
            x, more, result = (arrays[f"{path}/{key}"] for key in Witness._fields)
            witness = Witness(x, json.loads(more.item()), result)
            self._kept.setdefault(path.partition("/")[0], []).append(witness)

    def count(self, name: str) -> int:
        return len(self._kept.get(name, ()))

    def check(self, skipped: Collection[str], noisy: bool, before: Callable[[], None]) -> bool:
        """Raises if a function has changed. Returns whether all results came again to the bit.
        ``before`` comes before each call."""
        exactly = bool(self._kept)
        for name, kept in self._kept.items():
            if name not in self._functions and kept[0].more:
                raise Changed(f"it had a {name}, and has none now")
            if name in skipped or name not in self._functions:
                continue
            for witness in kept:
                results = repeatedly(before, self._functions[name], witness.x, *witness.more)
                found = compare(witness.result, results, self._sizes(name, witness), noisy)
                if found is None:
                    raise changed(name)
                exactly &= found
        return exactly

    def _sizes(self, name: str, witness: Witness) -> Vector:
        """Of the terms that the result is made of. A gradient near a solution, or an active
        constraint, is itself only the rounding of those."""
        results = [np.abs(each.result) for each in self._kept[name]]
        if name == "constraint function":
            slopes = self._kept.get("constraint Jacobian", ())
            results += [np.abs(each.result) * largest(witness.x) for each in slopes]
        return np.max([each for each in results if each.shape == witness.result.shape], axis=0)


def changed(name: str) -> Changed:
    return Changed(f"the functions have changed, for the {name} now gives other values")


def repeatedly(before: Callable[[], None], function: Any, x: Vector, *more: Any) -> Iterator[Any]:
    while True:
        before()
        yield sketch(function(x.copy(), *more))


def compare(old: Vector, results: Iterator[Vector], sizes: Vector, noisy: bool) -> bool | None:
    """None if the function has changed. Otherwise, whether its result is the same to the bit."""
    new = next(results)
    tolerance = OF_ENTRY * sizes + OF_LARGEST * largest(sizes) + ABSOLUTE
    if new.shape == old.shape and (np.abs(new - old) <= tolerance).all():
        return bool((new == old).all())
    for _ in range(NOISY_REPEATS if noisy else EXACT_REPEATS):
        again = next(results)
        if again.shape != new.shape or not np.allclose(again, new, ROUNDING, 0.0, equal_nan=True):
            return False
    return None


def sketch(returned: Any) -> Vector:
    """A vector as it is, and a matrix as its product with fixed weights. NaN for anything else."""
    with suppress(TypeError, ValueError):
        values: Any = returned if sp.issparse(returned) else np.array(returned, dtype=float)
        if values.ndim > 1:
            values = values @ (2 + np.sin(np.arange(values.shape[-1])))
        return np.ravel(values.toarray() if sp.issparse(values) else values)
    return np.full(1, math.nan)
