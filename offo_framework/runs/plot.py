"""A run's convergence plot: the iterates as lines, and the returned point in a column of its own.

The margins are fixed and the labels plain: a layout engine and mathematical text would each take
longer than a small solve.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from offo_framework import files
from offo_framework.arrays import Vector
from offo_framework.engine.result import Result
from offo_framework.problems.problem import Problem
from offo_framework.storage import record
from offo_framework.storage.judgement import Judgement

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A logarithmic axis cannot show zero, so smaller values are drawn here.
FLOOR = 1e-16
#: Matplotlib's axes overflow near the largest float, so larger values are left out.
CEILING = 1e150
#: A longer run gets a logarithmic axis of iterations, which suits its thinned history.
LONG_RUN = 100
#: An objective whose size changes by more than this factor gets a logarithmic axis.
WIDE_RANGE = 1e3
#: The iterates are drawn between 0 and 1. These are the returned point's place, and its column.
RETURNED, _COLUMN = 1.13, (1.05, 1.21)
_BLUE, _RED, _GREEN = "#0072B2", "#D55E00", "#009E73"
_POINT: dict[str, Any] = {"marker": "D", "markersize": 6, "linestyle": "none"}


def convergence_figure(
    title: str,
    problem: Problem,
    result: Result,
    verdict: Judgement | None,
    afterwards: Mapping[int, float],
) -> "Figure":
    """``afterwards`` is the objective, as minimized, at iterates where it was found later."""
    from matplotlib.figure import Figure

    returned = record.objective(problem, result, verdict)
    own = dict(zip(result.history["iteration"], result.history["objective"][:-1], strict=False))
    curve: Mapping[Any, float] = afterwards or own
    values = record.sign(problem) * _drawable(list(curve.values()))
    has_objective = np.isfinite(values).any()

    bounds = _bounds(result, verdict)
    height = (6.0 if has_objective else 4.0) + 0.25 * bool(bounds)
    figure = Figure(figsize=(7.5, height), dpi=110)
    outcome = f"{title}: {'success' if result.success else 'no success'} ({result.status})"
    figure.text(0.54, 1 - 0.32 / height, outcome, ha="center", size=12, parse_math=False)
    name = "objective" + ", maximized" * problem.maximize
    if returned is not None and not has_objective:
        caption = f"returned {name}: {returned:.8g}"
        figure.text(0.54, 1 - 0.57 / height, caption, ha="center", color=_GREEN)
    if bounds:
        depth = 0.57 if has_objective or returned is None else 0.8
        figure.text(0.54, 1 - depth / height, bounds, ha="center", color="0.25", gid="bounds")
    measures = _panel(figure, (0.11, 0.55 / height, 0.86, 2.5 / height), result, labelled=True)
    _draw_measures(measures, result, verdict)
    if has_objective:
        axes = _panel(figure, (0.11, 3.65 / height, 0.86, 1.65 / height), result, labelled=False)
        if afterwards:
            name += " (evaluated after the solve)"
        elif problem.sample_objective:
            name += " (the solver's noisy values)"
        _draw_objective(axes, _across(list(curve), result), values, returned, name)
    return figure


def save_png(path: Path, figure: "Figure") -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    with files.replacing(path) as draft:
        FigureCanvasAgg(figure).print_png(draft, pil_kwargs={"compress_level": 1})


def _bounds(result: Result, verdict: Judgement | None) -> str:
    """How near the returned point is said to be, and how near the judge found it."""
    parts = []
    if result.gap is not None:
        parts.append(f"gap ≤ {result.gap:.2g} (95%)" if result.gap < math.inf else "gap unbounded")
    if result.x_error is not None:
        parts.append(f"largest x error {result.x_error.max():.2g}")
    if verdict and verdict.true_gap is not None:
        parts.append(f"true gap {verdict.true_gap:.2g} (judge)")
    return ",  ".join(parts)


def _panel(
    figure: "Figure", box: tuple[float, float, float, float], result: Result, labelled: bool
) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    axes, last = figure.add_axes(box), result.iterations
    if last > LONG_RUN:
        ticks = [0, *(10**power for power in range(len(str(last))))]
    else:
        candidates = MaxNLocator(6, integer=True).tick_values(0, max(last, 1))
        ticks = [int(tick) for tick in candidates if 0 <= tick <= last]
    labels = [f"{tick:,}" for tick in ticks] + ["returned\npoint"]
    axes.set_xticks([*_across(ticks, result), RETURNED], labels if labelled else [])
    axes.set_xlim(-0.03, _COLUMN[1])
    axes.set_xlabel("iteration" * labelled, labelpad=-8, x=0.43)
    axes.axvspan(*_COLUMN, color="0.94", zorder=0)
    axes.grid(alpha=0.25)
    axes.margins(y=0.08)
    return axes


def _draw_measures(axes: "Axes", result: Result, verdict: Judgement | None) -> None:
    from matplotlib.ticker import MaxNLocator

    across = _across(result.history["iteration"][:-1], result)
    for name, label, tolerance, colour in (
        ("violation", "violation", result.feasibility_tolerance, _BLUE),
        ("stationarity", "stationarity (estimated)", result.optimality_tolerance, _RED),
    ):
        exponents = _exponents(result.history[name])
        if np.isfinite(exponents).any():
            _draw_line(axes, across, exponents[:-1], color=colour, label=label, gid=name)
            axes.plot(RETURNED, exponents[-1], color=colour, gid=f"returned {name}", **_POINT)
            if 0 < tolerance < CEILING:
                axes.axhline(math.log10(tolerance), color=colour, linestyle=":", linewidth=1.2)
    if axes.lines:
        axes.plot([], [], ":", color="0.3", label="tolerances")
    if verdict and math.isfinite(verdict.stationarity):
        ring: dict[str, Any] = _POINT | {"marker": "o", "markersize": 11, "fillstyle": "none"}
        exponent = _exponents([verdict.stationarity])
        axes.plot(RETURNED, exponent, color=_RED, label="stationarity (judge)", **ring)
    if not len(across):
        axes.text(0.43, 0.5, "no iterates recorded", ha="center", transform=axes.transAxes)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, high - 1.5), max(high, low + 1.5))  # so that two powers of ten show
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    lowest = round(math.log10(FLOOR))
    axes.yaxis.set_major_formatter(
        lambda power, _: "" if power < lowest else "≤" * (round(power) == lowest) + f"1e{power:.0f}"
    )
    if axes.lines:
        _legend(axes)


def _draw_objective(
    axes: "Axes", across: Vector, values: Vector, returned: float | None, label: str
) -> None:
    from matplotlib.ticker import NullLocator

    end = _drawable([math.nan if returned is None else returned])
    every = np.append(values, end)
    known = every[np.isfinite(every)]
    sizes = np.abs(known)
    small = min(np.median(sizes), sizes[-1])
    if sizes.max() <= WIDE_RANGE * small or np.ptp(known) < 1 / CEILING:
        axes.locator_params(axis="y", nbins=5)
    else:
        if known.min() > 1 / CEILING:
            axes.set_yscale("log")
        else:  # linear around zero, over a quarter of the logarithmic part's height
            linear = 10.0 ** math.floor(math.log10(max(small, FLOOR * sizes.max())))
            axes.set_yscale("symlog", linthresh=linear, linscale=np.log10(sizes.max() / linear) / 4)
        axes.yaxis.set_minor_locator(NullLocator())
        axes.locator_params(axis="y", numticks=5)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value + 0.0:.6g}")
    _draw_line(axes, across, values, color=_GREEN, label=label, gid="objective")
    if returned is not None:
        label = f"returned: {returned:.8g}"
        axes.plot(RETURNED, end, color=_GREEN, label=label, gid="returned objective", **_POINT)
    _legend(axes)


def _draw_line(axes: "Axes", across: Vector, values: Vector, **look: Any) -> None:
    known = np.isfinite(values)
    axes.plot(across[known], values[known], ".-", markersize=4, linewidth=1.2, **look)


def _legend(axes: "Axes") -> None:
    spacing: dict[str, Any] = {"borderaxespad": 0.1, "columnspacing": 1.2, "handletextpad": 0.4}
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, **spacing)


def _across(iterations: Sequence[float], result: Result) -> Vector:
    steps, last = np.array(iterations, dtype=float), max(result.iterations, 1)
    return np.log1p(steps) / math.log1p(last) if last > LONG_RUN else steps / last


def _drawable(values: Sequence[float]) -> Vector:
    return np.where(np.abs(values) < CEILING, values, math.nan)


def _exponents(values: Sequence[float]) -> Vector:
    return np.log10(np.maximum(_drawable(values), FLOOR))
