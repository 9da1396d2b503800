"""The mini-batches of a method that works by products, which its components share."""

import math
from dataclasses import dataclass

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import State
from offo_framework.problems.products import Key

# These numbers are our own choices.

#: By default the budget is cut into so many batches, of at most the second number of samples.
STEPS, LARGEST = 2000, 128
#: A run aims to show its constraints on a final evaluation of this share of its budget.
FINAL_SHARE = 0.05


@dataclass
class Batches:
    #: The run's ``Key.seed``.
    seed: int = 0


@dataclass
class Drawn:
    """At one point."""

    key: Key | None = None
    #: What the bounds added to the direction, in stopping the step.
    reaction: Vector | None = None
    #: Each block's rate, from a stepsize that provides ``block_rates``.
    rates: Vector | None = None


def next_key(state: State) -> Key:
    oracle = state.model.oracle
    size = max(int(min(oracle.batch, oracle.remaining)), 1)
    return Key(state.recall(Batches).seed, oracle.samples, size)


def final_samples(state: State) -> int:
    limits = state.limits
    steps = limits.max_iterations * state.method.sampling.batch(state)
    most = min(limits.max_gradients, steps)
    return math.floor(FINAL_SHARE * (most if most < math.inf else STEPS * LARGEST))
