"""Which plugins a command loads."""

from pathlib import Path

import offo_framework.benchmarks  # noqa: F401
from offo_framework.assembly import discovery
from offo_framework.errors import UsageError
from offo_framework.runs import inputs


def load_plugins(setting: object) -> discovery.Loaded:
    """The installed ones, and the folder that the key ``plugins`` names."""
    loaded = discovery.load_installed()
    if setting is False or (setting is None and not Path("plugins").is_dir()):
        return loaded
    if isinstance(setting, bool | list | dict):
        raise UsageError(f"plugins must be one folder, or false, not {setting!r}.")
    with inputs.reading_for(None):
        return loaded | discovery.load_folder("plugins" if setting is None else str(setting))
