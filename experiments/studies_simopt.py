"""`Study` on SimOpt's problems with stochastic constraints or whole numbers, beside its solvers.

Each solver has its defaults and the problem's own budget, and `Study` has `confidence=0.95`. Each
returned point is then run on fresh seeds, which all points share. One that breaks a constraint by
more than two standard errors of those runs scores no better than the worst point that does not. A
score is a share of the way from the best solver's mean, 0, to that point or the start, 1.

SimOpt needs an older NumPy, so run this in an environment of its own:

  python -m venv simopt-env && simopt-env/bin/pip install . simoptlib==1.2.4
  simopt-env/bin/python experiments/studies_simopt.py
"""

import argparse
import json
import os
from pathlib import Path

import joblib
import numpy as np
from against_simopt import LEVEL, MODULUS, error, standing
from grid import show

from offo_framework import Integer, Mean, Study

#: Each problem's solvers besides random search. HOTEL-1 has more than 20 variables.
PEERS = {
    **dict.fromkeys(("CHESS-1", "CONTAM-2", "FACSIZE-1", "SAN-2"), ("FCSA",)),
    **dict.fromkeys(("DUALSOURCING-1", "EXAMPLE-2"), ("DASSO",)),
    **dict.fromkeys(("AMUSEMENTPARK-1", "CONTAM-1", "IRONORE-1", "RMITD-1"), ()),
    "TABLEALLOCATION-1": (),
}
#: SimOpt states these constraints only as a test. Each is at most 0.
EXACT = {
    "AMUSEMENTPARK-1": lambda x, model: x.sum() - model["park_capacity"],
    "RMITD-1": lambda x, model: np.diff(x),
    "TABLEALLOCATION-1": lambda x, model: x @ model["table_cap"] - model["capacity"],
}
#: Of its variables, only the stock is whole.
MIXED = {"IRONORE-1": [False, True, False, False]}
REPLICATIONS = 200


def replicate(problem, x, rng):
    """The objective as it is minimized, and the stochastic constraints, which are at most 0."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    seeds = rng.integers(1, MODULUS, (problem.model.n_rngs, 6)).tolist()
    solution = Solution(tuple(x), problem)
    solution.attach_rngs([MRG32k3a(tuple(seed)) for seed in seeds], copy=False)
    problem.simulate(solution)
    limits = solution.stoch_constraints[0] if problem.n_stochastic_constraints else ()
    return [-problem.minmax[0] * solution.objectives[0, 0], *limits]


def solve(name, problem, seed):
    whole = MIXED.get(name, [problem.variable_type.name == "DISCRETE"] * problem.dim)
    sides = zip(whole, problem.lower_bounds, problem.upper_bounds, strict=True)
    variables = {f"x{k}": Integer(*s) if w else s for k, (w, *s) in enumerate(sides)}
    outputs = [f"y{k}" for k in range(1 + problem.n_stochastic_constraints)]

    def exact(x):
        return EXACT[name](np.array(list(x.values())), problem.model.factors)

    study = Study(
        variables,
        start=dict(zip(variables, problem.factors["initial_solution"], strict=True)),
        minimize=Mean(outputs[0]),
        subject_to=[Mean(each) <= 0 for each in outputs[1:]] + [exact] * (name in EXACT),
        budget=problem.factors["budget"],
        options={"seed": seed, "confidence": 0.95},
    )
    result = study.run(
        lambda x, rng: dict(zip(outputs, replicate(problem, x.values(), rng), strict=True))
    )
    return list(result.variables.values())


def judged(problem, x):
    """The objective, and whether the constraints hold."""
    runs = np.array([replicate(problem, x, np.random.default_rng(k)) for k in range(REPLICATIONS)])
    means, errors = runs.mean(axis=0), runs.std(axis=0, ddof=1) / np.sqrt(REPLICATIONS)
    holds = (means <= LEVEL * errors)[1:].all() and problem.check_deterministic_constraints(x)
    return [means[0], bool(holds)]


def outcomes(name, solver, seeds, folder):
    """Of each run. They are kept in the folder. A crash counts as the start."""
    from simopt.experiment_base import ProblemSolver

    path = folder / f"{name}-{solver}-{seeds}.json"
    if not path.exists():
        pair = ProblemSolver(solver if solver.isupper() else "RNDSRCH", name, create_pickle=False)
        points = [pair.problem.factors["initial_solution"]]
        try:
            if solver == "auto":
                points = [solve(name, pair.problem, seed) for seed in range(seeds)]
            elif solver != "start":
                pair.run(seeds, n_jobs=1)
                points = [path[-1] for path in pair.all_recommended_xs]
        except Exception as crash:
            print(f"{solver} on {name}: {crash!r}")
            points *= seeds
        found = {x: judged(pair.problem, x) for x in set(map(tuple, points))}
        path.write_text(json.dumps([found[tuple(x)] for x in points]), encoding="utf-8")
    return np.array(json.loads(path.read_text(encoding="utf-8"))).T


def line(name, solvers, seeds, folder):
    (start,), _ = outcomes(name, "start", 1, folder)
    found = {solver: outcomes(name, solver, seeds, folder) for solver in solvers}
    worst = max([start, *(value for values, ok in found.values() for value in values[ok > 0])])
    scores = {s: np.where(ok, y, np.maximum(y, worst)) for s, (y, ok) in found.items()}
    best = min(each.mean() for each in scores.values())
    scores = {s: (each - best) / (worst - best or 1.0) for s, each in scores.items()}
    peer = min(solvers[1:], key=lambda solver: scores[solver].mean())
    cells = [
        f"{scores[s].mean():.3f} ± {error(scores[s]):.3f}, {found[s][1].mean():.0%}"
        for s in ("auto", peer)
    ]
    return [name, cells[0], peer, cells[1], standing(scores)]


def main():
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--problems", nargs="+", choices=PEERS, default=PEERS, metavar="NAME")
    flags.add_argument("--seeds", type=int, default=20)
    flags.add_argument("--folder", type=Path, default=Path("multirun/studies_simopt"))
    arguments = flags.parse_args()
    folder = arguments.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)  # SimOpt makes a folder of its own wherever it is imported
    with joblib.parallel_config(backend="sequential"):
        lines = [
            line(name, ("auto", "RNDSRCH", *PEERS[name]), arguments.seeds, folder)
            for name in arguments.problems
        ]
    header = ["problem", "`Study`", "best peer", "its score", "`Study` is"]
    show("Mean score, and the share of points that meet the constraints", header, lines)
    print(f"{sum(each[-1] != 'behind' for each in lines)} of {len(lines)} level or ahead")


if __name__ == "__main__":
    main()
