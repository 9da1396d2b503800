"""The lightest beam that fails at most once in 740 times.

A cantilever carries a random load downward and another sideways, and its strength is random too.
The problem is from the manual of Dakota, whose least cross-section is 9.52 square inches.

    python examples/reliable_beam.py
"""

from offo_framework import Probability, Study


def area(x):
    return x["width"] * x["thickness"]


def load_tests(x, rng, batch_size):
    """How near each beam came to failing tells far more than whether it failed."""
    strength, sideways, down = rng.normal([40_000, 500, 1000], [2000, 100, 100], (batch_size, 3)).T
    stress = 600 * (down / x["thickness"] + sideways / x["width"]) / area(x)
    return {"overstress": stress - strength}


def main():
    study = Study(
        {"width": (1, 5), "thickness": (1, 5)},
        start={"width": 4, "thickness": 4},
        minimize=area,
        subject_to=[Probability("overstress", above=0) <= 0.00135],
        budget=20_000,
        options={"confidence": 0.95},
    )
    print(result := study.run(load_tests))
    study.plot("reliable_beam.png")
    return result


if __name__ == "__main__":
    main()
