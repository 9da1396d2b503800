"""The best portfolio under a cap on tail risk, where both return and risk can only be simulated.

The risk is the conditional value at risk (CVaR): the mean loss in the worst tenth of the years.
Rockafellar and Uryasev (2000) showed that it is at most a cap if, for some threshold t, the mean of
t + max(loss - t, 0) / 0.1 is. So the threshold is one more variable, and the cap is on a mean.

    python examples/capped_portfolio.py
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from offo_framework import minimize

ASSETS = ("bills", "bonds", "property", "shares", "small firms")
MEANS = np.array([0.02, 0.04, 0.06, 0.085, 0.105])
SPREADS = np.array([0.01, 0.06, 0.12, 0.17, 0.26])
#: How far each asset follows the market.
LOADINGS = np.array([0.0, 0.2, 0.5, 0.8, 0.7])
TAIL, CAPS = 0.1, (0.04, 0.08, 0.12, 0.16, 0.2)


def simulate(rng, years):
    """A row of returns for each year, with Student t tails."""
    market, own = rng.standard_normal((years, 1)), rng.standard_normal((years, len(ASSETS)))
    shocks = LOADINGS * market + np.sqrt(1 - LOADINGS**2) * own
    return MEANS + SPREADS * shocks / np.sqrt(rng.chisquare(6, (years, 1)) / 4)


def loss_gradients(x, rng, batch_size):
    return np.column_stack([-simulate(rng, batch_size), np.zeros(batch_size)])


def risks(x, rng, batch_size):
    losses = -simulate(rng, batch_size) @ x[:-1]
    return x[-1] + np.maximum(losses - x[-1], 0) / TAIL


def risk_gradients(x, rng, batch_size):
    """It is given the generator in the same state as ``risks``, and so sees the same years."""
    returns = simulate(rng, batch_size)
    in_tail = (-returns @ x[:-1] > x[-1]) / TAIL
    return np.column_stack([-returns * in_tail[:, None], 1 - in_tail])


def best_portfolio(cap):
    return minimize(
        None,
        [0.2, 0.2, 0.2, 0.2, 0.2, 0.0],
        jac=loss_gradients,
        bounds=[(0, 1)] * len(ASSETS) + [(None, None)],
        constraints=[
            LinearConstraint([1, 1, 1, 1, 1, 0], 1, 1),
            NonlinearConstraint(risks, -np.inf, cap, jac=risk_gradients),
        ],
        options={"seed": 0, "max_gradients": 100_000, "confidence": 0.95},
    )


def tail_risk(weights, returns):
    losses = np.sort(-returns @ weights)
    return losses[-int(TAIL * len(losses)) :].mean()


def main():
    results = {cap: best_portfolio(cap) for cap in CAPS}
    check = simulate(np.random.default_rng(1), 1_000_000)
    weights = np.array([result.x[:-1] for result in results.values()])
    found = [tail_risk(row, check) for row in weights]
    for cap, row, risk in zip(CAPS, weights, found, strict=True):
        print(f"cap {cap:.0%}: mean return {MEANS @ row:.2%}, risk on fresh years {risk:.2%}")
    print(results[0.12].message)

    figure, (frontier, shares) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    gaps = [100 * result.gap for result in results.values()]
    frontier.errorbar(
        100 * np.array(found),
        100 * weights @ MEANS,
        yerr=[np.zeros(len(gaps)), gaps],
        fmt="o-",
        capsize=3,
        label="portfolio found, and its gap to the best",
    )
    lines = [frontier.axvline(100 * cap, color="0.6", linestyle=":") for cap in CAPS]
    lines[0].set_label("cap")
    frontier.set(xlabel="mean loss in the worst tenth of years, %", ylabel="mean return, %")
    frontier.legend(loc="lower right", framealpha=1)
    for place, name in enumerate(ASSETS):
        errors = [100 * result.x_error[place] for result in results.values()]
        caps = 100 * np.array(CAPS) + 0.12 * (place - 2)
        shares.errorbar(caps, 100 * weights[:, place], yerr=errors, fmt="o-", ms=4, label=name)
    shares.set(xlabel="cap, %", ylabel="share, % (95% interval)", xticks=100 * np.array(CAPS))
    figure.legend(*shares.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig("capped_portfolio.png", dpi=120)
    return results


if __name__ == "__main__":
    main()
