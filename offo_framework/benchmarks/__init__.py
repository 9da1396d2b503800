"""All that only measuring needs. Importing this package registers every problem's option."""

from offo_framework import sources
from offo_framework.benchmarks import builtin, costly, cutest, large, sampled, studies

__all__ = ["builtin", "costly", "cutest", "large", "sampled", "sources", "studies"]
