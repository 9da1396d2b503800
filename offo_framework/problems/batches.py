"""From a user's random functions, whichever of ``rng`` and ``batch_size`` they take, to batches."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.problems.returned import as_batch, shaped
from offo_framework.problems.sampled_rows import Sampler


class Scenarios:
    """Shared by a function and its Jacobian. Where those make one draw a call, it remembers where
    in the generator's stream each draw of the last batch began. So they see the same scenarios,
    even if one uses up more random numbers than the other, or than it did at another point."""

    def __init__(self) -> None:
        self._states: list[Any] = []

    def sampler(
        self,
        function: Callable[..., Any],
        keywords: Collection[str],
        shape: tuple[int, ...],
        name: str,
    ) -> Sampler:
        """``function`` takes x and these ``keywords``. Without any it is exact."""

        def sample(x: Vector, rng: np.random.Generator, size: int) -> Vector:
            if not keywords:
                return np.broadcast_to(shaped(function(x), shape, name), (size, *shape))
            if "batch_size" in keywords:
                rows = as_batch(function(x, rng=rng, batch_size=size), size, shape, name)
                return rows if len(rows) == size else rows[0]
            return np.array(
                [shaped(function(x.copy(), rng=rng), shape, name) for _ in self._each(rng, size)]
            )

        return sample

    def _each(self, rng: np.random.Generator, size: int) -> Iterator[None]:
        stream = rng.bit_generator
        if len(self._states) == size and self._states[0] == stream.state:
            for state in self._states:
                stream.state = state
                yield
            return
        self._states = []
        for _ in range(size):
            self._states.append(stream.state)
            yield
