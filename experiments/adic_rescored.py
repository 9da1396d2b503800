"""ADIC's Table 2, with the runs that end at a limit near the optimum counted too.

The same authors' tables of ADSWITCH count such runs. One is near the optimum if its violation is
within the rule's 1e-3, and its objective within a tolerance of the judge's, relative to
max(1, |f*|). The problems are those that ADIC-PR solves without noise. Needs the extra `cutest`.
"""

from grid import Protocol, parser, show
from sampled import share

from offo_framework.storage.sweep_folder import Row

FEASIBLE, TOLERANCES = 1e-3, (1e-7, 1e-3, 1e-2)
COMMON = ["solver=adic", "stopping=paper", "curves=false"]
#: The paper's percentages.
PAPER = {
    ("projection", "gaussian5"): 77.79,
    ("projection", "gaussian50"): 67.19,
    ("lp", "gaussian5"): 74.55,
    ("lp", "gaussian50"): 72.73,
}


def counts(row: Row, tolerance: float) -> bool:
    if row["success"] or None in (row["objective"], row["optimum"], row["judge_violation"]):
        return bool(row["success"])
    near = abs(row["objective"] - row["optimum"]) <= tolerance * max(1, abs(row["optimum"]))
    return near and row["judge_violation"] <= FEASIBLE


def main() -> None:
    arguments = parser(__doc__, "adic_rescored").parse_args()
    protocol = Protocol() if arguments.full else Protocol(time_limit=6, stride=3)
    protocol = protocol.scaled(arguments)
    exact = protocol.run({"": [*COMMON, "tangential=projection"]}, "general")[""]
    names = [row["problem"] for row in exact if row["success"]]
    grid = {key: [*COMMON, f"tangential={key[0]}", f"noise={key[1]}", "stride=1"] for key in PAPER}
    lines = []
    for key, rows in protocol.run(grid, names).items():
        shares = [share(rows, lambda row, t=t: counts(row, t)) for t in (-1, *TOLERANCES)]
        late = share(rows, lambda row: row["status"] == "time_limit")
        lines.append([*key, PAPER[key], *shares, late])
    print(f"{len(names)} of {len(exact)} problems. {protocol}")
    within = (f"or within {tolerance:g}" for tolerance in TOLERANCES)
    show("Reliability", ["variant", "noise", "paper", "its rule", *within, "out of time"], lines)


if __name__ == "__main__":
    main()
