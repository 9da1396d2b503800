"""A study as a problem of the command line, of sweeps and of MLflow."""

from pathlib import Path

import pytest

OWN = """
from offo_framework import Integer, Mean, Quantile, Study

def build():
    study = Study({"a": (0, 4), "n": Integer(1, 5)}, maximize=Mean("gain"),
                  subject_to=[Quantile("load", 0.8) <= 2], budget=80)
    return study.problem(lambda x, rng: {"gain": x["a"] - (x["n"] - 3) ** 2,
                                         "load": rng.normal(x["a"], 0.1)})
"""


@pytest.mark.slow
def test_your_own_study_runs_within_its_budget(shell):
    Path("own.py").write_text(OWN)
    printed = shell.spawn("problem=python", "problem.target=own.py:build", "hydra.run.dir=run")
    result = shell.result()
    assert result["objective_evaluations"] <= 80 and result["x"] == pytest.approx([1.9, 3], abs=0.1)
    assert list(result["statistics"]) == ["Mean('gain')", "Quantile('load', 0.8) <= 2"]
    assert "Quantile('load', 0.8) <= 2" in printed and Path("mlflow.db").exists()


@pytest.mark.slow
def test_a_sweep_judges_a_maximized_study_by_its_sign(shell):
    keys = "problem=study", "problem.name=batch_reactor", "stopping.max_evaluations=200"
    shell.spawn("-m", *keys, "tracking=none", "hydra.sweep.dir=out")
    (row,) = shell.rows()
    assert float(row["true_gap"]) == pytest.approx(float(row["optimum"]) - float(row["objective"]))
    assert 0 < float(row["true_gap"]) < 2
