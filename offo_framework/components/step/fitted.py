"""The iteration beside a regression: step on the fit, and run the next batch where that leads."""

from offo_framework.components.step.space_filling import best_of_design
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import State, Step
from offo_framework.engine.point import Point
from offo_framework.engine.programs.whole import is_whole, made_whole
from offo_framework.engine.result import Status
from offo_framework.engine.trial import Trial
from offo_framework.engine.workspace import Stop
from offo_framework.estimation.values.terms import NEAR
from offo_framework.registry import register


@register("step", "fitted")
class OnFit(Step):
    """Meet the exact constraints without a run. Then restore each tangential trial to them, and
    have the next batch run there."""

    needs = frozenset({"regression", "normal", "tangential", "stepsize", "tested_normal"})
    provides = frozenset(
        {"fitted_step", "optimizing_step", "restoration_phase", "sampled_constraints"}
    )

    def propose(self, state: State) -> Trial:
        method, point = state.method, state.point
        outputs = state.model.oracle.outputs
        if outputs is not None and outputs.explores and not state.iteration:
            return Trial(best_of_design(state), "restoration", point).exempt()
        if method.sampling.regression(state, point) is None and not is_feasible(state, point):
            if (restored := method.normal.step(state, point)) is point:
                raise Stop(Status.STALLED)
            return Trial(restored, "restoration", point, restored).exempt()
        method.sampling.before_model(state)
        trial = self._trial(state, method.stepsize.size(state, None))
        method.sampling.try_on_samples(state, trial)
        # A restored start need not be whole, and may then be better than any point that is.
        return trial if trial.verdict or is_whole(point) else trial.exempt()

    def finish(self, state: State) -> Point:
        """No run will try the last step, so it stays among the runs. There is none where the
        simulator has been failing."""
        regression = state.method.sampling.regression(state, state.point)
        if regression is None or regression.surfaces[-1].value > regression.most_failures / 2:
            return made_whole(state.point)
        size = min(state.method.stepsize.size(state, None), 1.0)
        trial = self._trial(state, size if state.model.oracle.whole is None else NEAR)
        state.point, state.multipliers = trial.point, trial.multipliers(state)
        return trial.point

    def _trial(self, state: State, size: float) -> Trial:
        """A step that cannot be restored is halved, since that costs no run."""
        method, point = state.method, state.point
        direction = state.direction(point)
        move = method.tangential.step(state, direction, size)
        while True:
            end = made_whole(method.normal.restore(state, made_whole(point.moved(move.step)), None))
            if not move.step.any() or (end.is_defined(gradient=False) and is_feasible(state, end)):
                return Trial(end, "tangential", point, None, direction, size, move)
            move.step = move.step / 2
