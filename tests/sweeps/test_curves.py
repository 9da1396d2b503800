"""A sweep's curves are true, cost the solver nothing, and stay in step with the solves."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest

from offo_framework.assembly import compose, settings
from offo_framework.runs import curve
from offo_framework.runs.solve import build_problem
from offo_framework.storage import curves, table
from offo_framework.storage.sweep_folder import Configuration
from offo_framework.sweeps.score import score
from offo_framework.sweeps.worker import solve_row


def config_of(solver, *overrides, **keys):
    config = settings.defaults() | compose(solver, ["stopping.max_gradients=300", *overrides])
    config |= {"problem": {"option": "hs71"}, "noise": {"option": "additive", "level": 0.1}}
    return config | {"tracking": {}} | keys


def solved(*arguments, **keys):
    return solve_row(config_of(*arguments, **keys), None, lambda row: None)


def test_a_curve_holds_the_true_errors_of_the_iterates(path, true_stationarity, optimum):
    config = config_of("adic")
    problem = build_problem(config)
    result, steps = path("adic", problem, "stopping.max_gradients=300")
    found = solved("adic")["curve"]
    points = [*(steps[k].x for k in found["iteration"][:-1]), result.x]
    assert found["iteration"][-2] == result.iterations and 15 < len(points) < 30
    expected = [true_stationarity(problem, x) for x in points]
    np.testing.assert_allclose(found["judge_stationarity"], expected, rtol=1e-5, atol=1e-7)
    expected = [problem.objective(x) - optimum["hs71"] for x in points]
    np.testing.assert_allclose(found["true_gap"], expected, atol=1e-5)
    assert found["judge_violation"][-1] < 1e-7 < found["judge_violation"][-2]


@pytest.mark.parametrize(
    "solver",
    ["auto", "adic", "ipopt", "uno", "slsqp", "trust_constr", "averaged_sgd", "fixed_draws"],
)
def test_curves_change_no_solve(solver):
    batch = ["solver.draws=10"] if solver == "fixed_draws" else []
    with_curve, without = (solved(solver, *batch, curves=each) for each in (True, False))
    found = with_curve.pop("curve")
    differing = {key for key in with_curve if repr(with_curve[key]) != repr(without[key])}
    assert differing <= {"curves", "solve_seconds", "cpu_seconds", "setup_seconds"}
    assert len(found["iteration"]) > 4 and "curve" not in without
    assert found["gradient_samples"] == sorted(found["gradient_samples"])
    assert found["gradient_samples"][-1] == without["gradient_samples"]
    assert found["judge_stationarity"][-1] == pytest.approx(without["judge_stationarity"], rel=1e-6)


def test_a_peer_for_simulators_has_a_curve_by_its_runs():
    problem = {"option": "costly", "name": "burr_newsvendor"}
    found = solved("spsa", problem=problem, noise={"option": "none"})["curve"]
    assert len(set(found["objective_evaluations"])) > 5 and np.isfinite(found["true_gap"]).all()


def test_few_iterates_are_kept_of_a_large_problem_and_judged_of_a_slow_one(monkeypatch):
    monkeypatch.setattr(curve, "MOST_ENTRIES", 20)
    found = solved("adic")["curve"]["iteration"]
    assert len(found) <= 7 and found[0] == 0 and found[-3] > 10
    monkeypatch.setattr(curve, "JUDGE_SECONDS", (0.0, 0.0))
    assert len(solved("adic", "stopping=fixed")["curve"]["iteration"]) == 2


def test_only_the_curve_of_the_standing_row_counts(tmp_path, capsys):
    configuration, row = Configuration.open(tmp_path, config_of("adic"), []), solved("adic")
    for seed, kept in ((0, row), (1, row), (1, row | {"curve": None}), (2, row)):
        configuration.append({"problem": "hs71", "seed": seed} | kept)
    (log,) = configuration.folder.glob("curves-*")
    text = log.read_text()
    log.write_text(text[: text.rindex("]}") + 2])  # as after a kill
    assert [key[2] for key in curves.read_curves(table.read_table(tmp_path))] == [0]
    assert not capsys.readouterr().err
    log.write_text(text.replace('"true_gap": [', '"true_gap": [1, ', 1), "utf-16")
    assert [key[2] for key in curves.read_curves(table.read_table(tmp_path))] == [2]
    assert "line 1" in capsys.readouterr().err


@pytest.mark.slow
def test_curves_can_be_turned_off_and_on(shell):
    command = ("-m", "solver=adic,slsqp", "seeds=2", "workers=1", "hydra.sweep.dir=out")
    shell(*command, "curves=false")
    assert not Path("out/curves.csv").exists()
    assert "0 already done" in shell(*command)
    assert "0 already done" not in shell(*command, "curves=false")
    ends = [row for row in shell.rows(name="curves.csv") if row["returned"] == "True"]
    assert [(row["solver"], row["seed"]) for row in ends] == [
        (row["solver"], row["seed"]) for row in shell.rows()
    ]


def test_scores():
    good = {"status": "converged", "success": True, "solved": True, "gradient_samples": 10}
    good |= {"objective": 100.1, "optimum": 100.0, "judge_stationarity": 1e-4, "judge_violation": 0}
    rows = [good, good | {"objective": 90.0, "solved": False, "judge_violation": 1.0}]
    assert score(rows, None) == score(rows, "true_gap") == pytest.approx(0.01)
    assert (score(rows, "unsolved"), score(rows, "gradient_samples")) == (0.5, 55)
    assert score(rows, "kkt_error") == pytest.approx(0.01)
    assert score([good, {"status": "crashed", "solved": False}], "true_gap") > 1
    assert score([{"status": "skipped"}], "true_gap") == math.inf


@pytest.mark.slow
def test_a_large_multirun_starts_at_once(shell, monkeypatch):
    from hydra._internal.config_loader_impl import ConfigLoaderImpl

    from offo_framework.cli import job

    composed, load = [], ConfigLoaderImpl.load_sweep_config

    def counted(*arguments, **keywords):
        composed.append(None)
        return load(*arguments, **keywords)

    def first_job(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ConfigLoaderImpl, "load_sweep_config", counted)
    monkeypatch.setattr(job, "_run", first_job)
    shell("-m", "seed=range(10)", "stride=range(1,11)", "seeds=range(1,11)", status=130)
    assert 1 <= len(composed) <= 31


def test_an_audited_curve_has_the_proofs_quantities(path, tmp_path):
    config = config_of("adic", "audit=true", noise={"option": "none"})
    _, steps = path("adic", build_problem(config), "stopping.max_gradients=300", "audit=true")
    row = solve_row(config, None, lambda row: None)
    for name in curves.AUDITED:
        expected = [steps[k].row[name] for k in row["curve"]["iteration"][:-1]]
        np.testing.assert_allclose(row["curve"][name][:-1], expected, rtol=1e-6)
    solve = {"problem": "hs71", "seed": 0}
    Configuration.open(tmp_path, config, []).append(row | solve)
    Configuration.open(tmp_path, config_of("adic"), []).append(solved("adic") | solve)
    read = table.read_table(tmp_path)
    curves.write_curves(tmp_path / "curves.csv", read, curves.read_curves(read))
    with (tmp_path / "curves.csv").open(newline="") as file:
        written = [float(line["lyapunov"]) for line in csv.DictReader(file) if line["lyapunov"]]
    assert written == row["curve"]["lyapunov"][:-1]
