"""Reads a tree of GPyTorch kernels as one process.

Nothing is copied: the process is computed from the modules' own parameters at each call, so gradients,
priors and constraints stay with them.
"""

import math
import operator
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce

import torch
from gpytorch import kernels as stock
from torch import Tensor

from gpytorch_sde.algebra import approximations
from gpytorch_sde.algebra.process import Process, TooManyStatesError
from gpytorch_sde.algebra.recording import refuse_to_freeze
from gpytorch_sde.algebra.structure import MAX_STATES, Atom, Repeated, Structure
from gpytorch_sde.errors import InputError

Columns = tuple[int, ...] | None
"""Which columns of the input a kernel reads; None for all."""

# However small its share of a sum, a part keeps its shape to this tolerance, if the whole has a tighter one.
_LOOSEST_PART = 5e-4


@dataclass(frozen=True)
class Budget:
    """What a part of a tree may spend.

    Attributes:
        tolerance: Its largest error of the covariance, over its variance; None allows no approximation.
        path: Where it is.
        states: Those of each approximate leaf so far, by name; infinite while one is at work. All share this.
    """

    tolerance: float | None = None
    path: str = "kernel"
    states: dict[str, float] = field(default_factory=dict)

    def of(self, child: str, tolerance: float | None) -> "Budget":
        """Return the budget of a child."""
        return replace(self, tolerance=tolerance, path=f"{self.path}.{child}")

    def of_each_factor(self, count: int) -> float | None:
        """Return the tolerance of each of the inexact factors of a product."""
        return self.tolerance and math.expm1(math.log1p(self.tolerance) / max(count, 1))


def _atom(p: int, *parameters: Tensor) -> Process:
    return Process(Structure.carma(p), torch.stack(parameters, -1))


def _number(parameter: Tensor) -> Tensor:
    return parameter[..., 0, 0].double()


def matern(kernel: stock.MaternKernel, budget: Budget | None = None) -> Process:
    """Matern with nu = p - 1/2 has one root of multiplicity p, at -sqrt(2 nu) / lengthscale."""
    p = int(kernel.nu + 0.5)
    omega = math.sqrt(2 * kernel.nu) / _number(kernel.lengthscale)
    one = torch.ones_like(omega)
    parameters = torch.stack([one, *[omega] * ((p + 1) // 2), *[one] * (p // 2)], -1)
    return Process(Structure(((Repeated(p) if p > 1 else Atom(1),),)), parameters)


def _cosine(kernel: stock.CosineKernel, budget: Budget) -> Process:
    """GPyTorch's cosine kernel is cos(pi lag / period_length)."""
    omega = math.pi / _number(kernel.period_length)
    return _atom(2, torch.ones_like(omega), omega, torch.zeros_like(omega))


def _constant(kernel: stock.ConstantKernel, budget: Budget) -> Process:
    variance = kernel.constant[..., 0].double()
    return _atom(1, variance, torch.zeros_like(variance))


def _scale(kernel: stock.ScaleKernel, budget: Budget) -> Process:
    base = translate_within(kernel.base_kernel, budget.of("base_kernel", budget.tolerance))
    return base.scaled(kernel.outputscale.double())


def summands(children: Mapping[int, stock.Kernel], budget: Budget) -> dict[int, Process]:
    """Return the processes of the children of a sum, by their places in it.

    Each gets the tolerance of the whole, except that faint RQ kernels, being costly, get more.
    """
    tolerances = dict.fromkeys(children, budget.tolerance)
    costly = [i for i, child in children.items() if _has_rq(child)]
    if budget.tolerance is not None and 0 < len(costly) < len(children):
        half, total = budget.tolerance / 2, sum(map(variance_of, children.values()))
        share = reduce(operator.add, (variance_of(children[i]) for i in costly)) / total
        loose = min(half / max(float(share.nan_to_num(1.0).max()), 1e-300), max(half, _LOOSEST_PART))
        tolerances = {i: loose if i in costly else half for i in children}
    return {
        i: translate_within(each, budget.of(f"kernels[{i}]", tolerances[i])) for i, each in children.items()
    }


def add(kernel: stock.AdditiveKernel, budget: Budget | None = None) -> Process:
    """Return the sum of a kernel's children."""
    return reduce(operator.add, summands(dict(enumerate(kernel.kernels)), budget or Budget()).values())


def multiply(kernel: stock.ProductKernel, budget: Budget | None = None) -> Process:
    """Return the product of a kernel's children."""
    budget = budget or Budget()
    each = budget.of_each_factor(sum(map(is_inexact, kernel.kernels)))
    return reduce(
        operator.mul,
        (translate_within(child, budget.of(f"kernels[{i}]", each)) for i, child in enumerate(kernel.kernels)),
    )


def _rbf(kernel: stock.RBFKernel, tolerance: float) -> Process:
    rate = 1 / _number(kernel.lengthscale)[..., None]
    return approximations.gaussians(torch.ones_like(rate), rate, tolerance)


def _rq(kernel: stock.RQKernel, tolerance: float) -> Process:
    return approximations.rational_quadratic(
        _number(kernel.lengthscale), kernel.alpha[..., 0].double(), tolerance
    )


def _periodic(kernel: stock.PeriodicKernel, tolerance: float) -> Process:
    return approximations.periodic(_number(kernel.period_length), _number(kernel.lengthscale), tolerance)


def _mixture(kernel: stock.SpectralMixtureKernel, tolerance: float) -> Process:
    means, scales = _number(kernel.mixture_means), _number(kernel.mixture_scales)
    return approximations.spectral_mixture(kernel.mixture_weights.double(), means, scales, tolerance)


_RULES: dict[type, Callable[..., Process]] = {
    stock.MaternKernel: matern,
    stock.CosineKernel: _cosine,
    stock.ConstantKernel: _constant,
    stock.ScaleKernel: _scale,
    stock.AdditiveKernel: add,
    stock.ProductKernel: multiply,
}
# Each with what else than a larger tolerance saves states.
_APPROXIMATE: dict[type, tuple[Callable[..., Process], str]] = {
    stock.RBFKernel: (_rbf, "use a MaternKernel for it"),
    stock.RQKernel: (_rq, "constrain its alpha from below"),
    stock.PeriodicKernel: (_periodic, "constrain its lengthscale from below"),
    stock.SpectralMixtureKernel: (_mixture, "give it fewer mixtures"),
}


def stock_class(kernel: stock.Kernel, among: Container[type] = (*_RULES, *_APPROXIMATE)) -> type | None:
    """Return the stock class that computes this kernel. Pyro's subclasses count; changed formulas do not."""
    own = type(kernel)
    for cls in own.__mro__:
        if cls in among:
            methods = ("forward", "__call__", "covar_dist")
            return cls if all(getattr(own, name) is getattr(cls, name) for name in methods) else None
    return None


def translate(kernel: stock.Kernel, tolerance: float | None = None) -> Process:
    """Return the process of a kernel that `time_columns` has accepted, in float64."""
    with budget_of(tolerance) as budget:
        return translate_within(kernel, budget)


@contextmanager
def budget_of(tolerance: float | None) -> Iterator[Budget]:
    """Give the budget of a whole tree.

    Raises:
        InputError: The tree has too many states. The message names the costliest approximation.
    """
    budget = Budget(tolerance)
    try:
        yield budget
    except TooManyStatesError:
        if not budget.states:
            raise
        costliest = max(budget.states, key=budget.states.__getitem__)
        raise InputError(
            f"This kernel cannot be held to tolerance={tolerance:g} within {MAX_STATES} states. Raise the "
            f"tolerance, or loosen the {costliest}."
        ) from None


def translate_within(kernel: stock.Kernel, budget: Budget) -> Process:
    """Return the process of a part of a tree."""
    cls = stock_class(kernel)
    if cls in _RULES:
        return _RULES[cls](kernel, budget)
    if cls in _APPROXIMATE:
        rule, cure = _APPROXIMATE[cls]
        budget.states[name := f"{cls.__name__} at {budget.path}: {cure}"] = math.inf
        process = rule(kernel, budget.tolerance)
        budget.states[name] = process.structure.states
        return process
    return kernel.process().double()


def _has_rq(kernel: stock.Kernel) -> bool:
    return any(isinstance(module, stock.RQKernel) for module in kernel.modules())


def is_inexact(kernel: stock.Kernel) -> bool:
    """Tell whether a tree spends any of its tolerance."""
    cls = stock_class(kernel)
    if cls is stock.ScaleKernel:
        return is_inexact(kernel.base_kernel)
    if cls in (stock.AdditiveKernel, stock.ProductKernel):
        return any(map(is_inexact, kernel.kernels))
    return cls in _APPROXIMATE


@torch.no_grad()
def variance_of(kernel: stock.Kernel) -> Tensor:
    """Return the covariance of a tree at lag zero, shape [*batch], without gradient."""
    cls = stock_class(kernel)
    if cls is stock.ScaleKernel:
        return kernel.outputscale * variance_of(kernel.base_kernel)
    if cls in (stock.AdditiveKernel, stock.ProductKernel):
        return reduce(
            operator.add if cls is stock.AdditiveKernel else operator.mul, map(variance_of, kernel.kernels)
        )
    if cls is stock.SpectralMixtureKernel:
        return kernel.mixture_weights.double().sum(-1)
    if cls in _APPROXIMATE or isinstance(kernel, stock.Matern52KernelGrad):
        return torch.ones_like(_number(kernel.lengthscale))
    return translate_within(kernel, Budget()).variance


def select(outer: Columns, kernel: stock.Kernel) -> Columns:
    """Return the columns that reach a kernel's ``forward``, given those with which it is called."""
    if kernel.active_dims is None:
        return outer
    if torch.compiler.is_exporting():
        refuse_to_freeze("A choice of columns by active_dims, which are a buffer,")
    inner = tuple(kernel.active_dims.reshape(-1).tolist())
    if outer is not None and max(inner, default=0) >= len(outer):
        raise InputError(
            f"A {type(kernel).__name__} has active_dims={list(inner)}, but gets {len(outer)} columns."
        )
    return inner if outer is None else tuple(outer[i] for i in inner)


def time_leaves(kernel: stock.Kernel, columns: Columns, path: str, approximate: bool) -> dict[str, Columns]:
    """Return the columns that each leaf reads, given those that reach this kernel's ``forward``."""
    cls = stock_class(kernel)
    name = f"{type(kernel).__name__} at {path}"
    if cls is stock.ScaleKernel:  # It bypasses its base kernel's selection, having copied it.
        return time_leaves(kernel.base_kernel, columns, f"{path}.base_kernel", approximate)
    if cls in (stock.AdditiveKernel, stock.ProductKernel):
        if not len(kernel.kernels):
            raise InputError(f"The {name} is empty.")
        leaves: dict[str, Columns] = {}
        for i, child in enumerate(kernel.kernels):
            leaves |= time_leaves(child, select(columns, child), f"{path}.kernels[{i}]", approximate)
        return leaves
    if cls is stock.ConstantKernel:
        return {}
    if cls in _APPROXIMATE and not approximate:
        raise InputError(
            f"The {name} has no exact state-space form. To approximate it, pass a tolerance, as in "
            "StateSpaceKernel(kernel, tolerance=1e-5)."
        )
    if getattr(kernel, "_averages", False):
        raise InputError(f"The {name} is no function of time alone. Put it around the kernel that holds it.")
    if cls is None and not getattr(kernel, "reads_time_only", False):
        raise InputError(
            f"The {name} has no state-space form as a function of time alone. These have one: "
            "MaternKernel, CosineKernel, ConstantKernel, the single-band kernels of gpytorch_sde, and any "
            "ScaleKernel, sum or product of them. With a tolerance, so have RBFKernel, RQKernel, "
            "PeriodicKernel and SpectralMixtureKernel. Any kernel may read other columns than the time, by "
            "active_dims, if they have few distinct values."
        )
    if (kernel.ard_num_dims or 1) > 1 or (columns is not None and len(columns) > 1):
        raise InputError(
            f"The {name} reads several input columns, but a state-space process has one time axis. Choose "
            "a column with active_dims, or project the inputs to one dimension. For stations, multiply a "
            "kernel on the time by one on the other columns."
        )
    return {name: columns}


def time_columns(kernel: stock.Kernel, approximate: bool = False) -> Columns:
    """Check that a tree of kernels is one process, and return the ``active_dims`` that give its time.

    Raises:
        InputError: A part has no state-space form, or two parts read different columns. It names them.
    """
    leaves = time_leaves(kernel, select(None, kernel), "kernel", approximate)
    if len(set(leaves.values())) > 1:
        listing = "; ".join(
            f"{name} reads {'all' if dims is None else list(dims)}" for name, dims in leaves.items()
        )
        raise InputError(f"All parts of a state-space kernel must have the same active_dims: {listing}.")
    # In torch 2.7 the compiler cannot follow next() with a default.
    return [*leaves.values(), select(None, kernel)][0]
