"""An editable install hides packaging faults, so this runs a built wheel outside the checkout."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_main_job_runs_from_a_wheel(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}

    def python(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    found = python("-c", "from offo_framework.assembly.compose import CONF; print(CONF)")
    assert Path(found.strip()) == tmp_path / "site" / "offo_framework" / "_conf"
    job = "solver=adic tangential=projection noise=gaussian50 tracking=none hydra.run.dir=out"
    python("-m", "offo_framework", *job.split())
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert result["objective_evaluations"] == 0 and result["judge"]["violation"] <= 1e-6
    assert result["objective"] == pytest.approx(17.014, rel=0.05)
    assert result["judge"]["solved"] or not result["success"]
    # The published figures are data files, which the wheel must hold too.
    job = "-m +experiment=adswitch_table_a1 suite=[hs28] tracking=none workers=1"
    assert "| solved: paper |" in python("-m", "offo_framework", *job.split())
