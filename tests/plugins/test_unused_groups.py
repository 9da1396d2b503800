"""A preset with its own step: ``none`` for the groups that it does not call, or their defaults."""

import warnings

import numpy as np
import pytest

from offo_framework import IncompatibleError, Problem, UsageError, registry, solve
from offo_framework.assembly import assemble, compose
from offo_framework.assembly.presets import add_presets
from offo_framework.conformance import ConformanceError, check
from offo_framework.plugin import Normal, Step, Trial, register

NONE = ("normal=none", "tangential=none", "stepsize=none")


def descend(state):
    """Gradient descent on a quadratic penalty, in steps of bounded length."""
    point = state.point
    slope = point.lagrangian_gradient(point.residual)
    return point.moved(-0.1 * slope / max(1.0, np.linalg.norm(slope)))


@pytest.fixture
def preset(tmp_path):
    """Makes ``solver=mine``, which selects its step and leaves all other groups unset."""

    def make(move=descend, needs=()):
        def propose(self, state):
            return Trial(move(state), "both", state.point)

        members = {"propose": propose, "needs": frozenset(needs)}
        register("step", "mine")(type("Mine", (Step,), members))
        (tmp_path / "mine.yaml").write_text("defaults: [{override /step: mine}]")
        add_presets(tmp_path)

    return make


@pytest.fixture
def disc():
    """The nearest point to (0.3, 0.4), which lies inside the unit disc."""
    return Problem(
        x0=[1.0, 1.0],
        gradient=lambda x: x - [0.3, 0.4],
        constraints=lambda x: [x @ x],
        jacobian=lambda x: [2 * x],
        constraint_lower=-np.inf,
        constraint_upper=1.0,
    )


@pytest.mark.parametrize(
    ("overrides", "needs", "size", "reason"),
    [
        (NONE, (), 2, None),
        ((), (), 3, "for normal=trust_region and tangential=projection"),
        (["normal=none"], (), 3, "for tangential=projection"),
        (NONE, ["slack_form"], 3, "for step=mine"),
    ],
)
def test_only_those_who_ask_add_slacks(preset, disc, overrides, needs, size, reason):
    sizes = set()
    preset(lambda state: sizes.add(state.point.x.size) or descend(state), needs)
    result = solve(disc, "mine", overrides=[*overrides, "audit=true"])
    assert result.success and sizes == {size}
    np.testing.assert_allclose(result.x, [0.3, 0.4], atol=1e-4)
    assert result.choices.get("slacks") == reason


@pytest.mark.parametrize(
    ("group", "call"),
    [
        ("normal", lambda state: state.method.normal.step(state, state.point)),
        ("normal", lambda state: state.method.normal.restore(state, state.point)),
        ("tangential", lambda state: state.direction(state.point)),
        ("tangential", lambda state: state.method.tangential.step(state, None, 1.0)),
        ("stepsize", lambda state: state.method.stepsize.size(state, None)),
        ("stepsize", lambda state: state.method.stepsize.normal_radius(state)),
    ],
)
def test_calling_a_none_names_the_cause_and_the_fix(preset, disc, group, call):
    preset(call)
    with pytest.raises(IncompatibleError, match=f"step=mine .* {group}=none.* add '{group}' to"):
        solve(disc, "mine", overrides=NONE)


@pytest.mark.parametrize("group", ["normal", "tangential", "stepsize"])
def test_a_declared_call_is_refused_at_assembly(preset, group):
    preset(needs=[group])
    assemble(compose("mine"))
    with pytest.raises(IncompatibleError, match=f"step=mine needs .* by {group}=none. Choose"):
        assemble(compose("mine", NONE))


def test_a_default_that_needs_a_stepsize_suggests_its_own_none(preset):
    preset()
    with pytest.raises(IncompatibleError, match=r"tangential=projection needs .*tangential=none"):
        assemble(compose("mine", ["stepsize=none"]))


def test_adswitchs_rule_needs_a_tangential_component(preset, disc):
    preset()
    assemble(compose("mine", [*NONE, "solver.paper_rule=adswitch"]))
    with pytest.raises(IncompatibleError, match=r"Choose solver\.paper_rule=adic\|ir"):
        assemble(compose("mine", [*NONE, "solver.paper_rule=adswitch", "stopping=paper"]))
    for rule in ("adic", "ir"):
        overrides = [*NONE, f"solver.paper_rule={rule}", "stopping=paper"]
        np.testing.assert_allclose(solve(disc, "mine", overrides=overrides).x, [0.3, 0.4], 1e-3)


def test_a_plugins_own_none_stays_its_own():
    built_in, own = registry.lookup("normal", "none").factory, type("Own", (Normal,), {})
    register("normal", "none")(own)
    assert registry.lookup("normal", "none").factory is own
    del registry.options("normal")["none"]  # and if the plugin is imported first
    register("normal", "none")(own)
    register("normal", "none")(type("Later", (built_in,), {"__module__": built_in.__module__}))
    assert registry.lookup("normal", "none").factory is own
    with pytest.raises(UsageError, match="another name"):
        register("normal", "none")(type("Second", (Normal,), {}))


def restoring(state):
    return state.method.normal.restore(state, descend(state), held=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("move", "needs", "overrides", "advice"),
    [
        (descend, (), (), "Select normal=none and tangential=none in the preset"),
        (descend, (), ["tangential=none"], "Select normal=none in the preset"),
        (descend, (), NONE, None),
        (descend, ["slack_form"], (), None),
        (descend, ["equalities_only"], (), None),
        (restoring, (), (), None),
    ],
)
def test_the_check_warns_of_slacks_that_nothing_uses(
    preset, monkeypatch, move, needs, overrides, advice
):
    preset(move, needs)
    monkeypatch.setattr("offo_framework.conformance.methods.PROBLEMS", ("hs28", "hs43"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check("solver=mine", *overrides, waive=["solves"])
    texts = [str(each.message) for each in caught if "slack" in str(each.message)]
    assert [advice in text for text in texts] == ([True] if advice else [])


def test_the_warning_comes_before_a_failure_that_the_slacks_cause(preset):
    preset(lambda state: state.point.moved(-1e-3 * state.point.gradient[: state.model.n]))
    with pytest.warns(UserWarning, match="tangential=none"), pytest.raises(ConformanceError):
        check("solver=mine")
