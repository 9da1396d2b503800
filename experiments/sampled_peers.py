"""The peers of `suite=sampled`, each with its best setting for each problem.

A setting is chosen on seeds of its own, by the geometric mean of its true gaps.
"""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from grid import Protocol

from offo_framework.storage.sweep_folder import Row
from offo_framework.storage.table import limit_multiple

Setting = dict[str, float]
#: A first grid, and the settings around a given one.
Search = tuple[list[Setting], Callable[[Setting], Iterator[Setting]]]

#: The seeds that choose a setting. The measurement's count from zero.
FIRST_TUNING_SEED, TUNING_SEEDS = 1000, 3
#: How often the neighbours of the best setting so far are tried.
ROUNDS = 3
#: A multiple of the limit counts as at least this, so that one lucky seed cannot choose.
LUCK = 1e-3

DRAWS = (100, 200, 350, 500, 700, 1000, 1400, 2000, 2800, 4000, 5000, 6600, 10_000)
#: Sobol' points are at their best in powers of two.
NETS = (128, 256, 512, 1024, 2048, 4096, 8192)
STEPS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
BATCHES = (1, 4, 16, 64, 256)
#: The first batch that SGD tries leaves it at least so many steps.
FEWEST_STEPS = 100
TAILS = (0.25, 0.5, 0.8, 0.95)


def _beside(ladder: Sequence[float], value: float) -> Sequence[float]:
    """The value and the two next to it."""
    return ladder[max(ladder.index(value) - 1, 0) : ladder.index(value) + 2]


def _sgd_neighbours(best: Setting) -> Iterator[Setting]:
    yield from (best | {"step": step} for step in _beside(STEPS, best["step"]))
    yield from (best | {"batch": batch} for batch in _beside(BATCHES, best["batch"]))
    yield from (best | {"tail": tail} for tail in _beside(TAILS, best["tail"]))


def over_draws(sizes: Sequence[int]) -> Search:
    return [{"draws": draws} for draws in sizes], lambda best: iter(())


def search(peer: str, budget: int, sobol: bool = False) -> Search:
    if peer == "fixed_draws":
        return over_draws(NETS if sobol else DRAWS)
    batch = max(size for size in BATCHES if size == 1 or size <= budget / FEWEST_STEPS)
    first = [
        {"step": step, "decay": decay, "batch": batch, "tail": 0.8}
        for decay, steps in ((0.0, STEPS[2:8]), (0.5, STEPS[3:10]))
        for step in steps
    ]
    return first, _sgd_neighbours


def measure(
    peer: str, protocol: Protocol, names: Sequence[str], common: list[str], search: Search
) -> list[Row]:
    """The rows of each problem's best setting, which each row holds under ``setting``."""
    tuning = replace(protocol.within("tuning"), seeds=min(TUNING_SEEDS, protocol.seeds))
    first, neighbours = search
    tried: dict[str, list[tuple[float, Setting]]] = {name: [] for name in names}

    def best(name: str) -> Setting:
        return min(tried[name], key=lambda pair: pair[0])[1]

    def overrides(setting: Setting, *problems: str) -> list[str]:
        keys = (f"solver.{key}={value}" for key, value in setting.items())
        return [f"solver={peer}", *common, *keys, f"suite=[{','.join(problems)}]"]

    wanted = [(setting, name) for setting in first for name in names]
    for _ in range(1 + ROUNDS):
        settings = list({str(setting): setting for setting, _ in wanted}.values())
        grid = {
            index: overrides(setting, *(name for other, name in wanted if other == setting))
            for index, setting in enumerate(settings)
        }
        for index, rows in tuning.run(grid, None, seed=FIRST_TUNING_SEED).items():
            for name in {row["problem"] for row in rows}:
                tried[name].append((_score(rows, name), settings[index]))
        wanted = [
            (setting, name)
            for name in names
            for setting in neighbours(best(name))
            if all(setting != old for _, old in tried[name])
        ]
        if not wanted:
            break
    found = protocol.within("measured").run({n: overrides(best(n), n) for n in names}, None)
    return [row | {"setting": best(name)} for name in names for row in found[name]]


def _score(rows: Sequence[Row], name: str) -> float:
    multiples = (limit_multiple(row) for row in rows if row["problem"] == name)
    return statistics.fmean(math.log(max(multiple, LUCK)) for multiple in multiples)
