"""The only caller of a problem's functions: it guards, checks shapes, counts and budgets."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import DENSE_ENTRIES, DENSE_VARIABLES, Matrix, Vector
from offo_framework.errors import UsageError
from offo_framework.problems.differences import Accuracy, Approximation
from offo_framework.problems.differences.roughness import ROUNDING_DIVISOR
from offo_framework.problems.problem import Problem

#: The most numbers that one call for samples may return.
CHUNK = 2_000_000
#: A sampler that returns only its batch's mean is called up to this often for one batch, since
#: the noise shows only between calls. So is any sampler for a batch beyond ``CHUNK``.
MOST_CALLS = 256

_FLOAT = np.dtype(float)


class BudgetSpent(Exception):
    """No gradient sample is left."""


class Oracle:
    """What a solver may know of a problem. A noisy problem's true functions stay out of reach.

    Each function gets its own copy of x, and what it returns is copied, so it may overwrite
    either.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.n, self.m, self.rng = problem.n, problem.m, rng
        self.lower, self.upper = problem.lower, problem.upper
        self.constraint_lower = problem.constraint_lower
        self.constraint_upper = problem.constraint_upper
        ranged = self.constraint_lower != self.constraint_upper
        #: Which constraints are inequalities; None if none is.
        self.ranged = ranged if ranged.any() else None
        self.linear, self.constraint_name = problem.linear, problem.constraint_name
        self.maximize = problem.maximize
        self.restoration = problem.restoration
        self._sample: Any = problem.sample_gradient
        self._gradient: Any = None if self._sample else problem.gradient
        self._approximates = isinstance(self._gradient, Approximation)
        self._sample_objective: Any = problem.sample_objective
        self._objective: Any = None if self._sample_objective else problem.objective
        self._constraints: Any = problem.constraints
        self._jacobian: Any = problem.jacobian
        self._hessian: Any = problem.hessian
        self.has_objective = bool(self._objective or self._sample_objective)
        self.objective_takes_rng = self._sample_objective is not None
        self.has_hessian = problem.hessian is not None
        self.counts: defaultdict[str, int] = defaultdict(int)
        self.samples, self.budget = 0, math.inf
        #: Whether the gradient takes a generator, and so has declared itself random.
        self.takes_rng = self._sample is not None
        #: Set for such a gradient, or once two samples at one point have differed.
        self.noisy = False
        #: How many samples make a new point's estimate.
        self.batch = 1
        #: Set once the sampler has returned a batch as rows, rather than as their mean.
        self.returns_rows = False
        #: The largest error seen in the objective's values, if they are rougher than doubles.
        self.value_noise = 0.0
        self._keep_dense: bool | None = self.m * self.n <= DENSE_ENTRIES or None
        self._differences = lambda: problem.difference_evaluations
        self._differences_counted = self._differences()

    @property
    def remaining(self) -> float:
        return self.budget - self.samples

    @property
    def accuracy(self) -> Accuracy | None:
        """Of the last gradient, if it came from differences of rough values."""
        return self._gradient.accuracy if self._approximates else None

    def tally(self) -> dict[str, int]:
        """``counts``, with the objective's calls by finite differences added in."""
        self.counts["objective"] += self._differences() - self._differences_counted
        self._differences_counted = self._differences()
        return self.counts

    def work(self) -> dict[str, Any]:
        """The counts, under their names in a result."""
        counts = self.tally()
        return {
            "gradient_samples": self.samples,
            "objective_evaluations": counts["objective"],
            "constraint_evaluations": counts["constraints"],
            "jacobian_evaluations": counts["jacobian"],
            "hessian_evaluations": counts["hessian"],
        }

    def objective(self, x: Vector) -> float:
        self.counts["objective"] += 1
        if self._objective:
            value = self._objective(x.copy())
        else:
            value = self._sample_objective(x.copy(), self.rng)
        if isinstance(value, np.float32):
            rounding = float(np.spacing(abs(value))) / ROUNDING_DIVISOR
            self.value_noise = max(self.value_noise, rounding)
        return float(value) if isinstance(value, float) else _shaped(value, (), "objective").item()

    def gradient(self, x: Vector) -> Vector:
        """One sample."""
        if self.samples >= self.budget:
            raise BudgetSpent
        self.samples += 1
        value = self._sample(x.copy(), self.rng, 1) if self._sample else self._gradient(x.copy())
        if self._approximates and (accuracy := self.accuracy) and accuracy.is_rough:
            self.value_noise = max(self.value_noise, accuracy.noise)
        return _shaped(value, (self.n,), "gradient")

    def gradient_means(self, x: Vector, groups: int, size: int) -> Vector:
        """``groups`` rows, each the mean of ``size`` samples."""
        if groups * size > self.remaining:
            raise BudgetSpent
        return self._means(x, groups, size, self.rng)

    def _means(self, x: Vector, groups: int, size: int, rng: np.random.Generator) -> Vector:
        if self._sample is None:
            return (
                np.array([sum(self.gradient(x) for _ in range(size)) for _ in range(groups)]) / size
            )
        if self.returns_rows and groups * size * self.n <= CHUNK:
            return self._draw(x, groups * size, rng).reshape(groups, size, self.n).mean(axis=1)
        means = np.zeros((groups, self.n))
        chunk = max(CHUNK // self.n, 1)
        for mean in means:
            for done in range(0, size, chunk):
                count = min(chunk, size - done)
                mean += self._draw(x, count, rng).mean(axis=0) * (count / size)
        return means

    def draws(self, x: Vector, count: int, seed: int | None = None) -> tuple[Vector, int]:
        """About ``count`` samples as rows, in order, and how many of them each row is the mean
        of. With a ``seed`` they come from a generator of their own, and so can be replayed."""
        if not 1 <= count <= self.remaining:
            raise BudgetSpent
        rng = self.rng if seed is None else np.random.default_rng(seed)
        if self.returns_rows and count * self.n <= CHUNK:
            return self._draw(x, count, rng), 1
        most = MOST_CALLS if self.takes_rng else CHUNK // self.n
        size = -(-count // most)
        return self._means(x, count // size, size, rng), size

    def _draw(self, x: Vector, size: int, rng: np.random.Generator) -> Vector:
        """``size`` rows, or one that is their mean, as the sampler prefers."""
        self.samples += size
        rows = np.asarray(self._sample(x.copy(), rng, size), dtype=float)
        if rows.size == self.n:
            return rows.reshape(1, self.n)
        self.returns_rows = True
        if rows.shape != (size, self.n):
            rows = _shaped(rows, (size, self.n), "stochastic gradient")
        return rows

    def constraints(self, x: Vector) -> Vector:
        if not self.m:
            return np.zeros(0)
        self.counts["constraints"] += 1
        return _shaped(self._constraints(x.copy()), (self.m,), "constraint function")

    def jacobian(self, x: Vector) -> Matrix:
        """Dense when small. When large, dense or CSR, as the first one came."""
        if not self.m:
            return np.zeros((0, self.n))
        self.counts["jacobian"] += 1
        value = self._jacobian(x.copy())
        if self._keep_dense and type(value) is np.ndarray:
            return _shaped(value, (self.m, self.n), "constraint Jacobian")
        if self._keep_dense is None:
            self._keep_dense = not sp.issparse(value)
        return _matrix(value, (self.m, self.n), "constraint Jacobian", self._keep_dense)

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        self.counts["hessian"] += 1
        value = self._hessian(x.copy(), weight, multipliers.copy())
        keep_dense = self.n <= DENSE_VARIABLES or not sp.issparse(value)
        return _matrix(value, (self.n, self.n), "Hessian", keep_dense)

    def restored(self, x: Vector) -> Vector:
        """What the user's restoration phase makes of x, within the bounds; x if it fails."""
        assert self.restoration is not None
        restored = _shaped(self.restoration(x.copy()), (self.n,), "restoration phase")
        return np.clip(restored, self.lower, self.upper) if np.isfinite(restored).all() else x


def _shaped(value: Any, shape: tuple[int, ...], what: str) -> Vector:
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        if value.shape == shape:
            return value.copy()
        if value.shape == (1, *shape) and shape:  # a batch of one sample
            return value[0].copy()
    if value is None:
        raise UsageError(f"The {what} returned None: is its `return` missing?")
    try:
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        if not sp.issparse(value):
            raise UsageError(f"The {what} returned {value!r:.60}, not real numbers.") from None
        array = value.toarray().astype(float)
    if array.shape == shape:
        return array
    if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
        raise _wrong_shape(what, array.shape, shape)
    return array.reshape(shape)


def _matrix(value: Any, shape: tuple[int, int], what: str, keep_dense: bool) -> Matrix:
    if isinstance(value, np.ndarray) or not sp.issparse(value):
        array = _shaped(value, shape, what)
        return array if keep_dense else sp.csr_array(array)
    if keep_dense:
        return _shaped(value.toarray(), shape, what)
    if value.shape not in (shape, (shape[0] * shape[1],)):
        raise _wrong_shape(what, value.shape, shape)
    matrix = sp.csr_array(value.reshape(shape), dtype=float, copy=True)
    matrix.sum_duplicates()
    return matrix


def _wrong_shape(what: str, found: tuple[int, ...], expected: tuple[int, ...]) -> UsageError:
    return UsageError(f"The {what} returned shape {found}; expected {expected or 'a scalar'}.")
