"""``sampling=regression``: one batch of runs about each trial point, and a fit to all the runs."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from offo_framework.arrays import Vector, norm
from offo_framework.engine import statistics
from offo_framework.engine.interfaces import Sampling, State
from offo_framework.engine.point import Point
from offo_framework.engine.programs.whole import neighbours
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.errors import UsageError
from offo_framework.estimation.local_model import LocalModel
from offo_framework.estimation.quasi.diagnosis import WIDTH
from offo_framework.estimation.values import bandwidth, screening
from offo_framework.estimation.values.design import TO_BOUND, Design, Region, batch_size, frames
from offo_framework.estimation.values.pseudo import KeptRuns
from offo_framework.estimation.values.regression import Regression
from offo_framework.estimation.values.samples import Samples
from offo_framework.measures.coverage import margins
from offo_framework.problems.calls import BudgetSpent, seeds
from offo_framework.problems.differences.stencil import AS_ZERO
from offo_framework.problems.quasi import Points
from offo_framework.problems.sampled_rows import Belief
from offo_framework.registry import register

# These numbers are our own choices, tried on the tuning problems of `costly` and `sampled`.

#: A region reaches at most this share of a variable's room, times the root of their number. That
#: room is twice the distance to the nearer bound, between the second share of its size and all.
WIDEST, LEAST_ROOM = 0.35, 0.15
#: It reaches at least this share of the step that leads to it.
OF_STEP = 0.1
#: A fit has the latest n² points, but no fewer and no more than these, and at least two batches.
FEWEST_KEPT, MOST_KEPT = 320, 700
#: A first batch that went too far is made again, so many times nearer.
NARROWING = 4.0
#: A row of fewer runs than this gets independent seeds.
FEWEST_POINTS = 4


@dataclass
class Fit:
    """With the samples, this fixes the regression at the iterate."""

    shape: Vector | None = None
    logs: Vector | None = None
    #: How far the last batch reached, relative to the variables' sizes.
    widths: Vector | None = None
    #: The size of each variable that the first batch moved too far, and 1 for the others.
    units: Vector | float = 1.0
    #: The runs so far, and how many of them failed.
    runs: int = 0
    failed: int = 0
    #: The fall of the model's objective, as the fits have it.
    decrease: float = 0.0
    #: Of a study: see ``Regression``.
    level_variances: Vector | None = None


@dataclass
class Centred:
    """At one point."""

    regression: Regression | None = None


@register("sampling", "regression")
class Regressed(Sampling):
    """Run the simulator about each trial point, and fit a local regression for each output."""

    needs = frozenset({"objective", "fitted_step"})
    provides = frozenset({"regression", "sampled_constraints"})

    #: The first region's radius, relative to each variable's size.
    radius: float = 0.1

    def __post_init__(self) -> None:
        self.require_positive("radius")

    def batch(self, state: State) -> int:
        return 1

    def regression(self, state: State, point: Point) -> Regression | None:
        fit, here = state.recall(Fit), point.geometry.recall(Centred)
        if here.regression is None and fit.shape is not None:  # on resuming, or at the answer
            return _fitted(state, point, Region(point.x, fit.shape), refit=False)
        return here.regression

    def local_model(self, state: State, point: Point) -> LocalModel | None:
        if (regression := self.regression(state, point)) is None:
            return None
        fit, weights = state.recall(Fit), state.output_weights(state.multipliers)
        local = regression.local_model(weights, fit.runs, fit.decrease)
        if state.model.oracle.whole is None:
            return local
        rivals = partial(neighbours, point, regression)  # costly, so only at the end
        return replace(local, premature=True, rivals=rivals)

    def estimate_constraints(self, state: State) -> None:
        oracle, rows = state.model.oracle, state.model.oracle.sampled
        assert rows is not None
        rows.believer = oracle.no_objection
        if state.recall(Samples).values.shape[1:] != (rows.count + 2,):  # more have come to light
            state.remember(Samples())
            state.remember(Fit(runs=state.recall(Fit).runs))
            state.point.believe_constraints(rows.believer(state.point.user.x))

    def before_model(self, state: State) -> None:
        """The first batch. The size of a variable at zero is a guess, which may be too large by
        powers of ten. So the batch is made again, nearer, while it moves one too far."""
        point, oracle, n = state.point, state.model.oracle, state.model.n
        radius = state.method.differences.width if oracle.is_staircase else self.radius
        widths = np.maximum(radius * point.sizes, least := _least_widths(state))
        guessed = (np.abs(point.user.x) <= AS_ZERO) & (least == 0)
        guessed &= oracle.upper - oracle.lower == np.inf
        while (fit := state.recall(Fit)).shape is None:
            region, design = Region(point.x, np.diag(widths)), _design(state, clear=False)
            if screens := guessed.any() and len(design.u) > 2 * n:
                design = screening.star(n, len(design.u) * design.repeats)
            fresh, runs = _run(state, region, design)
            narrows = np.full(n, fresh.values[:, -1].min() == 1)
            if narrows.all() and not (oracle.runs_left and widths.max() > AS_ZERO):
                raise UsageError(
                    "The objective or a sampled constraint is NaN, infinite or beyond 1e70 at the "
                    "starting point and near it. Start where it is defined."
                )
            if screens and fit.runs < oracle.runs_left / 2:
                narrows |= (too_far := guessed & screening.too_far(runs))
                fit.units = np.where(too_far, widths, fit.units)
            widths = np.where(narrows, widths / NARROWING, widths)
            if not narrows.any():
                _keep(state, region, fresh, runs)
                fit.shape, fit.logs = region.shape, _fitted(state, point, region).logs

    def try_on_samples(self, state: State, trial: Trial) -> None:
        region, clear = self._next_region(state, trial)
        fresh, runs = _run(state, region, _design(state, clear))
        _keep(state, region, fresh, runs)
        if fresh.values[0, -1] == 1:  # every run at the point itself has failed
            trial.void()
        else:
            _fitted(state, trial.point, region)

    def update(self, state: State, trial: Trial, verdict: Verdict) -> None:
        """A rejected trial's runs count too. One that failed halves the region."""
        fit, point = state.recall(Fit), trial.point if verdict.accepted else state.point
        if (regression := self.regression(state, point)) is None:
            return
        if verdict.accepted:
            fit.decrease += trial.predicted * min(verdict.ratio, 2.0)
        else:
            failed = trial.point.geometry.recall(Centred).regression is None
            region = Region(point.x, regression.region.shape / (1 + failed))
            regression = _fitted(state, point, region)
        fit.shape, fit.logs = regression.region.shape, regression.logs

    def _next_region(self, state: State, trial: Trial) -> tuple[Region, bool]:
        """About the trial point; and whether the step to it promises over twice its error."""
        last, fit, sizes = self.regression(state, state.point), state.recall(Fit), trial.point.sizes
        assert last is not None and trial.move is not None
        if trial.move.multipliers is None:  # the step only seeks feasibility
            sides = np.r_[0.0, state.output_weights(np.sign(state.point.residual))[1:], 1.0]
            weights = sides / [each.spread or np.inf for each in last.surfaces]
            hessian = last.hessian(weights)
        else:
            weights = np.r_[state.output_weights(trial.move.multipliers), 0.0]
            hessian = state.curvature(state.point)
        length = norm(last.region.coordinates(trial.point.x))
        rises, errors = last.changes(trial.point.x)
        clear = bool(-weights @ rises > 2 * norm(weights * errors))
        slope = weights @ rises / (length or 1.0)
        factor = bandwidth.radius_factor(last, weights, fit.runs, slope)
        factor = max(factor, min(OF_STEP * length, bandwidth.FACTORS[-1]))
        shape = factor * bandwidth.reshaped(last, weights, hessian)
        widths = np.linalg.norm(shape, axis=1) / sizes
        room = np.clip(2 * np.abs(trial.point.room).min(axis=0) / sizes, LEAST_ROOM, 1.0)
        room = np.minimum(room, np.maximum(np.abs(trial.point.x), fit.units) / sizes)
        advised = np.minimum(widths, WIDEST * math.sqrt(sizes.size) * room)
        before = last.region.widths / state.point.sizes if fit.widths is None else fit.widths
        fit.widths = before * state.method.differences.widening(state, before, advised / before)
        fit.widths = np.maximum(fit.widths, _least_widths(state) / sizes)
        return Region(trial.point.x, shape * (fit.widths / widths)[:, None]), clear


def _least_widths(state: State) -> Vector:
    """Those at which a good share of a batch has another value of each whole variable."""
    model = state.model
    whole = np.zeros(model.n) if model.oracle.whole is None else model.oracle.whole
    return whole * max(1.0, math.sqrt(model.n) / 2) / model.scale.variables


def _keep(state: State, region: Region, fresh: Samples, runs: Vector) -> None:
    kept = max(np.clip(state.model.n**2, FEWEST_KEPT, MOST_KEPT), 2 * len(fresh))
    if state.model.oracle.outputs is None:
        state.remember((state.recall(Samples) + fresh)[-kept:])
    else:
        batch = KeptRuns.of(fresh.points, fresh.labels, runs)
        samples, state.recall(Fit).level_variances = statistics.take_in(state, region, batch, kept)
        state.remember(samples)


def _design(state: State, clear: bool) -> Design:
    """A sampled constraint's value needs many seeds, where a slope and a curvature need few."""
    n, oracle = state.model.n, state.model.oracle
    if not oracle.runs_left:
        raise BudgetSpent
    runs = batch_size(n, state.recall(Fit).runs, oracle.runs_left, clear)
    return frames(n, runs, state.rng, by_pairs=oracle.sampled is not None)


def _run(state: State, region: Region, design: Design) -> tuple[Samples, Vector]:
    """A batch's samples, and its runs by point, seed and output."""
    model, oracle, fit = state.model, state.model.oracle, state.recall(Fit)
    common = state.method.differences.common and (oracle.takes_rng or oracle.sampled is not None)
    labels = design.labels if common else np.arange(len(design.u))
    room = (TO_BOUND * (side - region.centre) for side in (model.lower, model.upper))
    points = model.to_user(region.centre + np.clip(design.u @ region.shape.T, *room))
    draws = np.array([_seeds(state, design.repeats) for _ in range(labels[-1] + 1)], dtype=object)
    points, runs = oracle.runs(points, draws[labels])
    if oracle.outputs is None:
        runs *= model.scale.objective, *state.output_weights(model.scale.constraints)[1:]
    fresh = Samples.of(points / model.scale.variables, fit.runs + labels, runs)
    fit.runs += labels.size * design.repeats
    fit.failed += int(np.isnan(runs).any(axis=2).sum())
    if fit.failed:
        state.choices["warning"] = (
            f"{fit.failed:,} calls failed, and were left out: the answer holds for the others only."
        )
    return fresh, runs


def _seeds(state: State, count: int) -> list[int]:
    """For the runs whose mean is one row of the regression. Rows stay independent of each other,
    so their residuals show what quasi-random points gain. A study's seeds are plain numbers."""
    oracle, block = state.model.oracle, state.method.sequence.points
    suits = (oracle.takes_rng or oracle.sampled) and not (oracle.independent or oracle.outputs)
    if block is None or not suits or count < FEWEST_POINTS:
        return seeds(state.rng, count)
    state.choices["sequence"] = state.method.options["sequence"]
    return list(map(Points, seeds(state.rng, count), block(state.rng, count, WIDTH)[:, None]))


def _fitted(state: State, point: Point, region: Region, refit: bool = True) -> Regression:
    """The point takes its gradient and its sampled constraints from the fit."""
    model, oracle = state.model, state.model.oracle
    fit = state.recall(Fit)
    regression = Regression(region, state.recall(Samples), fit.logs, refit, fit.level_variances)
    if (given := oracle.given_gradient(point.user.x)) is not None:
        regression.surfaces[0].know_gradient(model.gradient(given) @ region.shape)
    if oracle.sampled is not None:
        point.believe_constraints(_belief(state, regression))
    point.believe(regression.gradients[0], regression.errors[0, 1:] ** 2)
    if stencil := oracle.stencils.get("objective"):
        stencil.note_level(point.user.x, regression.values[0] / model.scale.objective)
    point.geometry.remember(Centred(regression))
    return regression


def _belief(state: State, regression: Regression) -> Belief:
    oracle, scale = state.model.oracle, state.model.scale
    assert oracle.sampled is not None
    mask = oracle.sampled.mask
    units = scale.constraints[mask, None] * np.r_[1.0, scale.variables]
    means = np.column_stack([regression.values, regression.gradients])[1:-1] / units
    errors, confidence = regression.errors[1:-1] / units, state.method.stopping.wanted_confidence()
    limits = oracle.constraint_lower[mask], oracle.constraint_upper[mask]
    backed_off = margins(means[:, 0], errors[:, 0], *limits, confidence)
    return Belief(means[:, 0], means[:, 1:], errors[:, 0], backed_off)
