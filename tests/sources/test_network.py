"""`train` against closed forms and SLSQP, and on the models and data that people have."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize

from offo_framework import IncompatibleError, UsageError, from_module, train

torch = pytest.importorskip("torch")
nn, functional = torch.nn, torch.nn.functional
entropy, squares = functional.cross_entropy, functional.mse_loss
DataLoader, TensorDataset = torch.utils.data.DataLoader, torch.utils.data.TensorDataset

RNG = np.random.default_rng(0)
GROUP = torch.tensor(RNG.random(1024) < 0.4)
X = torch.tensor(RNG.normal(size=(1024, 6)) * [3, 2, 1, 1, 0.5, 0.5]).float() + GROUP[:, None]
SCORE = X.sum(1, keepdim=True) - 2 + torch.tensor(RNG.normal(size=(1024, 1))).float()
LABELS = (SCORE[:, 0] > 0).long()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def small(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), *middle, nn.Tanh(), nn.Linear(8, 2))


def norms(model):
    return model[0].weight.norm(dim=1)


def parity(outputs, batch):
    chance = outputs.softmax(1)[:, 1]
    return chance[batch[2]].mean() - chance[~batch[2]].mean()


def flat(model):
    return torch.cat([p.detach().ravel() for p in model.parameters() if p.requires_grad]).numpy()


def on_all_data(function, model):
    with torch.no_grad():
        return function(model.eval()(X), (X, LABELS, GROUP)).item()


@pytest.mark.parametrize(("dtype", "precision"), [(torch.float32, 1e-6), (torch.float64, 1e-7)])
def test_orthogonal_rows_find_the_principal_components(dtype, precision):
    model = nn.Linear(6, 2, bias=False).to(dtype)
    rows = (lambda model: model.weight @ model.weight.T, torch.eye(2), torch.eye(2))
    result = train(model, lambda outputs, _: -outputs.square().sum(1).mean(), X, rows, epochs=25)
    best = np.linalg.eigvalsh((X.T @ X).numpy() / len(X))[-2:].sum()
    assert -result.fun == pytest.approx(best, rel=1e-3)
    assert (model.weight @ model.weight.T - torch.eye(2)).abs().max() <= precision
    assert np.array_equal(result.x, flat(model)) and result.x.dtype == float
    assert result.quality == "feasible" and result.choices["route"] == "minibatch"
    assert result.gap == np.inf and result.success and result.njev == 25 * 16
    assert result.message.startswith("Trained for 25 epochs. How far f is from its minimum cannot")


def test_exact_and_sampled_constraints_together_match_slsqp():
    def gap(outputs, batch):
        return outputs[batch[2]].mean() - outputs[~batch[2]].mean()

    model, inputs, group = nn.Linear(6, 1, bias=False), X.double().numpy(), GROUP.numpy()
    length = scipy.optimize.NonlinearConstraint(lambda model: model.weight.norm(), 0, 1.2)
    result = train(model, squares, (X, SCORE, GROUP), [(gap, -1.5, 1.5), length], epochs=40)
    contrast = inputs[group].mean(0) - inputs[~group].mean(0)
    reference = scipy.optimize.minimize(
        lambda w: ((inputs @ w - SCORE[:, 0].numpy()) ** 2).mean(),
        np.full(6, 0.1),
        method="SLSQP",
        constraints=[
            scipy.optimize.LinearConstraint(contrast, -1.5, 1.5),
            scipy.optimize.NonlinearConstraint(np.linalg.norm, 0, 1.2),
        ],
    )
    assert contrast @ reference.x == pytest.approx(1.5)
    assert result.fun == pytest.approx(reference.fun, rel=0.05)
    assert result.violation == pytest.approx(max(contrast @ result.x - 1.5, 0), abs=1e-5)
    assert result.violation <= result.violation_error < 0.5 and model.weight.norm() <= 1.2 + 1e-6


def test_weights_on_a_simplex():
    model, shares = nn.Linear(6, 1, bias=False), torch.tensor([[0.7, 0.5, 0, 0, -0.5, -0.5]])
    inputs = torch.linalg.qr(X)[0] * len(X) ** 0.5  # so the answer is the shares' projection
    simplex = [(lambda model: model.weight, 0, None), (lambda model: model.weight.sum(), 1, 1)]
    result = train(model, squares, (inputs, inputs @ shares.T), simplex, epochs=30)
    assert result.x == pytest.approx([0.6, 0.4, 0, 0, 0, 0], abs=0.02)
    assert result.violation <= 1e-6 and result.quality == "feasible"


def test_dropout_batch_normalization_and_frozen_parts():
    model = small(nn.BatchNorm1d(8), nn.Dropout(0.3), nn.Linear(8, 8), nn.BatchNorm1d(8))
    model[3].requires_grad_(False), model[4].eval()
    frozen, stream = model[3].weight.clone(), torch.get_rng_state()
    result = train(model, entropy, (X, LABELS, GROUP), (parity, -0.1, 0.1), epochs=25)
    assert torch.equal(stream, torch.get_rng_state()) and model.training and not model[4].training
    assert torch.equal(model[3].weight, frozen) and not model[4].running_mean.any()
    assert torch.allclose(model[1].running_mean, model[0](X).mean(0), atol=1e-4)
    assert np.array_equal(result.x, flat(model)) and model[1].momentum == 0.1
    assert result.fun == pytest.approx(on_all_data(lambda o, b: entropy(o, b[1]), model), rel=1e-5)
    assert 0.05 < on_all_data(parity, model) <= 0.1 + result.violation_error and result.fun < 0.6


def test_a_hard_rate_of_a_group_that_many_batches_lack():
    rare = GROUP & (torch.arange(len(X)) % 8 == 0)

    def rate(model, batch):
        margins, members = model(batch[0]).diff()[:, 0], batch[2].float()
        hard, soft = (v @ members / members.sum() for v in ((margins > 0) * 1.0, margins.sigmoid()))
        return hard + soft - soft.detach()

    model = small()
    result = train(model, entropy, (X, LABELS, rare), (rate, None, 0.4), epochs=8, batch_size=16)
    found = rate(model, (X, LABELS, rare)).item()
    assert LABELS[rare].float().mean() > 0.75 and 0.2 < found <= 0.4 + result.violation_error
    assert "skipped" not in result.message


def test_a_violation_that_training_leaves_is_corrected_on_all_the_data():
    model, share = small(), lambda outputs, batch: outputs.softmax(1)[:, 1].mean()
    result = train(model, entropy, (X, LABELS), (share, 0.7, None), epochs=1)
    assert "more pass" in result.choices["correction"] and result.quality == "feasible"
    assert on_all_data(share, model) >= 0.7 - result.violation_error


def test_a_flat_constraint_does_not_throw_the_model_away():
    def share(outputs, batch):
        chance = outputs.softmax(1)[:, 1].mean()
        return chance.detach() + 1e-6 * (chance - chance.detach())

    assert train(small(), entropy, (X, LABELS), (share, 0.9, None), epochs=1).fun < 2


def test_a_constraint_that_is_no_mean_is_pointed_out():
    unsigned = (lambda outputs, batch: parity(outputs, batch).abs(), None, 0.01)
    result = train(small(), entropy, (X, LABELS, GROUP), unsigned, epochs=5, batch_size=32)
    assert "constraints[0] depends on the size of the batch" in result.message


@pytest.mark.parametrize(
    "constraints",
    [
        [(norms, 2, None), (norms, None, 1)],
        [(lambda outputs, batch: outputs.softmax(1).mean(0), 0.8, None)],
    ],
    ids=["exact", "sampled"],
)
def test_contradictions_are_called_infeasible(constraints):
    result = train(small(), entropy, (X, LABELS), constraints, epochs=3)
    assert result.quality == "infeasible" and not result.success and np.isfinite(result.x).all()
    assert "cannot all be met" in result.message


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        return zip(X[:256], LABELS[:256], strict=True)


@pytest.mark.parametrize(
    "data",
    [
        (X[:256].double().numpy(), LABELS[:256].numpy()),
        torch.utils.data.Subset(TensorDataset(X, LABELS), range(256)),
        DataLoader(TensorDataset(X[:256], LABELS[:256]), 64, shuffle=True),
        Stream(),
    ],
    ids=["arrays", "Dataset", "DataLoader", "stream"],
)
def test_kinds_of_data_and_resuming(data, tmp_path):
    def run(**arguments):
        model = small(nn.Dropout(0.1))
        return model, train(model, entropy, data, (norms, None, 1), epochs=15, **arguments)

    model, whole = run()
    assert whole.njev == 60 and whole.history["epoch"][-1] == 15
    assert whole.fun == pytest.approx(entropy(model.eval()(X[:256]), LABELS[:256]).item(), rel=1e-5)
    assert whole.fun < 0.3
    file = tmp_path / "run.npz"
    model, first = run(options={"checkpoint": file}, callback=lambda x, state: state.nit == 26)
    assert first.reason == "interrupted" and np.array_equal(first.x, flat(model))
    assert np.array_equal(run(options={"resume": file})[1].x, whole.x)


def test_sampled_constraints_resume_bit_for_bit(tmp_path):
    def run(**arguments):
        limits = [(parity, -0.1, 0.1), (norms, 1, 1)]
        return train(small(), entropy, (X, LABELS, GROUP), limits, epochs=4, **arguments)

    run(options={"checkpoint": tmp_path / "run.npz"}, callback=lambda x, state: state.nit == 30)
    assert np.array_equal(run(options={"resume": tmp_path / "run.npz"}).x, run().x)


def test_an_epoch_shows_each_example_once():
    seen, numbers = [], torch.arange(100.0)[:, None]

    def loss(outputs, targets):
        seen.append(targets[:, 0] if outputs.requires_grad else targets[:0, 0])
        return squares(outputs, targets)

    train(nn.Linear(1, 1), loss, numbers, epochs=2, batch_size=33)
    for epoch in (seen[1:5], seen[5:9]):
        assert torch.equal(torch.cat(epoch).sort().values, numbers[:, 0])
    assert not torch.equal(seen[1], seen[5]) and sum(map(len, seen[9:])) == 0


@pytest.mark.parametrize("method", ["stradic", "adswitch"])
def test_the_published_methods_use_the_same_door(method):
    model = small()
    result = train(model, entropy, (X, LABELS), (norms, 1, 1), epochs=20, method=method)
    assert result.fun < 0.25 and result.njev <= 320 and np.allclose(result.x, flat(model))
    assert (norms(model) - 1).abs().max() < 1e-6 and result.quality != "infeasible"
    with pytest.raises(IncompatibleError, match="exact constraints"):
        train(model, entropy, (X, LABELS, GROUP), (parity, 0, 0), epochs=1, method=method)


def test_the_matrices_agree_with_differences():
    limits = [(norms, 1, 1), (parity, 0, 0), (lambda model: model[2].bias.exp(), 0, 1)]
    problem = from_module(small().double(), entropy, (X, LABELS, GROUP), limits, epochs=1)
    step, x = 1e-6 * RNG.normal(size=problem.n), problem.x0
    change = problem.constraints(x + step) - problem.constraints(x - step)
    assert problem.jacobian(x) @ (2 * step) == pytest.approx(change, rel=1e-6)
    for values, slopes in (("objective", "gradient"), ("constraints", "jacobian")):
        value, slope = (getattr(problem, f"sample_{name}") for name in (values, slopes))
        size = () if values == "objective" else (1,)
        ends = [value(end, np.random.default_rng(0), *size) for end in (x + step, x - step)]
        found = slope(x, np.random.default_rng(0), 1) @ (2 * step)
        assert found == pytest.approx(ends[0] - ends[1], rel=1e-6)


def test_memory_is_a_few_copies_of_the_parameters():
    model = nn.Sequential(nn.Linear(6, 500), nn.Linear(500, 500), nn.Linear(500, 2))
    limits = [(lambda model: model[1].weight.norm(dim=1), None, 0.5), (parity, -0.1, 0.1)]
    train(small(), entropy, (X, LABELS), epochs=0.1)  # the imports
    tracemalloc.start()
    result = train(model, entropy, (X, LABELS, GROUP), limits, epochs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 4 * result.x.size


def test_the_command_line_takes_a_model(shell, tmp_path):
    (tmp_path / "net.py").write_text(
        "import torch\nfrom offo_framework import from_module\n"
        "def build():\n"
        "    x, unit = torch.linspace(-1, 1, 128)[:, None], (lambda m: m.weight.norm(), 0, 1)\n"
        "    loss = torch.nn.MSELoss()\n"
        "    return from_module(torch.nn.Linear(1, 1), loss, (x, 3 * x), unit, epochs=100)\n",
        "utf-8",
    )
    shell.solve("problem=python", f"problem.target={tmp_path / 'net.py'}:build", "table=true")
    assert "Trained for 100 epochs" in shell.printed
    assert shell.result("run")["x"] == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": entropy}, "must be a torch.nn.Module"),
        ({"model": nn.Linear(6, 2).requires_grad_(False)}, "nothing to train"),
        ({"model": nn.Linear(6, 2).half()}, "model.float"),
        ({"model": nn.Linear(6, 2, device="meta")}, "has no values"),
        ({"model": nn.LazyLinear(2)}, "Call the model once"),
        ({"loss": nn.CrossEntropyLoss}, "loss must be a function"),
        ({"loss": nn.CrossEntropyLoss(reduction="none")}, "one number"),
        ({"loss": lambda outputs, targets: outputs.detach().sum()}, "no gradient"),
        ({"loss": lambda outputs, targets: outputs.log().sum()}, "nan at the start"),
        ({"data": {"inputs": X}}, r"takes \['input'\], and a batch has only"),
        ({"data": "train.csv"}, "data must be tensors"),
        ({"data": (X, LABELS[1:])}, "one length"),
        ({"data": (X.log(), LABELS)}, r"data\[0\] holds NaN"),
        ({"data": DataLoader([1], collate_fn=str)}, "collate_fn"),
        ({"data": DataLoader([1]), "batch_size": 8}, "its own batch size"),
        ({"batch_size": 0}, "batch_size must"),
        ({"epochs": 0}, "epochs must"),
        ({"epochs": None}, "either epochs or steps"),
        ({"steps": 5}, "either epochs or steps"),
        ({"epochs": None, "steps": 2.5}, "steps must"),
        ({"validation": (X, LABELS[1:])}, "one length"),
        ({"constraints": (norms, 0, 1, X)}, "must take a batch"),
        ({"constraints": [norms]}, r"must be \(fun, lower, upper\)"),
        ({"constraints": (lambda: 0, 0, 1)}, r"must be fun\(model\)"),
        ({"constraints": (norms, 2, 1)}, "above upper"),
        ({"constraints": (norms, 0, [1, 2])}, "has the shape"),
        ({"constraints": (lambda model: 1.0, 0, 1)}, "must return a tensor"),
        ({"constraints": (lambda o, b: (o[:, 0] > 0).float().mean(), 0, 1)}, "soft.detach"),
        ({"constraints": (lambda o, b: o[:, 0], 0, 1)}, "means over the batch"),
        ({"constraints": (lambda model: model[0].weight.log(), 0, 1)}, "NaN or infinite"),
    ],
)
def test_bad_input(changes, words):
    usual = {"model": small(), "loss": entropy, "data": (X, LABELS), "epochs": 1}
    with pytest.raises(UsageError, match=words):
        train(**usual | changes)
