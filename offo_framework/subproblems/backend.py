"""What a back end must offer."""

import signal
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from offo_framework.arrays import Matrix, Vector
from offo_framework.subproblems.program import Program, Solution


class Infeasible(Exception):
    """Raised by a back end that finds no point within the constraints."""


class Factors(NamedTuple):
    """A factorization of a symmetric matrix."""

    #: How many of the matrix's eigenvalues are negative.
    negative: int
    #: The right side -> the solution.
    solve: Callable[[Vector], Vector]
    #: The sum of the squares of the factor's column counts, if the back end knows it.
    work: float = 0.0


class Backend:
    """Solves normalized programs. The router checks each answer and falls back when it is bad."""

    #: Which of ``lp``, ``projection``, ``qp`` and ``kkt`` it takes.
    kinds: ClassVar[frozenset[str]] = frozenset()
    #: Whether ``factorize`` chooses its pivots. If not, it gets a matrix with no zero diagonal.
    pivots: ClassVar[bool] = True

    def takes(self, program: Program) -> bool:
        return program.kind in self.kinds

    def solve(self, program: Program, memory: dict[str, Any]) -> Solution | None:
        """The answer, or None on failure.

        ``memory`` lasts for a run's sequence of like programs: keep the solver and the warm
        start in it. ``program.seconds_left()`` is the time limit to give the solver.
        """
        raise NotImplementedError

    def factorize(self, upper: Matrix, memory: dict[str, Any]) -> Factors | None:
        """For the kind ``kkt``: the factors of a symmetric matrix, or None if it is singular.

        ``upper`` is its upper triangle in CSC form, with every diagonal entry stored. ``memory``
        lasts as long as the pattern does. The factors need last only until the next call.
        """
        raise NotImplementedError

    def warm_start(self, memory: dict[str, Any]) -> dict[str, Vector]:
        """The part of ``memory`` that a checkpoint keeps."""
        return {key: value for key, value in memory.items() if isinstance(value, np.ndarray)}


def pass_on_interrupt() -> None:
    """For a solver that has caught Ctrl-C itself: hands the signal to the process's own handler.
    If that raises nothing, the caller should solve again."""
    signal.raise_signal(signal.SIGINT)


def same_pattern(old: Matrix, new: Matrix) -> bool:
    """Whether a sparse solver that was set up with ``old`` may be updated with ``new``."""
    return (
        old.shape == new.shape
        and np.array_equal(old.indptr, new.indptr)
        and np.array_equal(old.indices, new.indices)
    )
