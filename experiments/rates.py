"""The complexity theorems of ADSWITCH, ADIC, STRADIC and inexact restoration, beside runs.

The first three bound the mean of ω_T + ‖c‖ over k iterations by κ / √k. The last reaches the
violation ε within O(1/ε) iterations, and the stationarity ε within O(1/ε²). A slope is that of
the measure's logarithm against that of k, fitted to each problem. Needs the extra `cutest`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from grid import Protocol, parser, show
from scipy.stats import binom

from offo_framework.report import figures
from offo_framework.storage import curves, table

#: The first-order methods' iterations, and the first of them that a slope is fitted to.
ITERATIONS, FITTED_FROM = 2000, 200
#: Each one's suite, and the stride that leaves about two dozen problems.
FIRST_ORDER = {"adswitch": ("adswitch", 3), "adic": ("general", 14), "stradic": ("general", 14)}
NOISY = "noise=gaussian25"
SETTINGS = {
    "exact": ["noise=none"],
    "one sample": [NOISY],
    "norm test": [NOISY, "sampling=norm_test", "sampling.most=10000"],
}
#: Inexact restoration's measures, with the slopes of its bound. Below the floor is rounding.
BOUNDS, FLOOR = {"judge_violation": -1.0, "judge_stationarity": -0.5}, 1e-8


class Panel(NamedTuple):
    bound: float
    fitted_from: int
    #: Each problem's iterations and measure.
    lines: dict[str, tuple[np.ndarray, np.ndarray]]

    def slopes(self) -> dict[str, float]:
        """A problem needs three points."""
        found = {}
        for name, (k, values) in self.lines.items():
            if (fitted := k >= self.fitted_from).sum() >= 3:
                found[name] = np.polyfit(np.log(k[fitted]), np.log(values[fitted]), 1)[0]
        return found


def measured(protocol: Protocol, overrides: list[str], suite: str) -> dict[str, curves.Curve]:
    rows = protocol.run({"": overrides}, suite)[""]
    known = curves.read_curves(table.read_table(protocol.folder))
    return {row["problem"]: known[key] for row in rows if (key := curves.key(row)) in known}


def first_order(protocol: Protocol, solver: str, setting: str) -> Panel:
    suite, stride = FIRST_ORDER[solver]
    overrides = [f"solver={solver}", "stopping=fixed", "audit=true", *SETTINGS[setting]]
    overrides += [f"stopping.max_iterations={ITERATIONS}", f"stopping.max_gradients={10**9}"]
    overrides += [f"stride={stride}"] * (protocol.stride > 1)
    lines = {}
    for name, curve in measured(protocol.within(solver), overrides, suite).items():
        if (kept := curve.get("mean_criticality", 0 * curve["iteration"]) > 0).any():
            lines[name] = curve["iteration"][kept], curve["mean_criticality"][kept]
    return Panel(-0.5, FITTED_FROM, lines)


def restoration(protocol: Protocol, solver: str) -> dict[str, Panel]:
    """The least measure so far, until it reaches the floor. The start counts as k = 1."""
    overrides = [f"solver={solver}", "stopping=paper", "stopping.max_iterations=1000"]
    found, panels = measured(protocol.within(solver), overrides, "equality_bounds"), {}
    for measure, bound in BOUNDS.items():
        lines = {}
        for name, curve in found.items():
            values = curve[measure][:-1].copy()
            if measure == "judge_stationarity":  # both tolerances are to hold at one point
                values = np.maximum(values, curve["judge_violation"][:-1])
            least = np.fmin.accumulate(values).clip(FLOOR)
            kept = np.append(True, least[:-1] > FLOOR) & np.isfinite(least)
            if least[0] > FLOOR:
                lines[name] = curve["iteration"][:-1][kept] + 1, least[kept]
        panels[f"{solver}, {measure.removeprefix('judge_')}"] = Panel(bound, 1, lines)
    return panels


def line(label: str, panel: Panel) -> list[object]:
    """The median's 95% interval is from order statistics."""
    slopes = panel.slopes()
    ranked, outside = sorted(slopes.values()), max(int(binom.ppf(0.025, len(slopes), 0.5)), 1)
    interval = f"{ranked[outside - 1]:.2f} to {ranked[-outside]:.2f}"
    slower = sorted((name for name in slopes if slopes[name] > panel.bound), key=slopes.get)
    named = ", ".join(f"{name} {slopes[name]:.2f}" for name in slower)
    return [label, len(slopes), panel.bound, np.median(ranked), interval, len(slower), named]


def plot(panels: Mapping[str, Panel], columns: int, measure: str, path: Path) -> None:
    from matplotlib.figure import Figure

    with figures.style():
        rows = len(panels) // columns
        figure = Figure(figsize=(8, 2.3 * rows + 0.6), layout="constrained")
        grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        for axes, (label, panel) in zip(grid.flat, panels.items(), strict=True):
            slopes, last = panel.slopes(), max(k[-1] for k, _ in panel.lines.values())
            for name, (k, values) in panel.lines.items():
                colour = "#D55E00" if slopes.get(name, -np.inf) > panel.bound else "#0072B2"
                axes.loglog(k, values / values[0], color=colour, linewidth=0.8, alpha=0.6)
            axes.loglog([1, last], [1, last**panel.bound], "k--", label=f"slope {panel.bound:g}")
            axes.set_title(label)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter(lambda value, _: f"{value:g}")
            axes.legend(loc="upper right", frameon=False)
        grid[0, 0].set_ylim(max(grid[0, 0].get_ylim()[0], FLOOR), 30)
        figure.supxlabel("iteration k; an orange problem falls more slowly than the dashed bound")
        figure.supylabel(f"{measure}, over its first value")
        figure.savefig(path, dpi=130)
    print(f"Plot: {path}")


def main() -> None:
    arguments = parser(__doc__, "rates").parse_args()
    protocol = Protocol(time_limit=10, stride=1 if arguments.full else 3).scaled(arguments)
    means = {
        f"{solver}, {setting}": first_order(protocol, solver, setting)
        for solver in FIRST_ORDER
        for setting in SETTINGS
    }
    least = restoration(protocol, "ir") | restoration(protocol, "ir_sqp")
    header = ["run", "problems", "bound", "median slope", "95% interval", "slower", "which"]
    show("Fitted slopes", header, [line(*each) for each in (means | least).items()])
    plot(means, len(SETTINGS), "mean of ω_T + ‖c‖", protocol.folder / "rates.png")
    plot(least, len(BOUNDS), "least measure so far", protocol.folder / "rates_restoration.png")


if __name__ == "__main__":
    main()
