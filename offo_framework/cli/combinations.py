"""Lists the combinations of some groups' options that fit together, one on each line."""

import argparse
import math
import re
import sys
from collections import Counter
from collections.abc import Sequence

from tqdm import tqdm

from offo_framework import registry
from offo_framework.assembly import settings
from offo_framework.assembly.combinations import Combination, combinations
from offo_framework.cli import usage
from offo_framework.cli.hydra_store import compose_command, store_options
from offo_framework.errors import UsageError, check_limit, unknown
from offo_framework.problems.problem import Problem, withhold
from offo_framework.runs import solve
from offo_framework.runs.plugins import load_plugins
from offo_framework.runs.trajectory import trajectory

#: The groups that vary if the command names none.
USUAL = ("step", "merit", "switching", "multiplier", "stepsize")
#: The most combinations of one command, which take a few minutes to assemble.
MOST = 1_000_000


def main() -> None:
    arguments = _parser().parse_intermixed_args()
    varied, fixed = {}, []
    load_plugins(usage.value(usage.parse([w for w in arguments.words if "=" in w]), "plugins"))
    for word in arguments.words:
        group, equals, names = word.partition("=")
        if not equals and group not in registry.METHOD_GROUPS:
            raise unknown("group", group, registry.METHOD_GROUPS)
        if not equals or (group in registry.METHOD_GROUPS and "," in names):
            varied[group] = names.split(",") if equals else sorted(registry.options(group))
        else:
            fixed.append(word)
    given = {word.partition("=")[0] for word in fixed}
    varied = varied or {g: sorted(registry.options(g)) for g in USUAL if g not in given}
    count = math.prod(map(len, varied.values()))
    check_limit("The number of combinations", count, MOST, "Name fewer groups or options.")

    of_method = [w for w in fixed if re.split("[.=]", w)[0] in ("solver", *registry.METHOD_GROUPS)]
    store_options()
    usage.check_choices(usage.parse(fixed))
    config = settings.checked(compose_command(w for w in fixed if w not in of_method))
    problem = None
    if arguments.run or len(of_method) < len(fixed) - ("plugins" in given):
        problem = withhold(solve.build_problem(config), config["withhold"])
    every = tqdm(combinations(varied, of_method, problem), total=count, leave=False, disable=None)
    fitting, refusals = [], Counter[str]()
    for each in every:
        fitting += [] if each.refusal else [each]
        refusals.update([each.refusal] if each.refusal else [])

    summary = f"{len(fitting):,} of {count:,} combinations fit"
    if arguments.refused:
        print("".join(f"{n:>7,}  {reason}\n" for reason, n in refusals.most_common()), end="")
    elif arguments.run and problem is not None:
        summary += _run(fitting, of_method, problem, config["seed"])
    else:
        print("".join(f"{' '.join(each.choices)}\n" for each in fitting), end="")
    sys.stdout.flush()
    print(f"{summary}.", file=sys.stderr)


def _run(fitting: Sequence[Combination], fixed: list[str], problem: Problem, seed: int) -> str:
    """Prints each with the number of its trajectory and its flags, and returns their counts."""
    numbers: dict[str, int] = {}
    flagged = 0
    for each in fitting:
        try:
            path, inert = trajectory([*fixed, *each.choices], problem, seed)
            remarks = [f"trajectory {numbers.setdefault(path, len(numbers) + 1)}.", *inert]
            flagged += bool(inert)
        except UsageError as error:
            remarks = [str(error)]
        print(*each.choices, " #", *remarks, flush=True)
    return (
        f". On {problem.name} they give {len(numbers):,} trajectories, and {flagged:,} are flagged"
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m offo_framework.combinations", description=__doc__)
    parser.add_argument(
        "words",
        nargs="*",
        metavar="GROUP | GROUP=A,B | KEY=VALUE",
        help="a group whose options all vary, some options that vary, or an override such as "
        f"solver=adic or problem=hs71. By default these vary: {', '.join(USUAL)}",
    )
    shown = parser.add_mutually_exclusive_group()
    shown.add_argument("--refused", action="store_true", help="count the others, by their reason")
    shown.add_argument(
        "--run",
        action="store_true",
        help="run each for some iterations, number the different trajectories, and flag the "
        "components without effect",
    )
    return parser
