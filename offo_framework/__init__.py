"""Smooth constrained optimization with noisy gradients and no objective values.

Plugin authors import from ``offo_framework.plugin``. Other modules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from offo_framework.api import minimize, scipy_method, solve
    from offo_framework.api.study import Study
    from offo_framework.api.study.variables import Integer
    from offo_framework.benchmarks.cutest import from_cutest
    from offo_framework.errors import IncompatibleError, UsageError
    from offo_framework.problems.derivative_check import check_derivatives
    from offo_framework.problems.problem import Problem
    from offo_framework.problems.statistics import CVaR, Mean, Probability, Quantile, Std
    from offo_framework.registry import register
    from offo_framework.sources.autodiff import from_jax, from_torch
    from offo_framework.sources.network import from_module, train
    from offo_framework.sources.nl import from_nl

__all__ = [
    "CVaR",
    "IncompatibleError",
    "Integer",
    "Mean",
    "Probability",
    "Problem",
    "Quantile",
    "Std",
    "Study",
    "UsageError",
    "check_derivatives",
    "from_cutest",
    "from_jax",
    "from_module",
    "from_nl",
    "from_torch",
    "minimize",
    "register",
    "scipy_method",
    "solve",
    "train",
]

# Imported on first use, so that the command line does not pay for scipy.optimize.
_HOMES = {
    **dict.fromkeys(("CVaR", "Mean", "Probability", "Quantile", "Std"), "problems.statistics"),
    "IncompatibleError": "errors",
    "Integer": "api.study.variables",
    "Study": "api.study",
    "Problem": "problems.problem",
    "UsageError": "errors",
    "check_derivatives": "problems.derivative_check",
    "from_cutest": "benchmarks.cutest",
    "from_jax": "sources.autodiff",
    "from_module": "sources.network",
    "from_nl": "sources.nl",
    "from_torch": "sources.autodiff",
    "minimize": "api",
    "register": "registry",
    "scipy_method": "api",
    "solve": "api",
    "train": "sources.network",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
