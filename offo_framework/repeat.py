"""``python -m offo_framework.repeat FOLDER``."""

import sys

from offo_framework.cli.command import guarded
from offo_framework.cli.repeat import main

if __name__ == "__main__":
    sys.exit(guarded(main))
