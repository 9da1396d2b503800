"""What a study asks for, checked, and as a problem for the engine."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from offo_framework.api.study.variables import Variables
from offo_framework.arrays import Vector
from offo_framework.errors import UsageError
from offo_framework.problems.outputs import Outputs, StudyProblem
from offo_framework.problems.statistics import Limit, Mean, OfOutput, Statistic, lifted
from offo_framework.remote import Draw

#: A budget must be expected to hold so many runs of the rarest kind that a statistic rests on.
FEWEST_RARE = 5
#: And so many runs for each variable, and so many more. Our choices.
RUNS_EACH, FEWEST_RUNS = 3, 6

Function = Callable[[Mapping[str, Any]], Any]


class Definition:
    def __init__(
        self,
        variables: Variables,
        start: Mapping[str, float] | None,
        goals: tuple[Any, Any],
        subject_to: Iterable[Any],
    ) -> None:
        """``goals`` are what to minimize and what to maximize."""
        self.variables, self.explores = variables, start is None
        self.start = variables.middle() if start is None else variables.vector(start, "start")
        if sum(goal is None for goal in goals) != 1:
            raise UsageError(
                "A study needs either minimize or maximize, as in minimize=Mean('cost')."
            )
        self.maximize = goals[0] is None
        goal = goals[self.maximize]
        if isinstance(goal, Limit | numbers.Number):
            raise UsageError(f"The objective must be a statistic, not {goal}.")
        self.objective = Mean(goal) if isinstance(goal, str) else lifted(goal)
        self.limits: list[Limit] = []
        #: Each exact constraint's function, and its two limits.
        self._exact: list[tuple[Function, float, float]] = []
        one = isinstance(subject_to, Limit | Statistic | Mapping) or callable(subject_to)
        for constraint in [subject_to] if one else subject_to or ():
            self._add(constraint)
        self.solved = [-self.objective if self.maximize else self.objective]
        self.solved += [limit.solved_as()[0] for limit in self.limits]
        leaves = [leaf for each in self.solved for leaf in each.leaves()]
        self._leaves = [leaf for leaf in leaves if isinstance(leaf, OfOutput)]
        #: The outputs that are used.
        self.names = tuple(dict.fromkeys(leaf.output for leaf in self._leaves))
        if not self.names:
            raise UsageError("The study uses no output of the simulator. Use minimize for it.")
        self._sizes = [self._value(function, self.start).size for function, *_ in self._exact]

    def check_budget(self, budget: Any) -> int:
        is_number = isinstance(budget, numbers.Real)
        if not (is_number and 1 <= budget < math.inf and not budget % 1):
            raise UsageError(f"budget must be a whole number of runs, not {budget!r}.")
        rarest = min(self._leaves, key=lambda leaf: leaf.rarity)
        least = RUNS_EACH * self.start.size + FEWEST_RUNS
        if budget < (needed := math.ceil(FEWEST_RARE / rarest.rarity - np.finfo("f").eps)) > least:
            raise UsageError(
                f"{budget:,.0f} runs cannot show a probability of {rarest.rarity:.3g}, as "
                f"{getattr(rarest, 'event', rarest)} asks: they would meet that tail about "
                f"{budget * rarest.rarity:.2g} times. Allow a budget of at least {needed:,}."
            )
        if budget < least:
            raise UsageError(
                f"A budget of {budget} is too small here. Allow at least {least} runs."
            )
        return int(budget)

    def described(self) -> dict[str, Any]:
        """For a study's file, which refuses another definition."""
        return {
            "variables": self.variables.described(),
            "objective": f"{'maximize' if self.maximize else 'minimize'} {self.objective}",
            "limits": [*map(repr, self.limits), f"{sum(self._sizes)} exact constraints"],
            "start": None if self.explores else self.variables.named(self.start),
        }

    def fields(
        self,
        draw: Draw,
        limits: dict[str, float],
        others: Callable[[], tuple[Vector, Vector]] | None = None,
    ) -> dict[str, Any]:
        """Those of its ``StudyProblem``. The exact constraints come first."""
        variables, reported = self.variables, {repr(self.objective): self.objective}
        reported |= {repr(limit): limit.statistic for limit in self.limits}
        outputs = Outputs(
            draw=draw,
            names=self.names,
            named=variables.named,
            solved=self.solved,
            reported=reported,
            whole=variables.whole,
            explores=self.explores,
            others=others,
        )
        exact = np.repeat(np.reshape([each[1:] for each in self._exact], (-1, 2)), self._sizes, 0)
        sides = np.reshape([*exact, *(limit.solved_as()[1:] for limit in self.limits)], (-1, 2))
        names = [f"exact constraint {row + 1}" for row in range(len(exact))]
        fields = {"x0": self.start, "lower": variables.lower, "upper": variables.upper}
        fields |= {"sample_objective": outputs.objective, "maximize": self.maximize}  # type: ignore[dict-item]
        if len(sides):
            fields |= {"constraint_lower": sides[:, 0], "constraint_upper": sides[:, 1]}
        return fields | {
            "constraints": self._exact_values if self._exact else None,
            "sample_constraints": outputs.constraints if self.limits else None,
            "sampled": np.arange(len(sides)) >= len(exact) if self.limits else None,
            "constraint_names": [*names, *map(repr, self.limits)],
            "outputs": outputs,
            "limits": limits,
        }

    def problem(self, *arguments: Any) -> StudyProblem:
        """From the arguments of ``fields``."""
        return StudyProblem(name="study", **self.fields(*arguments))

    def _add(self, constraint: Any) -> None:
        if isinstance(constraint, Limit):
            self.limits.append(constraint)
        elif callable(constraint):
            self._exact.append((constraint, -math.inf, 0.0))
        elif isinstance(constraint, Mapping) and constraint.get("type") in ("eq", "ineq"):
            upper = 0.0 if constraint["type"] == "eq" else math.inf
            self._exact.append((constraint.get("fun"), 0.0, upper))  # type: ignore[arg-type]
        else:
            raise UsageError(
                "subject_to takes limits, as in Mean('wait') <= 5, and functions of x that must be "
                f"at most 0, not {constraint!r:.80}."
            )

    def _exact_values(self, x: Vector) -> Vector:
        return np.concatenate([self._value(function, x) for function, *_ in self._exact])

    def _value(self, function: Function, x: Vector) -> Vector:
        value = np.asarray(function(self.variables.named(x)))
        if value.dtype.kind not in "fiu":
            raise UsageError(
                f"An exact constraint returned {value.tolist()!r:.40}. It must return numbers that "
                "are to be at most 0: write x['a'] - 60 in place of x['a'] <= 60."
            )
        return value.astype(float).ravel()
