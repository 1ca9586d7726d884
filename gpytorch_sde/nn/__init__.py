"""Layers for irregular series inside neural models. They are ordinary `torch.nn.Module` objects."""

from gpytorch_sde.nn.loss import SDELoss
from gpytorch_sde.nn.smoother import SDESmoother
from gpytorch_sde.nn.warp import MonotoneWarp

__all__ = ["MonotoneWarp", "SDELoss", "SDESmoother"]
