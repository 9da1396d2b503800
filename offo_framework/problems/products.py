"""A problem whose Jacobian is too large to form, and which offers products with it instead."""

from typing import Any, NamedTuple

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.tensors import Array


class Key(NamedTuple):
    """Names one batch, which can therefore be drawn again."""

    #: The same throughout a run.
    seed: int
    #: How many samples the run had drawn before.
    position: int
    size: int


class Sample(NamedTuple):
    """The functions on one batch."""

    #: Of the Lagrangian. The receiver may overwrite it.
    gradient: Vector
    #: The sampled constraints. One that this batch leaves undefined is NaN.
    values: Vector
    #: NaN unless it came with the gradient.
    objective: float
    #: The sampled constraints' Jacobian, if it was formed.
    jacobian: Vector | None = None


class FullBatch(NamedTuple):
    """The objective and the sampled constraints on all the data. The standard errors are those
    of estimates for new data of the same kind."""

    objective: float
    values: Vector
    errors: Vector
    #: Which of them depend on the size of a batch, and so are not means.
    biased: Vector


class Products:
    """Serves as a problem's ``sample_gradient``, and so works with any method. A method that
    needs only products calls the other functions, in the user's terms. It never changes an x
    that it has passed, so the work done at the last one may be kept.

    One sample is one whole batch. A function that is given a ``resident`` x returns its gradient
    as that kind of array.
    """

    #: Of the variables and the gradients.
    dtype: Any
    #: Runs of variables that are alike, such as a layer's weights. Together they are all of them.
    blocks: list[slice]
    #: The samples in one pass over the data, and the budget where the user sets no other.
    epoch: int
    budget: int
    #: Each step also shrinks x by this times its rate, as in AdamW (Loshchilov and Hutter, 2019).
    weight_decay: float = 0.0

    def __call__(self, x: Vector, rng: np.random.Generator, size: int) -> Vector:
        raise NotImplementedError

    def resident(self, x: Vector) -> Array:
        """x as a tensor on the device where the functions are computed."""
        raise NotImplementedError

    def constraints(self, x: Vector) -> Vector:
        """The exact ones."""
        raise NotImplementedError

    def pull(self, x: Vector, weights: Vector) -> Vector:
        """Jᵀ weights, for the exact constraints."""
        raise NotImplementedError

    def sample(self, x: Vector, multipliers: Vector, key: Key, weight: float = 1.0) -> Sample:
        """The Lagrangian is ``weight f + multipliers·c``, over all the constraints."""
        raise NotImplementedError

    def full_batch(self, x: Vector) -> FullBatch:
        raise NotImplementedError

    def hold_out(self) -> None:
        """From now on the samples leave out a part of the data of each sampled constraint."""
        raise NotImplementedError

    def held_batches(self) -> Vector:
        """For each sampled constraint, the number of batches in that part."""
        raise NotImplementedError

    def held_out(self, x: Vector) -> FullBatch | None:
        """The sampled constraints on that part. None if some data could not be split."""
        raise NotImplementedError

    def statistics(self) -> dict[str, Array]:
        """Tensors that samples change and depend on. Resuming writes into them."""
        return {}
