"""The unevaluated output of a state-space kernel."""

from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Size, Tensor

from gpytorch_sde.operators.base import Index, is_whole
from gpytorch_sde.operators.prior import ProcessOperator


def without_scales(kernel: Kernel) -> Kernel:
    """Return the kernel within any `ScaleKernel`, from which GPyTorch takes the prediction strategy."""
    while isinstance(kernel, ScaleKernel):
        kernel = kernel.base_kernel
    return kernel


def _delegate(name: str) -> Any:
    def method(self: "LazyProcessTensor", *args: Any, **kwargs: Any) -> Any:
        return getattr(self.evaluate_kernel(), name)(*args, **kwargs)

    method.__name__ = name
    return method


class LazyProcessTensor(LazyEvaluatedKernelTensor):
    """A lazy kernel matrix that hands all linear algebra to its `ProcessOperator`.

    GPyTorch asks the kernel for a prediction strategy only while the matrix is lazy, but the stock lazy
    class would factorise it by Cholesky or Lanczos without consulting the operator.
    """

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the inputs, whatever that of the parameters."""
        return self.x1.dtype if self.x1.is_floating_point() else torch.float64

    @cached_property
    def _operator(self) -> ProcessOperator:
        with torch.set_grad_enabled(self._is_grad_enabled):
            return self.kernel.forward(
                self.x1, self.x2, last_dim_is_batch=self.last_dim_is_batch, **self.params
            )

    def evaluate_kernel(self) -> ProcessOperator:
        """Return the operator. This reads the kernel's parameters, and does no filtering."""
        return self._operator

    def _size(self) -> Size:
        return self._operator.shape if "_operator" in self.__dict__ else super()._size()

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        if all(map(is_whole, batch_indices)):
            return super()._getitem(row_index, col_index, *batch_indices)
        # The stock class would index a copy of the kernel, which no gradient reaches.
        return self.evaluate_kernel()._getitem(row_index, col_index, *batch_indices)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.evaluate_kernel()._matmul(rhs)

    def mul(self, other: Any) -> LinearOperator:
        """Multiply elementwise. A product with the covariance of tasks stays lazy, for prediction."""
        product = self.kernel._times_tasks(self, other)
        return self.evaluate_kernel().mul(other) if product is None else product

    __add__ = _delegate("__add__")
    _diagonal = _delegate("_diagonal")
    _expand_batch = _delegate("_expand_batch")
    _get_indices = _delegate("_get_indices")
    _permute_batch = _delegate("_permute_batch")
    _unsqueeze_batch = _delegate("_unsqueeze_batch")
    add_diagonal = _delegate("add_diagonal")
    inv_quad = _delegate("inv_quad")
    inv_quad_logdet = _delegate("inv_quad_logdet")
    matmul = _delegate("matmul")
    repeat = _delegate("repeat")
    root_decomposition = _delegate("root_decomposition")
    solve = _delegate("solve")
    zero_mean_mvn_samples = _delegate("zero_mean_mvn_samples")
