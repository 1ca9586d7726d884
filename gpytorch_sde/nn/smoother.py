"""A layer that turns irregular, gappy series into values with uncertainty at any times."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpytorch_sde import engine
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import MAX_STATES, Structure
from gpytorch_sde.engine.narrow import in_float64
from gpytorch_sde.engine.readings import Readings
from gpytorch_sde.engine.tensors import cast
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels.carma import CARMAKernel
from gpytorch_sde.kernels.functional import process_of
from gpytorch_sde.nn.padding import as_flags, present, tidy_times


class SDESmoother(torch.nn.Module):
    """Maps observations to the exact posterior mean and variance at query times.

    Each channel is a Gaussian process with its own kernel, constant mean and white noise. All of those are
    learnt through whatever loss follows the layer. The cost is O(N + M) for each series and channel.

    With a rank r, channel c is ``mean[c] + own_c(t) + sum_j loadings[c, j] shared_j(t) + noise``, so that it
    is filled in from the others. One filter then holds the states of all C + r processes, at most 256, and
    each value costs their square.

    Args:
        channels: The number of channels C.
        kernel: Ours or a stock tree with a state-space form, with ``batch_shape=[C]``, or with none to share
            it. The default is a CARMA(2, 1) kernel for each channel.
        rank: How many independent processes the channels share.
        shared_kernel: Their kernel, like ``kernel`` but with ``batch_shape=[rank]`` or none.
        timescale: Where the default kernels start, in the unit of time.
        noise: The initial variance of the white noise.

    Attributes:
        kernel: The kernel.
        mean: The prior mean of each channel, [C].
        shared_kernel: The kernel of the shared processes, if there are any.
        loadings: Their weights in each channel, [C, rank], if there are any.
    """

    rank = 0  # Also that of older pickles.

    def __init__(
        self,
        channels: int = 1,
        kernel: Kernel | None = None,
        *,
        rank: int = 0,
        shared_kernel: Kernel | None = None,
        timescale: float = 1.0,
        noise: float = 0.1,
    ) -> None:
        super().__init__()
        if not isinstance(channels, int) or channels < 1:
            raise InputError(f"channels must be a whole number from 1; got {channels!r}.")
        if not 0 < noise < math.inf:
            raise InputError(f"The initial noise variance must be positive and finite; got {noise!r}.")
        if not isinstance(rank, int) or rank < 0:
            raise InputError(f"rank must be a whole number from 0; got {rank!r}.")
        if shared_kernel is not None and not rank:
            raise InputError("A shared_kernel needs a rank of at least 1.")
        if kernel is None:
            kernel = CARMAKernel(2, 1, timescale=timescale, batch_shape=[channels])
        states = _states(kernel, channels, "kernel")
        self.channels = channels
        self.kernel = kernel
        self.mean = torch.nn.Parameter(torch.zeros(channels, dtype=kernel.dtype, device=kernel.device))
        self.raw_noise = torch.nn.Parameter(torch.full_like(self.mean, math.log(noise)))
        if rank:
            if shared_kernel is None:
                shared_kernel = CARMAKernel(2, 1, timescale=timescale, batch_shape=[rank]).to(self.mean)
            states += _states(shared_kernel, rank, "shared kernel")
            if states > MAX_STATES:
                raise InputError(
                    f"{channels} channels and {rank} shared processes have {states} states, and the limit is "
                    f"{MAX_STATES}. Use kernels of lower order, or a layer for each group of channels."
                )
            self.rank, self.shared_kernel = rank, shared_kernel
            self.loadings = torch.nn.Parameter(_initial_loadings(channels, rank).to(self.mean))

    @property
    def noise(self) -> Tensor:
        """The white-noise variance of each channel, [C]."""
        return self.raw_noise.exp()

    @in_float64
    def forward(
        self, t: Tensor, y: Tensor, mask: Tensor | None, t_query: Tensor, *, lengths: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance (without white noise), each [..., M, C] in the dtype of y.

        Args:
            t: Times [..., N], or [N] for all series; in any order, ties allowed.
            y: Values [..., N, C]; NaN is missing. A series without observations gets its prior.
            mask: True where observed: [..., N], [..., N, C] or None.
            t_query: Times [..., M], or [M] for all series.
            lengths: How many leading points of each series are real, [...].
        """
        times, values, noise = self._channels_first(t, y, mask, lengths)
        if t_query.ndim == 0 or t_query.shape[:-1] not in ((), y.shape[:-2]):
            raise InputError(f"Query times of shape {[*t_query.shape]} do not fit values of {[*y.shape]}.")
        if self.rank:
            process, weights = self._joint()
            points, values, noise = _interleaved(times, values, noise, weights)
            new = _readings(t_query.double(), weights)
            shape = (t_query.shape[-1], self.channels)
            mean = engine.posterior_mean(process, points, values, noise, new).unflatten(-1, shape)
            variance = engine.posterior_variance(process, points, noise, new, ~values.isnan())
            return cast(mean + self.mean, y), cast(variance.unflatten(-1, shape), y)
        process, queries = process_of(self.kernel), t_query.double().unsqueeze(-2)
        mean = engine.posterior_mean(process, times, values, noise, queries)
        variance = engine.posterior_variance(process, times, noise, queries, ~values.isnan())
        return cast(mean.mT + self.mean, y), cast(variance.mT, y)

    @in_float64
    def log_likelihood(
        self, t: Tensor, y: Tensor, mask: Tensor | None = None, *, lengths: Tensor | None = None
    ) -> Tensor:
        """Return the log-density of each series and channel, [..., C]: a loss that needs no labels.

        Channels that share processes have only a joint density, [..., 1].
        """
        data = self._channels_first(t, y, mask, lengths)
        if not self.rank:
            return cast(engine.log_likelihood(process_of(self.kernel), *data), y)
        process, weights = self._joint()
        return cast(engine.log_likelihood(process, *_interleaved(*data, weights)).unsqueeze(-1), y)

    def _joint(self) -> tuple[Process, Tensor]:
        """Return the sum of all processes, and the weight of each of its terms in each channel."""
        own, shared = process_of(self.kernel), process_of(self.shared_kernel)
        loadings = self.loadings.double()
        identity = torch.eye(self.channels, dtype=loadings.dtype, device=loadings.device)
        weights = [
            identity.repeat_interleave(len(own.structure.terms), 0),
            loadings.mT.repeat_interleave(len(shared.structure.terms), 0),
        ]
        return _summed(own, self.channels) + _summed(shared, self.rank), torch.cat(weights)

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


def _states(kernel: Kernel, count: int, name: str) -> int:
    """Check that a kernel describes this many processes, and return the sum of their states."""
    process = process_of(kernel)
    if (batch := list(process.batch_shape)) not in ([], [1], [count]):
        raise InputError(f"The {name}'s batch shape must be [{count}] or empty; got {batch}.")
    return count * process.structure.states


def _initial_loadings(channels: int, rank: int) -> Tensor:
    """Return small cosines: zero loadings have no gradient, and equal columns would stay equal."""
    places = (torch.arange(channels, dtype=torch.float64) + 0.25) / max(channels, rank)
    return 0.5 / math.sqrt(rank) * torch.cos(math.pi * places.unsqueeze(-1) * torch.arange(rank))


def _summed(process: Process, count: int) -> Process:
    """Return the sum of the members of a batch."""
    parameters = process.parameters.double().expand(count, -1).flatten()
    return Process(Structure(process.structure.terms * count), parameters)


def _readings(t: Tensor, weights: Tensor) -> Readings:
    """Return a point for each channel at the first of the times [..., N], then at the second, and so on."""
    return Readings(t.repeat_interleave(weights.shape[-1], -1), weights.repeat(1, t.shape[-1]))


def _interleaved(t: Tensor, y: Tensor, noise: Tensor, weights: Tensor) -> tuple[Readings, Tensor, Tensor]:
    """Turn a batch of channels into one series, in the order of `_readings`."""
    return _readings(t.squeeze(-2), weights), y.mT.flatten(-2), noise.squeeze(-1).repeat(t.shape[-1])
