"""Bayesian adaptive direct search (Acerbi and Ma, 2017), from the package ``pybads``."""

import math
import warnings

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.peers.access import Access, Answer
from offo_framework.benchmarks.peers.black_box import BlackBox, Lagrangian
from offo_framework.errors import IncompatibleError

#: Sampled constraints get up to so many searches, each of at least so many points a variable.
STAGES, STAGE_POINTS = 3, 20
#: The noise is measured from so many points' runs at the start.
REPEATS = 4
#: The multipliers move by the outputs at this last share of a search's points.
RECENT = 0.25


def solve(access: Access) -> Answer:
    """A point gets budget / ``points`` runs: on fresh seeds, or with ``replay`` on fixed ones."""
    import pybads

    box = BlackBox(access)
    if (box.excess(box.start) >= 0).any():
        raise IncompatibleError(
            "The peer pybads needs a start strictly inside the exact constraints, and so takes no "
            "equalities. Use solver=cma_es, solver=spsa or solver=local_gp."
        )
    draws = max(access.peer.batch, math.ceil(box.budget / box.settings["points"]))
    merit, z, seen = Lagrangian(box, draws), box.start, list[Vector]()
    fixed, first_left = box.seeds(draws), box.left

    def value(z: Vector) -> float:
        """It takes no NaN. So a failed point is run again, and then gets the worst value yet."""
        for seeds in (fixed if access.peer.replay else box.seeds(draws), box.seeds(draws)):
            if box.left >= draws and np.isfinite(outputs := box.mean(z, seeds)).all():
                seen.append(outputs)
                return merit(outputs)
        return max(map(merit, seen), default=0.0)

    def outside(points: Vector) -> Vector:
        return np.array([(box.excess(z) > 0).any() for z in np.atleast_2d(points)])

    def show(z: Vector, *_: object) -> bool:
        access.x = box.x(box.project(np.ravel(z)))
        access.show()
        return False

    repeats = np.array([value(z) for _ in range(REPEATS)])
    noise = float(np.std(repeats - repeats[0], ddof=1))  # exactly 0 if they are equal
    stages = np.clip(box.left // (draws * STAGE_POINTS * z.size), 1, STAGES)
    for stage in range(stages if box.outputs > 1 else 1, 0, -1):
        share = len(seen) * draws / max(first_left - box.left, 1)  # of the runs that gave a value
        if (points := int(share * box.left / draws / stage)) < 2:
            break
        options = {
            "display": "off",
            "show_tips": False,
            "random_seed": box.seeds(1)[0],
            "max_fun_evals": points,
            "tol_stall_iters": points,
            "uncertainty_handling": noise > 0 or (draws > 1 and not access.peer.replay),
            "noise_size": noise or None,
            "noise_final_samples": 0,
        }
        if access.watch:
            options["output_fcn"] = show
        bounds = box.lower, box.upper, np.zeros(z.size), np.minimum(box.upper, 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            search = pybads.BADS(
                value, z, *bounds, outside if box.exact.m else None, options | access.peer.options
            )
            z = np.ravel(search.optimize()["x"])
        box.reach(z)
        merit.update(np.array(seen[-math.ceil(RECENT * points) :]), 1.0)
    return box.answer()
