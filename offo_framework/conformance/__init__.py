"""The check that a plugin's author calls from pytest: ``check("stepsize=adam")``."""

import os
from collections.abc import Iterable, Iterator

import offo_framework.benchmarks  # noqa: F401
from offo_framework import registry
from offo_framework.assembly import compose, discovery
from offo_framework.conformance import backends, methods, problems
from offo_framework.conformance.failure import CONDITIONS, Failure
from offo_framework.errors import UsageError, unknown

__all__ = ["ConformanceError", "check"]


class ConformanceError(AssertionError):
    """An option does not keep to what its group requires. ``condition`` names the requirement."""

    condition = ""


def check(
    option: str,
    *overrides: str,
    plugins: str | os.PathLike[str] | None = None,
    waive: Iterable[str] = (),
) -> None:
    """Raise ``ConformanceError`` at the first condition that an option breaks.

    Parameters
    ----------
    option
        As on the command line: ``stepsize=adam``, ``backend=mine``, ``problem=mine``,
        ``noise=mine``, or ``solver=mine`` for a preset.
    overrides
        The option's parameters, as in ``stepsize.rate=0.1``. For a component or a preset, also
        any other override of the method. ``solver=adic`` tries a component in that preset only.
    plugins
        A folder of plugins to load first. Imported and installed ones need none.
    waive
        Conditions to pass over, as ``["unbiased"]`` for noise that is biased on purpose.
    """
    __tracebackhide__ = True
    waived = {waive} if isinstance(waive, str) else set(waive)
    for condition in waived - set(CONDITIONS):
        raise unknown("condition", condition, CONDITIONS)
    discovery.load_installed()
    if plugins is not None:
        discovery.load_folder(os.fspath(plugins))
    for failure in _failures(option, overrides):
        if failure.condition not in waived:
            error = ConformanceError(f"{option} fails '{failure.condition}': {failure.text}")
            error.condition = failure.condition
            raise error from failure.cause


def _failures(option: str, overrides: tuple[str, ...]) -> Iterator[Failure]:
    group, equals, name = option.partition("=")
    if not equals:
        raise UsageError(f"Name the option as group=name, like 'stepsize=adam', not '{option}'.")
    if group == "solver":
        compose(name, overrides)
        yield from methods.failures(group, name, overrides)
        return
    registered = registry.lookup(group, name)
    if group in registry.METHOD_GROUPS:
        if group == "backend":
            yield from backends.failures(compose(overrides=[option, *overrides])[group])
        yield from methods.failures(group, name, overrides)
    else:
        yield from problems.failures(registered, overrides)
