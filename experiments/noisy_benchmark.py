"""The benchmark by which a change to `auto`'s noisy side is judged, on fixed seeds.

Run it before and after the change, in two folders, and name the first in `--against`. The parts are

  sampled      `suite=sampled` with exact constraints; errors are multiples of the limit
  constraints  `suite=sampled_constraints`, likewise
  costly       `suite=costly`; errors are shares of the first gap
  general      every third problem of `general` at 50% noise, with two seeds; errors are relative

All have `auto`'s defaults. A part that is not run is shown as it was last measured in the folder.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from pathlib import Path

from costly import error as share_of_first_gap
from grid import Protocol, parser, show
from sampled import kept, of, share

from offo_framework.benchmarks import costly, sampled
from offo_framework.storage.sweep_folder import Row
from offo_framework.storage.table import is_false_success, limit_multiple

#: An answer is as good as the samples allow within so many times the limit.
NEAR_LIMIT = 5
#: A smaller relative gap on `general` counts as this.
LEAST = 1e-9
HELD_OUT = sampled.HELD_OUT | costly.HELD_OUT


def relative_gap(row: Row) -> float:
    known = row["true_gap"] is not None
    return max(row["true_gap"] / max(1.0, abs(row["objective"])), LEAST) if known else math.inf


ERRORS: dict[str, Callable[[Row], float]] = {
    "sampled": limit_multiple,
    "constraints": limit_multiple,
    "costly": share_of_first_gap,
    "general": relative_gap,
}


def run(part: str, protocol: Protocol, changes: Sequence[str]) -> list[Row]:
    protocol, keys = protocol.within(part), ["solver=auto", *changes]
    if part == "general":
        keys += ["noise=gaussian50", "withhold=[objective,hessian]"]
        protocol = replace(protocol, stride=3 * protocol.stride, seeds=2, time_limit=5)
    exact = [name for name in sampled.CATALOGUE if name not in sampled.CONSTRAINED]
    suite = {"sampled": exact, "constraints": "sampled_constraints"}.get(part, part)
    return protocol.run({"": keys}, suite)[""]


def errors(part: str, rows: Sequence[Row]) -> dict[str, float]:
    """Each problem's median."""
    names = dict.fromkeys(row["problem"] for row in rows)
    return {name: statistics.median(map(ERRORS[part], of(rows, name))) for name in names}


def figures(part: str, rows: Sequence[Row]) -> dict[str, object]:
    found = errors(part, rows)
    unseen = [error for name, error in found.items() if name in HELD_OUT]
    finite = [row for row in rows if None not in (row["gap"], row["gap_covered"])]
    good = [row for row in rows if limit_multiple(row) <= NEAR_LIMIT]
    return {
        "median problem": f"{statistics.median(found.values()):.3g}",
        "held out": f"{statistics.median(unseen):.3g}" if unseen else "",
        "worst problem": f"{max(found.values()):.3g}",
        "accurate": share([row for row in rows if part == "general"], itemgetter("accurate")),
        "gap finite": share(rows, lambda row: row["gap"] is not None),
        "covers": share(finite, itemgetter("gap_covered")),
        "successes": share(rows, itemgetter("success")),
        "near the limit": share(good, itemgetter("success")),
        "false": share(rows, is_false_success),
    }


def main() -> None:
    flags = parser(__doc__, "noisy_benchmark")
    flags.add_argument("--only", nargs="*", choices=ERRORS, default=ERRORS, help="the parts to run")
    flags.add_argument("--against", type=Path, help="the folder of an earlier run")
    flags.add_argument("--set", nargs="*", default=[], metavar="KEY=VALUE", help="overrides")
    arguments = flags.parse_args()
    protocol, lines = Protocol(seeds=10).scaled(arguments), {}
    for part in ERRORS:
        fresh = run(part, protocol, arguments.set) if part in arguments.only else []
        now = kept(protocol.folder / f"{part}.json", fresh)
        before = kept(arguments.against / f"{part}.json") if arguments.against else []
        named = {f"{part}, before": before, part: now}
        lines |= {label: figures(part, rows) for label, rows in named.items() if rows}
        if now and before:
            old, new = errors(part, before), errors(part, now)
            ratios = [new[name] / old[name] for name in new if 0 < old.get(name, 0) < math.inf]
            print(f"{part}: the median problem's error is {statistics.median(ratios):.2f} times")
    header = next(iter(lines.values()), {})
    show(str(protocol), ["", *header], ([label, *line.values()] for label, line in lines.items()))


if __name__ == "__main__":
    main()
