"""The statistics that an experiment may ask for: those of the papers' tables."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, geometric_mean

from offo_framework.report import profiles
from offo_framework.report.intervals import reliability
from offo_framework.storage.sweep_folder import Row

#: Section 4 of the ADSWITCH paper counts the problems solved within this many iterations.
QUICKLY = 750
#: Section 5 of Birgin et al.: the tolerance of (73), and f_tol for equivalent objective values.
FEASIBLE, EQUIVALENT = 1e-8, 0.1


@dataclass(frozen=True)
class Sample:
    """A line's solves, with those of the lines that ran under the same conditions."""

    rows: Sequence[Row]
    #: These lines' solves, in order. The first is the baseline, and one of them is ``rows``.
    rivals: Sequence[Sequence[Row]]
    #: The column that says whether a solve counts.
    verdict: str

    def pairs(self) -> list[tuple[Row, Row]]:
        """The baseline's solve and this line's, for each problem and seed that both have run."""
        base = {(row["problem"], row["seed"]): row for row in self.rivals[0]}
        keyed = (((row["problem"], row["seed"]), row) for row in self.rows)
        return [(base[key], row) for key, row in keyed if key in base]

    def by_problem(self) -> list[list[bool]]:
        verdicts = defaultdict(list)
        for row in self.rows:
            verdicts[row["problem"]].append(bool(row[self.verdict]))
        return list(verdicts.values())


@dataclass(frozen=True)
class Statistic:
    heading: str
    compute: Callable[[Sample], float]
    pattern: str = ".1f"
    #: Whether the judge's figure is shown beside the solver's own.
    judged: bool = False


def percent(flags: Sequence[bool]) -> float:
    return 100 * fmean(flags) if flags else math.nan


def _area(measure: str) -> Callable[[Sample], float]:
    def area(sample: Sample) -> float:
        lines = {str(index): rows for index, rows in enumerate(sample.rivals)}
        ratios = profiles.ratios(profiles.costs(lines, measure, sample.verdict))
        return profiles.area(next(ratios[k] for k, rows in lines.items() if rows is sample.rows))

    return area


def sample_ratio(pairs: Sequence[tuple[Row, Row]], verdict: str) -> float:
    """The second solves' gradient samples over the first's, where both count."""
    ratios = [
        max(row["gradient_samples"], 1) / max(base["gradient_samples"], 1)
        for base, row in pairs
        if base[verdict] and row[verdict]
    ]
    return geometric_mean(ratios) if ratios else math.nan


def _is_feasible(row: Row) -> bool:
    return None not in (row["violation"], row["objective"]) and row["violation"] <= FEASIBLE


def _both_feasible(sample: Sample) -> list[tuple[Row, Row]]:
    pairs = [] if sample.rows is sample.rivals[0] else sample.pairs()
    return [pair for pair in pairs if all(map(_is_feasible, pair))]


def _are_equivalent(pair: tuple[Row, Row]) -> bool:
    low, high = sorted(row["objective"] for row in pair)
    return high <= low + EQUIVALENT * max(1.0, abs(low))


def _gains(sample: Sample) -> list[float]:
    """The baseline's processor time over this line's, where both end at equivalent points."""
    alike = filter(_are_equivalent, _both_feasible(sample))
    return [_time(base) / _time(row) for base, row in alike]


def _time(row: Row) -> float:
    return max(row["cpu_seconds"], profiles.LEAST_SECONDS)


def _count(heading: str, compute: Callable[[Sample], float]) -> Statistic:
    return Statistic(heading, compute, ".0f", judged=True)


STATISTICS = {
    "reliability": Statistic(
        "solved %", lambda s: reliability(s.rows, s.verdict).value, judged=True
    ),
    "accurate": Statistic("accurate %", lambda s: percent([bool(r["accurate"]) for r in s.rows])),
    "feasible": Statistic("feasible %", lambda s: percent(list(map(_is_feasible, s.rows)))),
    "solved": _count("solved", lambda s: sum(bool(r[s.verdict]) for r in s.rows)),
    "solved_quickly": _count(
        f"within {QUICKLY} iterations",
        lambda s: sum(bool(r[s.verdict]) and r["iterations"] <= QUICKLY for r in s.rows),
    ),
    "all_fail": _count("all fail", lambda s: sum(not any(own) for own in s.by_problem())),
    "all_succeed": _count("all succeed", lambda s: sum(map(all, s.by_problem()))),
    "area_by_iterations": Statistic("area by iterations", _area("iterations"), ".2f"),
    "area_by_time": Statistic("area by time", _area("cpu_seconds"), ".2f"),
    "samples": Statistic("samples, ratio", lambda s: sample_ratio(s.pairs(), s.verdict), ".2f"),
    "equivalent": Statistic(
        "equivalent %", lambda s: percent(list(map(_are_equivalent, _both_feasible(s))))
    ),
    "twice_as_fast": Statistic("twice as fast %", lambda s: percent([g > 2 for g in _gains(s)])),
    "twice_as_slow": Statistic("twice as slow %", lambda s: percent([g < 0.5 for g in _gains(s)])),
}
