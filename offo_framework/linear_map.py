"""A Jacobian that is known only by its products, with what the solver asks of a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offo_framework.errors import UsageError
from offo_framework.lazy import lazy

Product = Callable[[np.ndarray], np.ndarray]

# These numbers are our own choices.

#: The sizes of the entries are read from so many random products.
PROBES = 6
#: A row's absolute sum is taken to be this many times its norm.
TERMS = 3.0
#: No operator is made dense beyond this many entries.
MOST_ENTRIES = 25_000_000


@dataclass(frozen=True, eq=False)
class LinearMap:
    shape: tuple[int, int]
    right: Product
    left: Product
    #: So that NumPy leaves ``vector @ map`` to this class.
    __array_ufunc__ = None

    @classmethod
    def of(cls, operator: Any, shape: tuple[int, int], what: str) -> "LinearMap":
        """From SciPy's ``LinearOperator``, whose functions may overwrite their argument."""
        if operator.shape != shape:
            raise UsageError(f"{what} returned shape {operator.shape}, not {shape}.")

        def left(vector: np.ndarray) -> np.ndarray:
            try:
                return np.array(operator.rmatvec(vector.copy()), dtype=float)
            except NotImplementedError:
                raise UsageError(f"{what} returned a LinearOperator without rmatvec.") from None

        return cls(shape, lambda v: np.array(operator.matvec(v.copy()), dtype=float), left)

    @classmethod
    def stacked(cls, parts: Sequence[Any]) -> "LinearMap":
        """Of maps and matrices."""
        ends = np.cumsum([part.shape[0] for part in parts])

        def left(vector: np.ndarray) -> np.ndarray:
            pairs = zip(np.split(vector, ends[:-1]), parts, strict=True)
            return np.sum([own @ part for own, part in pairs], axis=0)

        shape = int(ends[-1]), parts[0].shape[1]
        return cls(shape, lambda v: np.concatenate([part @ v for part in parts]), left)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.right(vector)

    def __rmatmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.left(vector)

    dot = __matmul__

    @property
    def T(self) -> "LinearMap":
        return LinearMap(self.shape[::-1], self.left, self.right)

    def __abs__(self) -> "LinearMap":
        """Only a rough estimate, for the sizes of rounding errors."""
        return LinearMap(
            self.shape, lambda v: TERMS * self.norms(v), lambda v: TERMS * self.T.norms(v)
        )

    def norms(self, weights: np.ndarray | float) -> np.ndarray:
        """Of the rows, with the columns so weighted, by Hutchinson's estimate."""
        rng = np.random.default_rng(0)
        products = (self @ (weights * rng.standard_normal(self.shape[1])) for _ in range(PROBES))
        return np.sqrt(sum(each**2 for each in products) / PROBES)

    @lazy
    def data(self) -> np.ndarray:
        """In place of a sparse matrix's entries: finite if those are."""
        return self @ np.ones(self.shape[1])

    def scaled(self, rows: np.ndarray | None, columns: np.ndarray | None) -> "LinearMap":
        first, last = (1.0 if each is None else each for each in (rows, columns))
        return LinearMap(
            self.shape, lambda v: first * (self @ (last * v)), lambda v: (first * v) @ self * last
        )

    def toarray(self) -> np.ndarray:
        if self.shape[0] * self.shape[1] > MOST_ENTRIES:
            raise UsageError(f"A LinearOperator is made dense only up to {MOST_ENTRIES:,} entries.")
        return np.array([self @ np.eye(1, self.shape[1], k)[0] for k in range(self.shape[1])]).T
