"""The adapter for gest-api, alone and driven by libEnsemble."""

import subprocess
import sys

import pytest

VOCS = pytest.importorskip("gest_api.vocs").VOCS

from offo_framework import UsageError  # noqa: E402
from offo_framework.gest import StudyGenerator  # noqa: E402


def test_a_client_gets_as_many_points_as_it_asks_for():
    vocs = VOCS(
        variables={"a": [0, 4], "n": {1, 2, 3, 4}},
        objectives={"gain": "MAXIMIZE"},
        constraints={"load": ["LESS_THAN", 1.5]},
        constants={"site": "north"},
    )
    generator = StudyGenerator(vocs, budget=60)
    for _ in range(15):
        points = generator.suggest(4)
        assert [point["site"] for point in points] == ["north"] * 4
        gains = [{"gain": p["a"] - (p["n"] - 3) ** 2, "load": p["a"]} for p in points]
        generator.ingest([point | gain for point, gain in zip(points, gains, strict=True)])
    with pytest.raises(UsageError, match="budget of 60"):
        generator.suggest(4)
    assert generator.study.result().x == pytest.approx([1.5, 3], abs=0.1)


def test_what_a_study_cannot_take_is_refused():
    with pytest.raises(UsageError, match="one objective"):
        StudyGenerator(VOCS(variables={"a": [0, 1]}, objectives={"f": "EXPLORE"}), budget=30)
    with pytest.raises(UsageError, match="consecutive whole"):
        StudyGenerator(VOCS(variables={"a": {1, 5}}, objectives={"f": "MINIMIZE"}), budget=30)


ENSEMBLE = """
import numpy as np
from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs
from offo_framework.gest import StudyGenerator

def simulate(point):
    return {"cost": (point["a"] - 1) ** 2 + (point["b"] - 2) ** 2}

vocs = VOCS(variables={"a": [0, 4], "b": [0, 4]}, objectives={"cost": "MINIMIZE"})
generator = StudyGenerator(vocs, budget=64)
ensemble = Ensemble(
    sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
    gen_specs=GenSpecs(generator=generator, vocs=vocs, batch_size=4),
    alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
    exit_criteria=ExitCriteria(sim_max=56),
    libE_specs=LibeSpecs(nworkers=2, comms="threads"),
)
ensemble.run()
result = generator.study.result()
assert 48 <= result.nfev <= 64 and np.allclose(result.x, [1, 2], atol=0.05), result
"""


@pytest.mark.slow
def test_libensemble_finds_the_minimum(tmp_path):
    pytest.importorskip("libensemble")
    command = [sys.executable, "-c", ENSEMBLE]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
