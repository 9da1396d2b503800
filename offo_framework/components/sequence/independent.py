from offo_framework.engine.interfaces import Sequence
from offo_framework.registry import register


@register("sequence", "independent")
class Independent(Sequence):
    """NumPy's own pseudo-random numbers, as the papers assume."""
