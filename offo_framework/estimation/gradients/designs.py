"""How a batch's draws are chosen: independently, in quasi-random blocks, or from a table."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.estimation.gradients.draws import EXACT, Draws
from offo_framework.problems.calls import seeds
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.quasi import BATCH, Axes, Points

# These thresholds are our own choices.

#: Fewer draws than this stay pseudo-random. No more than so many coordinates are made at once,
#: which take 80 MB.
FEWEST_POINTS, MOST_COORDINATES = 8, 10_000_000
#: A batch is split into at least so many independent blocks, if each then has so many draws.
BLOCKS, LEAST_BLOCK = 4, 16
#: The weight of the newest batch in the rate.
NEWEST = 0.5

#: ``(rng, size, width)`` -> points of the unit cube.
Block = Callable[[np.random.Generator, int, int], Vector]
#: ``(count, seed)`` -> at most so many draws.
Draw = Callable[[int, int | None], Draws]


@dataclass
class Plan:
    #: How many numbers of each draw are quasi-random, and the fields of their ``Axes``.
    width: int = 0
    batched: list[list[int]] = field(default_factory=list)
    fixed: list[list[int]] = field(default_factory=list)
    #: The mean of a block of B such draws is as good as that of B^(1 + rate) independent ones.
    rate: float = 0.0
    #: A table's rows, the seed of their order in the present pass, and how many that has taken.
    rows: int = 0
    order: int = 0
    taken: int = 0
    #: Whether a batch has been the whole table.
    whole: bool = False


class Design:
    """Independent draws."""

    def seeded(
        self, count: int, seed: int | None, rng: np.random.Generator
    ) -> tuple[int, int | None]:
        """For draws that count as independent. The same count and seed give them again."""
        return count, seed

    def batch(self, draw: Draw, count: int, oracle: Oracle) -> Draws:
        return draw(*self.seeded(count, None, oracle.rng))


@dataclass(frozen=True)
class Blocks(Design):
    """Independent scrambles of quasi-random points, whose scatter shows their mean's error."""

    plan: Plan
    block: Block

    def seeded(
        self, count: int, seed: int | None, rng: np.random.Generator
    ) -> tuple[int, int | None]:
        if not FEWEST_POINTS <= count <= MOST_COORDINATES / self.plan.width:
            return count, seed
        return count, self._points(seeds(rng, 1)[0] if seed is None else seed, 1, count)

    def batch(self, draw: Draw, count: int, oracle: Oracle) -> Draws:
        """Its weight is settled before it is seen, so that no luck in its scatter can raise it."""
        plan, count = self.plan, min(count, MOST_COORDINATES // self.plan.width)
        if count < BLOCKS * LEAST_BLOCK:
            return super().batch(draw, count, oracle)
        size = 2 ** ((count // BLOCKS).bit_length() - 1)
        drawn = draw(
            count - count % size, self._points(seeds(oracle.rng, 1)[0], count // size, size)
        )
        if not (drawn.count % size or size % drawn.size) and drawn.finite.all():
            drawn.block, drawn.worth = size, drawn.count * size**plan.rate
            plan.rate += NEWEST * (drawn.rate - plan.rate)
        return drawn

    def _points(self, seed: int, blocks: int, size: int) -> Points:
        """A block's rows are shuffled, so that neighbours look independent."""
        plan, rng = self.plan, np.random.default_rng([0, seed])
        points = [self.block(rng, size, plan.width)[rng.permutation(size)] for _ in range(blocks)]
        return Points(seed, np.concatenate(points), Axes(plan.batched, plan.fixed))


@dataclass(frozen=True)
class Reshuffling(Design):
    """A table's rows without replacement, pass after pass, and in the end all of them at once."""

    plan: Plan

    def seeded(
        self, count: int, seed: int | None, rng: np.random.Generator
    ) -> tuple[int, int | None]:
        seed, count = seeds(rng, 1)[0] if seed is None else seed, min(count, self.plan.rows)
        return count, self._of(
            np.random.default_rng(seed).choice(self.plan.rows, count, False), seed
        )

    def batch(self, draw: Draw, count: int, oracle: Oracle) -> Draws:
        """The whole table is taken once a batch would be half of it, or at the last chance."""
        plan, left = self.plan, oracle.remaining
        last_chance = left - 2 * count < plan.rows <= 2 * oracle.samples
        plan.whole |= plan.rows <= left and (2 * count >= plan.rows or last_chance)
        if plan.whole and plan.rows <= left:
            return self._whole(draw, oracle.rng)
        count = min(count, plan.rows)
        if not 0 < plan.taken <= plan.rows - count:
            plan.order, plan.taken = seeds(oracle.rng, 1)[0], 0
        order = np.random.default_rng(plan.order).permutation(plan.rows)
        drawn = draw(count, self._of(order[plan.taken :][:count], seeds(oracle.rng, 1)[0]))
        drawn.population, drawn.begins_pass = plan.rows, not plan.taken
        plan.taken += drawn.count
        return drawn

    def _whole(self, draw: Draw, rng: np.random.Generator) -> Draws:
        """Rows that come in groups may leave a few over, which only count in the mean."""
        rest, parts = rng.permutation(self.plan.rows), []
        while rest.size:
            parts.append(draw(rest.size, self._of(rest, seeds(rng, 1)[0])))
            rest = rest[parts[-1].count :]
        drawn = parts[0]
        if all(part.finite.all() for part in parts):
            shift = sum((part.mean - drawn.mean) * part.count for part in parts) / self.plan.rows
            drawn = Draws(drawn.rows + shift, drawn.size, drawn.partial)
            drawn.worth = EXACT
        return drawn

    def _of(self, rows: Vector, seed: int) -> Points:
        return Points(seed, (rows[:, None] + 0.5) / self.plan.rows, Axes([[BATCH]], []))


def design_for(plan: Plan, block: Block | None) -> Design:
    if plan.rows:
        return Reshuffling(plan)
    return Blocks(plan, block) if plan.width and block else Design()
