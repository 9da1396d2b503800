"""Named lists of problems, each as the config node that builds it."""

from collections.abc import Callable
from typing import Any

from offo_framework.errors import unknown
from offo_framework.sources.builtin import large
from offo_framework.sources.cutest import collection
from offo_framework.sources.sampled import CATALOGUE, CONSTRAINED, HELD_OUT

Node = dict[str, Any]

#: The general suites take problems up to this size, which keeps a sweep short. Our choice.
MOST_VARIABLES, MOST_CONSTRAINTS = 200, 1000

_SMOKE = ("hs71", "maratos", "hs7", "hs28", "hs35", "hs43", "hs63")
#: The problems of Table A.1 in the ADSWITCH paper, by S2MPJ's names, each with its size argument.
_ADSWITCH = """
    BT1 BT2 BT3 BT4 BT5 BT6 BT7 BT8 BT9 BT10 BT11 BT12 BYRDSPHR DIXCHLNG EIGENA2:10 EIGENACO:10
    EIGENB2:10 EIGENBCO:10 ELEC GENHS28 HS100LNP HS6 HS7 HS8 HS9 HS26 HS27 HS28 HS39 HS40 HS42
    HS46 HS47 HS48 HS50 HS51 HS52 HS61 HS77 HS78 HS79 LUKVLE1:20 LUKVLE2:20 LUKVLE3:20
    LUKVLE4:20 LUKVLE6:21 LUKVLE7:20 LUKVLE8:20 LUKVLE9:20 LUKVLE10:20 LUKVLE11:18 LUKVLE12:17
    LUKVLE13:18 LUKVLE14:18 LUKVLE15 LUKVLE16 LUKVLE17 LUKVLE18 LUKVLI4:20 MARATOS MWRIGHT
    ORTHRDM2:3 ORTHRDS2:3 ORTHREGA:3 ORTHREGB ORTHREGC:5 ORTHREGD:20 ORTHRGDM:20 ORTHRGDS
    S316m322 SPINOP:3
"""


def _cutest(name: str, *args: int) -> Node:
    return {"option": "cutest", "name": name, "args": list(args)}


def _general(*absent: str) -> list[Node]:
    """The small nonlinearly constrained problems that count zero in the ``absent`` columns."""
    return [
        _cutest(row["problem_name"])
        for row in collection.index()
        if row["ptype"] == "n"
        and int(row["dim"]) <= MOST_VARIABLES
        and int(row["mcon"]) <= MOST_CONSTRAINTS
        and not any(int(row[column]) for column in ("isfeasibility", *absent))
    ]


def _adswitch() -> list[Node]:
    entries = (entry.split(":") for entry in _ADSWITCH.split())
    return [_cutest(name, *map(int, sizes)) for name, *sizes in entries]


def _sampled(*held_out: bool) -> list[Node]:
    return [{"option": "sampled", "name": n} for n in CATALOGUE if (n in HELD_OUT) in held_out]


def _large(*held_out: bool) -> list[Node]:
    names = (name for name in large.MODELS if (name in large.HELD_OUT) in held_out)
    return [{"option": "large", "name": name} for name in names]


_SUITES: dict[str, Callable[[], list[Node]]] = {
    "smoke": lambda: [{"option": name} for name in _SMOKE],
    "general": _general,
    "equality_bounds": lambda: _general("m_ub"),
    "equality": lambda: _general("m_ub", "mb"),
    "adswitch": _adswitch,
    "sampled": lambda: _sampled(False, True),
    "sampled_tuning": lambda: _sampled(False),
    "sampled_held_out": lambda: _sampled(True),
    "large": lambda: _large(False, True),
    "sampled_constraints": lambda: [n for n in _sampled(False, True) if n["name"] in CONSTRAINED],
}
SUITES = tuple(_SUITES)


def suite(name: str) -> list[Node]:
    """The problems of a suite. Those from CUTEst need the extra ``cutest`` to run."""
    if name not in _SUITES:
        raise unknown("suite", name, SUITES)
    return _SUITES[name]()
