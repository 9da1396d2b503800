"""Linear rows and bounds as a ``Domain``. Its points are found by least-distance programs."""

import math

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import (
    EPSILON,
    Matrix,
    Vector,
    clip,
    dense,
    fits_dense,
    has_true,
    peak,
    row_norms,
    scaled,
)
from offo_framework.lazy import lazy
from offo_framework.problems.domain import Substitutes
from offo_framework.subproblems.backends.dual_newton import DualNewton
from offo_framework.subproblems.program import Program
from offo_framework.subproblems.router import WIDE, Router
from offo_framework.subproblems.rowspace import RowSpace, factorize

# These thresholds are our own choices.

#: A point within so many times a row's rounding error of its limit counts as on that limit.
ON_LIMIT = 8
#: A row whose limits are closer than this, relative to its size, is held midway between them.
THIN = 1e-7
#: A variable's unit is never taken to be smaller than this. Users start at 1e-8 to avoid zero.
LEAST_UNIT = 1e-7
#: A projection is repeated up to so often, each time removing what the last left.
PASSES = 3
#: The spacing of an extrapolation's points, over their distance. Each is tried until one fits.
SPACINGS = (1.0, 1 / 4, 1 / 16, 1 / 64)
#: A start that was outside goes this far beyond the boundary, relative to the variables.
DEPTH = 1e-2
#: A limit that is this many times as far as the largest violation is left out of a program.
FAR = 1e8
#: The answers that are kept for points that come again hold up to so many numbers.
KEPT_NUMBERS = 1_000_000


class Empty(Exception):
    """No point meets all the rows and bounds."""


class Polytope:
    """The x with ``row_lower <= rows x <= row_upper`` and ``lower <= x <= upper``.

    Equalities hold to rounding. Inequalities hold by a margin of their rounding error, so that
    ``1 - x - y`` is not negative in whatever order it is summed. ``start`` gives the units.
    """

    def __init__(
        self, rows: Matrix, limits: tuple[Vector, Vector], box: tuple[Vector, Vector], start: Vector
    ) -> None:
        self._rows = dense(rows) if fits_dense(*rows.shape) else sp.csr_array(rows)
        self._sizes, self._n = abs(self._rows), start.size
        # A sum of k terms is off by at most k ε/2 of their sizes, and the caller's may be too.
        self._precision = EPSILON * ((self._sizes != 0) @ np.ones(self._n) + 1)
        #: The limits of the variables, followed by those of the rows.
        self._low, self._high = (np.concatenate(sides) for sides in zip(box, limits, strict=True))
        self._floors = _floors(sp.csr_array(self._sizes), limits, start)
        self._units = self._units_at(start)
        centre = self._settle_equalities(start)
        self._equal = (self._low == self._high)[self._n :]
        self.is_flat = bool(
            self._equal.any() or (self._units == 0).sum() > (box[0] == box[1]).sum()
        )
        self._kept: dict[tuple[bytes, int], Substitutes] = {}
        self._centre = self._clipped(self._flattened(centre))
        if not self.contains(self._centre):
            raise Empty

    def __getstate__(self) -> dict[str, object]:
        """A worker makes its own factorization, and needs no earlier answers."""
        return {key: value for key, value in vars(self).items() if key != "_space"} | {"_kept": {}}

    def contains(self, x: Vector) -> bool:
        values, margins = self._values(x), self._margins(x)
        return not has_true((values < self._low + margins) | (values > self._high - margins))

    def nearest(self, x: Vector) -> Vector:
        return x if self.contains(x) else self._recalled(x, 0).points[0].copy()

    def entered(self, x: Vector) -> Vector:
        if self._nearly_contains(self._clipped(x)):
            return x
        x = self.nearest(self._clipped(x))
        inward = self._centre - x
        reach = peak(inward / np.maximum(np.abs(x), self._floors))
        return self.nearest(x + DEPTH / max(reach, 1.0) * inward)

    def substitutes(self, x: Vector, degree: int) -> Substitutes:
        return Substitutes([x]) if self._nearly_contains(x) else self._recalled(x, degree)

    def along(self, jacobian: Matrix) -> Matrix:
        if not self.is_flat:
            return jacobian
        rows, free = dense(jacobian) * self._units, self._units > 0
        if self._equal.any():
            rows = np.array([self._space.project(row) for row in rows])
        return rows / np.where(free, self._units, 1.0)

    def _recalled(self, x: Vector, degree: int) -> Substitutes:
        """Every function, and every draw of a simulation, asks for the same points."""
        if (found := self._kept.get(key := (x.tobytes(), degree))) is None:
            if len(self._kept) * self._n > KEPT_NUMBERS:
                self._kept = {}
            found = self._extrapolation(x, degree) if degree else Substitutes([self._projection(x)])
            self._kept[key] = found
        return found

    def _projection(self, x: Vector) -> Vector:
        """If the programs leave it outside, the point goes on toward the centre."""
        for _ in range(PASSES):
            if self.contains(x := self._flattened(x)):
                return x
            if (step := self._shortest(x, *self._room(x))) is None:
                break
            if self.contains(x := self._clipped(x + step)):
                return x
        share = EPSILON
        while share < 1:
            if self.contains(pulled := self._clipped(x + share * (self._centre - x))):
                return pulled
            share *= 2
        return self._centre

    def _extrapolation(self, x: Vector, degree: int) -> Substitutes:
        """The points x + t d for t = 1, 1 + ρ, ..., with the shortest d that puts the first and
        the last inside, and Lagrange's weights for t = 0. Equalities are met first, by a map that
        is the same for all points, so that differences see one smooth function."""
        if self._nearly_contains(x := self._flattened(x)):
            return Substitutes([self._clipped(x)])
        low, high = self._room(x)
        for spacing in SPACINGS:
            nodes = [1 + spacing * k for k in range(degree + 1)]
            room = np.maximum(low, low / nodes[-1]), np.minimum(high, high / nodes[-1])
            if (step := self._shortest(x, *room)) is not None:
                weights = [math.prod(s / (s - t) for s in nodes if s != t) for t in nodes]
                return Substitutes([self._clipped(x + t * step) for t in nodes], weights)
        return Substitutes([self._projection(x)])

    def _room(self, x: Vector) -> tuple[Vector, Vector]:
        """The limits on a step, and on its products with the rows. It keeps the equalities."""
        values, margins, ranged = self._values(x), 2 * self._margins(x), self._low < self._high
        return (self._low - values + margins) * ranged, (self._high - values - margins) * ranged

    def _shortest(self, x: Vector, low: Vector, high: Vector) -> Vector | None:
        """The shortest step within such limits, relative to the variables, if there is one."""
        n, units = self._n, self._units_at(x)
        rows, lengths = self._normalized(units)
        low, high = low / lengths, high / lengths
        if not (low <= high).all():
            return None
        violation = max(low.max(), -high.min(), 0.0) or 1.0
        low, high = low / violation, high / violation
        low, high = np.where(low < -FAR, -np.inf, low), np.where(high > FAR, np.inf, high)
        program = Program(np.zeros(n), np.ones(n), rows, low[n:], high[n:], low[:n], high[:n])
        # A router of its own has no warm start, so the answer depends on x alone.
        has_few_rows = n > WIDE * (rows.shape[0] + 1)
        router = Router("dual_newton", DualNewton()) if has_few_rows else Router()
        solution = router.solve(program, "domain", feasible=False)
        return None if solution is None else solution.step * violation * units

    def _settle_equalities(self, start: Vector) -> Vector:
        """Makes an equality of each limit that no point stays clear of, and returns a point that
        is clear of all the others. The LP is that of Freund, Roundy and Todd (1985): maximize Σ t
        with G z + t ≤ α h, 0 ≤ t ≤ 1 and α ≥ 1. Then t = 0 marks the equalities, at z / α."""
        from scipy.optimize import linprog

        n, low, high, values = self._n, self._low, self._high, self._values(start)
        rows, lengths = self._normalized(self._units)
        thin = (high - low < THIN * lengths) & (np.arange(low.size) >= n)
        low[thin] = high[thin] = (low[thin] + high[thin]) / 2
        normals = sp.vstack([sp.eye_array(n), sp.csr_array(rows)], "csr")
        below, above = (np.flatnonzero(np.isfinite(side) & (low < high)) for side in (low, high))
        equal, count = np.flatnonzero(low == high), below.size + above.size

        def homogeneous(chosen: Vector, side: Vector) -> Matrix:
            gaps = ((values - side) / lengths)[chosen, None]
            return sp.hstack([normals[chosen], sp.csr_array(gaps)])

        ranged = sp.vstack([-homogeneous(below, low), homogeneous(above, high)])
        found = linprog(
            np.append(np.zeros(n + 1), -np.ones(count)),
            sp.hstack([ranged, sp.eye_array(count)]),
            np.zeros(count),
            sp.hstack([homogeneous(equal, low), sp.csr_array((equal.size, count))]),
            np.zeros(equal.size),
            [(None, None)] * n + [(1, None)] + [(0, 1)] * count,
        )
        if not found.success:
            raise Empty
        at_low, at_high = np.split(found.x[n + 1 :] < 0.5, [below.size])
        high[below[at_low]] = low[below[at_low]]
        low[above[at_high]] = high[above[at_high]]
        centre = start + self._units * found.x[:n] / found.x[n]
        self._units = self._units_at(start)
        return centre

    @lazy
    def _space(self) -> RowSpace:
        return factorize(self._normalized(self._units)[0][self._equal], {})

    @lazy
    def _lengths(self) -> Vector:
        return self._normalized(self._units)[1][self._n :][self._equal]

    def _flattened(self, x: Vector) -> Vector:
        """On the equalities, whatever that does to the other limits."""
        x = np.where(self._units > 0, x, self._low[: self._n])
        for _ in range(2 * self._equal.any()):  # the second pass removes the first's rounding
            residual = (self._rows @ x - self._low[self._n :])[self._equal]
            x = x + self._units * self._space.step(residual / self._lengths)
        return x

    def _nearly_contains(self, x: Vector) -> bool:
        values, rounding = self._values(x), ON_LIMIT * np.abs(self._margins(x))
        rounding[: self._n] = ON_LIMIT * EPSILON * self._units
        return not has_true((values < self._low - rounding) | (values > self._high + rounding))

    def _margins(self, x: Vector) -> Vector:
        """By how much each limit must be kept. Negative for an equality, and zero for a bound."""
        margins = self._precision * (self._sizes @ np.abs(x))
        if self.is_flat:
            margins = np.where(self._equal, -2 * margins - self._least_rounding, margins)
        return np.concatenate([np.zeros(self._n), margins])

    @lazy
    def _least_rounding(self) -> Vector:
        return self._precision * (self._sizes @ self._units)

    def _normalized(self, units: Vector) -> tuple[Matrix, Vector]:
        """Rows of unit length in these units, and what each limit is divided by for that."""
        rows = scaled(self._rows, None, units)
        lengths = np.concatenate([units, row_norms(rows)])
        lengths[lengths == 0] = 1.0
        return scaled(rows, 1 / lengths[self._n :]), lengths

    def _units_at(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(np.abs(x), self._floors), (self._high - self._low)[: self._n])

    def _values(self, x: Vector) -> Vector:
        return np.concatenate([x, self._rows @ x])

    def _clipped(self, x: Vector) -> Vector:
        return clip(x, self._low[: self._n], self._high[: self._n])


def _floors(sizes: Matrix, limits: tuple[Vector, Vector], start: Vector) -> Vector:
    """Each variable's unit: 1, unless less outweighs all the terms of every row that it is in."""
    terms = sizes @ np.abs(start) + np.abs(np.nan_to_num(limits, posinf=0, neginf=0)).max(axis=0)
    entries, floors = sizes.tocoo(), np.zeros(start.size)
    used = entries.data > 0
    np.maximum.at(floors, entries.col[used], terms[entries.row[used]] / entries.data[used])
    return np.where(floors < LEAST_UNIT, 1.0, np.minimum(floors, 1.0))
