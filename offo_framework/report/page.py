"""``report.html``: one file that needs no script and no network."""

import base64
import html
import io
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from offo_framework import files
from offo_framework.report.sheet import Sheet
from offo_framework.storage import formats

#: The files that a report may leave out. An earlier report's would then mislead.
_OPTIONAL = (
    *(f"figures/{kind}-[1-9]*-*.pdf" for kind in ("curves", "problems", "hits", "profiles")),
    *("figures/reliability.pdf", "figures/noise.pdf"),
    *(
        f"tables/{name}.{kind}"
        for name in ("ranking", "error-effects", "moved-points", "inert", "identical")
        for kind in ("md", "tex")
    ),
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 1000px; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.7rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d0d7de; }
p, li { max-width: 48rem; }
li { margin: .4rem 0; }
nav a { margin-right: 1rem; color: #0563a8; white-space: nowrap; }
img { display: block; width: 100%; margin: 1rem 0; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; width: 100%; font-size: 13.5px; }
th, td { padding: .3rem .6rem; text-align: left; vertical-align: top; }
th { border-bottom: 2px solid #57606a; vertical-align: bottom; }
tbody tr:nth-child(even) { background: #f4f6f8; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
td.number { white-space: nowrap; }
"""


class Page:
    """Collects the page, and saves each figure and table beside it as it is added."""

    def __init__(self, folder: Path, title: str) -> None:
        self.folder, self.title = folder, html.escape(title)
        self.parts: list[str] = []
        self.links: list[str] = []
        self.written: set[Path] = set()

    def section(self, heading: str, text: str) -> None:
        anchor, heading = f"section-{len(self.links) + 1}", html.escape(heading)
        self.links.append(f'<a href="#{anchor}">{heading}</a>')
        self.parts.append(f'<h2 id="{anchor}">{heading}</h2>')
        self.text(text)

    def text(self, text: str, tag: str = "p") -> None:
        self.parts.append(f"<{tag}>{html.escape(text)}</{tag}>")

    def points(self, sentences: Sequence[str]) -> None:
        self.parts.append(f"<ul>{''.join(f'<li>{html.escape(s)}</li>' for s in sentences)}</ul>")

    def table(self, sheet: Sheet) -> None:
        formats.write_text(self._file(f"tables/{sheet.name}.md"), sheet.markdown())
        formats.write_text(self._file(f"tables/{sheet.name}.tex"), sheet.latex())
        self.parts.append(
            f'<div class="table">{sheet.html()}</div>' if sheet.rows else "<p>None.</p>"
        )

    def figure(self, name: str, figure: Figure, description: str) -> None:
        with files.replacing(self._file(f"figures/{name}.pdf")) as draft:
            figure.savefig(draft, format="pdf")
        figure.set_layout_engine("none")  # the layout just found serves again
        figure.savefig(image := io.BytesIO(), format="svg")
        source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
        self.parts.append(f'<img alt="{html.escape(description)}" src="{source}">')

    def write(self) -> None:
        lines = [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta name="format_version" content="{formats.FORMAT_VERSION}">',
            f"<title>{self.title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{self.title}</h1>\n<nav>{' '.join(self.links)}</nav>",
            *self.parts,
            "</body>\n</html>\n",
        ]
        formats.write_text(self.folder / "report.html", "\n".join(lines))
        for path in {path for name in _OPTIONAL for path in self.folder.glob(name)} - self.written:
            with files.writing(path):
                path.unlink()

    def _file(self, name: str) -> Path:
        self.written.add(path := self.folder / name)
        return path
