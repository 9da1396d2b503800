from offo_framework.engine.interfaces import Differencing
from offo_framework.registry import register


@register("differences", "fixed")
class Fixed(Differencing):
    """Short central differences on common random numbers. They miss any jump in a draw."""
