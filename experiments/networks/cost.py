"""The time of `train` beside Cooper's, and its memory beside Adam's. It needs Linux."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from runners import ours, projected_adam, run
from tasks import TASKS, Task, cap_norms, digits, entropy, layers, unit_norms

REPEATS = 3
#: 1,076,010 parameters, with a constraint for each of the 2,010 units.
LARGE = Task(
    lambda: layers(64, 1000, 1000, 10), entropy, digits, [(unit_norms, None, 1)], 3, 64, cap_norms
)


def times():
    """Of whole runs, with their set-up and closing measurements. The two take turns."""
    print("| task | an epoch of train, ms | of Cooper, ms | ratio |\n" + "|---" * 4 + "|")
    sides = {"ours": {}, "cooper": {"rate": 0.01, "dual_rate": 0.01, "decay": True}}
    for name, task in TASKS.items():
        turns = [
            [run(task, side, 0, **settings)["seconds"] for side, settings in sides.items()]
            for _ in range(REPEATS)
        ]
        own, theirs = (1e3 * min(column) / task.epochs for column in zip(*turns, strict=True))
        print(f"| {name} | {own:.0f} | {theirs:.0f} | {own / theirs:.2f} |", flush=True)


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
    print("\n| a million parameters | MB added | MB in all |\n" + "|---" * 3 + "|")
    for runner, settings in ((ours, {}), (projected_adam, {"rate": 0.01, "decay": True})):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            more, peak = pool.submit(added, runner, settings).result()
        print(f"| {runner.__name__} | {more:.0f} | {peak:.0f} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    times()
    memory()
