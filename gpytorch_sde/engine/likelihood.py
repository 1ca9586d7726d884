"""What the covariance C of the observations gives: the likelihood, solves and one-step predictions."""

from torch import Tensor

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.engine.backend import backend
from gpytorch_sde.engine.operators import operator
from gpytorch_sde.engine.readings import Times, unpack
from gpytorch_sde.engine.series import arrange
from gpytorch_sde.engine.tensors import cast


@operator(like="y", results=2)
def inv_quad_logdet(process: Process, t: Times, y: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
    """Return ``y' C^-1 y`` and ``log|C|``, each of shape [...]; (0, +inf) for an unstable model."""
    s = arrange(process, t, y, noise)
    quad, logdet = backend(s.points).inv_quad_logdet(s.process, s.points, s.z, s.noise, s.observed)
    return cast(quad, y), cast(logdet, y)


@operator(like="y")
def log_likelihood(process: Process, t: Times, y: Tensor, noise: Tensor | float) -> Tensor:
    """Return ``-(y' C^-1 y + log|C| + N log(2 pi)) / 2``, shape [...]; -inf for an unstable model."""
    s = arrange(process, t, y, noise)
    points = s.points
    return cast(backend(points).log_likelihood(s.process, points, s.z, s.noise, s.observed), y)


@operator(like="y", along="t")
def solve(process: Process, t: Times, y: Tensor, noise: Tensor | float) -> Tensor:
    """Return ``C^-1 y``, shape [..., N], with zeros at missing points."""
    s = arrange(process, t, y, noise)
    return s.restore(
        s.observed_only(backend(s.points).smooth(s.process, s.points, s.z, s.noise, s.observed)), y
    )


@operator(like="t", along="t")
def precision_diagonal(
    process: Process, t: Times, noise: Tensor | float, observed: Tensor | None = None
) -> Tensor:
    """Return the diagonal of ``C^-1``, shape [..., N], with zeros at unobserved points."""
    s = arrange(process, t, None, noise, observed)
    diagonal = backend(s.points).smoothed_variance(s.process, s.points, s.noise, s.observed)
    return s.restore(s.observed_only(diagonal), unpack(t)[0])


@operator(like="y", along="t", results=2)
def innovations(process: Process, t: Times, y: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of the process at each time, given the earlier observations.

    Both have shape [..., N] and carry no gradient. The variance leaves out the point's own noise. Of tied
    points, the one that the caller lists first counts as the earlier.
    """
    s = arrange(process, t, y, noise)
    mean, variance = backend(s.points).innovations(s.process, s.points, s.z, s.noise, s.observed)
    return s.restore(mean, y), s.restore(variance, y)
