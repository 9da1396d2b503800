"""`Constrained` against closed forms and SLSQP, and as a `torch.optim.Optimizer`."""

import copy
import io

import numpy as np
import pytest
import scipy.optimize

torch = pytest.importorskip("torch")

from loops import LIMITS, X, batches, classifier, flat, is_good, take, terms, trained  # noqa: E402

from offo_framework import UsageError, train  # noqa: E402
from offo_framework.optim import Constrained  # noqa: E402

TARGET = torch.tensor([3.0, -4.0, 0.0, 12.0])


def nearest(limits, constraints, steps=500, units=1.0, **keywords):
    x = torch.nn.Parameter(torch.tensor([1.0, 2.0, -1.0, 0.5]))
    optimizer = Constrained([x], limits=limits, steps=steps, **keywords)
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.lagrangian(units * (x - TARGET).square().sum() / 2, constraints(x)).backward()
        optimizer.step()
    return x.detach(), optimizer


@pytest.mark.parametrize(("units", "scale"), [(1, 1), (1e4, 1e-3), (1e-4, 1e3)])
def test_the_nearest_point_of_a_ball_in_any_units(units, scale):
    x, optimizer = nearest([(None, 6.5 * scale)], lambda x: [scale * x.norm()], units=units)
    assert x == pytest.approx(TARGET / 2, abs=0.02)
    assert optimizer.multipliers[0].item() == pytest.approx(6.5 * units / scale, rel=0.02)
    assert optimizer.values[0].item() == pytest.approx(6.5 * scale, rel=1e-3)


def test_limits_for_each_entry_and_the_signs_of_their_multipliers():
    lower, upper = torch.tensor([[-9, -1], [0.5, -9]]), torch.tensor([[2, 9], [0.5, 20]])
    x, optimizer = nearest([(lower, upper)], lambda x: [x.view(2, 2)], steps=1000)
    assert x == pytest.approx(torch.tensor([2, -1, 0.5, 12]), abs=0.01)
    assert optimizer.multipliers[0] == pytest.approx(torch.tensor([[1, -3], [-0.5, 0]]), abs=0.05)


@pytest.mark.parametrize("copies", [1, 4, 12, 40, 300])
def test_a_constraint_that_is_stated_many_times(copies):
    x, optimizer = nearest([(1, 1)], lambda x: [x.sum().repeat(copies)])
    assert x == pytest.approx(TARGET - 2.5, abs=0.02)
    assert optimizer.multipliers[0].sum().item() == pytest.approx(2.5, rel=0.05)


def test_no_constraints():
    x, optimizer = nearest([], lambda x: [])
    assert x == pytest.approx(TARGET, abs=0.01) and optimizer.multipliers == optimizer.values == []


def test_exact_and_sampled_constraints_match_slsqp():
    inputs, score = X + 0.5, (X + 0.5) @ torch.tensor([2.0, 1, 0, -1]).double()
    weights = torch.nn.Parameter(torch.full((4,), 0.1).double())
    optimizer = Constrained([weights], [(None, 1.5), (None, 0.3)], 1000)
    for rows in batches(1000):
        optimizer.zero_grad()
        outputs = inputs[rows] @ weights
        loss = (outputs - score[rows]).square().mean()
        optimizer.lagrangian(loss, [weights.norm(), outputs.mean()]).backward()
        optimizer.step()
    a, b = inputs.numpy(), score.numpy()
    limits = {"type": "ineq", "fun": lambda w: [1.5 - np.linalg.norm(w), 0.3 - (a @ w).mean()]}
    best = scipy.optimize.minimize(lambda w: ((a @ w - b) ** 2).mean(), a[0], constraints=limits)
    assert weights.detach().numpy() == pytest.approx(best.x, abs=0.04)
    assert np.abs(limits["fun"](best.x)).max() < 1e-6


def test_both_doors_take_the_same_steps_without_constraints():
    first, second, data = classifier(), classifier(), (X, X[:, :2] ** 2)
    options, loss = {"batch_size": len(X), "weight_decay": 0.1}, torch.nn.functional.mse_loss
    train(first, loss, data, steps=40, **options)
    optimizer = Constrained(second.parameters(), steps=40, weight_decay=0.1)
    for _ in range(40):
        optimizer.zero_grad()
        optimizer.lagrangian(loss(second(X), data[1])).backward()
        optimizer.step()
    assert flat(first) == pytest.approx(flat(second), abs=1e-8)
    assert np.abs(flat(first) - flat(classifier())).max() > 0.1


def test_a_group_that_a_batch_lacks():
    model = classifier()
    optimizer = Constrained(model.parameters(), [(None, 0.5)], 400)
    rare = (X.sum(1) > 1) & (X[:, 0] > 1.5)
    for rows in batches(400):
        optimizer.zero_grad()
        chance = model(X[rows]).softmax(1)[rare[rows], 1].mean()
        optimizer.lagrangian(terms(model, rows)[0], [chance]).backward()
        optimizer.step()
    assert any(not rare[rows].any() for rows in batches(400)) and optimizer.skipped == 0
    assert model(X).softmax(1)[rare, 1].mean().item() == pytest.approx(0.5, abs=0.07)


def test_a_limit_that_cannot_be_met_overflows_nothing():
    model = classifier(torch.float32)
    optimizer = Constrained(model.parameters(), [(None, 1), (None, -0.5)], 800)
    take(model, optimizer, batches(800))
    assert optimizer.skipped == 0 and optimizer.multipliers[1].isfinite()
    assert 0 <= optimizer.values[1] < 0.1


def test_gradients_that_are_not_finite_are_skipped():
    model = classifier()
    optimizer = Constrained(model.parameters(), LIMITS, 300)
    for step, rows in enumerate(batches(300)):
        optimizer.zero_grad()
        loss, values = terms(model, rows)
        optimizer.lagrangian(loss * (torch.nan if step % 50 == 0 else 1), values).backward()
        optimizer.step()
    assert optimizer.skipped == 6 and is_good(model)


def test_groups_have_their_own_factor_and_decay():
    parts = [torch.nn.Parameter(torch.ones(3)) for _ in range(4)]
    settings = {}, {"weight_decay": 0.5}, {"lr": 0.0}, {}
    groups = [{"params": [part], **own} for part, own in zip(parts, settings, strict=True)]
    optimizer = Constrained(groups, steps=300)
    for _ in range(300):
        optimizer.zero_grad()
        optimizer.lagrangian(-sum(part.clamp(max=5).sum() for part in parts[:3])).backward()
        optimizer.step()
    free, decayed, held, unused = (part.mean().item() for part in parts)
    # A step of Adam's is the rate times a sign, which the decay balances at 1 / weight_decay.
    assert free >= 5 and decayed == pytest.approx(2, rel=0.01) and held == unused == 1


def test_a_scheduler_scales_the_rates():
    model = classifier()
    optimizer = Constrained(model.parameters(), LIMITS, 300)
    warm = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 20, 1))
    for step, rows in enumerate(batches(300)):
        take(model, optimizer, [rows])
        warm.step()
        assert step or np.array_equal(flat(model), flat(classifier()))
    assert is_good(model)


@pytest.mark.parametrize("added", [False, True])
def test_layers_that_join_later(added):
    model = classifier()
    model[2].requires_grad_(False)
    optimizer = Constrained((model[0] if added else model).parameters(), LIMITS, 300)
    take(model, optimizer, batches(50))
    assert np.array_equal(flat(model[2]), flat(classifier()[2]))
    model[2].requires_grad_(True)
    if added:
        optimizer.add_param_group({"params": model[2].parameters()})
    assert is_good(take(model, optimizer, batches(300, 50)))


@pytest.mark.parametrize("stop", [0, 1, 3, 25])
def test_a_state_dict_resumes_bit_for_bit(stop):
    model, file = classifier(), io.BytesIO()
    take(model, optimizer := Constrained(model.parameters(), LIMITS, 60), batches(stop))
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    file.seek(0)
    weights, state = torch.load(file, weights_only=True)
    (model := classifier()).load_state_dict(weights)
    (optimizer := Constrained(model.parameters(), LIMITS, 60)).load_state_dict(state)
    assert np.array_equal(flat(take(model, optimizer, batches(60, stop))), flat(trained(60)))


def test_a_copy_goes_on_as_the_original_does():
    model = classifier()
    take(model, optimizer := Constrained(model.parameters(), LIMITS, 60), batches(20))
    for pair in (copy.deepcopy((model, optimizer)), (model, optimizer)):
        assert np.array_equal(flat(take(*pair, batches(60, 20))), flat(trained(60)))


def test_a_state_dict_of_something_else_is_refused_and_nothing_is_lost():
    model, other = classifier(), classifier()
    take(model, optimizer := Constrained(model.parameters(), LIMITS, 60), batches(20))
    other[0], other[2] = torch.nn.Linear(4, 5).double(), torch.nn.Linear(5, 2).double()
    take(other, others := Constrained(other.parameters(), LIMITS, 60), batches(2))
    for state, words in (
        (torch.optim.Adam(model.parameters()).state_dict(), "not that of a Constrained"),
        (others.state_dict(), "other parameters"),
        (Constrained(model[0].parameters(), LIMITS, 60).state_dict(), "other parameters"),
        (optimizer.state_dict() | {"format_version": 99}, "99"),
    ):
        with pytest.raises(UsageError, match=words):
            optimizer.load_state_dict(state)
    assert np.array_equal(flat(take(model, optimizer, batches(60, 20))), flat(trained(60)))


def test_a_closure_and_a_lagrangian_for_validation_change_nothing():
    model = classifier()
    optimizer = Constrained(model.parameters(), LIMITS, 60)
    for rows in batches(60):

        def closure(rows=rows):
            optimizer.zero_grad()
            (value := optimizer.lagrangian(*terms(model, rows))).backward()
            return value

        with torch.no_grad():
            optimizer.lagrangian(*terms(model))
        assert optimizer.step(closure).isfinite()
    assert np.array_equal(flat(model), flat(trained(60)))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"steps": None}, "steps must be"),
        ({"steps": 0}, "steps must be"),
        ({"limits": (None, 0.2)}, "list of pairs"),
        ({"limits": [(1, 0)]}, r"limits\[0\]"),
        ({"limits": [(None, float("nan"))]}, r"limits\[0\]"),
        ({"weight_decay": -1}, "weight_decay"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(UsageError, match=words):
        Constrained(classifier().parameters(), **{"limits": LIMITS, "steps": 9} | arguments)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda loss, values: (loss.repeat(2), values), "one number"),
        (lambda loss, values: (loss, values[:1]), "each of the 2 pairs"),
        (lambda loss, values: (loss, [values[0], values[1].item()]), "real tensor, not float"),
        (lambda loss, values: (loss, [values[0], values[1].detach()]), "gradient"),
    ],
)
def test_bad_terms_leave_the_optimizer_as_it_was(change, words):
    model = classifier()
    optimizer = Constrained(model.parameters(), LIMITS, 20)
    with pytest.raises(UsageError, match=words):
        optimizer.lagrangian(*change(*terms(model)))
    assert np.array_equal(flat(take(model, optimizer, batches(20))), flat(trained(20)))


def test_mistakes_in_the_loop_are_named():
    model = classifier()
    with pytest.warns(UserWarning, match="multiplies the rates"):
        Constrained([{"params": model.parameters(), "lr": 1e-3}], LIMITS, 2)
    optimizer = Constrained(model.parameters(), LIMITS, 2)
    terms(model)[0].backward()
    with pytest.raises(UsageError, match="Call lagrangian"):
        optimizer.step()
    with pytest.warns(UserWarning, match="2 steps are spent"):
        take(model, optimizer, batches(3))
    loss, (norms, _) = terms(model)
    with pytest.raises(UsageError, match="not a value for each example"):
        optimizer.lagrangian(loss, [norms, model(X)[:, 0]])
