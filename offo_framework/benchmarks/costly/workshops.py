"""Our own held-out simulators, of a control loop, a moulding press and a parcel hub."""

import numpy as np
from scipy import special

from offo_framework.arrays import Vector
from offo_framework.benchmarks.costly.builder import Costly, held_out, unshared


@held_out
def pid_loop() -> Costly:
    """A heater's squared errors and valve moves, by a PID's gain, integral and derivative times.

    The load drifts, the sensor is noisy and the heat comes late. An unstable loop fails every run.
    """
    steps, lag, delay, drift, sensor, wear = 200, 0.92, 4, 0.3, 0.1, 0.5

    def taps(x: Vector) -> list[float]:
        """What the last three readings take off the valve's position."""
        return (x[0] * np.array([1 + 1 / x[1] + x[2], -1 - 2 * x[2], x[2]])).tolist()

    def stable(x: Vector) -> bool:
        poles = np.roots(
            np.r_[1, -1 - lag, lag, np.zeros(delay - 2), (1 - lag) * np.array(taps(x))]
        )
        return bool(np.abs(poles).max() < 1)

    def costs(x: Vector, shocks: Vector) -> Vector:
        """Of each step from rest, given the load's changes and the sensor's errors."""
        (now, last, older), valve, found = taps(x), [0.0] * (delay + 1), []
        error = load = before = earlier = 0.0
        for change, misread in (shocks * [drift, sensor]).tolist():
            load += change
            error = lag * error + (1 - lag) * (valve[-1 - delay] + load)
            move = now * (error + misread) + last * before + older * earlier
            before, earlier = error + misread, before
            valve.append(valve[-1] - move)
            found.append(error**2 + wear * move**2)
        return np.array(found)

    def run(x: Vector, rng: np.random.Generator) -> float:
        return float(costs(x, rng.standard_normal((steps, 2))).mean()) if stable(x) else np.nan

    def mean(x: Vector) -> float:
        """The loop is linear, so each shock adds the costs that it would have alone."""
        if not stable(x):
            return np.nan
        alone = (np.outer(np.arange(steps) == 0, shock) for shock in np.eye(2))
        return sum(costs(x, shocks).cumsum().mean() for shocks in alone)

    return Costly(
        run=run,
        mean=mean,
        budget=150,
        x0=[3.5, 8, 0.5],
        lower=[0.05, 2, 0],
        upper=[6, 60, 4],
        solution=[1.8658825, 7.938042, 0],
    )


@held_out
def moulding_scrap() -> Costly:
    """Whether a moulded part is scrap, by the melt's and the mould's °C, the packing pressure in
    bar, and the seconds of holding and of cooling. It must pass seven gauges.
    """
    nominal, scale = np.array([235, 55, 620, 6, 18]), np.array([15, 15, 150, 2.5, 6])
    offsets = np.array([0.4, -0.5, 0.3, 0.6, -0.3, 0.5, -0.4])
    effects = np.array(
        [
            [-0.6, -0.4, 1.6, 0.9, 0.2],  # length
            [-0.4, -0.7, 1.2, 0.3, 0.7],  # bore
            [-0.5, 0.0, 0.9, 1.5, 0.0],  # weight
            [0.5, 1.1, 0.4, 0.0, -1.4],  # flatness
            [0.7, 1.5, 0.3, 0.0, 0.0],  # gloss
            [1.7, 0.3, 0.8, 0.0, 0.0],  # edge
            [0.4, 0.0, -0.5, 0.9, 1.1],  # gate
        ]
    )
    tolerances = np.array([2.4, 2.6, 2.8, 2.5, 3.0, 2.6, 2.8])  # in the parts' standard deviations

    def centres(x: Vector) -> Vector:
        return offsets + effects @ ((x - nominal) / scale)

    def run(x: Vector, rng: np.random.Generator) -> float:
        return float((np.abs(unshared(x, rng).normal(centres(x))) > tolerances).any())

    def mean(x: Vector) -> float:
        off = centres(x)
        return 1 - (special.ndtr(tolerances - off) - special.ndtr(-tolerances - off)).prod()

    return Costly(
        run=run,
        mean=mean,
        budget=2500,
        x0=[245, 62, 560, 5, 16],
        lower=[205, 25, 350, 2, 8],
        upper=[265, 85, 900, 11, 30],
        solution=[230.10937, 61.167938, 615.35639, 5.057603, 22.288627],
    )


@held_out
def parcel_hub() -> Costly:
    """The cheapest hub that parcels cross in 12 minutes on average, by the clerks at two desks
    and the parcels a minute of five machines. A run times 20 parcels in the steady state.

    It is a Jackson network: the desks are M/M/c queues, and the machines M/M/1.
    """
    arrivals, parcels, limit = 4.0, 20, 12
    handling, wages = np.array([1.3, 2.1]), np.array([2.0, 3.0])
    shares, rents = np.array([1, 1, 0.6, 0.4, 0.15]), np.array([6.0, 14, 9, 20, 30])

    def cost(x: Vector) -> float:
        return wages @ np.round(x[:2]) + rents @ x[2:]

    def stages(x: Vector) -> tuple[Vector, Vector]:
        """The chance that a parcel meets each wait or service, and its mean length if so."""
        clerks, busy = np.round(x[:2]), arrivals * handling
        full = np.exp(clerks * np.log(busy) - busy - special.gammaln(clerks + 1))
        queued = full / (full + (1 - busy / clerks) * special.pdtr(clerks - 1, busy))  # Erlang's C
        lengths = np.r_[handling / (clerks - busy), handling, 1 / (x[2:] - arrivals * shares)]
        return np.r_[queued, 1, 1, shares], lengths

    def run(x: Vector, rng: np.random.Generator) -> Vector:
        chances, lengths = stages(x)
        met = rng.random((parcels, chances.size)) < chances
        return np.array(
            [cost(x), ((met * rng.exponential(size=met.shape)) @ lengths).mean() - limit]
        )

    return Costly(
        run=run,
        mean=lambda x: np.array([cost(x), np.dot(*stages(x)) - limit]),
        budget=1000,
        x0=[10, 14, 6, 6, 4, 3, 1.5],
        lower=[6, 9, *(1.02 * arrivals * shares)],
        upper=[14, 20, 10, 10, 6, 5, 3],
        rounded=[True] * 2 + [False] * 5,
        solution=[7, 10, 4.71686495, 4.46929827, 2.85338521, 1.8483293, 0.724164653],
        price=2.667,
    )
