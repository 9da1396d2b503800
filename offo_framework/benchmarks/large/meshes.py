"""Partial differential equations on the unit square."""

import math
from typing import Any

import casadi
import numpy as np

from offo_framework.benchmarks.large.draft import Draft, Expression, lattice, picked, summed


def obstacle(size: int) -> Draft:
    """The least surface that spans a frame and clears a square block, after COPS. Bounds alone."""
    model, side = Draft(), math.isqrt(size)
    x, y, edge = _square(side)
    frame = 1 - (2 * x - 1) ** 2
    floor = 1.0 * (np.maximum(abs(x - 0.5), abs(y - 0.5)) <= 0.25)
    bounds = np.where(edge, frame, floor), np.where(edge, frame, np.inf)
    z = casadi.reshape(model.variables(side**2, np.maximum(frame, floor), *bounds), side, side)
    along, across = (z[1:, :] - z[:-1, :]) * (side - 1), (z[:, 1:] - z[:, :-1]) * (side - 1)
    triangles = (along[:, :-1], across[:-1, :]), (along[:, 1:], across[1:, :])
    areas = sum(casadi.sqrt(1 + first**2 + second**2) for first, second in triangles)
    model.objective = casadi.sum1(casadi.vec(areas)) / (2 * (side - 1) ** 2)
    return model


def heating(size: int) -> Draft:
    """Heat a radiating plate toward a profile, under limits on the heat and the temperature.

    The state equation is ``-Δy + y³ = u``, with ``y = 0`` on the edge.
    """
    model, side = Draft(), math.isqrt(size // 2)
    x, y = (part[1:-1, 1:-1].ravel() for part in _square(side + 2)[:2])
    step = 1 / (side + 1)
    state = model.variables(side**2, 0.0, upper=0.185)
    heat = model.variables(side**2, 2.0, 1.5, 4.5)
    model.require(_stencil(state, side) + step**2 * (state**3 - heat))
    target = 1 + 2 * (x * (x - 1) + y * (y - 1))
    model.objective = step**2 / 2 * (casadi.sumsqr(state - target) + 1e-3 * casadi.sumsqr(heat))
    return model


def conductivity(size: int) -> Draft:
    """Infer k in ``-div(k grad y) = 10`` from the temperature y, with a penalty on its slope.

    The equation is bilinear, and the known mean of k is a dense row.
    """
    model, side = Draft(), math.isqrt(size // 2)
    (x, y, edge), (tails, heads) = map(np.ravel, _square(side)), lattice(side)
    freedom, step = np.where(edge, 0.0, np.inf), 1 / (side - 1)
    state = model.variables(side**2, 0.0, -freedom, freedom)
    k = model.variables(side**2, 1.0, 0.2, 3)
    flux = (picked(k, tails) + picked(k, heads)) / 2 * (picked(state, tails) - picked(state, heads))
    outflow = summed(flux, tails, side**2) - summed(flux, heads, side**2)
    model.require(picked(outflow, np.flatnonzero(~edge)) - 10 * step**2)
    model.require(casadi.sum1(k) / side**2, 1, 1)
    measured = 12 * x * (1 - x) * y * (1 - y) * (1 + 0.3 * np.sin(2 * np.pi * x))
    slope = casadi.sumsqr(picked(k, tails) - picked(k, heads))
    model.objective = step**2 * casadi.sumsqr(state - measured) + 1e-5 * slope
    return model


def burgers(size: int) -> Draft:
    """Keep a front from moving in Burgers' equation, by a bounded force. The mesh is in space and
    time, and the steps are implicit."""
    model, side = Draft(), math.isqrt(size // 2)
    step, front = 1 / (side + 1), 1.0 * (np.arange(1, side + 1) <= side / 2)
    states = casadi.reshape(model.variables(side**2, np.tile(front, side)), side, side)
    force = model.variables(side**2, 0.0, -1, 1)
    padded = casadi.vertcat(casadi.SX(1, side), states, casadi.SX(1, side))
    left, right = padded[:-2, :], padded[2:, :]
    rate = 0.03 * (left - 2 * states + right) / step - (right**2 - left**2) / 4
    change = states - casadi.horzcat(front, states[:, :-1])
    model.require(casadi.vec(change - rate) - step * force)
    misses = casadi.sumsqr(casadi.vec(states) - np.tile(front, side))
    model.objective = step**2 * (misses + 0.05 * casadi.sumsqr(force))
    return model


def ignition(size: int) -> Draft:
    """Cool a reacting slab at its edge, so that it stays warm and never ignites.

    The state equation is Bratu's, ``-Δy = 5 exp(y)``.
    """
    model, side = Draft(), math.isqrt(size)
    x, _, edge = map(np.ravel, _square(side))
    state = model.variables(side**2, 0.0, np.where(edge, -2, -np.inf), np.where(edge, 0.5, 0.8))
    step, inner = 1 / (side - 1), np.flatnonzero(~edge)
    model.require(picked(_stencil(state, side) - 5 * step**2 * casadi.exp(state), inner))
    effort = 0.01 * step * casadi.sumsqr(picked(state, np.flatnonzero(edge)))
    model.objective = step**2 * casadi.sumsqr(picked(state - 0.5 - 0.5 * x, inner)) + effort
    return model


def _square(side: int) -> tuple[Any, Any, Any]:
    """The nodes' coordinates, and which of them lie on the edge."""
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    return x, y, (x % 1 == 0) | (y % 1 == 0)


def _stencil(values: Expression, side: int) -> Expression:
    """The five-point form of ``-h²Δ``, with zeros beyond the edge."""
    z = casadi.SX.zeros(side + 2, side + 2)
    z[1:-1, 1:-1] = casadi.reshape(values, side, side)
    around = z[:-2, 1:-1] + z[2:, 1:-1] + z[1:-1, :-2] + z[1:-1, 2:]
    return 4 * values - casadi.vec(around)
