import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import Sequence, State
from offo_framework.estimation.quasi.sobol import scrambled
from offo_framework.registry import register


@register("sequence", "sobol")
class Sobol(Sequence):
    """Randomized quasi-Monte Carlo: a batch's draws are scrambled Sobol' points, through their
    distributions' quantiles. This needs one of our estimators, and functions that take `rng`."""

    def block(self, rng: np.random.Generator, size: int, width: int) -> Vector:
        return scrambled(rng, size, width)

    def why_inert(self, state: State) -> str:
        if state.choices.get("sequence") == state.method.options["sequence"]:
            return ""
        return (
            "acted as sequence=independent: it needs sampling=pooled or regression, and draws that "
            "each take numbers of their own from rng, without a noise model"
        )
