"""What a run shows while it lasts: a bar in a terminal or a notebook, and lines in a log."""

import math
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

from offo_framework.engine.run import Run
from offo_framework.problems.calls import Runner
from offo_framework.remote import Draw, Job

# These values are our own choices.

#: The seconds between two updates of a bar.
BETWEEN_UPDATES = 0.1
#: The seconds before ``disp`` shows anything. A log's lines are then twice as far apart each time,
#: up to the second number of seconds.
DELAY, BETWEEN_LINES = 1.0, 60.0
#: Measuring the gap so far takes no more than this share of the time.
GAP_SHARE = 0.05


def is_interactive() -> bool:
    """A notebook's streams are no terminals, but redraw a line as those do."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


class Progress:
    """An observer. It shows the share spent of whichever limit is nearest."""

    def __init__(self, delay: float = 0.0) -> None:
        self._started = time.monotonic()
        self._delay, self._due, self._gap_due = delay, self._started + delay, 0.0
        self._bar: Any = None
        self._run: Run | None = None
        self._text, self._gap = "starting", math.inf
        #: The calls of the objective that have returned, as far as that is known.
        self._calls = 0

    def following(self, runner: Runner) -> Runner:
        """The runner, which then also moves the display within a long batch."""

        def followed(function: Draw, jobs: Iterable[Job]) -> Iterator[Any]:
            for result in runner(function, jobs):
                self._calls += 1
                if time.monotonic() >= self._due:
                    self._show()
                yield result

        return followed

    def __call__(self, run: Run) -> None:
        self._run, self._calls = run, run.state.model.oracle.calls.made
        if (now := time.monotonic()) >= self._due or run.state.model.oracle.stencils:
            self._describe(run, now)
        if now >= self._due:
            self._show()

    def _describe(self, run: Run, now: float) -> None:
        state, row = run.state, run.row()
        oracle, parts = state.model.oracle, [f"iteration {run.iteration:,}"]
        value = row["objective"]
        if stencil := oracle.stencils.get("objective"):
            value = stencil.level(state.point.user.x)
        if not math.isnan(value):
            parts.append(f"f {'~' if stencil else '='} {-value if oracle.maximize else value:.6g}")
        if state.noisy and now >= max(self._gap_due, self._started + self._delay):
            self._gap = state.method.stopping.gap_so_far(state)
            self._gap_due = now + (time.monotonic() - now) / GAP_SHARE
        if state.noisy:
            parts.append(f"gap {self._gap:.2g}" if self._gap < math.inf else "gap unknown")
        if oracle.m:
            parts.append(f"violation {row['violation']:.0e}")
        if not (state.noisy or math.isnan(row["stationarity"])):
            parts.append(f"stationarity {row['stationarity']:.0e}")
        self._text = ", ".join(parts)

    def _spent(self) -> tuple[float, str]:
        if (run := self._run) is None:
            return 0.0, f"{self._calls:,} call{'s' * (self._calls != 1)}"
        oracle, limits = run.state.model.oracle, run.limits
        calls = min(self._calls, oracle.calls.made)
        shares = (
            run.iteration / (limits.max_iterations or 1),
            oracle.samples / limits.max_gradients * (not oracle.lacks_calls),
            run.state.seconds / (limits.time_limit or math.inf),
            calls / limits.max_evaluations,
        )
        by_calls = "objective" in oracle.stencils or oracle.price >= 1
        spent = f"{calls:,} calls" if by_calls else f"{oracle.samples:,} samples"
        return min(max(shares), 1.0), spent

    def _show(self) -> None:
        (share, spent), now = self._spent(), time.monotonic()
        if not is_interactive():
            seconds = now - self._started
            print(f"{share:4.0%} of budget, {seconds:.0f} s: {spent}, {self._text}", flush=True)
            self._due = now + min(seconds, BETWEEN_LINES)
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = "{percentage:3.0f}% of budget |{bar:10}| {elapsed} {desc}"
            self._bar = tqdm(total=1.0, bar_format=layout, leave=False, dynamic_ncols=True)
        self._bar.n = share
        self._bar.set_description_str(f"{spent}, {self._text}")
        self._due = now + BETWEEN_UPDATES

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
