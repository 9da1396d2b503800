"""Logging that costs a warning when it fails."""

import os
import shlex
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from offo_framework.assembly.settings import without_password
from offo_framework.cli.summary import fact
from offo_framework.storage.sweep_folder import Configuration
from offo_framework.tracking.destination import SQLITE, Destination

if TYPE_CHECKING:  # a run without tracking should not wait for this import
    from offo_framework.tracking.log import Logged

#: Those that have failed in this process. Jobs do not wait for them again.
_failed: set[Destination] = set()
_connecting: dict[Destination, threading.Thread] = {}


def destination(config: Mapping[str, Any]) -> Destination | None:
    if config["option"] == "none":
        return None
    uri = str(config["uri"] or os.environ.get("MLFLOW_TRACKING_URI") or f"{SQLITE}mlflow.db")
    if uri.startswith(SQLITE):
        uri = SQLITE + os.path.abspath(os.path.expanduser(uri.removeprefix(SQLITE)))
    return Destination(uri, str(config["experiment"]))


def connect_early(target: Destination | None) -> None:
    """Importing MLflow and creating its database take seconds, which can pass during a sweep."""

    def attempt() -> None:
        from offo_framework.tracking.client import connect

        with suppress(Exception):  # logging tries again, and reports it
            connect(target)

    if target and target not in _connecting:
        _connecting[target] = threading.Thread(target=attempt, daemon=True)
        _connecting[target].start()


def try_logging(
    target: Destination, folder: Path, only: Configuration | None = None
) -> "Logged | None":
    """Logs a run's folder, a sweep's, or one configuration of a sweep."""
    if only and target in _failed:
        return None
    if target in _connecting:
        _connecting[target].join()
    try:
        from offo_framework.tracking.log import log_folder

        return log_folder(target, folder, only)
    except Exception as error:
        _failed.add(target)
        print(
            f"Warning: could not log to MLflow at {target} ({reason(error)}). The results "
            f"are saved. Log them later with: python -m offo_framework.track {quoted(folder)}",
            file=sys.stderr,
        )
        return None


def announce(target: Destination, folder: Path) -> None:
    sys.stdout.flush()
    if logged := try_logging(target, folder):
        print(directions(target, logged))


def directions(target: Destination, logged: "Logged") -> str:
    """How to see what was logged."""
    lines = [target.link(logged.page)]
    if not target.served:
        lines = [f"mlflow ui --backend-store-uri {quoted(target)}", f"then open {lines[0]}"]
    if logged.curves:
        lines.append(f"The curves are at {target.link(logged.curves)}")
    if logged.experiment != target.experiment:
        lines.append(f"'{target.experiment}' was deleted, so this is in '{logged.experiment}'.")
    return "\n".join(fact("" if index else "MLflow", line) for index, line in enumerate(lines))


def reason(error: Exception) -> str:
    return without_password(" ".join((str(error) or type(error).__name__).split()))[:200]


def quoted(text: object) -> str:
    return shlex.quote(str(text))
