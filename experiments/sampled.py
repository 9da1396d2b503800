"""`auto` against the statistical limit and two tuned peers, on `suite=sampled`.

The problems with sampled constraints are left to sampled_constraints.py.

Each solve has 20,000 samples. The parts are

  whole         auto, spending the whole budget
  defaults      auto as it comes
  gap           auto, asked for a gap of 10 times the problem's limit
  fixed_draws   with its best number of draws for each problem
  averaged_sgd  with its best step, decay, batch and tail for each problem
  *_sobol       each of those two with Sobol' draws, tuned again
  independent   `whole` with independent draws, and `gap_independent` the same of `gap`
  ablation      `whole` with each of the changes in ABLATIONS

A part that is not run is shown as it was last measured in the folder, even by older code.
"""

import json
import math
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from operator import itemgetter
from pathlib import Path

import sampled_peers
import sampled_plot
from grid import Protocol, parser, show

from offo_framework.benchmarks.sampled import CATALOGUE, CONSTRAINED, HELD_OUT
from offo_framework.benchmarks.sampled.builder import plan
from offo_framework.benchmarks.sampled.limits import limit
from offo_framework.measures.tolerances import OVERSHOOT
from offo_framework.storage import formats, table
from offo_framework.storage.sweep_folder import Row

BUDGET, GAP_MULTIPLE = 20_000, 10
COMMON = [f"stopping.max_gradients={BUDGET}", "curves=false"]
INDEPENDENT = "sequence=independent"
WHOLE = ["solver=auto", *COMMON, "stopping.optimality=0"]
#: Each label's overrides, which are added to those of `whole`.
ABLATIONS = {
    "no common random numbers": ["sampling.replay=false"],
    "no recursive estimator": ["sampling=adaptive"],
    "secants in place of finite differences": ["hessian=noise_aware"],
    "no damping": ["sampling.damping=0"],
    "no caution": ["hessian=replayed", "hessian.caution=0"],
    "no scaling": ["scaling=none"],
}
PEERS = {
    "averaged_sgd_sobol": "averaged SGD, tuned, Sobol'",
    "fixed_draws_sobol": "fixed draws + SLSQP, tuned, Sobol'",
    "averaged_sgd": "averaged SGD, tuned",
    "fixed_draws": "fixed draws + SLSQP, tuned",
}
COLUMNS = ("whole", "defaults", "independent", *PEERS)
PARTS = (*COLUMNS, "gap", "gap_independent", "ablation")
#: A smooth problem is also narrow with up to so many random numbers in a draw.
NARROW = 12

#: The rows of each part. An ablation's label is in its rows.
Results = Mapping[str, Sequence[Row]]


def run(part: str, protocol: Protocol, names: Sequence[str]) -> list[Row]:
    protocol = protocol.within(part)
    if part in PEERS:
        peer, sobol = part.removesuffix("_sobol"), part.endswith("_sobol")
        common, search = (
            COMMON + ["sequence=sobol"] * sobol,
            sampled_peers.search(peer, BUDGET, sobol),
        )
        return sampled_peers.measure(peer, protocol, names, common, search)
    if part.startswith("gap"):
        common = ["solver=auto", *COMMON] + [INDEPENDENT] * (part != "gap")
        asked = {name: f"stopping.gap={GAP_MULTIPLE * limit(name, BUDGET):.3e}" for name in names}
        grid = {name: [*common, asked[name], f"suite=[{name}]"] for name in names}
        return [row for rows in protocol.run(grid, None).values() for row in rows]
    grid = {
        "whole": {"": WHOLE},
        "independent": {"": [*WHOLE, INDEPENDENT]},
        "defaults": {"": ["solver=auto", *COMMON]},
        "ablation": {label: [*WHOLE, *changes] for label, changes in ABLATIONS.items()},
    }[part]
    found = protocol.run(grid, list(names)) if grid else {}
    return [row | {"label": label} for label, rows in found.items() for row in rows]


def kept(path: Path, fresh: Sequence[Row] = ()) -> list[Row]:
    """A part's latest rows. Fresh ones replace those of the same problems."""
    rows = json.loads(path.read_text(encoding="utf-8"))["rows"] if path.exists() else []
    if fresh:
        again = {row["problem"] for row in fresh}
        rows = [*(row for row in rows if row["problem"] not in again), *fresh]
        formats.write_json(path, {"rows": rows})
    return rows


def of(rows: Sequence[Row], *names: str) -> list[Row]:
    return [row for row in rows if row["problem"] in names]


def multiples(rows: Sequence[Row]) -> dict[str, float]:
    """Each problem's median multiple of the limit."""
    names = dict.fromkeys(row["problem"] for row in rows)
    return {name: statistics.median(map(table.limit_multiple, of(rows, name))) for name in names}


def share(rows: Sequence[Row], holds: Callable[[Row], object]) -> str:
    """Among the rows in which it is known."""
    known = [float(value) for value in map(holds, rows) if value is not None]
    return f"{100 * statistics.fmean(known):.1f}%" if known else ""


def slack(rows: Sequence[Row]) -> float | None:
    """The median of `gap` over the true gap. No bound, and no true gap, count as infinite."""
    ratios = [r["gap"] / r["true_gap"] if r["gap"] and r["true_gap"] else math.inf for r in rows]
    return statistics.median(ratios) if ratios else None


@cache
def is_smooth_and_narrow(name: str) -> bool:
    model = CATALOGUE[name]()
    return not model.kinks and model.draw is not None and plan(model.drawn)[0] <= NARROW


def median(values: Iterable[float]) -> float | None:
    return statistics.median(values) if (values := list(values)) else None


def samples_saved(results: Results) -> float | None:
    """The factor on the median problem, for a wanted gap."""
    spent = [
        {name: median(r["gradient_samples"] for r in of(results[part], name)) for name in CATALOGUE}
        for part in ("gap_independent", "gap")
    ]
    return median(spent[0][n] / spent[1][n] for n in CATALOGUE if spent[0][n] and spent[1][n])


def headline(results: Results) -> dict[str, object]:
    """Shares are of all runs: one without an interval or a true gap is not covered."""
    errors = {part: multiples(rows) for part, rows in results.items()}
    figures: dict[str, object] = {}
    for part in COLUMNS:
        values = errors[part].values()
        figures[f"{part}: multiple of the limit, median problem"] = median(values)
        figures[f"{part}: multiple of the limit, worst problem"] = max(values, default=None)
    compared = [name for name in errors["whole"] if all(name in errors[peer] for peer in PEERS)]
    ahead = sum(all(errors["whole"][n] < errors[peer][n] for peer in PEERS) for n in compared)
    defaults = results["defaults"]
    smooth = [row for row in defaults if not CATALOGUE[row["problem"]]().kinks]
    figures |= {
        "whole: problems ahead of every peer": f"{ahead} of {len(compared)}" if compared else "",
        f"whole: median smooth problem with up to {NARROW} numbers": median(
            error for name, error in errors["whole"].items() if is_smooth_and_narrow(name)
        ),
        "whole: gap covers": share(results["whole"], itemgetter("gap_covered")),
        "whole: x_error covers": share(results["whole"], itemgetter("x_covered")),
        "whole: gap over the true gap, median": slack(results["whole"]),
        "gap: samples with independent draws over those with Sobol'": samples_saved(results),
        "defaults: gap covers": share(defaults, lambda row: row["gap_covered"]),
        "defaults: gap over the true gap, median": slack(defaults),
        "defaults: x_error covers, smooth problems": share(smooth, lambda row: row["x_covered"]),
    }
    for part in ("defaults", "gap"):
        rows = results[part]
        figures |= {
            f"{part}: successes": share(rows, lambda row: row["success"]),
            f"{part}: false successes": share(rows, table.is_false_success),
            f"{part}: false successes with the true gap over 3 gap": share(rows, understated),
        }
    return figures


def understated(row: Row) -> bool:
    known = None not in (row["gap"], row["true_gap"])
    return row["success"] and known and row["true_gap"] > OVERSHOOT * row["gap"]


def show_headline(results: Results, groups: Mapping[str, Sequence[str]]) -> None:
    columns = [
        headline({p: of(rows, *names) for p, rows in results.items()}) for names in groups.values()
    ]
    lines = ([figure, *(column[figure] for column in columns)] for figure in columns[0])
    show(f"With {BUDGET:,} samples", ["figure", *groups], lines)


def show_problems(results: Results, names: Sequence[str]) -> None:
    errors = {part: multiples(results[part]) for part in COLUMNS}
    lines = []
    for name in names:
        rows, asked = of(results["defaults"], name), of(results["gap"], name)
        lines.append(
            [
                name + "*" * (name in HELD_OUT),
                len(CATALOGUE[name]().x0),
                f"{limit(name, BUDGET):.1e}",
                *(column.get(name) for column in errors.values()),
                f"{statistics.median(r['gradient_samples'] or 0 for r in rows):.0f}"
                if rows
                else "",
                *(share(rows, itemgetter(key)) for key in ("success", "gap_covered", "x_covered")),
                slack(rows),
                share(rows, table.is_false_success),
                share(asked, itemgetter("success")),
                share(asked, table.is_false_success),
            ]
        )
    header = ["problem", "n", "limit", *errors, "samples", "success", "gap covers", "x covers"]
    header += ["gap ratio", "false", "gap: success", "gap: false"]
    show("Median multiples of the limit, then the defaults' account (* is held out)", header, lines)
    chosen = {(row["problem"], peer): row["setting"] for peer in PEERS for row in results[peer]}
    texts = {key: " ".join(f"{k}={v:g}" for k, v in each.items()) for key, each in chosen.items()}
    lines = [[name, *(texts.get((name, peer)) for peer in PEERS)] for name in names]
    if chosen:
        show("The peers' settings", ["problem", *PEERS], lines)


def show_ablation(results: Results) -> None:
    variants = {"auto": results["whole"]} if results["whole"] else {}
    for label in dict.fromkeys(row["label"] for row in results["ablation"]):
        variants[label] = [row for row in results["ablation"] if row["label"] == label]
    lines = []
    for label, rows in variants.items():
        values = multiples(rows).values()
        spread = [statistics.median(values), max(values), sum(value > 10 for value in values)]
        lines.append([label, *spread, share(rows, itemgetter("gap_covered"))])
    header = ["variant", "median problem", "worst problem", "problems above 10", "gap covers"]
    show("Ablation: multiples of the limit, spending the whole budget", header, lines)


def main() -> None:
    flags = parser(__doc__, "sampled")
    flags.add_argument("--only", nargs="*", choices=PARTS, help="the parts to run; none only shows")
    every = [name for name in CATALOGUE if name not in CONSTRAINED]
    flags.add_argument("--problems", nargs="+", choices=every, metavar="NAME", help="just these")
    arguments = flags.parse_args()
    protocol = Protocol(seeds=30 if arguments.full else 10).scaled(arguments)
    names = (arguments.problems or every)[:: protocol.stride]
    if missing := [name for name in names if limit(name, BUDGET) is None]:
        flags.error(f"{missing[0]} has no limit yet. Run experiments/sampled_limits.py.")
    results = {}
    for part in PARTS:
        due = arguments.only is None or part in arguments.only
        fresh = run(part, replace(protocol, stride=1), names) if due else []
        results[part] = of(kept(protocol.folder / f"{part}.json", fresh), *names)
    held_out = [name for name in names if name in HELD_OUT]
    tuning = [name for name in names if name not in HELD_OUT]
    print(f"{len(names)} problems, {len(held_out)} of them held out. {protocol}")
    show_headline(results, {"all": names, "tuning": tuning, "held out": held_out})
    show_problems(results, names)
    if results["ablation"]:
        show_ablation(results)
    labels = {"whole": "auto, untuned"} | {peer: PEERS[peer] for peer in list(PEERS)[:3]}
    if series := {label: multiples(results[p]) for p, label in labels.items() if results[p]}:
        sampled_plot.save(series, f"{BUDGET:,} samples", protocol.folder / "sampled")


if __name__ == "__main__":
    main()
