"""The user's callback, as an observer of the run."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from offo_framework.bridge.results import intermediate_result
from offo_framework.engine.run import Observer, Run
from offo_framework.errors import UsageError


def calling(callback: Callable[..., Any], maximize: bool) -> Observer:
    """Calls any of SciPy's three forms of callback. True or ``StopIteration`` stops the run."""
    if not callable(callback):
        raise UsageError(f"callback must be a function, not {type(callback).__name__}.")
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # a compiled function has no signature
        parameters = inspect.Signature().parameters
    required = sum(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        for p in parameters.values()
    )

    def observe(run: Run) -> bool:
        state = intermediate_result(run.progress(), maximize)
        try:
            if "intermediate_result" in parameters and required <= 1:
                answer = callback(intermediate_result=state)
            else:
                answer = callback(state.x, state) if required == 2 else callback(state.x)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return observe
