import pytest

from offo_framework import Mean, Study


def bowl(x, rng):
    """The mean cost is least at a = 1 and b = 2."""
    a, b = x["a"] - rng.normal(1, 0.3), x["b"] - rng.normal(2, 0.3)
    return {"cost": a**2 + b**2, "load": x["a"] + x["b"] + rng.normal(0, 0.2)}


@pytest.fixture
def simulate():
    return bowl


@pytest.fixture
def make():
    def make(**changes):
        usual = {"start": {"a": 3, "b": 3}, "minimize": Mean("cost"), "budget": 40}
        return Study(**{"variables": {"a": (0, 4), "b": (0, 4)}} | usual | changes)

    return make


@pytest.fixture
def finish():
    def finish(study, simulate=bowl, count=None):
        while runs := study.ask(count):
            for run in reversed(runs):
                study.tell(run, simulate(run.x, run.rng))
        return study.result()

    return finish
