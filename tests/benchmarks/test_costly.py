"""Each costly problem's truth against its simulator, and its solution against another solver."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from offo_framework.benchmarks.costly import CATALOGUE, costly
from offo_framework.errors import UsageError
from offo_framework.problems.means import truth
from offo_framework.sweeps import problem_list

RUNS = 2000
#: BoTorch's values, and for the spring Arora's.
PUBLISHED = {"gramacy": 0.5998, "hartmann6": -3.32237, "tension_spring": 0.012665, "rosenbrock3": 0}


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_truth_is_the_mean_of_the_runs(name):
    model, rng = CATALOGUE[name](), np.random.default_rng(1)
    best = np.array(model.solution, dtype=float)
    for x in (best, 0.3 * np.array(model.x0) + 0.7 * best):
        runs = np.array([np.atleast_1d(model.run(x, rng)) for _ in range(RUNS)])
        runs = runs[np.isfinite(runs[:, 0])]
        allowed = 4 * runs.std(axis=0) / np.sqrt(len(runs)) + 1e-9
        assert (np.abs(runs.mean(axis=0) - model.truth(x)) <= allowed).all()


def by_cobyla(problem, start, free):
    """The least value near the start, over some of the variables."""
    units = problem.model.units[free]

    def point(z):
        x = start.copy()
        x[free] += units * z
        return np.clip(x, problem.lower, problem.upper)

    if not free.any():
        return problem.objective(start)
    sides = problem.constraint_lower, problem.constraint_upper
    limits = [NonlinearConstraint(lambda z: problem.constraints(point(z)), *sides)]
    box = Bounds(*((side - start)[free] / units for side in (problem.lower, problem.upper)))
    method, options = ("COBYLA", {"rhobeg": 0.01}) if problem.m else ("L-BFGS-B", {})
    return minimize(
        lambda z: problem.objective(point(z)),
        np.zeros(free.sum()),
        method=method,
        bounds=box,
        constraints=limits[: problem.m],
        tol=1e-6 if problem.m else 1e-12,
        options=options,
    ).fun


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE)
def test_the_solution_is_feasible_and_no_other_solver_betters_it(name):
    problem = truth(costly(name))
    model, best = problem.model, np.array(problem.model.solution, dtype=float)
    least, rounded = problem.objective(best), np.broadcast_to(model.rounded, best.shape)
    for x in (best, problem.x0):
        assert ((problem.lower <= x) & (x <= problem.upper)).all()
        assert not problem.m or (problem.constraints(x) <= problem.constraint_upper + 1e-6).all()
    assert least == pytest.approx(PUBLISHED.get(name, least), rel=1e-4)
    found = []
    for move in itertools.product(range(-2, 3), repeat=rounded.sum()):
        start = np.where(rounded, best, 0.98 * best + 0.02 * problem.x0)
        start[rounded] += move
        found.append(by_cobyla(problem, start, ~rounded))
    assert min(found) == pytest.approx(least, abs=1e-5 * (problem.objective(problem.x0) - least))


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_peers_box_holds_the_solution(name):
    model = CATALOGUE[name]()
    away = (np.array(model.solution) - model.x0) / model.units
    assert np.isfinite(model.units).all() and 40 <= model.budget <= 5000
    assert ((away < 1) | np.isfinite(model.upper)).all()
    assert ((away > -1) | np.isfinite(model.lower)).all()


@pytest.mark.parametrize("name", [name for name in CATALOGUE if costly(name).m])
def test_the_price_is_the_sum_of_the_multipliers(name):
    problem = truth(costly(name))
    best = np.array(problem.model.solution)
    active = problem.constraints(best) > problem.constraint_upper - 1e-5
    steps = 1e-6 * np.diag(problem.model.units)
    slopes = [(problem.objective(best + h) - problem.objective(best - h)) / 2e-6 for h in steps]
    rows = problem.jacobian(best)[active] * problem.model.units
    multipliers = np.linalg.lstsq(rows.T, -np.array(slopes))[0]
    assert multipliers.sum() == pytest.approx(problem.model.price, rel=1e-3)


@pytest.mark.parametrize(("name", "shared"), [("gamma_fit", True), ("hartmann6", False)])
def test_a_seed_reproduces_a_run_but_cancels_only_shared_noise(name, shared):
    problem = costly(name)
    values = [
        problem.sample_objective(problem.x0 + h, np.random.default_rng(0)) for h in (0, 0, 1e-9)
    ]
    assert values[0] == values[1] and (abs(values[2] - values[0]) < 1e-6) == shared


def test_the_suite_and_its_problems_are_found_by_name():
    listed = problem_list.problems({"suite": "costly", "stride": 1})
    assert list(listed) == list(CATALOGUE)
    assert problem_list.problems({"suite": list(listed), "stride": 1}) == listed
    with pytest.raises(UsageError, match="gramacy"):
        costly("gramercy")
