"""One kind of size as another, so that any scalar ``stepsize`` serves any ``tangential``.

On a linear model with the measure ω, a stepsize α gives a step of the length α ω. So a radius Δ
stands for α = Δ / ω, and α for the radius α ω and for the weight 1 / α. A weight σ may be zero, and
is added to a unit curvature: α = 1 / (1 + σ).
"""

from collections.abc import Set

STEPSIZE, RADIUS, WEIGHT = "scalar_stepsize", "radius", "regularization"
#: The kinds that stand for each other, and all that one of them then serves as.
KINDS = (STEPSIZE, RADIUS, WEIGHT)
SERVED = frozenset({*KINDS, "vector_stepsize"})

_NAMES = {STEPSIZE: "stepsize", RADIUS: "radius", WEIGHT: "weight"}

#: The kind that is given, and the one that is wanted.
Conversion = tuple[str, str]


def conversion(provided: Set[str], *needs: Set[str]) -> Conversion | None:
    """For the first of these needs that names a size. None if that is provided as it is."""
    wanted = next((own & SERVED for own in needs if own & SERVED), frozenset[str]())
    given = next((kind for kind in KINDS if kind in provided), None)
    if given is None or wanted <= provided:
        return None
    kind = next((kind for kind in KINDS if kind in wanted), STEPSIZE)
    return None if kind == given else (given, kind)


def converted(size: float, measure: float, kinds: Conversion) -> float:
    given, wanted = kinds
    if given == RADIUS:
        size = size / measure if measure else 1.0
    elif given == WEIGHT:
        size = 1 / (1 + size)
    if wanted == WEIGHT:
        return 1 / size if size else 0.0
    return size * measure if wanted == RADIUS else size


def described(kinds: Conversion) -> str:
    return "its {} serves as a {}".format(*(_NAMES[kind] for kind in kinds))
