import csv
import math
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest, ttest_rel

from offo_framework.assembly import settings
from offo_framework.cli.hydra_store import compose_command, store_options
from offo_framework.errors import UsageError
from offo_framework.report import profiles, protocol
from offo_framework.report.build import build_report
from offo_framework.report.comparison import Comparison
from offo_framework.report.intervals import paired_change, reliability
from offo_framework.report.sheet import Sheet
from offo_framework.runs.solve import begin, build_problem
from offo_framework.storage.sweep_folder import Configuration
from offo_framework.storage.table import read_table

ODD = "=1+<script>alert(1)</script> $x^{$ 50% a_b|c \\input é"


def solve(problem, solved, cost=1, seed=0, **more):
    row = {"problem": problem, "seed": seed, "status": "converged" if solved else "stalled"}
    row |= {"solved": solved, "success": solved, "variables": 2, "judge_violation": 0.0}
    return row | dict.fromkeys(("iterations", "gradient_samples", "solve_seconds"), cost) | more


def save(folder, overrides, rows, name=None):
    store_options()
    config = settings.checked(compose_command(overrides))
    config["solver"]["name"] = name or config["solver"]["name"]
    configuration = Configuration.open(folder, config, [o.partition("=")[0] for o in overrides])
    for row in rows:
        configuration.append(row)
    return config


def compared(folder):
    return Comparison(read_table(folder), "solved")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def cells(path):
    lines = path.read_text(encoding="utf-8").splitlines()[2:]
    return [[cell.strip() for cell in line[1:-1].split(" | ")] for line in lines]


@pytest.mark.parametrize("solved", [0, 7, 20])
def test_the_interval_is_wilsons_and_repeated_seeds_do_not_narrow_it(solved):
    rows = [solve(index, index < solved, seed=seed) for index in range(20) for seed in range(3)]
    share = reliability([*rows, solve("other", False, status="skipped")], "solved")
    low, high = binomtest(solved, 20).proportion_ci(method="wilson")
    assert (share.value, share.low, share.high) == pytest.approx(
        (5 * solved, 100 * low, 100 * high)
    )


def test_an_effect_has_the_paired_t_interval():
    before, after = np.random.default_rng(0).random((2, 40)) < [[0.4], [0.7]]
    pairs = [(solve(i, before[i]), solve(i, after[i])) for i in range(40)]
    change = paired_change(pairs, "solved")
    expected = ttest_rel(100.0 * after, 100.0 * before).confidence_interval()
    assert (change.low, change.high) == pytest.approx(tuple(expected))


def test_profiles_of_a_worked_example():
    methods = {
        "a": [solve("p", True, 10), solve("q", True, 40), solve("r", False), solve("s", False)],
        "b": [solve("p", True, 200), solve("q", True, 10), solve("r", True, 6), solve("s", False)],
    }
    methods["b"].append(solve("only here", True))
    ratios = profiles.ratios(profiles.costs(methods, "iterations", "solved"))
    assert ratios["a"].tolist() == [1, 4, math.inf, math.inf]
    assert ratios["b"].tolist() == [20, 1, 1, math.inf]
    assert profiles.share_within(ratios["a"], np.array([1, 3.9, 4])).tolist() == [0.25, 0.25, 0.5]
    assert profiles.area(ratios["a"]) == pytest.approx((3 * 0.25 + 6 * 0.5) / 9)
    assert profiles.area(ratios["b"]) == 0.5
    assert profiles.costs(methods, "samples_per_variable", "solved")["b"][2] == 2


@pytest.mark.slow
def test_a_report_counts_what_the_folder_holds(tmp_path):
    claims = solve("r", False, success=True, status="converged", judge_violation=1.0)
    lost = {"problem": "s", "seed": 0, "status": "hung", "solved": False, "message": "No answer."}
    mixed = [solve("p", True, 4), solve("q", True, 4), claims, lost]
    save(tmp_path, ["solver=adic", "tangential=lp"], mixed)
    save(tmp_path, ["solver=adic", "tangential=projection"], [solve(p, True, 2) for p in "pqrs"])
    save(tmp_path, ["solver=adic", "noise=gaussian50"], [solve(p, p == "p") for p in "pqrs"])
    command = [sys.executable, "-m", "offo_framework.report", str(tmp_path)]
    subprocess.run(command, check=True, capture_output=True, timeout=200)

    first = cells(tmp_path / "tables" / "reliability.md")[0]
    assert first[:2] == ["none", "adic tangential=lp"]
    assert (first[4], first[6], first[7]) == ("50.0", "75.0", "25.0")
    effects = {row[0]: (row[4], row[6]) for row in cells(tmp_path / "tables" / "effects.md")}
    assert effects == {"tangential": ("+50.0", "0.50"), "noise": ("-75.0", "0.50")}
    causes = [row[2] for row in cells(tmp_path / "tables" / "failures.md")]
    assert causes == ["false success, not feasible", "hung", "stalled, not stationary"]
    texts = Page(tmp_path / "report.html").texts
    assert "Protocol" in texts and any(f"numpy {np.__version__}" in text for text in texts)
    figures = sorted((tmp_path / "figures").iterdir())
    assert len(figures) == 4 and all(f.read_bytes().startswith(b"%PDF") for f in figures)
    assert all(link.startswith(("data:", "#")) for link in Page(tmp_path / "report.html").links)


def test_the_protocol_says_what_each_method_was_given(tmp_path):
    rows = [solve(p, True, seed=seed, noisy=True) for p in "pq" for seed in (0, 1, 2, 7)]
    shared = ["noise=gaussian50", "withhold=[objective,hessian]", "perturb=0.1"]
    for solver in (["solver=adic"], ["solver=stradic"], ["solver=slsqp", "solver.batch=100"]):
        save(tmp_path, solver + shared, rows)
    ours, peer = protocol.solves_table(compared(tmp_path)).rows
    assert ours[1:5] == ["adic; stradic", "level=0.5", "2", "0 to 2, 7"]
    assert "perturbed by 0.1" in ours[5]
    assert (ours[6], peer[6]) == ("hessian, objective", "hessian")
    (peer,) = protocol.peers_table(compared(tmp_path)).rows
    assert peer[2:] == ["100", "quasi-Newton", "ftol=1e-12"]


@pytest.mark.parametrize(
    "overrides",
    [
        "solver=adic noise=gaussian50",
        "solver=adic stopping=paper noise=gaussian50",
        "solver=ir_sqp stopping=paper stopping.time_limit=inf stopping.max_gradients=1234567",
        "solver=slsqp stopping=paper stopping.max_iterations=50",
    ],
)
def test_the_protocol_gives_the_limits_that_a_solve_has(tmp_path, overrides):
    config = save(tmp_path, overrides.split(), [solve("p", True, noisy="noise" in overrides)])
    run = begin(config, build_problem(config))
    if "slsqp" in overrides:
        access = run.access
        limits = ["its own"] * 2 + [access.oracle.budget, access.max_iterations, access.time_limit]
    else:
        limits = [getattr(run.limits, key) for key in protocol.LIMITS]
    (row,) = protocol.limits_table(compared(tmp_path)).rows
    words = {"none": math.inf, "its own": "its own"}
    assert [words.get(cell) or float(cell.replace(",", "")) for cell in row[4:]] == limits


def test_the_protocol_of_a_stored_sweep_with_absent_plugins_and_mixed_versions(tmp_path):
    stored = Path(__file__).parents[1] / "formats" / "version_1" / "sweep"
    folder = shutil.copytree(stored, tmp_path / "sweep")
    (row,) = protocol.limits_table(compared(folder)).rows
    assert row[1:] == [
        "auto; ir_sqp",
        "exact",
        "default",
        "1e-06",
        "1e-07",
        "20,000",
        *["none"] * 2,
    ]

    path = read_table(folder).configurations[-1].folder / "configuration.json"
    text = path.read_text().replace('"default"', '"theirs"').replace("2.4.6", "2.0.0")
    path.write_text(text.replace('"time_limit": null', '"time_limit": 60'))
    _, row = protocol.limits_table(compared(folder)).rows
    assert row[1:] == ["ir_sqp", "exact", "theirs", *["its own"] * 4, "60"]
    first, second = protocol.versions(compared(folder))
    assert "for auto" in first and "numpy 2.4.6" in first
    assert "for ir_sqp" in second and "numpy 2.0.0" in second


def test_users_text_stays_text(tmp_path):
    save(tmp_path, [], [solve(ODD, False, status="error", message=ODD, objective=-1.5)], name=ODD)
    assert build_report(tmp_path, "solver").header[4] == "claimed %"
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags and ODD in page.texts
    with (tmp_path / "results.csv").open(encoding="utf-8", newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["problem"] == row["solver"] == f"'{ODD}" and row["objective"] == "-1.5"
    sheet = Sheet("odd", ["name"], [["[a_b] 5% & $\\x|<i>"]])
    assert r"{[}a\_b{]} 5\% \& \$\textbackslash{}x\textbar{}\textless{}i" in sheet.latex()
    assert r"\[a_b\] 5% \& \$\\x\|\<i\>" in sheet.markdown()


def test_a_sweep_with_nothing_attempted_still_has_a_report(tmp_path):
    save(tmp_path, [], [{"problem": "p", "seed": 0, "status": "skipped", "message": "Refused."}])
    assert build_report(tmp_path).rows[0][2:4] == [0, 1]


def test_the_wrong_folder_is_explained(tmp_path):
    with pytest.raises(UsageError, match="no solves"):
        build_report(tmp_path)
    save(tmp_path / "inner", [], [solve("p", True, format_version=2)])
    with pytest.raises(UsageError, match=r"Did you mean .*inner"):
        build_report(tmp_path)
    with pytest.raises(UsageError, match="Upgrade"):
        build_report(tmp_path / "inner")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
def test_any_text_compiles_in_latex(tmp_path):
    signs = [*map(chr, range(1, 0x180)), "λ ≤ ‖x‖ 中文", r"\input{missing}", "long " * 60]
    sheet = Sheet("signs", ["text", "a long heading, in %"], [[sign, 1.0] for sign in signs])
    page = rf"\documentclass{{article}}\begin{{document}}{sheet.latex()}\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-500:]
    assert b"Overfull \\hbox" not in done.stdout
