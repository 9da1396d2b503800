"""A ``Problem`` from the arguments of ``scipy.optimize.minimize``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from offo_framework.api.scipy_form.constraints import Constraints
from offo_framework.api.scipy_form.hessian import lagrangian_hessian
from offo_framework.api.scipy_form.objective import Objective
from offo_framework.api.scipy_form.scenarios import Table
from offo_framework.arrays import Vector, clip
from offo_framework.errors import UsageError
from offo_framework.problems import validation
from offo_framework.problems.problem import Problem, TableProblem


class ScipyForm:
    """The problem, and what is needed to report on it in the caller's terms."""

    def __init__(
        self,
        fun: Callable[..., Any] | None,
        x0: Any,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Callable[..., Any] | None = None,
        bounds: Any = None,
        constraints: Any = (),
        restoration: Callable[[Vector], Vector] | None = None,
        table: Table | None = None,
    ) -> None:
        x0 = validation.start(x0)
        kind: Callable[..., Problem] = Problem
        if table is not None:
            fun, jac, hess, hessp = map(table.function, (fun, jac, hess, hessp))
            constraints = table.constraints(constraints)
            kind = partial(TableProblem, population=table.population)
        args = args if isinstance(args, tuple) else (args,)
        lower, upper = validation.interval("bounds", *_sides(bounds, x0.size), x0.size)
        self.has_bounds = bounds is not None
        self.objective = Objective(fun, jac, args, x0.size)
        self.constraints = Constraints(constraints, clip(x0, lower, upper), lower, upper)
        self.objective.confine(self.constraints.domain)
        hessian, self.notes = lagrangian_hessian(hess, hessp, args, self.constraints, x0.size)
        self.notes += self.constraints.notes
        self.problem = kind(
            x0=x0,
            lower=lower,
            upper=upper,
            domain=self.constraints.domain,
            hessian=hessian,
            restoration=restoration,
            **self.objective.problem_fields(),
            **self.constraints.problem_fields(),
        )


def _sides(bounds: Any, n: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    try:
        pairs = [(_end(low), _end(high)) for low, high in bounds]
    except (TypeError, ValueError):
        raise UsageError(
            "bounds must be a Bounds object, or a (lower, upper) pair for each variable."
        ) from None
    if len(pairs) not in (1, n):
        raise UsageError(f"bounds has {len(pairs)} pairs, but x0 has {n} entries.")
    return [low for low, _ in pairs], [high for _, high in pairs]


def _end(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value
