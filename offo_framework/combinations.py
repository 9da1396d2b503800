"""``python -m offo_framework.combinations solver=NAME GROUP ...``."""

import sys

from offo_framework.cli.combinations import main
from offo_framework.cli.command import guarded

if __name__ == "__main__":
    sys.exit(guarded(main))
