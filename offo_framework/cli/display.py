"""The table of iterations that a run may print."""

import math

from offo_framework.engine.run import Run


class Table:
    """Prints the first fifty iterations, then ones about 5% apart."""

    def __init__(self, maximize: bool) -> None:
        self.sign = -1.0 if maximize else 1.0
        self.columns: list[str] = []
        self.due = self.lines = 0

    def __call__(self, run: Run) -> None:
        if run.iteration < self.due:
            return
        self.due = run.iteration + (1 if run.iteration < 50 else run.iteration // 20)
        progress = run.progress()
        row = progress.row | {"objective": self.sign * progress.row["objective"]}
        if self.lines % 25 == 0:
            self.columns = [name for name in row if name != "seconds"]
            print(*(f"{name:>11}" for name in self.columns), " step")
        cells = (_cell(row.get(name, math.nan)).rjust(max(len(name), 11)) for name in self.columns)
        print(*cells, f" {progress.kind}{'' if progress.accepted else ' (rejected)'}", flush=True)
        self.lines += 1


def _cell(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    return "-" if math.isnan(value) else f"{value:.4e}"
