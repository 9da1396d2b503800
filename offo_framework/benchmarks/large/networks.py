"""Flows on networks, whose data are drawn from fixed seeds."""

import math
from typing import Any

import casadi
import numpy as np

from offo_framework.benchmarks.large.draft import Draft, ends, lattice, picked, summed


def power_grid(size: int) -> Draft:
    """Alternating-current optimal power flow in polar form, with a limit on each line's load.

    Nonconvex. A quarter of the buses have a generator.
    """
    model, side, rng = Draft(), math.isqrt(size * 2 // 5), np.random.default_rng(1)
    buses, (tails, heads) = side**2, _thinned_lattice(side, 0.4, rng)
    plants = np.flatnonzero((np.arange(buses) % side + np.arange(buses) // side * 2) % 4 == 0)
    voltage = model.variables(buses, 1.0, 0.94, 1.06)
    swing = np.append(0.0, np.full(buses - 1, np.inf))
    phase = model.variables(buses, 0.0, -swing, swing)
    active = model.variables(plants.size, 1.0, 0, rng.uniform(2, 4, plants.size))
    reactive = model.variables(plants.size, 0.0, -1, 1.5)
    demand = rng.uniform(0.1, 0.4, buses)
    balance = summed(active, plants, buses) - demand, summed(reactive, plants, buses) - 0.3 * demand
    admittance = 1 / (
        rng.uniform(0.01, 0.03, tails.size) + 1j * rng.uniform(0.05, 0.15, tails.size)
    )
    g, b = admittance.real, admittance.imag
    for here, there in ((tails, heads), (heads, tails)):
        v, turn = picked(voltage, here), picked(phase, here) - picked(phase, there)
        both, cosine, sine = v * picked(voltage, there), casadi.cos(turn), casadi.sin(turn)
        real = v**2 * g - both * (cosine * g + sine * b)
        imaginary = -(v**2) * b - both * (sine * g - cosine * b)
        model.require(real**2 + imaginary**2, -np.inf, 1.0)
        balance = (
            balance[0] - summed(real, here, buses),
            balance[1] - summed(imaginary, here, buses),
        )
    model.require(casadi.vertcat(*balance))
    prices = rng.uniform(10, 40, plants.size), rng.uniform(1, 5, plants.size)
    model.objective = casadi.dot(prices[0], active) + casadi.dot(prices[1], active**2)
    return model


def water(size: int) -> Draft:
    """Supply a town from its wells at the least cost of pumping, with enough pressure everywhere.

    The loss of head in a pipe is about quadratic in its flow, which makes the problem nonconvex.
    """
    model, side, rng = Draft(), math.isqrt(size * 10 // 23), np.random.default_rng(4)
    nodes, (tails, heads) = side**2, _thinned_lattice(side, 0.2, rng)
    wells = np.flatnonzero((np.arange(nodes) % side + np.arange(nodes) // side * 3) % 10 == 0)
    head = model.variables(nodes, 50.0, rng.uniform(20, 30, nodes), 100)
    flow = model.variables(tails.size, 0.1, -8, 8)
    supply = model.variables(wells.size, 5.0, 0, 15)
    loss = flow * casadi.sqrt(flow**2 + 0.01) * rng.uniform(0.1, 0.5, tails.size)
    model.require(picked(head, tails) - picked(head, heads) - loss)
    inflow = summed(supply, wells, nodes) + summed(flow, heads, nodes) - summed(flow, tails, nodes)
    model.require(inflow - rng.uniform(0.2, 0.8, nodes))
    model.objective = casadi.dot(supply, picked(head, wells) + rng.uniform(0, 40, wells.size))
    return model


def traffic(size: int) -> Draft:
    """Beckmann's equilibrium of trips to two destinations, on roads that slow as they fill.

    Each destination's balances add up to zero, so two of the constraints are redundant.
    """
    model, side, rng = Draft(), math.isqrt(size // 7) + 1, np.random.default_rng(7)
    nodes, roads = side**2, _thinned_lattice(side, 0.6, rng)
    tails, heads = np.concatenate(roads), np.concatenate(roads[::-1])
    load = 0
    for destination in rng.choice(nodes, 2, replace=False):
        trips = rng.uniform(0, 2, nodes) / side
        trips[destination] -= trips.sum()
        flow = model.variables(tails.size, 0.0, 0)
        model.require(summed(flow, tails, nodes) - summed(flow, heads, nodes) - trips)
        load = load + flow
    capacity, free = rng.uniform(2, 6, tails.size), rng.uniform(1, 3, tails.size)
    model.objective = casadi.dot(free, load * (1 + 0.03 * (load / capacity) ** 4))
    return model


def reservoirs(size: int) -> Draft:
    """Schedule a cascade of five dams by the hour, for the most revenue.

    Power is flow times head, which makes the problem nonconvex.
    """
    model, hours, rng = Draft(), size // 15, np.random.default_rng(8)
    prices = 40 + 15 * np.sin(np.arange(hours) * np.pi / 12) + rng.normal(0, 4, hours)
    upstream = 0
    for dam in range(1, 6):
        stored = model.variables(hours + 1, 30.0, *ends(hours + 1, 10, 50, 30, 30))
        flow, spill = model.variables(hours, dam, 0, 2 * dam), model.variables(hours, 0.0, 0)
        rain = rng.uniform(0.5, 1.5, hours)
        model.require(stored[1:] - stored[:-1] + flow + spill - upstream - rain)
        head = 20 + 2 * casadi.sqrt(stored[1:] + stored[:-1]) - 0.5 * flow
        model.objective -= 0.01 * casadi.dot(prices, flow * head)
        upstream = flow + spill
    return model


def bandwidth(size: int) -> Draft:
    """Share the links of a ring among flows, in Kelly's proportionally fair way.

    A tenth of the flows also use one uplink, which is a dense row.
    """
    model, links, rng = Draft(), size // 2, np.random.default_rng(9)
    rate, hops = model.variables(size, 1.0, 1e-3), rng.integers(1, 8, size)
    flows = np.repeat(np.arange(size), hops)
    used = (flows // 2 + np.concatenate([np.arange(count) for count in hops])) % links
    model.require(summed(picked(rate, flows), used, links), -np.inf, rng.uniform(2, 10, links))
    model.require(casadi.sum1(rate[::10]), -np.inf, 0.03 * size)
    model.objective = -casadi.dot(rng.uniform(1, 3, size), casadi.log(rate))
    return model


def _thinned_lattice(side: int, share: float, rng: np.random.Generator) -> tuple[Any, Any]:
    """Every edge along the rows, and this share of those between them. It stays connected."""
    tails, heads = lattice(side)
    kept = (heads - tails == 1) | (tails % side == 0) | (rng.random(tails.size) < share)
    return tails[kept], heads[kept]
