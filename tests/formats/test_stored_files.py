"""Files that earlier releases stored must keep opening. Never write the stored ones again.

Each folder holds a result and a checkpoint of `auto` on HS71 at 50% noise, stopped at iteration 3,
and a sweep of `auto` and `ir_sqp` over HS71 and MARATOS.
"""

import csv
import json
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from offo_framework import Integer, Mean, Quantile, Study, solve
from offo_framework.problems.problem import withhold
from offo_framework.report.build import build_report
from offo_framework.storage.journal import Journal

every_version = pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("version_*")), ids=lambda path: path.name
)


@every_version
def test_a_result_gives_a_warm_start(stored, builtin, optimum):
    earlier = json.loads((stored / "result.json").read_text())
    assert f"version_{earlier['format_version']}" == stored.name
    start = solve(builtin("hs71"), options={"warm_start": earlier, "maxiter": 0})
    assert start.x.tolist() == earlier["x"]
    assert solve(builtin("hs71"), options={"warm_start": earlier}).fun == pytest.approx(
        optimum["hs71"]
    )


@every_version
def test_a_checkpoint_resumes(stored, builtin, optimum):
    problem = withhold(builtin("hs71"), ["objective", "hessian"])
    options = {"resume": stored / "checkpoint.npz"}
    result = solve(problem, options=options, overrides=["noise=gaussian50"])
    earlier = json.loads((stored / "result.json").read_text())
    assert result.nit >= earlier["iterations"] and result.success
    assert builtin("hs71").objective(result.x) == pytest.approx(optimum["hs71"], rel=0.05)


@every_version
def test_a_sweep_gives_its_report(stored, tmp_path):
    folder = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    build_report(folder)
    with (folder / "results.csv").open(newline="") as file:
        found = {(row["solver"], row["problem"]): row["solved"] for row in csv.DictReader(file)}
    assert found == dict.fromkeys(product(("auto", "ir_sqp"), ("hs71", "maratos")), "True")
    assert (folder / "report.html").exists()


def test_a_journal_gives_its_calls_back():
    """It holds a number, a vector, and a call whose worker died."""
    checkpoint = Path(__file__).parent / "journals" / "version_1"
    jobs = [(np.array([1.0, 2.0]), seed) for seed in (3, 4, 5)]
    journal = Journal(
        lambda function, rest: (pytest.fail("called") for _ in rest), None, checkpoint
    )
    number, vector, lost = journal(None, jobs)
    assert (number, vector.tolist(), lost) == (0.5, [1.5, -2.5], None)


@pytest.mark.slow
def test_a_sweep_without_curves_gives_its_effects(tmp_path):
    """f68bcdc wrote it: `auto` and `adic` on HS71 and HS35, with 300 samples at 50% noise."""
    stored = Path(__file__).parent / "sweeps" / "with_true_gaps"
    folder, findings = shutil.copytree(stored, tmp_path / "sweep"), []
    build_report(folder, say=findings.append)
    assert "ranks first of 2 by the true gap" in findings[0]
    assert "true gap" in (folder / "tables" / "error-effects.md").read_text("utf-8")
    assert not (folder / "curves.csv").exists() and not list(folder.glob("figures/curves-*"))


@pytest.mark.slow
@every_version
def test_a_result_and_a_sweep_can_be_repeated(stored, shell):
    printed = shell.spawn(str(stored), "--into", "run", module="offo_framework.repeat")
    assert "kept no hashes" in printed and shell.result()["iterations"] == 3
    shell.spawn(str(stored / "sweep"), "--into", "out", module="offo_framework.repeat")
    assert [row["solved"] for row in shell.rows()] == ["True"] * 4


def test_a_study_keeps_its_runs_and_goes_on(tmp_path):
    """It has 22 runs told, 2 under way, and a point from elsewhere."""
    study = Study(
        {"a": (0, 4), "n": Integer(1, 5)},
        start={"a": 3, "n": 2},
        minimize=Mean("cost"),
        subject_to=[Quantile("load", 0.7) <= 2],
        budget=60,
        path=shutil.copy(Path(__file__).parent / "studies" / "version_1.study", tmp_path),
    )
    assert study.result().nfev == 22 and len(study.pending) == 2
    while runs := study.pending + study.ask(None):
        for run in runs:
            a, n = run.x.values()
            study.tell(run, {"cost": (a - 3) ** 2 + (n - 3) ** 2, "load": run.rng.normal(a, 0.1)})
    assert study.result().x == pytest.approx([1.95, 3], abs=0.15)
