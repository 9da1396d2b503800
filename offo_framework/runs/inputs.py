"""The user's files that a solve rests on, each with a hash of its content."""

import hashlib
import os
import site
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import offo_framework
from offo_framework import registry
from offo_framework.assembly.settings import Config

_PACKAGE = Path(offo_framework.__file__).resolve().parent
#: What is read there is the software's own, or no file at all.
_ELSEWHERE = tuple(
    os.path.realpath(folder) + os.sep
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "scripts")),
        *(*site.getsitepackages(), site.getusersitepackages(), str(_PACKAGE)),
        *("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib"),
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
    )
)
#: The files that this process has read, by what it was making. A loader may cache them.
_read: defaultdict[str, set[str]] = defaultdict(set)
_making: list[str] = []


@contextmanager
def reading_for(node: Mapping[str, Any] | None) -> Iterator[None]:
    """Notes the files that Python opens while a problem is built or, with None, plugins load."""
    if node is not None and not _is_users(node):
        yield
        return
    _listen()
    _making.append(repr(node))
    try:
        yield
    finally:
        _making.pop()


def inputs(config: Config) -> dict[str, str]:
    """Call once the problem is built. Paths within the working directory are relative to it."""
    paths = {*named_files(config), *_read[repr(None)], *_read[repr(config["problem"])]}
    if _is_users(config["problem"]) or any(_plugin_files(config)):
        unused = {each.source for g in registry.GROUPS for each in registry.options(g).values()}
        paths |= _users_modules() - unused
    found = {_shortened(path): digest(Path(path)) for path in sorted(paths)}
    return {path: content for path, content in found.items() if content}


def named_files(config: Config) -> Iterator[str]:
    """Those that the config names: of the plugins in use, the problem and the warm start."""
    yield from _plugin_files(config)
    yield from map(str, filter(None, (source_file(config["problem"]), warm_start_file(config))))


def changes(stored: Mapping[str, str]) -> dict[str, str]:
    """What has become of each file that is not as it was."""
    now = {path: digest(Path(path)) for path in stored}
    return {p: "has changed" if now[p] else "is missing" for p in stored if now[p] != stored[p]}


def digest(path: Path) -> str | None:
    with suppress(OSError):
        if path.is_file():
            facts = path.stat()
            return _digest(path.resolve(), facts.st_mtime_ns, facts.st_ctime_ns, facts.st_size)
    return None


@cache
def own_code() -> str:
    """A researcher edits built-in components too, and no version number tells of that."""
    paths = sorted(_PACKAGE.rglob("*.py"))
    sources = (path.read_bytes() for path in paths if path.parent.name != "report")
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


def source_file(node: Mapping[str, Any]) -> Path | None:
    """The user's file that defines a problem."""
    if node["option"] in ("nl", "libsvm") and "path" in node:
        return Path(str(node["path"])).expanduser()
    source = str(node["target"]).rpartition(":")[0] if node["option"] == "python" else ""
    return Path(source).expanduser() if source.endswith(".py") else None


def warm_start_file(config: Config) -> Path | None:
    if config["warm_start"] is None:
        return None
    path = Path(config["warm_start"]).expanduser()
    return path / "result.json" if path.is_dir() else path


@lru_cache(maxsize=4096)
def _digest(path: Path, *stamp: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _plugin_files(config: Config) -> Iterator[str]:
    """With those of the classes that they extend."""
    for group in registry.GROUPS:
        option = registry.lookup(group, config[group]["option"])
        if not _is_ours(option.factory):
            yield option.source
            for base in getattr(option.factory, "__mro__", ())[1:-1]:
                file = getattr(sys.modules.get(base.__module__), "__file__", None)
                yield from [file] if file and not _is_ours(base) else []


def _is_ours(factory: Any) -> bool:
    return str(factory.__module__).startswith("offo_framework.")


def _is_users(node: Mapping[str, Any]) -> bool:
    """Whether building the problem runs the user's code."""
    return node["option"] == "python" or not _is_ours(
        registry.lookup("problem", node["option"]).factory
    )


def _users_modules() -> set[str]:
    """A module that has been imported before is not opened again."""
    specs = (vars(each).get("__spec__") for each in list(sys.modules.values()) if _has_dict(each))
    return {s.origin for s in specs if s and s.has_location and _belongs_to_user(s.origin)}


def _has_dict(module: object) -> bool:
    return isinstance(module, type(sys))


@cache
def _belongs_to_user(path: str) -> bool:
    return not os.path.realpath(path).startswith(_ELSEWHERE)


def _shortened(path: str) -> str:
    whole = Path(path).resolve()
    inside = whole.is_relative_to(here := Path.cwd().resolve())
    return (whole.relative_to(here) if inside else whole).as_posix()


@cache
def _listen() -> None:
    def hook(event: str, arguments: Iterable[Any]) -> None:
        if _making and event == "open":
            file, _, flags = arguments
            if isinstance(file, str | os.PathLike) and not flags & (os.O_WRONLY | os.O_RDWR):
                path = os.path.abspath(file)
                if not path.lower().endswith((".py", ".pyc")) and _belongs_to_user(path):
                    _read[_making[-1]].add(path)

    sys.addaudithook(hook)
