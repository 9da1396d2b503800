"""Users' own problems. Importing this package registers their options."""

from offo_framework.sources import nl, python

__all__ = ["nl", "python"]
