"""From scenarios, and each one's value and gradient, to a problem with a computable truth."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.estimation.quasi.diagnosis import diagnose
from offo_framework.estimation.quasi.sobol import scrambled
from offo_framework.lazy import lazy
from offo_framework.problems.means import truth
from offo_framework.problems.problem import Problem
from offo_framework.problems.quasi import Axes, Points
from offo_framework.problems.sampled_rows import Sampler

#: The usual number of Sobol' points over which a true mean is taken. That is 13 budgets, in one
#: net, so its error is far below that of any run.
POINTS = 2**18
#: Means are taken over blocks of about this many numbers, which fit in a processor's cache.
BLOCK = 50_000

#: ``(x, scenarios)`` -> a value, or a gradient, for each row of ``scenarios``.
PerScenario = Callable[[Vector, Vector], Vector]
Draw = Callable[[np.random.Generator, int], Vector]


@dataclass(frozen=True, kw_only=True, eq=False)
class Means:
    """Constraints on means over the scenarios. They come after the exact ones."""

    #: Each gives a row of values, or a Jacobian, for each scenario.
    values: PerScenario
    jacobian: PerScenario
    lower: Any
    upper: Any


@dataclass(frozen=True, kw_only=True, eq=False)
class Sampled:
    """Minimize the mean of ``value`` over ``scenarios``."""

    value: PerScenario
    gradient: PerScenario
    #: ``(rng, size)`` -> so many scenarios as rows, from their distribution. Without it they are
    #: rows of the ``rule``.
    draw: Draw | None = None
    #: Rows that give the mean exactly: the mean row if ``value`` is linear in the row, or
    #: ``sigma_points`` if it is quadratic. Without any, so many Sobol' ``points`` stand for them.
    rule: Vector | None = None
    points: int = POINTS
    x0: Any
    #: The variables' orders of magnitude, as an engineer knows them beforehand. They serve the
    #: peers and the judge; our own methods are not told.
    units: Any = 1.0
    #: Bounds and constraints, as keywords of ``Problem``.
    subject_to: dict[str, Any] = field(default_factory=dict)
    convex: bool = False
    #: Whether one scenario's value has kinks.
    kinks: bool = False
    means: Means | None = None
    #: Whether the objective is the same in every scenario, and is given to a solver as exact.
    exact_objective: bool = False

    @lazy
    def scenarios(self) -> Vector:
        """The rows over which the true mean is taken."""
        return evenly(self.drawn, self.points) if self.rule is None else self.rule

    def problem(self, name: str) -> Problem:
        """Only the samplers reach a solver. The true functions are the judge's."""

        def sample_objective(x: Vector, rng: np.random.Generator, batch_size: int = 1) -> float:
            return float(self.value(x, self.drawn(rng, batch_size)).mean())

        def sampler(function: PerScenario) -> Sampler:
            return lambda x, rng, size: function(x, self.drawn(rng, size))

        fields = self._fields(lambda: self.scenarios)
        fields["name"] = name
        if not self.exact_objective:
            fields |= {"sample_objective": sample_objective}
            fields |= {"sample_gradient": sampler(self.gradient)}
        if self.means is not None:
            fields["sample_constraints"] = sampler(self.means.values)
            fields["sample_jacobian"] = sampler(self.means.jacobian)
        return Problem(**fields)

    def on(self, rows: Vector) -> Problem:
        """The exact problem in which every mean is taken over these scenarios."""
        fields = self._fields(lambda: rows)
        if self.means is None:
            return Problem(**fields)
        fields["sample_constraints"] = self.means.values  # only a mark, since no one draws
        return truth(Problem(**fields))

    def _fields(self, scenarios: Callable[[], Vector]) -> dict[str, Any]:
        """The scenarios are not asked for until a true mean is."""
        one = self.drawn(np.random.default_rng(0), 1)

        def mean(function: PerScenario, exact: bool = False) -> Callable[[Vector], Any]:
            def over_all(x: Vector) -> Any:
                rows, size = scenarios(), -(-BLOCK // max(one.size, x.size))
                blocks = (rows[first : first + size] for first in range(0, len(rows), size))
                return sum(np.tensordot(np.ones(len(b)), function(x, b), 1) for b in blocks) / len(
                    rows
                )

            return (lambda x: function(x, one)[0]) if exact else over_all

        value = mean(self.value, self.exact_objective)
        fields: dict[str, Any] = self.subject_to | {
            "x0": self.x0,
            "objective": lambda x: float(value(x)),
            "gradient": mean(self.gradient, self.exact_objective),
        }
        if (means := self.means) is None:
            return fields
        exact = Problem(**fields)
        count = means.values(exact.x0, one).shape[1]

        def both(own: Vector, sampled: Any) -> Vector:
            return np.concatenate([own, np.broadcast_to(sampled, count)])

        return fields | {
            "mean_constraints": mean(means.values),
            "mean_jacobian": mean(means.jacobian),
            "constraint_lower": both(exact.constraint_lower, means.lower),
            "constraint_upper": both(exact.constraint_upper, means.upper),
            "linear": both(exact.linear, False),
            "sampled": both(np.zeros(exact.m, dtype=bool), True),
        }

    def drawn(self, rng: np.random.Generator, size: int) -> Vector:
        if self.draw is not None:
            return self.draw(rng, size)
        assert self.rule is not None
        return self.rule[(rng.random(size) * len(self.rule)).astype(int)]


def plan(draw: Draw) -> tuple[int, Axes]:
    """How many numbers a scenario takes, and the shapes of their arrays."""
    rng = np.random.default_rng(0)
    return diagnose(lambda seed, n: draw(seed.generator(n, 0), n).mean(axis=0), rng, np.inf)


def evenly(draw: Draw, size: int) -> Vector:
    """So many scenarios from one net of Sobol' points. They are the same each time."""
    width, axes = plan(draw)
    points = scrambled(np.random.default_rng(1), size, width)
    return draw(Points(0, points, axes).generator(size, 0), size)


Definition = Callable[[np.random.Generator], Sampled]

#: Each problem by name. It is built when first asked for, and then kept.
CATALOGUE: dict[str, Callable[[], Sampled]] = {}
#: The problems on which no method was tuned.
HELD_OUT: set[str] = set()
#: The problems with sampled constraints.
CONSTRAINED: set[str] = set()


def tuning(define: Definition) -> Definition:
    """Lists a problem under its function's name. The function gets a generator for its data."""
    CATALOGUE[define.__name__] = functools.cache(lambda: define(np.random.default_rng(0)))
    return define


def held_out(define: Definition) -> Definition:
    """As ``tuning``, for a problem that was written after the methods were."""
    HELD_OUT.add(define.__name__)
    return tuning(define)


def constrained(define: Definition) -> Definition:
    """Marks a problem that has ``means``, beside ``tuning`` or ``held_out``."""
    CONSTRAINED.add(define.__name__)
    return define


def repeated(row: Vector, scenarios: Vector) -> Vector:
    """An exact objective's value or gradient, for each scenario."""
    return np.broadcast_to(row, (len(scenarios), *np.shape(row)))


def sigma_points(size: int) -> Vector:
    """Rows with mean zero and unit covariance: a quadratic's mean over them is its true mean."""
    return np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])


def linear(rows: Any, lower: Any, upper: Any) -> dict[str, Any]:
    """``lower <= rows @ x <= upper``, as keywords of ``Problem``."""
    matrix = np.atleast_2d(np.asarray(rows, dtype=float))
    return {
        "constraints": lambda x: matrix @ x,
        "jacobian": lambda x: matrix,
        "constraint_lower": lower,
        "constraint_upper": upper,
        "linear": True,
    }
