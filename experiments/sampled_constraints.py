"""`auto` on constraints that can only be sampled. Each solve has 20,000 draws. The parts are

  whole        on `suite=sampled_constraints`, spending the whole budget
  defaults     the same, as it comes
  fixed_draws  SLSQP there, with its best number of draws for each problem
  *_sobol      the same with Sobol' draws, tuned again
  confidence   whether inequalities truly hold with confidence=0.95, and how far it backs off
  reach        whether a disc is called infeasible when it is empty, and only then
  general      beside Ipopt and SLSQP on CUTEst, with noise in the constraints and Jacobians

Of the first four, a part that is not run is shown as it was last measured in the folder.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np
import sampled
import sampled_plot
from grid import Protocol, parser, show
from sampled import BUDGET, kept, multiples, of, share
from scipy.optimize import NonlinearConstraint

from offo_framework import minimize, solve
from offo_framework.benchmarks.judge.reference import usual_solution
from offo_framework.benchmarks.sampled import CATALOGUE, CONSTRAINED, HELD_OUT
from offo_framework.problems.means import truth
from offo_framework.storage.sweep_folder import Row
from offo_framework.storage.table import is_false_success

KEPT = ("whole", "defaults", "fixed_draws", "fixed_draws_sobol")
CONFIDENCE = 0.95
#: An inequality is active at the solution within this many standard errors of the budget's mean.
ACTIVE = 0.01
LEVELS, BATCHES = (1e-6, 1e-4, 1e-2), (100, 400)
#: A solve is within the noise if the judge finds it feasible, and its true gap is at most this
#: many times the level, relative to max(1, |f|).
WITHIN = 3
PEERS = {
    "Ipopt": ["solver=ipopt_lbfgs", "+solver.options.limited_memory_max_history=50"],
    "SLSQP": ["solver=slsqp"],
}


def figures(results: sampled.Results) -> dict[str, object]:
    ours, plain, theirs = (multiples(results[part]) for part in ("whole", *KEPT[2:]))
    found: dict[str, object] = {}
    for name, errors in (("auto", ours), ("fixed_draws", plain), ("fixed_draws_sobol", theirs)):
        found[f"{name}: median problem"] = statistics.median(errors.values()) if errors else None
        found[f"{name}: worst problem"] = max(errors.values(), default=None)
    both, rows = ours.keys() & theirs.keys(), results["defaults"]
    return found | {
        "ahead of the latter": f"{sum(ours[name] < theirs[name] for name in both)} of {len(both)}",
        **{
            f"defaults: {name} covers": share(rows, itemgetter(f"{name}_covered"))
            for name in ("violation", "x", "gap")
        },
        "defaults: successes": share(rows, itemgetter("success")),
        "defaults: false successes": share(rows, is_false_success),
        "defaults: called infeasible": share(rows, lambda row: row["status"] == "infeasible"),
    }


def suite(protocol: Protocol, names: Sequence[str], due: Sequence[str]) -> None:
    results = {
        part: of(
            kept(
                protocol.folder / f"{part}.json",
                sampled.run(part, replace(protocol, stride=1), names) if part in due else [],
            ),
            *names,
        )
        for part in KEPT
    }
    groups = {"all": names, "tuning": [name for name in names if name not in HELD_OUT]}
    groups["held out"] = [name for name in names if name in HELD_OUT]
    columns = [figures({p: of(r, *group) for p, r in results.items()}) for group in groups.values()]
    lines = ([figure, *(column[figure] for column in columns)] for figure in columns[0])
    show("Squared distances as multiples of the limit, and the account", ["", *groups], lines)
    errors = {part: multiples(rows) for part, rows in results.items()}
    keys = ("success", "violation_covered", "x_covered", "gap_covered")
    lines = (
        [
            name + "*" * (name in HELD_OUT),
            *(column.get(name) for column in errors.values()),
            *(share(of(results["defaults"], name), itemgetter(key)) for key in keys),
        ]
        for name in names
    )
    show("By problem (* is held out)", ["problem", *errors, *keys], lines)
    if errors["whole"] and errors["fixed_draws"]:
        series = {
            "auto, untuned": errors["whole"],
            sampled.PEERS["fixed_draws"]: errors["fixed_draws"],
        }
        sampled_plot.save(series, f"{BUDGET:,} draws", protocol.folder / "sampled_constraints")


def backing_off(name: str, seeds: int) -> list[tuple[bool, float, float]]:
    """For each seed: whether all the sampled inequalities hold, the median room that the active
    ones have in standard errors, and the violation of the exact constraints."""
    problem = CATALOGUE[name]().problem(name)
    true, best = truth(problem), usual_solution(name).x
    ranged = problem.sampled & (problem.constraint_lower < problem.constraint_upper)

    def room(x: np.ndarray) -> np.ndarray:
        values = true.constraints(x)
        return np.minimum(values - true.constraint_lower, true.constraint_upper - values)

    errors = np.zeros(problem.m)
    draws = problem.sample_constraints(best, np.random.default_rng(0), BUDGET)
    errors[problem.sampled] = draws.std(axis=0) / math.sqrt(BUDGET)
    active = ranged & (room(best) < ACTIVE * errors)
    found = []
    for seed in range(seeds if active.any() else 0):
        options = {"seed": seed, "confidence": CONFIDENCE, "max_gradients": BUDGET}
        left = room(solve(problem, options=options).x)
        exact = -left[~problem.sampled].min(initial=0.0)
        found.append((left[ranged].min() >= 0, np.median(left[active] / errors[active]), exact))
    return found


def confidence(protocol: Protocol, names: Sequence[str]) -> None:
    runs = {name: found for name in names if (found := backing_off(name, protocol.seeds))}
    for label, held_out in (("all", (False, True)), ("tuning", (False,)), ("held out", (True,))):
        runs[label] = [r for n in names if (n in HELD_OUT) in held_out for r in runs.get(n, [])]
    lines = []
    for name, found in runs.items():
        if found:
            holds, room, exact = np.transpose(found)
            lines.append([name, 100 * holds.mean(), float(np.median(room)), f"{exact.max():.0e}"])
    header = ["problem", "hold, %", "median back-off", "largest exact violation"]
    show(f"With confidence={CONFIDENCE}", header, lines)


def reach(protocol: Protocol) -> None:
    """The mean of |x - ξ|² is |x|² + 2, and one draw's standard deviation is at least 2."""

    def offsets(x: np.ndarray, rng: np.random.Generator, batch_size: int) -> np.ndarray:
        return x - rng.standard_normal((batch_size, 2))

    def is_called_infeasible(top: float, seed: int) -> bool:
        disc = NonlinearConstraint(
            lambda x, rng, batch_size: (offsets(x, rng, batch_size) ** 2).sum(axis=1),
            -np.inf,
            top,
            jac=lambda x, rng, batch_size: 2 * offsets(x, rng, batch_size),
        )
        result = minimize(
            np.sum, [3, 1], jac=np.ones_like, constraints=disc, options={"seed": seed}
        )
        return result.reason == "infeasible"

    seeds = range(protocol.seeds)
    lines = (
        [top, f"{sum(is_called_infeasible(top, seed) for seed in seeds)} of {len(seeds)}"]
        for top in (0.0, 1.0, 1.8, 1.9, 2.02, 2.1, 3.0)
    )
    show("The mean of |x - ξ|² is capped, and its least value is 2", ["cap", "infeasible"], lines)


def is_within(row: Row, level: float) -> bool:
    gap = row["true_gap"]  # which is known only where the judge finds the point feasible
    return gap is not None and gap <= WITHIN * level * max(1.0, abs(row["objective"]))


def general(protocol: Protocol) -> None:
    """Each peer has the better of its batches. Replay is used by all three, or by none."""
    lines = []
    for replay in ("false", "true"):
        for level in LEVELS:
            noise = ["noise=constraints", f"noise.constraint_level={level}", "withhold=[hessian]"]
            grid = {("auto", 0): ["solver=auto", f"sampling.replay={replay}", *noise]}
            grid |= {
                (peer, batch): [*keys, f"solver.batch={batch}", f"solver.replay={replay}", *noise]
                for peer, keys in PEERS.items()
                for batch in BATCHES
            }
            found = protocol.within("general").run(grid, "general", seeds=1)
            within = {
                key: 100 * statistics.fmean(is_within(r, level) for r in rows)
                for key, rows in found.items()
            }
            best = [max(within[peer, batch] for batch in BATCHES) for peer in PEERS]
            ours = found["auto", 0]
            account = [share(ours, f) for f in (is_false_success, itemgetter("violation_covered"))]
            lines.append([f"{level:.0e}", replay, len(ours), within["auto", 0], *best, *account])
    header = ["level", "replay", "problems", "auto", *PEERS, "false successes", "violation covered"]
    show("Solves that end within the noise of a solution, in %", header, lines)


def main() -> None:
    parts = [*KEPT, "confidence", "reach", "general"]
    flags = parser(__doc__, "sampled_constraints")
    flags.add_argument("--only", nargs="*", choices=parts, default=parts, help="the parts to run")
    arguments = flags.parse_args()
    protocol = Protocol(seeds=30 if arguments.full else 10).scaled(arguments)
    names = [name for name in CATALOGUE if name in CONSTRAINED][:: protocol.stride]
    suite(protocol, names, arguments.only)
    if "confidence" in arguments.only:
        confidence(protocol, names)
    if "reach" in arguments.only:
        reach(protocol)
    if "general" in arguments.only:
        general(Protocol(5, 1 if arguments.full else 5).scaled(arguments))


if __name__ == "__main__":
    main()
