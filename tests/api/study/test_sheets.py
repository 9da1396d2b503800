"""Runs out to a CSV file, and back as a spreadsheet saves it."""

import csv

import numpy as np
import pytest

from offo_framework import UsageError


def filled(study, path):
    study.ask(None)
    study.write_csv(path)
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        row["cost"] = row["cost"] or f"{(float(row['a']) - 1) ** 2 + float(row['b']) + 0.125:.6f}"
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def text(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def shortened(rows):
    return [rows[0], *([*r[:2], *(f"{float(v):.4f}" for v in r[2:4]), *r[4:]] for r in rows[1:])]


SAVED = {
    "windows": lambda rows: text(rows, end="\r\n").encode("utf-8-sig"),
    "semicolons": lambda rows: text(rows, ";").replace(".", ",").encode(),
    "unicode text": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "sorted": lambda rows: text([rows[0], *rows[:0:-1]]).encode(),
    "columns moved": lambda rows: text([["note", *row[::-1]] for row in rows]).encode(),
    "empty rows": lambda rows: (text(rows) + ",,,,,\n\n").encode(),
    "as shown": lambda rows: text(shortened(rows)).encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_saved_sheet_tells_what_the_clean_one_does(make, tmp_path, save):
    asked = []
    for name, form in (("clean.csv", lambda rows: text(rows).encode()), ("saved.csv", save)):
        rows = filled(study := make(), path := tmp_path / name)
        path.write_bytes(form(rows))
        assert (study.read_csv(path), study.read_csv(path)) == (len(rows) - 1, 0)
        asked.append(study.ask(None))
    assert asked[0] == asked[1] != []


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("cost", "12 kg", "line 4, has '12 kg' as 'cost'"),
        ("cost", "1,5", "line 4, has more cells"),
        ("a", "0.123", "line 4, has a = 0.123"),
        ("run", "999", "never asked for: 999"),
        ("run", "1", "an earlier line's run"),
    ],
)
def test_a_faulty_line_is_named_and_nothing_is_told(make, tmp_path, column, cell, message):
    rows = filled(study := make(), path := tmp_path / "runs.csv")
    rows[3][rows[0].index(column)] = cell
    path.write_text(text(rows))
    for action in (study.read_csv, study.write_csv):
        with pytest.raises(UsageError, match=message):
            action(path)
    assert len(study.pending) == len(rows) - 1 and path.read_text() == text(rows)


@pytest.mark.parametrize("top", ["My runs\na,b,cost", "A,B,Cost", "a,a,b,cost"])
def test_the_first_line_must_name_the_columns(make, tmp_path, top):
    (path := tmp_path / "runs.csv").write_text(f"{top}\n1,2,3\n")
    with pytest.raises(UsageError, match=r"needs one column 'a'.* in its first line"):
        make().read_csv(path)


def test_writing_again_keeps_what_was_typed(make, tmp_path):
    rows = filled(study := make(), path := tmp_path / "runs.csv")
    place = rows[0].index("cost")
    rows[1][place], rows[2][place] = "failed", ""
    path.write_text(text(rows))
    study.write_csv(path)
    assert [run.id for run in study.pending] == [2]
    with path.open(newline="", encoding="utf-8-sig") as file:
        costs = [row["cost"] for row in csv.DictReader(file)]
    assert costs[:2] == ["failed", ""] and float(costs[2]) == float(rows[3][place])


def test_a_whole_study_goes_through_one_sheet(make, tmp_path):
    study, path = make(), tmp_path / "runs.csv"
    while not study.finished:
        path.write_text(text(filled(study, path)))
        study.read_csv(path)
    assert np.allclose(study.result().x, [1, 0], atol=0.1)


def test_earlier_data_needs_no_run_numbers(make, tmp_path):
    (path := tmp_path / "last year.csv").write_text("b,a,cost\n1,2,3.5\n1,2,3.5\n2,2,failed\n")
    study = make()
    assert (study.read_csv(path), study.read_csv(path)) == (3, 0)
