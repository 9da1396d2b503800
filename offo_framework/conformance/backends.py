"""A back end on its own: the router would hide its wrong answers by falling back."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import fields
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework import registry
from offo_framework.arrays import dense, norm
from offo_framework.conformance.failure import Failure, raised
from offo_framework.subproblems.backend import Backend, Factors, Infeasible
from offo_framework.subproblems.program import Program, Solution
from offo_framework.subproblems.router import TOLERABLE

KINDS = frozenset({"lp", "projection", "qp", "kkt"})

# The programs that a back end is tried on are our own choice.

#: The number of variables in each.
VARIABLES = 6
#: The numbers of equality and inequality rows.
SHAPES = ((2, 0), (1, 3), (0, 0))
#: How many programs of one shape share a ``memory``, as in a run.
SEQUENCE = 4


def failures(config: Mapping[str, Any]) -> Iterator[Failure]:
    backend = registry.build("backend", config)
    if not isinstance(backend, Backend):
        yield Failure("interface", "it must be a subclass of offo_framework.plugin.Backend.")
    elif not backend.kinds or not set(backend.kinds) <= KINDS:
        yield Failure("interface", f"`kinds` must be a set of some of {', '.join(sorted(KINDS))}.")
    else:
        for kind in sorted(backend.kinds):
            yield from _kkt_failures(backend) if kind == "kkt" else _kind_failures(backend, kind)


def _kkt_failures(backend: Backend) -> Iterator[Failure]:
    """Quasi-definite matrices of one pattern, which need no pivoting."""
    rng, memory = np.random.default_rng(0), dict[str, Any]()
    for count in range(1, SEQUENCE + 1):
        program = _program(rng, "qp", *SHAPES[0], sparse=False)
        rows, where = program.rows, f"matrix {count} of a sequence"
        matrix = np.block([[program.hessian, rows.T], [rows, -np.eye(len(rows))]])
        upper, right = sp.csc_matrix(np.triu(matrix)), rng.normal(size=len(matrix))
        try:
            factors = backend.factorize(upper, memory)
            solution = factors.solve(right.copy()) if isinstance(factors, Factors) else None
        except Exception as error:
            yield raised(error).at(where)
            continue
        if not np.array_equal(upper.toarray(), np.triu(matrix)):
            yield Failure("pure", "factorize() changed the matrix. Work on a copy.").at(where)
        if factors is None or solution is None:
            yield Failure("answers", f"factorize() returned {factors!r:.60}.").at(where)
        elif factors.negative != len(rows):
            text = f"it counts {factors.negative} negative eigenvalues, not {len(rows)}."
            yield Failure("answers", text).at(where)
        elif not (miss := norm(matrix @ solution - right)) < TOLERABLE:
            yield Failure("answers", f"the solution misses its equations by {miss:.2g}.").at(where)


def _kind_failures(backend: Backend, kind: str) -> Iterator[Failure]:
    rng, answered = np.random.default_rng(0), False
    for (equalities, inequalities), sparse in product(SHAPES, (False, True)):
        memory: dict[str, Any] = {}
        for count in range(1, SEQUENCE + 1):
            program = _program(rng, kind, equalities, inequalities, sparse)
            where = (
                f"{kind} {count} of a sequence with {equalities} equalities, {inequalities} "
                f"inequalities and {'sparse' if sparse else 'dense'} matrices"
            )
            given = deepcopy(program)
            try:
                solution = backend.solve(given, memory) if backend.takes(given) else None
            except Infeasible:
                yield Failure("answers", "it calls a feasible program infeasible.").at(where)
            except Exception as error:
                yield raised(error).at(where)
            else:
                answered |= solution is not None
                yield from (found.at(where) for found in _faults(program, given, solution))
    if not answered:
        yield Failure("answers", f"it declares the kind '{kind}', but answers no such program.")


def _faults(program: Program, given: Program, solution: Any) -> Iterator[Failure]:
    for field in fields(Program):
        before, after = getattr(program, field.name), getattr(given, field.name)
        if np.ndim(before) and not np.array_equal(dense(before), dense(after)):
            yield Failure("pure", f"solve() changed program.{field.name}. Work on a copy.")
    if solution is None:
        return
    m, n = program.rows.shape
    if not isinstance(solution, Solution):
        yield Failure("interface", f"solve() returned {solution!r:.60}, not Solution or None.")
    elif (np.shape(solution.step), np.shape(solution.multipliers)) != ((n,), (m,)):
        yield Failure("interface", f"the Solution needs {n} entries in step and {m} multipliers.")
    elif (error := program.error(solution)) >= TOLERABLE:
        text = f"the answer misses the optimality conditions by {error:.2g}."
        if program.error(Solution(solution.step, -solution.multipliers)) < TOLERABLE:
            text += " Change the multipliers' sign: they are positive at an upper bound."
        yield Failure("answers", text)


def _program(
    rng: np.random.Generator, kind: str, equalities: int, inequalities: int, sparse: bool
) -> Program:
    """Feasible and bounded, with one-sided rows, and free variables unless it is an LP."""
    n, m = VARIABLES, equalities + inequalities
    rows, root = rng.normal(size=(m, n)), rng.normal(size=(n, n))
    matrix = sp.csr_array if sparse else np.array
    hessian = {
        "lp": None,
        "projection": rng.uniform(0.5, 2.0, n),
        "qp": matrix(root @ root.T / n + 0.5 * np.eye(n)),
    }[kind]
    values = rows @ rng.uniform(-0.3, 0.3, n)
    below = np.concatenate([np.zeros(equalities), np.resize([0.2, np.inf], inequalities)])
    above = np.concatenate([np.zeros(equalities), np.resize([0.2, 0.2, np.inf], inequalities)])
    room = np.resize([0.5, 0.5 if kind == "lp" else np.inf], n)
    limits = values - below, values + above, -room, room
    return Program(2 * rng.normal(size=n), hessian, matrix(rows), *limits).normalized()[0]
