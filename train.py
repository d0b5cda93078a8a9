"""The same as `unfold train`; see `python train.py --help`."""

import sys

from unfold.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
