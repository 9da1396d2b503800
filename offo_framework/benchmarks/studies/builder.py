"""From a study and its true statistics to a problem that the judge can score."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.costly import Costly, Simulation
from offo_framework.lazy import lazy
from offo_framework.problems.means import truth
from offo_framework.problems.outputs import StudyProblem

if TYPE_CHECKING:  # the command line should not wait for scipy.optimize
    from offo_framework.api.study.definition import Definition

#: SLSQP's tolerance for a solution, and the violation that it may leave.
TOLERANCE, VIOLATION = 1e-13, 1e-7


@dataclass(frozen=True, kw_only=True, eq=False)
class JudgedStudy(StudyProblem, Simulation):
    pass


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """The first fields are the arguments of ``Study``."""

    variables: Mapping[str, Any]
    start: Mapping[str, float] | None
    minimize: Any = None
    maximize: Any = None
    subject_to: Sequence[Any] = ()
    budget: int
    simulate: Callable[..., Any]
    #: From the variables in their order: the objective, and each limit's statistic. For a limit on
    #: a probability of a continuous output, that is how far its quantile is beyond the threshold.
    true: Callable[..., Any]

    @lazy
    def definition(self) -> "Definition":
        from offo_framework.api.study.definition import Definition
        from offo_framework.api.study.variables import Variables

        goals = self.minimize, self.maximize
        return Definition(Variables(self.variables), self.start, goals, self.subject_to)

    def truth(self, x: Vector) -> Vector:
        """With the objective as it is minimized."""
        values = np.array(self.true(*x), dtype=float, ndmin=1)
        values[0] *= -1 if self.definition.maximize else 1
        return values

    @lazy
    def solution(self) -> Vector:
        """By SLSQP on the true functions, for every choice of the whole variables."""
        variables, known = self.definition.variables, truth(StudyProblem(**self._fields()))
        whole, best = variables.whole, (np.inf, known.x0)
        ranges = map(np.arange, variables.lower[whole], variables.upper[whole] + 1)
        for choice in product(*ranges):
            x = known.x0.copy()
            x[whole] = choice
            x = x if whole.all() else _descended(known, x, ~whole)
            values = known.constraints(x) if known.constraints else np.zeros(0)
            excess = values - values.clip(known.constraint_lower, known.constraint_upper)
            if (np.abs(excess) <= VIOLATION).all() and self.truth(x)[0] < best[0]:
                best = self.truth(x)[0], x
        return best[1]

    def problem(self, name: str) -> JudgedStudy:
        fields = self._fields()
        bounds = {key: fields[key] for key in ("x0", "lower", "upper")}
        run = fields["outputs"].draw
        model = Costly(
            run=run, mean=self.truth, budget=self.budget, solution=self.solution, **bounds
        )
        return JudgedStudy(name=name, model=model, **fields)

    def _fields(self) -> dict[str, Any]:
        from offo_framework.api.study.answers import OneRun, Simulator

        definition = self.definition
        draw = OneRun(Simulator.of(self.simulate, definition.variables), definition.names)
        return definition.fields(draw, {"max_evaluations": self.budget}) | {
            "objective": lambda x: float(self.truth(x)[0]),
            "mean_constraints": (lambda x: self.truth(x)[1:]) if definition.limits else None,
        }


def _descended(known: Any, x: Vector, free: Vector) -> Vector:
    from scipy.optimize import Bounds, NonlinearConstraint, minimize

    widths, size = (known.upper - known.lower)[free], max(abs(known.objective(x)), 1.0)

    def at(z: Vector) -> Vector:
        point = x.copy()
        point[free] = z * widths
        return point

    sides = known.constraint_lower, known.constraint_upper
    units = np.maximum(np.abs(known.constraints(x)), 1.0) if known.m else 1.0
    scaled = NonlinearConstraint(
        lambda z: known.constraints(at(z)) / units, *np.divide(sides, units)
    )
    found = minimize(
        lambda z: known.objective(at(z)) / size,
        x[free] / widths,
        method="SLSQP",
        jac="3-point",
        bounds=Bounds(known.lower[free] / widths, known.upper[free] / widths),
        constraints=[scaled] * bool(known.m),
        tol=TOLERANCE,
    )
    return at(found.x)


Define = Callable[[], Case]

#: Each case by name. It is built when first asked for, and then kept.
CATALOGUE: dict[str, Define] = {}
#: Those that were written after the method had been tuned.
HELD_OUT: set[str] = set()


def listed(held_out: bool = False) -> Callable[[Define], Define]:
    """Lists a case under its function's name."""

    def add(define: Define) -> Define:
        CATALOGUE[define.__name__] = functools.cache(define)
        HELD_OUT.update([define.__name__] * held_out)
        return define

    return add
