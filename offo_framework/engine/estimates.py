"""Between the recursive estimator and the iterate, for the components that draw samples."""

from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.result import Status
from offo_framework.engine.workspace import Stop
from offo_framework.estimation.gradients.diagonal import DiagonalEstimate
from offo_framework.estimation.gradients.draws import Draws
from offo_framework.estimation.gradients.hessian import HessianEstimate
from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.estimation.gradients.source import NoiseModel


def hessian_estimate(state: State) -> HessianEstimate:
    return state.recall(HessianEstimate if state.model.small else DiagonalEstimate)


def has_diagonal_form(state: State) -> bool:
    """Whether the recursive estimator runs on a large problem."""
    return not state.model.small and state.method.sampling.pooled_gradient(state) is not None


def include(state: State, fresh: Draws) -> None:
    """Adds draws from where the estimate stands. Those that have failed are left out."""
    mean, noise, kept = state.recall(RecursiveMean), state.recall(NoiseModel), fresh.finite
    if not kept.all():
        noise.failed += int((~kept).sum()) * fresh.size
        state.choices["warning"] = (
            f"{noise.failed:,} gradient samples were NaN or infinite, and were left out: the "
            "answer holds for the others only."
        )
    if kept.any():
        state.remember(mean.plus(fresh if kept.all() else fresh.only(kept)))
    elif not mean.counts.any() and fresh.partial:
        raise Stop(Status.STALLED, "The sampled constraints are not finite at the iterate.")
    elif mean.is_empty and not fresh.partial:
        raise Stop(Status.STALLED)


def believe(state: State, point: Point) -> None:
    """The point at which the estimate stands takes its sampled constraints and its gradient."""
    if state.model.oracle.sampled is not None:
        point.believe_constraints(state.model.oracle.belief(point.user.x))
    if not (mean := state.recall(RecursiveMean)).is_empty:
        point.believe(mean.objective_gradient, mean.variance[mean.layout.gradient])
