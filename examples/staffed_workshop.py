"""How many fitters a workshop needs, and how fast a paint booth, to keep its promise.

Orders arrive at random, wait for one of the fitters, and then for the booth. In nine weeks of ten,
the week's orders are to take at most four hours on average. One run of the SimPy model is a week.

    python examples/staffed_workshop.py
"""

import numpy as np
import simpy

from offo_framework import Integer, Quantile, Study

#: The orders in a week and in an hour, and an order's mean hours of fitting and of painting.
ORDERS, RATE, WORK = 60, 1.5, (2.0, 0.5)
#: The hours that are promised, and the share of the weeks in which the promise is kept.
PROMISE, SERVICE = 4.0, 0.9


def cost(x):
    return 30 * x["fitters"] + 25 * x["speed"] ** 2


def week(x, rng):
    """All is drawn first, so that runs with equal generators meet the same orders."""
    arrivals = rng.exponential(1 / RATE, ORDERS).cumsum()
    hours = rng.exponential(WORK, (ORDERS, 2)) / [1, x["speed"]]
    workshop, times = simpy.Environment(), []
    stations = simpy.Resource(workshop, x["fitters"]), simpy.Resource(workshop)

    def order(arrival, needs):
        yield workshop.timeout(arrival)
        for station, need in zip(stations, needs, strict=True):
            with station.request() as turn:
                yield turn
                yield workshop.timeout(need)
        times.append(workshop.now - arrival)

    for arrival, needs in zip(arrivals, hours, strict=True):
        workshop.process(order(arrival, needs))
    workshop.run()
    return {"lead time": np.mean(times)}


def main(workers=-1):
    study = Study(
        {"fitters": Integer(2, 10), "speed": (0.8, 3)},
        minimize=cost,
        subject_to=[Quantile("lead time", SERVICE) <= PROMISE],
        budget=1000,
        options={"confidence": 0.95, "workers": workers},
    )
    print(result := study.run(week))
    study.plot("staffed_workshop.png")
    return result


if __name__ == "__main__":
    main()
