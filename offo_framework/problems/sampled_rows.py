"""The constraints that can only be sampled: their draws, and their place among the exact ones."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from offo_framework.arrays import Matrix, Vector, dense
from offo_framework.problems.calls import check_time, punctual
from offo_framework.problems.generators import Bookmark, group_size
from offo_framework.problems.returned import CHUNK, MOST_CALLS, as_batch, shaped
from offo_framework.remote import Seed, generator

#: ``(x, rng, size)`` -> ``size`` draws along the first axis, or their mean.
Sampler = Callable[[Vector, np.random.Generator, int], Any]

#: A larger sample counts as infinite, since its fourth power would be.
OVERFLOWING = 1e70
#: No smaller budget can say anything of sampled constraints. Our choice.
FEWEST_DRAWS = 100

_NAMES = "sampled constraint function", "sampled constraint Jacobian"


class RowDraws(NamedTuple):
    """In the user's units. Along the first axis, each entry is the mean of ``size`` draws."""

    values: Vector
    jacobians: Vector
    size: int


class Belief(NamedTuple):
    """What the samples say of the constraints' means at one point, in the user's units."""

    values: Vector
    jacobian: Vector
    #: The standard errors of the values.
    errors: Vector
    #: What a solver adds to the values, to back off from the inequalities' limits.
    margins: Vector


class SampledRows:
    """Values and Jacobians get generators in the same state, and so see the same scenarios."""

    def __init__(self, mask: Vector, n: int, values: Sampler, jacobian: Sampler) -> None:
        self.mask, self.values, self.jacobian = mask, values, jacobian
        self.count = int(mask.sum())
        self._shapes = (self.count,), (self.count, n)
        #: Whether each sampler that has been asked for a batch returned it draw by draw.
        self.as_rows: dict[str, bool] = {}
        #: The last seed, and ``as_rows`` before its first draws. A repeat must be split into the
        #: same batches, whatever those draws have shown.
        self._before: tuple[int | None, dict[str, bool]] = None, {}
        #: Set by the component that estimates the means.
        self.believer: Callable[[Vector], Belief] | None = None

    @property
    def returns_means(self) -> bool:
        """Whether the values have come as one row for a whole batch."""
        return not self.as_rows.get(_NAMES[0], True)

    @property
    def _samplers(self) -> tuple[Sampler, Sampler]:
        return self.values, self.jacobian

    def draws(
        self, x: Vector, count: int, seed: int, gradient: Sampler | None = None
    ) -> tuple[RowDraws, Vector | None]:
        """At most ``count``, and the ``gradient`` on the same scenarios, row by row. The same
        ``seed`` and ``count`` repeat them elsewhere."""
        found, size = self._groups(self._parts(gradient), x, count, seed)
        return RowDraws(found[0], found[1], size), found[2] if gradient else None

    def means(self, x: Vector, size: int, seed: Any, gradient: Sampler | None) -> list[Vector]:
        """Of one batch: the values, the Jacobian, and the ``gradient`` if there is one."""
        return [rows.mean(axis=0) for rows in self._batch(self._parts(gradient), x, seed, size)]

    def _parts(self, gradient: Sampler | None) -> list[Any]:
        parts = list(zip(self._samplers, self._shapes, _NAMES, strict=True))
        more = [(gradient, self._shapes[1][1:], "stochastic gradient")] if gradient else []
        return [*parts, *more]

    def _groups(self, parts: list[Any], x: Vector, count: int, seed: int) -> tuple[list[Any], int]:
        """Draw by draw if the samplers return them so, and otherwise as means of so many."""
        chunk = max(CHUNK // (self.count * (x.size + 1)), 1)
        if seed != self._before[0]:
            self._before = seed, dict(self.as_rows)
        as_rows = self._before[1]
        if count <= chunk and all(as_rows.get(name) for *_, name in parts):
            return self._batch(parts, x, seed, count), 1
        size = group_size(count, min(MOST_CALLS, max(chunk, 2)), seed)
        if count > 2 and any(name not in as_rows for *_, name in parts):
            size = max(size, 2)  # only a batch shows how it is returned
        found = [np.zeros((count // size, *shape)) for _, shape, _ in parts]
        for group, done in itertools.product(range(count // size), range(0, size, chunk)):
            part = min(chunk, size - done)
            own = seed if isinstance(seed, Seed) else [seed, group, done]
            batch = self._batch(parts, x, own, part, group * size + done)
            for means, rows in zip(found, batch, strict=True):
                means[group] += rows.mean(axis=0) * (part / size)
        return found, size

    def _batch(
        self, parts: list[Any], x: Vector, seed: Any, size: int, first: int = 0
    ) -> list[Vector]:
        start, found = Bookmark(generator(seed, size, first)), []
        for sampler, shape, name in parts:
            check_time()
            found.append(as_batch(sampler(x.copy(), start.rewound(), size), size, shape, name))
            if size > 1:
                self.as_rows[name] = len(found[-1]) == size
        return found

    def beside(self, others: list[Sampler], mask: Vector) -> list[Sampler]:
        """Samplers of all the rows in ``mask``: these, and the rest from ``others``."""
        own = self.mask[mask]

        def both(sampler: Sampler, other: Sampler, shape: tuple[int, ...], name: str) -> Sampler:
            def sample(x: Vector, rng: np.random.Generator, size: int) -> Vector:
                first = as_batch(sampler(x.copy(), rng, size), size, shape, name)
                rest = other(x, rng, size)
                whole = np.empty((len(first), own.size, *shape[1:]))
                whole[:, own], whole[:, ~own] = first, rest if len(first) == size else rest.mean(0)
                return whole

            return sample

        return list(map(both, self._samplers, others, self._shapes, _NAMES))

    def merged(self, exact: Matrix, sampled: Vector) -> Vector:
        """The values, or the Jacobian, of all the constraints in their order."""
        whole = np.empty((self.mask.size, *sampled.shape[1:]))
        whole[self.mask], whole[~self.mask] = sampled, dense(exact)
        return whole

    def spread_out(self, sampled: Vector) -> Vector:
        """With zeros for the exact constraints."""
        return self.merged(np.zeros(self.mask.size - self.count), sampled)


def repeated(function: Any, shape: tuple[int, ...], name: str, rows: Any) -> Sampler:
    """A sampler of some rows of a function that is random without taking a generator."""
    function = punctual(function)
    return lambda x, rng, size: np.array(
        [shaped(function(x.copy()), shape, name)[rows] for _ in range(size)]
    )
