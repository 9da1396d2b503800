import subprocess
import sys
from pathlib import Path

import pytest

from offo_framework.assembly.discovery import load_folder
from offo_framework.errors import UsageError

PLUGIN = """
from offo_framework import Problem, register

@register("problem", "{name}")
def bowl(centre: float = 1.0):
    return Problem(x0=[0.0], gradient=lambda x: x - centre)
"""
PRESET = """\
# @package _global_
defaults:
  - adic
  - override /tangential: lp
  - _self_
stepsize:
  rate: 0.5
"""


def write(path, text, encoding="utf-8"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(text.replace("\n", "\r\n").encode(encoding))


def python(code):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout


@pytest.mark.slow
def test_the_command_loads_the_plugins_folder_and_says_so(shell):
    write("plugins/bowl.py", PLUGIN.format(name="bowl"), "utf-8-sig")
    write("plugins/marked.yaml", PRESET, "utf-8-sig")
    write("plugins/wide.yaml", PRESET, "utf-16")
    write("plugins/test_bowl.py", "raise SystemExit")
    sweep = ("-m", "solver=marked,wide", "hydra.sweep.dir=out", "tracking=none")
    printed = shell.spawn(*sweep, "problem=bowl", "problem.centre=4")
    assert "bowl.py: problem=bowl" in printed and "wide.yaml: solver=wide" in printed
    for job, name in enumerate(("marked", "wide")):
        result = shell.result(f"out/{job}")
        config = result["config"]
        assert result["solver"] == name and result["x"] == pytest.approx([4], abs=1e-4)
        assert (config["tangential"]["option"], config["stepsize"]["rate"]) == ("lp", 0.5)
        assert config["switching"]["option"] == "adic"

    write("plugins/bowl.py", PLUGIN.format(name="bowl").replace("x - centre", "x + centre"))
    shell.spawn(*sweep, "problem=bowl", "problem.centre=4")
    assert shell.result("out/0")["x"] == pytest.approx([-4], abs=1e-4)


@pytest.mark.slow
def test_an_installed_plugin_reaches_the_library_and_the_workers(shell, monkeypatch):
    write("site/outside/__init__.py", PLUGIN.format(name="dish"))
    write("site/outside/presets/theirs.yaml", PRESET)
    write("site/outside-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: outside\nVersion: 1\n")
    write("site/outside-1.dist-info/entry_points.txt", "[offo_framework.plugins]\nout = outside\n")
    monkeypatch.setenv("PYTHONPATH", str(Path("site").resolve()), prepend=":")
    shell.spawn("solver=theirs", "suite=[dish]", "hydra.run.dir=out", "tracking=none")
    assert [(row["solver"], row["solved"]) for row in shell.rows()] == [("theirs", "True")]

    write("plugins/trap.py", "open('ran', 'w')")
    call = "minimize(None, [0.0], jac=lambda x: x - 2, method='theirs')"
    assert python(f"from offo_framework import minimize; print({call}.x.round(3))") == "[2.]\n"
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("syntax.py", "def f(:\n", "SyntaxError"),
        ("lacking.py", "\nimport not_a_module\n", "line 2"),
        ("quits.py", "raise SystemExit(0)", "SystemExit"),
        ("clash.py", PLUGIN.format(name="hs71"), "classic.py already defines"),
        ("adic.yaml", PRESET, "Rename it"),
        ("short.yml", PRESET, "short.yaml"),
    ],
)
def test_a_broken_plugin_is_named(tmp_path, monkeypatch, name, text, cause):
    monkeypatch.setattr(sys, "path", sys.path[:])
    write(tmp_path / name, text)
    with pytest.raises(UsageError) as caught:
        load_folder(tmp_path)
    assert str(tmp_path / name) in str(caught.value) and cause in str(caught.value)


@pytest.mark.slow
def test_a_broken_preset_is_named(shell):
    write("mine/odd.yaml", PRESET.replace(": lp", ": projektion"))
    printed = shell.spawn("plugins=mine", "solver=odd", status=2)
    assert "odd.yaml cannot be used" in printed and "Did you mean 'projection'" in printed
