"""Fits to data, which are drawn from fixed seeds."""

import math

import casadi
import numpy as np
from scipy.integrate import odeint

from offo_framework.benchmarks.large.draft import Draft, lattice, picked


def predators(size: int) -> Draft:
    """Lotka and Volterra's four rates, from noisy counts. The rates are dense columns."""
    model, nodes, rng = Draft(), size // 2, np.random.default_rng(2)
    t = np.linspace(0, 20, nodes)
    truth = odeint(lambda y, _: [y[0] * (1.1 - 0.4 * y[1]), y[1] * (0.1 * y[0] - 0.4)], [10, 5], t)
    counts = truth * rng.lognormal(0, 0.1, truth.shape)
    prey, hunters = (model.variables(nodes, column, 0) for column in counts.T)
    rates = model.variables(4, 0.5, 0, 5)
    model.trapezoid(prey, prey * (rates[0] - rates[1] * hunters), t[1])
    model.trapezoid(hunters, hunters * (rates[2] * prey - rates[3]), t[1])
    model.objective = casadi.sumsqr(prey - counts[:, 0]) + casadi.sumsqr(hunters - counts[:, 1])
    return model


def sensors(size: int) -> Draft:
    """Locate sensors in the plane from noisy distances to their neighbours. Nonconvex.

    One sensor in twenty knows its place, and the others start from a rough guess.
    """
    model, side, rng = Draft(), math.isqrt(size // 2), np.random.default_rng(3)
    count = side**2
    truth = np.array(np.divmod(np.arange(count), side)) + rng.uniform(-0.25, 0.25, (2, count))
    corners = np.flatnonzero(
        (np.arange(count) % side < side - 1) & (np.arange(count) < count - side)
    )
    tails, heads = lattice(side)
    tails = np.concatenate([tails, corners, corners + 1])
    heads = np.concatenate([heads, corners + side + 1, corners + side])
    distances = np.hypot(*(truth[:, tails] - truth[:, heads])) * rng.normal(1, 0.02, tails.size)
    freedom = np.where(rng.random(count) < 0.05, 0.0, np.inf)
    places = [
        model.variables(count, true + rng.normal(0, 0.3, count), true - freedom, true + freedom)
        for true in truth
    ]
    squares = sum((picked(place, tails) - picked(place, heads)) ** 2 for place in places)
    model.objective = casadi.sumsqr(squares - distances**2)
    return model


def trend(size: int) -> Draft:
    """A piecewise linear trend under heavy-tailed noise, by a smooth form of Huber's loss.

    Its bends share one budget, which is a dense row.
    """
    model, count, rng = Draft(), size // 2, np.random.default_rng(5)
    knots = np.arange(0, count + 50, 50)
    truth = np.interp(np.arange(count), knots, rng.normal(0, 3, knots.size))
    data = truth + 0.3 * rng.standard_t(2, count)
    level, bend = model.variables(count, data), model.variables(count - 2, 1.0)
    second = level[2:] - 2 * level[1:-1] + level[:-2]
    model.require(casadi.vertcat(bend - second, bend + second), 0, np.inf)
    model.require(casadi.sum1(bend), -np.inf, np.abs(np.diff(truth, 2)).sum())
    model.objective = casadi.sum1(casadi.sqrt(1 + (level - data) ** 2))
    return model


def tracking(size: int) -> Draft:
    """Smooth a vehicle's track from its ranges to three beacons, under a speed limit. Nonconvex.

    Each beacon's unknown bias is a dense column.
    """
    model, count, rng = Draft(), size // 2, np.random.default_rng(10)
    t = 0.05 * np.arange(count)
    truth = 10 * np.array([np.sin(t), np.sin(0.7 * t + 1)])
    x, y = (model.variables(count, true + rng.normal(0, 1, count)) for true in truth)
    for east, north, bias in ((-20, -15, 0.5), (20, -15, -0.3), (0, 25, 0.8)):
        seen = np.hypot(truth[0] - east, truth[1] - north) + rng.normal(bias, 0.3, count)
        ranges = casadi.sqrt((x - east) ** 2 + (y - north) ** 2) + model.variables(1, 0.0, -1, 1)
        model.objective += casadi.sumsqr(ranges - seen)
    model.require(casadi.diff(x) ** 2 + casadi.diff(y) ** 2, -np.inf, 0.6**2)
    model.objective += 10 * (casadi.sumsqr(casadi.diff(x, 2)) + casadi.sumsqr(casadi.diff(y, 2)))
    return model


def intensity(size: int) -> Draft:
    """Recover a nonnegative signal from blurred Poisson counts, with a penalty on its variation.

    The total is known, which is a dense row.
    """
    model, count, rng = Draft(), size // 2, np.random.default_rng(11)
    truth = np.repeat(np.maximum(rng.normal(10, 15, count // 25 + 1), 0), 25)[:count]
    blur = np.array([1, 4, 6, 4, 1]) / 16
    counts = rng.poisson(np.convolve(truth, blur, "valid") + 0.5)
    signal, jump = model.variables(count, 10.0, 0), model.variables(count - 1, 1.0)
    model.require(casadi.vertcat(jump - casadi.diff(signal), jump + casadi.diff(signal)), 0, np.inf)
    model.require(casadi.sum1(signal), truth.sum(), truth.sum())
    mean = 0.5 + sum(weight * signal[k : count - 4 + k] for k, weight in enumerate(blur))
    model.objective = casadi.sum1(mean - casadi.log(mean) * counts) + 0.5 * casadi.sum1(jump)
    return model
