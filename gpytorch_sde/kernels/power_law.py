"""The kernel whose spectrum is a power law that bends."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from gpytorch_sde.algebra.low_passes import STEEPEST, power_law_process
from gpytorch_sde.algebra.power_law import MAX_DECADES, as_bend_count, nearest_power_laws
from gpytorch_sde.algebra.process import Process
from gpytorch_sde.compiled.carma import spectrum
from gpytorch_sde.engine.tensors import as_tensor
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels.initialisation import assign
from gpytorch_sde.kernels.positive import PositiveKernel, exposed, positive, set_raw
from gpytorch_sde.maxima.features import Sketch

# The default constraint is this much wider than the slopes that exist, so that both ends can be set.
_SLACK = 1e-3
# A start keeps away from those ends, where the constraint leaves no gradient.
_STARTING_SLOPES = (STEEPEST + 0.4, -0.2)


class PowerLawKernel(PositiveKernel):
    """A process whose spectrum is a power law that bends, as `SDEFit.power_law` describes one.

    With one bend, the PSD from ``low`` to ``high`` is proportional to
    ``f^slopes[0] / (1 + (f / bend_frequencies[0])^(slopes[0] - slopes[1]))``. It levels off below ``low / 3``
    and falls as f^-4 above ``3 high``. The process is a sum of low-pass terms, with six states for each
    decade and about ten more; `psd` gives the spectrum of that sum, for which all results are exact.
    Beside another kernel that does not oscillate, `initialize_from_data` sets only its variance.

    Args:
        bends: How many, from 0 to 3.
        low: In cycles per unit of time. Choose one cycle per record or less.
        high: Likewise. Choose one cycle per step or more, since faster variations reach the data as aliases.
        slopes: The initial slopes from low to high frequencies, each from -4 to 0.
        bend_frequencies: The initial frequencies of the bends. By default they divide the band evenly.
        variance: The initial variance, over all frequencies.
        batch_shape: The shape of a batch of independent kernels.
        active_dims: The column of the inputs that holds the time.
        dtype: Of the parameters; by default torch's. Arithmetic is in float64 either way.
        slopes_prior: A prior on `slopes`.
        slopes_constraint: An interval within -4 to 0, which is the default.
        bend_frequencies_prior: A prior on `bend_frequencies`.
        bend_frequencies_constraint: By default positive, with the logarithm as raw value; so is the next.
        variance_prior: A prior on `variance`.
        variance_constraint: A constraint on `variance`.
    """

    def __init__(
        self,
        bends: int = 1,
        *,
        low: float,
        high: float,
        slopes: float | Sequence[float] | Tensor | None = None,
        bend_frequencies: float | Sequence[float] | Tensor | None = None,
        variance: float | Tensor = 1.0,
        batch_shape: Sequence[int] | None = None,
        active_dims: Sequence[int] | None = None,
        dtype: torch.dtype | None = None,
        slopes_prior: Prior | None = None,
        slopes_constraint: Interval | None = None,
        bend_frequencies_prior: Prior | None = None,
        bend_frequencies_constraint: Interval | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
    ) -> None:
        super().__init__(batch_shape, active_dims)
        self.bends, (self.low, self.high) = as_bend_count(bends), _band(low, high)
        self._register("variance", variance, variance_prior, variance_constraint, dtype, single=True)
        if bend_frequencies is None:
            bend_frequencies = np.geomspace(self.low, self.high, self.bends + 2)[1:-1].tolist()
        places = _counted("bend_frequencies", positive("bend_frequencies", bend_frequencies), self.bends)
        if self.bends:
            self._register(
                "bend_frequencies", places, bend_frequencies_prior, bend_frequencies_constraint, dtype
            )

        raw = torch.linspace(1.0, -0.5, self.bends + 1).expand(*self.batch_shape, -1)
        self.register_parameter("raw_slopes", torch.nn.Parameter(raw.to(self.raw_variance).contiguous()))
        self.register_constraint("raw_slopes", _slope_constraint(slopes_constraint))
        if slopes is not None:
            self.slopes = slopes
        if slopes_prior is not None:
            self.register_prior("slopes_prior", slopes_prior, _get_slopes, _set_slopes)

    variance = exposed("variance", "The variance of the process, [*batch].")
    bend_frequencies = exposed("bend_frequencies", "In cycles per unit of time, [*batch, bends].")

    @property
    def slopes(self) -> Tensor:
        """The slopes of log PSD against log f, from low to high frequencies; [*batch, bends + 1]."""
        return _get_slopes(self)

    @slopes.setter
    def slopes(self, value: Any) -> None:
        _set_slopes(self, value)

    def process(self) -> Process:
        """Return the process under the current parameters. Bends count in rising order."""
        values, slopes = self._values(), self.raw_slopes_constraint.transform(self.raw_slopes.double())
        return power_law_process(values[..., 0], slopes, values[..., 1:].sort().values, self.low, self.high)

    def extra_repr(self) -> str:
        """Show what is not a parameter."""
        return f"bends={self.bends}, low={self.low:g}, high={self.high:g}"

    def _start_shape(self, sketch: Sketch) -> float:
        """Take the shape nearest to the spectrum of a short CARMA fit; return the variance that suits it."""
        model = sketch.carma((3, 2)) or sketch.carma((1, 0))
        step = sketch.duration / len(sketch.series)
        low, high = max(self.low, 1 / sketch.duration), min(self.high, 1 / step)
        if model is None or not low < high:
            return sketch.variance
        f = np.geomspace(low, high, 48)
        noise = np.full((1, len(f)), 2 * step * model.white_variance)
        psd, x = spectrum(model.batch, f), np.log(f / math.sqrt(low * high))
        laws = nearest_power_laws(x, psd, noise, np.sqrt(f), np.tile(_STARTING_SLOPES, (self.bends + 1, 1)))
        assign(self, "slopes", laws.slopes[0])
        assign(self, "bend_frequencies", math.sqrt(low * high) * np.exp(laws.bends[0]))
        return float(self.variance / self.psd(math.sqrt(low * high))) * math.exp(laws.level[0])


def _get_slopes(kernel: PowerLawKernel) -> Tensor:
    return kernel.raw_slopes_constraint.transform(kernel.raw_slopes)


def _set_slopes(kernel: PowerLawKernel, value: Any) -> None:
    try:
        slopes = _counted("slopes", as_tensor(value, torch.float64), kernel.bends + 1)
    except (TypeError, RuntimeError) as error:
        raise InputError(f"slopes must be numbers; got {value!r}.") from error
    old, constraint = kernel.raw_slopes, kernel.raw_slopes_constraint
    raw = constraint.inverse_transform(slopes.to(old.device)).to(old.dtype)
    if raw.isnan().any():
        raise InputError(
            f"slopes = {slopes.tolist()} lies outside its constraint, {constraint}. A spectrum that falls "
            "has a negative slope."
        )
    set_raw("slopes", kernel, raw)


def _counted(name: str, values: Tensor, count: int) -> Tensor:
    values = values if values.ndim else values.expand(max(count, 1))
    if values.shape[-1] != count:
        raise InputError(f"This kernel has {count} {name}; got {values.shape[-1]}. See its argument bends.")
    return values


def _slope_constraint(given: Interval | None) -> Interval:
    if given is None:
        return Interval(STEEPEST - _SLACK, _SLACK)
    if (given.lower_bound < STEEPEST - 2 * _SLACK).any() or (given.upper_bound > 2 * _SLACK).any():
        raise InputError(f"Slopes lie from {STEEPEST:g} to 0, and so must their constraint; got {given}.")
    return given


def _band(low: Any, high: Any) -> tuple[float, float]:
    low, high = (end.item() if getattr(end, "ndim", 1) == 0 else end for end in (low, high))
    if not (isinstance(low, Real) and isinstance(high, Real) and 1e-100 < float(low) < float(high) < 1e100):
        raise InputError(f"low and high are frequencies with 0 < low < high; got {low!r} and {high!r}.")
    if float(high) > 10**MAX_DECADES * float(low):
        raise InputError(
            f"The band from {low:g} to {high:g} spans more than {MAX_DECADES} decades, the limit."
        )
    return float(low), float(high)
