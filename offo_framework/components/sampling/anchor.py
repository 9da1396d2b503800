"""A simulation's draws at the iterate, kept with their seeds and their values.

A step is tried on these same draws. Their values at its end show at once whether it is any good,
for one call each. Only then are their gradients taken there, and they become the next anchor. While
they are the whole pool, this is a quasi-Newton method on fixed draws, and carrying adds no error.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.components.sampling import thrift
from offo_framework.components.sampling.line import correct_curvature, fresh_changes, sure_rise
from offo_framework.components.sampling.replay import Replays, hidden_share
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.trial import Change
from offo_framework.measures.draws import Draws
from offo_framework.measures.pool import Pool, empty
from offo_framework.problems.calls import BudgetSpent, seeds

#: An anchor has at most so many draws. A larger pool takes a step that is within its noise on
#: fresh draws, since those also add to it. Our choice.
MOST = 64
#: After so many doubtful steps it is worn, and fresh draws take its place. Further steps would
#: fit its own luck, and draws that have missed a rare event understate the noise. Ours too.
WORN = 4
#: Any other step counts as this share of a doubtful one, since the draws may hide the doubt too.
SURE_WEAR = 0.5
#: Draws are few below this many for each variable. Ours too.
FEW = 0.25
#: If a step beyond the windows shows no gain, the values of so many draws judge it. Ours too.
JUDGES = 8
#: Two entries of the gradient are tied if they agree to this share of their error. Ours too.
TIED = 1e-4


@dataclass
class Anchor:
    #: The user's point, and the stencil's windows there.
    x: Vector = field(default_factory=empty)
    shares: Vector = field(default_factory=empty)
    seeds: Vector = field(default_factory=empty)
    #: Each draw's gradient and value, in the user's units.
    rows: Vector = field(default_factory=empty)
    values: Vector = field(default_factory=empty)
    #: The steps on these very draws, in doubtful ones.
    wear: float = 0.0

    def last(self, count: int) -> "Anchor":
        return self._with(each[-count:] for each in self._by_draw)

    def joined(self, other: "Anchor") -> "Anchor":
        return self._with(map(np.concatenate, zip(self._by_draw, other._by_draw, strict=True)))

    def draws(self, state: State) -> Draws:
        return Draws(self.rows * state.model.gradient_scale, 1)

    @property
    def _by_draw(self) -> tuple[Vector, Vector, Vector]:
        return self.seeds, self.rows, self.values

    def _with(self, by_draw: Iterable[Vector]) -> "Anchor":
        seeds, rows, values = by_draw
        return Anchor(self.x, self.shares, seeds, rows, values)


@dataclass
class Reached:
    """At a trial point."""

    anchor: Anchor | None = None


def serves(state: State) -> bool:
    return thrift.is_simulation(state) and bool(state.recall(Replays).work)


def held(state: State) -> Anchor | None:
    anchor, stencil = state.recall(Anchor), state.model.oracle.stencils["objective"]
    here = np.array_equal(anchor.x, state.point.user.x)
    return anchor if here and np.array_equal(anchor.shares, stencil.steps.shares) else None


def renewal(state: State) -> int:
    """The fresh draws that a worn anchor needs, and otherwise zero."""
    anchor = held(state) if serves(state) else None
    return anchor.seeds.size if anchor and anchor.wear >= WORN else 0


def enlarge(state: State, count: int) -> Draws:
    """By fresh draws, which are returned. They replace a worn anchor."""
    fresh = _at(state, state.point, seeds(state.rng, count))
    anchor = None if renewal(state) else held(state)
    if fresh.draws(state).is_finite:
        state.remember((anchor.joined(fresh) if anchor else fresh).last(MOST))
    return fresh.draws(state)


def break_ties(state: State, pool: Pool) -> None:
    """Variables with one role and one value, such as two depots at one site, have the same secants
    on every draw, and would never part. So their entries are spread about their mean, far enough
    that they cannot all run into the trust region's edge."""
    x, errors = state.point.x, np.sqrt(pool.variance)
    alike = (x[:, None] == x) & (errors > 0)
    for figures in (pool.mean, errors):
        alike &= np.abs(figures[:, None] - figures) <= TIED * errors
    if (places := np.tril(alike).sum(axis=1) - np.triu(alike).sum(axis=1)).any():
        places = places / np.maximum(alike.sum(axis=1) - 1, 1)
        pool.mean = pool.mean + places * np.maximum(np.abs(pool.mean), errors)
        state.point.believe(pool.mean, pool.variance)


def can_try(state: State, pool: Pool, settling: bool) -> bool:
    small = pool.count <= MOST
    return serves(state) and held(state) is not None and (small or not settling)


def try_step(state: State, pool: Pool, end: Point, settling: bool) -> Change | None:
    """None if the values reject the step, or fail at its end."""
    oracle, start = state.model.oracle, state.point
    if oracle.remaining < 1:
        raise BudgetSpent
    anchor = state.recall(Anchor).last(int(min(oracle.remaining, MOST)))
    stencil, step, draws = oracle.stencils["objective"], end.x - start.x, anchor.seeds.tolist()
    values = stencil.values([end.user.x], 1, draws).ravel()
    bends = values - anchor.values - anchor.rows @ (end.user.x - start.user.x)
    sound = bends[~np.isnan(bends)] * state.model.scale.objective
    if 2 * sound.size < np.isfinite(anchor.values).sum() or not sound.size:
        return None
    # Short secants are the draws' own slopes, so draws that are the whole pool err in nothing.
    apart = 1.0 if stencil.is_wide else max(1 - len(draws) / pool.count, 0.0)
    bend, error = float(sound.mean()), sound.std() * np.sqrt(apart / max(sound.size - 1, 1))
    # Within the windows, one draw's jump would stand in the way like a wall.
    low, high = stencil.ends(start.user.x)
    judges = not stencil.is_wide or bool(((end.user.x < low) | (end.user.x > high)).any())
    rise = _rise_beyond_windows(state, end, values - anchor.values)
    if rise or (judges and pool.mean @ step + bend >= error):
        bend = max(bend, rise - pool.mean @ step) if rise else bend
        stencil.suspect = start.user.x, end.user.x, draws[np.nanargmax(bends)]
        correct_curvature(state, pool, step, 2 * bend)
        return None
    reached = _at(state, end, draws, values)
    here, there = anchor.draws(state), reached.draws(state)
    if not there.is_finite:
        return None
    end.geometry.remember(Reached(reached))
    if stencil.is_wide and (error > abs(bend) / 2 or not judges):
        bend = float((there.mean - here.mean) @ step / 2)
    hidden = hidden_share(state, pool, end) / len(draws) * pool.noise
    return Change(here, there, hidden, bend, settling, fresh=False)


def move(state: State, pool: Pool, end: Point) -> None:
    """A step is doubtful if it gains less than a single draw's noise, or the draws are too few to
    show that noise."""
    step = end.x - state.point.x
    noise = np.abs(step) @ np.sqrt(pool.noise.diagonal())
    doubtful = -pool.mean @ step <= noise or pool.count < FEW * step.size
    wear = state.recall(Anchor).wear + (1.0 if doubtful else SURE_WEAR)
    state.remember(replace(end.geometry.recall(Reached).anchor or Anchor(), wear=wear))


def _rise_beyond_windows(state: State, end: Point, changes: Vector) -> float:
    """Far beyond wide windows their secants may not hold, and the values say more without them.
    This is their sure rise over such a step, and otherwise zero."""
    stencil, x = state.model.oracle.stencils["objective"], state.point.user.x
    if not (stencil.is_wide and stencil.outreaches(x, end.user.x)):
        return 0.0
    spare = (stencil.meter.left - 2 * changes.size * stencil.cost) / 2
    if np.nansum(changes) >= 0 and (more := int(min(JUDGES - changes.size, spare))) > 0:
        changes = np.append(changes, fresh_changes(state, end, more))
    return sure_rise(changes * state.model.scale.objective)


def _at(state: State, point: Point, draws: list[int], values: Vector | None = None) -> Anchor:
    oracle = state.model.oracle
    rows, values = oracle.simulated(point.user.x, draws, values)
    shares = oracle.stencils["objective"].steps.shares
    return Anchor(point.user.x, shares, np.array(draws), rows, values)
