"""An MLflow client that fails within seconds, and a database that many may create at once."""

import logging
import os
import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock

from offo_framework.files import replacing
from offo_framework.runs.tracking import SQLITE, Destination

#: Left alone, one call to a server that is down blocks for four minutes.
ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "5",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}
LOCK_SECONDS = 120


@cache
def connect(target: Destination) -> tuple[Any, str]:
    """The client, and the experiment's id."""
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    import mlflow
    from mlflow.store.db import utils

    utils.MAX_RETRY_COUNT = 2  # it has no setting, and its own value waits for minutes
    for name in ("alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)
    if (database := target.database) is None:
        client = mlflow.MlflowClient(target.uri)
        return client, _experiment(client, target.experiment, None)
    database.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{database}.lock", timeout=LOCK_SECONDS):
        if not database.exists():
            _create(database)
        with closing(sqlite3.connect(database, timeout=5)) as connection:
            connection.execute("BEGIN IMMEDIATE")  # fails now if it is locked or damaged
        client = mlflow.MlflowClient(target.uri)
        return client, _experiment(client, target.experiment, (database.parent / "mlruns").as_uri())


def _create(database: Path) -> None:
    """Built aside and then moved, so that a kill cannot leave half a schema."""
    import sqlalchemy
    from mlflow.store.db import utils

    with replacing(database) as draft:
        engine = sqlalchemy.create_engine(f"{SQLITE}{draft}")
        # Each migration would wait for the disk. Once at the end is enough.
        sqlalchemy.event.listen(engine, "connect", lambda c, _: c.execute("PRAGMA synchronous=OFF"))
        utils._initialize_tables(engine)
        engine.dispose()
        with draft.open("rb+") as file:
            os.fsync(file.fileno())


def _experiment(client: Any, name: str, artifacts: str | None) -> str:
    from mlflow.exceptions import MlflowException

    if found := client.get_experiment_by_name(name):
        return found.experiment_id
    try:
        return client.create_experiment(name, artifacts)
    except MlflowException:
        if found := client.get_experiment_by_name(name):  # another job was quicker
            return found.experiment_id
        raise
