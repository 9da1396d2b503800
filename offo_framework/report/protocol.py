"""What a sweep ran under, so that a reader can weigh its figures and repeat them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from itertools import groupby

from offo_framework.assembly import assemble, compose
from offo_framework.assembly.settings import Config
from offo_framework.benchmarks.peers.access import WITHOUT_HESSIAN
from offo_framework.engine.workspace import Limits
from offo_framework.errors import UsageError
from offo_framework.measures.tolerances import EXACT_OPTIMALITY, FEASIBILITY, NOISY_OPTIMALITY
from offo_framework.report.comparison import Comparison, label
from offo_framework.report.sheet import Sheet
from offo_framework.storage.sweep_folder import Configuration, Row
from offo_framework.storage.table import flatten

#: Each limit's heading.
LIMITS = {
    "optimality": "optimality",
    "feasibility": "feasibility",
    "max_gradients": "gradient samples",
    "max_iterations": "iterations",
    "time_limit": "seconds",
}
#: The peers that are told ``stopping.feasibility``.
_TAKE_FEASIBILITY = ("ipopt", "uno")
#: Shown for a value that a peer or a plugin's stopping rule chose for itself.
_OWN = "its own"

#: The lines that a table has for a configuration and its solves.
Lines = Callable[[Configuration, Sequence[Row]], Iterable[Sequence[str]]]


def extent(comparison: Comparison, only: Sequence[str]) -> str:
    rows, keys = comparison.table.rows, ("configuration", "problem", "seed")
    counts = (f"{key.title()}s: {len({row[key] for row in rows}):,}." for key in keys)
    text = " ".join([f"Solves: {len(rows):,}.", *counts])
    if only:
        text += f" These are only the solves with {' and '.join(only)}."
    sizes = {len(rows) for methods in comparison.groups.values() for rows in methods.values()}
    if len(sizes) > 1:
        text += " The configurations have unequal numbers of solves: compare them with care."
    return text


def solved(comparison: Comparison) -> str:
    text = (
        f"The judge calls a point solved when its violation is at most {FEASIBILITY:g}, and its "
        f"stationarity with the true gradient is at most {EXACT_OPTIMALITY:g}, or "
        f"{NOISY_OPTIMALITY:g} under noise."
    )
    if comparison.verdict == "success":
        text += " In this report a solve counts when the solver itself claims success."
    return text


def solves_table(comparison: Comparison) -> Sheet:
    def lines(configuration: Configuration, rows: Sequence[Row]) -> Iterator[list[str]]:
        config = configuration.config
        hidden = [n for n in config["withhold"] if not (_is_peer(config) and n == "objective")]
        start = str(config["warm_start"] or "x0")
        start += f", perturbed by {config['perturb']:g}" * bool(config["perturb"])
        noise = {key: value for key, value in config["noise"].items() if key != "option" and value}
        problems, seeds = len({row["problem"] for row in rows}), {row["seed"] for row in rows}
        yield [_pairs(noise), str(problems), _spans(seeds), start, ", ".join(hidden) or "nothing"]

    header = ["noise settings", "problems", "seeds", "start", "withheld"]
    return _sheet("protocol-solves", header, comparison, lines)


def limits_table(comparison: Comparison) -> Sheet:
    """A rule's defaults depend on whether it found the gradient noisy, which each solve records."""

    def lines(configuration: Configuration, rows: Sequence[Row]) -> Iterator[list[str]]:
        config = configuration.config
        rule = "peer" if _is_peer(config) else config["stopping"]["option"]
        for noisy in sorted({row["noisy"] for row in rows} - {None}):
            limits = _limits(config, noisy)
            yield ["noisy" if noisy else "exact", rule, *(_limit(limits[key]) for key in LIMITS)]

    return _sheet("protocol-limits", ["gradient", "rule", *LIMITS.values()], comparison, lines)


def peers_table(comparison: Comparison) -> Sheet:
    def lines(configuration: Configuration, rows: Sequence[Row]) -> Iterator[list[str]]:
        if _is_peer(configuration.config):
            solver = configuration.config["solver"]
            noisy = any(row["noisy"] for row in rows)
            batch = solver.get("draws", solver.get("batch", 1)) if noisy else 1
            hessian = "exact if given" if solver.get("exact_hessian") else "quasi-Newton"
            hessian = "none" if solver["peer"] in WITHOUT_HESSIAN else hessian
            own = {key: solver[key] for key in ("step", "decay", "tail", "scaled") if key in solver}
            yield [f"{float(batch):,.0f}", hessian, _pairs(own | (solver.get("options") or {}))]

    return _sheet("protocol-peers", ["batch", "Hessian", "options"], comparison, lines)


def versions(comparison: Comparison) -> list[str]:
    """A sentence for each set of versions: a folder may have been added to after an upgrade."""
    users = defaultdict(list)
    for configuration, rows in _configurations(comparison):
        listed = ", ".join(f"{name} {version}" for name, version in configuration.versions.items())
        condition = label(rows[0], comparison.condition_keys)
        users[listed].append(f"{comparison.method(rows[0])} (noise {condition})")
    return [
        f"Versions{' for ' + ', '.join(names) if len(users) > 1 else ''}: {listed}."
        for listed, names in users.items()
    ]


def _sheet(name: str, header: Sequence[str], comparison: Comparison, lines: Lines) -> Sheet:
    """Methods that were treated alike under a condition share a line."""
    alike = defaultdict(list)
    for configuration, rows in _configurations(comparison):
        for cells in lines(configuration, rows):
            key = (label(rows[0], comparison.condition_keys), *cells)
            alike[key].append(comparison.method(rows[0]))
    body = [[noise, "; ".join(methods), *cells] for (noise, *cells), methods in alike.items()]
    order = list(comparison.groups)
    return Sheet(name, ["noise", "methods", *header], sorted(body, key=lambda r: order.index(r[0])))


def _configurations(comparison: Comparison) -> Iterator[tuple[Configuration, list[Row]]]:
    """Those that have solves, with their solves."""
    named = {each.folder.name: each for each in comparison.table.configurations}
    for name, rows in groupby(comparison.table.rows, key=lambda row: row["configuration"]):
        yield named[name], list(rows)


def _limits(config: Config, noisy: bool) -> dict[str, float | None]:
    """Asks the stopping rule. The other components, which may be a plugin's, are not needed."""
    given = {field.name: config["stopping"].get(field.name) for field in fields(Limits)}
    method = {key: config[key] for key in ("solver", "stopping")}
    own = []
    if _is_peer(config):  # it has the default rule's budget, whichever rule is chosen
        method = {"stopping": {"option": "default", **given}}
        own = ["optimality"] if given["optimality"] is None else []
        own += [] if config["solver"]["peer"] in _TAKE_FEASIBILITY else ["feasibility"]
    try:
        built = assemble(compose("adic") | method)
        return vars(built.stopping.limits(built, noisy)) | dict.fromkeys(own)
    except UsageError:  # the rule is a plugin's, and is not installed
        return given


def _is_peer(config: Config) -> bool:
    return "peer" in config["solver"]


def _limit(value: float | None) -> str:
    if value is None:
        return _OWN
    return "none" if math.isinf(number := float(value)) else f"{number:,.10g}"


def _pairs(settings: dict[str, object]) -> str:
    return ", ".join(f"{key}={value}" for key, value in flatten(settings).items()) or "none"


def _spans(numbers: Iterable[int]) -> str:
    """As in ``0 to 4, 7``."""
    runs = groupby(enumerate(sorted(numbers)), key=lambda pair: pair[1] - pair[0])
    spans = ([number for _, number in run] for _, run in runs)
    return ", ".join(f"{s[0]} to {s[-1]}" if s[2:] else ", ".join(map(str, s)) for s in spans)
