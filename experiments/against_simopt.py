"""`auto` on SimOpt's continuous problems, from values alone, beside SimOpt's own solvers.

Each solver has its defaults, the problem's own budget and 10 runs. SimOpt then evaluates each final
point, and normalizes its gap: 1 is the start, and 0 is the optimum or the best point found.

SimOpt needs an older NumPy, so run this in an environment of its own:

  python -m venv simopt-env && simopt-env/bin/pip install . simoptlib==1.2.4
  simopt-env/bin/python experiments/against_simopt.py
"""

import argparse
import json
import os
from pathlib import Path

import joblib
import numpy as np
from grid import show
from scipy.optimize import LinearConstraint

from offo_framework import minimize

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # the same numbers, sooner

RUNS, POST_REPLICATIONS = 10, 200
BOXED = (
    *("AMBULANCE-1", "CNTNEWS-1", "DYNAMNEWS-1", "EXAMPLE-1", "FIXEDSAN-1", "IRONORECONT-1"),
    *("MM1-1", "PARAMESTI-1", "SAN-1", "SSCONT-1"),
)
#: SimOpt states these constraints only as a test. Of its solvers, random search keeps them.
CONSTRAINTS = {
    "FACSIZE-2": lambda factors: LinearConstraint(
        factors["installation_costs"], -np.inf, factors["installation_budget"]
    ),
    "NETWORK-1": lambda factors: LinearConstraint(np.ones(len(factors["initial_solution"])), 1, 1),
}
PEERS = {"ASTRODF": "ASTRO-DF", "NELDMD": "Nelder-Mead"}
#: Two means are level within this many standard errors of their difference.
LEVEL = 2
#: The seeds of MRG32k3a lie below this.
MODULUS = 4_294_944_443


def simulator(problem):
    """One replication as a function of x and a NumPy generator, to be minimized."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    def fun(x, rng):
        seeds = rng.integers(1, MODULUS, (problem.model.n_rngs, 6)).tolist()
        solution = Solution(tuple(x.tolist()), problem)
        solution.attach_rngs([MRG32k3a(tuple(seed)) for seed in seeds], copy=False)
        problem.simulate(solution)
        return -problem.minmax[0] * float(solution.objectives[0, 0])

    return fun


def solve(problem, seed):
    factors = problem.factors
    return minimize(
        simulator(problem),
        factors["initial_solution"],
        bounds=list(zip(problem.lower_bounds, problem.upper_bounds, strict=True)),
        constraints=CONSTRAINTS[problem.name](factors) if problem.name in CONSTRAINTS else (),
        options={"max_evaluations": factors["budget"], "seed": seed},
    )


def experiment(name, solver):
    from simopt.experiment_base import ProblemSolver

    return ProblemSolver("RNDSRCH" if solver == "auto" else solver, name, create_pickle=False)


def final_points(name, solver, folder, again):
    """Of each run. They are kept in the folder."""
    path = folder / f"{name}-{solver}.json"
    if again or not path.exists():
        pair = experiment(name, solver)
        if solver == "auto":
            points = [solve(pair.problem, seed).x for seed in range(RUNS)]
        else:
            pair.run(RUNS, n_jobs=1)
            points = [path[-1] for path in pair.all_recommended_xs]
        path.write_text(json.dumps(np.array(points, dtype=float).tolist()), encoding="utf-8")
    return json.loads(path.read_text(encoding="utf-8"))


def normalized_gaps(name, points):
    """For each solver, a gap for each run, by SimOpt's post-replication and normalization."""
    from simopt.experiment_base import post_normalize

    pairs = {solver: experiment(name, solver) for solver in points}
    for solver, pair in pairs.items():
        pair.n_macroreps, pair.has_run = RUNS, True
        pair.all_recommended_xs = [[tuple(x)] for x in points[solver]]
        pair.all_intermediate_budgets = [[pair.problem.factors["budget"]]] * RUNS
        pair.post_replicate(POST_REPLICATIONS)
    post_normalize(list(pairs.values()), POST_REPLICATIONS)
    return {
        solver: np.array([curve.y_vals[-1] for curve in pair.progress_curves])
        for solver, pair in pairs.items()
    }


def error(gaps):
    return gaps.std(ddof=1) / np.sqrt(gaps.size)


def standing(gaps):
    """Against the better peer."""
    ours, best = gaps["auto"], min((gaps[peer] for peer in gaps if peer != "auto"), key=np.mean)
    lead, noise = best.mean() - ours.mean(), LEVEL * np.hypot(error(ours), error(best))
    return "ahead" if lead > noise else "level" if lead >= -noise else "behind"


def compare(names, peers, folder, again):
    gaps = {}
    for name in names:
        solvers = ("auto", *peers)
        points = {s: final_points(name, s, folder, again and s == "auto") for s in solvers}
        gaps[name] = normalized_gaps(name, points)
    lines = [
        [name, *(f"{g.mean():.4f} ± {error(g):.4f}" for g in each.values()), standing(each)]
        for name, each in gaps.items()
    ]
    if lines:
        means = [f"{np.mean([each[s] for each in gaps.values()]):.4f}" for s in solvers]
        good = sum(line[-1] != "behind" for line in lines)
        lines.append(["mean", *means, f"{good} of {len(lines)} level or ahead"])
        show("Normalized gaps", ["problem", "auto", *peers.values(), "auto is"], lines)


def main():
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    every = (*BOXED, *CONSTRAINTS)
    flags.add_argument("--problems", nargs="+", choices=every, default=every, metavar="NAME")
    flags.add_argument("--again", action="store_true", help="run auto again, but not the peers")
    flags.add_argument("--folder", type=Path, default=Path("multirun/against_simopt"))
    arguments = flags.parse_args()
    folder = arguments.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)  # SimOpt makes a folder of its own wherever it is imported
    with joblib.parallel_config(backend="sequential"):
        for names, peers in ((BOXED, PEERS), (CONSTRAINTS, {"RNDSRCH": "random search"})):
            compare([n for n in names if n in arguments.problems], peers, folder, arguments.again)


if __name__ == "__main__":
    main()
