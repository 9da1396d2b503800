"""A table as a LaTeX ``tabular``, which compiles with no package, whatever its text."""

import re
import textwrap
from collections.abc import Sequence

_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
}
#: Those that pdfLaTeX cannot set in its default fonts.
_UNKNOWN = re.compile("[^ -~±À-ÏÑ-ÖØ-Ýß-ïñ-öø-ý]")
#: A column with a longer text is wrapped, and so is a longer heading of numbers.
_LONGEST_TEXT, _LONGEST_HEADING = 40, 8


def tabular(texts: Sequence[Sequence[str]], numeric: Sequence[bool]) -> str:
    """``texts`` starts with the headings."""
    columns, head = "", []
    for (heading, *cells), right in zip(zip(*texts, strict=True), numeric, strict=True):
        wrapped = max(map(len, cells), default=0) > _LONGEST_TEXT
        columns += "r" if right else r"p{0.35\linewidth}" if wrapped else "l"
        parts = textwrap.wrap(heading, _LONGEST_HEADING, break_long_words=False)
        stack = r"\\".join(rf"\strut {_escaped(part)}" for part in parts)
        head.append(rf"\shortstack[r]{{{stack}}}" if right and parts[1:] else _escaped(heading))
    first, *body = (
        " & ".join(row) + r" \\" for row in [head, *(map(_escaped, r) for r in texts[1:])]
    )
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", first, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(map(_character, text)))


def _character(character: str) -> str:
    """XeLaTeX and LuaLaTeX get any character, and pdfLaTeX the code of one that it lacks."""
    if not _UNKNOWN.match(character):
        return _ESCAPES.get(character, character)
    code = f"{{[U+{ord(character):04X}]}}"
    return (
        rf"\ifdefined\Umathchar {character}\else{code}\fi{{}}" if character.isprintable() else code
    )
