"""The only caller of a problem's functions: it guards, checks shapes, counts and budgets."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import DENSE_ENTRIES, DENSE_VARIABLES, Matrix, Vector, largest
from offo_framework.linear_map import LinearMap
from offo_framework.problems.calls import (
    SEEDS,
    BudgetSpent,
    Calls,
    Local,
    Meter,
    SelfCharging,
    seeds,
)
from offo_framework.problems.differences import (
    OUT_OF_DOMAIN,
    Accuracy,
    Approximation,
    SampledDifferences,
    SampledJacobian,
)
from offo_framework.problems.differences.roughness import ROUNDING_DIVISOR
from offo_framework.problems.differences.stencil import Stencil, sound
from offo_framework.problems.generators import Dealer, group_size
from offo_framework.problems.noise import Independent
from offo_framework.problems.outputs import RUN_SEEDS, StudyProblem
from offo_framework.problems.problem import Problem, SampledHessian, TableProblem
from offo_framework.problems.products import Key, Products
from offo_framework.problems.returned import CHUNK, MOST_CALLS, as_matrix, shaped
from offo_framework.problems.sampled_rows import Belief, RowDraws, SampledRows, Sampler, repeated
from offo_framework.remote import Seed

#: Until a component estimates the sampled constraints, their means are those of so many draws,
#: or of this share of the samples left if that is less.
FIRST_DRAWS, FIRST_SHARE = 16, 0.125
#: A gradient that seemed exact is evaluated twice for a batch of this size, in case it is not.
WORTH_A_CHECK = 16
#: A sampled constraint is drawn so often before a run, to count its rows.
DRAWS_TO_SET_UP = 1
#: An objective whose values at one point differ by more than this, relatively, is a simulation.
RANDOM = 1e-6
#: Once it is suspected of being one, it is called up to so often to see two different values,
#: but with no more than this share of the calls left.
MOST_REPEATS, REPEATS_SHARE = 32, 0.1
#: Two gradients at one point that differ by less than this, relatively, are one exact gradient.
NOISE_THRESHOLD = 1e-9
#: A sampled Hessian is the mean of as many draws as the gradient's batch has, up to so many.
MOST_HESSIANS = 64


class Oracle:
    """What a solver may know of a problem. A noisy problem's true functions stay out of reach.

    Each function gets its own copy of x, and what it returns is copied, so it may overwrite
    either.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, calls: Calls | None = None
    ) -> None:
        self.n, self.m, self.rng = problem.n, problem.m, rng
        self.calls = calls or Calls()
        self.lower, self.upper = problem.lower, problem.upper
        self.constraint_lower = problem.constraint_lower
        self.constraint_upper = problem.constraint_upper
        ranged = self.constraint_lower != self.constraint_upper
        #: Which constraints are inequalities; None if none is.
        self.ranged = ranged if ranged.any() else None
        self.linear, self.constraint_name = problem.linear, problem.constraint_name
        self.maximize = problem.maximize
        self.restoration = problem.restoration
        self.outputs = problem.outputs if isinstance(problem, StudyProblem) else None
        #: Which variables are whole numbers; None if none is.
        self.whole = self.outputs.whole if self.outputs and self.outputs.whole.any() else None
        self._sampler = sampler = problem.sample_gradient
        #: The problem's products with its Jacobian, if it offers them.
        self.products = sampler if isinstance(sampler, Products) else None
        self._sample = self._watched("stochastic gradient", sampler)
        gradient = None if sampler else problem.gradient
        self._gradient = self._watched("gradient", gradient)
        #: The gradient, while it comes from differences of an objective that takes no generator.
        self._differences = gradient if isinstance(gradient, Approximation) else None
        #: Whether a gradient may call the objective.
        self._charges = isinstance(gradient, Approximation | SelfCharging)
        #: As the problem has it, for the check that its batches are means.
        self.sample_objective, self._domain = problem.sample_objective, problem.domain
        self._sample_objective = self._watched("stochastic objective", problem.sample_objective)
        objective = None if self._sample_objective else problem.objective
        self._objective = self._watched("objective", objective)
        self._objective_charges = type(objective) is SelfCharging
        self._constraints = self._watched("constraint function", problem.constraints)
        self._jacobian = self._watched("constraint Jacobian", problem.jacobian)
        self._hessian: Any = problem.hessian
        self.has_objective = bool(self._objective or self._sample_objective)
        self.objective_takes_rng = self._sample_objective is not None
        #: Whether it is exact. One that is sampled serves only ``hessian=exact``.
        self.has_hessian = not isinstance(problem.hessian, SampledHessian | None)
        self.preconditioner = problem.preconditioner
        self.counts: defaultdict[str, int] = defaultdict(int)
        self.samples = 0
        #: The samples allowed, and those of them that are kept back from the method.
        self.allowed, self._kept = math.inf, 0.0
        #: Once the time is up, the samples that the final evaluation may bring the run to.
        self.affordable = math.inf
        #: The calls of the objective that the last sample took.
        self.price = 0.0
        #: The differences that this run steers: of the ``objective``, and of the ``constraints``.
        self.stencils: dict[str, Stencil] = {}
        #: Whether the gradient takes a generator, and so has declared itself random.
        self.takes_rng = self._sample is not None
        samplers = sampler, problem.sample_objective, problem.sample_constraints
        #: Whether a noise model asks for independent draws.
        self.independent = any(isinstance(each, Independent) for each in samplers)
        #: The rows of the table that the draws are from, if that is all their randomness.
        self.population = problem.population if isinstance(problem, TableProblem) else 0
        #: Set for such a gradient, or once two samples at one point have differed.
        self.noisy = False
        #: Whether an objective without noise has steps that are too large for differences.
        self.is_staircase = False
        #: How strong the signs were when an objective that seemed exact was last tested again.
        self.signs_of_noise = 0
        #: How many samples make a new point's estimate.
        self.batch = 1
        #: Set once the sampler has returned a batch as rows, rather than as their mean.
        self.returns_rows = False
        #: The largest error seen in the objective's values, if they are rougher than doubles.
        self.value_noise = 0.0
        #: The constraints that are sampled. ``constraints`` and ``jacobian`` leave them out.
        self.sampled: SampledRows | None = None
        #: Whether the gradient is exact although the run is noisy, for its constraints' sake.
        self.exact_gradient = False
        #: How many rows the problem's ``constraints`` has, and which of them are exact, if not all.
        self._rows = self.m
        self._exact: Vector | None = None
        if problem.sample_constraints is not None:
            values = self._watched("sampled constraint function", problem.sample_constraints)
            slopes: Any = problem.sample_jacobian
            if not isinstance(slopes, SampledJacobian):
                slopes = self._watched("sampled constraint Jacobian", slopes)
            self.sampled = SampledRows(problem.sampled, self.n, values, slopes)
            self._rows -= self.sampled.count
        self._declared = self.sampled
        self._keep_dense: bool | None = self.m * self.n <= DENSE_ENTRIES or None

    def _watched(self, name: str, function: Any) -> Any:
        """A network's functions leave no witnesses, for each call changes the network."""
        if function is None or self.calls.witnesses is None or self.products is not None:
            return function
        return self.calls.witnesses.watch(name, function)

    def check_witnesses(self) -> bool:
        """As ``Witnesses.check``, without the functions that have shown noise of their own, and
        without differences where values will do. These calls are not charged."""
        if (witnesses := self.calls.witnesses) is None:
            return False
        skipped = set()
        if self.noisy and not self.exact_gradient:
            skipped |= {"gradient", "objective"} if self._charges else {"gradient"}
        if self.by_differences and (self.value_noise or witnesses.count("objective") > 1):
            skipped.add("gradient")
        if self.sampled is not self._declared:
            skipped |= {"constraint function", "constraint Jacobian"}
        aside = Calls(maker=witnesses.runner, deadline=self.calls.deadline)
        return aside.within(witnesses.check, skipped, self.noisy, aside.check_time)

    @property
    def by_differences(self) -> bool:
        return self._differences is not None

    @property
    def total(self) -> float:
        """The samples of the whole run: those allowed, or those that its calls will pay for."""
        if self.calls.limit == math.inf:
            return self.allowed
        prices = [(stencil.meter, stencil.cost) for stencil in self.stencils.values()]
        if self.price >= 1 and "objective" not in self.stencils:
            prices = [*prices, (self.calls, math.ceil(self.price))]
        return min([self.allowed, *(self.samples + meter.left // cost for meter, cost in prices)])

    @property
    def budget(self) -> float:
        """The samples that the method may spend."""
        if self.calls.limit == math.inf:  # asked at every sample
            return self.allowed - self._kept
        return self.total - self._kept

    @budget.setter
    def budget(self, allowed: float) -> None:
        self.allow(allowed)

    def allow(self, allowed: float, kept_back: float = 0.0) -> None:
        self.allowed, self._kept = min(allowed, self.affordable), kept_back

    @property
    def lacks_calls(self) -> bool:
        """Whether it is the calls that run out, and not the samples."""
        meters = (self.calls, *(stencil.meter for stencil in self.stencils.values()))
        return self.total < self.allowed or any(meter.spent for meter in meters)

    @property
    def remaining(self) -> float:
        return self.budget - self.samples

    @property
    def accuracy(self) -> Accuracy | None:
        """Of the last gradient, if it came from differences of rough values."""
        return None if self._differences is None else self._differences.accuracy

    def bias(self, multipliers: Vector) -> Vector | None:
        """For each entry of the Lagrangian's gradient, about the largest error of differences that
        averaging would not remove. None if there is none."""
        if not any(stencil.is_wide for stencil in self.stencils.values()):
            return self.accuracy.doubt if self.accuracy else None
        total = np.zeros(self.n)
        for stencil, weights in self._weighted_stencils(multipliers):
            bounds = np.broadcast_to(stencil.steps.truncation, (weights.size, self.n))
            total += weights[weights > 0] @ bounds[weights > 0] if stencil.is_wide else 0.0
        return total

    def rounding(self, multipliers: Vector) -> Vector:
        """The same for the rounding of the last samples, if they were short secants."""
        stencils = self._weighted_stencils(multipliers)
        parts = (weights @ each.rounding for each, weights in stencils if not each.is_wide)
        return sum(parts, np.zeros(self.n))

    def _weighted_stencils(self, multipliers: Vector) -> Iterator[tuple[Stencil, Vector]]:
        """Each with the sizes of its rows' weights in the Lagrangian."""
        for name, stencil in self.stencils.items():
            if name == "objective":
                yield stencil, np.ones(1)
            else:
                assert self._declared is not None
                yield stencil, np.abs(multipliers[self._declared.mask][stencil.source.missing])

    def use_stencils(self, x: Vector, random: bool | None = None) -> list[Stencil]:
        """From now on, this run steers the differences of whatever is a simulation. So is an
        objective without a generator if it is ``random``, which two calls at x show. Returns the
        stencils that are new."""
        known = set(self.stencils)
        source, draw = None if "objective" in known else self._sampler, None
        if self.by_differences and self._objective:
            if random is None:
                random = self._varies(x, 2)
            if random:
                source = SampledDifferences(
                    lambda x, rng: self._objective(x), self.lower, self.upper, self._domain
                )
                draw, self._differences, self.noisy = Local(source.draw), None, True
        if isinstance(source, SampledDifferences):
            self._sample = Stencil(source, draw or source.draw, self.calls, self.calls, x)
            self.stencils["objective"], self.returns_rows = self._sample, True
            if draw is None and self.calls.witnesses is not None:
                self.calls.witnesses.watch_simulator(source.draw)
        if (rows := self._declared) and isinstance(source := rows.jacobian, SampledJacobian):
            meter = Meter(DRAWS_TO_SET_UP, self.calls.limit)
            rows.jacobian = Stencil(source, source.draw, self.calls, meter, x)
            self.stencils["constraints"] = rows.jacobian
        return [stencil for name, stencil in self.stencils.items() if name not in known]

    def turns_out_random(self, nearby: Callable[[], Vector]) -> bool:
        """Two values may have agreed because they are discrete, or because their noise vanished
        there. So the objective is tested again when its differences first show it to be rough, and
        when they first show noise."""
        if not (self.by_differences and self._objective) or self.exact_gradient:
            return False
        if (signs := (self.accuracy is not None) + 2 * self.noisy) <= self.signs_of_noise:
            return False
        self.signs_of_noise = signs
        with suppress(*OUT_OF_DOMAIN):
            return self._varies(nearby(), min(MOST_REPEATS, REPEATS_SHARE * self.calls.left))
        return False

    def _varies(self, x: Vector, most: float) -> bool:
        if (most := int(min(most, self.calls.left))) < 2:
            return False
        first = self.objective(x)
        for _ in range(most - 1):
            again = self.objective(x)
            self.calls.deterministic = again == first and not self.noisy
            if again != first:
                return abs(again - first) > RANDOM * abs(first)
        return False

    def tally(self) -> dict[str, int]:
        """``counts``, with every call of the objective."""
        self.counts["objective"] = self.calls.made
        return self.counts

    def work(self) -> dict[str, Any]:
        """The counts, under their names in a result."""
        counts = self.tally()
        return {
            "gradient_samples": self.samples,
            "objective_evaluations": counts["objective"],
            "constraint_evaluations": counts["constraints"],
            "jacobian_evaluations": counts["jacobian"],
            "hessian_evaluations": counts["hessian"],
        }

    def objective(self, x: Vector) -> float:
        if self._objective_charges:
            value = self.calls.within(self._objective, x.copy())
        elif self._objective:
            self.calls.charge()
            value = self._objective(x.copy())
        else:
            self.calls.charge()
            value = self._sample_objective(x.copy(), self.rng)
        if isinstance(value, np.float32):
            rounding = float(np.spacing(abs(value))) / ROUNDING_DIVISOR
            self.value_noise = max(self.value_noise, rounding)
        value = float(value) if isinstance(value, float) else shaped(value, (), "objective").item()
        if self.calls.incumbent is not None:
            self.calls.incumbent.note_objective(x, value)
        return value

    def objective_for_audit(self, x: Vector) -> float | None:
        """None unless it is exact, and its calls have no limit and no effect on the gradient's."""
        if not self._objective or self._objective_charges or self.calls.limit < math.inf:
            return None
        self.calls.check_time()
        return shaped(self._objective(x.copy()), (), "objective").item()

    def gradient(self, x: Vector) -> Vector:
        """One sample."""
        if self.samples >= self.budget:
            raise BudgetSpent
        self.calls.check_time()
        self.samples += 1
        if self._sample:
            value = self._priced(1, self._sample, x.copy(), self.rng, 1)
        elif self._charges:
            value = self._priced(1, self._gradient, x.copy())
        else:
            value = self._gradient(x.copy())
        if self._differences is not None and (accuracy := self.accuracy) and accuracy.is_rough:
            self.value_noise = max(self.value_noise, accuracy.noise)
        return shaped(value, (self.n,), "gradient")

    def _priced(self, samples: int, function: Any, *arguments: Any) -> Any:
        before = self.calls.made
        value = self.calls.within(function, *arguments)
        self.price = (self.calls.made - before) / samples
        return value

    def gradient_means(self, x: Vector, groups: int, size: int) -> Vector:
        """``groups`` rows, each the mean of ``size`` samples."""
        if groups * size > self.remaining:
            raise BudgetSpent
        return self._means(x, groups, size, Dealer(self.rng))

    def _means(self, x: Vector, groups: int, size: int, rngs: Dealer) -> Vector:
        if self._sample is None:
            return (
                np.array([sum(self.gradient(x) for _ in range(size)) for _ in range(groups)]) / size
            )
        if self.returns_rows and groups * size * self.n <= CHUNK:
            rows = self._draw(x, groups * size, rngs(groups * size))
            return rows.reshape(groups, size, self.n).mean(axis=1)
        means = np.zeros((groups, self.n))
        chunk = max(CHUNK // self.n, 1)
        for mean in means:
            for done in range(0, size, chunk):
                count = min(chunk, size - done)
                mean += self._draw(x, count, rngs(count)).mean(axis=0) * (count / size)
        return means

    def draws(self, x: Vector, count: int, seed: int | None = None) -> tuple[Vector, int]:
        """About ``count`` samples as rows, in order, and how many of them each row is the mean
        of. With a ``seed`` they come from a generator of their own, and so can be repeated."""
        if not 1 <= count <= self.remaining:
            raise BudgetSpent
        rngs = Dealer(self.rng if seed is None else seed)
        if self.returns_rows and count * self.n <= CHUNK:
            return self._draw(x, count, rngs(count)), 1
        size = group_size(count, MOST_CALLS if self.takes_rng else CHUNK // self.n, seed)
        return self._means(x, count // size, size, rngs), size

    def batch_means(self, x: Vector, seed: Seed, size: int) -> Vector:
        """Of all that is sampled, from one call of each function. A simulated objective is left
        out, since it makes one draw a call."""
        gradient = None if "objective" in self.stencils else self._sample
        if self.sampled is not None:
            return np.concatenate(self._joint_means(x, size, seed, gradient), axis=None)
        if gradient is None:
            return np.array(seeds(seed.generator(size, 0), size), dtype=float)
        return self._draw(x, size, seed.generator(size, 0)).mean(axis=0)

    @property
    def runs_left(self) -> float:
        """Of a simulator. n + 1 runs count as a sample, and a given gradient may need a call."""
        meters = (self.calls, *(stencil.meter for stencil in self.stencils.values()))
        left = min(meter.left for meter in meters) - 2 * ("objective" not in self.stencils)
        return max(min(left, (self.allowed - self.samples) * (self.n + 1)), 0)

    def runs(self, points: Vector, draws: Vector) -> tuple[Vector, Vector]:
        """The objective and the sampled constraints at each point, on its row of seeds. Returns the
        points within the domain, and the values by point, seed and output: NaN where one failed.
        A study gives its own outputs instead."""
        if self.outputs is not None:
            points, draws = self.outputs.rounded(points), draws % RUN_SEEDS
        if self._domain is not None:
            points = np.array([self._domain.nearest(x) for x in points])
        jobs = [(x, seed) for x, row in zip(points, draws.tolist(), strict=True) for seed in row]
        if self.outputs is not None:
            self.calls.charge(len(jobs))
            outputs = [self.calls.run(self.outputs.draw, jobs, (len(self.outputs.names),))]
        elif objective := self.stencils.get("objective"):
            outputs = [objective.run(jobs)]
        elif self.objective_takes_rng:
            self.calls.charge(len(jobs))
            outputs = [self.calls.run(Local(self._sample_objective), jobs, (1,))]
        else:
            outputs = [np.repeat([self.objective(x) for x in points], draws.shape[1])]
        if (rows := self.sampled) is not None and self.outputs is None:
            stencil = self.stencils.get("constraints")
            if stencil and rows.jacobian is stencil and stencil.source.missing.all():
                outputs.append(stencil.run(jobs))
            else:
                draw = SampledJacobian(rows.values, self.lower, self.upper, rows.count).draw
                if stencil:
                    stencil.meter.charge(len(jobs))
                outputs.append(self.calls.run(Local(draw), jobs, (rows.count,)))
            self.counts["constraints"] += len(jobs)
        self.samples += math.ceil(len(jobs) / (self.n + 1))
        return points, sound(np.column_stack(outputs)).reshape(*draws.shape, -1)

    def given_gradient(self, x: Vector) -> Vector | None:
        """Beside those runs, if the problem has an exact one. It counts as no sample."""
        if not self.exact_gradient or self.by_differences:
            return None
        return shaped(self.calls.within(self._gradient, x.copy()), (self.n,), "gradient")

    def _draw(self, x: Vector, size: int, rng: np.random.Generator) -> Vector:
        """``size`` rows, or one that is their mean, as the sampler prefers."""
        self.samples += size
        rows = np.asarray(self._priced(size, self._sample, x.copy(), rng, size), dtype=float)
        if rows.size == self.n:
            return rows.reshape(1, self.n)
        self.returns_rows = True
        if rows.shape != (size, self.n):
            rows = shaped(rows, (size, self.n), "stochastic gradient")
        return rows

    def constraints(self, x: Vector) -> Vector:
        if not self._rows:
            return np.zeros(0)
        values = self.calls.within(self._constraints, x.copy())
        self.counts["constraints"] += 1
        values = shaped(values, (self._rows,), "constraint function")
        if self.calls.incumbent is not None and self.sampled is None:
            self.calls.incumbent.note_constraints(x, values)
        return values if self._exact is None else values[self._exact]

    def jacobian(self, x: Vector) -> Matrix:
        """Dense when small. When large, dense or CSR, as the first one came."""
        if not self._rows:
            return np.zeros((0, self.n))
        value, shape = self.calls.within(self._jacobian, x.copy()), (self._rows, self.n)
        self.counts["jacobian"] += 1
        if hasattr(value, "matvec"):
            value = LinearMap.of(value, shape, "The constraint Jacobian")
        if isinstance(value, LinearMap):
            if self.calls.keeps_operators and self._exact is None:
                return value
            value = value.toarray()
        if self._exact is not None:
            return shaped(value, shape, "constraint Jacobian")[self._exact]
        if self._keep_dense and type(value) is np.ndarray:
            return shaped(value, shape, "constraint Jacobian")
        if self._keep_dense is None:
            self._keep_dense = not sp.issparse(value)
        return as_matrix(value, shape, "constraint Jacobian", self._keep_dense)

    def hessian(self, x: Vector, weight: float, multipliers: Vector) -> Matrix:
        draws = () if self.has_hessian else (self.rng, min(self.batch, MOST_HESSIANS))
        value = self.calls.within(self._hessian, x.copy(), weight, multipliers.copy(), *draws)
        self.counts["hessian"] += draws[-1] if draws else 1
        keep_dense = self.n <= DENSE_VARIABLES or not sp.issparse(value)
        return as_matrix(value, (self.n, self.n), "Hessian", keep_dense)

    def restored(self, x: Vector) -> Vector:
        """What the user's restoration phase makes of x, within the bounds; x if it fails."""
        assert self.restoration is not None
        restored = self.calls.within(self.restoration, x.copy())
        restored = shaped(restored, (self.n,), "restoration phase")
        return np.clip(restored, self.lower, self.upper) if np.isfinite(restored).all() else x

    def sample_also(self, mask: Vector) -> None:
        """From now on these rows of all the constraints are sampled, although some of them come
        from functions that take no generator."""
        declared, given = self._declared, np.ones(self.m, dtype=bool)
        if declared is not None:
            given, mask = ~declared.mask, mask | declared.mask
        random, rows = mask[given], int(given.sum())
        samplers = [
            repeated(self._constraints, (rows,), "constraint function", random),
            repeated(self._jacobian, (rows, self.n), "constraint Jacobian", random),
        ]
        if declared is not None:
            samplers = declared.beside(samplers, mask)
        self.sampled = SampledRows(mask, self.n, *samplers)
        self._rows, self._exact = (0, None) if random.all() else (rows, ~random)
        self._keep_dense, self.exact_gradient = True, self.exact_gradient or not self.noisy
        self.noisy = True

    def belief(self, x: Vector) -> Belief:
        """Of the sampled constraints."""
        assert self.sampled is not None
        if self.sampled.believer is not None:
            return self.sampled.believer(x)
        found = self.row_draws(x, int(max(min(FIRST_DRAWS, FIRST_SHARE * self.remaining), 1)))
        root = math.sqrt(max(len(found.values) - 1, 1))
        values, jacobian = (each.mean(axis=0) for each in found[:2])
        errors = found.values.std(axis=0) / root
        return Belief(values, jacobian, errors, 0 * errors)

    def no_objection(self, x: Vector) -> Belief:
        """For a point without runs. A normal step then meets the exact constraints alone."""
        assert self.sampled is not None
        values = np.clip(0, self.constraint_lower, self.constraint_upper)[self.sampled.mask]
        flat = np.zeros((values.size, self.n))
        return Belief(values, flat, values + math.inf, 0 * values)

    def row_draws(self, x: Vector, count: int, seed: int | None = None) -> RowDraws:
        """Of the sampled constraints. They count against the budget as gradient samples do."""
        return self._with_rows(x, count, seed, None)[0]

    def joint_draws(self, x: Vector, count: int, seed: int | None) -> tuple[Vector, RowDraws]:
        """The gradient and the sampled constraints on the same scenarios, each of which counts
        once against the budget. An exact gradient is not evaluated for each."""
        sampler = self._sample or repeated(self._gradient, (self.n,), "gradient", slice(None))
        found, gradients = self._with_rows(x, count, seed, None if self.exact_gradient else sampler)
        if gradients is None:
            seen = self.calls.within(sampler, x, self.rng, 1 + (count >= WORTH_A_CHECK))
            self.exact_gradient = not differs(seen[0], seen[-1])
            gradients = np.tile(seen[0], (len(found.values), 1))
        return gradients, found

    def joint_means(self, x: Vector, key: Key) -> list[Vector]:
        """One batch's mean gradient, and its sampled constraints' values and Jacobian."""
        values, jacobian, *gradient = self._joint_means(x, key.size, key[:2], self._sample)
        if not gradient:
            gradient = [shaped(self.calls.within(self._gradient, x.copy()), (self.n,), "gradient")]
        return [gradient[0], values, jacobian]

    def _joint_means(
        self, x: Vector, size: int, seed: Any, gradient: Sampler | None
    ) -> list[Vector]:
        assert self.sampled is not None
        means = self.calls.within(self.sampled.means, x, size, seed, gradient)
        self.samples += size
        self.counts["constraints"] += size
        self.counts["jacobian"] += size
        return means

    def _with_rows(
        self, x: Vector, count: int, seed: int | None, gradient: Sampler | None
    ) -> tuple[RowDraws, Vector | None]:
        assert self.sampled is not None
        if not 1 <= count <= self.remaining:
            raise BudgetSpent
        seed = int(self.rng.integers(SEEDS)) if seed is None else seed
        run = self.calls.within if gradient is None else partial(self._priced, count)
        found, gradients = run(self.sampled.draws, x, count, seed, gradient)
        drawn = len(found.values) * found.size
        self.samples += drawn
        self.counts["constraints"] += drawn
        self.counts["jacobian"] += drawn
        return found, gradients


def differs(first: Vector, second: Vector) -> bool:
    """Whether two gradients at one point show noise."""
    return largest(second - first) > NOISE_THRESHOLD * largest(first)
