"""ADSWITCH against Table A.1 of Gratton and Toint's paper, as the experiment runs it."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from offo_framework.assembly.presets import CONF
from offo_framework.benchmarks.cutest import from_cutest

pytest.importorskip("casadi")
pytest.importorskip("optiprofiler")

with (CONF / "experiment" / "adswitch_table_a1.csv").open(encoding="utf-8") as file:
    TABLE = {row["problem"]: row for row in csv.DictReader(file)}
#: Problems of 100 variables or more take seconds to build.
QUICK = [
    name
    for name, row in TABLE.items()
    if int(row["iterations"]) < 3000 and not name.startswith(("EIGEN", "ORTHREGA"))
]
KEYS = "stopping=paper", "switching.tolerance=1e-6"


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("OFFO_CACHE_DIR", "off")


def build(entry):
    name, *sizes = entry.split(":")
    return from_cutest(name, [int(size) for size in sizes])


@pytest.mark.parametrize("name", QUICK)
def test_published_row(solve, name):
    """The counts are equal, but another processor's rounding may move one a little."""
    problem, row = build(name), TABLE[name]
    result = solve("adswitch", problem, *KEYS)
    assert result.status.value == row["status"]
    assert result.iterations == pytest.approx(int(row["iterations"]), rel=0.005)
    if row["objective"]:
        expected = pytest.approx(float(row["objective"]), rel=1e-6, abs=1e-6)
        assert problem.objective(result.x) == expected
    assert result.objective_evaluations == 0


def test_the_text_of_the_paper_asks_for_more_normal_steps_than_its_table_has(solve):
    problem = build("HS40")
    text, table = solve("adswitch", problem, "stopping=paper"), solve("adswitch", problem, *KEYS)
    assert text.iterations > table.iterations
    residuals = [np.linalg.norm(problem.constraints(end.x)) for end in (text, table)]
    assert residuals[0] < 1e-9 and residuals[1] == pytest.approx(3.24e-7, rel=0.02)


def test_eigena2_takes_the_published_count_once_rounding_breaks_its_symmetry(solve):
    problem = build("EIGENA2:10")
    start = problem.x0 + 1e-15 * np.random.default_rng(0).normal(size=problem.n)
    result = solve("adswitch", replace(problem, x0=start), *KEYS)
    assert result.iterations == pytest.approx(int(TABLE["EIGENA2:10"]["iterations"]), rel=0.02)


def test_orthrega_takes_the_published_count_if_it_leaves_its_saddle_point_sooner(solve):
    problem = build("ORTHREGA:3")
    moves = 1e-10 * np.random.default_rng(0).uniform(-1, 1, (3, problem.n))
    starts = problem.x0 + moves * np.maximum(np.abs(problem.x0), 1)
    counts = [solve("adswitch", replace(problem, x0=x), *KEYS).iterations for x in starts]
    assert np.median(counts) == pytest.approx(int(TABLE["ORTHREGA:3"]["iterations"]), rel=0.04)


@pytest.mark.parametrize(("name", "steps"), [("LUKVLE16", 14), ("LUKVLE17", 1), ("LUKVLE18", 1)])
def test_the_published_run_ends_where_ours_needs_over_ten_halvings(solve, name, steps):
    problem = build(name)
    here, after = (
        solve("adswitch", problem, *KEYS, f"stopping.max_iterations={count}").x
        for count in (steps, steps + 1)
    )
    assert problem.objective(here) == pytest.approx(float(TABLE[name]["objective"]), rel=1e-6)
    rows = problem.jacobian(here)
    shifted = rows @ rows.T + 1e-5 * np.eye(problem.m)
    whole = rows.T @ np.linalg.solve(shifted, problem.constraints(here))  # (2.18)
    assert 0 < np.linalg.norm(after - here) < 2**-10.5 * np.linalg.norm(whole)
