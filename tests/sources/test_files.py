"""Problems from a user's files: .nl as Pyomo writes it, and Python."""

import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

from offo_framework import registry
from offo_framework.errors import UsageError
from offo_framework.sources import nl, python

ENCODINGS = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
MODEL = """
from dataclasses import dataclass
from neighbour_of_model import TARGET  # café

@dataclass
class Weights:
    scale: "float"

def build(scale=1.0):
    return {
        "fun": lambda x: Weights(scale).scale * (x[0] - TARGET) ** 2,
        "x0": [0],
        "constraints": {"type": "ineq", "fun": lambda x: 2 - x[0]},
    }

def nothing():
    pass

def misspelt():
    return {"x0": [0], "bound": [(0, 1)]}

def broken():
    raise KeyError("mine")

if __name__ == "__main__":
    raise SystemExit
"""


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 5), initialize=lambda m, i: 1.0 + i)
    m.shared = pyo.Expression(expr=pyo.exp(m.x[0]) * m.x[1] + 2 * m.x[2])
    m.profit = pyo.Objective(expr=m.shared - m.x[2] ** 2 + 3, sense=pyo.maximize)
    m.band = pyo.Constraint(expr=(1, m.shared + pyo.tanh(m.x[1]), 9))
    m.budget = pyo.Constraint(expr=m.x[0] + 3 * m.x[2] == 2)
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.priority[m.x[0]] = 3
    return m


def written(m, folder):
    path = folder / "modèle final.nl"
    m.write(str(path), io_options={"symbolic_solver_labels": True})
    return path


def resave(path, encoding, newline):
    path.write_bytes(path.read_text("utf-8").replace("\n", newline).encode(encoding))


@pytest.mark.parametrize(("encoding", "newline"), ENCODINGS)
def test_nl_gives_pyomos_values(tmp_path, encoding, newline):
    m = model()
    path = written(m, tmp_path)
    resave(path, encoding, newline)
    problem = registry.build("problem", {"option": "nl", "path": str(path)})
    assert problem.maximize and problem.x0.tolist() == [1, 2, 3]
    assert -problem.objective(problem.x0) == pytest.approx(pyo.value(m.profit))
    np.testing.assert_allclose(problem.gradient(problem.x0), [-2 * np.e, -np.e, 4])
    np.testing.assert_allclose(problem.constraints(problem.x0), [m.band(), m.budget()])
    assert problem.constraint_names == ("band", "budget")
    assert problem.linear.tolist() == [False, True]
    assert (problem.constraint_lower.tolist(), problem.constraint_upper.tolist()) == (
        [1, 2],
        [9, 2],
    )


@pytest.mark.parametrize("absent", [pyo.Objective, pyo.Constraint])
def test_nl_needs_neither_objective_nor_constraints(tmp_path, absent):
    m = model()
    for component in list(m.component_objects(absent)):
        component.deactivate()
    problem = nl.from_nl(written(m, tmp_path))
    assert (problem.m, problem.maximize) == ((2, False) if absent is pyo.Objective else (0, True))
    assert problem.gradient(problem.x0).any() == problem.maximize


@pytest.mark.parametrize("domain", [pyo.Integers, pyo.Binary])
def test_nl_refuses_integers(tmp_path, domain):
    m = model()
    m.x[0].domain = domain
    with pytest.raises(UsageError, match="integer or binary"):
        nl.from_nl(written(m, tmp_path))


def test_nl_refuses_a_file_cut_at_any_line(tmp_path):
    path = written(model(), tmp_path)
    lines = path.read_text("utf-8").splitlines(keepends=True)
    for count in range(1, len(lines)):
        path.write_text("".join(lines[:count]), "utf-8")
        with pytest.raises(UsageError, match="incomplete"):
            nl.from_nl(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: b"b" + content[1:], "damaged"),
        (lambda content: b"var x;", "not a .nl file"),
        (lambda content: content.replace(b"o37", b"o74"), "the operator o74"),
        (lambda content: content.decode().encode("utf-16-le"), "UTF-16"),
    ],
)
def test_nl_names_what_it_cannot_read(tmp_path, change, message):
    path = written(model(), tmp_path)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(UsageError, match=message):
        nl.from_nl(path)


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)  # so that the search path is put back afterwards
    folder = tmp_path / "mes modèles"
    folder.mkdir()
    (folder / "neighbour_of_model.py").write_text("TARGET = 3")
    (folder / "model.py").write_text(MODEL, "utf-8")
    return folder / "model.py"


@pytest.mark.parametrize(("encoding", "newline"), ENCODINGS)
def test_python_builds_from_a_file(script, encoding, newline):
    resave(script, encoding, newline)
    problem = registry.build(
        "problem", {"option": "python", "target": f"{script}:build", "args": [2]}
    )
    assert problem.gradient(problem.x0) == pytest.approx([-12])
    assert problem.constraints(problem.x0) == [2]


def test_python_builds_from_a_module():
    assert python.from_python("offo_framework.benchmarks.builtin.classic:hs71").n == 4


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("{}", "like model.py:build"),
        ("{}:biuld", "Did you mean 'build'"),
        ("{}x.py:build", "cannot read"),
        ("{}:nothing", "not NoneType"),
        ("{}:misspelt", "Did you mean 'bounds'"),
        ("{}:Weights", "problem.args"),
        ("no_such_model:build", "write no_such_model.py"),
    ],
)
def test_python_says_what_is_wrong(script, target, message):
    with pytest.raises(UsageError, match=message):
        python.from_python(target.format(script))


def test_python_lets_the_users_exception_through(script):
    with pytest.raises(KeyError, match="mine"):
        python.from_python(f"{script}:broken")


def test_a_large_model_is_differentiated_in_little_memory():
    """In a process of its own, whose peak is then this model's."""
    code = (
        "import casadi; from offo_framework.sources.compiled import differentiate;"
        "x = casadi.SX.sym('x', 20_000);"
        "differentiate(casadi.Function('model', [x], [casadi.sumsqr(x), casadi.diff(x)]));"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    if sys.platform != "linux":
        pytest.skip("reads the peak from /proc")
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert int(done.stdout) < 600_000, done.stderr  # kB
