"""The two CSV files that sum up a sweep's folder."""

from pathlib import Path

from offo_framework.storage import curves
from offo_framework.storage.table import RESULTS, Table, read_table


def write_tables(folder: Path, table: Table | None = None) -> curves.Curves:
    """Returns the curves, which it had to read."""
    table = table or read_table(folder)
    table.write(folder / RESULTS)
    found = curves.read_curves(table)
    curves.write_curves(folder / curves.CURVES, table, found)
    return found
