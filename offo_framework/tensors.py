"""For arithmetic that is written once for NumPy's arrays and PyTorch's tensors.

Such code takes its functions from ``namespace``, and uses only those that both libraries spell
alike, as the array API has them. It never branches on an array's values, so a device need not wait.
"""

import dataclasses
import math
import sys
from typing import Any, TypeAlias

import numpy as np

#: A NumPy array, or a tensor on any device.
Array: TypeAlias = Any

#: A longer random vector is an outer product, one of whose factors has this prime length.
WIDTH = 4099


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else sys.modules["torch"]


def on_host(value: Any) -> Any:
    """A tensor as an array, which on the CPU shares its memory. Anything else as it is."""
    return value.numpy(force=True) if is_tensor(value) else value


def beside(other: Array, values: np.ndarray) -> Array:
    """The values as the same kind of array, on the same device. Real ones take its precision."""
    real = values.dtype.kind == "f"
    if isinstance(other, np.ndarray):
        return values.astype(other.dtype, copy=False) if real else values
    return namespace(other).tensor(values, dtype=other.dtype if real else None).to(other.device)


def adopt(record: Any, other: Array) -> None:
    """Moves a record's arrays beside ``other``, if that is a tensor."""
    if is_tensor(other):
        for field in dataclasses.fields(record):
            if isinstance(value := getattr(record, field.name), np.ndarray):
                setattr(record, field.name, beside(other, value))


def length(vector: Array) -> float:
    """``arrays.norm`` would copy a short tensor to the host."""
    return math.sqrt(vector.dot(vector))


def noise(other: Array, rng: np.random.Generator) -> Array:
    """A z of the same length with E zzᵀ = I, so that the mean of (J z)² is each row's squared norm
    (Hutchinson, 1989). A long one is a Kronecker product (Bujanović and Kressner, 2021), so that
    few numbers are drawn and sent."""
    size = len(other)
    normal = beside(other, rng.standard_normal(min(size, WIDTH)))
    if size <= WIDTH:
        return normal
    signs = beside(other, np.sign(rng.standard_normal(-(-size // WIDTH))))
    return (signs[:, None] * normal).reshape(-1)[:size]
