"""The command line. Each subcommand is a module with `add_arguments(parser)` and `run(arguments)`.

Those modules import torch, numba, pandas and matplotlib only inside `run`, so that help is instant.
"""

from gpytorch_sde.cli.program import main

__all__ = ["main"]
