"""Against real MLflow: its embedded database, and its server on loopback."""

import os
import signal
import socket
from pathlib import Path

import pytest

TRACK = "offo_framework.track"


def runs(uri):
    from mlflow import MlflowClient

    client = MlflowClient(uri)
    experiment = client.get_experiment_by_name("offo_framework")
    return client, client.search_runs([experiment.experiment_id])


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_runs_that_share_a_new_database_are_all_logged(shell):
    started = [shell.start(f"seed={seed}", f"hydra.run.dir=run{seed}") for seed in range(3)]
    for process in started:
        assert "Warning" not in shell.finish(process)
    client, found = runs(f"sqlite:///{Path('mlflow.db').resolve()}")
    assert sorted(run.data.params["seed"] for run in found) == ["0", "1", "2"]
    run = found[0]
    assert run.info.status == "FINISHED" and run.data.params["solver"] == "auto"
    assert run.data.metrics["objective"] == pytest.approx(17.0140173)
    assert run.data.metrics["judge.solved"] == 1 and "version.numpy" in run.data.tags
    history = client.get_metric_history(run.info.run_id, "history.violation")
    assert len(history) == len(shell.rows("run0", "history.csv"))
    artifacts = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert artifacts == {"result.json", "history.csv", "convergence.png", "config.yaml"}


def test_a_damaged_database_costs_a_warning(shell):
    Path("mlflow.db").write_text("This is no database." * 100)
    printed = shell.spawn("hydra.run.dir=run")
    assert printed.count("Warning") == 1 and "Traceback" not in printed
    assert shell.result()["success"]


def test_a_server_that_stops_mid_sweep_loses_nothing(shell, model):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    shell.monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    database, uri = f"sqlite:///{Path('server.db').resolve()}", f"http://127.0.0.1:{port}"
    serve = ("--backend-store-uri", database, "--host", "127.0.0.1", f"--port={port}")
    server = shell.start("server", *serve, "--workers=1", module="mlflow")
    shell.wait_for(lambda: listens(port), server)

    # Two iterations end before the model starts to wait, so only the second job waits.
    grid = (*model("waits"), "solver=adic", "stopping.max_iterations=2,500", "seeds=2", "workers=1")
    secret = uri.replace("//", "//me:hush@")
    sweep = shell.start("-m", *grid, f"tracking.uri={secret}", "hydra.sweep.dir=out")
    shell.wait_for(Path("running").exists, sweep)
    assert sorted(run.data.metrics.get("solves", 0) for run in runs(uri)[1]) == [0, 2]
    os.killpg(server.pid, signal.SIGKILL)
    Path("go").touch()
    printed = shell.finish(sweep)
    assert f"{TRACK} out" in printed and "Traceback" not in printed
    assert all("hush" not in line for line in printed.splitlines() if "[HYDRA]" not in line)
    assert all("hush" not in path.read_text() for path in Path("out").rglob("*.json"))
    assert len(shell.rows()) == 4

    later = f"sqlite:///{Path('later.db').resolve()}"
    for _ in range(2):
        shell.spawn("out", "--uri", later, module=TRACK)
    client, found = runs(later)
    (parent,) = (run for run in found if "mlflow.parentRunId" not in run.data.tags)
    children = [run for run in found if run is not parent]
    assert {run.data.tags["mlflow.parentRunId"] for run in children} == {parent.info.run_id}
    shares = [
        (r.data.params["stopping.max_iterations"], r.data.metrics["reliability"]) for r in children
    ]
    assert sorted(shares) == [("2", 0.0), ("500", 1.0)]
    assert "solves.csv" in [a.path for a in client.list_artifacts(children[0].info.run_id)]
