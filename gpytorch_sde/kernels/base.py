"""The base class of every state-space kernel, and the sums and products that its operators return."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import AdditiveKernel, IndexKernel, Kernel, ProductKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from numpy.typing import ArrayLike
from torch import Size, Tensor

from gpytorch_sde import engine
from gpytorch_sde.algebra import spectrum
from gpytorch_sde.algebra.process import Process, TooManyStatesError, join
from gpytorch_sde.algebra.readout import Mixture
from gpytorch_sde.algebra.structure import Probe
from gpytorch_sde.engine.narrow import require_float64
from gpytorch_sde.engine.resolution import check_resolution
from gpytorch_sde.errors import InputError
from gpytorch_sde.inference.strategy import StateSpacePredictionStrategy
from gpytorch_sde.kernels import copies, initialisation, mixed_starts, mixing, translation, trees
from gpytorch_sde.operators.lazy import LazyProcessTensor
from gpytorch_sde.operators.points import broadcast
from gpytorch_sde.operators.prior import ProcessOperator

# Names that a user may take for a parameter. Assigning to one would else add an attribute that does nothing.
_HYPERPARAMETERS = {
    *("outputscale", "timescale", "period", "period_length", "frequency", "quality", "amplitude", "alpha"),
    *("constant", "noise", "ar_rate", "ar_damping", "ma_rate", "ma_damping", "ar_roots", "ma_roots", "lag"),
}


def check_one_column(x: Tensor) -> None:
    """Raise an `InputError` unless the inputs have shape [..., N, 1]."""
    if x.shape[-1] != 1:
        raise InputError(
            f"A state-space kernel needs one input dimension, but the inputs have shape {tuple(x.shape)}. "
            "Choose the time column with active_dims=[i], or project the inputs to one dimension first, "
            "for example with torch.nn.Linear(d, 1). A batch of series has shape [batch, N, 1]."
        )


def _pointwise(
    function: Callable[[Process, Tensor], Tensor], process: Process, x: ArrayLike | Tensor
) -> Tensor:
    """Evaluate a function of the process at ``x`` of any shape; the batch dimensions come first."""
    if not isinstance(x, Tensor):
        x = torch.from_numpy(np.array(x, dtype=np.float64))
    dtype = x.dtype if x.is_floating_point() else torch.float64
    process = process.double()
    values = function(process, x.to(process.parameters).reshape(-1))
    return values.reshape((*values.shape[:-1], *x.shape)).to(dtype)


class ProcessKernel(Kernel):
    """A GPyTorch kernel whose covariance is that of a state-space process.

    A subclass implements `process`. Training and prediction in an `ExactGP` are then exact and linear in
    the number of points. ``+`` and ``*`` with another such kernel, or with a stock kernel that has a
    state-space form, give a `ProcessKernel` again.
    """

    # Whether each point reads its own mixture of the terms, which `_mixture` gives; and how many points an
    # input has. These are the defaults of older pickles too.
    _has_readout = False
    _outputs = 1

    @abstractmethod
    def process(self) -> Process:
        """Return the process under the current parameters, with gradients attached."""

    def coordinates(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Map inputs ``[..., N, D]``, after ``active_dims``, to times and positive scales ``[..., N]``.

        The covariance of two inputs is ``c_i k(t_i - t_j) c_j``. None stands for scales of one. Override
        this for inputs that are more than a time; both results may depend on parameters.
        """
        check_one_column(x)
        return x.squeeze(-1), None

    @property
    def reads_time_only(self) -> bool:
        """Whether the input is the time itself, so that the kernel can merge with others."""
        return type(self).coordinates is ProcessKernel.coordinates and not self._has_readout

    @property
    def _keeps_time(self) -> bool:
        """Whether the first column is the process's own time, so that it can stand beside others."""
        return self.reads_time_only

    @property
    def _reads_derivatives(self) -> bool:
        return False

    def _mixture(self, x: Tensor) -> Mixture:
        """Return the process, and how inputs ``[..., N, D]`` read it."""
        t, scale = self.coordinates(x)
        return Mixture.of(self.process(), t, None if scale is None else scale[..., None, :, None])

    @property
    def is_stationary(self) -> bool:
        """Whether the covariance depends on differences of the inputs only."""
        return self.reads_time_only

    @property
    def variance(self) -> Tensor:
        """The variance of the process, ``[*batch_shape]``."""
        return self.process().variance

    def psd(self, f: ArrayLike | Tensor) -> Tensor:
        """Return the one-sided power spectral density, whose integral over f > 0 is the variance.

        Args:
            f: Frequencies in cycles per unit of time, of any shape.

        Returns:
            ``[*batch_shape, *f.shape]``.
        """
        return _pointwise(spectrum.psd, self.process(), f)

    def autocovariance(self, lags: ArrayLike | Tensor, derivative: int = 0) -> Tensor:
        """Return ``Cov(f^(d)(t + lag), f(t))``, the d-th derivative of the covariance function.

        Args:
            lags: Time differences of any sign and shape.
            derivative: d, at most twice the number of derivatives that the process has.

        Returns:
            ``[*batch_shape, *lags.shape]``.
        """
        probe = Probe(derivative=derivative) if derivative else None
        return _pointwise(lambda process, x: engine.autocovariance(process, x, probe), self.process(), lags)

    def initialize_from_data(self, train_x: Tensor, train_y: Tensor) -> Self:
        """Start the parameters near what the data show, in about a second at most.

        Lines go to the strongest peaks of a periodogram, the roots of a CARMA kernel come from a short fit,
        and length scales and variances from the data's own. Parameters that do not require gradients are
        kept, constraints are respected, and no random state is used. The mean of ``train_y`` is ignored.
        Lags and the correlations between tasks are kept, and trends start at their least-squares fit.

        Args:
            train_x: The inputs, as for the kernel itself.
            train_y: The values, [..., N] or [..., N, outputs]; NaN where missing.
        """
        start = mixed_starts.start if self._has_readout else initialisation.start
        initialisation.initialise(self, train_x, train_y, start)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        own = type(self).__module__.startswith(f"{__package__}.")
        if own and name in _HYPERPARAMETERS and not isinstance(getattr(type(self), name, None), property):
            raise InputError(
                f"A {type(self).__name__} has no {name} of its own to set. Its parameters are "
                f"{', '.join(path.replace('raw_', '') for path, _ in self.named_parameters())}."
            )
        super().__setattr__(name, value)

    # GPyTorch's hooks

    @property
    def batch_shape(self) -> Size:
        """The batch shape of the whole tree, in one walk; the stock recursion doubles with each level."""
        return broadcast(*(module._batch_shape for module in self.modules() if isinstance(module, Kernel)))

    @batch_shape.setter
    def batch_shape(self, value: Size) -> None:
        self._batch_shape = value

    def _points(self, x: Tensor, process: Process) -> Tensor:
        check_resolution(x[..., 0], process)
        if not x.is_floating_point():
            x = x.double()
        if self.reads_time_only:
            check_one_column(x)
            return x  # The very same tensor, by which operators see that they can merge.
        t, scale = self.coordinates(x)
        return t.unsqueeze(-1) if scale is None else torch.stack(torch.broadcast_tensors(t, scale), -1)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        """Return the covariance between two sets of inputs as an operator, or its diagonal."""
        if last_dim_is_batch:
            raise InputError("last_dim_is_batch is not supported: move that dimension into the batch.")
        if self._has_readout:
            process, rows, columns = mixing.between(self, x1, x2)
        else:
            process = self.process()
            rows = self._points(x1, process)
            columns = rows if x2 is x1 else self._points(x2, process)
        operator = ProcessOperator.of(process, rows, columns, tuple(self.batch_shape))
        return operator._diagonal() if diag else operator

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Any:
        """Evaluate the kernel lazily, like any GPyTorch kernel."""
        require_float64(x1)
        result = super().__call__(x1, x2, *args, **params)
        if not isinstance(result, LazyEvaluatedKernelTensor):
            return result
        if self.reads_time_only:
            check_one_column(result.x1)
        return LazyProcessTensor(result.x1, result.x2, **result._kwargs)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        """Return the number of rows of the covariance that each input has."""
        return self._outputs

    def _times_tasks(self, own: LazyProcessTensor, other: Any) -> LinearOperator | None:
        """Return the lazy product with the output of an `IndexKernel`; None for any other operand."""
        if (
            type(other) is not LazyEvaluatedKernelTensor
            or translation.stock_class(other.kernel, (IndexKernel,)) is None
            or (self._outputs, own.matrix_shape) != (1, other.matrix_shape)
        ):
            return None
        x1 = join([own.x1, other.x1.to(own.dtype)])
        x2 = x1 if own.x1 is own.x2 and other.x1 is other.x2 else join([own.x2, other.x2.to(own.dtype)])
        columns = torch.arange(x1.shape[-1], device=x1.device).split([own.x1.shape[-1], other.x1.shape[-1]])
        factors = (trees.Placed(*each) for each in zip((self, other.kernel), columns, strict=True))
        return LazyProcessTensor(x1, x2, kernel=ProcessProduct(*factors), **own.params)

    def prediction_strategy(
        self,
        train_inputs: list[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> StateSpacePredictionStrategy:
        """Return the strategy that predicts by the Kalman smoother."""
        return StateSpacePredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)

    def __add__(self, other: Kernel) -> Kernel:
        return _combine(self, other, AdditiveKernel, ProcessSum)

    def __mul__(self, other: Kernel) -> Kernel:
        return _combine(self, other, ProductKernel, ProcessProduct)

    def __getitem__(self, index: Any) -> Self:
        return copies.indexed(self, index if isinstance(index, tuple) else (index,))

    def expand_batch(self, *sizes: Any) -> Self:
        """Return a copy of the kernel with a larger batch shape."""
        return copies.expanded(self, Size(sizes if isinstance(sizes[0], int) else sizes[0]))

    def to_random_module(self) -> Self:
        """Return a copy for Pyro. GPyTorch skips the children of sums, whose samples then get no gradient."""
        copy = super().to_random_module()
        pending = [copy]
        while pending:
            module = pending.pop()
            if isinstance(module, torch.nn.ModuleList):
                for i, child in enumerate(module):
                    if isinstance(child, Kernel):
                        module[i] = child.to_random_module()
            pending += [child for child in module.children() if not isinstance(child, ProcessKernel)]
        return copy


def as_active_dims(columns: translation.Columns) -> Tensor | None:
    """Return columns in the form of a kernel's ``active_dims`` buffer."""
    return None if columns is None else torch.tensor(columns, dtype=torch.long)


class TreeKernel(ProcessKernel):
    """A kernel that stands for a tree. That is mixed if it is more than a function of one time column."""

    _averages = False

    @property
    def _is_mixed_tree(self) -> bool:
        return self._has_readout

    def _adopt(self, tree: Kernel, approximate: bool = False) -> None:
        """Check the tree, and choose the columns that reach it."""
        try:
            self.active_dims = as_active_dims(translation.time_columns(tree, approximate))
        except InputError:
            self._has_readout = True
        if self._has_readout:
            root = self if self._averages else tree
            parts = trees.parse(root, None if self._averages else translation.select(None, tree), approximate)
            trees.possible_times(parts)
            self._outputs = parts.outputs()

    def _require_time_only(self) -> None:
        if self._has_readout:
            raise InputError(
                "This kernel depends on more than the lag between two times, so it has no single process, "
                "variance or spectrum. Ask its parts for theirs."
            )


class _Merged(TreeKernel):
    """What ``+`` or ``*`` gives. Where the inputs ask for too many states, it acts as the stock class."""

    _stock: ClassVar[type[Kernel]]

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__(*kernels)
        self._adopt(self._stock(*kernels))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, *args: Any, **params: Any) -> Any:
        """Return the covariance between two sets of inputs as an operator, or its diagonal."""
        try:
            return super().forward(x1, x2, diag, *args, **params)
        except TooManyStatesError:
            if not self._has_readout:
                raise
        with settings.lazily_evaluate_kernels(False):
            covariance = self._stock.forward(self, x1, x2, diag, **params)
        return covariance if diag else to_linear_operator(covariance)


class ProcessSum(_Merged, AdditiveKernel):
    """The sum of kernels that have state-space forms. Their states add up."""

    _stock = AdditiveKernel

    def process(self) -> Process:
        """Return the sum of the children's processes."""
        self._require_time_only()
        return translation.add(self)


class ProcessProduct(_Merged, ProductKernel):
    """The product of kernels that have state-space forms. Their state dimensions multiply."""

    _stock = ProductKernel

    def process(self) -> Process:
        """Return the product of the children's processes."""
        self._require_time_only()
        return translation.multiply(self)


def _combine(first: Kernel, second: Kernel, stock: type[Kernel], merged: type[ProcessKernel]) -> Kernel:
    if not isinstance(second, Kernel):
        raise InputError(
            f"A kernel combines only with another kernel, not with {type(second).__name__}. To scale one, "
            "set its variance or use gpytorch.kernels.ScaleKernel."
        )
    parts: list[Kernel] = []
    for kernel in (first, second):
        parts += kernel.kernels if _is_flat(kernel, stock, merged) else [kernel]
    # The stock class is still a valid kernel. It warns if it is used on data large enough for that to matter.
    with suppress(InputError):
        result = merged(*parts)
        if not (result._has_readout and trees.needs_consent(trees.parse(result, None))):
            return result
    return stock(*parts)


def _is_flat(kernel: Kernel, stock: type[Kernel], merged: type[ProcessKernel]) -> bool:
    """Tell whether a kernel's children can take its place: not if it was given ``active_dims`` later."""
    if not isinstance(kernel, merged) or kernel._has_readout:
        return type(kernel) in (stock, merged) and kernel.active_dims is None
    return translation.select(None, kernel) == translation.time_columns(stock(*kernel.kernels))
