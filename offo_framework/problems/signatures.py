"""Find out from its signature whether a user's function draws random samples."""

import copy
import functools
import inspect
import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from offo_framework.lazy import signature


def sampling_keywords(function: Callable[..., Any], positional: int = 1) -> set[str]:
    """Which of ``rng`` and ``batch_size`` are left for the solver to pass.

    Not among them is one that the first ``positional`` arguments or ``functools.partial`` fill,
    or an ``rng`` whose default is a generator of another kind. ``batch_size`` needs ``rng``.
    """
    plain = isinstance(function, FunctionType) and not function.__dict__
    if plain and "rng" not in function.__code__.co_varnames:  # far quicker than a signature
        return set()
    try:
        parameters = list(signature(function).parameters.values())
    except (TypeError, ValueError):  # a compiled function has no signature
        return set()
    filled = function.keywords if isinstance(function, functools.partial) else {}
    free = {
        parameter.name: parameter.default
        for position, parameter in enumerate(parameters)
        if parameter.name not in filled
        and (
            parameter.kind is parameter.KEYWORD_ONLY
            or (parameter.kind is parameter.POSITIONAL_OR_KEYWORD and position >= positional)
        )
    }
    default = free.get("rng", False)
    is_open = default is None or default is inspect.Parameter.empty
    if is_open or isinstance(default, np.random.Generator):
        return free.keys() & {"rng", "batch_size"}
    return set()


def mean_of_draws(function: Callable[..., Any], keywords: set[str], *arguments: Any) -> Any:
    """Of a function that returns a matrix or a vector, and takes these ``keywords``. The last two
    arguments are the generator and the number of draws."""
    *own, rng, size = arguments
    if "batch_size" in keywords:
        return function(*own, rng=rng, batch_size=size)
    values = (function(*map(copy.copy, own), rng=rng) for _ in range(size))
    draws = (np.array(each) if isinstance(each, list | tuple) else 1.0 * each for each in values)
    return functools.reduce(operator.add, draws) / size
