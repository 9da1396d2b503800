"""`auto` beside tuned SGD on `suite=sampled`, with 100 and 1,000 gradient samples."""

import sampled_peers
from grid import Protocol, parser, show
from sampled import kept, median, multiples

from offo_framework.benchmarks.sampled import CATALOGUE, CONSTRAINED, HELD_OUT

BUDGETS = (100, 1000)
#: `auto` is level with SGD within this factor.
LEVEL = 2


def main() -> None:
    flags = parser(__doc__, "sampled_few")
    flags.add_argument("--only", choices=("auto", "averaged_sgd"), help="show the other as it was")
    arguments = flags.parse_args()
    protocol, names = Protocol(seeds=10).scaled(arguments), sorted(CATALOGUE.keys() - CONSTRAINED)
    ratios = {}
    for budget in BUDGETS:
        common, errors = [f"stopping.max_gradients={budget}", "curves=false"], []
        for solver in ("auto", "averaged_sgd"):
            own, fresh = protocol.within(f"{solver}-{budget}"), []
            if solver == "auto" and arguments.only != "averaged_sgd":
                fresh = own.run({"": [*common, "stopping.optimality=0"]}, names)[""]
            elif solver != "auto" and arguments.only != "auto":
                search = sampled_peers.search(solver, budget)
                fresh = sampled_peers.measure(solver, own, names, common, search)
            errors.append(multiples(kept(own.folder.with_suffix(".json"), fresh)))
        ours, theirs = errors
        ratios[budget] = {n: ours[n] / max(theirs[n], 1e-9) for n in ours.keys() & theirs.keys()}
    lines = [[n + "*" * (n in HELD_OUT), *(ratios[b].get(n) for b in BUDGETS)] for n in names]
    lines.append(["median", *(median(ratios[b].values()) for b in BUDGETS)])
    lines.append(["level", *(sum(r <= LEVEL for r in ratios[b].values()) for b in BUDGETS)])
    show(
        "The error of auto over that of tuned SGD (* is held out)",
        ["problem", *map(str, BUDGETS)],
        lines,
    )


if __name__ == "__main__":
    main()
