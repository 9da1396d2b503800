"""The solver's own time for each sample, with Sobol' draws over that with independent ones.

Own time is the processor's time of a solve, less what the same batches take from a plain generator.
So the quantile functions count as the solver's.
"""

import statistics
import time
from dataclasses import replace

import numpy as np
from grid import show

from offo_framework import minimize, solve
from offo_framework.benchmarks.sampled import CATALOGUE, sampled

OPTIONS = {"max_gradients": 20_000, "optimality": 0}
SEQUENCES = ("sobol", "independent")
REPEATS = 3


def in_batches(name, overrides):
    problem, calls = sampled(name), []

    def noting(sampler):
        return sampler and (
            lambda x, rng, size: calls.append((sampler, x, size)) or sampler(x, rng, size)
        )

    names = ("sample_gradient", "sample_constraints", "sample_jacobian")
    problem = replace(problem, **{each: noting(getattr(problem, each)) for each in names})
    began = time.process_time()
    solve(problem, options=OPTIONS, overrides=overrides)
    ended, rng = time.process_time(), np.random.default_rng(0)
    for sampler, x, size in calls:
        sampler(x, rng, size)
    return 2 * ended - began - time.process_time()


def singly(calls, overrides):
    """A function that makes one draw, by so many calls of ``rng``."""

    def jac(x, rng):
        return x - sum(rng.normal() for _ in range(calls))

    began = time.process_time()
    result = minimize(
        None, [3.0], jac=jac, options=OPTIONS | {"max_gradients": 4000}, overrides=overrides
    )
    ended, rng = time.process_time(), np.random.default_rng(0)
    for _ in range(result.njev):
        jac(result.x, rng)
    return (2 * ended - began - time.process_time()) * OPTIONS["max_gradients"] / result.njev


def line(measure, case):
    times = [[measure(case, [f"sequence={each}"]) for each in SEQUENCES] for _ in range(REPEATS)]
    ours, plain = 1e6 * np.min(times, axis=0) / OPTIONS["max_gradients"]
    return [case, ours, plain, ours / plain]


def main():
    header = ["Sobol', µs", "independent, µs", "ratio"]
    lines = [line(in_batches, name) for name in CATALOGUE]
    show("In batches", ["problem", *header], lines)
    print(f"Median ratio {statistics.median(each[-1] for each in lines):.2f}")
    show("One draw a call", ["calls of rng", *header], [line(singly, n) for n in (1, 10, 100)])


if __name__ == "__main__":
    main()
