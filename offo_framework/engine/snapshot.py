"""A run's state as named arrays and plain data, and back."""

import json
from typing import Any

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.engine import routes
from offo_framework.engine.interfaces import Method, State
from offo_framework.engine.point import Point
from offo_framework.engine.records import Records
from offo_framework.errors import UsageError
from offo_framework.measures.estimate import Estimate
from offo_framework.measures.evaluation import Evaluation
from offo_framework.problems.differences import Accuracy
from offo_framework.problems.differences.stencil import Steps
from offo_framework.problems.generators import generator_at, place_of
from offo_framework.problems.model import Model, Scale
from offo_framework.problems.oracle import Oracle
from offo_framework.problems.sampled_rows import Belief
from offo_framework.problems.witnesses import Changed
from offo_framework.subproblems.router import Router
from offo_framework.tensors import beside, is_tensor, on_host

#: Arrays by path. The one under ``header`` is a JSON text of everything that is not an array.
Snapshot = dict[str, Vector]

#: A bound or a limit is the same within this share of itself, or this number. Our choices.
SAME_SHARE, SAME_NUMBER = 1e-9, 1e-14

_SIDES = {
    "lower": "the lower bound of variable",
    "upper": "the upper bound of variable",
    "constraint_lower": "the lower limit of constraint",
    "constraint_upper": "the upper limit of constraint",
}
_ORACLE_STATE = (
    "samples",
    "noisy",
    "batch",
    "returns_rows",
    "value_noise",
    "exact_gradient",
    "signs_of_noise",
)


def take(state: State, history: list[dict[str, float]]) -> Snapshot:
    oracle, scale = state.model.oracle, state.model.scale
    arrays = {"multipliers": state.multipliers}
    arrays |= {"scale/variables": scale.variables, "scale/constraints": scale.constraints}
    arrays |= _point_arrays("point", state.point)
    arrays |= {f"router/{path}": value for path, value in state.router.snapshot().items()}
    for name in _SIDES:
        side = getattr(oracle, name)
        arrays[f"sides/{name}"] = side[:1] if (side == side[:1]).all() else side
    if (witnesses := oracle.calls.witnesses) is not None:
        arrays |= {f"witnesses/{path}": value for path, value in witnesses.arrays().items()}
    if oracle.sampled is not None:
        arrays["sampled/mask"] = oracle.sampled.mask
    for name, stencil in oracle.stencils.items():
        kept = vars(stencil.steps) | {"made": stencil.meter.made, "cost": stencil.cost}
        arrays |= {f"stencils/{name}/{key}": np.array(value) for key, value in kept.items()}
    if oracle.products is not None:
        arrays |= {f"statistics/{k}": value for k, value in oracle.products.statistics().items()}
    fields = state.records.fields().items()
    flat = {f"{name}/{key}": value for name, own in fields for key, value in own.items()}
    memory, points = _pack(state.memory, "memory", "points", state, arrays)
    records, record_points = _pack(flat, "records", "record points", state, arrays)
    header = {
        "identity": _identity(state.method, oracle),
        "objective_scale": scale.objective,
        "iteration": state.iteration,
        "rejections": state.rejections,
        "seconds": state.seconds,
        "memory": memory,
        "points": points,
        "records": records,
        "record points": record_points,
        "choices": state.choices,
        "consulted": {group: list(answers) for group, answers in state.consulted.items()},
        "all noted": state.all_noted,
        "oracle": {key: getattr(oracle, key) for key in _ORACLE_STATE},
        "constraints as rows": oracle.sampled and oracle.sampled.as_rows,
        "counts": oracle.tally(),
        "calls": (oracle.price, oracle.calls.deterministic),
        "rng": place_of(oracle.rng),
        "history": history,
    }
    return {"header": np.array(json.dumps(header, default=float))} | {
        path: np.array(on_host(value)) for path, value in arrays.items()
    }


def outline(saved: Snapshot, method: Method, oracle: Oracle) -> tuple[Vector, int, float]:
    """The user's x, the iteration and the seconds spent. Refuses a checkpoint of another method or
    problem, as far as that shows without a call."""
    header = json.loads(saved["header"].item())
    for key, value in _identity(method, oracle).items():
        if value not in (header["identity"].get(key), header.get("successors", {}).get(key, ...)):
            raise UsageError(
                f"The checkpoint was written with {key} = {header['identity'].get(key)}, but this "
                f"run has {value}. Resume with the same problem and method."
            )
    for name, old in _section(saved, "sides").items():
        old, new = np.broadcast_arrays(old, getattr(oracle, name))
        for index in np.flatnonzero(~np.isclose(new, old, SAME_SHARE, SAME_NUMBER)):
            raise Changed(f"{_SIDES[name]} {index} was {old[index]:.10g}, not {new[index]:.10g}")
    x = saved["point/x"][: oracle.n] * saved["scale/variables"]
    return x, header["iteration"], header["seconds"]


def restore(
    saved: Snapshot, method: Method, oracle: Oracle, router: Router
) -> tuple[State, list[dict[str, float]]]:
    """From a checkpoint that ``outline`` has taken."""
    header = json.loads(saved["header"].item())
    if stencils := _section(saved, "stencils"):
        oracle.use_stencils(saved["point/x"][: oracle.n], "objective/cost" in stencils)
    mask = saved.get("sampled/mask", np.zeros(oracle.m, dtype=bool))
    if oracle.sampled is not None and (oracle.sampled.mask & ~mask).any():
        raise UsageError("The checkpoint had exact constraints where this run has sampled ones.")
    if mask.any():
        if oracle.sampled is None or (mask != oracle.sampled.mask).any():
            oracle.sample_also(mask)
        assert oracle.sampled is not None
        oracle.sampled.as_rows = header["constraints as rows"]
    for key, value in header["oracle"].items():
        setattr(oracle, key, value)
    if oracle.calls.witnesses is not None:
        oracle.calls.witnesses.restore(_section(saved, "witnesses"))
    same_to_the_bit = oracle.check_witnesses()
    scale = Scale(header["objective_scale"], saved["scale/variables"], saved["scale/constraints"])
    model, factors = Model(oracle, scale, method.slack_form), dict[str, Any]()
    paths = {"point", *header["points"].values(), *header["record points"].values()}
    points = {path: _point(_section(saved, path), model, factors) for path in paths}
    if not (method.by_products and oracle.products is not None):
        for point in points.values():
            point.is_defined(gradient=False)  # evaluated now, before the counts are put back
        if not (oracle.noisy or (same_to_the_bit and oracle.by_differences)):
            _evaluate_afresh(points["point"].user)
    memory = header["memory"] | _section(saved, "memory")
    memory |= {key: points[path] for key, path in header["points"].items()}
    flat = header["records"] | _section(saved, "records")
    flat |= {key: points[path] for key, path in header["record points"].items()}
    stored: dict[str, dict[str, Any]] = {}
    for path, value in flat.items():
        name, _, key = path.partition("/")
        stored.setdefault(name, {})[key] = value
    if oracle.products is not None:
        for name, view in oracle.products.statistics().items():
            if (stood := saved.get(f"statistics/{name}")) is not None:
                view[...] = beside(view, stood)
    router.restore(_section(saved, "router"))
    oracle.counts.clear()
    oracle.counts.update(header["counts"])
    oracle.calls.made = oracle.counts["objective"]
    oracle.price, oracle.calls.deterministic = header.get("calls", (0.0, False))
    for name, stencil in oracle.stencils.items():
        if not (section := _section(stencils, name)):
            raise UsageError(f"The checkpoint was written with derivatives of the {name}.")
        kept: dict[str, Any] = {k: v if v.ndim else v.item() for k, v in section.items()}
        stencil.meter.made, stencil.cost = kept.pop("made"), kept.pop("cost")
        stencil.steps = Steps(**kept)
    oracle.rng = generator_at(header["rng"], oracle.rng.bit_generator.seed_seq)
    limits = method.stopping.limits(method, oracle.noisy)
    state = State(model, router, limits, points["point"], saved["multipliers"], method=method)
    state.iteration, state.rejections = header["iteration"], header["rejections"]
    state.records, state.memory, state.choices = Records.restored(stored), memory, header["choices"]
    state.consulted = {group: set(each) for group, each in header.get("consulted", {}).items()}
    state.all_noted = header.get("all noted", False)
    routes.resume(state)
    state.lend_components()
    state.method.stopping.set_budget(state)
    if oracle.sampled is not None:
        state.method.sampling.estimate_constraints(state)
    return state, header["history"]


def _evaluate_afresh(user: Evaluation) -> None:
    """So no verdict rests on stored values, even after a change that no witness has shown."""
    oracle = user.oracle
    if user.known_gradient is not None and user.accuracy is None:
        samples, oracle.samples = oracle.samples, 0
        user.gradient = oracle.gradient(user.x)
        oracle.samples = samples
    if user.known_objective is not None and oracle.has_objective and not oracle.objective_takes_rng:
        user.objective = oracle.objective(user.x)


def _pack(
    values: dict[str, Any], section: str, point_section: str, state: State, arrays: Snapshot
) -> tuple[dict[str, Any], dict[str, str]]:
    """Adds the arrays and points to ``arrays``. Returns the rest, and each point's path."""
    plain, points = {}, {}
    for key, value in values.items():
        if isinstance(value, Point):
            points[key] = "point" if value is state.point else f"{point_section}/{key}"
            arrays |= _point_arrays(points[key], value)
        elif isinstance(value, np.ndarray) or is_tensor(value):
            arrays[f"{section}/{key}"] = value
        else:
            plain[key] = value.item() if isinstance(value, np.generic) else value
    return plain, points


def _identity(method: Method, oracle: Oracle) -> dict[str, Any]:
    return {"variables": oracle.n, "constraints": oracle.m, **method.identity}


def _section(saved: Snapshot, name: str) -> Snapshot:
    prefix = f"{name}/"
    return {k.removeprefix(prefix): v.copy() for k, v in saved.items() if k.startswith(prefix)}


def _point_arrays(path: str, point: Point) -> Snapshot:
    """What was sampled at the point cannot be evaluated again, so it is kept."""
    user = point.user
    arrays: dict[str, Any] = {"x": point.x, "prior": user.prior}
    arrays |= {"gradient": user.known_gradient, "objective": user.known_objective}
    if estimate := user.known_estimate:
        arrays |= {"means": estimate.means, "sizes": estimate.sizes}
    if user.accuracy:
        arrays |= {f"accuracy/{key}": value for key, value in user.accuracy._asdict().items()}
    if user.oracle.sampled is not None:
        arrays |= {f"belief/{key}": value for key, value in user.belief._asdict().items()}
    return {f"{path}/{key}": value for key, value in arrays.items() if value is not None}


def _point(arrays: Snapshot, model: Model, factors: dict[str, Any]) -> Point:
    point = Point(model, arrays["x"], factors)
    if belief := _section(arrays, "belief"):
        point.user.belief = Belief(**belief)
    if "means" in arrays:
        point.user.estimate = Estimate(arrays["means"], arrays["sizes"])
        point.user.assume(arrays.get("prior"))
    if "gradient" in arrays:
        point.user.gradient = arrays["gradient"]
    if accuracy := _section(arrays, "accuracy"):
        noise, is_rough = accuracy["noise"].item(), accuracy["is_rough"].item()
        point.user.accuracy = Accuracy(noise, accuracy["doubt"], is_rough)
    if "objective" in arrays:
        point.user.objective = float(arrays["objective"])
    return point
