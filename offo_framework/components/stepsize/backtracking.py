from offo_framework.engine.interfaces import State, Stepsize
from offo_framework.engine.trial import Direction
from offo_framework.errors import UsageError
from offo_framework.registry import register


@register("stepsize", "backtracking")
class Backtracking(Stepsize):
    """A line search: the longest step first, and a share of the last after each rejection."""

    provides = frozenset({"line_search", "retry", "scalar_stepsize", "vector_stepsize"})

    shrink: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.shrink < 1:
            raise UsageError(f"stepsize.shrink must lie between 0 and 1, not {self.shrink}.")

    def size(self, state: State, direction: Direction | None) -> float:
        return self.shrink**state.rejections
