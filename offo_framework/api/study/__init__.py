"""``Study``: a simulator with named variables and outputs, under one budget of runs."""

import math
import numbers
import os
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from offo_framework import files, registry
from offo_framework.api.options import Options
from offo_framework.api.study import answers, driving, sheet
from offo_framework.api.study.definition import Definition
from offo_framework.api.study.relay import Relay
from offo_framework.api.study.result import StudyResult, study_result
from offo_framework.api.study.variables import Variables
from offo_framework.engine import statistics
from offo_framework.errors import UsageError, unknown
from offo_framework.lazy import lazy
from offo_framework.problems.outputs import RUN_SEEDS
from offo_framework.problems.problem import Problem
from offo_framework.problems.workers import spreading
from offo_framework.storage.ledger import ASKED, EXTRA, FOREIGN, PLANNED, TOLD, Entry, Ledger

OPTIONS = (
    *("seed", "confidence", "gap", "optimality", "feasibility"),
    *("max_iterations", "maxiter", "time_limit", "workers", "disp"),
)
#: Options of ``minimize`` that a study has as arguments.
_ARGUMENTS = dict.fromkeys(("checkpoint", "resume"), "path") | {"warm_start": "start"}
_ARGUMENTS |= dict.fromkeys(("max_evaluations", "max_gradients"), "budget")

Place = str | os.PathLike[str]


@dataclass(frozen=True)
class Run:
    """One run of the simulator that a study has asked for."""

    id: int
    #: The variables' values, by name.
    x: dict[str, Any]
    #: Runs with one seed should meet the same random numbers.
    seed: int

    @lazy
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


class Study:
    """Optimize statistics of a simulator's outputs, within a budget of its runs.

    Parameters
    ----------
    variables
        For each name, ``(lower, upper)`` or ``Integer(lower, upper)``.
    start
        A value for each name. Without it, a space-filling design picks the start.
    minimize, maximize
        The objective: ``Mean``, ``Std``, ``Probability``, ``Quantile`` or ``CVaR`` of an output, a
        function of x, or arithmetic on those.
    subject_to
        Limits, as ``Quantile("wait", 0.9) <= 5``, and exact functions of x that must be at most 0.
    budget
        The most runs of the simulator.
    options
        As for ``minimize``: ``seed``, ``confidence``, ``gap``, ``optimality``, ``feasibility``,
        ``max_iterations``, and for ``run`` also ``workers``, ``time_limit`` and ``disp``.
    path
        A file that keeps every run. A study goes on from what it finds there.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        *,
        start: Mapping[str, float] | None = None,
        minimize: Any = None,
        maximize: Any = None,
        subject_to: Iterable[Any] = (),
        budget: int,
        options: Mapping[str, Any] | None = None,
        path: Place | None = None,
    ) -> None:
        self._variables = Variables(variables)
        self._definition = Definition(self._variables, start, (minimize, maximize), subject_to)
        self.budget, self._options = self._definition.check_budget(budget), _checked(options)
        self._limits = self._options.stopping | {"max_evaluations": self.budget}
        self._ledger = ledger = Ledger(path)
        with ledger.transaction():
            _adopt(ledger, self._definition.described())
            if ledger["seed"] is None:
                ledger["seed"] = int(self._options.seed or 0)
            limits = {key: value for key, value in self._limits.items() if key != "time_limit"}
            self._relay = Relay(ledger, self._definition, limits, ledger["seed"])

    def run(self, simulate: Callable[..., Any]) -> StudyResult:
        """Makes all the runs, as ``simulate(x, rng)``, and returns the result."""
        from tqdm import tqdm

        ledger, options = self._ledger, self._options
        deadline = time.monotonic() + self._limits.get("time_limit", math.inf)
        simulator = answers.Simulator.of(simulate, self._variables)
        with driving.alone(ledger), spreading(options.workers) as runner:
            driver = driving.Driver(ledger, self._definition.names, simulator, runner)
            entries, at_once = driver.take_over(self.budget), driving.under_way(options.workers)
            shown = {"total": self.budget, "unit": "run", "leave": False, "initial": self._spent()}
            with tqdm(disable=not options.disp, **shown) as bar:
                while time.monotonic() < deadline and (entries := entries or self._planned()):
                    driver.make(entries, at_once, deadline, bar.update)
                    entries = []
        result = self.result()
        if options.disp:
            print(result)
        return result

    def ask(self, count: int | None = 1) -> list[Run]:
        """Up to so many runs to make, or with None all that can be made now. There are none while
        the study waits for answers, and once it has ended."""
        if not (count is None or (isinstance(count, numbers.Integral) and count >= 1)):
            raise UsageError(f"ask takes a number of runs from 1, or None, not {count!r}.")
        with self._ledger.transaction():
            return self._hand_out(self._planned(-1 if count is None else int(count)))

    def tell(self, run: Run | int | Mapping[str, float], outputs: Mapping[str, Any] | None) -> None:
        """The outputs of a run, or None if it has failed. ``run`` is one that was asked for, or its
        id. A dict of the variables' values stands for a run that was made without being asked."""
        answer, ledger = answers.checked(outputs, self._definition.names), self._ledger
        with ledger.transaction():
            if isinstance(run, Mapping):
                x = self._variables.vector(run, "The told point", within=False)
                number = ledger.add(FOREIGN, TOLD, [(x.tolist(), None)])
            else:
                number = self._asked(run).id
            ledger.record(TOLD, [(number, answer)])

    @property
    def pending(self) -> list[Run]:
        """The runs that were asked for, by any process, and have not been told."""
        with self._ledger.transaction():
            return list(map(self._run, self._ledger.entries(state=ASKED)))

    @property
    def finished(self) -> bool:
        """Whether it will ask for no further run, and waits for none."""
        with self._ledger.transaction():
            self._relay.advance()
            return not self._relay.is_waiting

    def result(self) -> StudyResult:
        """The answer so far, with its error bars."""
        with self._ledger.transaction():
            waiting = ""
            if not self.finished:
                waiting = f"The study is not finished: {self._spent():,} of its runs are told"
                waiting += f", and it waits for {n:,}." if (n := len(self.pending)) else "."
            problem, _, outcome = self._relay.conclusion()
            return study_result(self._definition, problem, outcome, self._spent(), waiting)

    def plot(self, path: Place | None = None) -> Any:
        """A Matplotlib figure of the progress, and of each fitted statistic along each variable.
        With a path, it is also saved."""
        from offo_framework.api.study.plot import figure_of

        with self._ledger.transaction():
            self._relay.advance()
            (_, run, outcome), progress = self._relay.conclusion(), self._ledger["progress"]
        if (fit := statistics.fitted(run.state, run.state.point)) is None or not progress:
            raise UsageError("The study has nothing to plot until its first batches are told.")
        units = run.state.model.scale.variables
        figure = figure_of(self._definition, np.array(progress), outcome, fit, units)
        if path is not None:
            with files.writing(Path(path)):
                figure.savefig(path)
        return figure

    def write_csv(self, path: Place) -> None:
        """A line for each run that has been asked for or told. Those still to be told have empty
        cells for their outputs. Outputs that an earlier such file holds are read first."""
        with self._ledger.transaction():
            if Path(path).is_file() and Path(path).stat().st_size:
                self.read_csv(path)
            entries = [entry for entry in self._ledger.entries() if entry.state != PLANNED]
        sheet.write(Path(path), self._definition, entries)

    def read_csv(self, path: Place) -> int:
        """Tells each line that has outputs and has not been told, and returns their number. If one
        is at fault, none is told."""
        lines = list(sheet.read(Path(path), self._definition))
        with self._ledger.transaction():
            entries = [entry for entry in self._ledger.entries() if entry.state != PLANNED]
            news = list(sheet.news(lines, self._definition, entries, Path(path)))
            for run, answer in news:
                self.tell(run, answer)
        return len(news)

    def problem(self, simulate: Callable[..., Any]) -> Problem:
        """For ``solve``, the command line and sweeps, which do not use this study's file."""
        draw = answers.OneRun(
            answers.Simulator.of(simulate, self._variables), self._definition.names
        )
        return self._definition.problem(draw, self._limits)

    def _ask_exactly(self, count: int) -> list[Run]:
        """For a client that takes no fewer. What a batch lacks is made up by further runs of its
        last points, on other seeds."""
        ledger = self._ledger
        with ledger.transaction():
            runs = self.ask(count)
            spare = self.budget - ledger.count() + ledger.count(batch=FOREIGN)
            if (missing := count - len(runs)) > spare - (ledger["lost"] or 0):
                raise UsageError(f"The budget of {self.budget:,} has no {count:,} runs left.")
            if missing:
                points = [entry.x for entry in ledger.entries(batch=ledger["batch"])][::-1]
                seeds = np.random.default_rng(ledger.count()).integers(RUN_SEEDS, size=missing)
                more = ((points[k % len(points)], int(seed)) for k, seed in enumerate(seeds))
                ledger.add(EXTRA, PLANNED, more)
            return runs + self._hand_out(ledger.entries(batch=EXTRA, state=PLANNED))

    def _planned(self, most: int = -1) -> list[Entry]:
        with self._ledger.transaction():
            self._relay.advance()
            return self._ledger.entries(most, state=PLANNED)

    def _hand_out(self, entries: list[Entry]) -> list[Run]:
        if entries:
            self._ledger.record(ASKED, ((entry.id, None) for entry in entries))
            self._ledger["under way"] = None  # any of them may be
        return list(map(self._run, entries))

    def _run(self, entry: Entry) -> Run:
        return Run(entry.id, self._variables.named(entry.x), entry.seed or 0)

    def _asked(self, run: Any) -> Entry:
        number = run.id if isinstance(run, Run) else run
        if not isinstance(number, numbers.Integral):
            raise UsageError(f"tell takes a run, its id, or a dict of variables, not {run!r:.60}.")
        found = self._ledger.entries(id=int(number))
        is_other = bool(found) and isinstance(run, Run) and run.seed != found[0].seed
        if not found or found[0].state == PLANNED or is_other:
            raise UsageError(f"This study has not asked for run {number}. Is it another study's?")
        if found[0].state == TOLD:
            raise UsageError(f"Run {number} has already been told, and keeps those outputs.")
        return found[0]

    def _spent(self) -> int:
        with self._ledger.transaction():
            ledger = self._ledger
            return ledger.count(state=TOLD) - ledger.count(batch=FOREIGN) + (ledger["lost"] or 0)


def _checked(options: Mapping[str, Any] | None) -> Options:
    if not isinstance(options, Mapping | None):
        raise UsageError(f"options must be a dict, not {type(options).__name__}.")
    given = {key: value for key, value in (options or {}).items() if value is not None}
    for key in (key for key in given if key not in OPTIONS):
        if key in _ARGUMENTS:
            raise UsageError(f"A study takes the argument {_ARGUMENTS[key]} in place of {key}.")
        raise unknown("option of a study", str(key), OPTIONS)
    parsed = Options.parse(given)
    rule = registry.build("stopping", {"option": "default", **parsed.stopping})
    parsed.stopping.update({key: getattr(rule, key) for key in parsed.stopping})
    return parsed


def _adopt(ledger: Ledger, described: dict[str, Any]) -> None:
    """Until the solver has used a run, all but the variables may still be changed."""
    stored = ledger["definition"] or described
    changed = [key for key in described if described[key] != stored.get(key)]
    if changed and (
        ledger["checkpoint"] or ledger["batch"] or ("variables" in changed and ledger.count())
    ):
        raise UsageError(
            f"{ledger.path} holds another study: its {changed[0]} had {stored[changed[0]]}, not "
            f"{described[changed[0]]}. Give a new path, and carry the runs over in a CSV file "
            "without the column 'run'."
        )
    ledger["definition"] = described
