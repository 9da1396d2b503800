"""How fast each machine of a workshop should be, when only a simulation can say what that costs.

Orders arrive at random, and queue for the saw, the press and the paint booth in turn. Each hour
that an order takes costs 1, and a late order costs a fine. Speed is bought from one budget. The
simulation, which is written with SimPy, returns one noisy number that jumps with each fine.

    python examples/workshop.py
"""

import matplotlib.pyplot as plt
import numpy as np
import simpy
from scipy.optimize import LinearConstraint

from offo_framework import minimize

MACHINES = ("saw", "press", "paint booth")
#: The mean hours of work in an order at speed 1, and the price of that speed.
WORK, PRICES = np.array([0.4, 1.0, 0.6]), np.array([1.0, 1.5, 4.0])
BUDGET, ORDERS, DUE, FINE = 8.0, 40, 6.0, 5.0
#: A third of the budget for each machine.
START = BUDGET / 3 / PRICES


def lead_times(speeds, rng):
    """Each order's hours in the workshop. All is drawn first, so that runs at different speeds
    with equal generators meet the same orders."""
    arrivals = rng.exponential(1.0, ORDERS).cumsum()
    hours = rng.exponential(WORK, (ORDERS, len(MACHINES))) / speeds
    workshop, times = simpy.Environment(), []
    machines = [simpy.Resource(workshop) for _ in MACHINES]

    def order(arrival, needs):
        yield workshop.timeout(arrival)
        for machine, need in zip(machines, needs, strict=True):
            with machine.request() as turn:
                yield turn
                yield workshop.timeout(need)
        times.append(workshop.now - arrival)

    for arrival, needs in zip(arrivals, hours, strict=True):
        workshop.process(order(arrival, needs))
    workshop.run()
    return np.array(times)


def cost(speeds, rng):
    times = lead_times(speeds, rng)
    return np.mean(times + FINE * (times > DUE))


def main(workers=-1):
    trail = [(0, *START)]
    result = minimize(
        cost,
        START,
        bounds=[(0.2, None)] * len(MACHINES),
        constraints=LinearConstraint(PRICES, -np.inf, BUDGET),
        callback=lambda x, state: trail.append((state.nfev, *x)),
        options={"max_evaluations": 3000, "workers": workers, "disp": True},
    )

    figure, (progress, spread) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    calls, *paths = np.transpose([*trail, (result.nfev, *result.x)])
    for name, path in zip(MACHINES, paths, strict=True):
        progress.step(calls, path, where="post", label=name)
    title = f"The mean cost is within {result.gap:.2g} of its least, at 95%"
    progress.set(xlabel="calls of the simulation", ylabel="speed", title=title)
    progress.legend()
    for name, speeds in (("equal spending", START), ("found", result.x)):
        runs = [lead_times(speeds, np.random.default_rng(seed)) for seed in range(300)]
        times = np.concatenate(runs)
        label = f"{name}: {np.mean(times > DUE):.0%} late"
        spread.hist(times, np.linspace(0, 20, 41), density=True, alpha=0.6, label=label)
    spread.axvline(DUE, color="0.3", linestyle=":", label="due")
    spread.set(xlabel="an order's hours in the workshop", ylabel="share of orders, per hour")
    spread.legend()
    figure.savefig("workshop.png", dpi=120)
    return result


if __name__ == "__main__":
    main()
