"""Against real MLflow: its embedded database, and its server on loopback."""

import os
import signal
import socket
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path
from statistics import geometric_mean
from unittest import mock

import pytest

from offo_framework.cli import tracking
from offo_framework.tracking.client import connect, open_experiment
from offo_framework.tracking.destination import Destination

TRACK = "offo_framework.track"


@pytest.fixture(autouse=True)
def environment():
    """A client made here sets variables, which later commands must not inherit."""
    with mock.patch.dict(os.environ):
        yield


def runs(uri):
    from mlflow import MlflowClient

    client = MlflowClient(uri)
    experiment = client.get_experiment_by_name("offo_framework")
    return client, client.search_runs([experiment.experiment_id])


def answers(port):
    """The server listens long before it can answer."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=1)) as probe, suppress(OSError):
        probe.request("GET", "/api/2.0/mlflow/experiments/get?experiment_id=0")
        return probe.getresponse().status == 200
    return False


@pytest.mark.slow
def test_runs_that_share_a_new_database_are_all_logged(shell):
    started = [shell.start(f"seed={seed}", f"hydra.run.dir=run{seed}") for seed in range(3)]
    for process in started:
        printed = shell.finish(process)
        assert "Warning" not in printed and "INFO" not in printed
    client, found = runs(f"sqlite:///{Path('mlflow.db').resolve()}")
    assert sorted(run.data.params["seed"] for run in found) == ["0", "1", "2"]
    assert any(f"/runs/{run.info.run_id}?" in printed for run in found)
    run = found[0]
    assert run.info.status == "FINISHED" and run.data.params["solver"] == "auto"
    assert run.data.metrics["objective"] == pytest.approx(17.0140173)
    assert run.data.metrics["judge.solved"] == 1 and "version.numpy" in run.data.tags
    history = client.get_metric_history(run.info.run_id, "history.violation")
    assert len(history) == len(shell.rows("run0", "history.csv"))
    artifacts = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert artifacts == {"result.json", "history.csv", "convergence.png", "config.yaml"}


@pytest.mark.slow
def test_a_damaged_database_costs_a_warning(shell):
    Path("mlflow.db").write_text("This is no database." * 100)
    printed = shell.spawn("hydra.run.dir=run")
    assert printed.count("Warning") == 1 and "Traceback" not in printed
    assert shell.result()["success"]


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('tracking') / 'mlflow.db'}"


@pytest.mark.slow
def test_the_stricter_judges_figures_are_logged(shell, database):
    keys = ("problem=sampled", "problem.name=newsvendor", "solver=averaged_sgd")
    verdict = shell.solve(*keys)["judge"]
    shell(*keys, "suite=[newsvendor]", "workers=1", "hydra.run.dir=out")
    target = Destination(database, "strict")
    for folder in ("run", "out"):
        tracking.announce(target, Path(folder))
    found = connect(target).search_runs([open_experiment(target).experiment_id])
    metrics = {key: value for run in found for key, value in run.data.metrics.items()}
    assert metrics["judge.true_gap"] == verdict["true_gap"] > 0
    for name in ("true_gap", "limit_multiple"):  # the sweep's process may round otherwise
        assert metrics[f"median_{name}"] == pytest.approx(verdict[name])


@pytest.mark.slow
def test_a_deleted_experiment_stays_deleted_and_logging_goes_on(shell, database, capsys):
    shell.solve()
    target = Destination(database, "mine")
    client = connect(target)
    for name in ("mine", "mine (2)", "mine (3)"):
        for _ in range(2):
            tracking.announce(target, Path("run"))
        experiment = client.get_experiment_by_name(name).experiment_id
        (run,) = client.search_runs([experiment])
        printed = "".join(capsys.readouterr())
        assert f"/#/experiments/{experiment}/runs/{run.info.run_id}" in printed
        assert "?workflowType=machine_learning" in printed
        assert (f"'{name}'" in printed) == (name != "mine") and "Warning" not in printed
        client.delete_experiment(experiment)
    assert client.get_experiment_by_name("mine").lifecycle_stage == "deleted"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("new", "custom_model_development"),
        ("untagged", "custom_model_development"),
        ("genai_development_inferred", "custom_model_development"),
        ("no_inferred_type", "custom_model_development"),
        ("regression", "regression"),
    ],
)
def test_the_ui_is_told_to_open_on_runs_unless_the_user_chose(database, before, after):
    target, tag = Destination(database, before), "mlflow.experimentKind"
    client = connect(target)
    if before != "new":
        client.create_experiment(before, tags={} if before == "untagged" else {tag: before})
    open_experiment(target)
    assert client.get_experiment_by_name(before).tags[tag] == after


def test_a_database_whose_making_is_cut_short_is_not_left_behind(database, tmp_path):
    from sqlalchemy import Engine, event

    def interrupt(connection, cursor, statement, *_):
        if "ALTER TABLE" in statement:
            assert not (tmp_path / "mlflow.db").exists()
            raise KeyboardInterrupt

    event.listen(Engine, "before_cursor_execute", interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            connect(Destination(f"sqlite:///{tmp_path / 'mlflow.db'}", "mine"))
    finally:
        event.remove(Engine, "before_cursor_execute", interrupt)
    assert {path.name for path in tmp_path.iterdir()} <= {"mlflow.db.lock"}


def test_a_database_server_that_is_down_is_not_waited_for(shell, capsys):
    """The driver is a stand-in that refuses every connection, so nothing is reached."""
    from sqlalchemy.dialects import registry

    Path("refusing.py").write_text(
        """
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

class Dialect(SQLiteDialect_pysqlite):
    def connect(self, *arguments, **keywords):
        raise ConnectionRefusedError("nobody listens")
"""
    )
    shell.monkeypatch.syspath_prepend(Path.cwd())
    registry.register("postgresql.refusing", "refusing", "Dialect")
    shell.monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("It waited."))
    assert tracking.try_logging(Destination("postgresql+refusing:///runs", "mine"), Path()) is None
    assert "nobody listens" in capsys.readouterr().err


def test_a_link_holds_no_password():
    target = Destination("https://me:hush@127.0.0.1:8443/mlflow/", "mine")
    assert target.link("experiments").startswith("https://127.0.0.1:8443/mlflow/#/experiments?")


@pytest.mark.slow
def test_a_server_that_stops_mid_sweep_loses_nothing(shell, model):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    shell.monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    database, uri = f"sqlite:///{Path('server.db').resolve()}", f"http://127.0.0.1:{port}"
    serve = ("--backend-store-uri", database, "--host", "127.0.0.1", f"--port={port}")
    server = shell.start("server", *serve, "--workers=1", module="mlflow")
    shell.wait_for(lambda: answers(port), server)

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


@pytest.mark.slow
def test_curves_are_stepped_metrics_that_more_seeds_replace(shell, database, capsys):
    target = Destination(database, "curves")
    keys = ("solver=adic", "noise=additive", "stopping=fixed", "stopping.max_gradients=100")
    for seeds in (2, 2, 3):
        shell(*keys, f"seeds={seeds}", "workers=1", "hydra.run.dir=out")
        tracking.announce(target, Path("out"))
        client = connect(target)
        found = client.search_runs([open_experiment(target).experiment_id])
        (child,) = (run for run in found if "solves" in run.data.metrics)
        history = client.get_metric_history(child.info.run_id, "curve.judge_stationarity")
        assert f"metric?runs=%5B%22{child.info.run_id}" in capsys.readouterr().out
        steps = sorted(point.step for point in history)
        assert len(set(steps)) == len(steps) > 10 and steps[-1] == 100
        last = [float(row["judge_stationarity"]) for row in shell.rows()]
        value = max(history, key=lambda point: point.step).value
        assert value == pytest.approx(geometric_mean(last), rel=1e-5)
