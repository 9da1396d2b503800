"""The report's figures. Draw and save them within ``style()``."""

import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from offo_framework.arrays import Vector
from offo_framework.report import profiles
from offo_framework.report.comparison import Comparison, label
from offo_framework.report.convergence import COSTS
from offo_framework.report.hits import Hits
from offo_framework.report.intervals import Interval, attempted, reliability
from offo_framework.report.tables import MEASURES
from offo_framework.storage.sweep_folder import Row

#: Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^v"
WIDTH = 9.0
#: The most methods that a figure lists.
MOST_LISTED = 60


def style() -> AbstractContextManager[None]:
    settings: Any = {"text.parse_math": False, "text.usetex": False, "pdf.fonttype": 42}
    settings |= {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9}
    return matplotlib.rc_context(settings | {"axes.grid": True, "grid.alpha": 0.25})


def reliability_figure(comparison: Comparison) -> Figure | None:
    """None if the shares are all the same, or too many to be read."""
    conditions, names = comparison.groups, comparison.methods
    if not _shares_differ(comparison) or len(names) > MOST_LISTED:
        return None
    height = 1.1 + len(names) * (0.15 + 0.16 * len(conditions))
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.add_subplot()
    for index, methods in enumerate(conditions.values()):
        offset = 0.7 * ((index + 0.5) / len(conditions) - 0.5)
        shares = [reliability(methods.get(name, []), comparison.verdict) for name in names]
        values, reaches = _bars(shares)
        marks: dict[str, Any] = look(index, markers=True) | {"linestyle": "none"}
        axes.errorbar(values, np.arange(len(names)) + offset, xerr=reaches, elinewidth=1, **marks)
    axes.set_yticks(range(len(names)), [textwrap.fill(name, 45) for name in names])
    axes.set(xlim=(-2, 102), ylim=(len(names) - 0.5, -0.5), xlabel=_axis_name(comparison))
    axes.grid(axis="y", visible=False)
    legend(figure, list(conditions), list(conditions), markers=True)
    return figure


def noise_figure(comparison: Comparison) -> Figure | None:
    """Against the level if the conditions differ in nothing else, and otherwise by name."""
    many = len(comparison.methods) > len(_COLOURS) * len(_DASHES)
    if len(comparison.groups) < 2 or many or not _shares_differ(comparison):
        return None
    noises = {c.folder.name: c.config["noise"] for c in comparison.table.configurations}
    found = {
        label(row, comparison.condition_keys): noises[row["configuration"]]
        for row in comparison.table.rows
    }
    levels = {name: 100 * float(noise.get("level", 0)) for name, noise in found.items()}
    by_level = len(set(levels.values())) == len(levels) and all(
        noise["option"].startswith(("none", "gaussian")) for noise in found.values()
    )
    places = levels if by_level else {name: float(index) for index, name in enumerate(found)}
    points = defaultdict(list)
    for condition in sorted(places, key=places.__getitem__):
        for method, rows in comparison.groups[condition].items():
            if attempted(rows):
                points[method].append((places[condition], reliability(rows, comparison.verdict)))
    figure = Figure(figsize=(WIDTH, 4), layout="constrained")
    axes = figure.add_subplot()
    nudge = 0.006 * (max(places.values()) - min(places.values()))  # so that bars stay apart
    for order, (method, series) in enumerate(points.items()):
        values, reaches = _bars([share for _, share in series])
        across = np.array([place for place, _ in series]) + nudge * (order - (len(points) - 1) / 2)
        marks = look(comparison.methods.index(method), markers=True)
        axes.errorbar(across, values, yerr=reaches, elinewidth=0.6, **marks)
    ticks = [f"{level:g}" if by_level else textwrap.fill(n, 20) for n, level in levels.items()]
    axes.set_xticks(list(places.values()), ticks)
    axes.set(ylim=(-2, 102), ylabel=_axis_name(comparison), xlabel="noise" + " level, %" * by_level)
    legend(figure, list(points), comparison.methods, markers=True)
    return figure


def profile_figure(
    methods: Mapping[str, Sequence[Row]], verdict: str, order: Sequence[str]
) -> Figure | None:
    """A performance profile for each measure, and the data profile. None if no solve counts."""
    by_size = profiles.costs(methods, "samples_per_variable", verdict)
    if not any(np.isfinite(own).any() for own in by_size.values()) or len(methods) > MOST_LISTED:
        return None
    panels = {
        f"{name}, as a multiple of the least": profiles.ratios(profiles.costs(methods, m, verdict))
        for m, name in MEASURES.items()
    }
    panels = {name: ratios for name, ratios in panels.items() if _tell_apart(ratios)}
    rows, columns = (2, 2) if len(panels) == len(MEASURES) else (1, len(panels) + 1)
    figure = Figure(figsize=(WIDTH, 2.9 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes, (name, ratios) in zip(grid.flat, panels.items(), strict=False):
        _draw_profile(axes, ratios, order, 1.0)
        axes.set_xlabel(name)
    _draw_profile(grid[-1, -1], by_size, order, 0.1)
    grid[-1, -1].set_xlabel("data profile: gradient samples / (variables + 1)")
    for axes in grid[:, 0]:
        axes.set_ylabel("share of solves")
    legend(figure, list(methods), order, markers=False)
    return figure


def hits_figure(every: Sequence[Hits], drawn: Sequence[str], order: Sequence[str]) -> Figure:
    """A row for each tolerance: the data profile, and performance profiles if there is a rival."""
    figure = Figure(figsize=(WIDTH, 0.5 + 2.0 * len(every)), layout="constrained")
    columns, unit = 3 if len(every[0].work) > 1 else 1, COSTS[every[0].unit]
    grid = figure.subplots(len(every), columns, sharey=True, squeeze=False)
    for row, hits in zip(grid, every, strict=True):
        by_size = {name: own / hits.sizes for name, own in hits.work.items()}
        panels = by_size, profiles.ratios(hits.work), profiles.ratios(hits.seconds)
        for axes, values in zip(row, panels, strict=False):
            _draw_profile(axes, {name: values[name] for name in drawn}, order, 1.0)
        row[0].set_ylabel(f"share that meets {hits.tolerance:g}")
    names = f"{unit} / (variables + 1)", f"{unit} over the least", "time over the least"
    for axes, name in zip(grid[-1], names, strict=False):
        axes.set_xlabel(name)
    legend(figure, drawn, order, markers=False)
    return figure


def _tell_apart(ratios: Mapping[str, Vector]) -> bool:
    """Whether any solve that counts costs more than another method's."""
    return any((own[np.isfinite(own)] > 1).any() for own in ratios.values())


def _shares_differ(comparison: Comparison) -> bool:
    every = (rows for methods in comparison.contestants.values() for rows in methods.values())
    return len({reliability(rows, comparison.verdict).value for rows in every}) > 1


def _draw_profile(
    axes: Axes, values: Mapping[str, Vector], order: Sequence[str], start: float
) -> None:
    every = np.concatenate(list(values.values()))
    finite = every[np.isfinite(every)]
    ends = [finite.min(initial=start), 1.5 * finite.max(initial=profiles.LARGEST_RATIO)]
    for method, own in values.items():
        limits = np.unique(np.append(own[np.isfinite(own)], ends))
        marks = look(order.index(method), markers=False)
        axes.step(limits, profiles.share_within(own, limits), where="post", **marks)
    axes.set(xscale="log", xlim=ends, ylim=(-0.02, 1.02))
    axes.xaxis.set_major_locator(LogLocator(numticks=6))
    axes.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    axes.xaxis.set_minor_locator(NullLocator())


def _bars(shares: Sequence[Interval]) -> tuple[Vector, Vector]:
    values, lows, highs = np.array([(s.value, s.low, s.high) for s in shares]).T
    return values, np.abs([values - lows, highs - values])


def look(index: int, markers: bool) -> dict[str, Any]:
    marks = {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}
    return marks | ({"marker": _MARKERS[index % len(_MARKERS)], "markersize": 5} if markers else {})


def legend(figure: Figure, names: Sequence[str], order: Sequence[str], markers: bool) -> None:
    if not names:
        return
    handles = [Line2D([], [], **look(order.index(name), markers)) for name in names]
    columns = max(1, min(len(names), 125 // (max(map(len, names)) + 10)))
    figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(names) // columns))
    figure.legend(handles, names, loc="outside upper center", ncols=columns, frameon=False)


def _axis_name(comparison: Comparison) -> str:
    return "solved, %" if comparison.verdict == "solved" else "success claimed, %"
