"""What Hydra calls for each job, in this process or in a launcher's."""

from collections.abc import Iterable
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
from offo_framework.cli.conclusion import conclude, describe
from offo_framework.cli.hydra_store import plain
from offo_framework.cli.single import run_single
from offo_framework.runs.plugins import load_plugins
from offo_framework.runs.signals import stop_requests
from offo_framework.storage import table


class Failure(BaseException):
    """Carries a job's exception past Hydra, which would print a message of its own."""


def run_job(composed: DictConfig) -> float | None:
    """The job's score, unless it is a single run."""
    hydra = HydraConfig.get()
    launcher = (
        hydra.runtime.choices["hydra/launcher"] if hydra.mode == RunMode.MULTIRUN else "basic"
    )
    try:
        return _run(plain(composed), hydra, launcher)
    except Exception as error:
        if launcher == "basic":
            raise Failure(error) from None
        raise


def _run(composed: dict[str, Any], hydra: Any, launcher: str) -> float | None:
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
        return None

    from offo_framework.sweeps import score, sweep  # a single run should not wait for these imports

    folder = Path(hydra.sweep.dir) if multirun else output
    local = launcher == "basic"
    share = sweep.cores() if local else hydra.launcher.get("cpus_per_task") or 1
    job = sweep.Job(config, keys, output if alone else None, cell)
    destination = tracking.destination(config["tracking"])
    connect = partial(tracking.connect_early, destination if local else None)
    with stop_requests(patient=False) if local else nullcontext():
        (outcome,) = sweep.run_jobs(folder, [job], config["workers"] or share, local, connect)
    name = "" if local else f"#{hydra.job.num}: "
    figure = score.score(outcome.rows, config["score"])
    scored = f"; {config['score']} {figure:.3g}" * bool(config["score"])
    print(f"\t{name}{describe(outcome.rows)}; {outcome.reused} already done{scored}", flush=True)
    for sentence, always in table.inert(outcome.rows).items():
        if always:
            print(f"\t{name}Note: {sentence}", flush=True)
    if not multirun:
        conclude(folder, destination)
    elif destination and not launcher.startswith("submitit"):  # a cluster's jobs leave it to us
        tracking.try_logging(destination, folder, outcome.configuration)
    return figure


class Multirun(Callback):
    """Tells the command where its sweep went."""

    folder: Path | None = None
    tracking: dict[str, Any]
    score: str | None = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        Multirun.folder = Path(config.hydra.sweep.dir)
        Multirun.score = config.get("score")
        swept = "tracking" not in config
        Multirun.tracking = {"option": "none"} if swept else plain(config.tracking)


def override_keys(overrides: Iterable[str]) -> list[str]:
    return [override.partition("=")[0].lstrip("+~") for override in overrides]
