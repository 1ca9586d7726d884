"""Kernels whose parameters are all positive, with GPyTorch's raw values, constraints, priors and setters."""

from functools import partial
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor

from gpytorch_sde.algebra.process import join
from gpytorch_sde.engine.tensors import as_tensor
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels.base import ProcessKernel


class PositiveKernel(ProcessKernel):
    """A kernel with groups of positive parameters, each stored as ``raw_<name>`` of shape [*batch, size].

    Raw values are logarithms unless a constraint says otherwise: rates span decades, and a step of an
    optimiser then means the same in any unit of time.
    """

    def __init__(self, batch_shape: Any = None, active_dims: Any = None) -> None:
        super().__init__(batch_shape=torch.Size(batch_shape or ()), active_dims=active_dims)
        # Maps each name to whether it is a single number, which is shown without its last axis.
        self._groups: dict[str, bool] = {}

    def _register(
        self,
        name: str,
        initial: Any,
        prior: Prior | None,
        constraint: Interval | None,
        dtype: torch.dtype | None,
        single: bool = False,
    ) -> None:
        """Add a group of parameters. An initial value that the constraint excludes gives way to it."""
        values = positive(name, initial)
        values = values.unsqueeze(-1) if single else values
        shape = (*self.batch_shape, values.shape[-1])
        if constraint is None:
            constraint = Positive(transform=torch.exp, inv_transform=torch.log)
        raw = _expanded(name, constraint.inverse_transform(values), shape)
        if not raw.isfinite().all():
            raw = torch.linspace(-1, 1, shape[-1] + 2)[1:-1].expand(shape)
        raw = raw.detach().to(dtype or torch.get_default_dtype()).clone(memory_format=torch.contiguous_format)
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(raw))
        self.register_constraint(f"raw_{name}", constraint)
        self._groups[name] = single
        if prior is not None:
            self.register_prior(f"{name}_prior", prior, partial(get_group, name), partial(set_group, name))

    def _values(self) -> Tensor:
        """Return all groups, one after another, in float64; shape [*batch, total size]."""
        # Looking up a parameter as an attribute costs a microsecond, which a short series would feel.
        names, known = [f"raw_{name}" for name in self._groups], self._parameters
        raws: list[Any] = [known[name] if name in known else getattr(self, name) for name in names]
        constraints = [self._constraints[f"{name}_constraint"] for name in names]
        if all(type(each) is Positive and each._transform is torch.exp for each in constraints):
            raw = join(raws)
            return (raw if raw.dtype is torch.float64 else raw.double()).exp()
        return join([each.transform(raw.double()) for each, raw in zip(constraints, raws, strict=True)])


def exposed(name: str, doc: str) -> Any:
    """Return the property, with a setter, of one group of a `PositiveKernel`."""
    # In torch 2.7 the compiler cannot follow a partial as a getter.
    return property(lambda kernel: get_group(name, kernel), partial(set_group, name), doc=doc)


def get_group(name: str, kernel: PositiveKernel) -> Tensor:
    """Return the values of a group; an empty tensor if the kernel has none of that name."""
    if name not in kernel._groups:
        return next(kernel.parameters()).new_zeros(*kernel.batch_shape, 0)
    values = kernel._constraints[f"raw_{name}_constraint"].transform(getattr(kernel, f"raw_{name}"))
    return values.squeeze(-1) if kernel._groups[name] else values


def set_group(name: str, kernel: PositiveKernel, value: Any) -> None:
    """Set a group through ``initialize``, which keeps the graph when Pyro samples it."""
    values = positive(name, value)
    if name not in kernel._groups:
        if values.numel():
            raise InputError(f"This kernel has no parameter {name}; it has {', '.join(kernel._groups)}.")
        return
    old, constraint = getattr(kernel, f"raw_{name}"), kernel._constraints[f"raw_{name}_constraint"]
    raw = constraint.inverse_transform(values.to(old.device)).to(old.dtype)
    if raw.isnan().any():
        raise InputError(f"{name} = {values.tolist()} lies outside its constraint, {constraint}.")
    set_raw(name, kernel, raw.unsqueeze(-1) if kernel._groups[name] else raw)


def set_raw(name: str, kernel: PositiveKernel, raw: Tensor) -> None:
    """Set ``raw_<name>``, for all members of the batch."""
    # Pyro turns strictness off to load a batch of samples into an unbatched kernel.
    if kernel._strict_init:
        raw = _expanded(name, raw, getattr(kernel, f"raw_{name}").shape)
    kernel.initialize(**{f"raw_{name}": raw})


def positive(name: str, value: Any) -> Tensor:
    """Return a parameter's value in float64, or raise an `InputError`."""
    try:
        values = as_tensor(value, torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a number or an array of numbers; got {value!r}.") from error
    # A sampler's proposal may underflow or overflow; the likelihood then rejects it.
    if not values.requires_grad and not ((values > 0) & values.isfinite()).all():
        raise InputError(f"{name} must be positive and finite; got {values.tolist()}.")
    return values


def _expanded(name: str, raw: Tensor, shape: Any) -> Tensor:
    try:
        return raw.expand(shape)
    except RuntimeError as error:
        raise InputError(
            f"{name} has {shape[-1]} values for each member of a batch of shape {list(shape[:-1])}, which "
            "the given values do not fit."
        ) from error
