"""A problem, in the user's terms."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from offo_framework.arrays import Matrix, Vector, clip
from offo_framework.errors import UsageError, unknown
from offo_framework.problems import differences, validation
from offo_framework.problems.domain import Domain
from offo_framework.problems.sampled_rows import Sampler
from offo_framework.problems.signatures import mean_of_draws, sampling_keywords

GradientSampler: TypeAlias = Callable[[Vector, np.random.Generator, int], Vector]

#: x, the weight and the multipliers.
HESSIANS_ARGUMENTS = 3
_FUNCTIONS = (
    *("objective", "gradient", "sample_gradient", "sample_objective"),
    *("constraints", "jacobian", "hessian", "restoration", "preconditioner", "symbolic"),
    *("sample_constraints", "sample_jacobian", "mean_constraints", "mean_jacobian"),
)
#: What a solver can do without, and the fields that hold it.
OPTIONAL = {
    "objective": ("objective", "sample_objective"),
    "gradient": ("gradient", "sample_gradient", "sample_jacobian"),
    "hessian": ("hessian",),
    "restoration": ("restoration",),
}


@dataclass(frozen=True)
class SampledHessian:
    """A ``Problem.hessian`` that is the mean of ``size`` draws."""

    function: Callable[..., Matrix]

    def __call__(
        self, x: Vector, weight: float, multipliers: Vector, rng: Any = None, size: int = 1
    ) -> Matrix:
        return self.function(x, weight, multipliers, np.random.default_rng(rng or 0), size)


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Minimize f(x) with ``lower <= x <= upper`` and
    ``constraint_lower <= c(x) <= constraint_upper``.

    Bounds may be scalars, and are stored as arrays. A constraint with equal bounds is an
    equality; with no bounds given, every constraint is ``c(x) = 0``. A missing gradient or
    Jacobian is filled in by finite differences.
    """

    x0: Any
    objective: Callable[[Vector], float] | None = None
    gradient: Callable[[Vector], Vector] | None = None
    #: ``(x, rng, size)`` -> ``size`` gradient samples as rows, or their mean. When this is set,
    #: the solver never sees ``gradient``, which is then the true gradient, for the judge.
    sample_gradient: GradientSampler | None = None
    #: ``(x, rng)`` -> a noisy value. When this is set, the solver never sees ``objective``.
    sample_objective: Callable[[Vector, np.random.Generator], float] | None = None
    constraints: Callable[[Vector], Vector] | None = None
    jacobian: Callable[[Vector], Matrix] | None = None
    #: ``(x, rng, size)`` -> ``size`` draws, as rows, of further constraints, or their mean. The
    #: constraints are on their means. The bounds, ``linear`` and the names cover both kinds.
    sample_constraints: Sampler | None = None
    #: ``(x, rng, size)`` -> their Jacobians on the same draws, or the mean of those.
    sample_jacobian: Sampler | None = None
    #: Which of all the constraints are the sampled ones, as a mask. By default they are the last.
    sampled: Any = None
    #: The sampled constraints' true means and Jacobian, for the judge. No solver sees them.
    mean_constraints: Callable[[Vector], Vector] | None = None
    mean_jacobian: Callable[[Vector], Matrix] | None = None
    #: ``(x, weight, multipliers)`` -> the whole symmetric Hessian of ``weight f + multipliers·c``.
    hessian: Callable[[Vector, float, Vector], Matrix] | None = None
    lower: Any = -np.inf
    upper: Any = np.inf
    constraint_lower: Any = None
    constraint_upper: Any = None
    #: Which constraints are linear, as a mask.
    linear: Any = False
    #: Not public. ``minimize`` sets it for ``keep_feasible``, and confines the functions to it.
    domain: Domain | None = None
    #: ``x`` -> a point that violates the constraints less, for inexact restoration.
    restoration: Callable[[Vector], Vector] | None = None
    #: ``x`` -> a matrix or an operator near (J Jᵀ)⁻¹, for the trust funnel's iterative solves.
    preconditioner: Callable[[Vector], Any] | None = None
    #: ``()`` -> a CasADi function ``x -> (f, c)``, for solvers that compile the problem.
    symbolic: Callable[[], Any] | None = None
    #: The functions above are those of minus the user's objective: report with the user's sign.
    maximize: bool = False
    name: str = "problem"
    constraint_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in _FUNCTIONS:
            if not ((function := getattr(self, name)) is None or callable(function)):
                raise UsageError(f"{name} must be a function, not {type(function).__name__}.")
        plain = None if isinstance(self.hessian, SampledHessian) else self.hessian
        if plain is not None and (keywords := sampling_keywords(plain, HESSIANS_ARGUMENTS)):
            self._set(hessian=SampledHessian(partial(mean_of_draws, plain, keywords)))
        self._set(x0=validation.start(self.x0))
        lower, upper = validation.interval("bounds", self.lower, self.upper, self.n)
        self._set(lower=lower, upper=upper)
        if self.domain is not None:
            self._set(x0=self.domain.entered(self.x0))
        self._describe_constraints(self._count_constraints())
        self._complete_derivatives()

    @property
    def n(self) -> int:
        return self.x0.size

    @property
    def m(self) -> int:
        return self.constraint_lower.size

    @property
    def difference_evaluations(self) -> int:
        """How often finite differences have called the objective so far."""
        sources: tuple[Any, ...] = (self.gradient, self.sample_gradient)
        return sum(s.evaluations for s in sources if isinstance(s, differences.Approximation))

    def constraint_name(self, index: int) -> str:
        return self.constraint_names[index] if self.constraint_names else f"constraint {index}"

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _count_constraints(self) -> int:
        sides = (self.constraint_lower, self.constraint_upper)
        sizes = [np.size(side) for side in sides if np.ndim(side)]
        if self.sample_constraints is not None:
            return self._mark_sampled()
        if self.sample_jacobian or self.mean_constraints or np.any(self.sampled):
            raise UsageError(
                "Sampled constraints are described, but sample_constraints is missing."
            )
        if self.constraints is None:
            if self.jacobian is not None or any(np.size(s) for s in sides if s is not None):
                raise UsageError("A Jacobian or constraint bounds are given, but no constraints.")
            return 0
        if sizes:
            return max(sizes)
        return np.size(self.constraints(clip(self.x0, self.lower, self.upper)))

    def _mark_sampled(self) -> int:
        assert self.sample_constraints is not None
        if self.sampled is None:
            x = clip(self.x0, self.lower, self.upper)
            exact = 0 if self.constraints is None else np.size(self.constraints(x.copy()))
            count = np.size(self.sample_constraints(x, np.random.default_rng(0), 1))
            self._set(sampled=np.arange(exact + count) >= exact)
        mask = np.asarray(self.sampled)
        if mask.ndim != 1 or not np.isin(mask, (0, 1)).all() or not mask.any():
            raise UsageError("sampled must be a mask over all the constraints, with some marked.")
        if mask.all() != (self.constraints is None):
            raise UsageError(
                "constraints gives the rows that sampled does not mark, and only those. The "
                "sampled rows' true means, if known, go in mean_constraints."
            )
        self._set(sampled=mask.astype(bool))
        return mask.size

    def _describe_constraints(self, rows: int) -> None:
        low, high = self.constraint_lower, self.constraint_upper
        if low is None and high is None:
            low = high = 0.0
        low, high = validation.interval("constraints", low, high, rows)
        linear = np.asarray(self.linear)
        is_mask = linear.dtype == bool or np.isin(linear, (0, 1)).all()
        if linear.shape not in ((), (rows,)) or not is_mask:
            raise UsageError(f"linear must be True, False or a mask of {rows} such values.")
        names = tuple(self.constraint_names)
        if len(names) not in (0, rows):
            raise UsageError(f"constraint_names has {len(names)} names for {rows} constraints.")
        self._set(constraint_lower=low, constraint_upper=high, constraint_names=names)
        self._set(linear=np.full(rows, linear, dtype=bool))

    def _complete_derivatives(self) -> None:
        if self.gradient is None and self.sample_objective is not None:
            self._difference(
                "sample_gradient", self.sample_objective, differences.SampledDifferences
            )
        elif self.objective is not None and (self.gradient or not self.sample_gradient):
            self._difference("gradient", self.objective, differences.DifferenceGradient)
        if self.gradient is None and self.sample_gradient is None:
            raise UsageError("A problem needs an objective, its gradient or gradient samples.")
        if self.constraints is not None:
            if self.jacobian is None:
                differences.check_size(self.m, self.n, "the constraints")
            self._difference("jacobian", self.constraints, differences.Differences)
        if self.sample_constraints is not None:
            kind, rows = differences.SampledJacobian, int(self.sampled.sum())
            self._difference("sample_jacobian", self.sample_constraints, kind, rows)
        if self.mean_constraints is not None:
            self._difference("mean_jacobian", self.mean_constraints, differences.Differences)

    def _difference(self, name: str, function: Any, kind: Any, *more: Any) -> None:
        """Fill a missing derivative, or renew one that ``dataclasses.replace`` left behind."""
        given, box = getattr(self, name), (self.lower, self.upper)
        if given is None or (type(given) is kind and not given.serves(function, *box)):
            self._set(**{name: kind(function, *box, *more, domain=self.domain)})


@dataclass(frozen=True, kw_only=True, eq=False)
class TableProblem(Problem):
    """A draw's first random number u picks row ⌊u · population⌋, and it has no other."""

    population: int


def withhold(problem: Problem, names: Iterable[str]) -> Problem:
    """The problem without some of the parts in ``OPTIONAL``. Without its ``gradient``, which takes
    the sampled constraints' Jacobian with it, it is a simulator."""
    absent: dict[str, Any] = {}
    for name in [names] if isinstance(names, str) else names:
        if name not in OPTIONAL:
            raise unknown("function to withhold", name, OPTIONAL)
        absent |= dict.fromkeys(OPTIONAL[name])
    return replace(problem, **absent) if absent else problem
