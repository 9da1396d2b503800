"""What an estimator knows of the problem at one point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from offo_framework.arrays import Vector

#: A variable's size is at least this share of its unit, so that one near zero can be known.
LEAST_SIZE = 0.1


class Curvature(NamedTuple):
    """The Hessian of the objective and the sampled constraints, weighted by their multipliers."""

    matrix: Vector
    #: The standard error of ``stepᵀ matrix step``.
    error: Callable[[Vector], float]


@dataclass(frozen=True, kw_only=True)
class LocalModel:
    """In the model's units. The point itself carries the sampled constraints' estimates."""

    #: Of the objective.
    gradient: Vector
    #: RᵀR is the covariance of the Lagrangian's gradient, and then of the sampled constraints.
    root: Vector
    #: None if the estimator does not give it.
    curvature: Curvature | None = None
    #: How many samples all this rests on.
    samples: float
    #: The error of one sample, relative to the gradient.
    noise_level: float = 0.0
    #: The decrease that the run has made, and a further one that a quadratic does not show.
    decrease: float
    unmodelled: float = 0.0
    #: Whether the last step was within the gradient's error.
    settling: bool = False
    #: Whether the draws may have missed a rare event, so that the covariance is not yet known.
    premature: bool = False
    least_sizes: Vector | float = LEAST_SIZE
    #: With whole variables, which the certificate holds fixed: what other whole values may gain,
    #: and how far each variable would then move.
    rivals: Callable[[], tuple[float, Vector]] | None = None
