"""A study's runs as the regression's samples, and its statistics at the answer."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from offo_framework.arrays import Vector
from offo_framework.engine.interfaces import State
from offo_framework.engine.point import Point
from offo_framework.engine.result import Estimate
from offo_framework.errors import UsageError
from offo_framework.estimation.certificate import DEVIATIONS
from offo_framework.estimation.values.design import Region
from offo_framework.estimation.values.law import INWARD
from offo_framework.estimation.values.pseudo import KeptRuns, is_discrete, pseudo_samples, with_laws
from offo_framework.estimation.values.regression import Regression
from offo_framework.estimation.values.samples import Samples
from offo_framework.problems.statistics import Margin, Probability, Statistic

#: A fit takes up to so many points that the solver has not asked for: the nearest. Our choice.
MOST_OTHERS = 200


def take_in(state: State, region: Region, fresh: KeptRuns, kept: int) -> tuple[Samples, Vector]:
    """Adds a batch, and keeps so many points. Returns the samples of the objective and the sampled
    constraints, and their levels' further variances."""
    model, outputs, old = state.model, state.model.oracle.outputs, state.recall(KeptRuns)
    assert outputs is not None
    runs = ((old[old.labels >= 0] if old.labels.size else old) + fresh)[-kept:]
    state.remember(runs := with_laws(_others(state, region) + runs, region, outputs))
    samples, variances = pseudo_samples(
        runs, region, outputs, outputs.solved, model.scale.variables
    )
    for statistic, values in zip(outputs.solved, samples.values.T, strict=False):
        if np.isnan(values).all():
            raise UsageError(f"{statistic} is undefined at every run so far. Start elsewhere.")
    factors = np.r_[model.scale.objective, state.output_weights(model.scale.constraints)[1:]]
    samples.values[:, :-1] *= factors
    return samples, variances * factors**2


def fitted(state: State, point: Point, stated: Sequence[Statistic] = ()) -> Regression | None:
    """With a surface for each of these statistics, or else of the user's, in the user's units."""
    outputs, own = state.model.oracle.outputs, state.method.sampling.regression(state, point)
    if outputs is None or own is None:
        return None
    stated, units = stated or list(outputs.reported.values()), state.model.scale.variables
    samples, variances = pseudo_samples(state.recall(KeptRuns), own.region, outputs, stated, units)
    return Regression(own.region, samples, level_variances=variances)


def estimates(state: State, point: Point) -> dict[str, Estimate]:
    """Empty unless the problem is a study's."""
    if (outputs := state.model.oracle.outputs) is None:
        return {}
    found, regression = {}, fitted(state, point)
    for index, (label, statistic) in enumerate(outputs.reported.items()):
        if statistic.is_exact:
            value = statistic.evaluated(lambda leaf: outputs.known(leaf, point.user.x[None])[0])
            found[label] = Estimate(float(value), 0.0)
        elif regression is None:
            found[label] = Estimate(np.nan, np.inf)
        else:
            value, error = regression.values[index], regression.errors[index, 0]
            value = np.clip(value, 0, 1) if isinstance(statistic, Probability) else value
            found[label] = Estimate(float(value), DEVIATIONS * float(error))
            margins = (m for m in outputs.solved if isinstance(m, Margin) and m.event is statistic)
            nearer = filter(None, (_near_its_limit(state, point, each) for each in margins))
            found[label] = next(nearer, found[label])
    return found


def _near_its_limit(state: State, point: Point, margin: Margin) -> Estimate | None:
    """A probability changes by orders of magnitude among the runs, and its quantiles do not. So its
    logit is interpolated between two of those, if the threshold is within their distance."""
    outputs, chance = state.model.oracle.outputs, margin.chance
    assert outputs is not None
    runs = state.recall(KeptRuns).values[..., outputs.names.index(margin.output)]
    rise = math.copysign(math.log(INWARD), 0.5 - chance)
    pair = fitted(state, point, [margin, replace(margin, chance=expit(logit(chance) + rise))])
    assert pair is not None
    first, second, _ = pair.values
    if is_discrete(runs, margin.event.threshold) or not abs(first) < abs(first - second):
        return None
    places = first + DEVIATIONS * pair.errors[0, 0] * np.array([0.0, -1.0, 1.0])
    value, *ends = expit(logit(chance) + rise * places / (first - second))
    return Estimate(float(value), float(np.abs(ends - value).max()))


def _others(state: State, region: Region) -> KeptRuns:
    """They share no seed, and have negative labels."""
    outputs = state.model.oracle.outputs
    assert outputs is not None
    points, values = outputs.others() if outputs.others else (np.zeros(0), np.zeros(0))
    if not points.size:
        return KeptRuns()
    distinct, places = np.unique(points / state.model.scale.variables, axis=0, return_inverse=True)
    nearest = np.argsort(np.linalg.norm(region.coordinates(distinct), axis=1))[:MOST_OTHERS]
    parts = (
        KeptRuns.of(distinct[[index]], np.array([-1 - index]), values[None, places == index])
        for index in nearest[::-1]
    )
    return sum(parts, KeptRuns())
