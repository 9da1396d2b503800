"""The problems of a sweep: a named suite, a user's list, or the one configured problem."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from offo_framework import files, registry
from offo_framework.assembly.settings import Config
from offo_framework.benchmarks import costly, studies
from offo_framework.benchmarks.cutest import collection
from offo_framework.benchmarks.sampled import CATALOGUE
from offo_framework.benchmarks.suites import SUITES, Node, suite
from offo_framework.errors import UsageError, check_limit, unknown
from offo_framework.runs.inputs import source_file
from offo_framework.sources.extras import require
from offo_framework.storage import formats

#: The most entries of a suite: a hundred times all of CUTEst.
MOST_PROBLEMS = 100_000
#: The largest file that lists them, in bytes.
MOST_BYTES = 20_000_000
#: The key that names a problem of each kind.
_TITLES = {"cutest": "name", "sampled": "name", "costly": "name", "python": "target"}
_TITLES |= {"nl": "path", "libsvm": "path", "study": "name"}


def problems(config: Config) -> dict[str, Node]:
    """Each problem's config node, under its name."""
    chosen = config["suite"]
    entries = [config["problem"]] if chosen is None else _entries(chosen)
    if not entries:
        raise UsageError(f"suite={chosen} lists no problem.")
    check_limit("The number of problems in a suite", len(entries), MOST_PROBLEMS, "Split it.")
    distinct = {repr(entry): entry for entry in entries[:: config["stride"]]}
    nodes = [_checked(_node(entry)) for entry in distinct.values()]
    return {name(node): node for node in nodes}


def name(node: Node) -> str:
    """``hs71``, ``LUKVLE1:20`` or ``control(size=50)``: equal only for equal problems."""
    defaults = registry.lookup("problem", node["option"]).defaults
    changed = {
        key: value
        for key, value in sorted(node.items())
        if key != "option" and value != defaults[key] and (value != [] or defaults[key] != ())
    }
    head = node["option"]
    key = _TITLES.get(head)
    if key in changed:
        head = str(changed.pop(key))
        if key == "name":
            sizes = changed.pop("args", [])
            head = ":".join(map(str, [head, *(sizes if isinstance(sizes, list) else [sizes])]))
    details = ", ".join(f"{key}={value}" for key, value in changed.items())
    return f"{head}({details})" if details else head


def _entries(chosen: Any) -> list[Any]:
    if isinstance(chosen, list):
        return chosen
    if chosen in SUITES:
        return suite(chosen)
    path = Path(str(chosen)).expanduser()
    if not path.is_file():
        if path.suffix:
            raise UsageError(f"suite: there is no file {path.absolute()}.")
        raise UsageError(f"{unknown('suite', chosen, SUITES)} Or give a list: 'suite=[hs71,HS6]'.")
    text = files.read_text(path, "suite", MOST_BYTES)
    if path.suffix.lower() not in (".yaml", ".yml", ".json"):
        return _lines(text, path)
    with suppress(UsageError):  # YAML would refuse JSON's tabs
        if isinstance(entries := formats.parse_json(text, path), list):
            return entries
    if not isinstance(entries := files.parse_yaml(text, path), list):
        raise UsageError(f"{path} must hold a list of problems, like [hs71, BT1].")
    return entries


def _lines(text: str, path: Path) -> list[str]:
    entries = [line.partition("#")[0].strip() for line in text.replace("\ufeff", "").split("\n")]
    for number, entry in enumerate(entries, 1):
        if files.UNREADABLE in entry or "\0" in entry:
            raise files.unreadable(path, number)
    return list(filter(None, entries))


def _node(entry: Any) -> Node:
    if isinstance(entry, dict):
        if "option" not in entry:
            raise UsageError(
                f"The suite's entry {entry} needs the key 'option', as in "
                "{option: control, size: 50}. Write a CUTEst size without a space: LUKVLE1:20."
            )
        return entry
    text = str(entry)
    if text in registry.options("problem"):
        return {"option": text}
    if text in CATALOGUE:
        return {"option": "sampled", "name": text}
    if text in costly.CATALOGUE:
        return {"option": "costly", "name": text}
    if text in studies.CATALOGUE:
        return {"option": "study", "name": text}
    if text.endswith(".nl"):
        return {"option": "nl", "path": text}
    if ".py:" in text:
        return {"option": "python", "target": text}
    title, *sizes = text.split(":")
    try:
        collection.problem_file(title)
    except UsageError as error:
        builtin = unknown(
            "problem",
            text,
            [*registry.options("problem"), *CATALOGUE, *costly.CATALOGUE, *studies.CATALOGUE],
        )
        raise UsageError(f"In the suite: {builtin} In CUTEst: {error}") from None
    args = [files.parse_yaml(size, f"The size in the suite's entry {text}") for size in sizes]
    return {"option": "cutest", "name": title, "args": args}


def _checked(node: Node) -> Node:
    """Finds a misspelt name or a missing file now, rather than in every solve."""
    option = registry.lookup("problem", node["option"])
    node = option.config() | node
    for key, value in node.items():
        if key not in option.config():
            raise unknown(f"key of problem={option.name}", key, option.defaults)
        if value == registry.REQUIRED:
            raise UsageError(f"problem={option.name} needs a value: add problem.{key}=...")
    if option.name == "cutest":
        require("casadi", extra="cutest", purpose="CUTEst")
        node["name"] = collection.problem_file(str(node["name"])).stem
    if (file := source_file(node)) and not file.is_file():
        raise UsageError(f"There is no file {file.absolute()}.")
    return {key: list(value) if isinstance(value, tuple) else value for key, value in node.items()}
