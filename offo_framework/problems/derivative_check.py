"""Compare a problem's derivatives with finite differences, and name the entries that differ."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import EPSILON, Matrix, Vector, clip, drawn_near
from offo_framework.errors import UsageError
from offo_framework.problems import validation
from offo_framework.problems.calls import SEEDS
from offo_framework.problems.differences import Approximation, Differences
from offo_framework.problems.means import averaged
from offo_framework.problems.problem import Problem, SampledHessian

# These thresholds are our own choices.

#: Beyond this many variables, a random choice of them is checked.
MOST_VARIABLES = 200
#: A noisy quantity is averaged this often, and may be off by this many standard errors.
REPEATS, STANDARD_ERRORS = 64, 6.0
#: The relative length of a difference, of exact values and of noisy ones.
STEP, NOISY_STEP = 1e-5, 1e-2
#: A quantity is exact if this many calls give the same value.
EXACT_REPEATS = 3
#: A second difference is this much longer. The first may be off by so many times their gap.
COARSER, GAPS = 3, 4
#: Rounding may put a value off by this many units in its last place.
ROUNDING_UNITS = 100
#: A second point is drawn within this relative distance of the start.
NEAR_START = 0.1
#: A Hessian is checked with multipliers from this range, so that every constraint counts.
MULTIPLIER_RANGE = (0.5, 1.5)
#: A printed report lists at most this many entries.
MOST_LISTED = 10


@dataclass(frozen=True)
class Mismatch:
    """An entry of ``gradient``, ``sample_gradient``, ``jacobian`` or ``hessian`` that is off."""

    function: str
    index: tuple[int, ...]
    given: float
    estimate: float
    #: Which constraint or term the entry belongs to.
    owner: str = ""

    def __str__(self) -> str:
        entry = f"{self.function}{list(self.index)}" + (f" ({self.owner})" if self.owner else "")
        return f"{entry} is {self.given:.6g}, but differences give {self.estimate:.6g}"


@dataclass(frozen=True)
class DerivativeReport:
    """The outcome of ``check_derivatives``. It is true when nothing differs; print it to read."""

    mismatches: tuple[Mismatch, ...]
    checked: tuple[str, ...]
    #: What could not be checked, and why.
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.mismatches

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if self.ok:
            lines = [
                f"Derivatives that agree with differences: {', '.join(self.checked) or 'none'}."
            ]
        else:
            lines = [f"Derivative entries that look wrong: {len(self.mismatches)}."]
            lines += [f"  {mismatch}" for mismatch in self.mismatches[:MOST_LISTED]]
        return "\n".join([*lines, *self.notes])


def check_derivatives(
    problem: Problem, x: Any = None, *, tolerance: float = 1e-4, seed: int = 0
) -> DerivativeReport:
    """Check the gradient, Jacobian and Hessian at ``x``, or else at the start and a point near it.

    An entry is reported when it differs by more than ``tolerance``, relatively, plus the error
    of the differences themselves. Noisy functions are averaged, and their standard error is
    allowed too. Those that take a generator are compared on the same draws. No function is called
    outside the bounds.
    """
    checker = _Checker(problem, tolerance, np.random.default_rng(seed))
    found: dict[tuple, Mismatch] = {}
    for point in checker.points(x):
        for mismatch in checker.mismatches(point):
            found.setdefault((mismatch.function, mismatch.index, mismatch.owner), mismatch)
    return DerivativeReport(tuple(found.values()), tuple(checker.checked), tuple(checker.notes))


class _Checker:
    def __init__(self, problem: Problem, tolerance: float, rng: np.random.Generator) -> None:
        self.problem, self.tolerance, self.rng = problem, tolerance, rng
        self.checked: dict[str, None] = {}
        self.notes: dict[str, None] = {}
        self.variables = np.flatnonzero(problem.lower < problem.upper)
        if self.variables.size > MOST_VARIABLES:
            self.notes[f"Checked {MOST_VARIABLES} of {self.variables.size} variables."] = None
            self.variables = np.sort(rng.choice(self.variables, MOST_VARIABLES, replace=False))

    def points(self, x: Any) -> Iterator[Vector]:
        lower, upper = self.problem.lower, self.problem.upper
        point = self.problem.x0 if x is None else validation.start(x)
        if point.size != self.problem.n:
            raise UsageError(f"x has {point.size} entries for {self.problem.n} variables.")
        point = clip(point, lower, upper)
        yield (point := self._inside(point))
        if x is None:  # starts are often special: a wrong sign hides behind a zero
            reach = NEAR_START * np.where(point == 0, 1.0, np.abs(point))
            yield self._inside(drawn_near(point, reach, lower, upper, self.rng))

    def _inside(self, x: Vector) -> Vector:
        return x if self.problem.domain is None else self.problem.domain.entered(x)

    def _differences(self, function: Any) -> Differences:
        problem = self.problem
        return Differences(function, problem.lower, problem.upper, domain=problem.domain)

    def _visible(self, given: Matrix) -> Matrix:
        """The part of a derivative that differences can show."""
        if (domain := self.problem.domain) is None or not domain.is_flat:
            return given
        self.notes["Derivatives were compared only along the equalities that are kept."] = None
        return domain.along(given)

    def mismatches(self, x: Vector) -> Iterator[Mismatch]:
        problem = self.problem
        first_order, sampled = list(self._gradients(x)), problem.sample_constraints is not None
        if _is_given(problem.jacobian) or _is_given(problem.sample_jacobian):
            problem = averaged(problem, REPEATS, 0) if sampled else problem
            assert problem.constraints is not None and problem.jacobian is not None
            given = _shaped("jacobian", problem.jacobian(x.copy()), problem.m, problem.n)
            for found in self._compare("jacobian", problem.constraints, x, given):
                first_order.append(replace(found, owner=problem.constraint_name(found.index[0])))
        yield from first_order
        if sampled:
            self.notes["Sampled constraints were checked on fixed draws, without a Hessian."] = None
        elif isinstance(problem.hessian, SampledHessian):
            self.notes["A sampled Hessian is not checked."] = None
        elif problem.hessian is not None and not first_order:
            yield from self._hessians(x)

    def _gradients(self, x: Vector) -> Iterator[Mismatch]:
        objective, sample = self.problem.objective, self.problem.sample_objective
        for name in ("gradient", "sample_gradient"):
            if not _is_given(getattr(self.problem, name)):
                continue
            if objective is None and sample is None:
                self.notes[f"There is no objective to check {name} against."] = None
            if objective is not None:
                yield from self._compare_means(name, objective, x)
            if sample is not None and (objective is None or name == "sample_gradient"):
                yield from self._compare_draws(name, sample, x)

    def _draw(self, name: str, x: Vector, rng: np.random.Generator) -> Vector:
        extra = (rng, 1) if name == "sample_gradient" else ()
        return _shaped(name, getattr(self.problem, name)(x.copy(), *extra), 1, self.problem.n)

    def _compare_means(self, name: str, objective: Any, x: Vector) -> Iterator[Mismatch]:
        mean, error = _average(lambda: self._draw(name, x, self.rng))
        for found in self._compare(name, objective, x, mean, error):
            yield replace(found, index=found.index[1:])

    def _compare_draws(self, name: str, sample: Any, x: Vector) -> Iterator[Mismatch]:
        """Pairs each gradient with differences of the values on the same draws, so that the noise
        which they share cancels. Only the pairs' means must agree: the two functions may use
        their generators differently."""
        seeds = self.rng.integers(SEEDS, size=REPEATS)

        def values(point: Vector) -> Vector:
            return np.ravel([sample(point.copy(), np.random.default_rng(seed)) for seed in seeds])

        centre = values(x).astype(float)
        if not (np.isfinite(centre).all() and np.array_equal(centre, values(x))):
            yield from self._compare_means(name, lambda point: sample(point, self.rng), x)
            return
        self.checked[name] = None
        given = np.vstack([self._draw(name, x, np.random.default_rng(seed)) for seed in seeds])
        given, differences = self._visible(given), self._differences(values)

        def contradiction(column: int, long: bool) -> Mismatch | None:
            slopes, doubt = _estimate(differences, x, column, centre, long)
            gaps, estimate = given[:, column] - slopes, float(slopes.mean())
            error = gaps.std(ddof=1) / np.sqrt(REPEATS) if np.isfinite(gaps).all() else 0.0
            allowed = self.tolerance * abs(estimate) + doubt.mean() + STANDARD_ERRORS * error
            if not np.isfinite(allowed) or abs(gaps.mean()) <= allowed:
                return None
            return Mismatch(name, (column,), float(given[:, column].mean()), estimate)

        for column in self.variables.tolist():
            # A draw's value may jump, which adds to the mean's slope. Only a long step sees that.
            if (found := contradiction(column, long=False)) and contradiction(column, long=True):
                yield found

    def _hessians(self, x: Vector) -> Iterator[Mismatch]:
        problem: Any = self.problem
        n, m = problem.n, problem.m
        multipliers = self.rng.uniform(*MULTIPLIER_RANGE, m)

        def pull(point: Vector) -> Vector:
            return _shaped("jacobian", problem.jacobian(point), m, n).T @ multipliers

        terms = [
            ("the objective", problem.gradient, problem.gradient, 1.0, np.zeros(m)),
            ("the constraints", problem.jacobian, pull, 0.0, multipliers),
        ][: 2 if m else 1]
        for owner, source, derivative, weight, duals in terms:
            if not _is_given(source):
                self.notes[f"The Hessian of {owner} needs first derivatives to check it."] = None
                continue
            given = _shaped("hessian", problem.hessian(x.copy(), weight, duals.copy()), n, n)
            for found in self._compare("hessian", derivative, x, given):
                if problem.lower[found.index[0]] < problem.upper[found.index[0]]:
                    yield replace(found, owner=owner)

    def _compare(
        self, name: str, function: Any, x: Vector, given: Matrix, error: Any = 0.0
    ) -> Iterator[Mismatch]:
        """The entries of ``given`` that are not the derivatives of ``function``."""
        centre, noise = _average(lambda: np.array(function(x.copy()), dtype=float).reshape(-1))
        if not np.isfinite(centre).all():
            self.notes[f"{name} was not checked at a point where values are not finite."] = None
            return
        self.checked[name] = None
        given, differences = self._visible(given), self._differences(function)
        errors = np.broadcast_to(error, (1, x.size))[0]
        for column in self.variables.tolist():
            entries = given[:, [column]].toarray() if sp.issparse(given) else given[:, column]
            entries = entries.reshape(-1)
            estimate, doubt = _estimate(differences, x, column, centre, bool(np.any(noise)))
            allowed = self.tolerance * np.abs(estimate) + doubt + STANDARD_ERRORS * errors[column]
            wrong = np.isfinite(allowed) & ~(np.abs(entries - estimate) <= allowed)
            for row in np.flatnonzero(wrong).tolist():
                yield Mismatch(name, (row, column), entries.item(row), estimate.item(row))


def _estimate(
    differences: Differences, x: Vector, column: int, centre: Vector, noisy: bool
) -> tuple[Vector, Vector]:
    """A column of derivatives, and how far off it may be, judged from two step lengths."""
    step = (NOISY_STEP if noisy else STEP) * max(abs(x[column]), 1.0)
    if noisy:
        fine, error = _average(lambda: differences.quotient(x, centre, column, step).slope)
        coarse, _ = _average(lambda: differences.quotient(x, centre, column, COARSER * step).slope)
        return fine, np.abs(fine - coarse) + STANDARD_ERRORS * error
    fine, coarse = (
        differences.column(x, centre, column, length).slope for length in (step, COARSER * step)
    )
    step = min(step, differences.upper[column] - differences.lower[column])
    rounding = ROUNDING_UNITS * differences.precision * np.abs(centre) / step
    floor = np.sqrt(EPSILON) * np.abs(fine).max()  # values near zero hide their own rounding
    return fine, GAPS * np.abs(fine - coarse) + rounding + floor


def _average(draw: Callable[[], Vector]) -> tuple[Vector, Any]:
    """The mean of a quantity and its standard error, which is zero if it repeats exactly."""
    draws = [draw() for _ in range(EXACT_REPEATS)]
    if all(np.array_equal(draws[0], other, equal_nan=True) for other in draws[1:]):
        return draws[0], 0.0
    draws += [draw() for _ in range(REPEATS - len(draws))]
    return np.mean(draws, axis=0), np.std(draws, axis=0, ddof=1) / np.sqrt(REPEATS)


def _is_given(derivative: Any) -> bool:
    return derivative is not None and not isinstance(derivative, Approximation)


def _shaped(name: str, value: Any, rows: int, columns: int) -> Matrix:
    if sp.issparse(value) and rows > 1:
        matrix = sp.csc_array(value, dtype=float, copy=True)
    else:
        matrix = np.array(value.toarray() if sp.issparse(value) else value, dtype=float)
        if matrix.size == rows * columns and 1 in (rows, columns):
            matrix = matrix.reshape(rows, columns)
    if matrix.shape != (rows, columns):
        raise UsageError(f"{name} returned shape {matrix.shape}, not {(rows, columns)}.")
    return matrix
