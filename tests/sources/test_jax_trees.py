"""JAX as its users write it: a function of a pytree and a PRNG key."""

from typing import NamedTuple

import numpy as np
import pytest

from offo_framework import from_jax, solve
from offo_framework.errors import UsageError

jax = pytest.importorskip("jax")
jnp = jax.numpy
WEIGHTS = np.arange(6.0).reshape(2, 3) / 3
START = {"layer": {"w": np.zeros((2, 3), np.float32), "b": 0.0}}


def loss(params, key):
    """Least squares on a linear model with the weights above and an offset of 1."""
    inputs, noise = (jax.random.normal(k, (2, 3)) for k in jax.random.split(key))
    layer = params["layer"]
    return (((layer["w"] - WEIGHTS) * inputs).sum() + layer["b"] - 1 + 0.3 * noise[0, 0]) ** 2


def test_a_tree_and_a_key_are_compiled_for_a_few_sizes():
    traces = []

    def counted(params, key):
        traces.append(1)
        return loss(params, key)

    problem = from_jax(counted, START)
    result = solve(problem)
    found, error = (problem.unflatten(each)["layer"] for each in (result.x, result.x_error))
    assert result.success and result.choices["draws"] == "replayed"
    assert (np.abs(found["w"] - WEIGHTS) <= 2 * error["w"]).all() and error["w"].max() < 0.03
    assert found["b"] == pytest.approx(1, abs=0.03)
    assert len(traces) <= 6 and "sequence" not in result.choices


def test_bounds_are_trees_and_an_exact_function_keeps_double_precision():
    def exact(params):
        return ((params["layer"]["w"] - WEIGHTS) ** 2).sum() + (params["layer"]["b"] - 1) ** 2

    problem = from_jax(exact, START, lower=0.1, upper={"layer": {"w": 1.1, "b": None}})
    found = problem.unflatten(solve(problem).x)["layer"]
    assert found["w"] == pytest.approx(np.clip(WEIGHTS, 0.1, 1.1), abs=1e-6)
    assert found["b"] == pytest.approx(1, abs=1e-6)
    slopes = problem.unflatten(problem.gradient(np.full(7, 0.1)))["layer"]["w"]
    assert slopes == pytest.approx(2 * (0.1 - WEIGHTS), abs=1e-14)
    with pytest.raises(UsageError, match="upper must be a number, or a tree like x0"):
        from_jax(exact, START, upper={"w": 1})


@pytest.mark.slow
def test_constraints_take_keys_too():
    class Point(NamedTuple):
        x: float
        y: float

    def reach(point, key):
        return point.x + point.y + jax.random.normal(key) / 2

    problem = from_jax(
        lambda point: point.x**2 + point.y**2, Point(2.0, 0.0), reach, constraint_lower=1.0
    )
    assert problem.unflatten(solve(problem).x) == pytest.approx(Point(0.5, 0.5), abs=0.02)


@pytest.mark.parametrize("jit", [True, False])
def test_each_draw_has_its_own_key_whatever_the_batch(jit):
    problem = from_jax(lambda x, key: x[0] * jax.random.normal(key), [1.0], jit=jit)
    rows = problem.sample_gradient(np.ones(1), np.random.default_rng(0), 275 if jit else 20)
    assert len(np.unique(rows)) == len(rows) and rows.std() == pytest.approx(1, abs=0.4)
    assert problem.sample_objective(np.ones(1), np.random.default_rng(0)) == rows[0, 0]


def test_a_key_with_a_default_stays_the_functions_own():
    problem = from_jax(lambda x, key=3: (x[0] - key) ** 2, [1.0])
    assert problem.sample_gradient is None and solve(problem).x == pytest.approx([3])


def test_faults_of_a_function_of_a_key_are_named():
    with pytest.raises(UsageError, match="one number, not 2"):
        from_jax(lambda x, key: x * jax.random.normal(key), [1.0, 2.0])
    with pytest.raises(UsageError, match="stop_gradient"):
        solve(from_jax(lambda x, key: jax.lax.stop_gradient(x[0]) ** 2 + x[1] ** 2, [1.0, 2.0]))
    with pytest.raises(UsageError, match="Each leaf of x0"):
        from_jax(loss, {"name": "beam", "width": 1.0})
