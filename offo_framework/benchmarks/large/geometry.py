"""Shapes. "COPS" is the collection of Dolan, Moré and Munson (2004)."""

import math

import casadi
import numpy as np

from offo_framework.benchmarks.large.draft import Draft, ends, lattice, picked


def chain(size: int) -> Draft:
    """A chain of length 4 between heights 1 and 3, whose least energy is 5.06848, after COPS.

    Its length is a dense row.
    """
    model, nodes = Draft(), size // 2
    t, step = np.linspace(0, 1, nodes), 1 / (nodes - 1)
    height = model.variables(nodes, 1 + 4 * t * (t - 0.5), *ends(nodes, -np.inf, np.inf, 1, 3))
    slope = model.variables(nodes, 8 * (t - 0.25))
    weights = np.concatenate([[step / 2], np.full(nodes - 2, step), [step / 2]])
    stretch = casadi.sqrt(1 + slope**2)
    model.trapezoid(height, slope, step)
    model.require(casadi.dot(weights, stretch), 4, 4)
    model.objective = casadi.dot(weights, height * stretch)
    return model


def cam(size: int) -> Draft:
    """The convex cam that opens a valve furthest, with a limit on its slope, after COPS.

    It has two inequalities for each variable, and the convexity of a fine mesh is ill-conditioned.
    """
    model, angle = Draft(), 0.4 * np.pi / (size + 1)
    radius = model.variables(size, 1.5, 1, 2)
    r = casadi.vertcat(1, 1, radius, 2)
    before, here, after = r[:-2], r[1:-1], r[2:]
    model.require(2 * np.cos(angle) * before * after - here * (before + after), -np.inf, 0)
    model.require(after - here, -1.5 * angle, 1.5 * angle)
    model.objective = -np.pi * casadi.sum1(radius) / size
    return model


def discs(size: int) -> Draft:
    """Push overlapping discs apart, as little as possible. Nonconvex.

    They start near a square lattice, and each must clear its eight neighbours.
    """
    model, side, rng = Draft(), math.isqrt(size // 2), np.random.default_rng(6)
    count, (tails, heads) = side**2, lattice(side)
    corners = np.arange(count).reshape(side, side)[:-1, :-1].ravel()
    tails = np.concatenate([tails, corners, corners + 1])
    heads = np.concatenate([heads, corners + side + 1, corners + side])
    wanted = np.array(np.divmod(np.arange(count), side)) + rng.uniform(-0.3, 0.3, (2, count))
    radii = rng.uniform(0.35, 0.55, count)
    places = [model.variables(count, coordinate) for coordinate in wanted]
    squares = sum((picked(place, tails) - picked(place, heads)) ** 2 for place in places)
    model.require(squares, (radii[tails] + radii[heads]) ** 2, np.inf)
    model.objective = casadi.sumsqr(places[0] - wanted[0]) + casadi.sumsqr(places[1] - wanted[1])
    return model


def fence(size: int) -> Draft:
    """Dido's problem in polar form: the largest area within a fence of length 2π, in a strip of
    width 1.6. The length is a dense row, and the area is convex."""
    model, nodes = Draft(), size // 2
    step = 2 * np.pi / nodes
    sines = np.abs(np.sin(step * np.arange(nodes)))
    radius = model.variables(nodes, 0.7, 0.1, 0.8 / np.maximum(sines, 0.1))
    slope = model.variables(nodes, 0.0)
    model.trapezoid(casadi.vertcat(radius, radius[0]), casadi.vertcat(slope, slope[0]), step)
    model.require(step * casadi.sum1(casadi.sqrt(radius**2 + slope**2)), -np.inf, 2 * np.pi)
    model.objective = -step / 2 * casadi.sumsqr(radius)
    return model


def racing_line(size: int) -> Draft:
    """The line of least bending around a closed track, whose length grows with the size."""
    model, nodes = Draft(), size // 2
    turn, bends = 2 * np.pi * np.arange(nodes) / nodes, max(nodes // 60, 1)
    middle = nodes / (2 * np.pi) + 3 * np.sin(bends * turn) + np.sin((2 * bends + 1) * turn)
    radius = model.variables(nodes, 0.0, -1.5, 1.5) + middle
    curvature = model.variables(nodes, 0.0, -0.2, 0.2)
    places = radius * np.cos(turn), radius * np.sin(turn)
    dx, dy = (casadi.diff(casadi.vertcat(place[-1], place, place[0])) for place in places)
    lengths = casadi.sqrt(dx**2 + dy**2)
    arc = (lengths[:-1] + lengths[1:]) / 2
    sine = (dx[:-1] * dy[1:] - dy[:-1] * dx[1:]) / (lengths[:-1] * lengths[1:])
    model.require(sine - curvature * arc)
    model.objective = 100 * casadi.dot(arc, curvature**2)
    return model
