"""The kernel of several series that follow one process, each with its own amplitude and delay."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from gpytorch_sde.algebra.process import Process, join
from gpytorch_sde.engine.resolution import check_resolution
from gpytorch_sde.engine.tensors import as_tensor, take
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels import features, translation
from gpytorch_sde.kernels.positive import PositiveKernel, exposed


class MultibandKernel(PositiveKernel):
    """Bands that share one process: band b at time t shows ``amplitude_b f(t - lag_b)``.

    Inputs have two columns, the time and the band, numbered from 0. Band 0 is the reference, with amplitude 1
    and lag 0, so `amplitude` and `lag` hold the values of bands 1 onwards. A positive lag means that the
    band follows the reference. The cost stays linear in the total number of points. The likelihood has many
    maxima in a lag, so gradient descent needs a start near the right one.

    Args:
        base_kernel: The shared process: one of our kernels, or a stock tree with a state-space form.
        num_bands: How many bands there are.
        lags: Whether to learn a lag for each band; otherwise all are zero.
        active_dims: The columns of the inputs that hold the time and the band.
        amplitude_prior: A prior on `amplitude`.
        amplitude_constraint: By default positive, with the logarithm as raw value.
        lag_prior: A prior on `lag`.
        lag_constraint: By default none: the raw value is the lag, in units of time.
    """

    _has_series = True

    def __init__(
        self,
        base_kernel: Kernel,
        num_bands: int,
        *,
        lags: bool = False,
        active_dims: Sequence[int] | None = None,
        amplitude_prior: Prior | None = None,
        amplitude_constraint: Interval | None = None,
        lag_prior: Prior | None = None,
        lag_constraint: Interval | None = None,
    ) -> None:
        if not isinstance(num_bands, int | np.integer) or num_bands < 1:
            raise InputError(f"num_bands must be a whole number from 1; got {num_bands!r}.")
        if translation.time_columns(base_kernel) is not None:
            raise InputError("The base kernel sees only the time: give active_dims to the MultibandKernel.")
        if not lags and (lag_prior is not None or lag_constraint is not None):
            raise InputError("A prior or a constraint on the lags needs lags=True.")
        super().__init__(base_kernel.batch_shape, active_dims)
        self.base_kernel = base_kernel
        self.num_bands = int(num_bands)
        self.lags = bool(lags)
        ones = torch.ones(self.num_bands - 1)
        self._register("amplitude", ones, amplitude_prior, amplitude_constraint, base_kernel.dtype)
        if lags:
            self.register_parameter("raw_lag", torch.nn.Parameter(torch.zeros_like(self.raw_amplitude)))
            if lag_constraint is not None:
                self.register_constraint("raw_lag", lag_constraint)
            if lag_prior is not None:
                self.register_prior("lag_prior", lag_prior, _get_lag, _set_lag)
        self.to(base_kernel.device)

    amplitude = exposed("amplitude", "Of bands 1 onwards, relative to band 0; [*batch, num_bands - 1].")

    @property
    def lag(self) -> Tensor:
        """How far bands 1 onwards follow band 0, in units of time; [*batch, num_bands - 1]."""
        if not self.lags:
            return torch.zeros_like(self.raw_amplitude)
        constraint = self.constraint_for_parameter_name("raw_lag")
        return self.raw_lag if constraint is None else constraint.transform(self.raw_lag)

    @lag.setter
    def lag(self, value: Any) -> None:
        if not self.lags:
            raise InputError("This kernel has no lags: build it with lags=True.")
        lag = as_tensor(value, self.raw_lag.dtype, self.raw_lag.device)
        constraint = self.constraint_for_parameter_name("raw_lag")
        raw = lag if constraint is None else constraint.inverse_transform(lag)
        if (lag.ndim and lag.shape[-1] != self.num_bands - 1) or raw.isnan().any():
            raise InputError(
                f"lag takes {self.num_bands - 1} numbers within its constraint, for bands 1 onwards; got "
                f"{lag.tolist()}."
            )
        self.initialize(raw_lag=raw)

    @property
    def _keeps_time(self) -> bool:
        return not self.lags and type(self).coordinates is MultibandKernel.coordinates

    def process(self) -> Process:
        """Return the shared process, as the reference band shows it."""
        return translation.translate(self.base_kernel)

    def coordinates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the time on the reference band's clock, and the amplitude, of inputs [..., N, 2]."""
        if x.ndim < 2 or x.shape[-1] != 2:
            raise InputError(
                f"A MultibandKernel takes inputs of shape [..., N, 2], the time and the band; got "
                f"{list(x.shape)}. Choose the two columns with active_dims."
            )
        t, labels = x.unbind(-1)
        band = features.labels(labels, self.num_bands, "The second input column is the band")
        amplitude = take(join([t.new_ones(1), self.amplitude.to(t)]), band)
        if not self.lags:
            return t, amplitude
        if t.dtype is not torch.float64:
            # Even whole days, which are exact in float32, are rounded once a lag is taken from them.
            check_resolution(t, self.process(), may_be_counts=False)
        return t - take(join([t.new_zeros(1), self.lag.to(t)]), band), amplitude


def _get_lag(kernel: MultibandKernel) -> Tensor:
    return kernel.lag


def _set_lag(kernel: MultibandKernel, value: Any) -> None:
    kernel.lag = value
