"""`auto` on sampled problems of 300 to 5,000 variables, whose limits have closed forms.

The limit here is the mean gap of the exact minimizer of N draws, tr(H⁻¹Σ) / 2N, which many
variables keep close to its median. One constraint or a few factors change it by under 1%. Memory
is the peak that Python traces, in a run of its own.
"""

import argparse
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from grid import show
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import norm

from offo_framework import minimize

BUDGET = 20_000


class Case(NamedTuple):
    #: Of ``minimize``.
    arguments: dict[str, Any]
    true_gap: Callable[[np.ndarray], float]
    #: tr(H⁻¹Σ).
    trace: float


def quadratic(n, data):
    curvature, best, noise = (
        np.exp(data.uniform(-2, 2, n)),
        data.normal(3, 2, n),
        data.lognormal(0, 0.6, n),
    )

    def jac(x, rng, batch_size):
        return curvature * (x - best) + noise * rng.normal(size=(batch_size, n))

    return Case({"jac": jac}, lambda x: curvature @ (x - best) ** 2 / 2, noise**2 @ (1 / curvature))


def three_factors(n, data):
    """The stiffest has a curvature of n times the others'."""
    own, best = np.exp(data.uniform(-1, 1, n)), data.normal(1, 1, n)
    factors = data.normal(size=(3, n)) * [[1], [0.3], [0.1]]

    def slope(x):
        return own * (x - best) + factors @ (x - best) @ factors

    def jac(x, rng, batch_size):
        return slope(x) + rng.normal(size=(batch_size, n))

    return Case({"jac": jac}, lambda x: slope(x) @ (x - best) / 2, (1 / own).sum())


def shelves(n, data):
    """Newsvendors with correlated demands, who share a limit on space."""
    usual, cost, volume = (
        np.exp(data.uniform(2, 6, n)),
        data.uniform(1, 5, n),
        data.uniform(0.5, 2, n),
    )
    price, spread = cost * data.uniform(1.5, 3, n), 0.3 * usual
    short = (cost + 0.2 * volume) / price
    best = usual - spread * ndtri(short)

    def jac(x, rng, batch_size):
        shocks = 0.28 * rng.normal(size=(batch_size, 1)) + 0.96 * rng.normal(size=(batch_size, n))
        return cost - price * (usual + spread * shocks > x)

    def value(x):
        z = (x - usual) / spread
        return cost @ x - price @ (x - spread * (z * ndtr(z) + norm.pdf(z)))

    space = LinearConstraint(volume[None], -np.inf, volume @ best)
    arguments = {"jac": jac, "x0": 0.6 * usual, "bounds": Bounds(0), "constraints": space}
    trace = price @ (short * (1 - short) / norm.pdf(best, usual, spread))
    return Case(arguments, lambda x: value(x) - value(best), trace)


def ball(n, data):
    curvature, centre = np.exp(data.uniform(-1, 1, n)), data.normal(1, 1, n)
    best = curvature * centre / (curvature + 1)

    def jac(x, rng, batch_size):
        return curvature * (x - centre) * rng.lognormal(-0.125, 0.5, (batch_size, n))

    inside = NonlinearConstraint(lambda x: x @ x, -np.inf, best @ best, jac=lambda x: 2 * x)
    return Case(
        {"jac": jac, "constraints": inside},
        lambda x: curvature @ ((x - centre) ** 2 - (best - centre) ** 2) / 2,
        np.expm1(0.25) * best**2 @ (1 / (curvature + 1)),
    )


def chain(n, data):
    """Springs between neighbours: no diagonal and low rank fit this Hessian."""
    best = data.normal(1, 1, n)

    def slope(x):
        return 2.05 * (x - best) - np.roll(x - best, 1) - np.roll(x - best, -1)

    def jac(x, rng, batch_size):
        return slope(x) + rng.normal(size=(batch_size, n))

    return Case({"jac": jac}, lambda x: slope(x) @ (x - best) / 2, n / np.sqrt(2.05**2 - 4))


def regression(n, data):
    """One record bends in one direction only."""
    best = data.normal(size=n) / np.sqrt(n)

    def jac(x, rng, batch_size):
        features = rng.normal(size=(batch_size, n))
        return features * (features @ (x - best) + rng.normal(size=batch_size))[:, None]

    return Case({"jac": jac}, lambda x: (x - best) @ (x - best) / 2, n)


def wind_bids(n, data):
    """Bids for hours of uniform wind. A shortfall costs more than a surplus earns, and the price
    falls with the total bid."""
    most, price = data.uniform(20, 200, n), data.uniform(30, 80, n)
    penalty, impact = price * data.uniform(1.5, 3, n), 20 / most.sum()
    share = most / penalty
    best = share * (price - impact * (share @ price) / (1 + impact * share.sum()))

    def jac(x, rng, batch_size):
        return impact * x.sum() - price + penalty * (rng.uniform(0, most, (batch_size, n)) < x)

    def value(x):
        return impact * x.sum() ** 2 / 2 - price @ x + (x**2 / share).sum() / 2

    arguments = {"jac": jac, "x0": most / 10, "bounds": Bounds(0, most)}
    return Case(arguments, lambda x: value(x) - value(best), penalty @ (best * (1 - best / most)))


def click_rates(n, data):
    """The logits of items that a visit shows with the chance 0.2, and whose sum is known."""
    rates = data.uniform(0.05, 0.6, n)
    best = logit(rates)

    def jac(x, rng, batch_size):
        shown = rng.random((batch_size, n)) < 0.2
        return shown * (expit(x) - (rng.random((batch_size, n)) < rates))

    def value(x):
        return 0.2 * (np.logaddexp(0, x) - rates * x).sum()

    total = LinearConstraint(np.ones((1, n)), best.sum(), best.sum())
    return Case({"jac": jac, "constraints": total}, lambda x: value(x) - value(best), n)


def order_sizes(n, data):
    """Economic order quantities over three orders of magnitude, with gamma demands."""
    demand, setup, holding = (
        10 ** data.uniform(0, 4, n),
        data.uniform(20, 100, n),
        10 ** data.uniform(-2, 0, n),
    )
    best = np.sqrt(2 * demand * setup / holding)

    def jac(x, rng, batch_size):
        return holding / 2 - demand * rng.gamma(2, 0.5, (batch_size, n)) * setup / x**2

    arguments = {"jac": jac, "x0": np.full(n, 100.0), "bounds": Bounds(1)}
    return Case(arguments, lambda x: holding @ ((x - best) ** 2 / x) / 2, holding @ best / 8)


def safety_levels(n, data):
    """The 95% quantiles of lognormal loads in unlike units, by the pinball loss."""
    median, spread = 10 ** data.uniform(0, 3, n), data.uniform(0.2, 0.6, n)
    best = median * np.exp(spread * ndtri(0.95))

    def jac(x, rng, batch_size):
        return ((median * rng.lognormal(0, spread, (batch_size, n)) < x) - 0.95) / median

    def value(x):
        z = np.log(x / median) / spread
        return (x / median) @ (ndtr(z) - 0.95) - np.exp(spread**2 / 2) @ ndtr(z - spread)

    arguments = {"jac": jac, "x0": median, "bounds": Bounds(median / 100)}
    trace = 0.95 * 0.05 * (spread * best / median).sum() / norm.pdf(ndtri(0.95))
    return Case(arguments, lambda x: value(x) - value(best), trace)


def advertising(n, data):
    """A budget over channels whose lognormal returns grow with the logarithm of their spending."""
    worth = data.lognormal(0, 0.7, n)
    best = 50 * worth

    def jac(x, rng, batch_size):
        return -worth * rng.lognormal(-0.32, 0.8, (batch_size, n)) / x

    budget = LinearConstraint(np.ones((1, n)), best.sum(), best.sum())
    arguments = {
        "jac": jac,
        "x0": np.full(n, best.mean()),
        "bounds": Bounds(0.1),
        "constraints": budget,
    }
    return Case(arguments, lambda x: worth @ np.log(best / x), np.expm1(0.64) * worth.sum())


def portfolio(n, data):
    """Mean and variance of long and short positions, from returns with a market factor."""
    beta, own, mean = data.uniform(0.5, 1.5, n), data.uniform(1, 3, n), data.normal(0, 0.1, n)
    covariance = np.outer(beta, beta) + np.diag(own**2)
    best = np.linalg.solve(covariance, mean)

    def jac(x, rng, batch_size):
        shocks = beta * rng.normal(size=(batch_size, 1)) + own * rng.normal(size=(batch_size, n))
        return shocks * (shocks @ x)[:, None] - mean

    return Case(
        {"jac": jac}, lambda x: (x - best) @ covariance @ (x - best) / 2, (n + 1) * mean @ best
    )


TUNING = (quadratic, three_factors, shelves, ball, wind_bids, order_sizes, chain, regression)
TUNING += (portfolio,)
HELD_OUT = (click_rates, safety_levels, advertising)


def solved(case, n, seed):
    options = {"seed": seed, "max_gradients": BUDGET, "optimality": 0}
    return minimize(None, **{"x0": np.zeros(n)} | case.arguments, options=options)


def line(problem, n, seeds):
    found = []
    for seed in range(seeds):
        case = problem(n, np.random.default_rng(seed))
        result = solved(case, n, seed)
        found.append([case.true_gap(result.x), result.gap, case.trace / 2 / BUDGET])
    tracemalloc.start()
    solved(case, n, 0)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    true, gap, limit = np.transpose(found)
    finite = np.isfinite(gap)
    name = problem.__name__ + "*" * (problem in HELD_OUT)
    return [
        name,
        n,
        np.median(true / limit),
        finite.sum(),
        (true <= gap)[finite].sum(),
        round(peak),
    ]


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--sizes", type=int, nargs="+", default=[301, 1000, 5000])
    flags.add_argument("--seeds", type=int, default=10)
    arguments = flags.parse_args()
    problems = (*TUNING, *HELD_OUT)
    lines = [line(problem, n, arguments.seeds) for problem in problems for n in arguments.sizes]
    header = ["problem", "variables", "error over the limit", "finite `gap`", "covering", "MB"]
    show(f"Of {arguments.seeds} seeds (* is held out)", header, lines)


if __name__ == "__main__":
    main()
