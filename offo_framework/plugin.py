"""What a plugin imports. These names, and the attributes listed here, are kept for good.

Components work in the model's variables: the user's, scaled, and followed by a slack for each
inequality if any component needs ``slack_form``. Treat every array as read-only.

``State``
    ``point``, ``multipliers``, ``iteration``, ``rejections``, ``noisy``, ``rng``,
    ``recall(kind)``, ``remember(record)``, ``memory``, ``choices``,
    ``direction(point)``, ``curvature(point)``, ``gradients(points, count)``, ``check_time()``;
    ``method.<group>``; ``limits.<key of stopping>``; ``router.solve(program, purpose)``;
    and of ``model``: ``n``, ``m``, ``size``, ``lower``, ``upper``, ``row_lower``, ``row_upper``.

``Point``
    ``x``, ``objective``, ``gradient``, ``gradient_error``, ``values``, ``residual``,
    ``infeasibility``, ``jacobian``, ``room``, ``tangent_rows``, ``box(radius)``,
    ``lagrangian_gradient(multipliers)``, ``is_defined()``, ``moved(step)``, ``at(x)``;
    and of ``rowspace``: ``project(vector)``, ``multipliers(vector)``, ``step(residual)``.

Their other attributes are internal. ``Stopping`` is the rule ``stopping=default``, ``Barrier`` is
``barrier=monotone`` and ``Differences`` is ``differences=adaptive``, for a plugin to extend.
``component`` gives the class of any other option.
``docs/plugins.md`` has the tutorial and the reference.
"""

from offo_framework.components.barrier.monotone import Monotone as Barrier
from offo_framework.components.differences.adaptive import Adaptive as Differences
from offo_framework.components.stopping.default import Default as Stopping
from offo_framework.engine.interfaces import (
    Hessian,
    Merit,
    Multiplier,
    Normal,
    Sampling,
    Scaling,
    Sequence,
    State,
    Step,
    Stepsize,
    Switching,
    Tangential,
)
from offo_framework.engine.point import Point
from offo_framework.engine.promises import Condition
from offo_framework.engine.result import Status
from offo_framework.engine.trial import Direction, Move, Trial, Verdict
from offo_framework.engine.workspace import Stop
from offo_framework.problems.model import Scale
from offo_framework.problems.problem import Problem
from offo_framework.registry import component, register
from offo_framework.subproblems.backend import Backend, Factors, Infeasible
from offo_framework.subproblems.program import Program, Solution

__all__ = [
    "Backend",
    "Barrier",
    "Condition",
    "Differences",
    "Direction",
    "Factors",
    "Hessian",
    "Infeasible",
    "Merit",
    "Move",
    "Multiplier",
    "Normal",
    "Point",
    "Problem",
    "Program",
    "Sampling",
    "Scale",
    "Scaling",
    "Sequence",
    "Solution",
    "State",
    "Status",
    "Step",
    "Stepsize",
    "Stop",
    "Stopping",
    "Switching",
    "Tangential",
    "Trial",
    "Verdict",
    "component",
    "register",
]
