"""When ``auto`` runs ``interior``, and that limits, stops and checkpoints cover both methods."""

import signal
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from offo_framework import Problem, UsageError, from_cutest
from offo_framework.components.step.feasible import Feasible
from offo_framework.components.step.interior import Interior
from offo_framework.engine.result import Status
from offo_framework.engine.workspace import Stop
from offo_framework.storage.checkpoint import load_checkpoint, save_checkpoint
from offo_framework.subproblems.backends.qdldl import Qdldl

RELEASED = Path(__file__).parents[1] / "formats" / "checkpoints" / "version_1" / "auto_large.npz"
#: The oscillator's optimum at 400 variables, by Ipopt.
OPTIMUM = 3.537811


@pytest.fixture
def oscillator(builtin):
    return builtin("oscillator", size=400)


@pytest.fixture
def stall(monkeypatch):
    """Makes a step give up at these iterations."""

    def at(step, *iterations):
        propose = step.propose

        def failing(self, state):
            if state.iteration in iterations:
                raise Stop(Status.STALLED)
            return propose(self, state)

        monkeypatch.setattr(step, "propose", failing)

    return at


@pytest.fixture
def resumes(begin, tmp_path):
    """The whole run's result, having checked that each of its first checkpoints repeats it."""

    def check(*arguments, rounding=0.0):
        def save(run):
            if run.iteration <= 10:
                save_checkpoint(tmp_path / f"{run.iteration}.npz", run)

        whole, files = begin(*arguments).solve([save]), sorted(tmp_path.iterdir())
        assert len(files) > 3
        for file in files:
            resumed = begin(*arguments, seed=99, resume=load_checkpoint(file)).solve()
            np.testing.assert_allclose(resumed.x, whole.x, 0, rounding, err_msg=file.name)
            assert (resumed.iterations, resumed.choices) == (whole.iterations, whole.choices)
        return whole

    return check


@pytest.mark.parametrize(
    ("name", "size", "override", "taken"),
    [
        ("oscillator", 400, "seed=0", True),
        ("oscillator", 400, "hessian=lbfgs", True),
        ("oscillator", 400, "backend=feral", True),
        ("oscillator", 300, "seed=0", False),
        ("oscillator", 400, "solver.large=null", False),
        ("oscillator", 400, "backend=piqp", False),
        ("oscillator", 400, "stepsize.initial=0.5", False),
        ("wide", 3000, "seed=0", False),
    ],
)
def test_the_choice(solve, builtin, name, size, override, taken):
    result = solve("auto", builtin(name, size=size), override, "stopping.max_iterations=3")
    assert (result.choices.get("route") == "interior") == taken == ("kkt" in result.subproblems)


def test_the_route_is_the_preset_itself(solve, oscillator):
    result = solve("auto", oscillator)
    np.testing.assert_array_equal(result.x, solve("interior", oscillator).x)
    assert result.success and oscillator.objective(result.x) == pytest.approx(OPTIMUM, abs=1e-5)


@pytest.mark.parametrize("value", ["nonesuch", "3"])
def test_a_route_that_is_no_preset_is_refused(solve, oscillator, value):
    with pytest.raises(UsageError, match=value):
        solve("auto", oscillator, f"solver.large={value}")


@pytest.mark.parametrize("case", ["exact", "no Hessian", "noisy"])
def test_the_route_resumes_bit_for_bit(resumes, builtin, case):
    problem = builtin("oscillator", 0.5 * (case == "noisy"), size=400)
    problem = problem if case == "exact" else replace(problem, hessian=None)
    assert resumes("auto", problem, "stopping.max_iterations=8").choices["route"] == "interior"


def test_with_pivoting_it_resumes_to_rounding(resumes, oscillator):
    """FERAL's analysis depends on the first matrix that it sees."""
    assert resumes("auto", oscillator, "backend=feral", rounding=1e-12).success


def test_auto_takes_over_from_a_route_that_fails(resumes, stall, oscillator):
    stall(Interior, 3)
    whole = resumes("auto", oscillator)
    assert whole.success and "given up at iteration 3" in whole.choices["route"]
    assert oscillator.objective(whole.x) == pytest.approx(OPTIMUM, abs=1e-5)


def test_a_released_checkpoint_goes_on_in_autos_own_iteration(begin, oscillator):
    """The release stopped it after two iterations, at a feasible point."""
    seen, run = [], begin("auto", oscillator, resume=load_checkpoint(RELEASED))
    result = run.solve([lambda run: seen.append(run.iteration)])
    assert result.success and seen[0] == 3 and "kkt" not in result.subproblems
    assert oscillator.objective(result.x) == pytest.approx(OPTIMUM, abs=1e-5)


@pytest.mark.parametrize("call", [1, 2, 5])
def test_the_time_limit_acts_after_one_factorization(solve, monkeypatch, oscillator, call):
    real, factorize, calls = time.perf_counter, Qdldl.factorize, []
    monkeypatch.setattr(Qdldl, "factorize", lambda *given: calls.append(1) or factorize(*given))
    monkeypatch.setattr(time, "perf_counter", lambda: real() + 100 * (len(calls) >= call))
    result = solve("auto", oscillator)
    assert (result.status, result.success) == (Status.TIME_LIMIT, False)
    assert result.subproblems == {"kkt": {"qdldl": call}}  # and no LP measures the point
    assert result.violation == pytest.approx(np.abs(oscillator.constraints(result.x)).max())


def test_ctrl_c_in_a_factorization_leaves_a_checkpoint_that_resumes(shell, monkeypatch):
    factorize, calls = Qdldl.factorize, []

    def interrupted(*given):
        calls.append(1)
        if len(calls) == 4:
            signal.raise_signal(signal.SIGINT)
        return factorize(*given)

    monkeypatch.setattr(Qdldl, "factorize", interrupted)
    command = "problem=oscillator", "problem.size=400", "checkpoint=run.npz", "resume=true"
    assert "interrupted" in shell(*command) and len(calls) == 4
    assert shell.solve(*command)["objective"] == pytest.approx(OPTIMUM, abs=1e-5)


def test_a_small_problem_gets_a_second_try(resumes, stall, builtin, optimum):
    stall(Feasible, 2)
    whole = resumes("auto", builtin("hs71"))
    assert whole.success and whole.choices["route"] == "interior, from iteration 2"
    assert whole.objective == pytest.approx(optimum["hs71"], abs=1e-5)


def test_a_second_try_that_fails_gives_the_point_back(resumes, stall, builtin, optimum):
    stall(Feasible, 2), stall(Interior, 5)
    whole = resumes("auto", builtin("hs71"))
    assert whole.success and whole.choices["route"].endswith("2 to 5, in vain")
    assert whole.objective == pytest.approx(optimum["hs71"], abs=1e-5)


def test_a_second_try_that_meets_a_limit_gives_the_point_back(solve, stall, builtin):
    stuck = solve("auto", builtin("hs71"), "stopping.max_iterations=2")
    stall(Feasible, 2)
    result = solve("auto", builtin("hs71"), "stopping.max_iterations=4")
    assert result.status is Status.ITERATION_LIMIT
    np.testing.assert_array_equal(result.x, stuck.x)


def test_a_second_try_does_not_trade_a_good_point_for_a_worse_minimum(begin, stall):
    """The run is put near the deeper of two wells, and its start lies in the other."""
    wells = np.polynomial.Polynomial.fromroots([-2, 0, 1]).integ()
    problem = Problem(
        x0=[1.5],
        objective=lambda x: wells(x[0]),
        gradient=wells.deriv(),
        hessian=lambda x, weight, multipliers: weight * wells.deriv(2)(x),
    )

    def move(run):
        if run.iteration == 1:
            run.state.point = run.state.point.at(np.array([-1.9]))

    stall(Feasible, 1)
    result = begin("auto", problem).solve([move])
    assert result.success and result.x == pytest.approx([-2])
    assert result.choices["route"].endswith("in vain")


@pytest.mark.parametrize(
    "reason", ["solver.large=null", "hessian=bfgs", "stopping.max_gradients=99"]
)
def test_when_there_is_no_second_try(solve, stall, builtin, reason):
    stall(Feasible, 2)
    result = solve("auto", builtin("hs71"), reason)
    assert result.status is Status.STALLED and "route" not in result.choices


@pytest.mark.parametrize(("name", "value"), [("ALLINITC", 30.4965), ("SSEBNLN", 1.61706e7)])
def test_problems_on_which_autos_own_iteration_sticks(solve, name, value):
    """The values are Ipopt's. The first has no multipliers, and the second's QPs fail."""
    result = solve("auto", from_cutest(name))
    assert result.success and result.objective == pytest.approx(value, rel=1e-3)
