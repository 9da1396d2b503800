from offo_framework.engine.interfaces import Differences
from offo_framework.registry import register


@register("differences", "fixed")
class Fixed(Differences):
    """Short central differences on common random numbers. They miss any jump in a draw."""
