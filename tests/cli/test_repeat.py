"""A stored run knows what it rested on, and can be made again."""

from pathlib import Path

import pytest

MODEL = """
import numpy as np
from helper import WEIGHT
from offo_framework import Problem

def build():
    target = np.loadtxt("data.txt")
    return Problem(x0=[0, 0], objective=lambda x: WEIGHT * (x - target) @ (x - target),
                   gradient=lambda x: 2 * WEIGHT * (x - target))
"""
PLUGIN = """
from offo_framework.plugin import component, register

@register("stepsize", "{name}", rate=0.5)
class Mine(component("stepsize", "adagrad_norm")): ...
"""
KEYS = ("solver=adic", "stepsize=mine", "noise=additive", "stopping.max_gradients=50")
KEYS += ("problem=python", "problem.target=model.py:build", "tracking=none")


@pytest.fixture
def repeat(shell):
    Path("plugins").mkdir()
    for name in ("mine", "unused"):
        Path(f"plugins/{name}.py").write_text(PLUGIN.format(name=name))
    Path("model.py").write_text(MODEL)
    Path("helper.py").write_text("WEIGHT = 1.0")
    Path("data.txt").write_text("1 2")
    return lambda *words, **keys: shell.spawn(*words, module="offo_framework.repeat", **keys)


@pytest.mark.slow
def test_a_run(shell, repeat):
    shell.spawn(*KEYS, "hydra.run.dir=run")
    assert set(shell.result()["inputs"]) == {"plugins/mine.py", "model.py", "helper.py", "data.txt"}
    stored = Path("run/result.json").read_bytes()
    printed = repeat("run")
    assert "Nothing has changed" in printed and "the same, to the last bit" in printed
    Path("data.txt").write_text("1 3")
    printed = repeat("run")
    assert "data.txt has changed" in printed and "differs: x is" in printed
    assert Path("run/result.json").read_bytes() == stored and Path("run-repeat-2").is_dir()
    Path("helper.py").unlink()
    assert "helper.py is missing" in repeat("run", "--check")
    assert "neither" in repeat("plugins", status=2)


@pytest.mark.slow
def test_a_sweep(shell, repeat):
    command = (*KEYS, "seed=3", "seeds=2", "workers=1", "hydra.run.dir=out")
    shell.spawn(*command)
    Path("plugins/unused.py").write_text(PLUGIN.format(name="other"))
    printed = repeat("out", "--workers=1")
    assert "Nothing has changed" in printed and "in all 2 solves" in printed
    Path("helper.py").write_text("WEIGHT = 2.50")
    printed = repeat("out", "--workers=1")
    assert "helper.py has changed" in printed and "differs in 2 of 2 solves" in printed
    assert "0 already done" in shell.spawn(*command)
