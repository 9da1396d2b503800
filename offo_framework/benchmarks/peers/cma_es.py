"""Hansen's CMA-ES, from his package ``cma``, with its handling of noise (Hansen et al., 2009)."""

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.benchmarks.peers.access import Access, Answer
from offo_framework.benchmarks.peers.black_box import BlackBox, Lagrangian, TailMean, spread

#: The noise handler may raise a point's runs as long as the budget pays for so many generations.
GENERATIONS = 30
#: The rate at which the multipliers move.
DUAL_RATE = 0.3


def solve(access: Access) -> Answer:
    """A generation shares its seeds. The answer is its distribution's mean, averaged."""
    import cma

    box, draws = BlackBox(access), access.peer.batch
    merit, average, n = Lagrangian(box, draws), TailMean(box), box.start.size
    np.random.seed(box.seeds(1)[0] % 2**32)  # the package draws from the global generator
    options = {"seed": np.nan, "verbose": -9} | access.peer.options
    # It does not support one variable, and advises a second that has no effect.
    search = cma.CMAEvolutionStrategy(
        np.resize(box.start, max(n, 2)), box.settings["step"], options
    )
    most = max(draws, box.budget // (GENERATIONS * search.popsize))
    noise = cma.NoiseHandler(search.N, [draws, most], aggregate=None)
    shared, seen = list[int](), list[Vector]()

    def fitness(z: Vector) -> float:
        """A point is run at its projection. One that fails comes last."""
        seen.append(box.mean(box.project(z[:n]), shared))
        return np.nan_to_num(merit(seen[-1]), nan=np.inf, posinf=np.inf)

    while box.left >= search.popsize * int(noise.evaluations):
        shared, seen = box.seeds(noise.evaluations), []
        points = search.ask()
        values, outputs = np.array([fitness(z) for z in points]), np.array(seen)
        if (ran := np.isfinite(values)).any():
            scale = spread(values[ran, None])[0]
            outside = np.array([((z[:n] - box.project(z[:n])) ** 2).sum() for z in points])
            ranked = np.where(ran, values, values[ran].max() + scale)
            search.tell(points, (ranked + scale * outside / np.mean(search.stds**2)).tolist())
        box.reach(average(search.mean[:n]))
        if most > draws:
            noise(points, values.tolist(), fitness, search.ask)
        merit.update(outputs, DUAL_RATE)
    return box.answer()
