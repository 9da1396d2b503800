"""The manual's Python examples run as written, its commands work, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def pages_with(pattern, pages=PAGES):
    found = {page: re.findall(pattern, page.read_text("utf-8")) for page in pages}
    return [pytest.param(page, hits, id=page.name) for page, hits in found.items() if hits]


@pytest.mark.slow
@pytest.mark.parametrize(("page", "blocks"), pages_with(r"(?ms)^```python\n(.*?)^```"))
def test_python_examples(page, blocks, tmp_path):
    program = "\n".join(blocks)
    for extra in re.findall(r"\b(?:import |from[ _])(jax|torch)\b", program):
        pytest.importorskip(extra)
    (tmp_path / "page.py").write_text(program, "utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "commands"),
    pages_with(r"(?m)^python -m offo_framework (.*)", sorted((ROOT / "docs/methods").glob("*.md"))),
)
def test_the_methods_commands(page, commands, tmp_path):
    for command in commands:
        brief = ["tracking=none", "stopping.max_iterations=20"]
        arguments = [sys.executable, "-m", "offo_framework", *shlex.split(command), *brief]
        done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


def anchors(page):
    """The names that GitHub gives to the page's headings."""
    prose = re.sub(r"(?ms)^```.*?^```", "", page.read_text("utf-8"))
    headings = re.findall(r"(?m)^#+ (.*)", prose)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(("page", "links"), pages_with(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)"))
def test_links(page, links):
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
