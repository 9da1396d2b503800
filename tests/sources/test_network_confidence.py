"""`train` with the option `confidence`, judged on fresh data."""

import numpy as np
import pytest
from scipy.stats import binomtest, norm

from offo_framework import train
from offo_framework.estimation.backoff import Extremes

torch = pytest.importorskip("torch")
nn, entropy, utils = torch.nn, torch.nn.functional.cross_entropy, torch.utils.data


def people(count, seed):
    rng = np.random.default_rng(seed)
    inputs = torch.tensor(rng.normal(size=(count, 4))).float()
    labels = inputs.sum(1) + torch.tensor(rng.normal(size=count)) > 0
    return inputs, labels.long()


FRESH = people(100_000, 99)


def false_positives(outputs, batch):
    margin = (outputs[:, 1] - outputs[:, 0])[batch[1] == 0]
    soft = margin.sigmoid().mean()
    return (margin > 0).float().mean() + soft - soft.detach()


def fit(data, limit, seed=0, confidence=0.95, **budget):
    torch.manual_seed(seed)
    model, options = nn.Linear(4, 2), {"confidence": confidence, "seed": seed}
    result = train(model, entropy, data, (false_positives, None, limit), options=options, **budget)
    return result, false_positives(model(FRESH[0]), FRESH).item()


@pytest.mark.parametrize("loaded", [False, True])
def test_a_counted_rate_is_shown_at_a_small_cost(loaded):
    data = people(12_000, 0)
    data = utils.DataLoader(utils.TensorDataset(*data), 256, shuffle=True) if loaded else data
    budget = {"epochs": 6} if loaded else {"epochs": 6, "batch_size": 256}
    (result, rate), (plain, _) = fit(data, 0.08, **budget), fit(data, 0.08, 0, None, **budget)
    assert result.success and "held out show" in result.message
    assert 0.04 < rate < 0.08 and result.fun < 1.25 * plain.fun


def test_too_few_data_are_named_and_the_model_is_not_ruined():
    result, _ = fit(people(200, 0), 0.02, epochs=60)
    assert not result.success and "The data are too few" in result.message
    assert result.fun < np.log(2)


def test_a_model_that_overfits_is_not_bent_to_the_data_that_were_held_out():
    torch.manual_seed(0)
    inputs, labels = people(400, 0)
    data = torch.cat([inputs, torch.randn(400, 60)], 1), labels
    limit, options = (false_positives, None, 0.02), {"confidence": 0.95}
    result = train(nn.Linear(64, 2), entropy, data, limit, epochs=60, options=options)
    assert not result.success and result.violation > 0 and "correction" not in result.choices
    assert "too few" in result.message and result.message.endswith("More data may show it.")


@pytest.mark.slow
def test_successes_hold_on_fresh_data():
    runs = [fit(people(3000, seed), 0.1, seed, epochs=8, batch_size=128) for seed in range(20)]
    shown = [rate for result, rate in runs if result.success]
    assert len(shown) >= 12 and sum(rate > 0.1 for rate in shown) <= 1
    assert all(result.success or "too few" in result.message for result, _ in runs)


@pytest.mark.parametrize(("events", "count"), [(3, 400), (20, 1000), (90, 5000)])
def test_the_margin_of_a_rare_event_is_wilsons(events, count):
    limit = binomtest(events, count).proportion_ci(0.9, "wilson").high
    rate = np.array([events / count])
    error = np.sqrt(rate * (1 - rate) / count)
    seen = Extremes(np.zeros(1), np.ones(1))
    margin, _ = seen.backoff(rate, error, np.array([-np.inf]), np.array([limit]), 0.95)
    assert rate + margin == pytest.approx(limit, rel=0.01)
    assert rate + norm.ppf(0.95) * error < 0.99 * limit
