"""What a release made public stays so: ``public_surface.txt`` may gain lines, and lose none.

After adding to the surface, run this file as a script to record the additions.
"""

import dataclasses
import enum
import inspect
from pathlib import Path

import pytest

import offo_framework
from offo_framework import conformance, plugin, registry
from offo_framework.api.options import STOPPING_KEYS, Options
from offo_framework.assembly import settings
from offo_framework.assembly.presets import CONF
from offo_framework.benchmarks.suites import SUITES

RECORD = Path(__file__).with_name("public_surface.txt")
#: Their public attributes are listed in ``offo_framework.plugin``, and have a test of their own.
NOT_CONSTRUCTED = (plugin.State, plugin.Point)


def parameters(thing):
    """Each with its position, unless it can be passed only by name."""
    for position, parameter in enumerate(inspect.signature(thing).parameters.values()):
        by_name = parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
        yield parameter.name if by_name else f"{position}:{parameter.name}"


def python_names():
    for module in (offo_framework, plugin, conformance):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if isinstance(thing, enum.EnumType):
                yield from (f"{path}.{member.name} = {member.value}" for member in thing)
            elif thing in NOT_CONSTRUCTED:
                continue
            elif inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
                yield from (f"{path}({parameter})" for parameter in parameters(thing))
            elif thing is offo_framework.Study:
                yield from (f"{path}({parameter})" for parameter in parameters(thing))
                for key, member in vars(thing).items():
                    if not key.startswith("_"):
                        taken = parameters(getattr(member, "fget", member))
                        yield from (f"{path}.{key}({parameter})" for parameter in taken)


def config_keys():
    yield from (f"key {key}" for key in settings.defaults())
    yield from (f"suite={name}" for name in SUITES)
    yield from (f"{path.parent.name}={path.stem}" for path in CONF.glob("*/*.yaml"))
    options = {*STOPPING_KEYS, *(field.name for field in dataclasses.fields(Options))}
    yield from (f"options[{key}]" for key in options - {"stopping"})
    for group in registry.GROUPS:
        for name, option in registry.options(group).items():
            if option.factory.__module__.startswith("offo_framework."):
                yield f"{group}={name}"
                yield from (f"{group}={name} {group}.{key}" for key in option.defaults)


def result_fields():
    result = offo_framework.minimize(lambda x: x @ x, [1.0], jac=lambda x: 2 * x)
    yield from (f"result.{key}" for key in result)


def surface():
    return {*python_names(), *config_keys(), *result_fields()}


def test_nothing_public_is_lost():
    assert set(RECORD.read_text("utf-8").splitlines()) - surface() == set()


def test_the_optimizer_keeps_its_names():
    pytest.importorskip("torch")
    from offo_framework.optim import Constrained

    taken = {"0:params", "1:limits", "2:steps", "weight_decay", "process_group"}
    assert taken <= set(parameters(Constrained))
    assert {"1:loss", "2:constraints"} <= set(parameters(Constrained.lagrangian))
    assert {"multipliers", "values", "skipped"} <= set(vars(Constrained))


if __name__ == "__main__":
    test_nothing_public_is_lost()
    RECORD.write_text("".join(f"{line}\n" for line in sorted(surface())), "utf-8")
