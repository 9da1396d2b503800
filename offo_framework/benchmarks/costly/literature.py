"""Held-out models from the literature, restated from their formulas.

The budgets are ours, as is whatever a docstring does not credit.
"""

import numpy as np
from scipy import special
from scipy.optimize import brentq

from offo_framework.arrays import Vector
from offo_framework.benchmarks.costly.builder import Costly, held_out, tuning, unshared
from offo_framework.benchmarks.sampled.builder import linear


@held_out
def checkpoint_interval() -> Costly:
    """Daly (2006): a computer's hours for each hour of work, by the hours between checkpoints.

    It crashes at random, also while it saves or restarts. A run lasts for 100 checkpoints.
    """
    uptime, save, restart, checkpoints = 8.0, 0.25, 0.5, 100

    def attempts(count: int, hours: float, rng: np.random.Generator) -> tuple[float, int]:
        """The time and the crashes until so many stretches of this length have gone through."""
        survives = np.exp(-hours / uptime)
        crashes = int(rng.negative_binomial(count, survives)) if count else 0
        wasted = -uptime * np.log1p((survives - 1) * rng.random(crashes))
        return count * hours + wasted.sum(), crashes

    def run(x: Vector, rng: np.random.Generator) -> float:
        own = unshared(x, rng)
        working, crashes = attempts(checkpoints, x[0] + save, own)
        return (working + attempts(crashes, restart, own)[0]) / (checkpoints * x[0])

    return Costly(
        run=run,
        mean=lambda x: uptime * np.exp(restart / uptime) * np.expm1((x[0] + save) / uptime) / x[0],
        budget=40,
        x0=[12],
        lower=0.05,
        upper=24,
        solution=[uptime * (1 + special.lambertw(-np.exp(-1 - save / uptime)).real)],
    )


@held_out
def williams_otto() -> Costly:
    """The reactor of Williams and Otto (1960), with the prices usual in real-time optimization.

    The loss in the steady state, by the feed of B in kg/s and by °C. Its errors are Student's t.
    """
    feed, holdup = 1.8275, 2105.2
    factors = np.array([1.6599e6, 7.2117e8, 2.6745e12])
    barriers = np.array([6666.7, 8333.3, 11111])

    def mean(x: Vector) -> float:
        flow = feed + x[0]
        k1, k2, k3 = (factors * np.exp(-barriers / (x[1] + 273.15)) * holdup / flow).tolist()

        def reacted(b: float) -> tuple[float, float, float]:
            """A + B -> C, B + C -> P + E and C + P -> G: two rates and P's share, by B's share."""
            first, drain = k1 * b * feed / flow / (1 + k1 * b), 1 + 2 * k2 * b
            square, slope = k3 * (drain / 2 + k2 * b), drain - k3 * first
            c = (np.sqrt(slope**2 + 8 * square * first) - slope) / (2 * square)
            return first, k2 * b * c, k2 * b * c / (1 + k3 * c / 2)

        b = brentq(lambda b: b + sum(reacted(b)[:2]) - x[0] / flow, 0, 1, xtol=1e-15)
        _, second, product = reacted(b)
        return 76.23 * feed + 114.34 * x[0] - flow * (1143.38 * product + 25.92 * 2 * second)

    return Costly(
        run=lambda x, rng: mean(x) + 3 * unshared(x, rng).standard_t(2.5),
        mean=mean,
        budget=100,
        x0=[5.5, 78],
        lower=[3, 70],
        upper=[7, 100],
        solution=[4.7874696, 89.702816],
    )


@held_out
def reorder_point() -> Costly:
    """SSCONT-1 of SimOpt (Eckman, Henderson and Shashaani, 2023): the daily cost of an (s, S)
    stock, by s and S - s. The costs, the exponential demand and the start are SimOpt's.

    Here an order always takes six days, and a run's 100 days begin in the steady state.
    """
    daily, lead, days, fee, unit_cost, backorder = 100.0, 6, 100, 36, 2, 4

    def run(x: Vector, rng: np.random.Generator) -> float:
        point, top = float(x[0]), float(x.sum())
        demands = rng.exponential(daily, days + lead)
        position, positions, ordering = min(point + rng.random() * (x[1] + daily), top), [], 0.0
        for demand in demands[:days].tolist():
            positions.append(position)
            position -= demand
            if position < point:
                ordering, position = ordering + fee + unit_cost * (top - position), top
        morning = np.array(positions) - np.convolve(demands[:-1], np.ones(lead), "valid")
        evening = morning - demands[lead:]
        unmet = np.clip(-evening, 0, demands[lead:])
        return (ordering + np.maximum(evening, 0).sum() + backorder * unmet.sum()) / days

    def left(x: Vector, count: int) -> float:
        """The mean stock after so many days' demand. The position is S, or even over (s, S)."""
        ends = np.array([x[0], x.sum()])
        chance, first, second = (
            special.poch(count, k) * daily**k * special.gammainc(count + k, ends / daily)
            for k in range(3)
        )
        stock, integral = ends * chance - first, (ends**2 * chance + second) / 2 - ends * first
        return (daily * stock[1] + integral[1] - integral[0]) / (daily + x[1])

    def mean(x: Vector) -> float:
        morning, evening = left(x, lead), left(x, lead + 1)
        ordering = fee * daily / (daily + x[1]) + unit_cost * daily
        return ordering + evening + backorder * (daily - morning + evening)

    return Costly(
        run=run,
        mean=mean,
        budget=300,
        x0=[600, 600],
        lower=0,
        reach=600,
        solution=[594.9617, 178.9841],
    )


@held_out
def welded_beam() -> Costly:
    """The cheapest welded beam (Coello and Mezura-Montes, 2002), by the weld's size and length and
    the bar's depth and width. Their cap on the cost, which is far from binding, is left out.

    The cost is known to 2%, and each ratio to a limit to 5%: shear, bending, sag and buckling.
    """
    load, span, young, rigidity = 6000, 14, 30e6, 12e6

    def ratios(x: Vector) -> Vector:
        weld, length, depth, width = x
        cost = 1.10471 * weld**2 * length + 0.04811 * depth * width * (span + length)
        throat, radius = np.sqrt(2) * weld * length, np.hypot(length, weld + depth) / 2
        inertia = 2 * throat * (length**2 / 12 + (weld + depth) ** 2 / 4)
        direct, twist = load / throat, load * (span + length / 2) * radius / inertia
        shear = np.sqrt(direct**2 + direct * twist * length / radius + twist**2)
        bending = 6 * load * span / (width * depth**2)
        sag = 4 * load * span**3 / (young * width * depth**3)
        critical = 4.013 * young * depth * width**3 / (6 * span**2)
        critical *= 1 - depth * np.sqrt(young / rigidity) / (4 * span)
        return np.array([cost, shear / 13600, bending / 30000, sag / 0.25, load / critical])

    limits, errors = np.array([0, 1, 1, 1, 1]), np.array([0.02, 0.05, 0.05, 0.05, 0.05])
    return Costly(
        run=lambda x, rng: ratios(x) * unshared(x, rng).normal(1, errors) - limits,
        mean=lambda x: ratios(x) - limits,
        budget=500,
        x0=[0.4, 4, 7, 0.5],
        lower=[0.125, 0.1, 0.1, 0.1],
        upper=[2, 10, 10, 2],
        subject_to=linear([1, 0, 0, -1], -np.inf, 0),
        solution=[0.20572964, 3.47048867, 9.03662391, 0.20572964],
        price=2.676,
    )


@tuning
def clinic_slots() -> Costly:
    """Appointments with exponential visits and no-shows (Hassin and Mendel, 2008), by the minutes
    between 13 patients. The cost is their waits, and twice the backlog at the last appointment.

    That one is four hours after the first. The start calls in three patients on each hour.
    """
    slots, visit, comes = 12, 18.0, 0.85
    weights, counts = np.r_[np.full(slots - 1, comes), comes + 2], np.arange(slots + 1)
    served = np.maximum(counts[:, None] - counts, 0)
    divisors = np.tril(1 / special.factorial(served))

    def run(x: Vector, rng: np.random.Generator) -> float:
        walk = np.cumsum(rng.exponential(visit, slots) * (rng.random(slots) < comes) - x)
        return weights @ (walk - np.minimum.accumulate(np.minimum(walk, 0)))

    def mean(x: Vector) -> float:
        """The number of patients present at each appointment is a Markov chain."""
        chances, waits = np.eye(slots + 1)[0], []
        for gap in x / visit:
            chances = (1 - comes) * chances + comes * np.roll(chances, 1)
            chances = chances @ (np.exp(-gap) * gap**served * divisors)
            chances[0] = 1 - chances[1:].sum()
            waits.append(visit * chances @ counts)
        return weights @ np.array(waits)

    return Costly(
        run=run,
        mean=mean,
        budget=3000,
        x0=[0, 0, 60] * 4,
        lower=0,
        reach=30,
        subject_to=linear([1] * slots, 240, 240),
        solution=[
            9.118798,
            19.408168,
            21.486871,
            22.23402,
            22.523938,
            22.580295,
            22.467921,
            22.185222,
            21.675888,
            20.795519,
            19.18524,
            16.33812,
        ],
        price=1.711,
    )


@held_out
def fibre_powers() -> Costly:
    """The Gaussian-noise model of an optical line (Poggiolini et al., 2014): ten channels' mean
    ratio of noise to signal in dB, by their launch powers in dBm.

    Weak channels drown in the amplifiers' noise, and strong ones distort all that share their
    spans. A run measures each channel's noise on 32 pilot symbols.
    """
    pilots, decibel = 32, 10 / np.log(10)
    # In km, THz and W: a span of standard fibre, and the noise density of the amplifier after it.
    span, loss, dispersion, kerr = 100, 0.2 / decibel, 21.3, 1.3
    hiss = 1.282e-7 * np.exp(5 / decibel + loss * span)
    bands = np.array([32, 64, 16, 32, 96, 32, 16, 64, 32, 96]) / 1000
    joins = np.array([0, 0, 4, 8, 0, 10, 0, 6, 0, 12])
    leaves = np.array([20, 6, 20, 12, 16, 20, 3, 20, 10, 15])

    centres = 1.15 * (np.cumsum(bands) - bands / 2)
    apart, walkoff = centres[:, None] - centres, np.pi**2 * dispersion / loss * bands[:, None]
    mixing = np.arcsinh(walkoff * (apart + bands / 2)) - np.arcsinh(walkoff * (apart - bands / 2))
    mixing *= 4 / 27 * (kerr * np.expm1(-loss * span)) ** 2 / (np.pi * loss * dispersion)
    together = np.maximum(np.minimum.outer(leaves, leaves) - np.maximum.outer(joins, joins), 0)
    coupling, floor = together * (2 - np.eye(bands.size)) * mixing, hiss * (leaves - joins)

    def ratios(x: Vector) -> Vector:
        densities = 1e-3 * np.exp(x / decibel) / bands
        return floor / densities + coupling @ densities**2

    def run(x: Vector, rng: np.random.Generator) -> float:
        measured = ratios(x) * unshared(x, rng).gamma(pilots, 1 / pilots, bands.size)
        return decibel * np.log(measured).sum() / bands.size

    bias = special.digamma(pilots) - np.log(pilots)
    return Costly(
        run=run,
        mean=lambda x: decibel * (np.log(ratios(x)).mean() + bias),
        budget=1500,
        x0=[-2] * 10,
        lower=-10,
        upper=10,
        solution=[
            0.345726,
            2.937797,
            -1.429823,
            0.919564,
            3.056088,
            0.802792,
            -0.274802,
            2.415,
            0.789967,
            4.746515,
        ],
    )
