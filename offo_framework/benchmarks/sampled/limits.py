"""Each problem's limit: the median true gap of the exact minimizer of so many draws."""

import json
import math
from functools import cache
from pathlib import Path
from typing import Any

#: Written by ``experiments/sampled_limits.py``. It states its method.
FILE = Path(__file__).with_name("limits.json")


@cache
def measured() -> dict[str, Any]:
    return json.loads(FILE.read_text(encoding="utf-8"))


def limit(name: str, draws: float) -> float | None:
    """Scaled by 1/draws from the size that was measured. None if the problem has not been."""
    entry = measured()["problems"].get(name)
    known = entry is not None and 0 < draws < math.inf
    return entry["limit"] * measured()["draws"] / draws if known else None
