"""The same as `unfold evaluate`; see `python evaluate.py --help`."""

import sys

from unfold.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
