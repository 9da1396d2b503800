"""What STRADIC's tangential steps and Hessian options contribute, on the suite `general`.

Its paper publishes no experiments, so there are no figures to compare with. The rule is ADIC's.

Full: ADIC's 50,000 iterations and 3,600 s, every problem, 5 seeds under noise.
Reduced: 6 s a solve; for the ablation half of that, and one seed on every eighth problem.
"""

import statistics
from dataclasses import replace

from grid import Protocol, parser, percent, show

STRADIC = ["solver=stradic", "stopping=paper"]
STEPS = ("box_projection", "cauchy", "krylov")
HESSIANS = ("none", "exact", "barzilai_borwein", "lbfgs", "finite_difference")
NOISES = ("none", "gaussian50")


def first_order(protocol: Protocol) -> None:
    rows = protocol.run({"stradic": STRADIC}, "general", seeds=1)["stradic"]
    title = f"First-order STRADIC, per cent of {len(rows)} problems"
    show(title, ["ADIC's rule", "judge"], [[percent(rows, "success"), percent(rows, "solved")]])


def ablation(protocol: Protocol, noises: list[str]) -> None:
    grid = {
        (noise, step, hessian): [*STRADIC, f"tangential={step}", f"hessian={hessian}"]
        + (["seeds=1"] if noise == "none" else [f"noise={noise}"])
        for noise in noises
        for step in STEPS
        for hessian in HESSIANS
    }
    results = protocol.run(grid, "general")
    lines = []
    for key, rows in results.items():
        ratios = [
            row["gradient_samples"] / base["gradient_samples"]
            for row, base in zip(rows, results[key[0], STEPS[0], HESSIANS[0]], strict=True)
            if row["success"] and base["success"]
        ]
        cost = statistics.geometric_mean(ratios) if ratios else None
        lines.append([*key, len(rows), percent(rows, "success"), percent(rows, "solved"), cost])
    header = ["noise", "tangential", "hessian", "solves", "ADIC's rule", "judge", "samples"]
    show(
        "Ablation. Samples are relative to first order, where both stop by the rule", header, lines
    )


def main() -> None:
    flags = parser(__doc__, "stradic")
    flags.add_argument("--noiseless", action="store_true", help="exact gradients only")
    flags.add_argument("--ablation-stride", type=int, help="a further stride, for the ablation")
    arguments = flags.parse_args()
    protocol = (Protocol(seeds=5) if arguments.full else Protocol(6)).scaled(arguments)
    print(protocol)
    first_order(protocol.within("first_order"))
    stride = protocol.stride * (arguments.ablation_stride or (1 if arguments.full else 8))
    noises = list(NOISES[:1] if arguments.noiseless else NOISES)
    limit = protocol.time_limit if arguments.full else (protocol.time_limit or 0) / 2
    ablation(replace(protocol.within("ablation"), stride=stride, time_limit=limit), noises)


if __name__ == "__main__":
    main()
