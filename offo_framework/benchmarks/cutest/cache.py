"""Arrays kept in the user's cache folder. A cache that cannot be read or written is ignored."""

import contextlib
import hashlib
import os
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np

from offo_framework.arrays import Vector
from offo_framework.files import replacing

#: Names the cache's folder, or turns the cache off with the value ``off``.
VARIABLE = "OFFO_CACHE_DIR"


def location(name: str, *ingredients: bytes) -> Path | None:
    """The file for an entry, named by everything that its content depends on."""
    root = os.environ.get(VARIABLE, "")
    if root.lower() == "off":
        return None
    try:
        folder = Path(root).expanduser() if root else _user_cache() / "offo_framework"
    except RuntimeError:  # the account has no home folder
        return None
    digest = hashlib.sha256(b"\0".join(ingredients)).hexdigest()[:20]
    return folder / "cutest" / f"{name}-{digest}.npz"


def _user_cache() -> Path:
    if chosen := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def read(path: Path | None) -> dict[str, Vector] | None:
    if path is None:
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as entry:
            return dict(entry)
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return None


def write(path: Path | None, arrays: dict[str, Vector]) -> None:
    """Atomic, so that the workers of a sweep may race for an entry."""
    if path is None:
        return
    with contextlib.suppress(OSError), replacing(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
