"""``problem=libsvm``, against scikit-learn's own regression."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from offo_framework import UsageError, check_derivatives, registry, solve
from offo_framework.problems.means import truth

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(200, 6)).round(3) * (RNG.random((200, 6)) < 0.7)
LABELS = np.where(DATA @ RNG.normal(size=6) + 2 * RNG.normal(size=200) > 0, 2, 1)
TEXT = "".join(
    " ".join([str(label), *(f"{i}:{v}" for i, v in enumerate(row, 1) if v)]) + "\n"
    for label, row in zip(LABELS, DATA, strict=True)
)


@pytest.fixture
def load(tmp_path):
    def build(content=None, name="data", **keys):
        (tmp_path / name).write_bytes(TEXT.encode() if content is None else content)
        node = {"option": "libsvm", "path": str(tmp_path / name), "equalities": 2}
        return registry.build("problem", node | keys)

    return build


def test_without_constraints_it_is_logistic_regression(load):
    expected = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10).fit(DATA, LABELS)
    result = solve(truth(load(equalities=0, sphere=False)))
    np.testing.assert_allclose(result.x, expected.coef_[0], atol=1e-4)


def test_its_samples_are_unbiased_and_its_constraints_can_be_met(load):
    problem, x = load(batch=4), np.linspace(-1, 1, 6)
    samples = problem.sample_gradient(x, np.random.default_rng(0), 4000)
    errors = samples.std(axis=0) / np.sqrt(4000)
    assert (np.abs(samples.mean(axis=0) - problem.gradient(x)) < 4 * errors).all()
    assert problem.m == 3 and check_derivatives(truth(problem))
    assert all(solve(truth(load(equalities=4, seed=seed))).success for seed in range(3))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("windows", TEXT.replace("\n", " \r\n").encode("utf-8-sig")),
        ("wide", f"# a comment\n{TEXT}\n".encode("utf-16")),
        ("data.bz2", bz2.compress(TEXT.encode())),
        ("data.gz", gzip.compress(TEXT.encode())),
        ("data.xz", lzma.compress(TEXT.encode())),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_file_as_people_save_it(load, name, content):
    assert load(content, name).objective(np.ones(6)) == load().objective(np.ones(6))


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (b"label,a,b\n1,2,3\n", {}, "as a LIBSVM file"),
        (b"1 1:0,5\n-1 2:1\n", {}, "as a LIBSVM file"),
        (b"", {}, "0 different labels"),
        (b"1 1:1\n2 2:1\n3 3:1\n", {}, "3 different labels"),
        (b"1 1:nan\n2 9:1\n", {}, "NaN"),
        (bz2.compress(TEXT.encode())[:200], {"name": "cut.bz2"}, "as a LIBSVM file"),
        (None, {"equalities": 10}, "problem.equalities to at most 4"),
        (None, {"batch": 0}, "batch >= 1"),
        (None, {"path": "absent"}, "cannot read"),
    ],
    ids=range(9),
)
def test_bad_input_is_named(load, content, keys, words):
    with pytest.raises(UsageError, match=words):
        load(content, **keys)
