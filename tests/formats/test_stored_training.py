"""Checkpoints of the mini-batch method and states of `Constrained` keep opening.

Never write the stored ones again. Each was stopped after 60 of its steps.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import offo_framework

HERE = Path(__file__).parent
STORED = HERE / "checkpoints" / "version_2" / "training"
CENTRE = np.linspace(-1, 2, 50)
INPUTS = np.random.default_rng(0).standard_normal((2000, 50))
LENGTH = np.linalg.norm(CENTRE)


def of_arrays(**keywords):
    def gradient(x, rng):
        return x - CENTRE + 0.1 * rng.standard_normal(50)

    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4, jac=lambda x: 2 * x)
    keywords["options"] |= {"max_gradients": 600}
    return offo_framework.minimize(
        None, np.ones(50), jac=gradient, constraints=ball, method="minibatch", **keywords
    )


def of_a_model(**keywords):
    """Two tensors of different sizes, under an exact and a sampled constraint."""
    torch = pytest.importorskip("torch")
    inputs = torch.tensor(INPUTS)
    model = torch.nn.Linear(50, 1).double()
    for parameter in model.parameters():
        torch.nn.init.constant_(parameter, 0.1)
    data = inputs, inputs @ torch.tensor(CENTRE)[:, None] + 3
    limits = [(lambda m: m.weight.norm(), None, 2), (lambda out, batch: out.mean(), None, 1)]
    return offo_framework.train(model, torch.nn.MSELoss(), data, limits, epochs=20, **keywords)


RUNS = {"arrays": of_arrays, "model": of_a_model}


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/*.npz")), ids=lambda p: "/".join(p.parts[-2:])
)
def test_the_run_goes_on_to_the_solution(path):
    seen = []
    result = RUNS[path.stem](
        options={"resume": path},
        callback=lambda intermediate_result: seen.append(intermediate_result),
    )
    assert seen[0].nit == 61 and result.quality == "feasible"
    assert np.linalg.norm(result.x[:50] - 2 * CENTRE / LENGTH) < 0.4
    assert result.x[50:] + (INPUTS @ result.x[:50]).mean() == pytest.approx(1, abs=0.1)


def test_a_state_of_the_optimizer_goes_on():
    torch = pytest.importorskip("torch")
    from loops import LIMITS, batches, classifier, flat, is_good, take

    from offo_framework.optim import Constrained

    weights, state = torch.load(HERE / "optimizer" / "version_1.pt", weights_only=True)
    (model := classifier()).load_state_dict(weights)
    (optimizer := Constrained(model.parameters(), LIMITS, 300)).load_state_dict(state)
    assert state["format_version"] == 1 and optimizer.multipliers[1] > 0
    before = flat(model)
    assert np.abs(flat(take(model, optimizer, batches(61, 60))) - before).max() > 1e-3
    assert is_good(take(model, optimizer, batches(300, 61)))
