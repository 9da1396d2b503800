"""Ctrl-C, or an exception from a function, loses no work."""

import itertools
import json
import pickle
import signal
import sys

import numpy as np
import pytest
import scipy.optimize
from kinds import EXACT, NOISY, arguments, budget
from scipy.stats import qmc

import offo_framework
from offo_framework import Problem, minimize, scipy_method, solve
from offo_framework.storage import checkpoint


def raising(error, at):
    calls = itertools.count(1)

    def before():
        if next(calls) == at:
            raise error

    return before


@pytest.fixture
def options(tmp_path):
    return {"checkpoint": tmp_path / "run.npz", "checkpoint_interval": 1000, "resume": True}


@pytest.mark.slow
@pytest.mark.parametrize("kind", EXACT + NOISY)
def test_ctrl_c_in_any_call_keeps_the_work(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SNAPSHOT_SHARE", 1e9)
    calls = []
    whole = minimize(**arguments(kind, lambda: calls.append(1)), options=budget(kind))
    for at in (1, 3, len(calls) // 4, 2 * len(calls) // 3, len(calls)):
        path, error = tmp_path / f"{at}.npz", KeyboardInterrupt()
        options = budget(kind) | {"checkpoint": path, "checkpoint_interval": 1000, "resume": True}
        with pytest.raises(KeyboardInterrupt) as caught:
            minimize(**arguments(kind, raising(error, at)), options=options)
        so_far = error.result
        assert caught.value is error and so_far.x.shape == (3,)
        assert at == len(calls) or (so_far.reason, so_far.success) == ("interrupted", False)
        if so_far.nit:
            header = json.loads(checkpoint.load_checkpoint(path)["header"].item())
            assert header["iteration"] >= so_far.nit - 1
        assert minimize(**arguments(kind), options=options).x.tobytes() == whole.x.tobytes()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["exact", "interior", "rng", "simulator"])
def test_ctrl_c_in_the_solvers_own_code_keeps_the_work(kind, tmp_path):
    """It comes as the solver enters its k-th function."""

    def run(k, **options):
        entered = itertools.count(1)

        def trace(frame, event, argument):
            if "offo_framework" in frame.f_code.co_filename and next(entered) == k:
                signal.raise_signal(signal.SIGINT)

        before, handler = sys.gettrace(), signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.settrace(trace)
        try:
            return minimize(**arguments(kind), options=budget(kind) | options), next(entered)
        finally:
            sys.settrace(before)
            signal.signal(signal.SIGINT, handler)

    run(0)
    whole, count = run(0)
    for k in np.random.default_rng(0).integers(count // 10, count, 3):
        options = {"checkpoint": tmp_path / f"{k}.npz", "resume": True}
        with pytest.raises(KeyboardInterrupt) as caught:
            run(k, **options)
        assert np.isfinite(caught.value.result.x).all()
        assert run(0, **options)[0].x.tobytes() == whole.x.tobytes()


def test_solve_and_scipy_method_do_the_same():
    given = arguments("exact", raising(KeyboardInterrupt(), 20))
    with pytest.raises(KeyboardInterrupt) as caught:
        scipy.optimize.minimize(**given, method=scipy_method)
    assert caught.value.result.nit > 0
    given = arguments("exact", raising(KeyboardInterrupt(), 7))
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(Problem(x0=given["x0"], objective=given["fun"], gradient=given["jac"]))
    so_far = caught.value.result
    assert so_far.fun == given["fun"](so_far.x) < given["fun"](np.array(given["x0"]))


def test_training_leaves_the_model_at_the_result(options):
    torch = pytest.importorskip("torch")
    inputs = torch.linspace(-1, 1, 64).reshape(-1, 2)

    def train(before=lambda: None, **options):
        def loss(outputs, targets):
            before()
            return ((outputs - targets) ** 2).mean()

        torch.nn.init.zeros_(model.weight)
        data = inputs, inputs.sum(1, keepdim=True)
        return offo_framework.train(model, loss, data, epochs=10, batch_size=8, options=options)

    model = torch.nn.Linear(2, 1, bias=False)
    with pytest.raises(KeyboardInterrupt) as caught:
        train(raising(KeyboardInterrupt(), 25), **options)
    so_far = caught.value.result
    assert so_far.nit > 10 and model.weight.tolist() == [so_far.x.tolist()]
    assert train(**options).x.tobytes() == train().x.tobytes()


def test_an_exception_from_a_function_keeps_the_work_too(options):
    error, options = KeyError("no such pump"), options | budget("rng")
    with pytest.raises(KeyError) as caught:
        minimize(**arguments("rng", raising(error, 150)), options=options)
    assert caught.value is error and error.args == ("no such pump",)
    assert error.result.reason == "error" and error.result.nit > 0
    assert pickle.loads(pickle.dumps(error)).result.nit == error.result.nit
    resumed = minimize(**arguments("rng"), options=options)
    assert resumed.x.tobytes() == minimize(**arguments("rng"), options=budget("rng")).x.tobytes()


def test_an_exception_keeps_a_result_of_its_own():
    error = RuntimeError()
    error.result = "the simulator's log"
    with pytest.raises(RuntimeError):
        minimize(**arguments("exact", raising(error, 9)))
    assert error.result == "the simulator's log"


def test_a_checkpoint_keeps_the_count_of_spawned_generators(tmp_path):
    def jac(x, rng, batch_size):
        return x - qmc.LatinHypercube(2, seed=rng).random(batch_size)

    def run(callback=None, **options):
        options = {"max_gradients": 400, "optimality": 0, **options}
        return minimize(None, [3, 4], (), "adic", jac, callback=callback, options=options)

    run(lambda x, state: state.nit == 5, checkpoint=tmp_path / "run.npz", seed=1)
    assert run(resume=tmp_path / "run.npz", seed=2).x.tobytes() == run(seed=1).x.tobytes()


def test_the_command_saves_the_checkpoint_after_an_exception(shell, model, monkeypatch):
    monkeypatch.setattr(checkpoint, "SNAPSHOT_SHARE", 1e9)
    command = *model("raises"), "solver=adic", "checkpoint=run.npz"
    result = shell.solve(*command, status=1)
    header = json.loads(checkpoint.load_checkpoint("run.npz")["header"].item())
    assert header["iteration"] == result["iterations"] > 1


def test_ctrl_c_while_constraints_turn_out_noisy():
    own = np.random.default_rng(0)
    for at in range(4, 40):
        before = raising(KeyboardInterrupt(), at)
        noisy = {"type": "ineq", "fun": lambda x, b=before: b() or 1 - x[0] + own.normal()}
        noisy["jac"] = lambda x: [-1, 0, 0]
        with pytest.raises(KeyboardInterrupt) as caught:
            minimize(**arguments("exact") | {"constraints": noisy})
        assert caught.value.result.njev > 0
