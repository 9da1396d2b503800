"""What ``feasible`` and ``interior`` share: the second-order check, and the noisy iteration."""

from dataclasses import dataclass

from offo_framework.arrays import Vector
from offo_framework.components.step import second_order
from offo_framework.engine.feasibility import is_feasible
from offo_framework.engine.interfaces import State, Step
from offo_framework.engine.trial import Move, Trial

#: The recursive estimator's curvature is first checked after twice so many samples. Our choice.
FIRST_CHECK = 250


@dataclass
class Checks:
    #: Where the run started.
    origin: Vector | None = None
    #: How many stationary points have been left, and the samples spent at the last check.
    left: int = 0
    samples: int = FIRST_CHECK


@dataclass
class Onward:
    """The check at one point."""

    made: bool = False
    trial: Trial | None = None


class Checked(Step):
    """A step that leaves a saddle, or a point whose small variables lack digits."""

    #: How often it may do so.
    second_looks: int

    def start(self, state: State) -> None:
        state.remember(Checks(state.point.x))

    def goes_on(self, state: State, multipliers: Vector) -> bool:
        checks, onward = state.recall(Checks), state.point.derived.recall(Onward)
        if not onward.made and checks.left < self.second_looks:
            onward.made = True
            onward.trial = second_order.better_trial(state, multipliers, checks.origin)
        return onward.trial is not None

    def knows_better(self, state: State) -> bool:
        return state.point.derived.recall(Onward).trial is not None

    def onward(self, state: State) -> Trial:
        state.recall(Checks).left += 1
        trial = state.point.derived.recall(Onward).trial
        state.point.derived.remember(Onward())
        assert trial is not None
        return trial

    def model_trial(self, state: State) -> Trial:
        """The step of the model as it stands."""
        raise NotImplementedError

    def completed(self, state: State, trial: Trial) -> Trial:
        """With its end point, before that costs a sample."""
        raise NotImplementedError

    def noisy_trial(self, state: State) -> Trial:
        """After the ``sampling`` component has drawn at the iterate."""
        sampling, point = state.method.sampling, state.point
        state.method.hessian.before_model(state)
        trial = self.model_trial(state)
        while trial.move and sampling.refine(state, point, trial.move):
            trial = self.model_trial(state)
        if self._check_is_due(state) and self.goes_on(state, state.multipliers):
            return self.onward(state)
        if trial.move and not self.is_worth_trying(state, trial.move):
            stay = Move(
                0 * point.x, 0.0, state.multipliers if trial.move.stride else trial.move.multipliers
            )
            return Trial(point, "multiplier", point, move=stay).exempt()
        if (trial := self.completed(state, trial)).verdict is None:
            sampling.try_on_samples(state, trial)
        return trial

    def is_worth_trying(self, state: State, move: Move) -> bool:
        """If not, the iterate stays and gets more samples."""
        return state.method.sampling.worth_trying(state, move)

    def _check_is_due(self, state: State) -> bool:
        """With the curvature at hand it costs samples only at a saddle, so it is made each time
        they have doubled."""
        checks, samples = state.recall(Checks), state.model.oracle.samples
        if samples < 2 * checks.samples or state.method.sampling.pooled_gradient(state) is None:
            return False
        checks.samples = samples
        known = state.method.hessian.of_objective(state, state.point) is not None
        return known and state.model.small and is_feasible(state, state.point)
