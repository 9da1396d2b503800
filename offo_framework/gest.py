"""A study as a generator of ``gest-api``, which libEnsemble, Xopt and optimas drive."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from offo_framework.sources.extras import require

require("gest_api", extra="gest", purpose="offo_framework.gest")

from gest_api import vocs as kinds  # noqa: E402
from gest_api.generator import Generator  # noqa: E402

from offo_framework.api.study import Study  # noqa: E402
from offo_framework.api.study.variables import Integer  # noqa: E402
from offo_framework.errors import UsageError  # noqa: E402
from offo_framework.problems.statistics import Limit, Mean  # noqa: E402

__all__ = ["StudyGenerator"]


class StudyGenerator(Generator):
    """The objective and the constraints of ``vocs`` stand for their outputs' means.

    The keywords are those of ``Study``, which is the attribute ``study``. ``minimize`` or
    ``maximize`` takes the place of the objective, and ``subject_to`` adds constraints. With
    ``seed_name``, each point also has its run's seed under that name.
    """

    returns_id = True

    def __init__(
        self, vocs: kinds.VOCS, budget: int, seed_name: str | None = None, **keywords: Any
    ) -> None:
        self._has_objective = not {"minimize", "maximize"}.isdisjoint(keywords)
        super().__init__(vocs)
        self.vocs, self._seed_name = vocs, seed_name
        variables = {name: _bounds(name, each) for name, each in vocs.variables.items()}
        defaults = {name: each.default_value for name, each in vocs.variables.items()}
        keywords.setdefault("start", None if None in defaults.values() else defaults)
        for name, goal in () if self._has_objective else vocs.objectives.items():
            keywords["maximize" if isinstance(goal, kinds.MaximizeObjective) else "minimize"] = name
        keywords["subject_to"] = [*_limits(vocs), *keywords.get("subject_to", ())]
        self.study = Study(variables, budget=budget, **keywords)

    def _validate_vocs(self, vocs: kinds.VOCS) -> None:
        goals = list(vocs.objectives.values())
        single = len(goals) == 1 and not isinstance(goals[0], kinds.ExploreObjective)
        if not (single or self._has_objective):
            raise UsageError("A study needs one objective, to MINIMIZE or to MAXIMIZE.")

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        study = self.study
        runs = study.ask(None) if num_points is None else study._ask_exactly(int(num_points))
        constants = {name: each.value for name, each in self.vocs.constants.items()}
        seeds = ({self._seed_name: run.seed} if self._seed_name else {} for run in runs)
        return [r.x | constants | seed | {"_id": r.id} for r, seed in zip(runs, seeds, strict=True)]

    def ingest(self, results: Sequence[Mapping[str, Any]]) -> None:
        inputs = {*self.vocs.variables, *self.vocs.constants, self._seed_name, "_id"}
        for result in results:
            x = {name: result.get(name) for name in self.vocs.variables}
            outputs = {name: value for name, value in result.items() if name not in inputs}
            self.study.tell(int(result["_id"]) if "_id" in result else x, outputs)  # type: ignore[arg-type]


def _bounds(name: str, variable: Any) -> Any:
    if isinstance(variable, kinds.DiscreteVariable):
        values = sorted(v for v in variable.values if isinstance(v, int | float) and not v % 1)
        if values and len(variable.values) == len(values) == values[-1] - values[0] + 1:
            return Integer(int(values[0]), int(values[-1]))
    elif type(variable) is kinds.ContinuousVariable:
        return tuple(variable.domain)
    raise UsageError(f"'{name}' must be continuous, or take consecutive whole numbers.")


def _limits(vocs: kinds.VOCS) -> Iterator[Limit]:
    for name, limit in vocs.constraints.items():
        if isinstance(limit, kinds.BoundsConstraint):
            yield from (Mean(name) >= limit.range[0], Mean(name) <= limit.range[1])
        elif isinstance(limit, kinds.LessThanConstraint):
            yield Mean(name) <= limit.value
        else:
            yield Mean(name) >= limit.value
