"""Linear and quadratic programs as data, the back ends that solve them, and the routing."""

from offo_framework.subproblems.backends import (  # noqa: F401
    cvxpy,
    daqp,
    dual_newton,
    feral,
    highs,
    osqp,
    piqp,
    qdldl,
)
