"""The loop in the user's hands, and the study's file."""

import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from offo_framework import Integer, Mean, Probability, Quantile, UsageError


@pytest.mark.parametrize("count", [1, 4, None])
def test_asking_gives_the_answer_of_running(make, simulate, finish, count):
    told, ran = finish(make(), count=count), make().run(simulate)
    assert np.array_equal(told.x, ran.x) and (told.gap, told.nfev) == (ran.gap, ran.nfev)


def test_each_step_may_be_another_studys_on_the_same_file(make, simulate, tmp_path):
    path = tmp_path / "a folder" / "line.study"
    while runs := make(path=path).ask(None):
        assert not make(path=path).result().success
        for run in runs:
            make(path=path).tell(run.id, simulate(run.x, run.rng))
    assert make(path=path).finished
    assert np.array_equal(make(path=path).result().x, make().run(simulate).x)


def test_it_waits_for_answers_and_says_so(make):
    study = make()
    runs = study.ask(None)
    assert study.ask(3) == [] and study.pending == runs and not study.finished
    assert f"waits for {len(runs)}" in study.result().message


def test_a_larger_budget_goes_on_from_the_runs(make, simulate, tmp_path):
    first, calls = make(path=tmp_path / "s").run(simulate), []
    result = make(path=tmp_path / "s", budget=80).run(lambda *a: calls.append(a) or simulate(*a))
    assert 40 < result.nfev == first.nfev + len(calls) <= 80


def test_points_that_were_never_asked_for_inform_the_answer(make, simulate, finish):
    study, rng = make(budget=20), np.random.default_rng(0)
    for a, b in rng.uniform(0, 4, (150, 2)):
        study.tell(x := {"a": a, "b": b}, simulate(x, rng))
    result = finish(study)
    assert result.nfev <= 20 and result.gap < finish(make(budget=20)).gap


def test_points_may_be_told_between_any_two_batches(make, simulate):
    study, rng = make(), np.random.default_rng(0)
    while runs := study.ask(None):
        for run in runs:
            study.tell(run, simulate(run.x, run.rng))
        study.tell(x := {"a": rng.uniform(0, 4), "b": rng.uniform(0, 4)}, simulate(x, rng))
    assert study.result().x == pytest.approx([1, 2], abs=0.4)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"csot": 1.0}, "no output 'cost'. Is it 'csot'"),
        ({"cost": [1.0, 2.0]}, "must be one number"),
        ({"cost": "3"}, "must be one number"),
        (3.0, "a dict of its outputs"),
    ],
)
def test_a_refused_answer_leaves_its_run_open(make, outputs, message):
    (run,) = (study := make()).ask()
    with pytest.raises(UsageError, match=message):
        study.tell(run, outputs)
    assert study.pending == [run]
    study.tell(run, {"cost": 1.0})
    with pytest.raises(UsageError, match="already been told"):
        study.tell(run, {"cost": 2.0})


def test_a_misspelt_output_costs_no_run(make, simulate, tmp_path):
    with pytest.raises(UsageError, match="Is it 'cost'"):
        make(minimize=Mean("cots"), path=tmp_path / "s").run(simulate)
    calls = []
    result = make(path=tmp_path / "s").run(lambda *a: calls.append(a) or simulate(*a))
    assert len(calls) == result.nfev - 1
    assert np.array_equal(result.x, make().run(simulate).x)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {"a": 1, "bb": 1}}, "Did you mean 'b'"),
        ({"start": {"a": 9, "b": 1}}, "outside 0 to 4"),
        ({"variables": {"a": (0, 4), "b": (4, 0)}}, "lower bound of 'b'"),
        ({"variables": {"a": (0, 4), "b": Integer(0, 4.5)}}, "must be whole"),
        ({"variables": {"a": (0, None)}, "start": None}, "needs a start"),
        ({"maximize": Mean("cost")}, "either minimize or maximize"),
        ({"subject_to": [Mean("load")]}, "subject_to takes limits"),
        ({"subject_to": [lambda x: x["a"] <= 2]}, "at most 0"),
        ({"subject_to": [Probability("load", above=1) <= 1e-4]}, "budget of at least 50,000"),
        ({"minimize": Quantile("cost", 0.99)}, "budget of at least 500"),
        ({"budget": 5}, "at least 12 runs"),
        ({"budget": 40.5}, "whole number"),
        ({"options": {"confidnce": 0.9}}, "Did you mean 'confidence'"),
        ({"options": {"checkpoint": "a"}}, "argument path"),
    ],
)
def test_a_bad_definition_is_refused_at_once(make, changes, message):
    with pytest.raises(UsageError, match=message):
        make(**changes)


def test_a_file_of_something_else_is_refused_and_kept(make, simulate, tmp_path):
    (text := tmp_path / "notes.txt").write_text("my notes " * 50)
    with pytest.raises(UsageError, match="is no study"):
        make(path=text)
    assert text.read_text() == "my notes " * 50
    make(path=tmp_path / "s").run(simulate)
    with pytest.raises(UsageError, match="holds another study: its objective"):
        make(path=tmp_path / "s", minimize=Mean("load"))
    with closing(sqlite3.connect(tmp_path / "s")) as file, file:
        file.execute("UPDATE facts SET value = '2' WHERE name = 'format_version'")
    with pytest.raises(UsageError, match="version"):
        make(path=tmp_path / "s")


PROGRAM = """
import os, signal, sys, time
from offo_framework import Mean, Study

study = Study({"a": (0, 4)}, start={"a": 3}, minimize=Mean("cost"), budget=200, path="line.study",
              options={"gap": 0})
calls = 0

def simulate(x, rng):
    global calls
    with open("calls.txt", "a") as log:
        log.write(f"{x['a']} {rng.bit_generator.state['state']['state']}\\n")
    if (calls := calls + 1) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return {"cost": (x["a"] - rng.normal(1)) ** 2}

if sys.argv[1] == "run":
    study.run(simulate)
while not study.finished:
    for run in study.ask(2):
        study.tell(run, simulate(run.x, run.rng))
    time.sleep(0.001)
print(study.result().x[0])
"""


def start(folder, *arguments):
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-c", PROGRAM, *map(str, arguments)]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True)


def calls_in(folder):
    return (folder / "calls.txt").read_text().splitlines()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_kills_and_two_processes_lose_nothing_and_change_nothing(tmp_path):
    whole, killed, shared = (tmp_path / name for name in ("whole", "killed", "shared"))
    answer = start(whole, "run", 0).communicate()[0]
    for call in (17, 60):
        (process := start(killed, "run", call)).communicate()
        assert process.returncode == -signal.SIGKILL
    assert start(killed, "run", 0).communicate()[0] == answer != ""
    assert len(calls_in(killed)) == len(calls_in(whole)) + 2 <= 200
    both = [start(shared, "ask", 0) for _ in range(2)]
    assert [process.communicate()[0] for process in both] == [answer] * 2
    assert sorted(calls_in(shared)) == sorted(calls_in(whole))
