"""``stopping=posterior``: the default rule beside a regression, which draws no gradient."""

from offo_framework.arrays import peak
from offo_framework.components.stopping import noisy, random_constraints
from offo_framework.components.stopping.default import HUGE, Default
from offo_framework.engine.interfaces import State, Stopping
from offo_framework.engine.result import Status
from offo_framework.registry import register


@register("stopping", "posterior")
class Posterior(Default):
    """Stop when the regression's posterior shows the point to be settled, or the runs are spent."""

    needs = frozenset({"regression"})

    def start(self, state: State) -> None:
        Stopping.start(self, state)

    def set_budget(self, state: State) -> None:
        Stopping.set_budget(self, state)
        state.choices |= {"gradient": "noisy", "differences": "wide"}

    def check(self, state: State) -> Status | None:
        if random_constraints.come_to_light(state, with_jacobian=False):
            state.method.sampling.estimate_constraints(state)
        if state.iteration >= state.limits.max_iterations:
            return Status.ITERATION_LIMIT
        if not state.model.oracle.runs_left:
            return Status.GRADIENT_LIMIT
        if peak(state.point.x) > HUGE:
            return Status.UNBOUNDED
        return Status.CONVERGED if noisy.is_confirmed(state, self._goal(state)) else None
