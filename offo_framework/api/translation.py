"""The options of SciPy's methods, in our terms."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from offo_framework.api.dialects import Dialect
from offo_framework.api.options import KEYS, Options
from offo_framework.errors import UsageError, unknown

#: Each of SciPy's options that has a meaning here: one of our options, or a field of ``Wishes``.
#: A name that is also one of our options is never looked up, here or in ``UNUSED``.
MEANINGS = {
    **dict.fromkeys(("tol", "ftol", "gtol", "xtol", "fatol", "xatol", "xrtol"), "accuracy"),
    "final_tr_radius": "accuracy",
    **dict.fromkeys(("catol", "feasibility_tol"), "violation"),
    **dict.fromkeys(("maxfev", "maxfun"), "evaluations"),
    **dict.fromkeys(("verbose", "iprint"), "disp"),
    "maxcor": "pairs",
    "return_all": "iterates",
}

_REASONS = {
    "difference steps are chosen from the functions themselves": "eps finite_diff_rel_step",
    "the run goes on to a solution, which is what success claims": "f_target",
    "the problem is scaled automatically": "scale offset rescale",
    "it belongs to the workings of a SciPy method": (
        "accuracy adaptive barrier_tol c1 c2 direc eta factorization_method hess_inv0 inexact "
        "initial_barrier_parameter initial_barrier_tolerance initial_constr_penalty "
        "initial_simplex initial_tr_radius initial_trust_radius max_trust_radius maxCGit maxls "
        "mesg_num minfev norm rhobeg sparse_jacobian stepmx subproblem_maxiter"
    ),
}
#: The rest of SciPy's options, each with the reason why it has no effect.
UNUSED = {key: reason for reason, keys in _REASONS.items() for key in keys.split()}

#: An unknown keyword this similar to a known one, from 0 to 1, is taken for a misspelling.
#: Our choice.
MISSPELT = 0.75


@dataclass
class Wishes:
    """What SciPy's options ask for that none of ours does."""

    #: Whether the program named a SciPy method, and so expects the accuracy of one.
    named: bool = False
    #: Tolerances to aim for, by the option that gave each: see ``refinement``.
    accuracy: dict[str, float] = field(default_factory=dict)
    violation: dict[str, float] = field(default_factory=dict)
    #: The most calls of ``fun``, checked after each iteration.
    evaluations: float = math.inf
    #: How many steps the L-BFGS-B form of ``hess_inv`` is made from.
    pairs: float = 10
    #: Whether the result lists every iterate, as ``allvecs``.
    iterates: bool = False
    notes: list[str] = field(default_factory=list)


def translate(given: Mapping[str, Any] | None, dialect: Dialect | None) -> tuple[Options, Wishes]:
    """Where one of our options and one of SciPy's set the same thing, ours wins."""
    if not isinstance(given, Mapping | None):
        raise UsageError(f"options must be a dict, not {type(given).__name__}.")
    meanings = MEANINGS | dict(dialect.meanings) if dialect else MEANINGS
    ours, implied, wishes = {}, dict[str, Any](), Wishes(named=dialect is not None)
    for key, value in (given or {}).items():
        if key not in KEYS and key not in meanings and key not in UNUSED:
            raise _unknown(key)
        if value is None:
            continue
        if key in KEYS:
            ours[key] = value
        elif key not in meanings:
            wishes.notes.append(f"The option {key} has no effect: {UNUSED[key]}.")
        elif (meaning := meanings[key]) == "iterates":
            wishes.iterates = bool(value)
        elif (number := _number(key, value)) < 0:
            continue  # SciPy's way to ask for the default, or for silence
        elif meaning in KEYS:
            implied[meaning] = number
        elif isinstance(tolerances := getattr(wishes, meaning), dict):
            tolerances[key] = number
        else:
            setattr(wishes, meaning, number)
    if "maxiter" in ours:
        implied.pop("max_iterations", None)
    return Options.parse(implied | ours), wishes


def without_strangers(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Sets aside, with notes, the keywords that are like no option.

    SciPy may pass a custom method parameters of its own that it adds in later releases.
    """
    known = [*KEYS, *MEANINGS, *UNUSED, "method", "overrides"]
    kept, notes = {}, []
    for key, value in keywords.items():
        if key in known or get_close_matches(key.lower(), known, n=1, cutoff=MISSPELT):
            kept[key] = value
        elif value is not None:
            notes.append(f"The keyword {key} is unknown, and has no effect.")
    return kept, notes


def _unknown(key: Any) -> UsageError:
    error = unknown("option", key, [*KEYS, *MEANINGS, *UNUSED])
    return UsageError(f"{error} The options are SciPy's, and {', '.join(sorted(KEYS))}.")


def _number(key: str, value: Any) -> float:
    value = value.item() if getattr(value, "size", None) == 1 else value
    if not isinstance(value, numbers.Real) or math.isnan(value):
        raise UsageError(f"The option {key} must be a number, not {value!r}.")
    return float(value)
