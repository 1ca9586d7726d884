"""What the exact and the variational model make of their kernel, mean and targets."""

from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean, MultitaskMean
from torch import Tensor

from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels.base import ProcessKernel
from gpytorch_sde.kernels.wrapper import StateSpaceKernel
from gpytorch_sde.operators.lazy import without_scales


def wrapped(kernel: Kernel) -> Kernel:
    """Return a kernel as it is if it predicts in linear time, and else within a `StateSpaceKernel`."""
    return kernel if isinstance(without_scales(kernel), ProcessKernel) else StateSpaceKernel(kernel)


def constant_mean(kernel: Kernel, outputs: int) -> Mean:
    """Return a learned constant, from zero, for each output of each member of the kernel's batch."""
    mean = ConstantMean(batch_shape=kernel.batch_shape)
    return mean if outputs == 1 else MultitaskMean(mean, outputs)


def require_targets(targets: Tensor, count: int, outputs: int) -> None:
    """Raise an `InputError` unless there is a target for each output of `count` inputs."""
    shape = (count,) if outputs == 1 else (count, outputs)
    if targets.shape[-len(shape) :] != shape:
        raise InputError(
            f"There are {count} training inputs, but the targets have shape {tuple(targets.shape)}. "
            f"With this kernel it must end in {list(shape)}."
        )
