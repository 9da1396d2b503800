"""``from_jax`` solves the function that its author sees, whose JAX is in 32-bit mode."""

import functools

import numpy as np
import pytest

from offo_framework import from_jax, solve

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("error:In JAX")

DRAWS = {
    "normal": lambda: jax.random.normal(jax.random.key(0), (2,)),
    "integers": lambda: jax.random.randint(jax.random.PRNGKey(0), (2,), 0, 100),
    "gamma": lambda: jax.random.gamma(jax.random.key(0), 2.0, (2,)),
}


def in_single_precision(*arguments, **keywords):
    with pytest.warns(UserWarning, match="64-bit mode.*single precision"):
        return from_jax(*arguments, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_fixed_key_draws_what_it_draws_outside(draw):
    result = solve(in_single_precision(lambda x: ((x - draw()) ** 2).sum(), [0, 0]))
    assert result.success and result.x == pytest.approx(np.array(draw()), rel=1e-5)


@pytest.mark.slow
def test_also_in_constraints_and_behind_a_branch():
    draw, x = DRAWS["normal"], np.array([1.0, 2.0])
    exact = in_single_precision(np.sum, [0, 0], lambda x: x @ draw() if x[0] < 9 else 0, jit=False)
    sampled = in_single_precision(np.sum, [0, 0], lambda x, rng: x @ draw() + rng.normal())
    for rows in (exact.jacobian(x), sampled.sample_jacobian(x, np.random.default_rng(0), 1)):
        assert rows.ravel() == pytest.approx(np.array(draw()))


def test_a_scan_may_carry_a_float32():
    def total(x):
        def add(carry, centre):
            return carry + jax.numpy.cosh(x[0] - centre), None

        return jax.lax.scan(add, jax.numpy.float32(0), jax.numpy.arange(3.0))[0]

    result = solve(in_single_precision(total, [0]))
    assert result.success and result.x == pytest.approx([1], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False])
def test_double_precision_stays_where_single_is_merely_poor(jit):
    def distance(x):
        shift = jax.random.normal(jax.random.key(0), dtype=np.float32)
        return ((x + 1e9 - np.array([1e9 + 0.25]) - shift) ** 2).sum()

    best = 0.25 + float(jax.random.normal(jax.random.key(0)))
    assert from_jax(distance, [0], jit=jit).gradient(np.zeros(1)) == pytest.approx([-2 * best])


def test_a_function_that_is_not_compiled_may_keep_state():
    keys, data = [jax.random.key(0)], functools.cache(lambda: jax.numpy.arange(2) + 0.1)

    def noisy(x):
        keys[0], key = jax.random.split(keys[0])
        return x @ data() + jax.random.normal(key)

    assert from_jax(noisy, [0, 0], jit=False).gradient(np.zeros(2)).tolist() == [0.1, 1.1]
