"""The tests' environment, the built-in problems, and what is known of them."""

import os

# BLAS reads its number of threads when NumPy is imported. More than one would change the last
# digits of results, and would crowd the cores that pytest's own processes already fill.
os.environ.update(
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    MKL_NUM_THREADS="1",
    VECLIB_MAXIMUM_THREADS="1",
    MLFLOW_DISABLE_TELEMETRY="true",
)
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("HYDRA_FULL_ERROR", None)

import numpy as np
import pytest

import offo_framework.benchmarks  # noqa: F401
from offo_framework import registry

pytest_plugins = ["solving", "shell", "skipped", "slow"]


@pytest.fixture
def builtin():
    """A built-in problem, with relative Gaussian noise of the given level."""

    def build(name, noise=0.0, **parameters):
        problem = registry.build("problem", {"option": name, **parameters})
        return registry.build("noise", {"option": "none", "level": noise})(problem)

    return build


@pytest.fixture
def optimum():
    """Optimal values from Hock and Schittkowski (1981), and two that follow by inspection."""
    return {
        "hs7": -np.sqrt(3),
        "hs28": 0.0,
        "hs35": 1 / 9,
        "hs43": -44.0,
        "hs63": 961.7151721,
        "hs71": 17.0140173,
        "maratos": -1.0,
        "rosenbrock": 0.0,
    }
