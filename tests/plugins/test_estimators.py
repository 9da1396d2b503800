"""What a plugin that estimates gradients, or extends a built-in component, relies on."""

from dataclasses import dataclass

import numpy as np
import pytest

from offo_framework import IncompatibleError, Problem, UsageError, registry, solve
from offo_framework.plugin import Sampling, component, register

CURVATURES = np.array([1.0, 2.0, 0.5])


def bowl(scale=1.0):
    """Its noise is additive, with unit variance in the units of ``scale``."""
    return Problem(
        x0=np.full(3, 2.0),
        gradient=lambda x: scale * CURVATURES * (x - 1),
        sample_gradient=lambda x, rng, size: (
            scale * (CURVATURES * (x - 1) + rng.normal(size=(size, 3)))
        ),
    )


@pytest.mark.parametrize("preset", ["adic", "auto"])
def test_gradients_on_the_same_draws_differ_by_the_true_change(begin, builtin, preset):
    problem = registry.build("noise", {"option": "additive", "level": 5.0})(builtin("hs71"))
    run = begin(preset, problem)
    state, before = run.state, run.state.model.oracle.samples
    points = [state.point, state.point.moved(np.full(state.model.size, 0.1))]
    here, there = state.gradients(points, 7)
    truth = [state.model.gradient(problem.gradient(point.user.x)) for point in points]
    np.testing.assert_allclose(there - here, truth[1] - truth[0], atol=1e-12)
    assert state.model.oracle.samples == before + 14
    assert not np.allclose(here, truth[0]) and not np.allclose(here, state.gradients(points, 7)[0])
    with pytest.raises(UsageError, match="whole number"):
        state.gradients(points, 0)


def test_a_gradient_that_draws_for_itself_has_no_common_draws(begin):
    rng = np.random.default_rng(0)
    state = begin("adic", Problem(x0=[1.0], gradient=lambda x: x + rng.normal())).state
    with pytest.raises(IncompatibleError, match="parameter rng"):
        state.gradients([state.point])


@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_an_estimator_with_a_covariance_is_certified(scale):
    @dataclass
    class Tally:
        draws: int = 0
        squares: float = 0.0

    @register("sampling", "running")
    class Running(Sampling):
        """The mean of all draws, transported by differences on common draws."""

        provides = frozenset({"own_gradient", "own_covariance"})

        def batch(self, state):
            return 1

        def gradient(self, state, point):
            tally, (new, old) = state.recall(Tally), state.gradients([point, state.point], 8)
            surprise = old - state.point.gradient
            tally.squares += surprise @ surprise / 3 * tally.draws / (tally.draws + 1)
            tally.draws += 1
            return new - (1 - 1 / tally.draws) * surprise

        def covariance(self, state):
            tally = state.recall(Tally)
            return np.eye(3) * tally.squares / max(tally.draws - 1, 1) / max(tally.draws, 1)

    covered, slack = [], []
    for seed in range(10):
        options = {"seed": seed, "max_gradients": 2000}
        result = solve(bowl(scale), "adic", overrides="sampling=running", options=options)
        assert result.last_iterate is None and result.success
        covered.append(scale * CURVATURES @ (result.x - 1) ** 2 / 2 <= result.gap)
        slack.append(result.gap / (scale * (1 / CURVATURES).sum() / 2 / 1000))  # over its mean
    assert sum(covered) >= 8 and 1 < np.median(slack) < 10


def test_a_built_in_component_can_be_extended(builtin):
    @register("stepsize", "halved")
    class Halved(component("stepsize", "adagrad_norm")):
        share: float = 0.5

        def size(self, state, direction):
            return self.share * super().size(state, direction)

    @register("step", "lagging")
    class Lagging(component("step", "both_if_lagging")):
        pass

    ours = solve(builtin("hs71"), "adic", overrides="stepsize=halved stepsize.rate=4 step=lagging")
    assert np.array_equal(ours.x, solve(builtin("hs71"), "adic").x) and Lagging().lag == 1
    with pytest.raises(UsageError, match="adagrad_norm"):
        component("stepsize", "adagrad_nrom")
