"""The built-in components keep their promises, and the audit names one that does not."""

from dataclasses import replace

import numpy as np
import pytest

from offo_framework import registry
from offo_framework.components.merit.funnel import FunnelWidth
from offo_framework.components.merit.sharp_lagrangian import Penalty
from offo_framework.engine.audit import AuditError
from offo_framework.engine.trial import Verdict

EQUALITY = ("hs7", "hs28", "maratos", "rosenbrock", "logistic")
GENERAL = (*EQUALITY, "hs35", "hs43", "hs63", "hs71")
HESSIANS = (
    *("none", "exact", "auto", "barzilai_borwein", "bfgs", "lbfgs"),
    *("finite_difference", "noise_aware"),
)
noises = pytest.mark.parametrize("noise", [0.0, 0.25])


@pytest.fixture
def audited(solve, builtin):
    def run(preset, names, noise, iterations, *swaps):
        limits = f"stopping.max_iterations={iterations}", "stopping.max_gradients=2000"
        for name in names:
            try:
                result = solve(preset, builtin(name, noise), "audit=true", *swaps, *limits)
            except AuditError as error:
                error.add_note(f"problem={name}")
                raise
            assert result.iterations > 0

    return run


@pytest.mark.slow
@noises
@pytest.mark.parametrize(
    "preset", ["adswitch", "adic", "stradic", "funnel", "ir", "ir_sqp", "auto"]
)
def test_presets_pass(audited, preset, noise):
    audited(preset, EQUALITY if preset in ("adswitch", "funnel") else GENERAL, noise, 200)


@pytest.mark.parametrize("step", ["either", "both"])
@pytest.mark.parametrize("tangential", ["projection", "lp", "backtrack"])
def test_variants_of_adic_pass(audited, tangential, step):
    audited("adic", GENERAL, 0.0, 60, f"tangential={tangential}", f"step={step}")


@pytest.mark.slow
@pytest.mark.parametrize("hessian", HESSIANS)
@pytest.mark.parametrize("tangential", ["box_projection", "cauchy", "krylov"])
def test_variants_of_stradic_pass(audited, tangential, hessian):
    swaps = f"tangential={tangential}", f"hessian={hessian}"
    audited("stradic", GENERAL, 0.0, 30, *swaps)
    audited("stradic", ("hs71", "logistic"), 0.25, 30, *swaps)


@pytest.mark.parametrize("hessian", HESSIANS)
def test_adic_passes_with_every_hessian(audited, hessian):
    audited("adic", ("hs7", "hs71"), 0.0, 30, f"hessian={hessian}")


@pytest.mark.parametrize(
    ("preset", "swap"),
    [
        ("adswitch", "normal=steepest_descent"),
        ("adswitch", "normal=trust_region"),
        ("funnel", "tangential=inexact_cg"),
        ("funnel", "hessian=bfgs"),
        ("ir_sqp", "merit=funnel"),
        ("ir_sqp", "hessian=bfgs"),
    ],
)
def test_exchanges_pass(audited, preset, swap):
    audited(preset, GENERAL if preset == "ir_sqp" else EQUALITY, 0.0, 60, swap)


def changed_move(change):
    return lambda move, state: replace(move, step=change(move.step, state))


def stretched(factor):
    return lambda point, state: state.point.moved(factor * (point.x - state.point.x))


def off_the_tangent(step, state):
    return step - 1e-2 * np.linalg.norm(step) * state.point.jacobian[0]


def remembering(record):
    return lambda verdict, state: Verdict(True, remember=record)


#: The preset, the problem, the option and method to spoil, how, and the condition that breaks.
MISTAKES = [
    ("adic hs7 tangential=projection step", changed_move(lambda s, _: -s), "(9)"),
    ("adic hs7 tangential=projection step", changed_move(lambda s, _: s / 10), "(9)"),
    ("adic hs7 tangential=projection step", changed_move(lambda s, _: 9 * s), "(10)"),
    ("adic hs7 tangential=projection step", changed_move(off_the_tangent), "(8)"),
    ("adic hs71 tangential=lp step", changed_move(lambda s, _: 9 * s), "(7)"),
    ("adic hs7 normal=trust_region step", stretched(-1), "violation does not grow"),
    ("adswitch hs7 normal=gauss_newton step", stretched(-1), "violation does not grow"),
    ("adic hs7 stepsize=adagrad_norm size", lambda size, _: np.inf, "finite"),
    ("stradic hs7 tangential=box_projection step", changed_move(lambda s, _: 2 * s), "(2.14)"),
    ("stradic hs7 tangential=cauchy step", changed_move(lambda s, _: s / 2), "(2.12)"),
    ("funnel hs7 normal=truncated_cg step", stretched(1e-3), "(2.4)"),
    ("funnel hs7 tangential=projected_cg step", changed_move(lambda s, _: s / 1e4), "(2.22)"),
    ("funnel hs7 merit=funnel judge", remembering(FunnelWidth(1e9)), "(2.46)"),
    ("funnel hs7 merit=funnel judge", remembering(FunnelWidth(1e-9)), "(2.46)"),
    ("ir hs7 merit=sharp_lagrangian judge", remembering(Penalty(0.99)), "(3)"),
    ("ir rosenbrock merit=sharp_lagrangian judge", remembering(Penalty(0.9)), "(4)"),
    ("ir hs7 normal=regularized step", stretched(0.1), "(25)"),
    ("ir hs7 multiplier=subproblem estimate", lambda found, _: found - 1e20, "Λ"),
    ("ir hs28 hessian=exact at", lambda matrix, _: np.triu(matrix), "symmetry"),
]


@pytest.mark.parametrize(
    ("where", "spoil", "condition"), MISTAKES, ids=[f"{m[0]} {m[2]}" for m in MISTAKES]
)
def test_a_wrong_component_is_named(solve, builtin, register, where, spoil, condition):
    preset, name, choice, method = where.split()
    group, option = choice.split("=")
    sound = registry.lookup(group, option).factory

    def spoiled(self, state, *arguments):
        return spoil(getattr(sound, method)(self, state, *arguments), state)

    register(group, "wrong", type("Wrong", (sound,), {method: spoiled}))
    arguments = preset, builtin(name), f"{group}=wrong", "stopping.max_iterations=30"
    with pytest.raises(AuditError, match=f"{group}=wrong broke .* at iteration") as failure:
        solve(*arguments, "audit=true")
    assert condition in str(failure.value)


def test_the_audit_is_off_by_default(begin, builtin):
    assert not begin("adic", builtin("hs71")).state.method.audit


@noises
@pytest.mark.parametrize(
    "method",
    [
        *("adic", "funnel", "ir_sqp", "auto"),
        "stradic tangential=cauchy hessian=finite_difference",
        "funnel hessian=finite_difference",
    ],
)
def test_the_audit_does_not_change_a_run(solve, builtin, method, noise):
    preset, *swaps = method.split()
    arguments = preset, builtin("hs7", noise), *swaps, "stopping.max_iterations=30"
    np.testing.assert_array_equal(solve(*arguments, "audit=true").x, solve(*arguments).x)
