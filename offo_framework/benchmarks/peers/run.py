"""A peer's solve, with the interface and the result of one of ours."""

import importlib
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from offo_framework import registry
from offo_framework.arrays import Vector
from offo_framework.assembly.choice import changed_groups
from offo_framework.assembly.settings import Config, number
from offo_framework.benchmarks import costly, sampled
from offo_framework.benchmarks.peers.access import (
    BLACK_BOX,
    IN_BATCHES,
    WITHOUT_HESSIAN,
    Access,
    Answer,
    LimitReached,
    Peer,
)
from offo_framework.engine.result import Quality, Result, Status
from offo_framework.engine.run import Observer
from offo_framework.errors import UsageError, unknown
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.problem import Problem
from offo_framework.sources.extras import require

#: The module that runs each peer.
_MODULES = {
    "ipopt": "through_casadi",
    "uno": "through_casadi",
    "slsqp": "through_scipy",
    "trust_constr": "through_scipy",
    "fixed_draws": "fixed_draws",
    "averaged_sgd": "averaged_sgd",
    **{name: name for name in BLACK_BOX},
}
#: The numbers of the peers that have their own.
_SETTINGS = {
    "averaged_sgd": ("step", "decay", "tail"),
    "pybads": ("points", "penalty"),
    "cma_es": ("step", "tail", "penalty"),
    "spsa": ("step", "width", "tail", "penalty"),
}
#: The package behind each peer of the extra ``peers``.
_PACKAGES = {"pybads": "pybads", "cma_es": "cma"}
_OPTIMIZERS = ("slsqp", "cobyqa")


def read_peer(config: Config) -> Peer:
    solver = config["solver"]
    if solver["peer"] not in _MODULES:
        raise unknown("solver.peer", solver["peer"], _MODULES)
    if _MODULES[solver["peer"]] == "through_casadi":
        require("casadi", extra="nl", purpose=f"solver={solver['name']}")
    if solver["peer"] in _PACKAGES:
        require(_PACKAGES[solver["peer"]], extra="peers", purpose=f"solver={solver['name']}")
    for key in ("checkpoint", "resume", "table"):
        if config[key]:
            raise UsageError(f"solver={solver['name']} is a peer, and does not take {key}.")
    if (optimizer := solver.get("optimizer", "slsqp")) not in _OPTIMIZERS:
        raise unknown("solver.optimizer", optimizer, _OPTIMIZERS)
    batch = "draws" if solver["peer"] == "fixed_draws" else "batch"
    takes_points = solver["peer"] in IN_BATCHES
    return Peer(
        solver["peer"],
        number(f"solver.{batch}", solver.get(batch, 1), 1),
        bool(solver.get("exact_hessian")),
        dict(solver.get("options") or {}),
        registry.build("stopping", config["stopping"]),
        _settings(solver),
        _units(config),
        solver["peer"] == "fixed_draws" or bool(solver.get("replay")),
        optimizer,
        registry.build("sequence", config["sequence"]).points if takes_points else None,
        _ignored(config, {"stopping", "sequence"} if takes_points else {"stopping"}),
    )


def _ignored(config: Config, used: set[str]) -> list[str]:
    """The limits of ``stopping`` hold for a peer, but no rule of that group does."""
    groups = [g for g in changed_groups(config, None) if g not in used]
    groups += ["stopping"] * (config["stopping"]["option"] != "default")
    return [f"{g}={config[g]['option']} was never consulted, since a peer ran." for g in groups]


def _settings(solver: Config) -> dict[str, float]:
    keys = _SETTINGS.get(solver["peer"], ())
    found = {key: number(f"solver.{key}", solver.get(key), 0.0) for key in keys}
    for key, value in found.items():
        if key in ("decay", "tail") and value > 1:
            raise UsageError(f"solver.{key} must be between 0 and 1, not {solver[key]!r}.")
        if solver["peer"] in BLACK_BOX and key != "tail" and value == 0:
            raise UsageError(f"solver.{key} must be above 0.")
    return found


def _units(config: Config) -> Any:
    """A built-in sampled or costly problem states its variables' orders of magnitude."""
    if not isinstance(scaled := config["solver"].get("scaled", False), bool):
        raise UsageError(f"solver.scaled must be true or false, not {scaled!r}.")
    if not scaled:
        return 1.0
    if model := costly.model_in(config["problem"]):
        return model.units
    name = sampled.name_in(config["problem"])
    return sampled.CATALOGUE[name]().units if name else None


class PeerRun:
    def __init__(self, peer: Peer, problem: Problem, seed: int) -> None:
        self.module = importlib.import_module(f"{__package__}.{_MODULES[peer.kind]}")
        self.access = Access(peer, problem, seed)

    def position(self) -> tuple[tuple[int, int, int, float], Vector]:
        """As ``Run.position``."""
        access, oracle = self.access, self.access.oracle
        return (access.iterations, oracle.samples, oracle.calls.made, access.seconds), access.x

    def solve(
        self, observers: Iterable[Observer] = (), watch: Callable[["PeerRun"], object] | None = None
    ) -> Result:
        """A peer has no state for ``observers``. ``watch`` is called at each of its iterates."""
        access = self.access
        access.watch = watch and partial(watch, self)
        with np.errstate(all="ignore"):
            try:
                answer = self.module.solve(access)
            except LimitReached as limit:
                answer = Answer(access.x, limit.status, "the budget is spent")
            seconds = access.seconds
            if access.sampled and access.peer.kind in BLACK_BOX:  # it has made no estimate
                return self._result(answer, seconds, math.nan)
            uncounted = Oracle(access.problem, np.random.default_rng(0))
            return self._result(answer, seconds, Evaluation(uncounted, answer.x).violation)

    def abort(self, status: Status = Status.ERROR) -> Result:
        return self._result(Answer(self.access.x, status, "stopped"), self.access.seconds, math.nan)

    def _result(self, answer: Answer, seconds: float, violation: float) -> Result:
        access, oracle = self.access, self.access.oracle
        quality = Quality.FEASIBLE if violation <= access.feasibility else Quality.INFEASIBLE
        measures = {"iteration": access.iterations, "gradient_samples": oracle.samples}
        last = measures | {"seconds": seconds, "violation": violation}
        hessian = "exact" if access.exact_hessian else "quasi-Newton"
        hessian = "none" if access.peer.kind in WITHOUT_HESSIAN else hessian
        return Result(
            x=answer.x,
            success=answer.status is Status.CONVERGED,
            status=answer.status,
            quality=Quality.UNKNOWN if math.isnan(violation) else quality,
            message=f"{access.peer.kind}: {answer.message.rstrip('.')}.",
            multipliers=_known(answer.multipliers, oracle.m),
            bound_multipliers=_known(answer.bound_multipliers, oracle.n),
            gradient=None,
            objective=None,
            violation=violation,
            violation_error=math.nan if access.sampled else 0.0,
            stationarity=math.nan,
            stationarity_error=math.nan,
            feasibility_tolerance=access.feasibility,
            optimality_tolerance=access.peer.stopping.optimality or math.nan,
            noisy=access.noisy,
            noise_level=math.nan,
            samples_needed=None,
            iterations=access.iterations,
            **oracle.work(),
            solve_seconds=seconds,
            choices={"hessian": hessian},
            notes=list(access.peer.ignored),
            inert=list(access.peer.ignored),
            history={key: [value] for key, value in last.items()}
            | {"stationarity": [math.nan], "objective": [math.nan]},
        )


def _known(values: np.ndarray | None, size: int) -> np.ndarray:
    return np.full(size, math.nan) if values is None else values
