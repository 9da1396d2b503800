"""What Hydra calls for each job, in this process or in a launcher's."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from offo_framework.assembly import settings
from offo_framework.cli import tracking
from offo_framework.cli.hydra_store import plain
from offo_framework.cli.single import run_single
from offo_framework.cli.summary import fact
from offo_framework.errors import UsageError, WriteError
from offo_framework.runs.plugins import load_plugins
from offo_framework.runs.signals import stop_requests
from offo_framework.storage import table
from offo_framework.storage.sweep_folder import FAULTS, SKIPPED, Row
from offo_framework.tracking.destination import Destination


class Failure(BaseException):
    """Carries a job's exception past Hydra, which would print a message of its own."""


def run_job(composed: DictConfig) -> None:
    hydra = HydraConfig.get()
    launcher = (
        hydra.runtime.choices["hydra/launcher"] if hydra.mode == RunMode.MULTIRUN else "basic"
    )
    try:
        _run(plain(composed), hydra, launcher)
    except Exception as error:
        if launcher == "basic":
            raise Failure(error) from None
        raise


def _run(composed: dict[str, Any], hydra: Any, launcher: str) -> None:
    node, cell = composed.pop("experiment", None), None
    config, keys = settings.checked(composed), override_keys(hydra.overrides.task)
    load_plugins(config["plugins"])
    if node is not None:
        from offo_framework.cli import experiment

        cell = experiment.apply(node, config, hydra)
        config = settings.checked(config)
    output = Path(hydra.runtime.output_dir)
    alone = config["suite"] is None and config["seeds"] == 1
    multirun = hydra.mode == RunMode.MULTIRUN
    if alone and not multirun:
        run_single(config, output)
        return

    from offo_framework.sweeps import sweep  # a single run should not wait for these imports

    folder = Path(hydra.sweep.dir) if multirun else output
    local = launcher == "basic"
    share = sweep.cores() if local else hydra.launcher.get("cpus_per_task") or 1
    job = sweep.Job(config, keys, output if alone else None, cell)
    destination = tracking.destination(config["tracking"])
    connect = partial(tracking.connect_early, destination if local else None)
    with stop_requests(patient=False) if local else nullcontext():
        (outcome,) = sweep.run_jobs(folder, [job], config["workers"] or share, local, connect)
    name = "" if local else f"#{hydra.job.num}: "
    print(f"\t{name}{describe(outcome.rows)}; {outcome.reused} already done", flush=True)
    if not multirun:
        conclude(folder, destination)
    elif destination and not launcher.startswith("submitit"):  # a cluster's jobs leave it to us
        tracking.try_logging(destination, folder, outcome.configuration)


class Multirun(Callback):
    """Tells the command where its sweep went."""

    folder: Path | None = None
    tracking: dict[str, Any]

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        Multirun.folder = Path(config.hydra.sweep.dir)
        swept = "tracking" not in config
        Multirun.tracking = {"option": "none"} if swept else plain(config.tracking)


def conclude(folder: Path, destination: Destination | None) -> None:
    """Writes the table of solves, logs what is not logged yet, and says what the folder holds."""
    from offo_framework.report.experiments import printed

    solves, unwritten = table.read_table(folder), None
    try:
        solves.write(folder / table.RESULTS)
    except WriteError as error:
        unwritten = error
    if summaries := printed(folder, solves):
        print(f"\n{summaries}")
    count = len(solves.configurations)
    print(f"{count} configuration{'s' * (count != 1)}: {describe(solves.rows)}")
    faults = [row for row in solves.rows if row["status"] in FAULTS]
    if faults:
        print(fact("faults", f"{faults[0]['problem']}: {faults[0]['message']}"))
        print(fact("", f"See {folder / 'workers.log'}. retry=true runs these solves again."))
    later = "not written. Every solve is saved, and the report writes the table too."
    print(fact("table", later if unwritten else str(folder / table.RESULTS)))
    print(fact("report", f"python -m offo_framework.report {tracking.quoted(folder)}"))
    if destination:
        tracking.announce(destination, folder)
    if unwritten:
        raise unwritten
    if faults and len(faults) == len(solves.rows):
        raise UsageError(f"Every solve failed. The first: {faults[0]['message']}")


def describe(rows: Sequence[Row]) -> str:
    counts = table.tally(rows)
    if rows and not counts["attempted"]:
        return f"skipped: {rows[0]['message'].rstrip('.')}"
    if any(row.get("solved") is not None for row in rows) or not counts["successes"]:
        parts = [f"{counts['solved']} of {counts['attempted']} solved"]
    else:  # there is no true gradient to judge by
        parts = [f"{counts['successes']} of {counts['attempted']} claim success"]
    parts.append(f"{counts['false_successes']} false successes")
    parts += [f"{n} {s}" for s in (SKIPPED, *FAULTS) if (n := counts.get(f"status.{s}"))]
    return ", ".join(parts)


def override_keys(overrides: Iterable[str]) -> list[str]:
    return [override.partition("=")[0].lstrip("+~") for override in overrides]
