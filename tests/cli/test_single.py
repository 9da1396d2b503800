import json
import os
import pty
import signal
import subprocess
import sys
import termios
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from offo_framework import registry
from offo_framework.assembly import compose
from offo_framework.assembly.presets import presets
from offo_framework.cli.hydra_store import compose_command, store_options

#: Hock and Schittkowski's solution of their problem 71.
HS71_X, HS71_F = [1, 4.7429994, 3.8211503, 1.3794082], 17.0140173
NOISY = ("solver=adic", "noise=gaussian50")


def test_the_headline_command(shell):
    result = shell.solve("solver=adic", "tangential=projection", "noise=gaussian50")
    x = np.array(result["x"])
    assert x.prod() >= 25 - 1e-6 and abs(x @ x - 40) <= 1e-6
    assert result["objective"] == pytest.approx(x[0] * x[3] * x[:3].sum() + x[2])
    assert result["objective"] == pytest.approx(HS71_F, rel=0.05)
    assert result["objective_evaluations"] == 0
    assert result["judge"]["solved"] or not result["success"]
    assert result["format_version"] == 1
    assert int(shell.rows("run", "history.csv")[-1]["iteration"]) == result["iterations"]
    assert imread("run/convergence.png").std() > 0.05
    assert "judge" in shell.printed and str(Path("run").resolve()) in shell.printed


def test_the_default_solves_hs71_and_a_warm_start_has_nothing_left_to_do(shell):
    first = shell.solve("table=true")
    assert first["x"] == pytest.approx(HS71_X, abs=1e-5)
    assert "violation" in shell.printed.splitlines()[0]
    again = shell.solve("warm_start=run", folder="again")
    assert again["success"] and again["iterations"] <= 1 < first["iterations"]
    assert "4 entries" in shell("warm_start=run/result.json", "problem=hs7", status=2)


def test_a_seed_fixes_the_run_even_if_the_problem_draws_for_itself(shell, model):
    short = (*model("random"), "solver=adic", "stopping.max_gradients=100")
    first, second, other = (shell.solve(*short, f"seed={seed}")["x"] for seed in (1, 1, 2))
    assert first == second != other


def test_what_is_withheld_is_still_judged(shell):
    result = shell.solve("withhold=[objective,hessian]")
    assert result["objective_evaluations"] == result["hessian_evaluations"] == 0
    assert result["objective"] == pytest.approx(HS71_F)


def test_a_perturbed_start_is_near_and_within_the_bounds(shell):
    start = np.array([1, 5, 5, 1])
    x = np.array(shell.solve("solver=adic", "perturb=0.1", "stopping.max_iterations=0")["x"])
    assert ((x > 1) & (x < 5) & (np.abs(x - start) <= 0.1 * start)).all()


def test_a_resumed_run_repeats_the_uninterrupted_one(shell):
    saving = (*NOISY, "stopping=paper", "checkpoint=state.npz", "resume=true")
    whole = shell.solve(*NOISY, "stopping=paper", "stopping.max_iterations=60")
    shell.solve(*saving, "stopping.max_iterations=25")
    resumed = shell.solve(*saving, "stopping.max_iterations=60", "seed=5")
    assert (resumed["x"], resumed["iterations"]) == (whole["x"], 60)


def test_the_derivative_check_names_the_entry(shell, model):
    assert "jacobian[0, 1]" in shell(*model("wrong"), "check_derivatives=true", status=2)
    assert shell.solve(*model(), "check_derivatives=true")["success"]


def test_an_exception_is_shown_and_the_last_iterate_kept(shell, model):
    result = shell.solve(*model("raises"), "solver=adic", status=1)
    assert result["status"] == "error" and not result["success"]
    assert result["iterations"] > 0 and result["x"] != [3, -1]
    assert "RuntimeError: the simulator broke" in shell.printed and "model.py" in shell.printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "fault"), [(signal.SIGINT, "slow"), (signal.SIGTERM, "stuck")], ids=str
)
def test_a_signal_keeps_the_last_iterate(shell, model, number, fault):
    endless = (*model(fault), *NOISY, "stopping.optimality=0")
    process = shell.start(*endless, "tracking=none", "hydra.run.dir=run")
    shell.wait_for(Path("running").exists, process)
    process.send_signal(number)
    assert "Traceback" not in shell.finish(process)
    result = shell.result()
    assert result["status"] == "interrupted" and result["x"] != [3, -1]
    if fault == "slow":
        limit = result["iterations"] + 2
        going_on = ("resume=run/checkpoint.npz", f"stopping.max_iterations={limit}")
        resumed = shell.solve(*endless, *going_on, "stopping.max_gradients=200", folder="on")
        assert resumed["iterations"] == limit


@pytest.mark.slow
def test_a_terminal_shows_a_progress_bar(shell):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    command = [sys.executable, "-m", "offo_framework", "tracking=none"]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=theirs, check=True, timeout=120)
    os.close(theirs)
    shown = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
    assert b"of budget" in shown and b"iteration 1," in shown


def test_help_lists_every_option(shell):
    text = shell("--help")
    for group in registry.GROUPS:
        assert f"{group}:" in text
        assert all(name in text for name in registry.options(group))
    assert "ipopt" in text and "perturb=" in text


@pytest.mark.parametrize("preset", ["adic", "adswitch", "stradic", "funnel", "ir_sqp", "auto"])
def test_hydra_and_the_library_compose_alike(preset):
    assert preset in presets()
    store_options()
    overrides = ["tangential=lp", "stopping.time_limit=3"]
    ours, hydras = compose(preset, overrides), compose_command([f"solver={preset}", *overrides])
    assert json.loads(json.dumps(ours)) == {key: hydras[key] for key in ours}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("solver=adik", "Did you mean 'adic'"),
        ("-m tangential=lp,projektion", "Did you mean 'projection'"),
        ("solvr=adic", "Did you mean 'solver'"),
        ("+sede=3", "Did you mean 'seed'"),
        ("time_limit=3", "stopping.time_limit"),
        ("stopping.max_iteration=3", "Did you mean 'max_iterations'"),
        ("+noise.levle=3", "Did you mean 'level'"),
        ("-m solver=ipopt,adic solver.batch=3", "solver=adic"),
        ("problem=hs72", "Did you mean 'hs7"),
        ("problem=cutest", "problem.name="),
        ("problem=cutest problem.name=LUKVLE1X", "Did you mean 'LUKVLE1"),
        ("noise.level=-0.1", "zero or more"),
        ("noise.level=high", "must be a number"),
        ("solver=adswitch", "inequalities"),
        ("solver=adic,stradic", "Add -m"),
        ("solver=adic -m noise.level=-1", "zero or more"),
        ("-m --cfg job", "Leave out -m"),
        ("-m hydra/launcher=jobib", "joblib"),
        ("solver=", "Choose from"),
        ("adic", "key=value"),
        ("warm_start=résumé(1).json", "two pairs of quotes"),
        ("warm_start=missing.json", "Cannot read"),
        ("resume=missing.npz", "Cannot read"),
        ("seed=-1", "at least 0"),
        ("seeds=1.5", "whole number"),
        ("withhold=[hesian]", "Did you mean 'hessian'"),
        ("suite=smok", "Did you mean 'smoke'"),
        ("suite=[hs71,HS1000]", "Did you mean 'HS100'"),
        ("suite=smoke checkpoint=a.npz", "single runs"),
        ("suite=smoke shards=2 shard=2", "below shards"),
        ("solver=ipopt solver.batch=0", "at least 1"),
        ("solver=ipopt solver.options.tol=1", "+solver.options.tol"),
        ("plugins=nowhere", "does not exist"),
    ],
)
def test_bad_input_gets_one_message(shell, arguments, advice):
    printed = shell(*arguments.split(), status=2)
    assert advice in printed
    assert "Traceback" not in printed and printed.count("Error") == 1


def test_a_missing_extra_is_named(shell, monkeypatch):
    monkeypatch.setitem(sys.modules, "optiprofiler", None)
    assert "offo_framework[cutest]" in shell("suite=general", status=2)


def test_an_output_folder_that_cannot_be_made(shell):
    Path("file").touch()
    printed = shell("hydra.run.dir=file/run", status=1)
    assert "file/run" in printed and "Traceback" not in printed
