"""The barrier's weight falls each time that its problem is solved well enough."""

from offo_framework.components.barrier.logarithmic import LEAST_WEIGHT, Errors, Inside, Logarithmic
from offo_framework.engine.interfaces import State
from offo_framework.engine.interior import Iterate
from offo_framework.engine.newton_system import NewtonStep, NewtonSystem
from offo_framework.errors import UsageError
from offo_framework.registry import register


@register("barrier", "monotone")
class Monotone(Logarithmic):
    """Fiacco and McCormick's rule, as in (7) of Wächter and Biegler."""

    initial: float = 0.1  # μ₀
    #: A start is moved this far inside the bounds, relatively: κ₁ and κ₂.
    push: float = 1e-2
    #: A barrier problem is solved when its error is this many times the weight: κ_ε.
    accuracy: float = 10.0
    shrink: float = 0.2  # κ_μ
    power: float = 1.5  # θ_μ

    def __post_init__(self) -> None:
        self.require_positive("initial", "push", "accuracy", "shrink", "power")
        if not (self.shrink < 1 and self.push < 0.5):
            raise UsageError("barrier.shrink must be below 1, and barrier.push below 0.5.")

    def enter(self, state: State) -> Iterate:
        return self.entered(state, self.initial, self.push)

    def aim(self, state: State, system: NewtonSystem) -> NewtonStep:
        weight = self.lowered(state, system.iterate.weight, Errors(state, system))
        return system.step(weight, weight)

    def next_weight(self, state: State, weight: float) -> float:
        """The weight that follows a solved barrier problem."""
        return min(self.shrink * weight, weight**self.power)

    def _smaller(self, state: State, weight: float) -> float:
        if not (smaller := self.next_weight(state, weight)) < weight:
            raise UsageError(f"The barrier's next_weight must be below {weight:g}, not {smaller}.")
        return smaller

    def lowered(self, state: State, weight: float, errors: Errors) -> float:
        due, pause = state.recall(Inside).at_rest, self.pause(state)
        while due or errors.at(weight) <= self.accuracy * weight:
            if weight <= 2 * pause:  # and yet the run goes on
                return max(self.shrink * weight, pause if state.noisy else LEAST_WEIGHT)
            weight, due = max(self._smaller(state, weight), pause), False
            if weight == pause:
                break
        return weight
