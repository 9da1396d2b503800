"""STRADIC with one sample, and with `sampling=norm_test` and several lengths of memory.

On HS71 it gives the last iterate's distance from the optimum. On `general`, which needs the extra
`cutest`, it gives the samples until the judge's violation and stationarity are within 0.01.
"""

import math
import statistics

from grid import Protocol, parser, show

from offo_framework.storage import curves, table
from offo_framework.storage.sweep_folder import Row

OPTIMUM, TOLERANCE = 17.0140173, 0.01
COMMON = ["solver=stradic", "stopping=fixed", "noise=gaussian50"]
SETTINGS = {"one sample": []} | {
    f"memory {length}": ["sampling=norm_test", f"sampling.memory={length}"] for length in (0, 3, 10)
}


def first_hits(rows: list[Row], known: curves.Curves) -> dict[str, float]:
    hits = {}
    for row in rows:
        if (curve := known.get(curves.key(row))) is not None:
            met = (curve["judge_stationarity"] <= TOLERANCE) & (
                curve["judge_violation"] <= TOLERANCE
            )
            if met.any() and not met[0]:
                hits[row["problem"]] = curve["gradient_samples"][met.argmax()]
    return hits


def main() -> None:
    arguments = parser(__doc__, "norm_test").parse_args()
    protocol = Protocol(time_limit=5, stride=1 if arguments.full else 6).scaled(arguments)
    grid = {label: [*COMMON, *own] for label, own in SETTINGS.items()}
    ends = protocol.within("hs71").run(grid, ["hs71"], seeds=20)
    grid = {label: [*own, "stopping.max_iterations=2000"] for label, own in grid.items()}
    grid = {label: [*own, "stopping.max_gradients=200000"] for label, own in grid.items()}
    found = protocol.within("general").run(grid, "general")
    known = curves.read_curves(table.read_table(protocol.folder / "general"))
    hits = {label: first_hits(rows, known) for label, rows in found.items()}
    base, lines = hits["memory 0"], []
    for label, own in hits.items():
        ratios = [own[name] / base[name] for name in own.keys() & base.keys()]
        error = statistics.median(
            abs((row["objective"] or math.inf) - OPTIMUM) for row in ends[label]
        )
        reached = f"{len(own)} of {len(found[label])}"
        lines.append([label, error, reached, statistics.geometric_mean(ratios), len(ratios)])
    header = ["sampling", "HS71", "reached", "samples over memory 0", "on so many"]
    show(str(protocol), header, lines)


if __name__ == "__main__":
    main()
