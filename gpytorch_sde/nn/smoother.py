"""A layer that turns irregular, gappy series into values with uncertainty at any times."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_sde import engine
from gpytorch_sde.engine.series import cast
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels.carma import CARMAKernel
from gpytorch_sde.kernels.functional import process_of
from gpytorch_sde.nn.padding import as_flags, present, tidy_times


class SDESmoother(torch.nn.Module):
    """Maps observations to the exact posterior mean and variance at query times, channel by channel.

    Each channel is a Gaussian process with its own kernel, constant mean and white noise. All of those are
    learnt through whatever loss follows the layer. The cost is O(N + M) for each series and channel.

    Args:
        channels: The number of channels C.
        kernel: Ours or a stock tree with a state-space form, with ``batch_shape=[C]``, or with none to share
            it. The default is a CARMA(2, 1) kernel for each channel.
        timescale: Where the default kernel starts, in the unit of time.
        noise: The initial variance of the white noise.

    Attributes:
        kernel: The kernel.
        mean: The prior mean of each channel, [C].
    """

    def __init__(
        self, channels: int = 1, kernel: Kernel | None = None, *, timescale: float = 1.0, noise: float = 0.1
    ) -> None:
        super().__init__()
        if not isinstance(channels, int) or channels < 1:
            raise InputError(f"channels must be a whole number from 1; got {channels!r}.")
        if not 0 < noise < math.inf:
            raise InputError(f"The initial noise variance must be positive and finite; got {noise!r}.")
        if kernel is None:
            kernel = CARMAKernel(2, 1, timescale=timescale, batch_shape=[channels])
        batch = list(process_of(kernel).batch_shape)
        if batch not in ([], [1], [channels]):
            raise InputError(f"The kernel's batch shape must be [{channels}] or empty; got {batch}.")
        self.channels = channels
        self.kernel = kernel
        self.mean = torch.nn.Parameter(torch.zeros(channels, dtype=kernel.dtype, device=kernel.device))
        self.raw_noise = torch.nn.Parameter(torch.full_like(self.mean, math.log(noise)))

    @property
    def noise(self) -> Tensor:
        """The white-noise variance of each channel, [C]."""
        return self.raw_noise.exp()

    @torch.compiler.disable
    def forward(
        self, t: Tensor, y: Tensor, mask: Tensor | None, t_query: Tensor, *, lengths: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance (without white noise), each [..., M, C] in the dtype of y.

        Args:
            t: Times [..., N], or [N] for all series; in any order, ties allowed.
            y: Values [..., N, C]; NaN is missing. A channel without observations gets its prior.
            mask: True where observed: [..., N], [..., N, C] or None.
            t_query: Times [..., M], or [M] for all series.
            lengths: How many leading points of each series are real, [...].
        """
        times, values, noise = self._channels_first(t, y, mask, lengths)
        if t_query.ndim == 0 or t_query.shape[:-1] not in ((), y.shape[:-2]):
            raise InputError(f"Query times of shape {[*t_query.shape]} do not fit values of {[*y.shape]}.")
        process, queries = process_of(self.kernel), t_query.double().unsqueeze(-2)
        mean = engine.posterior_mean(process, times, values, noise, queries)
        variance = engine.posterior_variance(process, times, noise, queries, ~values.isnan())
        return cast(mean.mT + self.mean, y), cast(variance.mT, y)

    @torch.compiler.disable
    def log_likelihood(
        self, t: Tensor, y: Tensor, mask: Tensor | None = None, *, lengths: Tensor | None = None
    ) -> Tensor:
        """Return the log-density of each series and channel, [..., C]: a loss that needs no labels."""
        return cast(
            engine.log_likelihood(process_of(self.kernel), *self._channels_first(t, y, mask, lengths)), y
        )

    def _channels_first(
        self, t: Tensor, y: Tensor, mask: Tensor | None, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return times [..., 1, N], centred values [..., C, N] with NaN where missing, and noise [C, 1]."""
        if y.ndim < 2 or y.shape[-1] != self.channels or t.shape not in (y.shape[:-1], y.shape[-2:-1]):
            raise InputError(
                f"y must have shape [..., N, {self.channels}], and t [..., N] or [N]; got {[*y.shape]} and "
                f"{[*t.shape]}."
            )
        keep = ~y.isnan()
        if mask is not None and mask.shape == y.shape:
            keep, mask = keep & as_flags(mask), None
        keep = keep & present(mask, lengths, y.shape[:-1], y.device).unsqueeze(-1)
        values = torch.where(keep, y.double() - self.mean, torch.nan)
        return (
            tidy_times(t, keep.any(-1)).unsqueeze(-2),
            values.mT,
            self.raw_noise.double().exp().unsqueeze(-1),
        )
