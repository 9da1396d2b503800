"""A CUTEst problem on the traced path: from the cache, or traced, checked and cached now."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.cutest import cache, collection, native
from offo_framework.benchmarks.cutest.symbols import UntraceableError
from offo_framework.sources import compiled

#: Raise this when tracing changes, so that older cache entries are passed over.
FORMAT = 1
_FUNCTION = "function."

logger = logging.getLogger(__name__)


def problem_fields(file: Path, args: Sequence[float]) -> dict[str, Any] | None:
    """The fields of a ``Problem``, or None if there is no trace that agrees with S2MPJ."""
    entry = _cached(file, args)
    if "refusal" in entry:
        logger.info("%s uses S2MPJ's evaluator: %s.", file.stem, entry["refusal"])
        return None
    data = {key: value for key, value in entry.items() if not key.startswith(_FUNCTION)}
    return data | compiled.problem_fields(_functions(entry))


def functions(file: Path, args: Sequence[float]) -> dict[str, casadi.Function]:
    """The compiled model and derivatives behind those fields, for a solver that takes CasADi's."""
    return _functions(_cached(file, args))


def _cached(file: Path, args: Sequence[float]) -> dict[str, Vector]:
    path = cache.location(
        file.stem,
        repr((FORMAT, casadi.__version__, list(args))).encode(),
        file.read_bytes(),
        collection.library_file().read_bytes(),
    )
    entry = cache.read(path)
    if not entry:
        entry = _entry(file, args)
        cache.write(path, entry)
    return entry


def _functions(entry: dict[str, Vector]) -> dict[str, casadi.Function]:
    return {
        key.removeprefix(_FUNCTION): casadi.Function.deserialize(value.tobytes().decode())
        for key, value in entry.items()
        if key.startswith(_FUNCTION)
    }


def _entry(file: Path, args: Sequence[float]) -> dict[str, Vector]:
    from offo_framework.benchmarks.cutest.trace import checked_trace

    instance = collection.instantiate(file, args)
    try:
        traced = checked_trace(file, instance)
    except UntraceableError as error:
        return {"refusal": np.array(str(error))}
    entry = native.data_fields(instance) | {"linear": compiled.linear_rows(traced["model"])}
    for name, function in traced.items():
        entry[_FUNCTION + name] = np.frombuffer(function.serialize().encode(), dtype=np.uint8)
    return entry
