"""The presets by name: the built-in ones, and those that plugins add."""

import os
from pathlib import Path

from offo_framework.assembly.preset_file import read_preset
from offo_framework.errors import UsageError, unknown

_PACKAGE = Path(__file__).parents[1]
#: The config folder: inside the package in a wheel, beside it in a checkout.
CONF = _PACKAGE / "_conf" if (_PACKAGE / "_conf").is_dir() else _PACKAGE.parent / "conf"

_BUILT_IN = CONF / "solver"
_presets = {path.stem: path for path in sorted(_BUILT_IN.glob("*.yaml"))}
#: Built-in presets whose names a plugin may have taken before they existed. The plugin's stays.
GIVE_WAY = {"interior", "minibatch", "regression", "pybads", "cma_es", "spsa", "local_gp"}


def has_given_way(name: str) -> bool:
    return name in GIVE_WAY and _presets[name].parent != _BUILT_IN


def presets() -> dict[str, Path]:
    return dict(_presets)


def add_presets(folder: str | Path) -> list[str]:
    """Makes each YAML file in the folder a preset, and returns their names."""
    paths = sorted(Path(folder).glob("*.[yY][aA][mM][lL]"))
    paths = [path for path in paths if not path.name.startswith("._")]  # macOS's side files
    for path in paths:
        if path.stem in GIVE_WAY and not has_given_way(path.stem):
            del _presets[path.stem]
        taken = _presets.setdefault(path.stem, path)
        if taken.resolve() != path.resolve():
            raise UsageError(f"{path} defines solver={path.stem}, as {taken} does. Rename it.")
    return [path.stem for path in paths]


def is_path(name: object) -> bool:
    return isinstance(name, os.PathLike) or str(name).lower().endswith((".yaml", ".yml"))


def preset_path(name: str, beside: Path | None = None) -> Path:
    """A preset may also be a file's path, and may build on a file in its own folder."""
    if path := _presets.get(name) or _presets.get(name.lower()):
        return path
    if is_path(name):
        return ((beside or Path()) / Path(name).expanduser()).resolve()
    if beside is not None and (beside / f"{name}.yaml").is_file():
        return beside / f"{name}.yaml"
    raise unknown("solver", name, _presets)


def built_in_base(path: Path) -> str | None:
    """The preset itself, or the last built-in one that it builds on."""
    if path.parent == _BUILT_IN:
        return path.stem
    bases = (preset_path(name, path.parent) for name in reversed(read_preset(path).bases))
    return next(filter(None, map(built_in_base, bases)), None)
