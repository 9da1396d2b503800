"""Constrained logistic regression on a LIBSVM file: the usual experiment for stochastic SQP."""

import io
import lzma
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from offo_framework import files
from offo_framework.arrays import Vector
from offo_framework.benchmarks.builtin.sizes import MOST_ENTRIES
from offo_framework.errors import UsageError, check_limit
from offo_framework.problems.problem import Problem
from offo_framework.registry import register
from offo_framework.sources.extras import require

#: scikit-learn unpacks the files with these endings itself.
PACKED = (".bz2", ".gz")


@register("problem", "libsvm")
def libsvm(
    path: str, equalities: int = 10, sphere: bool = True, batch: int = 16, seed: int = 0
) -> Problem:
    """Logistic regression on a LIBSVM file. One gradient sample is a mini-batch of records.

    The weights start at ones. They meet random linear equalities, and lie on the unit sphere.
    """
    if batch < 1 or min(equalities, seed) < 0:
        raise UsageError("problem=libsvm needs batch >= 1, equalities >= 0 and seed >= 0.")
    require("sklearn", extra="libsvm", purpose="problem=libsvm")
    file = Path(str(path)).expanduser()
    signed = _signed_records(file.resolve(), file.stat().st_mtime_ns if file.exists() else 0)
    records, n = signed.shape
    if equalities + sphere >= n:
        raise UsageError(
            f"{file} has {n} features, which {equalities + sphere} constraints would leave no "
            f"freedom. Set problem.equalities to at most {max(n - 1 - sphere, 0)}."
        )
    check_limit("problem.equalities times the features", equalities * n, MOST_ENTRIES)
    check_limit("problem.batch times the features", batch * n, MOST_ENTRIES)
    rng = np.random.default_rng(seed)
    rows, feasible = rng.standard_normal((equalities, n)), rng.standard_normal(n)
    levels = rows @ feasible / np.linalg.norm(feasible)  # so that the planes meet the sphere

    def sample_gradient(x: Vector, rng: np.random.Generator, size: int) -> Vector:
        drawn = signed[rng.integers(records, size=size * batch)]
        parts = expit(-(drawn @ x)) / -batch, np.arange(size * batch), batch * np.arange(size + 1)
        return (sp.csr_array(parts) @ drawn).toarray()

    def constraints(x: Vector) -> Vector:
        return np.r_[rows @ x - levels, [x @ x - 1] * sphere]

    return Problem(
        name=file.name,
        x0=np.ones(n),
        objective=lambda x: float(np.logaddexp(0.0, -(signed @ x)).mean()),
        gradient=lambda x: expit(-(signed @ x)) @ signed / -records,
        sample_gradient=sample_gradient,
        constraints=constraints if equalities or sphere else None,
        jacobian=(lambda x: np.vstack([rows, *[2 * x] * sphere])) if equalities or sphere else None,
        linear=[True] * equalities + [False] * sphere,
    )


@lru_cache(maxsize=1)
def _signed_records(path: Path, modified: int) -> sp.csr_array:
    """Each record times its label's sign. The larger label counts as positive."""
    from sklearn.datasets import load_svmlight_file

    try:
        if path.suffix == ".xz":
            source: object = lzma.open(path)  # noqa: SIM115
        else:
            packed = path.suffix in PACKED
            source = path if packed else io.BytesIO(files.read_text(path, "problem.path").encode())
        data, labels = load_svmlight_file(source)
    except UsageError:
        raise
    except (ValueError, OSError, EOFError, OverflowError, lzma.LZMAError) as error:
        raise UsageError(
            f"Cannot read {path} as a LIBSVM file, whose lines are like '+1 3:0.5 7:1': {error}."
        ) from None
    classes = np.unique(labels)
    if classes.size != 2:
        raise UsageError(f"{path} has {classes.size} different labels. This regression needs two.")
    if not (np.isfinite(data.data).all() and np.isfinite(classes).all()):
        raise UsageError(f"{path} holds NaN or an infinite number.")
    return sp.csr_array(sp.diags_array(np.where(labels == classes[1], 1.0, -1.0)) @ data)
