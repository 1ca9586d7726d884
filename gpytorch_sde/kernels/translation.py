"""Reads a tree of GPyTorch kernels as one process.

Nothing is copied: the process is computed from the modules' own parameters at each call, so gradients,
priors and constraints stay with them.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce

import torch
from gpytorch import kernels as stock
from torch import Tensor

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.errors import InputError

Columns = tuple[int, ...] | None
"""Which columns of the input a kernel reads; None for all."""


def _atom(p: int, *parameters: Tensor) -> Process:
    return Process(Structure.carma(p), torch.stack(parameters, -1))


def _matern(kernel: stock.MaternKernel) -> Process:
    """Matern with nu = p - 1/2 has one root of multiplicity p, at -sqrt(2 nu) / lengthscale."""
    p = int(kernel.nu + 0.5)
    omega = math.sqrt(2 * kernel.nu) / kernel.lengthscale[..., 0, 0].double()
    one = torch.ones_like(omega)
    return _atom(p, one, *[omega] * ((p + 1) // 2), *[one] * (p // 2))


def _cosine(kernel: stock.CosineKernel) -> Process:
    """GPyTorch's cosine kernel is cos(pi lag / period_length)."""
    omega = math.pi / kernel.period_length[..., 0, 0].double()
    return _atom(2, torch.ones_like(omega), omega, torch.zeros_like(omega))


def _constant(kernel: stock.ConstantKernel) -> Process:
    variance = kernel.constant[..., 0].double()
    return _atom(1, variance, torch.zeros_like(variance))


def _scale(kernel: stock.ScaleKernel) -> Process:
    return translate(kernel.base_kernel).scaled(kernel.outputscale.double())


def add(kernel: stock.AdditiveKernel) -> Process:
    """Return the sum of a kernel's children."""
    return reduce(operator.add, map(translate, kernel.kernels))


def multiply(kernel: stock.ProductKernel) -> Process:
    """Return the product of a kernel's children."""
    return reduce(operator.mul, map(translate, kernel.kernels))


_RULES: dict[type, Callable[..., Process]] = {
    stock.MaternKernel: _matern,
    stock.CosineKernel: _cosine,
    stock.ConstantKernel: _constant,
    stock.ScaleKernel: _scale,
    stock.AdditiveKernel: add,
    stock.ProductKernel: multiply,
}


def _stock_class(kernel: stock.Kernel) -> type | None:
    """Return the stock class that computes this kernel. Pyro's subclasses count; changed formulas do not."""
    own = type(kernel)
    for cls in own.__mro__:
        if cls in _RULES:
            methods = ("forward", "__call__", "covar_dist")
            return cls if all(getattr(own, name) is getattr(cls, name) for name in methods) else None
    return None


def translate(kernel: stock.Kernel) -> Process:
    """Return the process of a kernel that `time_columns` has accepted, in float64."""
    cls = _stock_class(kernel)
    if cls is not None:
        return _RULES[cls](kernel)
    process = kernel.process()
    return Process(process.structure, process.parameters.double())


def _select(outer: Columns, kernel: stock.Kernel) -> Columns:
    if kernel.active_dims is None:
        return outer
    inner = tuple(kernel.active_dims.reshape(-1).tolist())
    return inner if outer is None else tuple(outer[i] for i in inner)


def _leaves(kernel: stock.Kernel, columns: Columns, path: str) -> dict[str, Columns]:
    """Return the columns that each leaf reads, given those that reach this kernel's ``forward``."""
    cls = _stock_class(kernel)
    name = f"{type(kernel).__name__} at {path}"
    if cls is stock.ScaleKernel:  # It bypasses its base kernel's selection, having copied it.
        return _leaves(kernel.base_kernel, columns, f"{path}.base_kernel")
    if cls in (stock.AdditiveKernel, stock.ProductKernel):
        if not len(kernel.kernels):
            raise InputError(f"The {name} is empty.")
        leaves: dict[str, Columns] = {}
        for i, child in enumerate(kernel.kernels):
            leaves |= _leaves(child, _select(columns, child), f"{path}.kernels[{i}]")
        return leaves
    if cls is stock.ConstantKernel:
        return {}
    if cls is None and not getattr(kernel, "reads_time_only", False):
        raise InputError(
            f"The {name} has no exact state-space form as a function of time alone. These have one: "
            "MaternKernel, CosineKernel, ConstantKernel, the single-band kernels of gpytorch_sde, and any "
            "ScaleKernel, sum or product of them. MaternKernel(nu=2.5) is the nearest to an RBFKernel, and "
            "MaternKernel() * CosineKernel() serves for a quasi-periodic signal."
        )
    if (kernel.ard_num_dims or 1) > 1 or (columns is not None and len(columns) > 1):
        raise InputError(
            f"The {name} reads several input columns, but a state-space process has one time axis. Choose "
            "a column with active_dims, or project the inputs to one dimension."
        )
    return {name: columns}


def time_columns(kernel: stock.Kernel) -> Columns:
    """Check that a tree of kernels is one process, and return the ``active_dims`` that give its time.

    Raises:
        InputError: A part has no state-space form, or two parts read different columns. It names them.
    """
    leaves = _leaves(kernel, _select(None, kernel), "kernel")
    if len(set(leaves.values())) > 1:
        listing = "; ".join(
            f"{name} reads {'all' if dims is None else list(dims)}" for name, dims in leaves.items()
        )
        raise InputError(f"All parts of a state-space kernel must have the same active_dims: {listing}.")
    return next(iter(leaves.values()), _select(None, kernel))
