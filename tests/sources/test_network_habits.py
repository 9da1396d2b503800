"""`train` on the loaders, batches and modules that people have, and its account of the result."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest

from offo_framework import UsageError, train

torch = pytest.importorskip("torch")
prune = pytest.importorskip("torch.nn.utils.prune")
checkpoint = pytest.importorskip("torch.utils.checkpoint").checkpoint
nn, entropy, utils = torch.nn, torch.nn.functional.cross_entropy, torch.utils.data

X = torch.tensor(np.random.default_rng(0).normal(size=(600, 4))).float()
LABELS = (X.sum(1) > 1.5).long()
ROWS = utils.TensorDataset(X, LABELS)


def small(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), *middle, nn.Tanh(), nn.Linear(8, 2))


def share(outputs, batch):
    return outputs.softmax(1)[:, 1].mean()


def true_figures(model, rows=slice(None)):
    with torch.no_grad():
        outputs = model.eval()(X[rows])
    return entropy(outputs, LABELS[rows]).item(), share(outputs, None).item()


LOADERS = {
    "weighted": lambda: {"sampler": utils.WeightedRandomSampler(1 + 9.0 * (1 - LABELS), 600)},
    "replacement": lambda: {"sampler": utils.RandomSampler(ROWS, True, 256)},
    "generator": lambda: {"shuffle": True, "generator": torch.Generator()},
    "distributed": lambda: {"sampler": utils.DistributedSampler(ROWS, 2, 0)},
}


@pytest.mark.parametrize("keywords", LOADERS.values(), ids=LOADERS)
def test_the_result_is_that_of_all_the_data_and_of_the_seed(keywords):
    loader, results = utils.DataLoader(ROWS, 128, **keywords()), []
    for _ in range(2):
        results.append(train(model := small(), entropy, loader, (share, None, 0.1), epochs=8))
    loss, value = true_figures(model)
    assert results[1].fun == pytest.approx(loss, rel=1e-5)
    assert results[1].violation == pytest.approx(max(value - 0.1, 0), abs=1e-6)
    assert np.array_equal(results[0].x, results[1].x)


def test_what_drop_last_leaves_out_counts_and_every_batch_stays_full():
    def loss(outputs, targets):
        assert len(targets) == 128
        return entropy(outputs, targets)

    labels = torch.cat([LABELS[:512], 1 - LABELS[512:]])
    loader = utils.DataLoader(utils.TensorDataset(X, labels), 128, drop_last=True)
    result = train(model := small(), loss, loader, epochs=20)
    true = entropy(model(X), labels).item()
    assert result.fun == pytest.approx(true, rel=0.1) and true > 2 * true_figures(model)[0]


@pytest.mark.parametrize("drop_last", [False, True])
def test_a_sampler_of_a_subset_keeps_the_rest_out(drop_last):
    sampler = utils.SubsetRandomSampler(range(200))
    loader = utils.DataLoader(ROWS, 50, sampler=sampler, drop_last=drop_last)
    result = train(model := small(), entropy, loader, epochs=2)
    assert result.fun == pytest.approx(true_figures(model, slice(200))[0], rel=1e-5)


def test_a_distributed_sampler_reshuffles():
    sampler = utils.DistributedSampler(ROWS, 1, 0)
    train(small(), entropy, utils.DataLoader(ROWS, 200, sampler=sampler), epochs=3)
    assert sampler.epoch == 2


class Example(NamedTuple):
    inputs: object
    label: object


class Keyworded(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = small()

    def forward(self, inputs, scale=1.0):
        return self.inner(scale * inputs)


@pytest.mark.parametrize("loaded", [False, True])
def test_batches_keep_their_names(loaded):
    def run(model, data, label, loss):
        def missed(outputs, batch):
            return outputs.softmax(1)[label(batch) == 1, 0].mean()

        if loaded:
            rows = zip(X, LABELS, strict=True)
            build = (lambda r: dict(zip(data, r, strict=True))) if type(data) is dict else None
            data = utils.DataLoader(list(map(build or getattr(data, "_make", tuple), rows)), 64)
        return train(model, loss, data, (missed, None, 0.1), epochs=5)

    plain = run(small(), (X, LABELS), lambda batch: batch[1], entropy)
    named = run(small(), Example(X, LABELS), lambda batch: batch.label, entropy)
    mapped = run(
        Keyworded(),
        {"inputs": X, "label": LABELS},
        lambda batch: batch["label"],
        lambda outputs, batch: entropy(outputs, batch["label"]),
    )
    assert np.array_equal(plain.x, named.x) and np.array_equal(plain.x, mapped.x)
    assert plain.violation == named.violation == mapped.violation


class Stream(utils.IterableDataset):
    def __init__(self, rounds):
        self.rounds = rounds

    def __iter__(self):
        return itertools.islice(itertools.cycle(zip(X, LABELS, strict=True)), self.rounds)


@pytest.mark.parametrize("data", [Stream(None), Stream(600), (X, LABELS)])
def test_a_budget_in_steps(data):
    result = train(model := small(), entropy, data, steps=100, batch_size=20)
    assert result.njev == 100 and true_figures(model)[0] < 0.25
    assert result.fun == pytest.approx(true_figures(model)[0], rel=0.05)


@pytest.mark.filterwarnings("error:The stream")
def test_an_endless_stream_asks_for_steps():
    with pytest.raises(UserWarning, match="give steps"):
        train(small(), entropy, Stream(None), epochs=1, batch_size=1)


OTHER = X[:300] + 0.5


def own_draws(model):
    return share(model(OTHER[torch.randint(len(OTHER), (8,))]), None)


@pytest.mark.parametrize("limit", [(share, None, 0.3, OTHER), (own_draws, None, 0.3)])
def test_a_constraint_on_other_data(limit):
    limits = [(share, 0.01, None), limit, (lambda model: model[0].bias.sum(), 0, 0)]
    result = train(model := small(), entropy, (X, LABELS), limits, epochs=30)
    value = share(model(OTHER), None).item()
    assert (OTHER.sum(1) > 1.5).float().mean() > 0.5 and 0.2 < value <= 0.3 + result.violation_error
    assert abs(result.violation - max(value - 0.3, 0)) < result.violation_error < 0.06


def test_validation_data_are_reported():
    limits, parts = (share, None, 0.15), [(X[rows], LABELS[rows]) for rows in np.s_[:400, 400:]]
    result = train(model := small(), entropy, parts[0], limits, epochs=10, validation=parts[1])
    (loss, value), found = true_figures(model, slice(400, None)), result.validation
    assert (found["fun"], *found["values"]) == pytest.approx((loss, value), rel=1e-5)
    assert found["violation"] == pytest.approx(max(value - 0.15, 0), abs=1e-6)
    assert 0.005 < found["standard_errors"][0] < 0.04
    assert np.array_equal(result.x, train(small(), entropy, parts[0], limits, epochs=10).x)


def test_autocast():
    with torch.autocast("cpu", torch.bfloat16):
        mean = (lambda outputs, batch: outputs[:, 0].mean(), 0, 1)
        result = train(model := small(), entropy, (X, LABELS), mean, epochs=10)
    assert result.fun == pytest.approx(true_figures(model)[0], rel=0.05) and result.fun < 0.3


class Checkpointed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.layer, self.reentrant = nn.Linear(8, 8), reentrant

    def forward(self, inputs):
        return checkpoint(self.layer, inputs, use_reentrant=self.reentrant)


class Slope(nn.Module):
    def forward(self, inputs):
        inputs = inputs if inputs.requires_grad else inputs.requires_grad_()
        return torch.autograd.grad(inputs.cosh().sum(), inputs, create_graph=True)[0]


MODULES = {
    "pruned": lambda: prune.l1_unstructured(nn.Linear(8, 8), "weight", 0.5),
    "weight_norm": lambda: nn.utils.weight_norm(nn.Linear(8, 8)),
    "parametrized": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)),
    "scripted": lambda: torch.jit.script(nn.BatchNorm1d(8)),
    "checkpointed": lambda: Checkpointed(False),
    "autograd inside": Slope,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("middle", MODULES.values(), ids=MODULES)
def test_modules(middle):
    model = small(middle())
    layer = getattr(model[1], "layer", model[1])
    layer = layer if isinstance(layer, nn.Linear) else model[0]
    limits = [(share, None, 0.2), (lambda model: layer.weight.norm(), None, 1.5)]
    result = train(model, entropy, (X, LABELS), limits, epochs=15)
    outputs = model.eval()(X)
    assert result.fun == pytest.approx(entropy(outputs, LABELS).item(), rel=1e-4)
    assert result.fun < 0.35 and layer.weight.norm() <= 1.5 + 1e-5


@pytest.mark.filterwarnings("ignore")
def test_reentrant_checkpointing_is_refused():
    with pytest.raises(UsageError, match="use_reentrant=False"):
        train(small(Checkpointed(True)), entropy, (X, LABELS), epochs=1)


def test_a_value_for_each_example_is_refused_before_the_first_step():
    model, data = small(), (X[:512], LABELS[:512])
    with pytest.raises(UsageError, match="means over the batch"):
        train(model, entropy, data, (lambda o, b: o[:, 0], 0, 1), epochs=1, callback=pytest.fail)


def test_batch_normalization_resumes_with_a_sampled_constraint(tmp_path):
    def run(**arguments):
        model = small(nn.BatchNorm1d(8))
        return train(model, entropy, (X, LABELS), (share, None, 0.1), epochs=6, **arguments)

    run(options={"checkpoint": tmp_path / "run.npz"}, callback=lambda x, state: state.nit == 25)
    assert np.array_equal(run(options={"resume": tmp_path / "run.npz"}).x, run().x)


class Gates(nn.Module):
    """A linear model of 20 inputs, with a gate that can shut for good on each."""

    def __init__(self):
        super().__init__()
        self.layer, self.logits = nn.Linear(20, 1), nn.Parameter(torch.full((20,), 2.0))

    def forward(self, inputs):
        return self.layer(inputs * (1.4 * self.logits.sigmoid() - 0.4).clamp(0, 1))


@pytest.mark.parametrize("least", [None, 0.2])
def test_a_start_far_from_a_constraint_keeps_what_matters(least):
    torch.manual_seed(0)
    inputs, limit = torch.randn(512, 20), (lambda model: model.logits.sigmoid().mean(), least, 0.2)
    data = inputs, inputs[:, :2].sum(1, keepdim=True)
    result = train(Gates(), nn.MSELoss(), data, limit, epochs=50)
    assert result.fun < 0.01 and result.violation <= 1e-6


def test_success_claims_no_minimum_and_yields_to_a_tolerance():
    result = train(small(), entropy, (X, LABELS), (share, None, 0.15), epochs=15)
    assert result.success and "no minimum is claimed" in result.message and result.gap == math.inf
    assert not train(small(), entropy, (X, LABELS), epochs=2, options={"optimality": 1e-9}).success
    stop = {"callback": lambda x, state: state.nit == 5}
    assert not train(small(), entropy, (X, LABELS), epochs=2, **stop).success


def test_a_loss_that_the_last_restoration_ruins_is_reported():
    model = small()
    train(model, entropy, (X, LABELS), epochs=20)
    result = train(model, entropy, (X, LABELS), (lambda m: m[2].weight.norm(), None, 0.01), steps=2)
    assert result.quality == "feasible" and not result.success
    assert "Meeting the constraints raised the loss from 0.0" in result.message


def test_a_loss_that_was_lower_before_is_reported():
    calls = itertools.count()

    def drifting(outputs, targets):
        return entropy(outputs, targets) + (next(calls) > 150)

    result = train(small(), drifting, (X, LABELS), epochs=20)
    assert not result.success and "earlier in the run" in result.message


class Bent(nn.Module):
    """-u″ of a network u."""

    def __init__(self):
        super().__init__()
        self.u = nn.Sequential(
            nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
        )

    def forward(self, places):
        places = places.detach().requires_grad_()
        (slope,) = torch.autograd.grad(self.u(places).sum(), places, create_graph=True)
        return -torch.autograd.grad(slope.sum(), places, create_graph=True)[0]


@pytest.mark.slow
def test_nearly_dependent_equalities_leave_the_solution_of_the_equation():
    def conditions(model):
        u = model.u(torch.linspace(0, 1, 65)[:, None])[:, 0]
        return torch.stack([u[0], u[-1] - 1, torch.trapezoid(u, dx=1 / 64) - 0.5])

    torch.manual_seed(2)
    model, places = Bent(), torch.linspace(0, 1, 1024)[:, None]
    wave = torch.sin(2 * math.pi * places)
    data = places, 4 * math.pi**2 * wave
    result = train(model, nn.MSELoss(), data, (conditions, 0, 0), steps=2000)
    assert result.fun < 0.05 and result.violation < 1e-5
    assert (model.u(places) - wave - places).abs().max() < 0.005


@pytest.mark.parametrize("exact", [True, False])
def test_a_constraint_that_is_stated_many_times_costs_no_more(exact):
    def run(copies):
        def size(outputs, batch):
            return outputs.square().mean().repeat(copies)

        def of_model(model):
            return size(model(X[:64]), None)

        limit = (of_model if exact else size, None, 1)
        return train(small(), entropy, (X, LABELS), limit, epochs=25)

    once, often = run(1), run(30)
    assert often.fun < 1.1 * once.fun and often.quality == "feasible"


class Sized(nn.Module):
    """Its last output is the sum of its parameters' absolute values."""

    def __init__(self):
        super().__init__()
        self.inner = small(nn.ReLU(), nn.Linear(8, 8))

    def forward(self, inputs):
        size = sum(parameter.abs().sum() for parameter in self.parameters())
        return torch.cat([self.inner(inputs), size.expand(len(inputs), 1)], 1)


def test_the_smallest_model_under_a_limit_on_the_loss_stays_alive():
    limit = (lambda outputs, batch: entropy(outputs[:, :2], batch[1]), None, 0.15)
    result = train(Sized(), lambda outputs, _: outputs[:, 2].mean(), (X, LABELS), limit, epochs=60)
    assert result.quality == "feasible" and result.fun < Sized()(X)[0, 2]


def test_weight_decay_balances_a_steady_gradient():
    """A step of Adam's is the rate times a sign, which the decay balances at 1 / weight_decay."""
    model, data = nn.Linear(4, 1, bias=False), (X.abs(), LABELS)
    nn.init.ones_(model.weight)
    arguments = model, lambda outputs, _: -outputs.mean(), data
    result = train(*arguments, steps=300, batch_size=600, weight_decay=0.5)
    assert result.x == pytest.approx(2, rel=0.01)
    with pytest.raises(UsageError, match="weight_decay"):
        train(*arguments, steps=5, weight_decay=0.5, method="stradic")
