"""Input that would exhaust time or memory is refused, and the manual states each limit."""

import re
from pathlib import Path

import pytest

from offo_framework import files, registry
from offo_framework.assembly import preset_file, settings
from offo_framework.benchmarks.builtin import control, sizes
from offo_framework.benchmarks.cutest import collection
from offo_framework.cli import usage
from offo_framework.errors import UsageError
from offo_framework.problems import noise
from offo_framework.storage import formats
from offo_framework.sweeps import problem_list, sweep


def doubling(line):
    """Sixty lines that stand for 2⁶⁰ values."""
    return "a0: &a0 {x: 1}\n" + "".join(line.format(new=i + 1, old=i) for i in range(60))


@pytest.mark.parametrize(
    ("arguments", "limit"),
    [
        ("seeds=1e9", "seeds may be at most 100,000, not 1,000,000,000"),
        ("-m shards=1e9", "10,000"),
        ("-m seed=shuffle(range(1e9))", "10,000"),
        ("-m seed=range(50) perturb=range(0,1,0.1) noise=glob(gauss*) shards=6", "not 12,000"),
        ("-m seed=range(0,inf)", "endless"),
        ("-m seed=range(0,5,0)", "endless"),
        ("suite=general seeds=1e5", "1,000,000"),
        pytest.param(f"suite={'[' * 999}{']' * 999}", "32 levels", id="deep list"),
        pytest.param(f"+{'a.' * 999}a=1", "32 levels", id="deep key"),
    ],
)
def test_a_command_beyond_a_limit(shell, arguments, limit):
    printed = shell(*arguments.split(), status=2)
    assert limit in printed and "Traceback" not in printed


def test_too_many_workers():
    with pytest.raises(UsageError, match="4,096"):
        settings.number("workers", 1e9, 1)


def test_a_command_at_the_limit_is_split_into_its_shards():
    assert usage.for_hydra(["-m", "shards=1e4"]) == ["shards=1e4", "shard=range(10000)", "-m"]


@pytest.mark.parametrize(
    ("group", "node"),
    [
        *(("problem", {"option": name, "size": 1e9}) for name in ("control", "oscillator", "wide")),
        *(
            ("problem", {"option": "logistic", key: 1e9})
            for key in ("records", "features", "batch")
        ),
        ("problem", {"option": "cutest", "name": "LUKVLE1", "args": [1e9], "evaluator": "s2mpj"}),
        ("noise", {"option": "minibatch", "components": 1e9}),
    ],
)
def test_a_size_beyond_its_limit(group, node):
    with pytest.raises(UsageError, match=f"{group}.* may be at most"):
        registry.build(group, node)


def test_memory_that_runs_out_within_the_limits(shell, monkeypatch):
    monkeypatch.setattr(control, "MOST_VARIABLES", 10**18)  # more than any machine has
    printed = shell("problem=control", "problem.size=1e17", status=1)
    assert "out of memory" in printed and "Traceback" not in printed


@pytest.mark.parametrize(("name", "line"), [("list.txt", "hs71\n"), ("list.yaml", "- hs71\n")])
def test_a_suite_of_a_million_lines(tmp_path, name, line):
    (tmp_path / name).write_text(line * 10**6)
    with pytest.raises(UsageError, match="may be at most"):
        problem_list.problems({"suite": str(tmp_path / name), "stride": 1})


@pytest.mark.parametrize(
    "text",
    [
        pytest.param("- " * 5000, id="deep"),
        pytest.param("[" * 5000, id="deep in one line"),
        pytest.param("&loop [*loop]", id="loop"),
        pytest.param(doubling("a{new}: &a{new} [*a{old}, *a{old}]\n"), id="aliases"),
        pytest.param(doubling("a{new}: &a{new} {{<<: [*a{old}, *a{old}]}}\n"), id="merges"),
        pytest.param(f"[&a {'x' * 2000}{', *a' * 1000}]", id="long text"),
    ],
)
def test_yaml_that_is_deep_or_grows(text):
    with pytest.raises(UsageError, match=r"32 levels|aliases"):
        files.parse_yaml(text, "mine.yaml")


@pytest.mark.parametrize("parse", [files.parse_yaml, formats.parse_json])
def test_the_depth_that_is_allowed(parse):
    assert str(parse("[" * 32 + "1" + "]" * 32, "")) == "[" * 32 + "1" + "]" * 32
    for depth in (33, 5000):
        with pytest.raises(UsageError, match="32 levels"):
            parse("[" * depth + "]" * depth, "")


def test_the_manual_states_the_limits():
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
    section = page.partition("## Limits")[2].partition("\n## ")[0]
    stated = [int(text.replace(",", "")) for text in re.findall(r"\| ([\d,]+) \|", section)]
    assert sizes.MOST_VARIABLES == collection.MOST_SIZE == noise.MOST_COMPONENTS
    assert stated == [
        *(settings.MOST["seeds"], problem_list.MOST_PROBLEMS, sweep.MOST_SOLVES),
        *(settings.MOST_JOBS, settings.MOST["workers"], sizes.MOST_VARIABLES, sizes.MOST_ENTRIES),
        *(preset_file.MOST_CHARACTERS, files.MOST_YAML, problem_list.MOST_BYTES),
        *(files.MOST_BYTES, files.MOST_DEPTH),
    ]
