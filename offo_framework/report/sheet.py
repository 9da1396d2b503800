"""A table, in HTML, Markdown and LaTeX. Whatever a cell holds stays text."""

import html
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from offo_framework.report.latex import tabular

Cell = str | int | float | None


class Figures(str):
    """Formatted numbers, which are aligned as numbers are."""


@dataclass(frozen=True)
class Sheet:
    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            styles = (' class="number"' if right else "" for right in self._numeric())
            pairs = zip(styles, map(html.escape, cells), strict=True)
            return (
                "<tr>" + "".join(f"<{tag}{style}>{text}</{tag}>" for style, text in pairs) + "</tr>"
            )

        head, *body = self._texts()
        rows = "\n".join(line(cells, "td") for cells in body)
        return f"<table><thead>{line(head, 'th')}</thead><tbody>\n{rows}\n</tbody></table>"

    def markdown(self) -> str:
        special = r"[\\`*\[\]<>|&$~]|\b_|_\b"
        texts = [[re.sub(special, r"\\\g<0>", text) for text in row] for row in self._texts()]
        layout = [
            (max(3, *map(len, column)), right)
            for column, right in zip(zip(*texts, strict=True), self._numeric(), strict=True)
        ]
        texts.insert(1, ["-" * (width - right) + ":" * right for width, right in layout])
        lines = (
            (t.rjust(w) if right else t.ljust(w) for t, (w, right) in zip(row, layout, strict=True))
            for row in texts
        )
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def latex(self) -> str:
        return tabular(self._texts(), self._numeric())

    def _texts(self) -> list[list[str]]:
        return [[_text(cell) for cell in row] for row in [self.header, *self.rows]]

    def _numeric(self) -> list[bool]:
        return [
            all(isinstance(row[index], int | float | Figures | None) for row in self.rows)
            for index in range(len(self.header))
        ]


def _text(cell: Cell) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    return f"{cell:.1f}" if isinstance(cell, float) else " ".join(str(cell).split())
