"""A JAX function of a PRNG key as a sampler: compiled, and mapped over a batch's keys."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from offo_framework.arrays import Vector
from offo_framework.lazy import signature

#: A batch is made up of parts of these sizes, so that only so many programs are compiled and no
#: draw is wasted. Our choice.
SIZES = (256, 16, 1)
#: A key is two such words.
WORD = np.iinfo(np.uint32).max


def takes_key(function: Any) -> bool:
    """A ``key`` with a default is the function's own."""
    try:
        parameters = dict(list(signature(function).parameters.items())[1:])
    except (TypeError, ValueError):
        return False
    return "key" in parameters and parameters["key"].default is inspect.Parameter.empty


def sampler(function: Callable[[Any, Any], Any], jit: bool) -> Callable[..., Vector]:
    """``function`` takes x and a key. It runs in the precision that JAX is set to, since a key
    draws other numbers in another."""

    def one(x: Any, words: Any) -> Any:
        return function(x, jax.random.wrap_key_data(words, impl="threefry2x32"))

    many = jax.jit(jax.vmap(one, (None, 0)))

    def sample(x: Vector, rng: np.random.Generator, size: int) -> Vector:
        keys, parts = rng.integers(WORD, size=(size, 2), dtype=np.uint32, endpoint=True), []
        if not jit:
            return np.array([one(jax.numpy.array(x), words) for words in keys], dtype=float)
        for part in SIZES:
            while len(keys) >= part:
                parts.append(many(x, keys[:part]))
                keys = keys[part:]
        return np.concatenate([np.asarray(part, dtype=float) for part in parts])

    return sample
