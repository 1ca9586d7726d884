"""The negative log-likelihood of series whose model a network predicts."""

import torch
from torch import Tensor

from gpytorch_sde import engine
from gpytorch_sde.algebra.process import Process, batch_of
from gpytorch_sde.algebra.recording import unless
from gpytorch_sde.algebra.structure import Structure
from gpytorch_sde.engine.narrow import in_float64
from gpytorch_sde.engine.tensors import as_tensor, cast
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels.carma import CARMAKernel, check_order, initial_factors
from gpytorch_sde.nn.padding import present, tidy_times

_INITIAL_NOISE = 0.1
# Outputs are cut off here, thirteen decades from the default, so that a diverging network gets a number.
_LIMIT = 30.0


class SDELoss(torch.nn.Module):
    """The exact negative log-likelihood of a padded batch, each series under its own CARMA(p, q) model.

    A model is given by `num_outputs` unconstrained numbers, such as the output of a linear layer. They are
    the logarithms of the variance, the AR rates and dampings, the MA rates and dampings (see `CARMAKernel`)
    and the white-noise variance, each relative to a default. All values are stable, and zeros give variance
    1, distinct roots around ``1 / timescale`` and noise of variance 0.1. The mean is zero: subtract a
    predicted one from y. The cost is O(N p^2) a series.

    Args:
        p: The AR order, from 1.
        q: The MA order, below p.
        timescale: The typical time scale of the series, in their unit of time.
        white_noise: Whether the last output is a white-noise variance.
        reduction: ``"mean"`` over all observed points of the batch, ``"sum"``, or ``"none"`` for the total
            of each series.

    Attributes:
        num_outputs: How many numbers describe a model: 1 + p + q, and one more with white noise.
    """

    def __init__(
        self, p: int, q: int = 0, *, timescale: float = 1.0, white_noise: bool = True, reduction: str = "mean"
    ) -> None:
        super().__init__()
        check_order(p, q)
        if p == 0:
            raise InputError("The AR order of the loss must be at least 1.")
        if reduction not in ("mean", "sum", "none"):
            raise InputError(f"reduction must be 'mean', 'sum' or 'none'; got {reduction!r}.")
        self.p, self.q, self.white_noise, self.reduction = int(p), int(q), bool(white_noise), reduction
        ar, ma = initial_factors(p, q, timescale)
        # Plain numbers, which .float() cannot round.
        self._defaults = [1.0, *ar.tolist(), *ma.tolist(), *[_INITIAL_NOISE] * self.white_noise]
        self._structure = Structure.carma(self.p, self.q)
        self.num_outputs = len(self._defaults)

    @in_float64
    def forward(
        self,
        outputs: Tensor,
        t: Tensor,
        y: Tensor,
        mask: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
        noise: Tensor | float = 0.0,
    ) -> Tensor:
        """Return the loss, in the dtype of y; it is differentiable in the outputs, t, y and the noise.

        Args:
            outputs: [..., num_outputs], or [num_outputs] for one model that all series share.
            t: Times [..., N], or [N] for all series; in any order, ties allowed.
            y: Values [..., N]; NaN is missing.
            mask: True at observed points, [..., N].
            lengths: How many leading points of each series are real, [...].
            noise: Known noise variances (``yerr ** 2``): a number or [..., N].
        """
        process, white = self._model(outputs)
        if y.ndim == 0 or t.shape not in (y.shape, y.shape[-1:]):
            raise InputError(
                f"y must have shape [..., N], and t that or [N]; got {[*y.shape]}, {[*t.shape]}."
            )
        batch = batch_of(outputs, y)
        if y.ndim > 1 and batch != y.shape[:-1]:
            raise InputError(f"Outputs of shape {[*outputs.shape]} do not fit series of shape {[*y.shape]}.")
        keep = present(mask, lengths, y.shape, y.device) & ~y.isnan()
        # Checked apart, since the predicted noise would hide a negative one.
        known = as_tensor(noise, torch.float64, y.device)
        if known.shape not in ((), y.shape, y.shape[-1:], (*y.shape[:-1], 1)):
            raise InputError(f"noise must be variances: a number or of shape {[*y.shape]}.")
        known = unless((known < 0) & keep, "noise must be variances, not negative.", known)
        values = torch.where(keep, y.double(), torch.nan)
        losses = -engine.log_likelihood(process, tidy_times(t, keep), values, white + known)
        if self.reduction == "mean":
            return cast(losses.sum() / keep.expand(*batch, -1).sum().clamp_min(1), y)
        return cast(losses.sum() if self.reduction == "sum" else losses, y)

    def decode(self, outputs: Tensor) -> tuple[CARMAKernel, Tensor]:
        """Return what outputs [..., num_outputs] stand for: a batch of kernels, and white variances [...].

        Neither carries a gradient back to the outputs.
        """
        process, white = self._model(outputs.detach())
        kernel = CARMAKernel.from_parameters(self.p, self.q, process.parameters)
        return kernel.to(outputs.device), white.squeeze(-1)

    def extra_repr(self) -> str:
        """Show the options."""
        return f"p={self.p}, q={self.q}, white_noise={self.white_noise}, reduction={self.reduction!r}"

    def _model(self, outputs: Tensor) -> tuple[Process, Tensor]:
        if outputs.shape[-1:] != (self.num_outputs,):
            raise InputError(
                f"The outputs must have shape [..., {self.num_outputs}]; got {[*outputs.shape]}."
            )
        message = "The outputs hold NaN. Did padding that holds NaN reach the network?"
        outputs = unless(outputs.isnan(), message, outputs)
        factors = outputs.double().clamp(-_LIMIT, _LIMIT).exp()
        values = factors * factors.new_tensor(self._defaults)
        size = self._structure.size
        return Process(self._structure, values[..., :size]), values[..., size:].sum(-1, keepdim=True)
