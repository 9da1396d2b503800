"""What ``disp`` shows while a run lasts."""

import io
import re
import sys

import numpy as np
import pytest

from offo_framework import minimize
from offo_framework.api import call, progress


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(call, "DELAY", 0.0)
    monkeypatch.setattr(progress, "BETWEEN_UPDATES", 0.0)
    monkeypatch.setattr(progress, "BETWEEN_LINES", 0.0)
    monkeypatch.setattr(progress, "GAP_SHARE", np.inf)


def simulate(disp):
    def fun(x, rng):
        return float(((x - rng.standard_normal(2)) ** 2).sum())

    return minimize(fun, [4.0, 3.0], options={"max_evaluations": 1500, "seed": 0, "disp": disp})


LINE = r"[\d,]+ calls, iteration \d+, f ~ [\d.]+, gap [\d.e-]+"


def test_a_log_gets_lines_and_the_run_is_the_same(capsys):
    shown = simulate(True)
    printed = capsys.readouterr()
    assert re.search(rf"\d+% of budget, \d+ s: {LINE}\n", printed.out) and not printed.err
    assert shown.x.tobytes() == simulate(False).x.tobytes()
    assert capsys.readouterr() == ("", "")


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_one_line_is_redrawn(kind, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    simulate(True)
    assert re.search(rf"\r *\d+% of budget \|.*\| .* {LINE}", stream.getvalue())
    assert "\n" not in stream.getvalue()
