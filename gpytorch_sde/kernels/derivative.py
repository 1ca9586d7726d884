"""The kernel of series that each show a mixture of one process and its derivatives."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from numpy.typing import ArrayLike
from torch import Tensor

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.readout import Mixture
from gpytorch_sde.engine.tensors import as_tensor
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels import features, translation
from gpytorch_sde.kernels.base import ProcessKernel


class DerivativeKernel(ProcessKernel):
    """Series s at time t shows ``weights[s, 0] f(t) + weights[s, 1] f'(t) + ...``, for one process f.

    Inputs have two columns, the time and the series, numbered from 0; a single series needs only the time.
    So ``[[1, 0], [0, 1]]`` observes values and slopes, each at its own times, and ``[[0, 1]]`` slopes alone.
    The cost is linear in the total number of points.

    Args:
        base_kernel: The process: one of our kernels, or a stock tree with a state-space form. It must have
            as many derivatives as the weights ask for.
        weights: A row for each series, and a column for the value and each derivative.
        learn: Whether to learn the weights. Those that are zero stay zero.
        active_dims: The columns of the inputs that hold the time and the series.
    """

    _has_readout = _has_series = _keeps_time = True

    def __init__(
        self,
        base_kernel: Kernel,
        weights: ArrayLike | Tensor,
        *,
        learn: bool = False,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(base_kernel, Kernel):
            raise InputError(f"DerivativeKernel takes a GPyTorch kernel, not {base_kernel!r}.")
        if translation.time_columns(base_kernel) is not None:
            raise InputError("The base kernel sees only the time: give active_dims to the DerivativeKernel.")
        try:
            values = as_tensor(weights, base_kernel.dtype, base_kernel.device).detach()
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"weights must be a table of numbers; got {weights!r}.") from error
        if values.ndim != 2 or not values.numel() or not values.isfinite().all():
            raise InputError(
                "weights needs a row of finite numbers for each series, such as [[1, 0], [0, 1]] for a value "
                f"and a slope; got {values.tolist()}."
            )
        smoothness = translation.translate(base_kernel).smoothness
        if values.shape[1] - 1 > smoothness:
            raise InputError(
                f"The weights read derivative {values.shape[1] - 1}, but this process can be differentiated "
                f"{smoothness} times. CARMA(p, q) has p - q - 1 derivatives, and a Matern kernel nu - 1/2."
            )
        super().__init__(batch_shape=base_kernel.batch_shape, active_dims=active_dims)
        self.base_kernel = base_kernel
        self.weights = torch.nn.Parameter(values.expand(*self.batch_shape, -1, -1).clone(), learn)

    @property
    def _reads_derivatives(self) -> bool:
        return self.weights.shape[-1] > 1

    def process(self) -> Process:
        """Return the shared process f."""
        return translation.translate(self.base_kernel)

    def _mixture(self, x: Tensor) -> Mixture:
        count, weights = self.weights.shape[-2], self.weights.double().mT
        if x.shape[-1] != 2 and (x.shape[-1], count) != (1, 1):
            raise InputError(
                f"A DerivativeKernel of {count} series takes inputs of shape [..., N, 2], the time and the "
                f"series; got {list(x.shape)}. Choose the two columns with active_dims."
            )
        mixture = Mixture.of(self.process(), x[..., 0], (weights * (weights != 0)).unsqueeze(-1))
        if x.shape[-1] == 1:
            return mixture
        return replace(
            mixture, labels=features.labels(x[..., 1], count, "The second input column is the series")
        )
