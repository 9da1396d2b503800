"""Runs repeat bit for bit: from the same seed, from a checkpoint, and under observation."""

from dataclasses import asdict

import numpy as np
import pytest

from offo_framework import UsageError
from offo_framework.engine.result import Status
from offo_framework.storage.checkpoint import load_checkpoint, save_checkpoint

METHODS = [
    ("adswitch", "hs7", ""),
    ("adic", "hs71", ""),
    ("adic", "hs71", "tangential=lp"),
    ("adic", "hs43", "sampling=adaptive step=both"),
    ("stradic", "hs71", ""),
    ("stradic", "hs43", "tangential=krylov hessian=lbfgs"),
    ("funnel", "hs7", ""),
    ("funnel", "hs7", "hessian=bfgs"),
    ("ir", "hs71", ""),
    ("ir", "hs43", "hessian=bfgs sampling=single"),
    ("ir_sqp", "hs71", ""),
    ("ir_sqp", "hs7", ""),
    ("auto", "hs71", ""),
    ("auto", "hs43", "hessian=noise_aware"),
    ("auto", "rosenbrock", ""),
]
LIMITS = ("stopping.max_iterations=110", "stopping.max_gradients=3000")
methods = pytest.mark.parametrize(("preset", "name", "swaps"), METHODS)
noises = pytest.mark.parametrize("noise", [0.0, 0.5])


def outcome(result, *left_out):
    fields = asdict(result)
    del fields["solve_seconds"], fields["history"]["seconds"]
    return {key: value for key, value in fields.items() if key not in left_out}


@pytest.mark.slow
@noises
@methods
def test_a_resumed_run_repeats_the_whole_one(begin, builtin, tmp_path, preset, name, swaps, noise):
    arguments = preset, builtin(name, noise), *swaps.split(), *LIMITS

    def save(run):
        if run.iteration in (1, 2, 3, 8, 21, 42, 55):
            save_checkpoint(tmp_path / f"{run.iteration}.npz", run)

    whole = begin(*arguments).solve([save])
    files = sorted(tmp_path.iterdir())
    assert files
    # A resumed run derives again what it had derived at the saved points.
    work = "subproblems", "hessian_evaluations", "jacobian_evaluations", "constraint_evaluations"
    for file in files:
        resumed = begin(*arguments, seed=99, resume=load_checkpoint(file)).solve()
        np.testing.assert_equal(outcome(resumed, *work), outcome(whole, *work), file.name)


@pytest.mark.slow
@noises
@methods
def test_observers_do_not_change_a_run(begin, builtin, preset, name, swaps, noise):
    arguments = preset, builtin(name, noise), *swaps.split(), *LIMITS

    def meddle(run):
        progress = run.progress()
        for array in (progress.x, progress.multipliers, progress.gradient):
            if array is not None:
                array[:] = np.nan
        run.snapshot()

    watched = begin(*arguments).solve([meddle])
    np.testing.assert_equal(outcome(watched), outcome(begin(*arguments).solve()))


@pytest.mark.slow
@methods
def test_the_seed_decides_the_run(solve, builtin, preset, name, swaps):
    arguments = preset, builtin(name, 0.5), *swaps.split(), *LIMITS
    first, other, again = (solve(*arguments, seed=seed) for seed in (1, 2, 1))
    np.testing.assert_equal(outcome(again), outcome(first))
    assert not np.array_equal(other.gradient, first.gradient)


def test_an_interrupted_run_goes_on_with_a_larger_limit(begin, solve, builtin):
    problem = builtin("hs71")
    run = begin("adic", problem, "stopping.max_iterations=10")
    saved = []
    first = run.solve([lambda run: saved.append(run.snapshot()) or run.iteration == 7])
    assert (first.status, first.iterations) == (Status.INTERRUPTED, 7)
    resumed = solve("adic", problem, resume=saved[-1])
    assert resumed.success
    np.testing.assert_array_equal(resumed.x, solve("adic", problem).x)


@pytest.mark.parametrize(("preset", "name"), [("stradic", "hs71"), ("adic", "hs35")])
def test_a_checkpoint_of_another_run_is_refused(begin, builtin, preset, name):
    saved = begin("adic", builtin("hs71")).snapshot()
    with pytest.raises(UsageError, match="same problem and method"):
        begin(preset, builtin(name), resume=saved)


def test_a_damaged_checkpoint_is_refused(begin, builtin, tmp_path):
    file = tmp_path / "run.npz"
    save_checkpoint(file, begin("adic", builtin("hs71")))
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(UsageError, match="damaged"):
        load_checkpoint(file)
