"""Named lists of problems, each as the config node that builds it."""

from collections.abc import Callable
from typing import Any

from offo_framework.benchmarks import costly, large, studies
from offo_framework.benchmarks.cutest import collection
from offo_framework.benchmarks.sampled import CATALOGUE, CONSTRAINED, HELD_OUT
from offo_framework.errors import unknown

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
#: Problems with an objective and constraints, at the least size that S2MPJ lists with 800 to 2,100
#: variables. A family gives its first such member, and those numbered 5, 9, 13 and 17. Every third
#: in ASCII order is held out. Six that take over a minute to build were then dropped.
_CUTEST_TUNING = """
    ALJAZZAF:1000 BLOWEYA:1000 CAMSHAPE:800 CLNLBEAM:500 CVXQP1:1000 DITTERT:10 DRUGDIS:500
    DTOC3:500 GASOIL:50 HAGER1:500 JUNKTURN:100 LIPPERT1:40 LISWET5:2000 LISWET9:2000 LUKVLE17:997
    LUKVLE1:1000 LUKVLE9:1000 LUKVLI13:998 LUKVLI1:1000 LUKVLI5:1000 MANNE:365 MINC44:10
    MOSARQP1:900 NCVXQP1:1000 NCVXQP9:1000 OPTMASS:200 ORTHREGA:5 ORTHRGDM:500 READING5:1000
    READING9:501 ROTDISC SOSQP1:1000 SPINOP:40 STNQP1:10 SVANBERG:1000 UBH5:100 YAO:2000
"""
_CUTEST_HELD_OUT = """
    BLOCKQP1:1000 CATMIX:400 CORKSCRW:100 DTOC5:500 GILBERT:1000 HUESTIS:1000 LISWET1:2000
    LUKVLE13:998 LUKVLE5:1000 LUKVLI17:997 LUKVLI9:1000 MINPERM:10 NCVXQP5:1000 ORTHRDS2:500
    READING1:500 SINROSNB:1000 SREADIN3:500 TRAINH:201 ZAMB2:10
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


def _listed(names: str) -> list[Node]:
    entries = (entry.split(":") for entry in names.split())
    return [_cutest(name, *map(int, sizes)) for name, *sizes in entries]


def _sampled(*held_out: bool) -> list[Node]:
    return [{"option": "sampled", "name": n} for n in CATALOGUE if (n in HELD_OUT) in held_out]


def _large(*held_out: bool) -> list[Node]:
    names = (name for name in large.MODELS if (name in large.HELD_OUT) in held_out)
    return [{"option": "large", "name": name} for name in names]


def _costly(*held_out: bool) -> list[Node]:
    names = (name for name in costly.CATALOGUE if (name in costly.HELD_OUT) in held_out)
    return [{"option": "costly", "name": name} for name in names]


def _studies(*held_out: bool) -> list[Node]:
    names = (name for name in studies.CATALOGUE if (name in studies.HELD_OUT) in held_out)
    return [{"option": "study", "name": name} for name in names]


_SUITES: dict[str, Callable[[], list[Node]]] = {
    "smoke": lambda: [{"option": name} for name in _SMOKE],
    "general": _general,
    "equality_bounds": lambda: _general("m_ub"),
    "equality": lambda: _general("m_ub", "mb"),
    "adswitch": lambda: _listed(_ADSWITCH),
    "sampled": lambda: _sampled(False, True),
    "sampled_tuning": lambda: _sampled(False),
    "sampled_held_out": lambda: _sampled(True),
    "large": lambda: _large(False, True),
    "cutest_large": lambda: _listed(_CUTEST_TUNING + _CUTEST_HELD_OUT),
    "cutest_large_held_out": lambda: _listed(_CUTEST_HELD_OUT),
    "sampled_constraints": lambda: [n for n in _sampled(False, True) if n["name"] in CONSTRAINED],
    "costly": lambda: _costly(False, True),
    "costly_tuning": lambda: _costly(False),
    "costly_held_out": lambda: _costly(True),
    "studies": lambda: _studies(False, True),
    "studies_tuning": lambda: _studies(False),
    "studies_held_out": lambda: _studies(True),
}
SUITES = tuple(_SUITES)


def suite(name: str) -> list[Node]:
    """The problems of a suite. Those from CUTEst need the extra ``cutest`` to run."""
    if name not in _SUITES:
        raise unknown("suite", name, SUITES)
    return _SUITES[name]()
