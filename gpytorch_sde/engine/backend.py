"""The choice between the implementations of the primitives."""

from types import ModuleType

from torch import Tensor

from gpytorch_sde.engine import native
from gpytorch_sde.reference import primitives


def backend(tensor: Tensor) -> ModuleType:
    """Return the module whose primitives serve this tensor's device."""
    return native if tensor.is_cpu else primitives
