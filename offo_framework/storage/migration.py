"""Brings a checkpoint of an earlier format version up to the present one."""

import json
from typing import Any

import numpy as np

from offo_framework.engine.snapshot import Snapshot

#: Version 1 kept the built-in components' state in ``state.memory``. Each key's fields now.
_FIELDS = {
    "asked again": ["Watch/asked_again"],
    "batch": ["Batch/size"],
    "bfgs": ["DenseBfgs/matrix"],
    "blocked probes": ["Looks/blocked_probes"],
    "changes": ["Pairs/changes"],
    "constraint radius": ["Radii/constraint"],
    "damping": ["Search/damping"],
    "escapes": ["Search/escapes"],
    "first size": ["Watch/first_size"],
    "funnel": ["FunnelWidth/width"],
    "gradient floor": ["OwnUnits/gradient_floor"],
    "held by radius": ["LastProgram/held_by_radius"],
    "last look": ["Looks/point"],
    "last measure": ["LastMeasure/measure"],
    "last multipliers": ["LastDirection/multipliers"],
    "least infeasible": ["Search/least_infeasible"],
    "looked at samples": ["Looks/samples"],
    "next probe": ["Looks/next_probe"],
    "objective curvature": ["ObjectiveCurvature/matrix"],
    "objective radius": ["Radii/objective"],
    "optimizing": ["Phase/optimizing"],
    "penalty": ["Penalty/value"],
    "radius": ["TrustRadius/radius"],
    "restored": ["Restored/point"],
    "screen iteration": ["Screen/iteration"],
    "screen ratio": ["Screen/ratio"],
    "screened": ["Candidates/screened"],
    "slow steps": ["Search/slow_steps"],
    "spectral": ["Spectral/curvature"],
    "squares": ["Squares/sums", "SquaredNorms/total"],
    "start": ["Search/start", "Phase/origin"],
    "steps": ["Pairs/steps"],
    "violation mark": ["Search/mark"],
    "window end": ["Candidates/window_end"],
    "window sum": ["Candidates/window_sum"],
    "window weight": ["Candidates/window_weight"],
    "wrong secants": ["Contradictions/count"],
}
_FREE = " was free"
#: The records and fields that an earlier checkpoint may hold, and that are no more. The estimate of
#: the gradient that they kept begins afresh.
_RETIRED = (
    *(
        "OwnUnits/own_floor",
        "Course/recent",
        "Course/samples",
        "Course/failed",
        "Pool/",
        "RowPool/",
    ),
    *("Coupling/", "Survey/", "Replays/", "Loop/probed_at"),
)
#: Those that have moved.
_MOVED = {
    f"{record}/{old}": f"Checks/{new}"
    for record in ("Phase", "Setbacks")
    for old, new in (("origin", "origin"), ("second_looks", "left"), ("looked", "samples"))
}
#: How the paths of other retired arrays end.
_RETIRED_ARRAYS = (
    "/belief/jacobian_errors",
    *(
        f"stencils/{stencil}/{field}"
        for stencil in ("objective", "constraints")
        for field in (
            "bias",
            "squares",
            "freedom",
            "jumps",
            "least",
            "first_sizes",
            "uneven",
            "bends",
            "bent_at",
        )
    ),
)


def from_version_1(saved: Snapshot) -> Snapshot:
    """The keys also stay in ``state.memory``, since any of them may be a plugin's own. A record
    that no component of the method asks for is never read."""
    header, arrays = json.loads(saved["header"].item()), dict(saved)
    memory, points = header["memory"], header["points"]
    records, record_points = {}, {}
    for key, paths in _FIELDS.items():
        for path in paths:
            if key in points:
                record_points[path] = points[key]
            elif key in memory:
                records[path] = memory[key]
            elif f"memory/{key}" in saved:
                arrays[f"records/{path}"] = saved[f"memory/{key}"]
    records["Projections/were_free"] = {
        key.removesuffix(_FREE): free for key, free in memory.items() if key.endswith(_FREE)
    }
    records["ObjectiveValues/trusted"] = header["choices"].get("objective") == "used"
    header |= {"records": records, "record points": record_points}
    if header["identity"].get("sampling") == "adaptive":  # which ``auto`` then had
        header["successors"] = {"sampling": "pooled"}
    return arrays | {"header": np.array(json.dumps(header))}


def with_present_fields(saved: Snapshot) -> Snapshot:
    header = json.loads(saved["header"].item())
    fields = header["records"].items()
    header["records"] = {_MOVED.get(k, k): v for k, v in fields if not k.startswith(_RETIRED)}
    arrays = {}
    for path, value in saved.items():
        section, _, field = path.partition("/")
        if section == "records" and not field.startswith(_RETIRED):
            arrays[f"records/{_MOVED.get(field, field)}"] = value
        elif section != "records" and not path.endswith(_RETIRED_ARRAYS):
            arrays[path] = value
    if "records/Loop/probed_at" in saved:  # it lacks two responses, which are measured anew
        for path in ("records/Loop/responses", "records/Loop/probes"):
            arrays[path] = np.append(arrays[path], [0.0, 0.0])
    if "records/Travel/counts" in arrays:
        _in_rows(arrays, header["records"])
    return arrays | {"header": np.array(json.dumps(header))}


def _in_rows(arrays: Snapshot, plain: dict[str, Any]) -> None:
    """``Travel`` once had its watched variables in one run, and has a row for each block now."""
    counts = arrays.pop("records/Travel/counts")
    places = (np.cumsum(counts) - counts)[:, None] + np.arange(counts.max()) % counts[:, None]
    for path in (f"records/Travel/{field}" for field in ("watched", "origin", "pull")):
        if path in arrays:
            arrays[path] = arrays[path][places]
    arrays["records/Travel/progress"] = arrays["records/Travel/progress"] * counts.max() / counts
    arrays["records/Travel/lengths"] = arrays["records/Travel/lengths"].astype(float)
    if "Travel/sizes" in plain:
        arrays["records/Travel/sizes"] = np.full(counts.size, plain.pop("Travel/sizes"))
