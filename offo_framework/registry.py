"""``register(group, name)``: the one door for built-in options and plugins alike."""

import dataclasses
import inspect
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from offo_framework.errors import UsageError, unknown
from offo_framework.lazy import lazy, signature

#: The groups whose options make up a method.
METHOD_GROUPS = (
    "step",
    "normal",
    "tangential",
    "switching",
    "stepsize",
    "merit",
    "barrier",
    "multiplier",
    "hessian",
    "sampling",
    "sequence",
    "differences",
    "scaling",
    "backend",
    "stopping",
)
GROUPS = (*METHOD_GROUPS, "problem", "noise")

#: Built-in options whose names a plugin may have taken before they existed. The plugin's stays.
GIVE_WAY = {
    ("normal", "none"),
    ("tangential", "none"),
    ("stepsize", "none"),
    ("problem", "sampled"),
    ("noise", "constraints"),
    ("problem", "large"),
    ("problem", "costly"),
    ("step", "interior"),
    ("normal", "levenberg_marquardt"),
    ("tangential", "primal_dual"),
    ("stepsize", "backtracking"),
    ("merit", "line_filter"),
    ("scaling", "functions"),
    ("backend", "qdldl"),
    ("backend", "feral"),
    ("sampling", "pooled"),
    ("hessian", "replayed"),
    ("step", "lagrangian"),
    ("normal", "matrix_free"),
    ("tangential", "momentum"),
    ("stepsize", "distance"),
    ("multiplier", "feedback"),
    ("sampling", "minibatch"),
    ("stopping", "budget"),
    ("step", "fitted"),
    ("tangential", "surface"),
    ("stepsize", "radii"),
    ("merit", "posterior"),
    ("hessian", "fitted"),
    ("sampling", "regression"),
    ("scaling", "bounds"),
    ("stopping", "posterior"),
    ("stopping", "fixed"),
    ("problem", "libsvm"),
    ("problem", "study"),
    ("sampling", "norm_test"),
}

#: The default of a parameter that has none, as Hydra spells it.
REQUIRED = "???"

Factory = TypeVar("Factory", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class Option:
    """A registered class or function, with the parameters that its signature declares."""

    group: str
    name: str
    factory: Callable[..., Any]
    defaults: dict[str, Any]
    types: dict[str, Any]

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.factory) or "").split("\n\n")[0].replace("\n", " ")

    @property
    def source(self) -> str:
        """The file that defines the option."""
        try:
            return inspect.getfile(self.factory)
        except TypeError:
            return self.factory.__module__

    def config(self) -> dict[str, Any]:
        """The option as a config node: its name under ``option``, then its parameters."""
        return {"option": self.name, **self.defaults}

    def build(self, **parameters: Any) -> Any:
        for key in parameters.keys() - self.defaults.keys():
            raise unknown(f"key of {self.group}={self.name}", key, self.defaults)
        values = {**self.defaults, **parameters}
        usual = all(map(operator.is_, values.values(), self.defaults.values()))
        return self._usual if usual and self._is_shared else self._built(values)

    @lazy
    def _is_shared(self) -> bool:
        """A built-in component never changes, so all runs can use the one with its defaults."""
        return self.group in METHOD_GROUPS and self.factory.__module__.startswith("offo_framework.")

    @lazy
    def _usual(self) -> Any:
        return self._built(self.defaults)

    def _built(self, values: Mapping[str, Any]) -> Any:
        return self.factory(**{key: self._checked(key, value) for key, value in values.items()})

    def _checked(self, key: str, value: Any) -> Any:
        """The value as its annotation wants it: a command line spells a count ``1e5``."""
        where = f"{self.group}.{key}"
        if isinstance(value, str) and value == REQUIRED:
            raise UsageError(f"{self.group}={self.name} needs a value: add {where}=...")
        annotation = self.types[key]
        kind = annotation.__name__ if isinstance(annotation, type) else str(annotation)
        if kind.endswith(" | None") and (value is None or str(value) == "None"):
            return None
        kind = kind.removesuffix(" | None")
        if kind == "bool" and not isinstance(value, bool):
            raise UsageError(f"{where} must be true or false, not {value!r}.")
        if kind not in ("int", "float"):
            return value
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = float("nan")
        if number != number or isinstance(value, bool):
            raise UsageError(f"{where} must be a number, not {value!r}.")
        if kind == "float":
            return number
        if not number.is_integer():
            raise UsageError(f"{where} must be a whole number, not {value!r}.")
        return int(value if isinstance(value, numbers.Integral) else number)


_options: dict[str, dict[str, Option]] = {group: {} for group in GROUPS}


def register(group: str, name: str, /, **defaults: Any) -> Callable[[Factory], Factory]:
    """Make a class or function the option ``group=name``.

    Its parameters become the option's config keys. A component's class lists them as
    annotated attributes, and is made a frozen dataclass here. ``defaults`` replaces some of
    their defaults, so that one class can serve under several names.
    """
    if group not in _options:
        raise unknown("group", group, GROUPS)

    def decorate(factory: Factory) -> Factory:
        if isinstance(factory, type) and "__init__" not in vars(factory):
            dataclasses.dataclass(frozen=True)(factory)
        parameters = signature(factory).parameters.values()
        declared = {p.name: REQUIRED if p.default is p.empty else p.default for p in parameters}
        types = {p.name: p.annotation for p in parameters}
        option = Option(group, name, factory, declared | defaults, types)
        taken = _options[group].get(name)
        if taken and _gives_way(option) and not _gives_way(taken):
            return factory
        if taken and not _gives_way(taken) and _identity(taken) != _identity(option):
            raise UsageError(
                f"{option.source} registers {group}={name}, which {taken.source} already "
                "defines. Give it another name."
            )
        _options[group][name] = option
        return factory

    return decorate


def _gives_way(option: Option) -> bool:
    listed = (option.group, option.name) in GIVE_WAY
    return listed and option.factory.__module__.startswith("offo_framework.")


def has_given_way(group: str, name: str) -> bool:
    """Whether a plugin's option stands where the built-in one of this name would."""
    return (group, name) in GIVE_WAY and not _gives_way(lookup(group, name))


def _identity(option: Option) -> tuple[str, str]:
    """Equal for a definition that is run again, as in a notebook or a sweep's worker."""
    return option.source, option.factory.__qualname__


def options(group: str) -> Mapping[str, Option]:
    """The options registered so far in a group."""
    if group not in _options:
        raise unknown("group", group, GROUPS)
    return _options[group]


def lookup(group: str, name: str) -> Option:
    if not isinstance(name, str) or name not in options(group):
        raise unknown(f"{group} option", name, options(group))
    return _options[group][name]


def component(group: str, name: str) -> Any:
    """The class of the option ``group=name``, with that option's defaults, to be extended."""
    if group not in METHOD_GROUPS:
        raise unknown("group of components", group, METHOD_GROUPS)
    option = lookup(group, name)
    base: Any = option.factory
    declared = signature(base).parameters
    own = [
        (key, option.types[key], value)
        for key, value in option.defaults.items()
        if value != REQUIRED and value != declared[key].default
    ]
    return (
        dataclasses.make_dataclass(base.__name__, own, bases=(base,), frozen=True) if own else base
    )


def build(group: str, config: Mapping[str, Any]) -> Any:
    """The object that a config node describes."""
    parameters = dict(config)
    return lookup(group, parameters.pop("option")).build(**parameters)
