"""Which combinations of some groups' options fit together."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from offo_framework.assembly.build import assemble
from offo_framework.assembly.compose import compose
from offo_framework.errors import IncompatibleError
from offo_framework.problems.problem import Problem


class Combination(NamedTuple):
    #: As on the command line.
    choices: tuple[str, ...]
    #: The first sentence of assembly's reason, or None if they fit.
    refusal: str | None


def combinations(
    options: Mapping[str, Sequence[str]], overrides: Sequence[str], problem: Problem | None
) -> Iterator[Combination]:
    """``overrides`` are the same in all of them."""
    for names in product(*options.values()):
        choices = tuple(f"{group}={name}" for group, name in zip(options, names, strict=True))
        try:
            assemble(compose(overrides=[*overrides, *choices]), problem)
        except IncompatibleError as error:
            yield Combination(choices, str(error).partition(". ")[0].rstrip(".") + ".")
        else:
            yield Combination(choices, None)
