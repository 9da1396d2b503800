"""Runs those solves of a sweep that its folder does not hold yet."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tqdm import tqdm

from offo_framework import registry
from offo_framework.assembly.settings import Config
from offo_framework.errors import IncompatibleError, UsageError, check_limit
from offo_framework.runs import inputs, solve
from offo_framework.storage import experiment, formats, record, sweep_folder
from offo_framework.storage.sweep_folder import FAULTS, SKIPPED, Configuration, Row
from offo_framework.sweeps import optimum, problem_list
from offo_framework.sweeps.pool import Pool, Task

WORKER_LOG = "workers.log"
#: The most solves of one configuration. Each is planned ahead, in a kilobyte or so.
MOST_SOLVES = 1_000_000


@dataclass(frozen=True)
class Job:
    config: Config
    #: The keys that the command set.
    keys: list[str]
    #: Where a job of one solve writes its ``result.json``.
    output: Path | None = None
    #: What the job stands for in an experiment.
    cell: experiment.Cell | None = None


@dataclass(frozen=True)
class Outcome:
    configuration: Configuration
    #: The job's solves, and how many of them the folder already held.
    rows: list[Row]
    reused: int


def run_jobs(
    folder: Path,
    jobs: Sequence[Job],
    workers: int,
    bar: bool = True,
    meanwhile: Callable[[], object] = lambda: None,
) -> list[Outcome]:
    """Takes the jobs' solves in turn, so that a sweep cut short has treated all alike.

    ``meanwhile`` is called once this process has only to wait for its workers.
    """
    folder = folder.resolve()
    plans = [_plan(folder, job) for job in jobs]
    missing = [list(_missing(*plan, job)) for plan, job in zip(plans, jobs, strict=True)]
    turns = sorted((turn, index) for index, own in enumerate(missing) for turn in range(len(own)))
    tasks = [missing[index][turn] for turn, index in turns]
    pool = _pool(jobs[0].config["plugins"], folder)
    hidden = not (bar and tasks and sys.stderr.isatty())
    with tqdm(total=len(tasks), unit="solve", leave=False, disable=hidden, smoothing=0) as meter:
        meanwhile()
        for task, row in pool.run(tasks, workers):
            if warning := row.pop("warning", None):
                meter.write(f"Warning: {warning}", file=sys.stderr)
            task.configuration.append(task.row | {"success": False, "solved": False} | row)
            meter.update()
    outcomes = []
    for (configuration, wanted, refusal), ran in zip(plans, missing, strict=True):
        solves = configuration.solves()
        rows = [solves[task.row["problem"], task.row["seed"]] for task in wanted]
        outcomes.append(Outcome(configuration, rows, 0 if refusal else len(rows) - len(ran)))
    return outcomes


def cores() -> int:
    from joblib import cpu_count  # it knows of affinity masks and container quotas

    return cpu_count()


@cache
def _pool(plugins: object, folder: Path) -> Pool:
    return Pool(plugins, folder / WORKER_LOG)


def _plan(folder: Path, job: Job) -> tuple[Configuration, list[Task], str]:
    """The job's tasks, and the reason if assembly refuses them all."""
    config, refusal = job.config, ""
    for key in ("checkpoint", "resume", "table", "check_derivatives"):
        if config[key]:
            raise UsageError(f"{key} is for single runs. Leave it out of a sweep.")
    try:
        solve.check(config)
    except IncompatibleError as error:
        refusal = str(error)
    problems = problem_list.problems(config)
    solves, advice = len(problems) * config["seeds"], "Use fewer seeds, or stride."
    check_limit("The number of problems times seeds", solves, MOST_SOLVES, advice)
    configuration = Configuration.open(folder, config, job.keys)
    limit = registry.build("stopping", config["stopping"]).time_limit
    timeout = config["timeout"] or min(2 * (3600 if limit is None else limit) + 120, 1e6)
    tasks = []
    for name, node in problems.items():
        goal = optimum.given(job.cell.problems.get(name, {})) if job.cell else None
        fingerprint = _fingerprint(config | {"problem": node}, goal)
        for seed in range(config["seed"], config["seed"] + config["seeds"]):
            row = {"problem": name, "seed": seed, "fingerprint": fingerprint}
            row |= {"problem_config": node, "code": inputs.own_code()}
            own = config | {"problem": node, "seed": seed}
            tasks.append(Task(configuration, row, own, timeout, job.output, goal))
    if config["shard"] is not None:
        tasks = tasks[config["shard"] :: config["shards"]]
    if job.cell:
        job.cell.write(configuration)
        if not experiment.is_exact(config):
            left_out = experiment.screened_out(folder, job.cell)
            tasks = [task for task in tasks if task.row["problem"] not in left_out]
    return configuration, tasks, refusal


def _missing(
    configuration: Configuration, tasks: list[Task], refusal: str, job: Job
) -> Iterator[Task]:
    """The tasks still to run. Refused ones are recorded here and now."""
    done = configuration.solves()
    for task in tasks:
        row = done.get((task.row["problem"], task.row["seed"]))
        if row and row.get("fingerprint") == task.row["fingerprint"] and _stands(row, task, job):
            continue
        if task.output:  # the folder may hold the files of another configuration
            for name in (record.RESULT, record.HISTORY, record.PLOT):
                (task.output / name).unlink(missing_ok=True)
        if refusal:
            verdicts = {"status": SKIPPED, "success": False, "solved": False, "message": refusal}
            configuration.append(task.row | verdicts)
        else:
            yield task


def _stands(row: Row, task: Task, job: Job) -> bool:
    if row["status"] == sweep_folder.HUNG and task.timeout > (row.get("timeout") or 0):
        return False
    if inputs.changes(row.get("inputs") or {}):
        return False
    if row["status"] in FAULTS:
        return not job.config["retry"]
    if job.config["curves"] and row.get("curves") is False:
        return False
    if task.output is None or row["status"] == SKIPPED:
        return True
    path = task.output / record.RESULT
    saved = formats.read_json(path, config=dict)["config"] if path.exists() else {}
    return all(
        saved.get(key) == task.config[key] for key in (*sweep_folder.IDENTITY, "problem", "seed")
    )


def _fingerprint(config: Config, goal: list[float] | None) -> str:
    """Changes with the problem, and with the code and the user's files that the config names."""
    contents = [inputs.digest(Path(path)) for path in inputs.named_files(config)]
    facts = {"code": inputs.own_code(), "problem": config["problem"], "files": contents}
    return sweep_folder.digest(facts | {"optimum": goal})
