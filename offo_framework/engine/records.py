"""Typed state: small dataclasses, of which a run or a point holds one instance each."""

import dataclasses
from typing import Any, TypeVar

from offo_framework.errors import UsageError

Record = TypeVar("Record")


class Records(dict[type, Any]):
    """The instances by their class. A checkpoint keeps each one's fields under its class's name,
    so renaming a built-in record or one of its fields needs a migration."""

    #: Fields from a checkpoint, which wait for their class to be asked for.
    _stored: dict[str, dict[str, Any]] | None = None

    @classmethod
    def restored(cls, fields: dict[str, dict[str, Any]]) -> "Records":
        records = cls()
        records._stored = fields
        return records

    def recall(self, kind: type[Record]) -> Record:
        """The instance, which is made from its defaults when first asked for."""
        return self[kind]

    def __missing__(self, kind: type) -> Any:
        try:
            record = kind(**self._stored.pop(name_of(kind), {})) if self._stored else kind()
        except TypeError as error:
            raise UsageError(
                f"Cannot recall {kind.__name__}: {error}. Give each field a default, or call "
                "state.remember in start()."
            ) from None
        self[kind] = record
        return record

    def remember(self, record: Any) -> None:
        """Replaces the instance of this record's class."""
        self[type(record)] = record

    def fields(self) -> dict[str, dict[str, Any]]:
        """Each record's fields, under its name."""
        found: dict[str, dict[str, Any]] = {}
        for kind, record in self.items():
            if not dataclasses.is_dataclass(kind):
                raise UsageError(f"{kind.__name__} is kept in the state, so make it a dataclass.")
            if name_of(kind) in found:
                raise UsageError(f"Two records are named {kind.__name__}. Rename one of them.")
            own = (field.name for field in dataclasses.fields(kind) if field.init)
            found[name_of(kind)] = {name: getattr(record, name) for name in own}
        return (self._stored or {}) | found


def name_of(kind: type) -> str:
    """A plugin's names are its own. Its module's name is left out, since that follows its path."""
    built_in = kind.__module__.startswith("offo_framework.")
    return kind.__name__ if built_in else f"plugin.{kind.__name__}"
