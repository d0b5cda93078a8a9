"""`python -m unfold`."""

import sys

from unfold.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
