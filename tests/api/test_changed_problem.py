"""A checkpoint resumes its own problem, and no other."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from kinds import EXACT, NOISY, arguments, budget

from offo_framework import UsageError, minimize

CHANGES = {
    "the functions have changed": [{"target": 7.0}, {"target": 2.01}, {"radius": 2.9}],
    "upper bound of variable 0 was 9, not 8": [{"upper": 8.0}],
    "upper limit of constraint 0 was 0, not 0.5": [{"limit": 0.5}],
}


@pytest.fixture
def saving(tmp_path):
    return {"checkpoint": tmp_path / "run.npz", "resume": True}


def stop_at(iteration):
    return lambda x, state: state.nit >= iteration


@pytest.mark.parametrize("kind", EXACT + NOISY)
def test_a_change_is_refused_and_other_last_digits_are_not(kind, saving):
    options = budget(kind) | saving
    minimize(**arguments(kind), callback=stop_at(3), options=options)
    stored = saving["checkpoint"].read_bytes()
    for message, changes in CHANGES.items():
        for change in changes:
            with pytest.raises(UsageError, match=message):
                minimize(**arguments(kind, **change), options=options)
    assert saving["checkpoint"].read_bytes() == stored
    for error in (0.0, 1e-15, 1e-7):
        saving["checkpoint"].write_bytes(stored)
        given = arguments(kind, error=error, upper=np.nextafter(9, 10))
        assert minimize(**given, callback=stop_at(4), options=options).nit >= 3


def bowl(target, options, x0=0.0):
    return minimize(None, [x0], jac=lambda x: 2 * (x - target), options=options)


def test_a_finished_run_is_not_taken_for_another_problems(saving):
    options = saving | {"checkpoint_interval": 0}
    assert bowl(2, options).x == pytest.approx(2)
    assert bowl(np.nextafter(2, 3), options).success
    with pytest.raises(UsageError, match="functions have changed, for the gradient"):
        bowl(7, options)


def test_a_change_too_small_to_refuse_is_solved(saving):
    options = saving | {"checkpoint_interval": 0}
    bowl(2, options)
    assert bowl(2.00002, options).x == pytest.approx(2.00002, abs=1e-6)


def test_a_released_checkpoint_gives_no_stale_verdict(saving):
    bowl(2, saving | {"checkpoint_interval": 0})
    with np.load(saving["checkpoint"]) as file:
        kept = {key: file[key] for key in file if not key.startswith(("witnesses", "sides"))}
    np.savez(saving["checkpoint"], **kept)
    result = bowl(7, saving)
    assert not result.success or result.x == pytest.approx(7)


def test_a_change_that_spares_the_start_is_refused(saving):
    def run(price):
        def cost(x, rng):
            return (x[0] - 3 - rng.standard_normal()) ** 2 + price * x[0]

        return minimize(cost, [0.0], callback=stop_at(3), options=saving)

    run(1.0)
    with pytest.raises(UsageError, match="simulator"):
        run(2.0)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "two values", "tiny", "drift"])
@pytest.mark.parametrize("where", ["jac", "jac with rng", "fun", "fun with rng", "constraint"])
def test_noise_of_a_functions_own_is_no_change(where, noise, saving):
    own, count = np.random.default_rng(0), itertools.count()
    draw = {
        "normal": own.standard_normal,
        "two values": lambda: own.choice([-0.5, 0.5]),
        "tiny": lambda: 1e-10 * own.standard_normal(),
        "drift": lambda: 1e-3 * next(count),
    }[noise]
    exact = {"fun": lambda x: x @ x, "jac": lambda x: 2 * x}
    given = {
        "jac": exact | {"jac": lambda x: 2 * x + draw()},
        "jac with rng": exact | {"jac": lambda x, rng: 2 * x + draw() + rng.normal()},
        "fun": {"fun": lambda x: x @ x + draw()},
        "fun with rng": {"fun": lambda x, rng: x @ x + draw()},
        "constraint": exact | {"constraints": {"type": "ineq", "fun": lambda x: x[0] + draw()}},
    }[where]
    for iteration in (1, 2, 3):
        minimize(**given, x0=[5.0, 3.0], callback=stop_at(iteration), options=saving)


@pytest.mark.parametrize("count", [10, 60, 200])
def test_the_journal_of_another_function_is_refused(count, saving):
    calls, options = itertools.count(), saving | {"max_evaluations": 3000}

    def before():
        if next(calls) == count:
            raise SystemExit

    def run(**change):
        return minimize(**arguments("simulator", **change) | {"constraints": ()}, options=options)

    with pytest.raises(SystemExit):
        run(before=before)
    for _ in range(2):
        with pytest.raises(UsageError, match="functions have changed"):
            run(target=7.0)
    resumed = run()
    options = {"max_evaluations": 3000}
    assert resumed.x.tobytes() == run().x.tobytes()


def test_the_command_refuses_a_changed_file(shell):
    text = "def build(target):\n    return {'fun': lambda x: (x[0] - target) ** 4, 'x0': [0.0]}\n"
    Path("model.py").write_text(text)
    command = "problem=python", "problem.target=model.py:build", "checkpoint=a.npz", "resume=true"
    for _ in range(2):
        assert shell.solve(*command, "problem.args=2")["success"]
    assert "functions have changed" in shell(*command, "problem.args=7", status=2)
