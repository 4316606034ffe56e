"""``python -m qmimo`` is the ``qmimo`` command."""

import sys

from qmimo.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
