import json
import os
import shutil
import signal
from pathlib import Path

import pytest

import offo_framework

SWEEP = ("-m", "hydra.sweep.dir=out", "workers=1")
QUICK = ("noise=gaussian50", "stopping.max_gradients=150")


def untimed(rows):
    return [{key: value for key, value in row.items() if "seconds" not in key} for row in rows]


@pytest.mark.slow
def test_a_killed_sweep_is_completed_to_the_rows_of_an_undisturbed_one(shell):
    grid = ("-m", "solver=adic,stradic", *QUICK, "suite=smoke", "seeds=4")
    shell(*grid, "workers=1", "hydra.sweep.dir=calm")
    parallel = (*grid, "workers=2", "hydra.sweep.dir=out")
    process = shell.start(*parallel, "tracking=none")
    shell.wait_for(lambda: len(shell.lines()) >= 5, process)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    kept = shell.lines()
    assert len(kept) < 56
    with next(Path("out").glob("configurations/*/solves-*.jsonl")).open("a") as file:
        file.write('{"problem": "hs7", "se')

    shell(*parallel)
    assert untimed(shell.rows("out")) == untimed(shell.rows("calm"))
    assert len(shell.rows()) == 56 == len(shell.lines()) - 1
    assert set(kept) <= set(shell.lines())


@pytest.mark.slow
def test_faults_are_recorded_and_the_rest_go_on(shell, model):
    faults = ("raises", "exits", "aborts", "hangs", "prints", "none")
    nodes = [{"option": "python", "target": "model.py:build", "args": [f]} for f in faults]
    Path("list.yaml").write_text(json.dumps(nodes))
    command = (*SWEEP, "solver=adic", "suite=list.yaml", "timeout=4")
    shell(*command)
    rows = {fault: next(r for r in shell.rows() if fault in r["problem"]) for fault in faults}
    statuses = [row["status"] for row in rows.values()]
    assert statuses == ["error", "crashed", "crashed", "hung", "converged", "converged"]
    assert "the simulator broke" in rows["raises"]["message"]
    assert "exit status 3" in rows["exits"]["message"] and "signal 6" in rows["aborts"]["message"]
    shell(*command)
    assert len(shell.lines()) == 6
    Path("list.yaml").write_text(json.dumps(nodes[:1]))
    shell(*command, "retry=true")
    assert len(shell.lines()) == 7 and len(shell.rows()) == 6


@pytest.mark.slow
def test_refusals_are_skipped_with_their_reason(shell):
    shell(*SWEEP, "solver=adswitch", "suite=[hs7,hs71]", "stepsize=adagrad_norm,adagrad")
    rows = {(row["stepsize"], row["problem"]): row for row in shell.rows()}
    assert rows["adagrad_norm", "hs7"]["solved"] == "True"
    assert rows["adagrad_norm", "hs71"]["status"] == rows["adagrad", "hs7"]["status"] == "skipped"
    assert "inequalities" in rows["adagrad_norm", "hs71"]["message"]
    assert "stepsize" in rows["adagrad", "hs7"]["message"]


@pytest.mark.slow
def test_a_key_that_only_the_swept_presets_have(shell):
    shell(*SWEEP, "solver=adic,stradic", "stepsize.rate=0.5,3", "seeds=2", *QUICK)
    rows = [(row["solver"], row["stepsize.rate"]) for row in shell.rows()[::2]]
    assert rows == [("adic", "0.5"), ("adic", "3"), ("stradic", "0.5"), ("stradic", "3")]
    assert len({row["objective"] for row in shell.rows()}) == 8


@pytest.mark.slow
def test_only_what_changed_is_run_again(shell, model):
    command = (*SWEEP, *model(), "solver=adic")
    shell(*command, "seeds=2", "stopping.max_iterations=3")
    shell(*command, "seeds=3", "stopping.max_iterations=3")
    assert len(shell.lines()) == 3
    shell(*command, "seeds=2", "stopping.max_iterations=4")
    found = [(row["stopping.max_iterations"], row["iterations"]) for row in shell.rows()]
    assert found == [("3", "3")] * 3 + [("4", "4")] * 2
    Path("model.py").write_text(Path("model.py").read_text().replace("x @ x", "x @ x + 100"))
    shell(*command, "seeds=2", "stopping.max_iterations=4")
    assert [float(row["objective"]) > 100 for row in shell.rows()] == [False] * 3 + [True] * 2


@pytest.mark.slow
def test_editing_a_built_in_component_runs_its_solves_again(shell, monkeypatch):
    checkout = Path(offo_framework.__file__).parents[1]
    shutil.copytree(checkout / "offo_framework", "offo_framework")
    shutil.copytree(checkout / "conf", "conf")
    command = (*SWEEP, "solver=adic", "seeds=2", "stopping.max_iterations=5", "tracking=none")
    monkeypatch.setenv("PYTHONPATH", os.getcwd())
    shell.spawn(*command)
    before = shell.rows()
    component = Path("offo_framework/components/stepsize/adagrad_norm.py")
    component.write_bytes(component.read_bytes().replace(b"return self.rate /", b"return 1e-3 /"))
    assert "0 already done" in shell.spawn(*command)
    assert len(shell.rows()) == 2 and shell.rows()[0]["objective"] != before[0]["objective"]


@pytest.mark.slow
def test_jobs_of_one_solve_have_a_single_runs_files(shell):
    alone = shell.solve("solver=stradic", *QUICK)
    shell(*SWEEP, "solver=adic,stradic", *QUICK)
    assert shell.result("out/1")["x"] == alone["x"]
    shell(*SWEEP, "solver=stradic", *QUICK)
    assert shell.result("out/0")["x"] == alone["x"] and len(shell.rows()) == 2


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_list_of_problems_as_people_save_it(shell, encoding):
    Path("mine.txt").write_bytes("# mine\r\nhs71\r\n\r\n bt1 \r\nLUKVLE1:12\r\n".encode(encoding))
    shell("suite=mine.txt", "hydra.run.dir=out", "workers=1", "stopping.max_iterations=1")
    sizes = {row["problem"]: row["variables"] for row in shell.rows()}
    assert sizes == {"hs71": "4", "BT1": "2", "LUKVLE1:12": "12"}


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_and_shards_give_the_same_rows(shell, launcher):
    Path("plugins").mkdir()
    Path("plugins/loud.py").write_text(
        "from offo_framework import register\n"
        "from offo_framework.problems.noise import Noise\n"
        "@register('noise', 'loud', level=0.7)\n"
        "class Loud(Noise): ...\n"
    )
    grid = ("-m", "solver=adic", "noise=loud", "stopping.max_gradients=100", "suite=smoke")
    shell("-m", *grid[1:2], "noise.level=0.7", *grid[3:], "plugins=false", *SWEEP[1:])
    launch = (f"hydra/launcher={launcher}", "shards=2", "hydra.sweep.dir=far", "tracking=none")
    shell.spawn(*grid, *launch)
    assert len(list(Path("far").glob("configurations/*/solves-*.jsonl"))) == 2
    for near, far in zip(shell.rows("out"), shell.rows("far"), strict=True):
        assert (far["noise"], far["objective"]) == ("loud", near["objective"])
        assert far["objective"]


@pytest.mark.slow
def test_ctrl_c_records_no_false_crash(shell, model):
    process = shell.start(*SWEEP, *model("stuck"), "solver=adic", "seeds=2", "tracking=none")
    shell.wait_for(Path("running").exists, process)
    os.killpg(process.pid, signal.SIGINT)
    printed = shell.finish(process, status=130)
    assert "the same command goes on" in printed and "Traceback" not in printed
    assert shell.lines() == []
