"""Spall's simultaneous perturbation stochastic approximation (1992), with his gains of 1998."""

import numpy as np

from offo_framework.benchmarks.peers.access import Access, Answer
from offo_framework.benchmarks.peers.black_box import BlackBox, Lagrangian, TailMean

#: Spall's exponents of the step and of the perturbation, and his offset as a share of the steps.
ALPHA, GAMMA, STABILITY = 0.602, 0.101, 0.1
#: The slopes' size is a running mean over about this share of the steps.
MEMORY = 0.25
#: A slope is cut off at this many times that size, which blocks a wild step.
WILD = 3.0
#: The rate at which the multipliers move.
DUAL_RATE = 0.05


def solve(access: Access) -> Answer:
    """The two runs of a pair share their seeds. A step is ``step`` times a slope of usual size."""
    box, draws = BlackBox(access), access.peer.batch
    merit, average = Lagrangian(box, draws), TailMean(box)
    z, last, size, count = box.start, box.start, 0.0, 0
    steps = box.left // (2 * draws)
    offset = 1 + STABILITY * steps
    for k in range(steps):
        signs = box.rng.choice([-1.0, 1.0], z.size)
        move, shared = box.settings["width"] / (k + 1) ** GAMMA * signs, box.seeds(draws)
        ends = np.array([box.mean(z + move, shared), box.mean(z - move, shared)])
        slope = (merit(ends[0]) - merit(ends[1])) / (2 * abs(move[0]))
        if not np.isfinite(ends).any():  # both runs have failed
            z = (z + last) / 2
        elif np.isfinite(slope):
            count += 1
            size += (abs(slope) - size) / min(count, max(MEMORY * steps, 1))
            gain = box.settings["step"] / np.sqrt(z.size) * (offset / (k + offset)) ** ALPHA
            last, z = z, box.project(z - gain * np.clip(slope / (size or 1), -WILD, WILD) * signs)
            merit.update(ends, DUAL_RATE)
        box.reach(average(z))
    return box.answer()
