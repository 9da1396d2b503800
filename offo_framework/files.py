"""Files: read as editors save them, and written whole or not at all."""

import codecs
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from offo_framework.errors import UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read(path: Path, key: str = "") -> bytes:
    """A file's content. If a byte-order mark gives its encoding, as UTF-8 without the mark."""
    try:
        content = path.read_bytes()
    except OSError as error:
        failure = f"{key}: cannot read" if key else "Cannot read"
        raise UsageError(f"{failure} {path.absolute()}: {error.strerror}.") from None
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace").encode()
    if b"\0" in content[:2]:
        raise UsageError(f"{path} looks like UTF-16 with no byte-order mark. Save it as UTF-8.")
    return content


def read_text(path: Path) -> str:
    """A text file as people save it: UTF-8 or UTF-16, with or without a byte-order mark."""
    try:
        text = read(path).decode()
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise UsageError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return text


def read_yaml(path: Path) -> Any:
    try:
        return yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise UsageError(f"{path} is not valid YAML: {error}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which then takes the file's place. Neither a kill nor a second writer
    leaves half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_version(path: object, version: object, latest: int) -> None:
    if not isinstance(version, int) or version > latest:
        raise UsageError(
            f"{path} has format version {version}, and this release reads up to {latest}. "
            "Upgrade offo_framework."
        )
