"""A study's progress, and a slice of each fitted statistic along each variable."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from offo_framework.api.study.definition import Definition
from offo_framework.arrays import Vector
from offo_framework.engine.result import Result
from offo_framework.estimation.certificate import DEVIATIONS
from offo_framework.estimation.values.regression import Regression
from offo_framework.estimation.values.terms import NEAR
from offo_framework.problems.statistics import Probability, Statistic

#: A slice has so many points, and a line of the figure so many slices.
POINTS, COLUMNS = 41, 5
#: The width and the height of a panel, in inches, and the characters in a line of its label.
WIDTH, HEIGHT, LABEL = 2.6, 2.1, 24
#: How strongly a band is coloured.
SHADE = 0.2


def figure_of(
    definition: Definition, progress: Vector, result: Result, fit: Regression, units: Vector
) -> Figure:
    """A row of ``progress`` holds the runs, the objective, its standard error and x. The fit is in
    the variables' ``units``."""
    variables = definition.variables
    stated: dict[str, tuple[Statistic, float | None]] = {"": (definition.objective, None)}
    stated |= {repr(limit): (limit.statistic, limit.bound) for limit in definition.limits}
    columns = min(n := len(variables.names), COLUMNS)
    rows = len(stated) * -(-n // columns)
    size = WIDTH * max(columns, 2 + 1), HEIGHT * (rows + 1) + 0.5
    figure = Figure(figsize=size, layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[1, rows]).flat
    left, right = top.subplots(1, 2)
    _progress(left, right, definition, progress, units)
    bottom.suptitle("The fit about the answer, with 95% bands", fontsize="medium")
    grid = bottom.subplots(rows, columns, squeeze=False).reshape(len(stated), -1)
    for output, (line, (statistic, bound)) in enumerate(zip(grid, stated.values(), strict=True)):
        line[0].set_ylabel(_wrapped(statistic), fontsize="small")
        for axes in line[n:]:
            axes.set_visible(False)
        for index, axes in enumerate(line[:n]):
            reach, x = NEAR * fit.region.widths[index] * units[index], result.x[index]
            ends = max(x - reach, variables.lower[index]), min(x + reach, variables.upper[index])
            places = np.linspace(*ends, POINTS)
            if variables.whole[index]:
                places = np.unique(np.rint(places))
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            points = np.where(np.arange(n) == index, places[:, None], result.x) / units
            _slice(axes, fit, output, places, points, "o-" if variables.whole[index] else "-")
            axes.axvline(x, color="0.4", linewidth=1, linestyle=":")
            if bound is not None:
                axes.axhline(bound, color="C3", linewidth=1)
            if isinstance(statistic, Probability):
                axes.set_ylim(np.clip(axes.get_ylim(), 0, 1))
            axes.set_xlabel(variables.names[index])
    return figure


def _wrapped(statistic: Statistic) -> str:
    return textwrap.fill(repr(statistic), LABEL, break_long_words=False)


def _slice(
    axes: Axes, fit: Regression, output: int, places: Vector, points: Vector, look: str
) -> None:
    surface, steps = fit.surfaces[output], fit.region.coordinates(points)
    values = surface.value + np.array([surface.change(u) for u in steps])
    errors = np.hypot([surface.change_error(u) for u in steps], fit.errors[output, 0])
    axes.plot(places, values, look)
    axes.fill_between(
        places, *(values + sign * DEVIATIONS * errors for sign in (-1, 1)), alpha=SHADE
    )


def _progress(
    left: Axes, right: Axes, definition: Definition, progress: Vector, units: Vector
) -> None:
    runs, values, errors, *paths = progress.T
    values = -values if definition.maximize else values
    left.plot(runs, values, ".-")
    left.fill_between(runs, values - DEVIATIONS * errors, values + DEVIATIONS * errors, alpha=SHADE)
    left.set_xlabel("runs")
    left.set_ylabel(_wrapped(definition.objective), fontsize="small")
    variables = definition.variables
    widths = variables.upper - variables.lower
    bounded = np.isfinite(widths).all()
    for index, (name, path) in enumerate(zip(variables.names, paths, strict=True)):
        shown = (path - variables.lower[index]) / widths[index] if bounded else path / units[index]
        right.plot(runs, shown, ".-", label=name)
    right.set_xlabel("runs")
    right.set_ylabel("place between the bounds" if bounded else "value over size", fontsize="small")
    if len(paths) <= 2 * COLUMNS:
        right.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
