"""A file that cannot be written is named, and costs no finished solve."""

import errno
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from offo_framework.report.build import build_report

SWEEP = ("-m", "suite=[hs28,hs35]", "workers=1", "hydra.sweep.dir=out")
FILES = {"result.json", "history.csv", "convergence.png"}


@pytest.fixture
def spare(shell, monkeypatch):
    """The system's folder for temporary files."""
    (folder := Path("temporary").resolve()).mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


pytestmark = pytest.mark.filterwarnings("ignore:os.fork")  # JAX's, though the child only execs


def with_room(size, *arguments):
    """What the command prints where no file may grow beyond so many bytes, as on a full disk."""
    resource = pytest.importorskip("resource")
    done = subprocess.run(
        [sys.executable, "-B", "-m", "offo_framework", *arguments, "tracking=none"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("name", sorted(FILES))
def test_a_run_saves_its_files_elsewhere(shell, spare, name):
    Path("run", name).mkdir(parents=True)
    printed = shell("hydra.run.dir=run", status=1)
    (folder,) = spare.iterdir()
    assert re.search(rf"Error: Cannot write \S*run/{name}: ", printed) and str(folder) in printed
    assert {path.name for path in folder.iterdir()} == FILES
    assert shell.result(folder)["judge"]["solved"] and not list(Path("run").glob("*.partial"))


@pytest.mark.slow
def test_a_sweeps_solve_does_too_and_keeps_its_row(shell, spare):
    Path("model.py").write_text(
        "import os\n"
        "def build():\n"
        "    os.makedirs('out/0/history.csv', exist_ok=True)\n"
        "    return {'fun': lambda x: x @ x, 'x0': [1.0], 'jac': lambda x: 2 * x}\n"
    )
    printed = shell("-m", "problem=python", "problem.target=model.py:build", "hydra.sweep.dir=out")
    (folder,) = spare.iterdir()
    assert "Warning: Cannot write" in printed and str(folder) in printed
    assert shell.result(folder)["success"] and shell.rows()[0]["status"] == "converged"


def test_without_any_room_a_run_still_shows_its_answer(spare):
    printed = with_room(20_000, "problem=wide", "problem.size=2000", "stopping.max_iterations=2")
    assert re.search(r"Error: Cannot write \S*result.json: File too large", printed)
    assert "and 1,994 more" in printed


def test_hydras_own_files_are_no_exception(spare):
    assert "Error: Cannot write the output: File too large." in with_room(100)


@pytest.mark.slow
def test_a_sweep_goes_on_once_there_is_room(shell):
    sweep = (*SWEEP, "seeds=20")
    printed = with_room(10_000, *sweep)
    assert re.search(r"Error: Cannot write \S*solves-\w+.jsonl: .* solves are kept", printed)
    kept = sum(line.endswith("}") for line in shell.lines())
    assert kept and f"40 of 40 solved, 0 false successes; {kept} already done" in shell(*sweep)


@pytest.mark.slow
def test_a_table_that_another_program_holds_open(shell, monkeypatch):
    replace = os.replace

    def as_on_windows(source, target):
        if Path(target).name == "results.csv":
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        replace(source, target)

    with monkeypatch.context() as held:
        held.setattr(os, "replace", as_on_windows)
        printed = shell(*SWEEP, status=1)
    assert "2 of 2 solved" in printed and "Every solve is saved" in printed
    assert re.search(r"Cannot write out/results.csv: Access is denied.*another program", printed)
    build_report(Path("out"))
    assert len(shell.rows()) == 2
