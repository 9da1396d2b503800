"""The manual's commands and the experiment scripts run, on small budgets."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from offo_framework.assembly import settings
from offo_framework.report.build import build_report

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["command-line.md", "sweeps.md"])
def test_the_manuals_commands(shell, name):
    commands = re.findall(r"(?m)^python -m offo_framework(\.report)? (.*)", page(name))
    assert len(commands) > 5
    for is_report, arguments in commands:
        if is_report:
            assert len(build_report(Path(arguments)).rows) == 4
        elif not re.search(
            "launcher|sweeper|experiment=", arguments
        ):  # those have tests of their own
            shell(*shlex.split(arguments), "stopping.max_gradients=60", "workers=1")


@pytest.mark.slow
def test_the_reports_commands(shell):
    commands = re.findall(r"(?m)^python -m (offo_framework\S*) (.*)", page("report.md"))
    assert len(commands) > 1
    for module, arguments in commands:
        more = ["tracking=none", "stopping.max_gradients=60"] * (module == "offo_framework")
        shell.spawn(*shlex.split(arguments), *more, module=module)


@pytest.mark.slow
def test_the_commands_for_sampled_problems(shell):
    commands = re.findall(r"(?m)^python -m offo_framework (.*)", page("sampled.md"))
    assert commands
    for arguments in commands:
        shell(*shlex.split(arguments), "stopping.max_gradients=60", "workers=1")


@pytest.mark.slow
def test_every_key_and_stored_field_is_documented(shell):
    keys = page("command-line.md") + page("sweeps.md")
    assert [key for key in settings.defaults() if f"| `{key}` |" not in keys] == []
    shell("seeds=2", "workers=1", "hydra.run.dir=out")
    fields = [*shell.solve(), *shell.rows()[0], *shell.rows(name="curves.csv")[0]]
    assert [field for field in fields if f"`{field}`" not in page("formats.md")] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("sampled.py --problems newsvendor --only whole fixed_draws", "draws="),
        ("simulators.py --problems newsvendor --only defaults", "| 100.0%"),
        ("sampled_constraints.py --stride 99 --only defaults", "violation covers"),
    ],
)
def test_an_experiment_on_one_problem(shell, script, expected):
    name, *flags = script.split()
    command = [sys.executable, ROOT / "experiments" / name, *flags, "--seeds=1", "--workers=1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert expected in done.stdout
    statuses = {row["status"] for p in Path().rglob("results.csv") for row in shell.rows(p.parent)}
    assert statuses and not statuses & {"error", "hung", "crashed"}
