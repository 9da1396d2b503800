"""Optimal control. "COPS" is the collection of Dolan, Moré and Munson (2004)."""

import casadi
import numpy as np

from offo_framework.benchmarks.large.draft import Draft, ends


def rocket(size: int) -> Draft:
    """Goddard's rocket, with the data of COPS: reach the greatest height, 1.01283.

    The thrust has a singular arc, and the free final time is a dense column.
    """
    model, nodes = Draft(), size // 4
    t = np.linspace(0, 1, nodes)
    height = model.variables(nodes, 1.0, *ends(nodes, 1, np.inf, 1))
    speed = model.variables(nodes, t * (1 - t), *ends(nodes, 0, np.inf, 0))
    mass = model.variables(nodes, 1 - 0.4 * t, *ends(nodes, 0.6, 1, 1, 0.6))
    thrust = model.variables(nodes, 1.75, 0, 3.5)
    step = model.variables(1, 1.0, 0) / (nodes - 1)
    drag = 310 * speed**2 * casadi.exp(-500 * (height - 1))
    model.trapezoid(height, speed, step)
    model.trapezoid(speed, (thrust - drag) / mass - 1 / height**2, step)
    model.trapezoid(mass, -2 * thrust, step)
    model.objective = -height[-1]
    return model


def robot_arm(size: int) -> Draft:
    """Swing a sliding arm between two points in the least time, 9.1409, after COPS.

    The controls jump between their bounds, and the final time is a dense column.
    """
    model, nodes, length = Draft(), size // 9, 5.0
    t, turn, tilt = np.linspace(0, 1, nodes), 2 * np.pi / 3, np.pi / 4
    reach = model.variables(nodes, 4.5, *ends(nodes, 0, length, 4.5, 4.5))
    azimuth = model.variables(nodes, turn * t**2, *ends(nodes, -np.pi, np.pi, 0, turn))
    polar = model.variables(nodes, tilt, *ends(nodes, 0, np.pi, tilt, tilt))
    duration = model.variables(1, 1.0, 0)
    moment = ((length - reach) ** 3 + reach**3) / 3
    joints = (reach, length, 0.0), (azimuth, moment * casadi.sin(polar) ** 2, 2 * turn * t)
    for position, inertia, guess in (*joints, (polar, moment, 0.0)):
        speed = model.variables(nodes, guess, *ends(nodes, -np.inf, np.inf, 0, 0))
        force = model.variables(nodes, 0.0, -1, 1)
        model.trapezoid(position, speed, duration / (nodes - 1))
        model.trapezoid(speed, force / inertia, duration / (nodes - 1))
    model.objective = duration
    return model


def beam(size: int) -> Draft:
    """Maurer and Mittelmann's clamped beam, which buckles between two walls. Nonconvex."""
    model, nodes = Draft(), size // 3
    step, guess = 1 / (nodes - 1), 0.05 * np.cos(np.linspace(0, 1, nodes))
    angle = model.variables(nodes, guess, *ends(nodes, -1, 1, 0, 0))
    deflection = model.variables(nodes, guess, *ends(nodes, -0.05, 0.05, 0, 0))
    curvature = model.variables(nodes, 0.01)
    model.trapezoid(deflection, casadi.sin(angle), step)
    model.trapezoid(angle, curvature, step)
    energy = curvature**2 + 350 * casadi.cos(angle)
    model.objective = step / 2 * casadi.sum1(energy[1:] + energy[:-1])
    return model


def orbit(size: int) -> Draft:
    """Steer a low thrust to the widest circular orbit, 1.525, after Bryson and Ho (1975)."""
    model, nodes = Draft(), size // 4
    t = np.linspace(0, 3.32, nodes)
    radius = model.variables(nodes, 1 + 0.15 * t, *ends(nodes, 0.5, np.inf, 1))
    outward = model.variables(nodes, 0.0, *ends(nodes, -np.inf, np.inf, 0, 0))
    along = model.variables(nodes, 1.0, *ends(nodes, -np.inf, np.inf, 1))
    angle = model.variables(nodes, 0.5 + 1.5 * t)
    thrust = 0.1405 / (1 - 0.0749 * t)
    model.trapezoid(radius, outward, t[1])
    model.trapezoid(outward, along**2 / radius - radius**-2 + casadi.sin(angle) * thrust, t[1])
    model.trapezoid(along, casadi.cos(angle) * thrust - outward * along / radius, t[1])
    model.require(along[-1] ** 2 * radius[-1], 1, 1)
    model.objective = -radius[-1]
    return model


def reactor(size: int) -> Draft:
    """Cool Hicks and Ray's stirred tank to an unstable steady state, without overheating it."""
    model, nodes = Draft(), size // 3
    step, t = 10 / (nodes - 1), np.linspace(0, 1, nodes)
    amount = model.variables(nodes, 0.1367 - 0.0423 * t, *ends(nodes, 0, 1, 0.1367))
    heat = model.variables(nodes, 0.7293 + 0.0473 * t, *ends(nodes, 0.1, 0.78, 0.7293))
    coolant = model.variables(nodes, 340.0, 0, 500)
    reaction = 300 * casadi.exp(-5 / heat) * amount
    cooling = 1.95e-4 * coolant * (heat - 0.3816)
    model.trapezoid(amount, (1 - amount) / 20 - reaction, step)
    model.trapezoid(heat, (0.3947 - heat) / 20 + reaction - cooling, step)
    misses = 1e6 * (amount - 0.0944) ** 2 + 2e3 * (heat - 0.7766) ** 2 + 1e-3 * (coolant - 340) ** 2
    model.objective = step * casadi.sum1(misses)
    return model


def cart_pole(size: int) -> Draft:
    """Swing a pole upright on a cart with the least effort, on a short rail. Nonconvex."""
    model, nodes = Draft(), size // 5
    t, step, free = np.linspace(0, 1, nodes), 2 / (nodes - 1), (-np.inf, np.inf)
    place = model.variables(nodes, t, *ends(nodes, -1.1, 1.1, 0, 1))
    angle = model.variables(nodes, np.pi * t, *ends(nodes, *free, 0, np.pi))
    speed, spin = (model.variables(nodes, 0.0, *ends(nodes, *free, 0, 0)) for _ in range(2))
    force = model.variables(nodes, 0.0, -12, 12)
    sine, cosine = casadi.sin(angle), casadi.cos(angle)
    push = (force + 0.3 * sine * (0.5 * spin**2 + 9.81 * cosine)) / (1 + 0.3 * sine**2)
    model.trapezoid(place, speed, step)
    model.trapezoid(angle, spin, step)
    model.trapezoid(speed, push, step)
    model.trapezoid(spin, -2 * (push * cosine + 9.81 * sine), step)
    model.objective = step * casadi.sumsqr(force)
    return model


def epidemic(size: int) -> Draft:
    """Curb contacts and vaccinate, so that no more than 4% are ill at once.

    The stock of vaccine is a dense row.
    """
    model, nodes = Draft(), size // 4
    step = 200 / (nodes - 1)
    open_to_it = model.variables(nodes, 0.8, *ends(nodes, 0, 1, 0.99))
    ill = model.variables(nodes, 0.01, *ends(nodes, 0, 0.04, 0.01))
    curb, rate = model.variables(nodes, 0.3, 0, 0.8), model.variables(nodes, 0.001, 0, 0.005)
    infections = 0.25 * (1 - curb) * open_to_it * ill
    model.trapezoid(open_to_it, -infections - rate * open_to_it, step)
    model.trapezoid(ill, infections - 0.1 * ill, step)
    model.require(step * casadi.dot(rate, open_to_it), -np.inf, 0.3)
    model.objective = step * casadi.sum1(curb**2 + 2 * ill + 1000 * rate**2)
    return model
