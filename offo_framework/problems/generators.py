"""A generator's place: to come back to for common random numbers, or as plain data for a file."""

from typing import Any, cast

import numpy as np

from offo_framework.problems.quasi import Axes, Quasi
from offo_framework.remote import Seed


class Dealer:
    """The generators for the calls that make one batch."""

    def __init__(self, seed: int | np.random.Generator) -> None:
        self._seed = seed if isinstance(seed, Seed) else np.random.default_rng(seed)
        self._dealt = 0

    def __call__(self, size: int) -> np.random.Generator:
        if not isinstance(self._seed, Seed):
            return self._seed
        self._dealt += size
        return self._seed.generator(size, self._dealt - size)


def group_size(count: int, most: int, seed: int | None) -> int:
    """For so many draws in at most so many groups. No group straddles two blocks of points."""
    size = -(-count // most)
    return 2 ** (size - 1).bit_length() if isinstance(seed, Seed) else size


class Bookmark:
    """A generator's place. Its ``bit_generator.state`` leaves out how many children it has
    spawned, and the engines of ``scipy.stats.qmc`` draw from such a child."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._used = rng, getattr(rng, "used", 0)
        self._bits = _bits_of(rng)
        self._state, self._seeds = self._bits.state, cast(Any, self._bits.seed_seq)
        self._spawned = self._seeds.n_children_spawned

    def rewound(self) -> np.random.Generator:
        """The same generator, back at that place."""
        self._bits.state = self._state
        if isinstance(self._rng, Quasi):
            self._rng.used = self._used
        if self._seeds.n_children_spawned != self._spawned:  # only its constructor sets the count
            self._seeds.__init__(**self._seeds.state | {"n_children_spawned": self._spawned})
        return self._rng


def place_of(rng: np.random.Generator) -> dict[str, Any]:
    """Its ``state`` leaves out the seed and the count from which it spawns children, as the engines
    of ``scipy.stats.qmc`` make it do."""
    seeds: Any = _bits_of(rng).seed_seq
    plain = {key: np.array(value, dtype=object).tolist() for key, value in seeds.state.items()}
    plain["entropy"] = [int(word) for word in np.ravel(np.array(plain["entropy"], dtype=object))]
    place = {**_bits_of(rng).state, "seeds": plain}
    if isinstance(rng, Quasi):
        place["quasi"] = rng.points.tolist(), rng.axes, rng.used
    return place


def generator_at(place: dict[str, Any], otherwise: Any = 0) -> np.random.Generator:
    """A place without seeds, as released checkpoints have, spawns from ``otherwise``."""
    seeds = np.random.SeedSequence(**place["seeds"]) if "seeds" in place else otherwise
    rng = np.random.default_rng(seeds)
    rng.bit_generator.state = {key: place[key] for key in place.keys() - {"seeds", "quasi"}}
    if "quasi" not in place:
        return rng
    points, axes, used = place["quasi"]
    quasi = Quasi(rng.bit_generator, np.array(points), axes and Axes(*axes))
    quasi.used = used
    return quasi


def _bits_of(rng: np.random.Generator) -> np.random.BitGenerator:
    return rng.bits if isinstance(rng, Quasi) else rng.bit_generator
