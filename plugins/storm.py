"""``python -m offo_framework solver=adic sampling=storm noise=additive stopping=fixed``"""

from numpy.typing import NDArray

from offo_framework.plugin import Point, Sampling, State, register


@register("sampling", "storm")
class Storm(Sampling):
    """d⁺ = g(x⁺; ξ) + (1 - a) (d - g(x; ξ)), with a = (1 + k)^(-power).

    The recursive momentum of Cutkosky and Orabona (2019), with a weight that is fixed in advance.
    """

    provides = frozenset({"own_gradient"})

    power: float = 2 / 3

    def __post_init__(self) -> None:
        self.require_positive("power")

    def batch(self, state: State) -> int:
        return 1

    def gradient(self, state: State, point: Point) -> NDArray:
        new, old = state.gradients([point, state.point])
        return new + (1 - (1 + state.iteration) ** -self.power) * (state.point.gradient - old)
