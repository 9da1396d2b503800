"""Checkpoints of format version 2 keep opening. Never write the stored ones again.

Each run was stopped after five iterations. Those in ``witnessed`` also describe their problem, and
those in ``estimation`` have the records of that package and its quasi-random draws.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from offo_framework import UsageError, minimize

STORED = Path(__file__).parent / "checkpoints" / "version_2"
CENTRE = np.array([2.0, 1.0])
#: On the unit disc, the point that is nearest to the centre.
BEST = CENTRE / np.linalg.norm(CENTRE)


def gradient(x, rng):
    return 2 * (x - CENTRE - 0.2 * rng.standard_normal(2))


def value(x, rng):
    return float((gradient(x, rng) ** 2).sum() / 4)


DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
NOISY_DISC = NonlinearConstraint(lambda x, rng: x @ x + 0.1 * rng.standard_normal(), -np.inf, 1)
EXACT = {"fun": lambda x: ((x - CENTRE) ** 2).sum(), "jac": lambda x: 2 * (x - CENTRE)}
RUNS = {
    "adic": EXACT | {"method": "adic"},
    "adic_lp": EXACT | {"method": "adic", "overrides": ["tangential=lp"]},
    "interior": EXACT | {"method": "interior"},
    "sampled_gradient": {"fun": None, "jac": gradient},
    "sampled_constraint": {"fun": None, "jac": gradient, "constraints": NOISY_DISC},
    "simulator": {"fun": value},
    "simulator_with_windows": {"fun": value, "overrides": ["differences.common=false"]},
}


def run(name, callback, **options):
    arguments = {"x0": [-3.0, 2.0], "bounds": [(-4, 4)] * 2, "constraints": DISC} | RUNS[name]
    options = {"max_gradients": 1500, "seed": 0, **options}
    return minimize(**arguments, callback=callback, options=options)


NOISY = ("sampled_gradient", "sampled_constraint", "simulator")


@pytest.mark.parametrize("name", [*RUNS, *(f"estimation/{name}" for name in NOISY)])
def test_the_run_goes_on_to_the_solution(name):
    path, seen = STORED / f"{name}.npz", []
    with np.load(path) as file:
        assert file["format_version"] == 2
    result = run(
        path.stem, lambda intermediate_result: seen.append(intermediate_result), resume=path
    )
    assert seen[0].nit == 6
    assert result.x == pytest.approx(BEST, abs=0.05)


@pytest.mark.parametrize("name", ["adic", "sampled_constraint", "simulator"])
def test_one_with_witnesses_takes_its_own_problem_and_no_other(name, monkeypatch):
    path = STORED / "witnessed" / f"{name}.npz"
    assert run(name, None, resume=path).x == pytest.approx(BEST, abs=0.05)
    monkeypatch.setitem(globals(), "CENTRE", CENTRE + 1)
    with pytest.raises(UsageError, match="functions have changed"):
        run(name, None, resume=path)
