"""SciPy's method names, and the conventions that a program written for each one relies on."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from offo_framework.assembly.compose import compose
from offo_framework.assembly.discovery import load_installed
from offo_framework.assembly.presets import is_path, presets
from offo_framework.errors import UsageError, unknown


@dataclass(frozen=True)
class Dialect:
    name: str
    #: The method's ``status`` for each ending that it has a number for.
    statuses: Mapping[str, int]
    #: The groups of result fields that it has and we have not: see ``fields``.
    fields: tuple[str, ...] = ()
    #: The options that mean something else to it than ``translation.MEANINGS`` says.
    meanings: Mapping[str, str] = field(default_factory=dict)
    #: Whether its callback gets the state too, and stops the run by returning True.
    passes_state: bool = False

    def status(self, ending: str) -> int:
        return self.statuses.get(ending, _USUAL.get(ending, self.statuses["other"]))


_USUAL = {"success": 0, "callback": 99}
_DESCENT = {"iterations": 1, "evaluations": 1, "other": 2}
_DIRECT = {"evaluations": 1, "iterations": 2, "other": 4}

_DIALECTS = (
    Dialect(
        "SLSQP",
        {"infeasible": 4, "iterations": 9, "evaluations": 9, "other": 8},
        fields=("slsqp_multipliers", "unknown_slopes"),
    ),
    Dialect(
        "trust-constr",
        # It has no number for any other failure, so that one is ours.
        {"success": 1, "iterations": 0, "evaluations": 0, "callback": 3, "infeasible": 4}
        | {"other": 8},
        fields=("lagrangian",),
        passes_state=True,
    ),
    Dialect("L-BFGS-B", _DESCENT, fields=("inverse_operator", "unknown_slopes")),
    Dialect(
        "TNC",
        {"infeasible": -1, "iterations": 3, "evaluations": 3, "callback": 7, "other": 6},
        fields=("unknown_slopes",),
        meanings={"maxfun": "max_iterations"},  # it leaves out the calls for differences
    ),
    Dialect("COBYLA", {"evaluations": 3, "iterations": 3, "callback": 30, "other": -1}),
    Dialect(
        "COBYQA",
        {"evaluations": 5, "iterations": 6, "infeasible": -1, "other": -2},
    ),
    Dialect("BFGS", _DESCENT, fields=("inverse_matrix",)),
    *(Dialect(name, _DESCENT) for name in ("CG", "Newton-CG")),
    *(Dialect(name, _DIRECT) for name in ("Nelder-Mead", "Powell")),
    *(
        Dialect(name, _DESCENT, fields=("hessian",))
        for name in ("dogleg", "trust-ncg", "trust-krylov", "trust-exact")
    ),
)
DIALECTS = {dialect.name.lower(): dialect for dialect in _DIALECTS}


def dialect_of(method: object) -> Dialect | None:
    """None for a preset. A plugin's preset keeps its name, even if SciPy has that name too."""
    if is_path(method):
        return None
    if not isinstance(method, str | None):
        raise UsageError(
            f"method must be the name of a preset, like 'auto', or of a SciPy method, or a "
            f"YAML file's path, not {method!r}."
        )
    if not method or method == "auto":
        return None
    load_installed()
    is_preset = not presets().keys().isdisjoint({method, method.lower()})
    dialect = DIALECTS.get(method.lower())
    if dialect is None and not is_preset:
        ours = [name for name in presets() if not _is_peer(name)]
        raise unknown("method", method, [*ours, *(known.name for known in _DIALECTS)])
    return dialect if dialect and (not is_preset or _is_peer(method)) else None


def _is_peer(preset: str) -> bool:
    return "peer" in compose(preset)["solver"]
