"""The Hessian of the Lagrangian, from the separate Hessians that SciPy's interface takes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.api.scipy_form import values
from offo_framework.api.scipy_form.constraints import Block, Constraints
from offo_framework.arrays import Matrix, Vector, dense, is_dense
from offo_framework.problems.calls import punctual
from offo_framework.problems.differences import Approximation, Differences
from offo_framework.problems.domain import confined
from offo_framework.problems.generators import Bookmark
from offo_framework.problems.problem import SampledHessian
from offo_framework.problems.signatures import mean_of_draws, sampling_keywords

#: Up to this many variables, a Hessian is built column by column from products or differences.
#: Our choice.
MOST_COLUMNS = 200

Hessian = Callable[[Vector, float, Vector], Matrix]


def lagrangian_hessian(
    hess: Any, hessp: Any, args: tuple, constraints: Constraints, n: int
) -> tuple[Hessian | None, list[str]]:
    """The whole Hessian, or None, with notes on what was done.

    One without the constraints' curvature would mislead a Newton step, so missing parts are
    made from differences of a Jacobian, or else nothing is used.
    """
    hess, hessp = values.derivative("hess", hess), values.derivative("hessp", hessp)
    if hess is None and hessp is None:
        given = any(block.hessian for block in constraints.blocks)
        return None, ["The constraints' Hessians are not used without hess."] if given else []
    if hess is None and n > MOST_COLUMNS:
        return None, [f"hessp is not used above {MOST_COLUMNS} variables. Give a sparse hess."]
    for block in (block for block in constraints.blocks if block.sampled):
        return None, [f"hess is not used, because {block.name} is sampled."]
    keywords = sampling_keywords(hess or hessp, len(args) + (1 if hess else 2))
    notes = ["A Hessian that takes rng is used only with hessian=exact."] if keywords else []
    hess, hessp = (punctual(confined(constraints.domain, each)) for each in (hess, hessp))
    for block in constraints.blocks:
        if not (block.linear or block.hessian):
            if n > MOST_COLUMNS or isinstance(block.jacobian, Approximation):
                return None, [f"hess is not used, because {block.name} has no Hessian."]
            notes.append(f"The Hessian of {block.name} comes from differences of its Jacobian.")

    def drawn(x: Vector, **draws: Any) -> Matrix:
        if hess is None:  # every column sees the same draws
            start = Bookmark(draws["rng"]) if draws else None
            calls = (
                (unit, draws | ({"rng": start.rewound()} if start else {})) for unit in np.eye(n)
            )
            products = (hessp(x.copy(), unit, *args, **given) for unit, given in calls)
            return np.array([values.vector("hessp", product, n) for product in products])
        value = hess(x.copy(), *args, **draws)
        if "batch_size" in draws and np.shape(value) == (draws["batch_size"], n, n):
            value = np.mean(value, axis=0)
        return values.matrix("hess", value, n, n)

    def of_block(block: Block, x: Vector, multipliers: Vector) -> Matrix:
        if block.hessian is not None:
            return block.hessian(x.copy(), multipliers.copy())
        columns = Differences(
            lambda point: block.jacobian(point).T @ multipliers,
            constraints.lower,
            constraints.upper,
        )(x)
        return 0.5 * (columns + columns.T)

    def hessian(x: Vector, weight: float, multipliers: Vector, *draws: Any) -> Matrix:
        terms = [weight * (mean_of_draws(drawn, keywords, x, *draws) if draws else drawn(x))]
        for block, part in zip(constraints.blocks, constraints.split(multipliers), strict=True):
            if not block.linear and np.count_nonzero(part):
                terms.append(of_block(block, x, part))
        convert = dense if any(map(is_dense, terms)) else sp.csr_array
        return sum(map(convert, terms[1:]), convert(terms[0]))

    return SampledHessian(hessian) if keywords else hessian, notes
