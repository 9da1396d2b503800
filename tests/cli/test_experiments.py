"""The files of ``conf/experiment/``, and the tables that a report makes of them."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from offo_framework.assembly import assemble, compose
from offo_framework.assembly.presets import CONF
from offo_framework.cli import report, usage
from offo_framework.report.experiments import experiments
from offo_framework.report.statistics import STATISTICS, Sample
from offo_framework.storage.table import read_table
from offo_framework.sweeps import problem_list

ROOT = Path(__file__).parents[2]
HERE = ("workers=1", "hydra.sweep.dir=out")
OWN = """\
# @package _global_
defaults:
  - override /solver: adic
  - override /stopping: paper
  - _self_
suite: [hs28, hs71]
seeds: 2
stopping: {max_iterations: 30}
experiment:
  title: My study
  verdict: solver
  exact_seeds: 1
  screen: 1
  paper: {reliability: {none: 12.5, gaussian5: 25}}
  by_problem: mine.csv
hydra: {sweeper: {params: {noise: "none, gaussian5"}}}
"""


def lines(folder="out"):
    (experiment,) = experiments(Path(folder), read_table(Path(folder)))
    sheet = experiment.summary()
    return [dict(zip(sheet.header, row, strict=True)) for row in sheet.rows]


@pytest.fixture
def own(shell):
    """Without noise, ADIC solves HS71 within 30 iterations, and not HS28."""
    Path("experiment").mkdir()
    Path("experiment/mine.yaml").write_text(OWN)
    Path("mine.csv").write_text("problem,noise,iterations\nhs71,none,77\nhs71,gaussian5,99\n")
    return "-m", "+experiment=mine", "--config-dir", "."


def read(name):
    """An experiment's file, and the keys that it sweeps."""
    content = yaml.safe_load((CONF / "experiment" / f"{name}.yaml").read_text("utf-8"))
    return content, content["hydra"].get("sweeper", {}).get("params", {})


def parsed(key, values):
    return usage.parse([f"{key}={values}"])[0]


@pytest.mark.parametrize("name", ["auto_ablation", "auto_ablation_exact", "stradic_ablation"])
def test_each_change_of_an_ablation_makes_another_method(name):
    changes = parsed("change", read(name)[1]["experiment.change"]).sweep_string_iterator()
    configs = [compose(name.partition("_")[0], change.strip("'")) for change in changes]
    assert len({repr(config) for config in configs}) == len(configs) > 5
    for config in configs:
        assemble(config)


@pytest.mark.slow
@pytest.mark.parametrize("name", usage.experiments())
def test_each_experiments_last_job_runs_and_is_documented(shell, name):
    content, swept = read(name)
    brief = ["seeds=1", "stopping.max_iterations=3"]
    last = (parsed(key, values) for key, values in swept.items())
    brief += [f"{each.key_or_group}={list(each.sweep_string_iterator())[-1]}" for each in last]
    printed = shell("-m", f"+experiment={name}", "suite=[hs28]", *brief, *HERE)
    assert content["experiment"]["title"] in printed
    assert not {row["status"] for row in shell.rows()} & {"error", "skipped", "hung", "crashed"}
    for statistic in content["experiment"].get("paper", ()):
        assert lines()[-1][f"{STATISTICS[statistic].heading}: paper"] is not None
    assert "stopping.max_iterations=3" in lines()[-1]["set by the command"]
    assert re.search(rf"`{name}`", (ROOT / "docs" / "published.md").read_text("utf-8"))


def test_the_listed_problems_exist():
    pytest.importorskip("optiprofiler")
    pytest.importorskip("casadi")
    folder = CONF / "experiment"
    large = yaml.safe_load((folder / "ir_section5_large.yaml").read_text("utf-8"))["suite"]
    assert list(problem_list.problems({"suite": large, "stride": 1})) == large
    names = set(problem_list.problems({"suite": "adswitch", "stride": 1}))
    for path in folder.glob("adswitch*.csv"):
        assert {r["problem"] for r in csv.DictReader(path.read_text().splitlines())} == names


def test_figure_4_follows_from_the_tables_behind_it():
    folder = CONF / "experiment"
    paper = yaml.safe_load((folder / "adswitch_figure4.yaml").read_text("utf-8"))
    paper = paper["experiment"]["paper"]
    rows = list(csv.DictReader((folder / "adswitch_figure4.csv").read_text().splitlines()))
    for noise, reliability in paper["reliability"].items():
        shares = [float(row["success"]) for row in rows if row["noise"] == noise]
        assert shares.count(0) == paper["all_fail"][noise]
        assert shares.count(1) == paper["all_succeed"][noise]
        assert 100 * sum(shares) / 71 == pytest.approx(reliability, abs=0.05)


@pytest.mark.slow
def test_an_own_experiment_screens_resumes_and_reports(shell, own, monkeypatch, capsys):
    shell(*own, *HERE)
    solves = [(row["noise"], row["problem"], row["seed"]) for row in shell.rows()]
    assert solves == [
        *(("none", "hs28", "0"), ("none", "hs71", "0")),
        *(("gaussian5", "hs71", "0"), ("gaussian5", "hs71", "1")),
    ]
    exact, noisy = lines()
    assert (exact["problems"], exact["solved %: paper"], exact["solved %: ours"]) == (
        *(1, "12.5", "100.0"),
    )
    assert (noisy["seeds"], noisy["solved %: paper"], noisy["time-outs %"]) == (2, "25.0", "0.0")
    assert shell(*own, *HERE).count("2 already done") == 2 and len(shell.lines()) == 4

    shell(*own, *HERE, "noise=none", "stopping.time_limit=0")
    assert lines()[-1]["time-outs %"] == "100.0"
    monkeypatch.setattr(sys, "argv", ["report", "out"])
    report.main()
    printed = capsys.readouterr().out
    assert "My study" in printed and "stopping.time_limit=0" in printed
    assert re.search(r"gaussian5 .* hs71 .* 99 ", Path("out/tables/mine-by-problem.md").read_text())


@pytest.mark.slow
def test_a_clusters_shards_make_one_line(shell, own):
    launch = "hydra/launcher=submitit_local", "shards=2", "hydra.sweep.dir=out", "tracking=none"
    assert "My study" in shell.spawn(*own, "noise=none", "experiment.screen=0", *launch)
    (line,) = lines()
    assert (line["problems"], line["solved %: paper"], line["solved %: ours"]) == (
        2,
        "12.5",
        "50.0",
    )


@pytest.mark.slow
def test_a_run_stops_and_counts_at_the_given_optimum(shell, own):
    """HS28's least value is 0. Each change of the file makes the solve run again."""
    keys = *own, *HERE, "noise=none", "experiment.screen=0", "suite=[hs28]", "solver=adswitch"
    keys = *keys, "stopping.optimality=0", "stopping.max_iterations=300"
    for optimum, feasibility, status in (
        (0, 1e-3, "interrupted"),
        (-1, 1e-3, "iteration_limit"),
        (0, -1, "iteration_limit"),
    ):
        Path("mine.csv").write_text(f"problem,optimum,feasibility\nhs28,{optimum},{feasibility}\n")
        shell(*keys)
        (row,), reached = shell.rows(), status == "interrupted"
        assert row["status"] == status
        assert lines()[0]["solved %: ours"] == ("100.0" if reached else "0.0")
        assert not reached or 1e-8 < float(row["objective"]) <= 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["+experiment=adic_tabel1"], "Did you mean 'adic_table1'"),
        (["experiment=adic_table1"], "+experiment=NAME"),
        (["+experiment=adic_table1", "+experiment.titel=x"], "Did you mean 'title'"),
        (["+experiment=adic_table1", "experiment.statistics=[reliabilty]"], "'reliability'"),
        (["+experiment=adic_table1", "experiment.statistics=solved"], "must be a list"),
        (["+experiment=adic_table1", "experiment.verdict=paper"], "judge, solver"),
        (["+experiment=adic_table2", "experiment.screen=-1"], "at least 0"),
        (["+experiment=adic_table1", "+experiment.by_problem=no.csv"], "no.csv"),
        (["+experiment=adic_table1", "+experiment.paper.solved=many"], "must hold numbers"),
        (["+experiment=auto_ablation", "experiment.change='hessian=bgfs'"], "'bfgs'"),
        (["+experiment=auto_ablation", "experiment.change='normal.escape=0'"], "'escapes'"),
    ],
)
def test_mistakes_are_named(shell, keys, message):
    assert message in shell("-m", *keys, "suite=[hs28]", *HERE, status=2)


def test_the_statistics_of_a_table_worked_by_hand():
    def solves(*figures):
        keys = "problem", "seed", "success", "iterations", "cpu_seconds", "objective", "violation"
        rows = [dict(zip(keys, row, strict=True)) for row in figures]
        return [r | {"status": "", "gradient_samples": r["iterations"]} for r in rows]

    base = solves(
        ("a", 0, True, 100, 9.0, 1.0, 0.0),
        ("a", 1, True, 100, 1.0, 1.0, 0.0),
        ("b", 0, True, 10, 1.0, 5.0, 0.0),
        ("b", 1, False, 10, 1.0, 5.0, 0.0),
    )
    other = solves(
        ("a", 0, True, 25, 1.0, 1.05, 0.0),
        ("a", 1, True, 1600, 1.5, 1.0, 0.0),
        ("b", 0, False, 10, 1.0, 9.0, 0.0),
        ("b", 1, False, 10, 1.0, 5.0, 1e-7),
    )
    expected = {
        **{"reliability": 50, "solved": 2, "solved_quickly": 1, "all_fail": 1, "all_succeed": 1},
        **{"area_by_iterations": 1 / 4, "area_by_time": (1 + 8.5 / 9) / 4, "samples": 2},
        **{"feasible": 75, "equivalent": 200 / 3, "twice_as_fast": 50, "twice_as_slow": 0},
    }
    sample = Sample(other, [base, other], "success")
    assert {name: STATISTICS[name].compute(sample) for name in expected} == pytest.approx(expected)


def test_the_script_on_acceleration_compares_both_merit_tests():
    pytest.importorskip("optiprofiler")
    pytest.importorskip("casadi")
    command = [sys.executable, ROOT / "experiments" / "acceleration.py", "--problems", "HS28"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert len(re.findall(r"allowed for +\| 1 +\| 1 ", done.stdout)) == 2


@pytest.mark.slow
def test_the_script_on_lucky_samples_caps_a_cell(shell):
    """HS28's gradient vanishes at its solution. HS77's does not, and has three free directions."""
    pytest.importorskip("optiprofiler")
    pytest.importorskip("casadi")
    keys = ("solver=adic", "stopping=paper", "stopping.max_iterations=1", "noise=gaussian50")
    shell("-m", *keys, "suite=[HS28,HS77]", *HERE)
    command = [sys.executable, ROOT / "experiments" / "lucky_samples.py", "out"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\| 0.00 +\| 50.00 +\| 50.00 ", done.stdout)
