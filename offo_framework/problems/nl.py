"""``problem=nl``: a model that Pyomo, AMPL or JuMP wrote as a text ``.nl`` file.

CasADi reads the expressions. This module first checks what CasADi would misread in silence: a
file cut short, integer variables, several objectives and the objective's sense. The format is
described in D. M. Gay, *Writing .nl Files* (2005).
"""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from offo_framework import files
from offo_framework.errors import UsageError
from offo_framework.problems.extras import require
from offo_framework.problems.problem import Problem
from offo_framework.registry import register

HEADER_LINES = 10


@register("problem", "nl")
def from_nl(path: str | os.PathLike[str]) -> Problem:
    """A model in a ``.nl`` file, from Pyomo, AMPL or JuMP.

    The variables keep the file's order. Constraints are named by a ``.row`` file beside it.
    """
    require("casadi", extra="nl", purpose="Reading a .nl file")
    import casadi

    from offo_framework.problems import compiled

    file = Path(str(path)).expanduser()
    lines = _lines(file)
    _check(file, lines)
    read = _import(file, lines)
    objective = read.f if read.f.numel() else casadi.MX(0.0)
    outputs = [objective, casadi.vertcat(casadi.MX(0, 1), *read.g)]
    model = casadi.Function("model", [casadi.vertcat(*read.x)], outputs).expand()
    return Problem(
        name=file.stem,
        x0=read.x_init,
        lower=np.array(read.x_lb),
        upper=np.array(read.x_ub),
        constraint_lower=np.array(read.g_lb),
        constraint_upper=np.array(read.g_ub),
        constraint_names=_names(file.with_suffix(".row"), len(read.g)),
        linear=compiled.linear_rows(model),
        maximize=any(re.fullmatch(r"O0\s+1", line) for line in lines),  # CasADi has negated f
        **compiled.problem_fields(compiled.differentiate(model)),
    )


def _lines(file: Path) -> list[str]:
    """The file without comments, blank lines and suffixes, which CasADi does not take."""
    content = files.read(file, "problem.path").lstrip()
    if re.match(rb"b\d", content):
        raise UsageError(
            f"{file} is a binary .nl file. Write it as text: in AMPL, 'write g{file.stem};'."
        )
    if not re.match(rb"g\d", content):
        raise UsageError(f"{file} is not a .nl file: its first line should begin like 'g3 1 1 0'.")
    lines, in_suffix = [], False
    for raw in content.splitlines():
        line = raw.partition(b"#")[0].strip().decode("latin-1")
        if line[:1].isalpha():
            in_suffix = line[0] == "S"
            if in_suffix and line.split()[-1] in ("sosno", "sos"):
                raise UsageError(f"{file} has special ordered sets, which are not smooth.")
        if line and not in_suffix:
            lines.append(line)
    return lines


def _check(file: Path, lines: list[str]) -> None:
    damaged = UsageError(f"{file} is incomplete or damaged. Write it again from the model.")
    try:
        header = [[int(word) for word in line.split()] for line in lines[1:HEADER_LINES]]
        variables, constraints, objectives = header[0][:3]
        discrete, nonzeros = sum(header[5]), sum(header[6])
    except (IndexError, ValueError):
        raise damaged from None
    if discrete:
        raise UsageError(
            f"{file} has integer or binary variables ({discrete}), and this solver takes only "
            "continuous ones. Relax or fix them in the model."
        )
    if objectives > 1:
        raise UsageError(f"{file} has {objectives} objectives. Leave one active in the model.")
    # Count the segments, and the rows of numbers in those that the header gives a length.
    segments, rows, key = dict.fromkeys("CO", 0), dict.fromkeys("rbJG", 0), ""
    for line in lines[HEADER_LINES:]:
        if line[0].isalpha():
            key = line[0]
            segments[key] = segments.get(key, 0) + 1
        elif key in rows:
            rows[key] += key in "rb" or len(line.split()) == 2
    found = (segments["C"], segments["O"], rows["r"], rows["b"], rows["J"] + rows["G"])
    if not variables or found != (constraints, objectives, constraints, variables, nonzeros):
        raise damaged


def _import(file: Path, lines: list[str]) -> Any:
    import casadi

    builder = casadi.NlpBuilder()
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder) / "model.nl"
        clean.write_bytes("\n".join([*lines, ""]).encode("latin-1"))
        try:
            builder.import_nl(str(clean))
        except (RuntimeError, IndexError) as error:
            cause = re.sub(r"\S*\.[ch]pp:\d+:\s*", "", str(error).strip().splitlines()[-1])
            raise UsageError(f"CasADi cannot read {file}: {cause}") from None
    return builder


def _names(file: Path, count: int) -> list[str]:
    if not file.is_file():
        return []
    names = files.read(file, "problem.path").decode(errors="replace").splitlines()
    return names[:count] if count <= len(names) <= count + 1 else []
