"""The picture in docs/simulators.md: the regression's runs and its last fit, on two variables."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from offo_framework.assembly import assemble, compose
from offo_framework.engine.run import Run
from offo_framework.estimation.values.samples import Samples
from offo_framework.problems.problem import Problem

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "regression.png"
CALLS, NOISE, START = 150, 0.15, (-1.2, 1.6)


def mean(x: np.ndarray) -> np.ndarray:
    """A curved valley, whose least point is (1, 0.5)."""
    return (x[0] - 1) ** 2 + 3 * (x[1] - x[0] ** 2 / 2) ** 2


def main() -> None:
    own = np.random.default_rng(0)
    problem = Problem(
        x0=START, sample_objective=lambda x, rng: mean(x) + NOISE * own.normal(), lower=-2, upper=2
    )
    run = Run(assemble(compose("auto", [f"stopping.max_evaluations={CALLS}"]), problem), problem)
    path = [problem.x0]
    result = run.solve([lambda run: path.append(run.state.point.user.x)])
    state, units = run.state, run.state.model.scale.variables
    fit, runs = state.method.sampling.regression(state, state.point), state.recall(Samples).points
    grid = np.array(np.meshgrid(*2 * [np.linspace(-2, 2, 81)]))
    places = fit.region.coordinates(grid.reshape(2, -1).T / units)
    fitted = fit.values[0] + np.reshape([fit.surfaces[0].change(u) for u in places], grid[0].shape)

    figure = Figure(figsize=(9, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    levels = [0.05, 0.2, 0.5, 1, 2, 4, 8]
    for axes, title in ((left, f"{CALLS} noisy runs"), (right, "The last fit")):
        axes.contour(*grid, mean(grid), levels, colors="0.7", linewidths=0.8)
        axes.set(title=title, xlabel="x[0]", aspect="equal", xlim=(-2, 2), ylim=(-1.6, 2))
        axes.plot([], [], color="0.7", linewidth=0.8, label="the true mean")
    left.set_ylabel("x[1]")
    left.plot(*(runs * units).T, ".", color="C0", markersize=4, label="runs")
    left.plot(*np.transpose(path), "o-", color="C1", markersize=3, label="iterates")
    right.contour(*grid, fitted, levels, colors="C0", linewidths=1, linestyles="dashed")
    right.plot([], [], "--", color="C0", linewidth=1, label="the fitted mean")
    right.errorbar(*result.x, *result.x_error[::-1], "o", color="C1", label="x and x_error")
    right.plot(1, 0.5, "k+", label="the solution")
    for axes in (left, right):
        axes.legend(loc="lower left", fontsize=8)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()
