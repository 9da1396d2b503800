"""Problems written in JAX or PyTorch, differentiated by those libraries in double precision."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from offo_framework.arrays import Vector, clip, drawn_near, fits_dense
from offo_framework.errors import UsageError
from offo_framework.problems import batches, validation
from offo_framework.problems.derivative_check import MULTIPLIER_RANGE
from offo_framework.problems.differences import MOST_ENTRIES
from offo_framework.problems.problem import Problem
from offo_framework.problems.signatures import sampling_keywords
from offo_framework.sources.cut_graph import OFFSET, Probe, guarded
from offo_framework.sources.extras import require

Function = Callable[..., Any]


def from_jax(
    objective: Function,
    x0: Any,
    constraints: Function | None = None,
    *,
    jit: bool = True,
    check: bool = True,
    **fields: Any,
) -> Problem:
    """A problem whose functions are written in JAX. ``fields`` are those of ``Problem``.

    ``x0`` may be a pytree, and so may the bounds. The functions then get such a tree, and the
    problem's ``unflatten`` makes one of a result's ``x``.

    A function with a parameter ``key`` is one random draw, and is compiled and mapped over batches
    of PRNG keys. One with a parameter ``rng`` gets a NumPy generator, and is never compiled.
    ``constraints`` of that kind may also take ``batch_size``. Pass random ones beside exact ones as
    ``sample_constraints``.

    Pass ``jit=False`` if the functions branch on values. ``check=False`` accepts derivatives that
    contradict the values, as ``stop_gradient`` can.
    """
    require("jax", extra="jax", purpose="from_jax")
    from offo_framework.sources.jax_keys import takes_key
    from offo_framework.sources.jax_precision import allows_double
    from offo_framework.sources.jax_trees import Tree, is_vector

    tree, drawn = None, fields.pop("sample_constraints", None)
    if drawn is None and takes_key(constraints):
        drawn, constraints = constraints, None
    is_keyed = takes_key(objective) or takes_key(drawn)
    if not is_vector(x0) or (is_keyed and hasattr(x0, "_fields")):
        tree = Tree(x0)
        x0, objective, constraints = tree.x0, tree.function(objective), tree.function(constraints)
        drawn = drawn if "sample_jacobian" in fields else tree.function(drawn)
        for name, missing in (("lower", -np.inf), ("upper", np.inf)):
            fields[name] = tree.bound(name, fields.get(name), missing)

    functions = (each for each in (objective, constraints, drawn) if each and not takes_key(each))
    tried = [(_one_draw(each), jit and not sampling_keywords(each)) for each in functions]
    double, box = allows_double(tried, _near_start(x0, fields)), _box(x0, fields)
    if takes_key(objective):
        value, gradient = _by_keys(objective, box, jit, check, "the objective")
        fields = {"sample_objective": lambda x, rng: value(x, rng, 1).item()} | fields
        fields = {"sample_gradient": lambda *given: gradient(*given)[:, 0]} | fields
        objective = fields["sample_objective"]
        if (count := value(_near_start(x0, fields), np.random.default_rng(0), 1).size) != 1:
            raise UsageError(f"The objective must return one number, not {count}.")
    if takes_key(drawn):
        drawn, jacobian = _by_keys(drawn, box, jit, check, "sampled constraint {}")
        fields = {"sample_jacobian": jacobian} | fields
    fields |= {"sample_constraints": drawn} if drawn else {}
    library, eager = _Jax(jit, double), _Jax(False, double)
    problem = _problem(library, eager, objective, x0, constraints, check, fields)
    return problem if tree is None else tree.problem(problem)


def _by_keys(
    function: Function, box: Problem, jit: bool, check: bool, row_name: str
) -> tuple[Function, Function]:
    """The samplers of its values and of its Jacobian."""
    import jax

    from offo_framework.sources.jax_keys import sampler

    def vector(x: Any, key: Any) -> Any:
        return _Jax.flat(function(x, key=key))

    values, slopes = sampler(vector, jit), sampler(jax.jacrev(vector), jit)
    if check:
        first = (_one_sample(lambda x, rng, f=f: f(x, rng, 1)[0]) for f in (values, slopes))
        probe = Probe(next(first), next(first), box, nullcontext)
        slopes = guarded(slopes, probe, row_name.format, _Jax.advice)
    return values, slopes


def from_torch(
    objective: Function,
    x0: Any,
    constraints: Function | None = None,
    *,
    check: bool = True,
    **fields: Any,
) -> Problem:
    """A problem whose functions take a PyTorch tensor. ``fields`` are those of ``Problem``.

    An objective with a parameter ``rng`` is a random sample, given a NumPy generator. So are
    such ``constraints``, which may take ``batch_size``, and ``sample_constraints`` beside exact
    ones.
    ``check=False`` accepts derivatives that contradict the values, as ``detach`` can make them.
    """
    require("torch", extra="torch", purpose="from_torch")
    x0 = x0.detach().cpu().numpy() if hasattr(x0, "detach") else x0
    return _problem(_Torch(), _Torch(), objective, x0, constraints, check, fields)


class _Library(Protocol):
    #: What cuts a graph in this library, and what to write instead.
    advice: str

    def repeatable(self) -> AbstractContextManager[Any]:
        """Puts the library's global generator back afterwards."""

    def flat(self, value: Any) -> Any:
        """A scalar, an array or nested lists of those, as one vector of the library's."""

    def derivative(self, function: Function, order: int) -> Function:
        """A function on NumPy arrays: the value, or a derivative by the first argument."""

    def by_columns(self, function: Function) -> Function:
        """The same for a Jacobian, at the cost of one product for each variable."""


class _Jax:
    advice = "Look for stop_gradient, or a wrong custom_jvp or custom_vjp rule."

    def __init__(self, jit: bool, double: bool) -> None:
        import jax

        from offo_framework.sources.jax_precision import enable_x64

        self._jax, self._jit, self._precision = jax, jit, partial(enable_x64, double)

    def repeatable(self) -> AbstractContextManager[Any]:
        return nullcontext()

    @staticmethod
    def flat(value: Any) -> Any:
        from jax import numpy

        return numpy.concatenate([numpy.ravel(part) for part in _parts(value)]) * 1.0

    def derivative(self, function: Function, order: int) -> Function:
        jax = self._jax
        return self._on_arrays((function, jax.jacrev(function), jax.hessian(function))[order])

    def by_columns(self, function: Function) -> Function:
        return self._on_arrays(self._jax.jacfwd(function))

    def _on_arrays(self, derived: Function) -> Function:
        jax = self._jax
        compiled = jax.jit(derived) if self._jit else derived

        def call(x: Vector, *others: Any) -> Vector:
            with self._precision():
                point = np.asarray(x, dtype=float)
                return np.array(compiled(point if self._jit else jax.numpy.array(point), *others))

        return call


class _Torch:
    advice = (
        "The graph is cut by torch.tensor([...]) of computed parts (use torch.stack), by "
        ".detach(), .item(), .data, float(), no_grad, and by functions of math or NumPy."
    )

    def __init__(self) -> None:
        import torch

        self._torch = torch

    def repeatable(self) -> AbstractContextManager[Any]:
        return self._torch.random.fork_rng(devices=[])

    def flat(self, value: Any) -> Any:
        torch = self._torch
        parts = [torch.as_tensor(part, dtype=torch.float64).reshape(-1) for part in _parts(value)]
        return torch.cat(parts)

    def derivative(self, function: Function, order: int) -> Function:
        functional = self._torch.autograd.functional
        apply = (lambda of, point: of(point), functional.jacobian, functional.hessian)[order]

        def call(x: Vector, *others: Any) -> Vector:
            point = self._torch.from_numpy(np.array(x, dtype=float))
            return apply(lambda at: function(at, *others), point).detach().numpy()

        return call

    def by_columns(self, function: Function) -> Function:
        """The product of the transposed Jacobian with a vector is linear in that vector, and its
        derivatives are the columns. So the function runs once, and draws once."""
        torch = self._torch

        def gradient(output: Any, of: Any, **options: Any) -> Any:
            if not output.requires_grad:
                return torch.zeros_like(of)
            return torch.autograd.grad(output, of, materialize_grads=True, **options)[0]

        def call(x: Vector, *others: Any) -> Vector:
            point = torch.tensor(np.array(x, dtype=float), requires_grad=True)
            with torch.enable_grad():
                values = function(point, *others)
                weights = torch.zeros_like(values, requires_grad=True)
                pull = gradient(values @ weights, point, create_graph=True)
                columns = [gradient(entry, weights, retain_graph=True) for entry in pull]
            return torch.stack(columns, dim=1).detach().numpy()

        return call


def _parts(value: Any) -> Iterator[Any]:
    """The arrays and numbers in nested lists. To convert a list whole would cut PyTorch's graph."""
    if isinstance(value, list | tuple) and value:
        for part in value:
            yield from _parts(part)
    else:
        yield np.zeros(0) if isinstance(value, list | tuple) else value


def _one_draw(function: Function) -> Function:
    """A user's function in JAX, exact or sampled, as a vector that depends on x alone."""
    keywords = sampling_keywords(function)

    def call(x: Any) -> Any:
        given = {"rng": np.random.default_rng(0), "batch_size": 1}
        return _Jax.flat(function(x, **{key: given[key] for key in keywords}))

    return call


def _box(x0: Any, fields: dict[str, Any]) -> Problem:
    return Problem(x0=x0, objective=np.sum, lower=fields.get("lower"), upper=fields.get("upper"))


def _near_start(x0: Any, fields: dict[str, Any]) -> Vector:
    """The start itself is often a special point, such as 0, at which terms vanish."""
    box = _box(x0, fields)
    start = clip(box.x0, box.lower, box.upper)
    reach = OFFSET * np.where(start == 0, 1.0, np.abs(start))
    return drawn_near(start, reach, box.lower, box.upper, np.random.default_rng(0))


def _problem(
    library: _Library,
    eager: _Library,
    objective: Function,
    x0: Any,
    constraints: Function | None,
    check: bool,
    fields: dict[str, Any],
) -> Problem:
    x0, fields = validation.start(x0), dict(fields)
    if constraints is not None and sampling_keywords(constraints):
        if "sample_constraints" in fields:
            raise UsageError("With sample_constraints, constraints must be exact, and take no rng.")
        fields["sample_constraints"], constraints = constraints, None
    if fields.get("sample_constraints") and "sample_jacobian" not in fields:
        fields |= _sampled_constraints(eager, x0, check, fields)

    def scalar(x: Any, *rng: Any) -> Any:
        value = library.flat(objective(x, rng=rng[0]) if rng else objective(x))
        if len(value) != 1:
            raise UsageError(f"The objective must return one number, not {len(value)}.")
        return value[0]

    def vector(x: Any) -> Any:
        assert constraints is not None
        return library.flat(constraints(x))

    def lagrangian(x: Any, weight: Any, multipliers: Any) -> Any:
        pull = 0.0 if constraints is None else (vector(x) * library.flat(multipliers)).sum()
        return scalar(x) * weight + pull

    derived: dict[str, Any] = {}
    if sampling_keywords(objective):
        value, gradient = eager.derivative(scalar, 0), eager.derivative(scalar, 1)
        derived["sample_objective"] = lambda x, rng: float(value(x, rng))
        derived["sample_gradient"] = lambda x, rng, size: np.array(
            [gradient(x, rng) for _ in range(size)]
        )
        first = "sample_gradient", _one_sample(value), _one_sample(gradient)
    else:
        value = library.derivative(scalar, 0)
        derived["objective"] = lambda x: float(value(x))
        derived["gradient"] = library.derivative(scalar, 1)
        first = "gradient", value, derived["gradient"]
        if fits_dense(x0.size, x0.size) and not fields.get("sample_constraints"):
            derived["hessian"] = library.derivative(lagrangian, 2)
    if constraints is not None:
        derived["constraints"] = library.derivative(vector, 0)
        derived["jacobian"] = library.derivative(vector, 1)
    problem = Problem(x0=x0, **derived | fields)
    if "jacobian" not in fields and problem.m * problem.n > MOST_ENTRIES:
        raise UsageError(
            f"The Jacobian would be a dense {problem.m:,} by {problem.n:,} matrix, and the limit "
            f"is {MOST_ENTRIES:,} entries. Pass jacobian=, a function that returns a sparse matrix."
        )
    changes: dict[str, Any] = {}
    if "hessian" in derived.keys() - fields.keys() and not _has_hessian(problem, library, check):
        changes["hessian"] = None
    watched = [first, ("jacobian", derived.get("constraints"), derived.get("jacobian"))]
    for name, values, slopes in watched:
        if check and values and slopes and name not in fields:
            probe = Probe(values, slopes, problem, library.repeatable)
            row_name = problem.constraint_name if name == "jacobian" else lambda _: "the objective"
            changes[name] = guarded(derived[name], probe, row_name, library.advice)
    return replace(problem, **changes)


def _sampled_constraints(
    library: _Library, x0: Vector, check: bool, fields: dict[str, Any]
) -> dict[str, Any]:
    """A batch's Jacobian is taken by columns, since its rows far outnumber the variables."""
    function = fields["sample_constraints"]
    if not (keywords := sampling_keywords(function)):
        raise UsageError("sample_constraints must have a parameter rng, and may have batch_size.")

    def vector(x: Any, given: dict[str, Any]) -> Any:
        return library.flat(function(x, **given))

    values = library.derivative(vector, 0)
    slopes = (
        library.by_columns(vector) if "batch_size" in keywords else library.derivative(vector, 1)
    )

    def first(derived: Function) -> Function:
        known = {"batch_size": 1} if "batch_size" in keywords else {}
        return lambda x: derived(x, known | {"rng": np.random.default_rng(0)})

    box = _box(x0, fields)
    rows = first(values)(clip(x0, box.lower, box.upper)).size

    def sampler(derived: Function, *shape: int) -> Function:
        def call(x: Vector, **given: Any) -> Vector:
            return derived(x, given).reshape(-1, *shape)

        singly = "batch_size" not in keywords
        return batches.sampler(call, keywords, shape, "sampled constraint function", singly)

    jacobian = sampler(slopes, rows, x0.size)
    if check:
        probe = Probe(first(values), first(slopes), box, library.repeatable)
        jacobian = guarded(jacobian, probe, "sampled constraint {}".format, library.advice)
    return {"sample_constraints": sampler(values, rows), "sample_jacobian": jacobian}


def _one_sample(function: Function) -> Function:
    """The same sample at every point, from a generator that is not the run's."""
    return lambda x: function(x, np.random.default_rng(0))


def _has_hessian(problem: Problem, library: _Library, check: bool) -> bool:
    """A function with only a first-order rule raises when it is differentiated twice, or leaves
    its curvature out in silence."""
    given: Any = problem
    start = clip(problem.x0, problem.lower, problem.upper)
    multipliers = np.random.default_rng(0).uniform(*MULTIPLIER_RANGE, problem.m)

    def gradient(x: Vector) -> Vector:
        pull = multipliers @ given.jacobian(x) if problem.m else 0.0
        return np.ravel(given.gradient(x)) + np.ravel(pull)

    def hessian(x: Vector) -> Vector:
        return given.hessian(x, 1.0, multipliers)

    try:
        with library.repeatable():
            hessian(start)
    except Exception:  # a fault of the function itself shows again in its gradient
        return False
    return not (check and Probe(gradient, hessian, problem, library.repeatable).fault(start))
