"""The command line's help, and its mistakes put in plain words."""

import itertools
import math
import re
import textwrap
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Glob, Override, RangeSweep
from hydra.errors import HydraException, MissingConfigException

from offo_framework import registry
from offo_framework.assembly.presets import CONF, is_path, presets
from offo_framework.assembly.settings import MOST_JOBS, number
from offo_framework.benchmarks.suites import SUITES
from offo_framework.cli.hydra_store import compose_command
from offo_framework.errors import UsageError, check_limit, unknown
from offo_framework.files import MOST_DEPTH, TOO_DEEP, read_text

_EXAMPLES = """\
Smooth constrained optimization with noisy gradients.

  python -m offo_framework solver=adic tangential=projection noise=gaussian50
  python -m offo_framework solver=ir_sqp problem=cutest problem.name=LUKVLE1 'problem.args=[20]'
  python -m offo_framework problem=python problem.target=model.py:build
  python -m offo_framework -m solver=adic,stradic noise=none,gaussian50 suite=smoke seeds=2
  python -m offo_framework -m +experiment=adswitch_table_a1
  python -m offo_framework.report SWEEP_DIR
  python -m offo_framework.repeat RUN_OR_SWEEP_DIR
  python -m offo_framework.combinations solver=adic step merit stepsize
"""
_CLOSING = """
Set an option's parameter as GROUP.KEY=VALUE, as in noise.level=0.1 or stopping.time_limit=60.
Add --cfg job to a command to see all its keys, -m to sweep over values separated by commas,
and --hydra-help for Hydra's own flags."""
#: Hydra's flags whose value is the next argument.
_FLAGS_WITH_VALUE = (
    *("--cfg", "-c", "--package", "-p", "--config-path", "-cp", "--config-name", "-cn"),
    *("--config-dir", "-cd", "--info", "-i", "--experimental-rerun"),
)


def choices() -> dict[str, list[str]]:
    groups = {group: sorted(registry.options(group)) for group in registry.GROUPS}
    trackers = sorted(path.stem for path in (CONF / "tracking").glob("*.yaml"))
    return {"solver": sorted(presets()), **groups, "tracking": trackers}


def experiments() -> list[str]:
    return sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))


def help_text() -> str:
    lines = [_EXAMPLES, "Groups and their options (GROUP=OPTION):"]
    for group, names in (choices() | {"suite": list(SUITES)}).items():
        head = f"  {group + ':':<12}"
        lines += textwrap.wrap(
            ", ".join(names), 100, initial_indent=head, subsequent_indent=" " * 14
        )
    lines += ["", f"Experiments (-m +experiment=NAME), whose files are in {CONF / 'experiment'}:"]
    lines += textwrap.wrap(
        ", ".join(experiments()), 100, initial_indent="  ", subsequent_indent="  "
    )
    lines += ["", "Keys and their defaults (KEY=VALUE):"]
    for key, default, meaning in re.findall(
        r"(?m)^(\w+): (\S+) +# (.*)", read_text(CONF / "config.yaml")
    ):
        lines.append(f"  {key + '=' + default:<25}{meaning}")
    return "\n".join([*lines, _CLOSING])


def _separate(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """The overrides, and the flags with their values."""
    overrides, flags = list[str](), list[str]()
    for before, text in zip(["", *arguments], arguments, strict=False):
        is_flag = text.startswith("-") or (before in _FLAGS_WITH_VALUE and "=" not in text)
        (flags if is_flag else overrides).append(text)
    return overrides, flags


def parse(arguments: Sequence[str]) -> list[Override]:
    parser, parsed = OverridesParser.create(), []
    for text in _separate(arguments)[0]:
        if _depth(text) > MOST_DEPTH:
            raise UsageError(f"'{text[:40]}...' {TOO_DEEP}.")
        try:
            parsed += parser.parse_overrides([text])
        except HydraException:
            key, equals, given = text.partition("=")
            if not equals:
                raise UsageError(f"'{text}' needs the form key=value. See --help.") from None
            raise UsageError(
                f"Cannot read '{text}'. Put a value with accents, brackets or other signs in "
                f"two pairs of quotes: \"{key}='{given}'\""
            ) from None
    return parsed


def _depth(override: str) -> int:
    key, _, given = override.partition("=")
    steps = (1 if sign in "([{" else -1 for sign in re.findall(r"[][(){}]", given))
    return key.count(".") + max(itertools.accumulate(steps, initial=0))


def value(overrides: Sequence[Override], key: str) -> Any:
    """The one value that the command gives a key, or None."""
    for override in reversed(overrides):
        if override.key_or_group == key:
            if override.is_sweep_override():
                if key == "shard":
                    return override.value()
                raise UsageError(f"{key} takes one value, and cannot be swept.")
            return override.value()
    return None


def check_choices(overrides: Sequence[Override]) -> None:
    known = choices()
    for override in overrides:
        group, given = override.key_or_group, override.value()
        if group not in known:
            continue
        if override.is_delete() or given is None or isinstance(given, list | dict):
            raise UsageError(f"{group} needs one option. Choose from: {', '.join(known[group])}.")
        if override.is_sweep_override() and not isinstance(given, ChoiceSweep):
            continue
        for name in given.list if isinstance(given, ChoiceSweep) else [given]:
            if str(name) not in known[group] and isinstance(name, str | int | float):
                advice = {
                    "problem": f" For CUTEst: problem=cutest problem.name={name}",
                    "solver": " A preset's file goes in the folder plugins." * is_path(name),
                    "noise": " For another level: noise.level=0.1",
                }
                raise UsageError(
                    f"{unknown(group, str(name), known[group])}{advice.get(group, '')}"
                )


def explain(error: Exception, arguments: Sequence[str]) -> str:
    text = str(error).strip()
    if found := re.search(r"Could not override '([^']+)'", text):
        return _unknown_key(found[1], parse(arguments)) or text
    if found := re.search(r"Ambiguous value for argument '(.*)'", text):
        key, _, values = found[1].partition("=")
        return f"{found[1]} has several values. Add -m to sweep them, or write '{key}=[{values}]'."
    if isinstance(error, MissingConfigException) and "submitit" in str(error.missing_cfg_file):
        return "Slurm needs an extra. Install it with: pip install 'offo_framework[slurm]'"
    if isinstance(error, MissingConfigException) and "optuna" in str(error.missing_cfg_file):
        return "Optuna needs an extra. Install it with: pip install 'offo_framework[tune]'"
    if isinstance(error, MissingConfigException) and (
        found := re.fullmatch("experiment/(.*)", str(error.missing_cfg_file))
    ):
        advice = "For a file of your own in FOLDER/experiment/, add --config-dir FOLDER."
        return f"{unknown('experiment', found[1], error.options or experiments())} {advice}"
    cause = f" {str(error.__cause__).splitlines()[0]}" if str(error.__cause__ or "") else ""
    return text.partition("Config search path:")[0].strip() + cause


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Hydra takes no flag between two overrides, so the flags go last."""
    overrides, flags = _separate(arguments)
    if not {"-m", "--multirun"} & set(flags):
        return [*overrides, *flags]
    if {"-c", "--cfg", "-i", "--info"} & set(flags):
        raise UsageError(
            "--cfg and --info show one job. Leave out -m, and give each key one value."
        )
    return [*_for_multirun(overrides), *flags]


def _for_multirun(arguments: Sequence[str]) -> list[str]:
    """The arguments with a job for each shard, and with the keys of swept options let through.

    Hydra first composes a sweep without its swept groups, and would refuse a key that the
    default option lacks. Such keys are checked here against the options swept, then forced.
    """
    overrides = parse(arguments)
    swept = {o.key_or_group for o in overrides if o.is_sweep_override()}
    given = value(overrides, "shards")
    shards = number("shards", given, 1) if isinstance(given, int | float) else 1
    split = shards > 1 and value(overrides, "shard") is None
    if value(overrides, "hydra/sweeper") in (None, "basic"):  # another may only sample a range
        jobs = math.prod(map(_count, overrides)) * (shards if split else 1)
        advice = "Sweep fewer values. seeds=N runs many seeds in one job."
        check_limit("The number of jobs", jobs, MOST_JOBS, advice)
    rewritten = []
    for text in arguments:
        path = text.partition("=")[0]
        head, _, rest = path.partition(".")
        follows_preset = head in registry.METHOD_GROUPS and head != "stopping"
        if rest and head in choices() and (head in swept or (follows_preset and "solver" in swept)):
            if fault := _unknown_key(path, overrides):
                raise UsageError(fault)
            text = f"++{text}"
        rewritten += [text, f"shard=range({shards})"] if split and path == "shards" else [text]
    return rewritten


def _count(override: Override) -> int:
    """How many values an override sweeps, without listing them."""
    sweep: Any = override.value()
    if isinstance(sweep, Glob):
        return len(sweep.filter(choices().get(override.key_or_group, []))) or 1
    if not isinstance(sweep, RangeSweep):
        return len(sweep.list) if isinstance(sweep, ChoiceSweep) else 1
    try:
        count = math.ceil(((sweep.stop or 0) - (sweep.start or 0)) / sweep.step)
    except (ArithmeticError, ValueError):
        count = 0
    if count < 1:
        raise UsageError(
            f"{override.input_line} is empty or endless. Write range(START,STOP,STEP), "
            "with a step that leads from START to STOP."
        )
    return count


def _unknown_key(path: str, overrides: Sequence[Override]) -> str | None:
    """Why the key is wrong, if a config that the command's choices make lacks it."""
    groups, (head, _, rest) = choices(), path.partition(".")
    if path == "experiment":
        return "An experiment is chosen with a plus sign: -m +experiment=NAME. See --help."
    if head == "hydra":
        return f"Hydra has no key '{path}'. Add --cfg hydra to see its keys."
    selected = {
        o.key_or_group: list(o.sweep_string_iterator()) if o.is_sweep_override() else [o.value()]
        for o in overrides
        if o.key_or_group in groups and o.key_or_group in ("solver", head)
    }
    for names in itertools.product(*selected.values()):
        config = compose_command(f"{g}={name}" for g, name in zip(selected, names, strict=True))
        if head not in groups or not rest:
            nested = [f"{group}.{key}" for group in groups for key in config[group] if key == path]
            nearest = nested or get_close_matches(head, list(config), n=1)
            hint = f" Did you mean '{' or '.join(nearest)}'?" if nearest else ""
            return f"Unknown key '{path}'.{hint} See --help."
        node, (key, _, inner) = config[head], rest.partition(".")
        if key not in node:
            option = f"{head}={node.get('option', node.get('name'))}"
            return str(unknown(f"key of {option}", key, node.keys() - {"option"}))
        if inner and not (isinstance(node[key], dict) and inner in node[key]):
            return f"{head}.{key} has no entry '{inner}' yet. To add one, write +{path}=..."
    return None
