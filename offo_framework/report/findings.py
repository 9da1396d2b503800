"""What a sweep has found, in sentences."""

import math
from collections import Counter
from collections.abc import Iterator

from offo_framework.report import caveats
from offo_framework.report.comparison import Comparison
from offo_framework.report.effects import Analysis, Effect, Place, Ratio, number
from offo_framework.report.intervals import attempted, reliability
from offo_framework.storage import table
from offo_framework.storage.errors import MEASURES
from offo_framework.storage.sweep_folder import FAULTS

#: The most effects that are named for a condition, and the most names in a sentence.
MOST_EFFECTS, MOST_NAMES = 4, 3
#: An effect that is not significant is still named from this ratio on.
LARGE = 2.0


def findings(comparison: Comparison, analysis: Analysis) -> Iterator[str]:
    for condition in comparison.contestants:
        under = "Without added noise" if condition == "none" else f"Under {condition}"
        if places := analysis.rankings.get(condition):
            yield f"{under}, {_first(places, analysis.measure)}"
        else:
            yield f"{under}, {_most_reliable(comparison, condition)}"
        effects = [each for each in analysis.effects if each.condition == condition]
        named = [e for e in effects if e.ratio.is_significant or _size(e) >= math.log10(LARGE)]
        named.sort(key=lambda e: (not e.ratio.is_significant, e.ratio.measure != analysis.measure))
        for effect in named[:MOST_EFFECTS]:
            change = f"{effect.key}={effect.after} in place of {effect.before}"
            yield f"{under}, {change} makes the {_changed(effect.ratio)}."
        if effects and not any(effect.ratio.is_significant for effect in effects):
            yield f"{under}, no swept key has a significant effect on an error."
    yield from _caveats(comparison)


def _size(effect: Effect) -> float:
    return abs(effect.ratio.logs.value)


def _first(places: list[Place], measure: str) -> str:
    first, *rest = places
    level = [p.method for p in rest if not (p.ratio and p.ratio.is_significant)]
    text = f"{first.method} ranks first of {len(places)} by the {MEASURES[measure]}"
    if not level:
        return f"{text}, significantly ahead of {'all the others' if rest[1:] else rest[0].method}."
    return f"{text}, but is not significantly ahead of {_listed(level)}."


def _most_reliable(comparison: Comparison, condition: str) -> str:
    methods = comparison.contestants[condition]
    shares = {name: reliability(rows, comparison.verdict).value for name, rows in methods.items()}
    best = max(shares, key=shares.__getitem__)
    verb = "solved" if comparison.verdict == "solved" else "claimed"
    return f"{best} has {verb} {shares[best]:.0f}% of {len(attempted(methods[best])):,} solves."


def _changed(ratio: Ratio) -> str:
    logs = ratio.logs
    sign, word = (1, "larger") if logs.value >= 0 else (-1, "smaller")
    low, high = (number(10**end) for end in sorted((sign * logs.low, sign * logs.high)))
    facts = [f"95% interval {low} to {high}"] * bool(low) + [
        str(ratio.observed),
        f"p = {ratio.p:.2g}",
    ]
    text = f"{MEASURES[ratio.measure]} {number(10 ** abs(logs.value))} times {word}"
    return f"{text} ({'; '.join(facts)})" + ", which may be chance" * (not ratio.is_significant)


def _caveats(comparison: Comparison) -> Iterator[str]:
    rows = attempted(comparison.table.rows)
    if moved := sum(bool(row["moved"]) for row in rows):
        yield (
            f"In {moved:,} of {len(rows):,} solves the stopping rule returned another point than "
            "the method's last iterate, such as a restored mean. The errors are those of that "
            "point. stopping=fixed compares the methods' own last iterates."
        )
    always = Counter(
        text
        for methods in comparison.contestants.values()
        for own in methods.values()
        for text, in_all in table.inert(own).items()
        if in_all
    )
    for text, count in always.most_common(MOST_NAMES):
        yield f"In every solve of {count} configuration{'s' * (count > 1)}, {text}"
    if twins := list(caveats.twins(comparison)):
        more = f" There are {len(twins)} such sets." * (len(twins) > 1)
        yield f"{_listed(twins[0][1], 'and')} have the same outcome in every solve.{more}"
    if false := sum(map(table.is_false_success, rows)):
        yield f"The judge rejects {false:,} claim{'s' * (false > 1)} of success."
    if faults := sum(row["status"] in FAULTS for row in rows):
        yield f"Of the solves, {faults:,} raised, hung or crashed, and count as failures."
    if not rows:
        yield "No solve was attempted."


def _listed(names: list[str], word: str = "or") -> str:
    rest = len(names) - MOST_NAMES
    *others, last = names[:MOST_NAMES] + [f"{rest} more"] * (rest > 0)
    return f"{', '.join(others)} {word} {last}" if others else last
