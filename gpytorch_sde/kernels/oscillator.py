"""The kernel of a damped oscillator driven by white noise."""

import math
from collections.abc import Sequence

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.kernels.positive import PositiveKernel, exposed

_STRUCTURE = Structure.carma(2)


class OscillatorKernel(PositiveKernel):
    """A quasi-periodic signal: ``f'' + (omega / Q) f' + omega^2 f = noise``, with ``omega = 2 pi frequency``.

    This is CARMA(2, 0) in the terms of a resonance. It rings for about Q / pi cycles; Q = 1/2 is exactly
    Matern-3/2, and below that it is overdamped. Values and gradients are smooth across Q = 1/2. The
    likelihood has many maxima in the frequency, so start near the right one.

    At w radians per unit of time, `psd` is ``4 variance omega^3 / (Q D)``, where
    ``D = (omega^2 - w^2)^2 + (omega w / Q)^2``. For Q > 1/2, with ``a = omega / (2 Q)`` and
    ``b^2 = omega^2 - a^2``, the covariance at a lag s >= 0 is
    ``variance exp(-a s) (cos(b s) + a sin(b s) / b)``.

    Args:
        frequency: The initial natural frequency, in cycles per unit of time.
        quality: The initial quality factor Q.
        variance: The initial variance.
        batch_shape: The shape of a batch of independent kernels.
        active_dims: The column of the inputs that holds the time.
        dtype: Of the parameters; by default torch's. Arithmetic is in float64 either way.
        frequency_prior: A prior on `frequency`.
        frequency_constraint: By default positive, with the logarithm as raw value; so are those below.
        quality_prior: A prior on `quality`.
        quality_constraint: A constraint on `quality`.
        variance_prior: A prior on `variance`.
        variance_constraint: A constraint on `variance`.
    """

    def __init__(
        self,
        frequency: float | Tensor = 1.0,
        quality: float | Tensor = 1.0,
        variance: float | Tensor = 1.0,
        *,
        batch_shape: Sequence[int] | None = None,
        active_dims: Sequence[int] | None = None,
        dtype: torch.dtype | None = None,
        frequency_prior: Prior | None = None,
        frequency_constraint: Interval | None = None,
        quality_prior: Prior | None = None,
        quality_constraint: Interval | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
    ) -> None:
        super().__init__(batch_shape, active_dims)
        self._register("variance", variance, variance_prior, variance_constraint, dtype, single=True)
        self._register("frequency", frequency, frequency_prior, frequency_constraint, dtype, single=True)
        self._register("quality", quality, quality_prior, quality_constraint, dtype, single=True)

    variance = exposed("variance", "The variance of the process, [*batch].")
    frequency = exposed("frequency", "The natural frequency in cycles per unit of time, [*batch].")
    quality = exposed("quality", "The quality factor Q, [*batch].")

    def process(self) -> Process:
        """Return the process under the current parameters."""
        values = self._values()
        # The atom takes the variance, omega = 2 pi frequency, and the damping ratio 1 / (2 Q).
        powers, factors = values.new_tensor([[1.0, 1.0, -1.0], [1.0, 2 * math.pi, 0.5]])
        return Process(_STRUCTURE, factors * values**powers)
