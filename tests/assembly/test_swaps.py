"""Any combination that assembly accepts runs, and any other is refused with the reason."""

import re
from dataclasses import replace

import numpy as np
import pytest

import offo_framework.components  # noqa: F401
from offo_framework import IncompatibleError, registry
from offo_framework.assembly import assemble, compose
from offo_framework.benchmarks.judge.solved import judge
from offo_framework.engine.result import Status

PRESETS = ("adswitch", "adic", "stradic", "funnel", "ir", "ir_sqp", "auto", "interior", "minibatch")
OPTIONS = {
    group: [
        name
        for name, option in registry.options(group).items()
        if option.factory.__module__.startswith("offo_framework.")
    ]
    for group in registry.METHOD_GROUPS
}
SHORT = ("stopping.max_iterations=12", "stopping.max_gradients=600")


def runs_or_is_refused(solve, preset, problem, swaps):
    """True if it ran."""
    try:
        assemble(compose(preset, swaps), problem)
    except IncompatibleError as refusal:
        assert re.match(r"\w+=\w+ needs \w.+\. .*\w+=\w+", str(refusal))
        return False
    try:
        result = solve(preset, problem, *swaps, *SHORT)
    except Exception as error:
        error.add_note(f"solver={preset} {' '.join(swaps)}")
        raise
    assert result.status is not Status.ERROR, swaps
    assert np.isfinite(result.x).all(), swaps
    assert ((problem.lower <= result.x) & (result.x <= problem.upper)).all(), swaps
    assert result.gradient_samples <= 600, swaps
    return True


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.25])
@pytest.mark.parametrize("name", ["hs7", "hs71"])
@pytest.mark.parametrize("preset", PRESETS)
def test_every_option_in_every_preset(solve, builtin, preset, name, noise):
    problem = builtin(name, noise)
    ran = [
        runs_or_is_refused(solve, preset, problem, [f"{group}={option}"])
        for group, options in OPTIONS.items()
        for option in options
    ]
    assert any(ran) == (name == "hs7" or preset not in ("adswitch", "funnel"))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.25])
@pytest.mark.parametrize("name", ["hs7", "hs28", "hs71", "hs35", "rosenbrock"])
def test_random_combinations(solve, builtin, name, noise):
    rng, problem, ran = np.random.default_rng(sum(name.encode())), builtin(name, noise), 0
    groups = sorted(OPTIONS.keys() - {"backend"})
    for _ in range(2000):
        chosen = rng.choice(groups, rng.integers(2, 9), replace=False)
        swaps = [f"{group}={rng.choice(OPTIONS[group])}" for group in chosen]
        ran += runs_or_is_refused(solve, str(rng.choice(PRESETS)), problem, swaps)
        if ran == 40:
            break
    assert ran == 40


@pytest.mark.parametrize(
    ("preset", "swap", "name"),
    [
        ("ir_sqp", "merit=funnel", "hs7"),
        ("ir_sqp", "merit=funnel", "hs71"),
        ("ir_sqp", "merit=funnel", "maratos"),
        ("ir", "merit=funnel", "hs71"),
        ("funnel", "merit=sharp_lagrangian", "hs7"),
        ("funnel", "tangential=inexact_cg", "hs7"),
        ("adswitch", "normal=trust_region", "hs7"),
        ("adswitch", "normal=steepest_descent", "maratos"),
        ("adic", "step=both", "hs71"),
        ("adic", "tangential=lp", "hs71"),
        ("adic", "tangential=backtrack", "hs35"),
        ("adic", "step=both", "hs7"),
        ("stradic", "step=both", "hs71"),
    ],
)
def test_exchanged_parts_still_solve(solve, builtin, optimum, preset, swap, name):
    problem = builtin(name)
    result = solve(preset, problem, swap)
    verdict = judge(problem, result.x)
    assert result.success and verdict.solved, result.message
    assert verdict.objective == pytest.approx(optimum[name], abs=1e-4)


@pytest.mark.parametrize("preset", ["adswitch", "funnel"])
def test_equality_methods_refuse_inequalities(builtin, preset):
    with pytest.raises(IncompatibleError, match=r"hs71 has inequalities and bounds.*solver=adic"):
        assemble(compose(preset), builtin("hs71"))


@pytest.mark.parametrize(
    ("preset", "swaps", "missing", "reason"),
    [
        ("ir", [], "objective", "merit=sharp_lagrangian needs objective values"),
        ("funnel", [], "objective", "merit=funnel needs objective values"),
        ("stradic", ["hessian=exact"], "hessian", "hessian=exact needs exact Hessians"),
    ],
)
def test_what_the_problem_lacks_is_named(builtin, preset, swaps, missing, reason):
    with pytest.raises(IncompatibleError, match=reason):
        assemble(compose(preset, swaps), replace(builtin("hs7"), **{missing: None}))


@pytest.mark.parametrize("group", ["normal", "tangential", "stepsize"])
@pytest.mark.parametrize("preset", PRESETS)
def test_assembly_refuses_a_none_that_would_be_called(preset, group):
    with pytest.raises(IncompatibleError, match=f"not offered by {group}=none. Choose {group}="):
        assemble(compose(preset, [f"{group}=none"]))


def test_a_none_that_would_be_called_is_not_suggested():
    with pytest.raises(IncompatibleError) as refusal:
        assemble(compose("adic", ["stepsize=adagrad"]))
    assert "none" not in str(refusal.value)


def test_a_mismatch_names_both_sides_and_what_would_fit():
    with pytest.raises(IncompatibleError) as refusal:
        assemble(compose("adic", ["stepsize=adagrad"]))
    for words in ("tangential=projection", "stepsize=adagrad.", "adagrad_norm", "box_projection"):
        assert words in str(refusal.value)
