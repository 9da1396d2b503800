"""The figures of the curves. Draw and save them within ``figures.style()``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from offo_framework.report import convergence
from offo_framework.report.convergence import COSTS
from offo_framework.report.effects import SHOWN
from offo_framework.report.figures import WIDTH, legend, look
from offo_framework.storage import errors
from offo_framework.storage.bundle import Bundle, budgets, work

#: The most problems that get a panel each.
MOST_PANELS = 12
_BEHIND = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}


def curves_figure(bundles: Mapping[str, Bundle], order: Sequence[str]) -> Figure | None:
    """A row for each error and a column for each cost. The bundles hold the same solves."""
    every = list(bundles.values())
    measures = [measure for measure in SHOWN if _shows_something(every, measure)]
    costs = [
        cost for cost in (work(every), "iteration", "seconds") if budgets(every, cost).size > 1
    ]
    if not (measures and costs):
        return None
    figure = Figure(figsize=(WIDTH, 0.5 + 2.4 * len(measures)), layout="constrained")
    grid = figure.subplots(len(measures), len(costs), sharex="col", sharey="row", squeeze=False)
    for row, measure in zip(grid, measures, strict=True):
        row[0].set_ylabel(errors.MEASURES[measure])
        for axes, cost in zip(row, costs, strict=True):
            _draw(axes, bundles, order, measure, cost, _known(every, measure))
    for axes, cost in zip(grid[-1], costs, strict=True):
        axes.set_xlabel(COSTS[cost])
    legend(figure, list(bundles), order, markers=False)
    return figure


def problems_figure(
    bundles: Mapping[str, Bundle], order: Sequence[str], measure: str
) -> Figure | None:
    """A panel for each of a few problems."""
    every = list(bundles.values())
    cost, known = work(every), _known(every, measure)
    names = np.array([row["problem"] for row in every[0].rows])
    problems = list(dict.fromkeys(names[known]))
    if not 1 < len(problems) <= MOST_PANELS or budgets(every, cost).size < 2:
        return None
    columns = min(len(problems), 3)
    rows = -(-len(problems) // columns)
    figure = Figure(figsize=(WIDTH, 0.5 + 2.3 * rows), layout="constrained")
    for index, problem in enumerate(problems, 1):
        axes = figure.add_subplot(rows, columns, index)
        _draw(axes, bundles, order, measure, cost, known & (names == problem))
        axes.set_title(problem[-40:], fontsize=9)
    figure.supxlabel(COSTS[cost], fontsize=9)
    figure.supylabel(errors.MEASURES[measure], fontsize=9)
    legend(figure, list(bundles), order, markers=False)
    return figure


def _known(bundles: Sequence[Bundle], measure: str) -> np.ndarray:
    """The solves in which every method has the measure at every kept iterate."""
    return ~np.any([np.isnan(each.errors(measure)).any(axis=1) for each in bundles], axis=0)


def _shows_something(bundles: Sequence[Bundle], measure: str) -> bool:
    known = _known(bundles, measure)
    return any(np.ptp(each.errors(measure)[known], axis=1).any() for each in bundles)


def _draw(
    axes: Axes,
    bundles: Mapping[str, Bundle],
    order: Sequence[str],
    measure: str,
    cost: str,
    used: np.ndarray,
) -> None:
    """Each line ends with its last solve. A ring marks the returned points, if they are others."""
    across = budgets(list(bundles.values()), cost)
    for place, (method, bundle) in enumerate(bundles.items()):
        style, spent = look(order.index(method), markers=False), bundle.columns[cost][used]
        own = np.append(across[across < spent[:, -2].max()], spent[:, -2].max())
        if not own[-1]:
            continue
        found = convergence.mean_curve(bundle, bundle.logs_at(measure, cost, own), used)
        axes.plot(own, 10**found.mean, linewidth=1.4, **style)
        colour = style["color"]
        axes.fill_between(own, 10**found.low, 10**found.high, color=colour, alpha=0.15, linewidth=0)
        logs = np.log10(bundle.errors(measure))
        if (logs[used, -1] != logs[used, -2]).any():
            end = convergence.mean_curve(bundle, logs[:, -1:], used).mean
            axes.plot(spent[:, -1].max(), 10**end, "o", color=colour, fillstyle="none")
        if not np.isnan(slope := convergence.rate(bundle, measure, cost, used)[0].value):
            costs = bundle.columns[cost][convergence.window(bundle) & used[:, None]]
            ends = np.log10(np.quantile(costs[costs > 0], (0.05, 0.95)))
            level = np.interp(np.linspace(*ends), np.log10(own), found.mean).mean()
            fit = 10 ** (level + slope * (ends - ends.mean()))
            axes.add_artist(Line2D(10**ends, fit, color=colour, linewidth=0.6))  # sets no limit
            where = 0.03, 0.03 + 0.07 * (len(bundles) - 1 - place)
            words: Any = {"color": colour, "size": 8, "transform": axes.transAxes, "bbox": _BEHIND}
            axes.text(*where, f"{slope:+.2f}", **words)
    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(numticks=6))
        axis.set_major_formatter(lambda value, _: _tick(value))
        axis.set_minor_locator(NullLocator())


def _tick(value: float) -> str:
    return f"{value:,.6g}" if 1e-3 <= value < 1e5 else f"{value:.0e}".replace("e-0", "e-")
