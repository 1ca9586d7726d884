"""The wrapper that gives a tree of stock kernels linear-time inference."""

from gpytorch.kernels import Kernel

from gpytorch_sde.algebra.process import Process
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels import translation
from gpytorch_sde.kernels.base import ProcessKernel, as_active_dims


class StateSpaceKernel(ProcessKernel):
    """The same covariance as a tree of GPyTorch kernels, with exact inference in linear time.

    It translates `MaternKernel` (nu = 1/2, 3/2, 5/2), `CosineKernel`, `ConstantKernel` and the kernels of
    this package, under any nesting of `ScaleKernel`, sums and products. The tree stays a child module, so
    its parameters, constraints and priors are shared, and its ``active_dims`` are followed.

    Args:
        base_kernel: The tree.

    Raises:
        InputError: A part has no state-space form, or the parts read different columns. It names them.
    """

    def __init__(self, base_kernel: Kernel) -> None:
        if not isinstance(base_kernel, Kernel):
            raise InputError(f"StateSpaceKernel wraps a GPyTorch kernel, not {base_kernel!r}.")
        super().__init__(active_dims=as_active_dims(translation.time_columns(base_kernel)))
        self.base_kernel = base_kernel
        self.process()  # Refuses a state that is too large now, not at the first training step.

    def process(self) -> Process:
        """Return the process of the whole tree."""
        return translation.translate(self.base_kernel)
