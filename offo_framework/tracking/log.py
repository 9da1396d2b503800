"""Logs a folder to MLflow. All comes from the files, so it can be done at any later time.

``tracking.json`` remembers each MLflow run and what it holds, so that nothing is logged twice.
"""

import json
import re
import statistics
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
from filelock import FileLock

from offo_framework.storage import curves, formats, record, sweep_folder, table
from offo_framework.storage.bundle import Bundle, budgets, work
from offo_framework.storage.sweep_folder import Configuration
from offo_framework.tracking.client import LOCK_SECONDS, connect, open_experiment
from offo_framework.tracking.destination import Destination

#: A metric's name, value and step.
Point = tuple[str, float, int]

#: The most rows of a history that are logged.
HISTORY_ROWS = 200
#: The most curves in the link that a sweep prints.
MOST_OVERLAID = 10
#: The columns of a sweep whose medians are logged.
_MEDIANS = ("iterations", "gradient_samples", "solve_seconds", "judge_stationarity", "true_gap")
#: The name of each error's curve, as in ``curves.csv``.
_CURVES = {
    "true_gap": "true_gap",
    "stationarity": "judge_stationarity",
    "violation": "judge_violation",
}
#: Ends the content of a run that holds its curves.
_WITH_CURVES = " with curves"
_ENDINGS = {"error": "FAILED", "interrupted": "KILLED"}


class Logged(NamedTuple):
    #: The experiment's name, and the page of the UI that shows the folder.
    experiment: str
    page: str
    #: The page that overlays a sweep's curves, if it has any.
    curves: str | None = None


def log_folder(target: Destination, folder: Path, only: Configuration | None = None) -> Logged:
    found = [only] if only else sweep_folder.configurations(folder)
    experiment = open_experiment(target)
    page, overlay = f"experiments/{experiment.experiment_id}/runs", None
    with FileLock(folder / ".tracking.lock", timeout=LOCK_SECONDS):
        if found:
            runs = _log_sweep(target, experiment.experiment_id, folder, found, only is None)
            overlay = _overlay(experiment.experiment_id, runs) if runs else None
        else:
            page += f"/{_log_run(target, experiment.experiment_id, folder)}"
    return Logged(experiment.name, page, overlay)


def _overlay(experiment: str, runs: Sequence[str]) -> str:
    """The UI's chart view shows no child run until its parent is unfolded."""
    metric = f"curve.{_CURVES['stationarity']}"
    query = {"runs": runs[:MOST_OVERLAID], "experiments": [experiment], "metric": metric}
    texts = {key: json.dumps(value, separators=(",", ":")) for key, value in query.items()}
    return (
        f"metric?{urlencode(texts | {'plot_metric_keys': json.dumps([metric])})}&y_axis_scale=log"
    )


class Entry:
    """The MLflow run that stands for a folder."""

    def __init__(
        self, target: Destination, experiment: str, folder: Path, name: str, tags: dict[str, str]
    ) -> None:
        from mlflow.exceptions import MlflowException

        self.client = connect(target)
        self.path, self.key = folder / "tracking.json", f"{target} {target.experiment}"
        self.known = formats.read_json(self.path, runs=dict)["runs"] if self.path.exists() else {}
        self.id = self.known.get(self.key, {}).get("run_id")
        try:
            alive = self.id and self.client.get_run(self.id).info.lifecycle_stage == "active"
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            alive = False
        if not alive:
            self.id = self.client.create_run(experiment, tags=tags, run_name=name).info.run_id
            self._remember(None)

    @property
    def content(self) -> str | None:
        return self.known[self.key]["content"]

    def holds(self, content: str) -> bool:
        return self.content == content

    def log_points(self, points: Iterable[Point]) -> None:
        from mlflow.entities import Metric

        now = int(1000 * time.time())
        metrics = [Metric(_key(name), float(value), now, step) for name, value, step in points]
        self.client.log_batch(self.id, metrics=metrics)

    def log(
        self,
        config: Mapping[str, Any],
        versions: Mapping[str, str],
        points: Iterable[Point],
        artifacts: Iterable[Path],
    ) -> None:
        from mlflow.entities import Param, RunTag

        self.log_points(points)
        parameters = {
            _key(key.removesuffix(".option") if key != "solver.name" else "solver"): str(value)
            for key, value in table.flatten(dict(config)).items()
        }
        self.client.log_batch(
            self.id,
            params=[Param(key, value[:6000]) for key, value in parameters.items()],
            tags=[RunTag(f"version.{name}", version) for name, version in versions.items()],
        )
        self.client.log_dict(self.id, dict(config), "config.yaml")
        for path in filter(Path.exists, artifacts):
            self.client.log_artifact(self.id, str(path))

    def finish(self, content: str, status: str = "FINISHED") -> None:
        self.client.set_terminated(self.id, status)
        self._remember(content)

    def _remember(self, content: str | None) -> None:
        self.known[self.key] = {"run_id": self.id, "content": content}
        formats.write_json(self.path, {"runs": self.known})


def _log_run(target: Destination, experiment: str, folder: Path) -> str:
    """Returns the MLflow run's id."""
    result = formats.read_json(folder / record.RESULT, config=dict, versions=dict, status=str)
    content = sweep_folder.digest(result)
    marker = folder / "tracking.json"
    logged = formats.read_json(marker, runs=dict)["runs"].values() if marker.exists() else ()
    if any(run["content"] not in (None, content) for run in logged):
        marker.unlink()  # the folder has been used again, for another run
    tags = {key: str(result[key]) for key in ("status", "quality", "problem")}
    tags |= {"mlflow.note.content": result["message"], "folder": str(folder.resolve())}
    entry = Entry(target, experiment, folder, f"{result['solver']} on {result['problem']}", tags)
    if entry.holds(content):
        return entry.id
    measures = result | {f"judge.{key}": value for key, value in (result["judge"] or {}).items()}
    if (errors := result.get("x_error")) and None not in errors:
        measures["largest_x_error"] = max(errors)
    for label, (estimate, error) in (result.get("statistics") or {}).items():
        measures |= {f"statistic.{label}": estimate, f"statistic_error.{label}": error}
    final = [
        (key, value, 0)
        for key, value in measures.items()
        if isinstance(value, int | float) and key not in ("format_version", "seed", "maximize")
    ]
    config = {key: value for key, value in result["config"].items() if key != "tracking"}
    artifacts = [folder / name for name in (record.RESULT, record.HISTORY, record.PLOT)]
    entry.log(config, result["versions"], final + _history(folder / record.HISTORY), artifacts)
    entry.finish(content, _ENDINGS.get(result["status"], "FINISHED"))
    return entry.id


def _history(path: Path) -> list[Point]:
    rows = formats.read_numbers(path)
    kept = [*rows[: -1 : 1 + len(rows) // HISTORY_ROWS], rows[-1]]
    return [
        (f"history.{key}", value, int(row["iteration"]))
        for row in kept
        for key, value in row.items()
        if key not in ("iteration", "format_version")
    ]


def _log_sweep(
    target: Destination,
    experiment: str,
    folder: Path,
    found: Sequence[Configuration],
    with_curves: bool,
) -> list[str]:
    """Returns the runs that hold curves. Those wait for the end of a sweep, since other jobs may
    add to a configuration."""
    place, curved = folder.resolve(), []
    parent = Entry(target, experiment, folder, f"sweep {place.name}", {"folder": str(place)})
    for configuration in found:
        keys = list(dict.fromkeys(["solver", "noise", *configuration.keys]))
        rows = table.rows_of(configuration, keys)
        name = " ".join(f"{key}={configuration.value(key)}" for key in keys)
        tags = {"mlflow.parentRunId": parent.id, "sweep": place.name}
        tags["configuration"] = configuration.folder.name
        entry = Entry(target, experiment, configuration.folder, name, tags)
        content = sweep_folder.digest({"rows": rows})
        if entry.holds(content + _WITH_CURVES):
            curved.append(entry.id)
            continue
        if str(entry.content).endswith(_WITH_CURVES):  # MLflow cannot replace a metric's steps
            entry.client.delete_run(entry.id)
            entry = Entry(target, experiment, configuration.folder, name, tags)
        if not entry.holds(content):
            _log_solves(entry, configuration, keys, rows)
            entry.finish(content)
        if with_curves and (points := _curves(configuration, rows)):
            entry.log_points(points)
            entry.finish(content + _WITH_CURVES)
            curved.append(entry.id)
    if (folder / table.RESULTS).exists():
        parent.client.log_artifact(parent.id, str(folder / table.RESULTS))
    parent.finish("sweep")
    return curved


def _log_solves(
    entry: Entry, configuration: Configuration, keys: list[str], rows: list[sweep_folder.Row]
) -> None:
    solves = configuration.folder / "solves.csv"
    table.Table([configuration], keys, rows).write(solves)
    points = [(key, value, 0) for key, value in _aggregates(rows).items()]
    entry.log(configuration.config, configuration.versions, points, [solves])
    entry.client.set_tag(entry.id, "seeds", str(sorted({row["seed"] for row in rows}))[:5000])


def _curves(configuration: Configuration, rows: Sequence[sweep_folder.Row]) -> list[Point]:
    """Each error's geometric mean over the solves, with the work as the step."""
    bundle, points = Bundle(rows, curves.of_configuration(configuration)), list[Point]()
    if not bundle.rows or not (steps := budgets([bundle], cost := work([bundle]))).size:
        return []
    for measure, name in _CURVES.items():
        logs = bundle.logs_at(measure, cost, steps)
        if (known := logs[~np.isnan(logs).any(axis=1)]).size:
            means = zip(10 ** known.mean(axis=0), steps, strict=True)
            points += [(f"curve.{name}", value, int(step)) for value, step in means]
    return points


def _aggregates(rows: Sequence[sweep_folder.Row]) -> dict[str, float]:
    counts = table.tally(rows)
    measures: dict[str, float] = {"solves": len(rows), **counts, **table.accuracy(rows)}
    if counts["attempted"]:
        measures["reliability"] = counts["solved"] / counts["attempted"]
        measures["false_success_rate"] = counts["false_successes"] / counts["attempted"]
    for key in _MEDIANS:
        if values := [row[key] for row in rows if row[key] is not None]:
            measures[f"median_{key}"] = statistics.median(values)
    return measures


def _key(name: str) -> str:
    """MLflow takes few signs in a name."""
    return re.sub(r"[^\w\-. ]", "_", name)[:250]
