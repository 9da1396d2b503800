"""A study's file: an SQLite database of its runs, and of where the solver stands.

Every change is one transaction. So neither a kill nor a second process leaves it half changed.
"""

import json
import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from offo_framework import files
from offo_framework.errors import UsageError, WriteError

FORMAT_VERSION = 1
#: A process waits so many seconds for another that is changing the file.
PATIENCE = 3600.0
#: A run is planned, then asked for, then told.
PLANNED, ASKED, TOLD = "planned", "asked", "told"
#: The batches of the runs that the solver has not planned: those that came from elsewhere, and
#: those that count against the budget.
FOREIGN, EXTRA = -1, -2

_TABLES = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, batch INTEGER NOT NULL, state TEXT NOT NULL, "
    "x TEXT NOT NULL, seed INTEGER, outputs TEXT)",
    "CREATE INDEX by_state ON runs (state, id)",
    "CREATE INDEX by_batch ON runs (batch, id)",
)


class Entry(NamedTuple):
    id: int
    batch: int
    state: str
    x: list[float]
    seed: int | None
    #: By name. None if the run has failed, or has not been told.
    outputs: dict[str, float] | None


class Ledger:
    """Without a path it is in memory. Use it only within ``transaction``."""

    _db: sqlite3.Connection

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise UsageError(f"path must be a file's path, not {path!r}.")
        self.path = None if path is None else Path(path).expanduser().absolute()
        self._lock, self._depth = threading.RLock(), 0
        if self.path is None:
            self._db = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        else:
            with files.writing(self.path):
                self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.transaction():
            tables = [row[0] for row in self._db.execute("SELECT name FROM sqlite_master")]
            if not tables:
                for statement in _TABLES:
                    self._db.execute(statement)
                self["format_version"] = FORMAT_VERSION
            elif not {"facts", "runs"} <= set(tables):
                raise UsageError(f"{self.path} is a database, but no study. Give another path.")
            files.check_version(self.path, self["format_version"], FORMAT_VERSION)

    def __del__(self) -> None:
        if getattr(self, "path", True) is None:
            self._db.close()

    def __reduce__(self) -> tuple[Any, ...]:
        if self.path is None:
            raise UsageError("A study needs a path before it can go to another process.")
        return Ledger, (self.path,)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """The file is open only meanwhile, so that it may be moved, and the process forked."""
        with self._lock:
            self._depth += 1
            try:
                if self._depth > 1:
                    yield
                elif self.path is None:
                    yield from self._committed()
                else:
                    with closing(sqlite3.connect(self.path, PATIENCE, isolation_level=None)) as db:
                        self._db = db
                        yield from self._committed()
            except sqlite3.OperationalError as error:
                raise WriteError(None, str(error), str(self.path)) from error
            except sqlite3.DatabaseError as error:
                raise UsageError(f"{self.path} is no study, or is damaged: {error}.") from None
            finally:
                self._depth -= 1

    def _committed(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        with self._db:
            yield

    def __getitem__(self, name: str) -> Any:
        """A fact, or None."""
        row = self._db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return row and (row[0] if isinstance(row[0], bytes) else json.loads(row[0]))

    def __setitem__(self, name: str, value: Any) -> None:
        stored = value if isinstance(value, bytes) else json.dumps(value)
        self._db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, stored))

    def entries(self, most: int = -1, **where: Any) -> list[Entry]:
        """In the order of their ids."""
        query = f"SELECT * FROM runs WHERE {_conditions(where)} ORDER BY id LIMIT ?"
        return [
            Entry(number, batch, state, json.loads(x), seed, outputs and json.loads(outputs))
            for number, batch, state, x, seed, outputs in self._db.execute(
                query, (*where.values(), most)
            )
        ]

    def count(self, **where: Any) -> int:
        query = f"SELECT count(*) FROM runs WHERE {_conditions(where)}"
        return self._db.execute(query, tuple(where.values())).fetchone()[0]

    def add(
        self, batch: int, state: str, runs: Iterable[tuple[Sequence[float], int | None]]
    ) -> int:
        """From each run's x and seed. Returns the last id."""
        rows = ((batch, state, json.dumps(list(x)), seed) for x, seed in runs)
        self._db.executemany("INSERT INTO runs (batch, state, x, seed) VALUES (?, ?, ?, ?)", rows)
        return self._db.execute("SELECT max(id) FROM runs").fetchone()[0]

    def record(self, state: str, runs: Iterable[tuple[int, dict[str, float] | None]]) -> None:
        """From each run's id and outputs."""
        rows = ((state, None if each is None else json.dumps(each), id_) for id_, each in runs)
        self._db.executemany("UPDATE runs SET state = ?, outputs = ? WHERE id = ?", rows)

    def set_aside(self, first: int) -> None:
        """The batches from this one on are no longer the solver's. Their runs are kept."""
        self._db.execute("DELETE FROM runs WHERE batch >= ? AND state = ?", (first, PLANNED))
        self._db.execute("UPDATE runs SET batch = ? WHERE batch >= ?", (EXTRA, first))


def _conditions(where: dict[str, Any]) -> str:
    return " AND ".join(["1", *(f"{column} = ?" for column in where)])
