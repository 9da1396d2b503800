"""The picture of `suite=sampled`: each solver's error on each problem, over the limit."""

import math
import statistics
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from offo_framework.benchmarks.sampled import CATALOGUE, HELD_OUT

#: The axis' ends. A larger multiple is drawn at the right end, as an arrow.
LEAST, MOST = 1e-4, 3000.0
_LOOKS = (("#0072B2", "o", 60), ("#D55E00", "s", 26), ("#009E73", "D", 24), ("0.55", "P", 26))


def save(series: Mapping[str, Mapping[str, float]], budget: str, path: Path) -> None:
    """``series`` has each solver's multiples by problem. The first orders the problems."""
    from matplotlib.figure import Figure

    from offo_framework.report import figures

    lead = next(iter(series.values()))
    names = sorted(lead, key=lambda name: (name in HELD_OUT, lead[name]))
    with figures.style():
        figure = Figure(figsize=(8, 1.5 + 0.23 * len(names)), layout="constrained")
        axes = figure.add_subplot(xscale="log")
        for (label, multiples), (colour, marker, size) in zip(series.items(), _LOOKS, strict=False):
            values = np.clip([multiples.get(name, math.nan) for name in names], LEAST, MOST)
            label = f"{label} (median {statistics.median(multiples.values()):.2g})"
            look = {"color": colour, "s": size, "zorder": 4 if multiples is lead else 3}
            shown, rows = np.where(values < MOST, values, math.nan), np.arange(len(names))
            axes.scatter(
                shown, rows, marker=marker, label=label, edgecolors="white", lw=0.4, **look
            )
            axes.scatter(values[values == MOST], rows[values == MOST], marker=">", **look)
        axes.axvline(1, color="0.2", linewidth=1)
        axes.text(1, -0.75, "the limit", ha="center", va="bottom", color="0.2")
        if held_out := sum(name in HELD_OUT for name in names):
            top = len(names) - held_out - 0.5
            axes.axhspan(top, len(names), color="0.94", zorder=0)
            axes.text(LEAST, top + 0.2, "held out", va="top", color="0.35", style="italic")
        ticks = [f"{name.replace('_', ' ')} ({len(CATALOGUE[name]().x0)})" for name in names]
        axes.set_yticks(range(len(names)), ticks)
        axes.set(xlim=(LEAST / 1.2, MOST * 1.2), ylim=(len(names) - 0.4, -0.6))
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:,g}×")
        axes.set_xlabel(f"median error after {budget}, over the statistical limit")
        axes.set_ylabel("problem (variables)")
        figure.legend(loc="outside upper center", ncols=2, frameon=False, handletextpad=0.1)
        for suffix in (".pdf", ".png"):
            figure.savefig(path.with_suffix(suffix), dpi=130)
    print(f"\nPlot: {path.with_suffix('.png')}")
