"""The conformance check passes sound plugins, and names what is wrong with the others."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from offo_framework import UsageError
from offo_framework.assembly import assemble, compose
from offo_framework.conformance import ConformanceError, check
from offo_framework.plugin import (
    Backend,
    Condition,
    Hessian,
    Infeasible,
    Merit,
    Multiplier,
    Normal,
    Problem,
    Sampling,
    Scale,
    Scaling,
    Solution,
    Status,
    Stepsize,
    Stopping,
    Switching,
    Verdict,
    register,
)


def option(group, base, **members):
    register(group, "mine")(type("Mine", (base,), members))
    return f"{group}=mine"


def fails(name, condition, words, *overrides):
    with pytest.raises(ConformanceError, match=words) as caught:
        check(name, *overrides)
    assert caught.value.condition == condition
    assert str(caught.value).startswith(f"{name} fails '{condition}': ")
    return str(caught.value)


class Constant(Stepsize):
    provides = frozenset({"scalar_stepsize", "vector_stepsize"})

    def size(self, state, direction):
        return 0.1


def counting(self, state, direction):
    state.memory["calls"] = state.memory.get("calls", 0) + 1
    return 0.1


def on_the_instance(self, state, direction):
    return 0.1 / np.sqrt(next(vars(self).setdefault("calls", itertools.count(1))))


def assigning(self, state):
    self.calls = 0


WRONG_STEPSIZES = {
    "negative": ({"size": lambda *_: -0.1}, "promises", "mine broke .*not negative"),
    "no return": ({"size": lambda *_: None}, "interface", r"Mine.size\(\) returned None"),
    "array": ({"size": lambda _, s, d: 0.1 + 0 * d.vector}, "provides", "scalar_stepsize"),
    "impure": ({"size": counting}, "pure", r"changed state.memory\['calls'\]. Do that in update"),
    "unseeded": ({"size": lambda *_: np.random.default_rng().random()}, "seed", "two runs"),
    "hidden state": ({"size": on_the_instance}, "checkpoint", "resumed run differs"),
    "set": ({"start": lambda _, s: s.memory.update(seen={1})}, "checkpoint", r"memory\['seen'\]"),
    "frozen": ({"start": assigning}, "runs", "FrozenInstanceError"),
    "objective": (
        {"size": lambda _, s, d: 0.1 / (1 + abs(s.point.objective))},
        "needs",
        "Add 'objective' to `needs`",
    ),
    "provides nothing": ({"provides": frozenset()}, "needs", "no preset accepts it"),
    "unknown need": ({"needs": frozenset({"objectve"})}, "needs", "stepsize=mine needs objectve"),
    "string": ({"needs": "objective"}, "interface", "must be a set"),
    "idle": ({"size": lambda *_: 0.0}, "solves", "no run solves"),
    "own promise": (
        {"promises": lambda _, s, t, v: iter([Condition("early", s.iteration, 2)])},
        "promises",
        "broke 'early' at iteration 3",
    ),
}


@pytest.mark.parametrize("case", WRONG_STEPSIZES)
def test_a_wrong_stepsize(case):
    members, condition, words = WRONG_STEPSIZES[case]
    fails(option("stepsize", Constant, **members), condition, words, "solver=adswitch")


def test_a_declared_objective_passes():
    members = WRONG_STEPSIZES["objective"][0] | {"needs": frozenset({"objective"})}
    check(option("stepsize", Constant, **members), "solver=adswitch")


def test_every_accepting_preset_is_tried():
    def size(self, state, direction):
        return -0.1 if state.method.name == "stradic" and state.noisy else 0.1

    message = fails(option("stepsize", Constant, size=size), "promises", "solver=stradic")
    assert "stepsize=mine" in message.splitlines()[-1] and "noise=gaussian25" in message


def test_a_fault_of_the_preset_is_not_blamed_on_the_component(tmp_path):
    def promises(self, state, trial, verdict):
        yield Condition("exact gradients", state.noisy, 0)

    option("stepsize", Constant, promises=promises)
    (tmp_path / "faulty.yaml").write_text("defaults: [adswitch, {override /stepsize: mine}]")
    with pytest.raises(ConformanceError, match=r"solver=faulty fails 'promises': stepsize=mine"):
        check("solver=faulty", plugins=tmp_path)
    with pytest.warns(UserWarning, match="a fault of the preset"):
        check("sampling=fixed", "solver=faulty")


def judging(self, state, trial):
    state.memory["best"] = trial.point.infeasibility
    return Verdict(True)


@pytest.mark.parametrize(
    ("group", "base", "members", "preset", "condition", "words"),
    [
        ("merit", Merit, {"judge": judging}, "adic", "pure", "through Verdict.remember"),
        ("merit", Merit, {"judge": lambda *_: True}, "adic", "interface", "not Verdict"),
        ("merit", Stepsize, {}, "adic", "interface", r"subclass of offo_framework.plugin.Merit"),
        ("sampling", Sampling, {"batch": lambda *_: 2.5}, "adic", "interface", "returned 2.5"),
        ("multiplier", Multiplier, {}, "adic", "runs", "NotImplementedError"),
        (
            "normal",
            Normal,
            {"provides": {"tested_normal"}, "step": lambda _, s, p: p.moved(0 * p.x + 1)},
            "adswitch",
            "promises",
            "the violation does not grow",
        ),
        (
            "hessian",
            Hessian,
            {"at": lambda _, s, p: np.triu(np.ones((s.model.n,) * 2))},
            "funnel",
            "promises",
            "symmetry",
        ),
        (
            "stopping",
            Stopping,
            {"check": lambda *_: Status.CONVERGED},
            "adic",
            "success",
            "claims success",
        ),
    ],
)
def test_a_wrong_component(group, base, members, preset, condition, words):
    fails(option(group, base, **members), condition, words, f"solver={preset}")


def impatient(self, state):
    return Status.STALLED if state.rejections > 20 else Stopping.check(self, state)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group", "base", "members"),
    [
        ("stopping", Stopping, {"check": impatient}),
        ("sampling", Sampling, {"batch": lambda _, state: 1 + state.iteration}),
        ("hessian", Hessian, {"at": lambda _, state, point: np.ones(state.model.n)}),
        ("multiplier", Multiplier, {"estimate": lambda _, state, trial: state.multipliers}),
        (
            "scaling",
            Scaling,
            {"choose": lambda _, s, p: Scale(0.5, 1 + 0 * s.x, 1 + 0 * s.constraints)},
        ),
        (
            "switching",
            Switching,
            {"provides": {"switch"}, "tangential_due": lambda _, s, d, size: s.iteration % 2 == 0},
        ),
    ],
)
def test_a_sound_component(group, base, members):
    check(option(group, base, **members), "solver=adswitch")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["solver=adic", "solver=auto", "problem=logistic", "noise=heavy_tailed"]
)
def test_built_in_options_conform(name):
    check(name)


class Linprog(Backend):
    kinds = frozenset({"lp"})

    def solve(self, program, memory):
        rows = sp.csr_array(program.rows).toarray()
        limits = np.concatenate([program.row_upper, -program.row_lower])
        finite, duals = np.isfinite(limits), np.zeros(limits.size)
        bounds = np.column_stack([program.lower, program.upper])
        found = linprog(
            program.cost, np.vstack([rows, -rows])[finite], limits[finite], bounds=bounds
        )
        if not found.success:
            return None
        duals[finite] = -found.ineqlin.marginals
        return Solution(found.x, duals[: len(rows)] - duals[len(rows) :])


def flipped(self, program, memory):
    solution = Linprog.solve(self, program, memory)
    return Solution(solution.step, -solution.multipliers)


def overwriting(self, program, memory):
    program.cost *= 2


def giving_up(self, program, memory):
    raise Infeasible


def stale(self, program, memory):
    return memory.setdefault("answer", Linprog.solve(self, program, memory))


def test_a_sound_back_end():
    check(option("backend", Linprog), "solver=adswitch")


@pytest.mark.parametrize(
    ("members", "condition", "words"),
    [
        ({"solve": flipped}, "answers", "Change the multipliers' sign"),
        ({"solve": stale}, "answers", "lp 2 of a sequence"),
        ({"solve": giving_up}, "answers", "calls a feasible program infeasible"),
        ({"solve": lambda *_: None}, "answers", "answers no such program"),
        ({"solve": overwriting}, "pure", "changed program.cost"),
        ({"solve": lambda _, p, m: Solution(p.cost, p.cost)}, "interface", "2 multipliers"),
        ({"solve": lambda _, p, m: p.rows.toarray()}, "runs", "dense matrices"),
        ({"kinds": frozenset({"lp", "qp"})}, "answers", "qp 1 of a sequence"),
        ({"kinds": frozenset({"LP"})}, "interface", "`kinds` must be"),
    ],
)
def test_a_wrong_back_end(members, condition, words):
    fails(option("backend", Linprog, **members), condition, words)


def circle(**changes):
    fields = {
        "x0": [1.0, 2.0],
        "objective": lambda x: x[0] + x[1],
        "gradient": lambda x: np.ones(2),
        "constraints": lambda x: [x @ x - 2],
        "jacobian": lambda x: [2 * x],
    }
    return Problem(**fields | changes)


@pytest.mark.parametrize(
    ("build", "condition", "words"),
    [
        (lambda: None, "interface", "not a Problem"),
        (lambda: circle(jacobian=lambda x: [x]), "derivatives", r"jacobian\[0, 0\]"),
        (lambda: circle(linear=True), "derivatives", "constraint 0 is marked `linear`"),
        (lambda: circle(x0=np.random.default_rng().random(2)), "seed", "x0 differs"),
        (lambda: circle(gradient=lambda x: np.ones(3)), "interface", r"shape \(3,\)"),
        (lambda: circle(constraints=lambda x: x[2]), "runs", "IndexError"),
    ],
)
def test_a_wrong_problem(build, condition, words):
    register("problem", "mine")(build)
    fails("problem=mine", condition, words)


@pytest.mark.slow
def test_parameters_reach_a_problem():
    register("problem", "mine")(lambda factor=1: circle(jacobian=lambda x: [factor * x]))
    check("problem=mine", "problem.factor=2")


def noise(perturb):
    def noisy(problem):
        def sample(x, rng, size):
            return problem.gradient(x) + perturb(rng, (size, x.size))

        return replace(problem, sample_gradient=sample)

    return noisy


BIASED = noise(lambda rng, shape: rng.random(shape))


@pytest.mark.parametrize(
    ("model", "condition", "words"),
    [
        (BIASED, "unbiased", "its samples average"),
        (noise(lambda rng, shape: np.random.default_rng().normal(size=shape)), "seed", "`rng`"),
        (lambda p: replace(p, gradient=lambda x: p.gradient(x) + 1), "pure", "replaces `gradient`"),
        (lambda problem: None, "interface", "from a Problem to a Problem"),
    ],
)
def test_a_wrong_noise_model(model, condition, words):
    register("noise", "mine")(lambda: model)
    fails("noise=mine", condition, words)


@pytest.mark.slow
def test_a_condition_can_be_waived():
    register("noise", "mine")(lambda: BIASED)
    check("noise=mine", waive=["unbiased"])


@pytest.mark.parametrize(
    ("arguments", "waive", "words"),
    [
        (["adam"], (), "group=name"),
        (["stepsize=adagrid"], (), "Did you mean 'adagrad'"),
        (["solver=adik"], (), "Did you mean 'adic'"),
        (["solver=ipopt"], (), "is a peer"),
        (["stepsize=adagrad", "stepsize.rat=1"], (), "Did you mean 'rate'"),
        (["problem=hs7", "size=1"], (), "problem.key=value"),
        (["problem=hs7"], ["seeds"], "Did you mean 'seed'"),
    ],
)
def test_a_mistaken_call_is_no_verdict(arguments, waive, words):
    with pytest.raises(UsageError, match=words):
        check(*arguments, waive=waive)


def test_the_check_leaves_the_built_in_components_as_they_were():
    check("stepsize=adagrad_norm", "solver=adswitch")
    assert "size" not in vars(assemble(compose("adswitch")).stepsize)
