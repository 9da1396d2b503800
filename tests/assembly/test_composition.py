"""What fits runs as chosen, or is flagged."""

import re
from itertools import combinations as pairs

import numpy as np
import pytest

from offo_framework import UsageError, solve
from offo_framework.assembly.combinations import combinations
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.engine import sizes
from offo_framework.runs.trajectory import trajectory

GRID = {
    "step": ["either", "both", "composite", "restoration"],
    "merit": ["implicit", "funnel"],
    "switching": ["none", "adic"],
    "multiplier": ["none", "least_squares"],
    "stepsize": ["adagrad_norm", "radius"],
}


@pytest.mark.parametrize(
    ("preset", "swaps", "noise", "flag"),
    [
        ("adic", "sampling=pooled", 0.5, "sampling=pooled acted as sampling=adaptive"),
        ("adic", "tangential=lp backend=osqp", 0, "backend=osqp left the method's lp"),
        ("adic", "sampling=fixed", 0, "sampling=fixed was never consulted"),
        ("adic", "hessian=bfgs", 0, "hessian=bfgs was never consulted"),
        ("adic", "multiplier=least_squares", 0, "multiplier=least_squares steered no step"),
        ("adic", "step=restoration", 0, "switching=adic was never consulted"),
        ("adic", "differences=fixed", 0, "differences=fixed was never consulted"),
        ("stradic", "tangential=cauchy", 0, "acted as tangential=box_projection"),
        ("auto", "hessian=replayed", 0, "acted as hessian=noise_aware"),
        ("auto", "backend=qdldl", 0, "backend=qdldl solved no subproblem"),
        ("ir", "tangential=projection", 0, "hessian=auto was never consulted"),
    ],
)
def test_a_component_without_effect_is_flagged(builtin, preset, swaps, noise, flag):
    result = solve(builtin("hs71", noise), preset, overrides=swaps, options={"maxiter": 10})
    assert [note for note in result.notes if flag in note], result.notes


@pytest.mark.parametrize(
    ("preset", "swaps", "noise"),
    [
        *((preset, "", 0.5) for preset in ("auto", "adic", "stradic", "ir_sqp", "interior")),
        ("auto", "stopping.time_limit=60 stepsize.initial=0.5", 0),
        ("adic", "tangential=lp backend=highs", 0),
        ("adic", "sampling=fixed backend=osqp", 0.5),
        ("stradic", "tangential=cauchy hessian=exact multiplier=subproblem", 0),
    ],
)
def test_one_that_acts_is_not(builtin, preset, swaps, noise):
    result = solve(builtin("hs71", noise), preset, overrides=swaps, options={"maxiter": 30})
    assert result.notes == []


def test_equal_trajectories_are_flagged_and_flags_are_true(builtin):
    problem, runs = builtin("hs7", 0.25), {}
    for each in combinations(GRID, ["solver=adic"], problem):
        if not each.refusal:
            path, inert = trajectory(["solver=adic", *each.choices], problem, 0)
            runs[each.choices] = path, {text.partition(" ")[0] for text in inert}
    assert len(runs) == 48
    for first, second in pairs(runs, 2):
        if len(swap := set(first) ^ set(second)) == 2:
            flagged = swap & (runs[first][1] | runs[second][1])
            if runs[first][0] == runs[second][0]:
                assert flagged, (first, second)
            elif swap & {"switching=none", "multiplier=none"}:
                assert not flagged, (first, second)


@pytest.mark.parametrize(
    ("preset", "swaps", "name"),
    [
        ("adic", "merit=sharp_lagrangian", "hs71"),
        ("stradic", "merit=sharp_lagrangian stepsize=backtracking", "hs35"),
        ("adic", "merit=line_filter", "hs7"),
        ("adswitch", "merit=funnel", "hs7"),
        ("adic", "step=either switching=funnel", "maratos"),
        ("adic", "step=both switching=none", "hs71"),
        ("ir", "tangential=projection", "hs35"),
        ("ir", "stepsize=adagrad_norm", "hs71"),
        ("ir", "stepsize=radius", "hs71"),
        ("auto", "stepsize=regularization", "hs71"),
        ("auto", "tangential=projection", "hs35"),
        ("funnel", "switching=adswitch", "hs7"),
        ("funnel", "tangential=null_space", "hs28"),
    ],
)
def test_parts_of_unlike_methods_solve_together(builtin, optimum, preset, swaps, name):
    problem = builtin(name)
    result = solve(problem, preset, overrides=f"{swaps} audit=true")
    assert result.success and judge(problem, result.x).solved, result.message
    assert problem.objective(result.x) == pytest.approx(optimum[name], abs=1e-4)


def test_a_converted_size_gives_a_step_of_the_same_length_and_is_announced(builtin):
    measure, stepsize = 3.0, 0.2
    radius = sizes.converted(stepsize, measure, (sizes.STEPSIZE, sizes.RADIUS))
    weight = sizes.converted(radius, measure, (sizes.RADIUS, sizes.WEIGHT))
    np.testing.assert_allclose([radius, measure / weight], stepsize * measure)
    result = solve(builtin("hs7"), "adic", overrides="stepsize=radius", options={"maxiter": 1})
    assert result.choices["stepsize"] == "its radius serves as a stepsize"


def test_a_preset_from_a_path(builtin, tmp_path):
    (tmp_path / "base.yaml").write_text("defaults:\n  - adic\n  - override /tangential: lp\n")
    path = tmp_path / "My Method.yml"
    path.write_text("defaults: [base]\r\nstepsize: {rate: 0.5}\r\n", "utf-16")
    expected = solve(builtin("hs71"), "adic", overrides="tangential=lp stepsize.rate=0.5")
    for method in (path, str(path)):
        result = solve(builtin("hs71"), method)
        assert np.array_equal(result.x, expected.x) and result.notes == expected.notes
    with pytest.raises(UsageError, match=r"Cannot read .*absent\.yaml"):
        solve(builtin("hs71"), tmp_path / "absent.yaml")


@pytest.mark.slow
def test_the_command_lists_what_fits(shell):
    def run(*words, status=0):
        return shell.spawn(*words, module="offo_framework.combinations", status=status)

    words = ("solver=adswitch", "step=either,both", "switching=none,adic")
    printed = run(*words)
    assert re.findall(r"(?m)^step=\w+ switching=\w+$", printed) == [
        "step=either switching=adic",
        "step=both switching=none",
        "step=both switching=adic",
    ]
    assert "3 of 4 combinations fit" in printed
    assert "4  normal=gauss_newton needs" in run(
        *words[:1],
        "merit=implicit,funnel",
        "multiplier=none,subproblem",
        "problem=hs71",
        "--refused",
    )
    printed = run("solver=adic", "multiplier", "--run")
    assert "give 1 trajectories, and 2 are flagged" in printed and "steered no step" in printed
    assert "stepsize" in run("stepsiz", status=2)
