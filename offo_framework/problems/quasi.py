"""A ``Generator`` that turns given points of the unit cube into draws."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.problems.quantiles import QUANTILES
from offo_framework.remote import Seed

#: Stands for the batch's size in a shape.
BATCH = -1

_NO_POINTS = np.empty((1, 0))


class Axes(NamedTuple):
    """The shapes of the arrays that a function draws: those that have the batch as an axis, and
    those that are the same for any batch."""

    batched: list[list[int]]
    fixed: list[list[int]]

    def of(self, shape: tuple[int, ...], size: int) -> int | None:
        """The batch's axis, unless that is in doubt."""
        axes = (axis for axis, length in enumerate(shape) if length == size)
        found = [a for a in axes if [*shape[:a], BATCH, *shape[a + 1 :]] in self.batched]
        return found[0] if len(found) == 1 and list(shape) not in self.fixed else None


class Quasi(np.random.Generator):
    """For a batch with one draw for each row of ``points``.

    Each method first draws as NumPy does, which checks the arguments and settles the shape. An
    array with the batch as an axis then gets the quantiles of the points' next coordinates, as far
    as they last. In a batch of one, every array does.
    """

    def __init__(
        self, bits: np.random.BitGenerator, points: Vector = _NO_POINTS, axes: Axes | None = None
    ) -> None:
        super().__init__(bits)
        self.bits, self.points, self.axes, self.width = bits, points, axes, points.shape[1]
        #: How many of each point's coordinates have been served.
        self.used = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Quasi, (self.bits, self.points, self.axes), {"used": self.used}

    def __setstate__(self, state: Any) -> None:
        self.used = state["used"]

    @property
    def bit_generator(self) -> np.random.BitGenerator:
        """Whoever saves its state expects that to decide all that follows, so the points end."""
        self.used = self.width
        return self.bits

    def dealt(self, plain: list[int]) -> list[int]:
        """These seeds of the batch's draws, each with its point."""
        if len(plain) != len(self.points) or self.used:
            return plain
        self.used = self.width
        return list(map(Points, plain, self.points[:, None]))

    def served(self, own: Any, quantile: Callable[..., Any], parameters: dict[str, Any]) -> Any:
        """In place of what NumPy drew."""
        size = len(self.points)
        if not isinstance(own, np.ndarray):  # an event simulation draws little else
            if size > 1 or (value := quantile(self.points[0, self.used], **parameters)) is None:
                return own
            self.used += 1
            return type(own)(value) if math.isfinite(value) else own
        drawn = own
        if size == 1:
            drawn, axis = own[None], 0
        elif self.axes is None or (found := self.axes.of(drawn.shape, size)) is None:
            return own
        else:
            axis = found
        if not drawn.size or drawn.dtype == np.float32:  # rounding could reach an open end
            return own
        rows = drawn.swapaxes(0, axis)
        u = self.points[:, self.used : self.used + math.prod(rows.shape[1:])]
        where: Any = np.unravel_index(np.arange(u.shape[1]), rows.shape[1:] or 1)
        where = (slice(None), *where) if rows.ndim > 1 else (slice(None), None)
        for name, value in parameters.items():
            if not isinstance(value, float | int | None):
                parameters[name] = np.broadcast_to(value, drawn.shape).swapaxes(0, axis)[where]
        if (values := quantile(u, **parameters)) is None:
            return own
        self.used += u.shape[1]
        rows[where] = np.where(np.isfinite(values), values, rows[where])  # as for a shape of 0
        return own


def _override(name: str, quantile: Callable[..., Any]) -> Callable[..., Any]:
    numpy_method = getattr(np.random.Generator, name)
    order = list(inspect.signature(quantile).parameters)[1:]
    wanted = set(order) - {"size", "dtype"}

    def method(self: Quasi, *arguments: Any, **keywords: Any) -> Any:
        own = numpy_method(self, *arguments, **keywords)
        if self.used >= self.width:
            return own
        given = dict(zip(order, arguments, strict=False))
        if keywords or name == "integers":
            given = {key: value for key, value in (given | keywords).items() if key in wanted}
        return self.served(own, quantile, given)

    method.__name__, method.__doc__ = name, numpy_method.__doc__
    return method


for _name, _quantile in QUANTILES.items():
    setattr(Quasi, _name, _override(_name, _quantile))


class Points(Seed):
    """A seed with a point for each of its draws. All their other numbers are pseudo-random."""

    points: Vector
    axes: Axes | None

    def __new__(cls, seed: int, points: Vector = _NO_POINTS, axes: Axes | None = None) -> Self:
        made = super().__new__(cls, seed)
        made.points, made.axes = points, axes
        return made

    def generator(self, size: int, first: int) -> Quasi:
        bits = np.random.PCG64([int(self), first] if first else int(self))
        return Quasi(bits, self.points[first : first + size], self.axes)
