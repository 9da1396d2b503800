"""The time of both doors beside Cooper's, and their memory beside Adam's. It needs Linux."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import torch
from runners import ours, own_loop, projected_adam, run
from tasks import TASKS, Task, cap_norms, digits, entropy, layers, unit_norms

REPEATS = 3
#: 1,076,010 parameters, with a constraint for each of the 2,010 units.
LARGE = Task(
    lambda: layers(64, 1000, 1000, 10), entropy, digits, [(unit_norms, None, 1)], 3, 64, cap_norms
)


def times():
    """Of whole runs, with their set-up and closing measurements. The three take turns."""
    print("\n| task | a step of Cooper, ms | train | Constrained |\n" + "|---" * 4 + "|")
    sides = {"cooper": {"rate": 1e-3, "dual_rate": 1e-3, "decay": True}, "ours": {}, "loop": {}}
    for name, task in (TASKS | {"a million parameters": replace(LARGE, epochs=20)}).items():
        turns = [
            [run(task, side, 0, **settings)["seconds"] for side, settings in sides.items()]
            for _ in range(REPEATS)
        ]
        theirs, *own = (min(column) for column in zip(*turns, strict=True))
        steps = task.epochs * math.ceil(len(task.data()[0][0]) / task.batch_size)
        ratios = " | ".join(f"{seconds / theirs:.2f}" for seconds in own)
        print(f"| {name} | {1e3 * theirs / steps:.2f} | {ratios} |", flush=True)


def megabytes(field):
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def added(runner, settings):
    """The peak above a process that has trained a small model, and the whole peak."""
    torch.set_num_threads(1)
    data, _ = digits()
    runner(LARGE, layers(64, 8, 10), data, **settings)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    idle = megabytes("VmRSS")
    runner(LARGE, LARGE.model(), data, **settings)
    return megabytes("VmHWM") - idle, megabytes("VmHWM")


def memory():
    print("| a million parameters | MB added | MB in all |\n" + "|---" * 3 + "|")
    adam = {"rate": 0.01, "decay": True}
    for runner, settings in ((ours, {}), (own_loop, {}), (projected_adam, adam)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            more, peak = pool.submit(added, runner, settings).result()
        print(f"| {runner.__name__} | {more:.0f} | {peak:.0f} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    memory()
    times()
