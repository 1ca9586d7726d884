"""Runs the command line as `python -m gpytorch_sde`."""

import sys

from gpytorch_sde.cli import main

if __name__ == "__main__":
    sys.exit(main())
