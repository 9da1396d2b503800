"""``stepsize=distance``: the rates and the metric of ``updates/travel.py``."""

from dataclasses import dataclass

from offo_framework.arrays import Vector
from offo_framework.engine import products
from offo_framework.engine.batches import Drawn
from offo_framework.engine.interfaces import State, Stepsize
from offo_framework.engine.pace import planned_steps, share_left
from offo_framework.engine.trial import Direction, Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.registry import register
from offo_framework.tensors import adopt
from offo_framework.updates.pace import boldness
from offo_framework.updates.travel import KEEP, Travel, stepsizes


@dataclass
class NextSquares:
    """``Travel.squares`` with one point's direction included."""

    squares: Vector | None = None


@register("stepsize", "distance")
class Distance(Stepsize):
    """Componentwise, as in Adam, with rates that are learnt and that fade with the budget."""

    provides = frozenset({"vector_stepsize", "block_rates", "tensors"})

    #: Multiplies the learnt rates.
    factor: float = 1.0
    #: The metric keeps this share of its weight at each step. Adam's β₂ (Kingma and Ba, 2015).
    keep: float = KEEP
    #: Whether the rates fall to zero as the budget is spent.
    fade: bool = True

    def __post_init__(self) -> None:
        self.require_positive("factor")
        if not 0 <= self.keep < 1:
            raise UsageError(f"'keep' must be at least 0 and below 1, not {self.keep}.")

    def start(self, state: State) -> None:
        state.remember(Travel.beginning(state.point.x, products.blocks(state.model)))

    def size(self, state: State, direction: Direction | None) -> Vector:
        assert direction is not None
        adopt(travel := state.recall(Travel), direction.vector)
        rates = direction.point.derived.recall(Drawn).rates = self._rates(state)
        squares, weight = self._squares(state, direction), self.keep * travel.weight + 1
        return stepsizes(squares, weight, rates, products.blocks(state.model))

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        if trial.move is None or trial.direction is None:
            return
        travel, direction = state.recall(Travel), trial.direction
        x, vector = direction.point.x[travel.watched], direction.vector[travel.watched]
        drawn, squares = direction.point.derived.recall(Drawn), self._squares(state, direction)
        if drawn.reaction is not None:
            vector += drawn.reaction[travel.watched]
        rates = self._rates(state) if drawn.rates is None else drawn.rates
        travel.add(x, vector, squares, rates, bool(state.multipliers.any()), self.keep)

    def columns(self, state: State) -> dict[str, float]:
        return {"rate": float(state.recall(Travel).typical(self._rates(state)))}

    def _rates(self, state: State) -> Vector:
        factor = self.factor * boldness(planned_steps(state))
        return state.recall(Travel).rates(factor, share_left(state) if self.fade else 1.0)

    def _squares(self, state: State, direction: Direction) -> Vector:
        known = direction.point.derived.recall(NextSquares)
        if known.squares is None:
            known.squares = state.recall(Travel).next_squares(direction.vector, self.keep)
        return known.squares
