"""From a config to a solve that is ready to run, by one of our methods or by a peer."""

import math
import random
from dataclasses import replace

import numpy as np

from offo_framework import registry
from offo_framework.arrays import Vector, clip, drawn_near
from offo_framework.assembly import assemble
from offo_framework.assembly.build import with_limits
from offo_framework.assembly.settings import Config
from offo_framework.benchmarks.costly import Simulation
from offo_framework.benchmarks.peers import PeerRun, read_peer
from offo_framework.engine.run import Run
from offo_framework.engine.start import warm_start
from offo_framework.errors import UsageError
from offo_framework.problems.calls import Calls
from offo_framework.problems.outputs import StudyProblem
from offo_framework.problems.problem import Problem, withhold
from offo_framework.runs import inputs
from offo_framework.storage import formats
from offo_framework.storage.checkpoint import resumed


def check(config: Config) -> None:
    """Raises for what is wrong whatever the problem."""
    registry.build("noise", config["noise"])
    if "peer" in config["solver"]:
        read_peer(config)
    else:
        assemble(config)


def build_problem(config: Config) -> Problem:
    """The problem as the judge sees it: noisy, with nothing withheld, from the chosen start."""
    seed = config["seed"]
    random.seed(seed)  # a user's problem may draw from the global generators
    np.random.seed(seed % 2**32)
    noise = registry.build("noise", config["noise"])
    with inputs.reading_for(config["problem"]):
        problem = registry.build("problem", config["problem"])
    if not isinstance(problem, Problem):
        option = registry.lookup("problem", config["problem"]["option"])
        raise UsageError(f"{option.source}: problem={option.name} must return a Problem.")
    if earlier := _warm_start(config, problem):
        problem = replace(problem, x0=earlier[0])
    if config["perturb"]:
        rng = np.random.default_rng([seed, 1])  # not the noise's stream
        start = clip(problem.x0, problem.lower, problem.upper)
        reach = config["perturb"] * np.maximum(np.abs(start), 1.0)
        problem = replace(problem, x0=drawn_near(start, reach, problem.lower, problem.upper, rng))
    return noise(problem)


def begin(config: Config, problem: Problem, calls: Calls | None = None) -> Run | PeerRun:
    if isinstance(problem, Simulation):
        config = with_limits(config, {"max_evaluations": problem.model.budget})
    if isinstance(problem, StudyProblem):
        config = with_limits(config, problem.limits)
    if "peer" in config["solver"]:
        hidden = [name for name in config["withhold"] if name != "objective"]
        return PeerRun(read_peer(config), withhold(problem, hidden), config["seed"])
    problem = withhold(problem, config["withhold"])
    method = assemble(config, problem)
    _, multipliers = _warm_start(config, problem) or (None, None)
    snapshot = resumed(config["resume"], config["checkpoint"])
    return Run(method, problem, config["seed"], multipliers, snapshot, calls)


def budget(run: Run | PeerRun) -> float:
    """The gradient samples that the solve may take. From values, each takes n + 1 calls."""
    if isinstance(run, Run):
        oracle, calls = run.state.model.oracle, run.limits.max_evaluations
        samples, values_only = run.limits.max_gradients, bool(oracle.stencils)
    else:
        oracle, calls = run.access.oracle, run.access.peer.stopping.max_evaluations or math.inf
        samples, values_only = oracle.budget, run.access.values_only
    return min(samples, calls / (oracle.n + 1)) if values_only else samples


def _warm_start(config: Config, problem: Problem) -> tuple[Vector, Vector | None] | None:
    path = inputs.warm_start_file(config)
    return None if path is None else warm_start(formats.read_json(path), problem, str(path))
