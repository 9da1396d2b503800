"""The generator that serves points: each method has NumPy's distribution, shape and type."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

from offo_framework.estimation.quasi.sobol import scrambled
from offo_framework.problems.calls import seeds
from offo_framework.problems.generators import Bookmark, generator_at, place_of
from offo_framework.problems.quantiles import QUANTILES
from offo_framework.problems.quasi import BATCH, Axes, Points
from offo_framework.remote import generator

SIZE = 1024
AXES = Axes([[BATCH], [BATCH, 3], [3, BATCH]], [])
#: Each method's arguments, and SciPy's own distribution.
LAWS = {
    "random": ((), stats.uniform()),
    "uniform": ((-1, 3), stats.uniform(-1, 4)),
    "standard_normal": ((), stats.norm()),
    "normal": ((2, 3), stats.norm(2, 3)),
    "lognormal": ((1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "standard_exponential": ((), stats.expon()),
    "exponential": ((3,), stats.expon(scale=3)),
    "weibull": ((2,), stats.weibull_min(2)),
    "rayleigh": ((2,), stats.rayleigh(scale=2)),
    "pareto": ((3,), stats.lomax(3)),
    "power": ((3,), stats.powerlaw(3)),
    "gumbel": ((1, 2), stats.gumbel_r(1, 2)),
    "laplace": ((1, 2), stats.laplace(1, 2)),
    "logistic": ((1, 2), stats.logistic(1, 2)),
    "triangular": ((1, 2, 5), stats.triang(0.25, 1, 4)),
    "standard_cauchy": ((), stats.cauchy()),
    "standard_gamma": ((0.4,), stats.gamma(0.4)),
    "gamma": ((3, 2), stats.gamma(3, scale=2)),
    "chisquare": ((5,), stats.chi2(5)),
    "beta": ((0.9, 2), stats.beta(0.9, 2)),
    "standard_t": ((3,), stats.t(3)),
    "f": ((3, 7), stats.f(3, 7)),
    "geometric": ((0.2,), stats.geom(0.2)),
    "integers": ((-2, 9), stats.randint(-2, 9)),
    "poisson": ((3.5,), stats.poisson(3.5)),
    "binomial": ((12, 0.93), stats.binom(12, 0.93)),
}


def quasi(size=SIZE, width=6, seed=0):
    points = scrambled(np.random.default_rng(seed), size, width)
    return Points(seed, points, AXES).generator(size, 0)


@pytest.mark.parametrize("name", QUANTILES)
def test_each_method_has_its_distribution(name):
    """Far more closely than independent draws would, whose distance is about 0.03."""
    arguments, law = LAWS[name]
    drawn = getattr(quasi(), name)(*arguments, size=SIZE)
    places, counts = np.unique(drawn, return_counts=True)
    assert np.abs(counts.cumsum() / SIZE - law.cdf(places)).max() <= 1.001 / SIZE
    own = getattr(np.random.default_rng(0), name)(*arguments, size=20_000)
    assert drawn.dtype == own.dtype and stats.ks_2samp(drawn, own).statistic < 0.015


@pytest.mark.parametrize("name", QUANTILES)
def test_a_single_draw_has_its_quantile_and_numpys_type(name):
    arguments, law = LAWS[name]
    method = getattr(generator(Points(0, np.array([[0.3]]))), name)
    drawn = method(*arguments)
    assert drawn == pytest.approx(law.ppf(0.3)) and type(drawn) is type(method(*arguments))


@pytest.mark.parametrize("mean", [0.0, 0.003, 0.7, 40.0, 2e5])
def test_counts_are_their_quantiles_far_into_the_tails(mean):
    u = np.r_[1e-12, np.random.default_rng(0).random(500), 1 - 1e-9]
    assert (QUANTILES["poisson"](u, mean) == stats.poisson.ppf(u, mean)).all()
    trials = int(3 * mean) + 1
    found = QUANTILES["binomial"](u, trials, mean / trials)
    assert (found == stats.binom.ppf(u, trials, mean / trials)).all()


def test_what_calls_those_methods_follows():
    for draw, mean in (
        (lambda rng: stats.gamma(3).rvs(SIZE, random_state=rng), 3),
        (lambda rng: stats.truncnorm(0, np.inf).rvs(SIZE, random_state=rng), np.sqrt(2 / np.pi)),
        (lambda rng: rng.choice([1, 2, 7], SIZE, p=[0.5, 0.25, 0.25]), 2.75),
        (lambda rng: rng.choice(np.arange(8), SIZE), 3.5),
        (lambda rng: rng.multivariate_normal([1, 1, 1], np.eye(3) + 1, SIZE), 1),
        (lambda rng: rng.integers(3, size=SIZE, dtype=np.int8, endpoint=True), 1.5),
        (lambda rng: rng.standard_normal(out=np.empty((SIZE, 3))), 0),
    ):
        assert draw(quasi()).mean(axis=0) == pytest.approx(mean, abs=0.004)


def test_parameters_broadcast_and_the_numbers_beyond_the_width_stay_random():
    rng = quasi(width=5)
    first, second = rng.normal([[1], [2], [3]], 1, (3, SIZE)), rng.poisson([1, 5, 9], (SIZE, 3))
    assert first.mean(axis=1) == pytest.approx([1, 2, 3], abs=0.003)
    assert second.mean(axis=0)[:2] == pytest.approx([1, 5], abs=0.005)
    assert second[:, 2].tolist() == quasi_free(SIZE)[:, 2].tolist()


def quasi_free(size):
    rng = np.random.default_rng(0)
    rng.normal(size=(3, size))
    return rng.poisson([1, 5, 9], (size, 3))


def test_other_methods_shapes_and_errors_are_numpys():
    for draw in (
        lambda rng: rng.dirichlet([1, 2], SIZE),
        lambda rng: rng.permutation(SIZE),
        lambda rng: rng.integers(2**40, size=SIZE),
        lambda rng: rng.random(SIZE, dtype=np.float32),
        lambda rng: rng.normal(size=(SIZE, 2)),
        lambda rng: rng.gamma(0, size=SIZE),
        lambda rng: rng.spawn(1)[0].random(SIZE),
    ):
        assert draw(quasi()).tolist() == draw(np.random.default_rng(0)).tolist()
    with pytest.raises(ValueError, match="scale < 0"):
        quasi().normal(0, -1, SIZE)


@pytest.mark.parametrize("size", [1, 8])
def test_every_way_to_replay_gives_the_same_draws(size):
    def by_state(rng):
        state = rng.bit_generator.state
        return lambda: setattr(rng.bit_generator, "state", state) or rng

    for keep in (
        by_state,
        lambda rng: Bookmark(rng).rewound,
        lambda rng: lambda kept=copy.deepcopy(rng): kept,  # noqa: B008
        lambda rng: lambda kept=pickle.dumps(rng): pickle.loads(kept),  # noqa: B008
        lambda rng: lambda kept=place_of(rng): generator_at(kept),  # noqa: B008
    ):
        rng = quasi(size)
        rng.random(size)
        again = keep(rng)
        assert rng.normal(size=(size, 3)).tolist() == again().normal(size=(size, 3)).tolist()


def test_a_seed_takes_its_point_to_another_process():
    dealt = pickle.loads(pickle.dumps(seeds(quasi(64), 64)))
    drawn = np.sort([generator(seed).random() for seed in dealt])
    assert (np.floor(64 * drawn) == np.arange(64)).all()
