"""The tutorials' files and commands, as written, in an empty folder."""

import json
import re
import runpy
import shlex
import shutil

import numpy as np
import pytest
import yaml

from offo_framework import IncompatibleError, registry, solve
from offo_framework.assembly import assemble, compose
from offo_framework.assembly.compose import DEFAULT_OPTIONS
from offo_framework.assembly.discovery import load_folder
from offo_framework.components.stopping.paper import RULES
from offo_framework.report.build import build_report


def section(root, title):
    text = (root / "docs" / "plugins.md").read_text("utf-8")
    return text.split(f"\n## {title}\n")[1].split("\n## ")[0]


def blocks(root, title="Tutorial"):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", section(root, title))


def write(work, body):
    file = work / body.splitlines()[0].removeprefix("# ")
    file.parent.mkdir(exist_ok=True)
    file.write_text(body, "utf-8")


@pytest.mark.slow
def test_the_tutorial(root, work, python, install):
    printed = []
    for language, body in blocks(root):
        if language == "bash":
            for program, *arguments in map(shlex.split, body.splitlines()):
                if program == "python":
                    printed.append(python(*arguments))
                elif program == "mv":
                    (work / arguments[0]).rename(work / arguments[1])
                else:
                    assert [program, *arguments] == ["pip", "install", "."]
                    install(work)
        elif language != "python":
            write(work, body)

    single, tested, sweep, installed = printed
    assert "stepsize=diminishing" in single
    assert "1 passed" in tested
    assert "4 of 4 solved" in sweep
    assert "(installed)" in installed and "solver=patient" in installed
    first, last = (json.loads(f.read_text()) for f in sorted(work.glob("outputs/*/*/result.json")))
    assert first["success"] and last["success"]
    np.testing.assert_allclose(first["x"], [1.0, 4.743, 3.82115, 1.379408], atol=1e-3)
    np.testing.assert_allclose(last["x"], np.array([1, 2, 3]) / np.sqrt(14), atol=1e-4)

    checks = "[check(o) for o in ('solver=patient', 'problem=sphere', 'noise=dropout')]"
    python("-c", f"from offo_framework.conformance import check; {checks}")


@pytest.fixture
def researchers_page(root, work):
    """Writes the page's plugin, and returns the page."""
    page = (root / "docs" / "tutorials" / "researcher.md").read_text("utf-8")
    for body in re.findall(r"(?ms)^```py\n(.*?)^```", page):
        write(work, body)
    return page


@pytest.mark.slow
def test_the_researchers_tutorial(researchers_page, work, shell, monkeypatch):
    pytest.importorskip("optuna")
    monkeypatch.chdir(work)
    page, printed, findings = researchers_page, [], {}
    for program, flag, target, *rest in (
        shlex.split(line) + [""] * (line[:2] == "cp")
        for line in re.findall(r"(?m)^(?:python|cp) .*", page)
    ):
        if program == "cp":
            shutil.copy(flag, target)
        elif flag == "-c":
            exec(target, {})
        elif target == "offo_framework.report":
            build_report(work / rest[0], say=findings.setdefault(rest[0], []).append)
        elif target == "offo_framework":
            printed.append(shell("workers=1", *rest))
        else:
            printed.append(shell.spawn(*rest, module=target))
    assert "adagrad_norm" in printed[0] and "Nothing has changed" in printed[-1]

    report = (work / "study" / "report.html").read_text("utf-8")
    sections = re.findall(r"\*\*(.+?)\*\*", page)
    assert sections and [title for title in sections if f">{title}<" not in report] == []
    named = re.findall(r"`((?:figures|tables)/.+?)`", page)
    assert named and [name for name in named if not (work / "study" / name).exists()] == []
    found = " ".join(findings["study"])  # as the page reads them
    assert re.search(
        r"forgetful in place of adagrad_norm makes the true gap \S+ times larger", found
    )
    assert re.search(r"storm in place of single makes the true gap \S+ times smaller", found)
    best = yaml.safe_load((work / "tuning" / "optimization_results.yaml").read_text("utf-8"))
    tuned = compose("tuned")["stepsize"]
    assert {f"stepsize.{key}": tuned[key] for key in ("rate", "keep")} == best["best_params"]
    assert "of 2 by the true gap" in findings["test"][0]


def test_the_researchers_stepsize_is_adagrad_when_nothing_fades(researchers_page, work, builtin):
    load_folder(work / "plugins")
    ours = solve(builtin("hs71"), "adic", overrides=["stepsize=forgetful", "stepsize.keep=1"])
    published = solve(builtin("hs71"), "adic")
    assert ours.nit == published.nit
    np.testing.assert_allclose(ours.x, published.x, rtol=1e-12)


def test_the_library_example(root):
    (body,) = [body for language, body in blocks(root) if language == "python"]
    names = {"__name__": "__main__"}
    exec(body, names)
    assert names["result"].success
    np.testing.assert_allclose(names["result"].x, [2, 1], atol=0.02)


@pytest.fixture
def whole_method(root, work):
    """Writes that section's files, and returns its commands."""
    *files, (_, commands) = blocks(root, "A whole method")
    for _, body in files:
        write(work, body)
    return [shlex.split(line)[1:] for line in commands.splitlines()]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_whole_method(whole_method, work, python, monkeypatch):
    (*_, test_file), run = whole_method
    monkeypatch.chdir(work)
    runpy.run_path(test_file)["test_linearized"]()
    python(*run)
    (file,) = work.glob("outputs/*/*/result.json")
    result = json.loads(file.read_text())
    assert result["success"] and "slacks" not in result["choices"]
    np.testing.assert_allclose(result["x"], [1.0, 4.743, 3.82115, 1.379408], atol=1e-3)


@pytest.mark.parametrize("noise", [0.0, 0.25])
def test_every_option_runs_in_the_whole_method_or_is_refused(whole_method, work, builtin, noise):
    load_folder(work / "plugins")
    problem, ran = builtin("hs71", noise), set()
    for group in set(registry.METHOD_GROUPS) - {"backend"}:
        for name in registry.options(group):
            overrides = [f"{group}={name}", "stopping.max_iterations=5"]
            try:
                assemble(compose("linearized", overrides), problem)
            except IncompatibleError:
                continue
            assert np.isfinite(solve(problem, "linearized", overrides=overrides).x).all()
            ran.add(overrides[0])
    assert {"sampling=fixed", "stopping=paper"} <= ran and "stepsize=none" not in ran


def test_the_page_gives_each_default_and_paper_rule(root):
    for group, name in DEFAULT_OPTIONS.items():
        assert f"| `{group}` | `{name}` |" in section(root, "Interfaces")
    for rule in RULES:
        assert f"\n| `{rule}`" in section(root, "A whole method")
