from offo_framework.engine.interfaces import Barrier
from offo_framework.registry import register


@register("barrier", "none")
class NoBarrier(Barrier):
    """No barrier: bounds and inequalities are left to the subproblems."""
