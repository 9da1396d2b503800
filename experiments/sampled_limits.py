"""Measures the limits of `suite=sampled`, and writes them into the package's limits.json.

Without names it measures the problems that the file lacks. Name a problem after changing it.
"""

import argparse
import json
import time

import numpy as np
from scipy.stats import binom

from offo_framework.benchmarks.judge.reference import minimizer, usual_solution
from offo_framework.benchmarks.sampled import CATALOGUE, limits
from offo_framework.benchmarks.sampled.builder import Sampled

DRAWS = 20_000
#: Replications go on for --seconds, within these bounds.
FEWEST, MOST = 41, 2001
METHOD = (
    "Replication r draws `draws` scenarios with NumPy's default generator and the seed [r, 2]. "
    "SLSQP minimizes their mean, starting at the true solution, whose value is `optimum`. `limit` "
    "is the median true gap of these minimizers, and `interval` its 95% interval from order "
    "statistics. A minimization that fails counts as an infinite gap. With sampled constraints, "
    "the squared distance to the solution, in the problem's units, stands for the gap."
)


def is_linear_in_scenarios(model: Sampled, solution: np.ndarray) -> bool:
    """Whether the gradient is. Many draws then have the minimizer of their mean, found faster."""
    rows = model.drawn(np.random.default_rng(0), 1000)
    return all(
        np.allclose(
            model.gradient(x, rows).mean(axis=0),
            model.gradient(x, rows.mean(axis=0)[None]),
            1e-9,
            0,
        )
        for x in (solution, np.array(model.x0, dtype=float))
    )


def measure(name: str, seconds: float) -> dict:
    model, solution = CATALOGUE[name](), usual_solution(name)
    objective = model.on(model.scenarios).objective
    averaged = model.means is None and is_linear_in_scenarios(model, solution.x)
    gaps, deadline = [], time.process_time() + seconds
    while len(gaps) < FEWEST or (len(gaps) < MOST and time.process_time() < deadline):
        draws = model.drawn(np.random.default_rng([len(gaps), 2]), DRAWS)
        found = minimizer(name, draws.mean(axis=0)[None] if averaged else draws, solution.x)
        if found is None:
            gaps.append(np.inf)
        elif model.means is None:
            gaps.append(objective(found.x) - solution.objective)
        else:
            gaps.append((((found.x - solution.x) / model.units) ** 2).sum())
    gaps.sort()
    outside = int(binom.ppf(0.025, len(gaps), 0.5))
    return {
        "limit": float(f"{np.median(gaps):.3g}"),
        "interval": [float(f"{gaps[rank]:.3g}") for rank in (outside - 1, -outside)],
        "replications": len(gaps),
        "failures": gaps.count(np.inf),
        "optimum": solution.objective,
    }


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("names", nargs="*", help="the problems to measure again")
    flags.add_argument("--seconds", type=float, default=20, help="processor time per problem")
    arguments = flags.parse_args()
    if strangers := set(arguments.names) - set(CATALOGUE):
        flags.error(f"there is no sampled problem {min(strangers)}")
    known = limits.measured()["problems"] if limits.FILE.exists() else {}
    for name in arguments.names or [name for name in CATALOGUE if name not in known]:
        known[name] = measure(name, arguments.seconds)
        print(name, known[name], flush=True)
        lines = ",\n".join(f'    "{key}": {json.dumps(known[key])}' for key in sorted(known))
        head = f'{{\n  "method": "{METHOD}",\n  "draws": {DRAWS},\n  "problems": {{\n'
        limits.FILE.write_text(f"{head}{lines}\n  }}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
