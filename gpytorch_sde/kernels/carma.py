"""The kernels of continuous-time autoregressive moving-average processes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from gpytorch_sde.algebra import polynomials
from gpytorch_sde.algebra.process import Process, join
from gpytorch_sde.algebra.realisation import coefficients_from_factors
from gpytorch_sde.algebra.structure import MAX_ATOM, Structure
from gpytorch_sde.errors import InputError
from gpytorch_sde.kernels.positive import PositiveKernel, exposed, get_group, positive, set_group

# Stands in for a zero in an MA factor, which has no logarithm; its square is lost in any sum.
_NEGLIGIBLE = 1e-30


class CARMAKernel(PositiveKernel):
    """The covariance of a CARMA(p, q) process, ``AR(d/dt) f = MA(d/dt) w`` with white noise w.

    Its power spectral density is proportional to ``|MA(2 pi i f) / AR(2 pi i f)|^2``, scaled so that the
    process has the given variance. Each polynomial is a product of quadratics ``s^2 + 2 damping rate s +
    rate^2`` and, if its degree is odd, one factor ``s + rate``. Any raw values are therefore stable, and a
    pair of roots moves smoothly between complex (damping < 1) and real. Rates and roots are in radians per
    unit of time. Training and prediction cost O(N p^2).

    Args:
        p: The AR order, up to 64. Order 0 is the process that is always zero.
        q: The MA order, below p. The process has p - q - 1 derivatives.
        parameterization: ``"roots"``, or ``"coefficients"`` to learn the logarithms of a_1..a_p. From p = 3
            on those can be unstable, and the log-likelihood is then -inf.
        timescale: The initial roots are distinct and lie around ``1 / timescale``; see also
            `initialize_from_data`.
        variance: The initial variance.
        batch_shape: The shape of a batch of independent kernels.
        active_dims: The column of the inputs that holds the time.
        dtype: Of the parameters; by default torch's. Arithmetic is in float64 either way.
        variance_prior: A prior on `variance`.
        variance_constraint: By default positive, with the logarithm as raw value; so are those below.
        ar_rate_prior: A prior on `ar_rate`.
        ar_rate_constraint: A constraint on `ar_rate`.
        ar_damping_prior: A prior on `ar_damping`.
        ar_damping_constraint: A constraint on `ar_damping`.
        ar_coefficients_prior: A prior on `ar_coefficients`.
        ar_coefficients_constraint: A constraint on `ar_coefficients`, if they are the parameterization.
        ma_rate_prior: A prior on `ma_rate`.
        ma_rate_constraint: A constraint on `ma_rate`.
        ma_damping_prior: A prior on `ma_damping`.
        ma_damping_constraint: A constraint on `ma_damping`.
    """

    def __init__(
        self,
        p: int,
        q: int = 0,
        *,
        parameterization: str = "roots",
        timescale: float = 1.0,
        variance: float | Tensor = 1.0,
        batch_shape: Sequence[int] | None = None,
        active_dims: Sequence[int] | None = None,
        dtype: torch.dtype | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        ar_rate_prior: Prior | None = None,
        ar_rate_constraint: Interval | None = None,
        ar_damping_prior: Prior | None = None,
        ar_damping_constraint: Interval | None = None,
        ar_coefficients_prior: Prior | None = None,
        ar_coefficients_constraint: Interval | None = None,
        ma_rate_prior: Prior | None = None,
        ma_rate_constraint: Interval | None = None,
        ma_damping_prior: Prior | None = None,
        ma_damping_constraint: Interval | None = None,
    ) -> None:
        super().__init__(batch_shape, active_dims)
        check_order(p, q)
        if parameterization not in ("roots", "coefficients"):
            raise InputError(f"parameterization must be 'roots' or 'coefficients'; got {parameterization!r}.")
        self.p, self.q, self.parameterization = int(p), int(q), parameterization
        self._structure = Structure.carma(self.p, self.q, parameterization == "coefficients")
        ar, ma = initial_factors(self.p, self.q, timescale)

        groups = [
            ("ar_rate", ar[: (p + 1) // 2], ar_rate_prior, ar_rate_constraint),
            ("ar_damping", ar[(p + 1) // 2 :], ar_damping_prior, ar_damping_constraint),
        ]
        unused = [ar_coefficients_prior, ar_coefficients_constraint]
        if parameterization == "coefficients":
            groups = [("ar_coefficients", coefficients_from_factors(ar), *unused)]  # type: ignore[list-item]
            unused = [ar_rate_prior, ar_rate_constraint, ar_damping_prior, ar_damping_constraint]
        if any(option is not None for option in unused):
            raise InputError(
                "Priors and constraints on ar_coefficients need parameterization='coefficients', and those "
                "on ar_rate and ar_damping need parameterization='roots'."
            )
        groups += [
            ("ma_rate", ma[: (q + 1) // 2], ma_rate_prior, ma_rate_constraint),
            ("ma_damping", ma[(q + 1) // 2 :], ma_damping_prior, ma_damping_constraint),
        ]
        if p:
            self._register("variance", variance, variance_prior, variance_constraint, dtype, single=True)
        else:
            # An empty parameter carries the dtype, the device and the batch shape.
            self._register("variance", ar, None, None, dtype)
        for name, initial, prior, constraint in groups:
            if len(initial):
                self._register(name, initial, prior, constraint, dtype)

    @classmethod
    def from_roots(
        cls, ar_roots: ArrayLike, ma_roots: ArrayLike = (), variance: float = 1.0, **options: Any
    ) -> Self:
        """Build a float64 kernel from the roots of its polynomials.

        Args:
            ar_roots: All p roots, conjugates included, each with a negative real part.
            ma_roots: All q roots, anywhere. Those in the right half-plane are mirrored, which leaves the
                process as it is.
            variance: The variance of the process.
            **options: Keyword arguments of the constructor.
        """
        ar, ma = _stable_factors(_array(ar_roots)), _mirrored_factors(_array(ma_roots))
        return cls._from_factors(ar, ma, variance, options)

    @classmethod
    def from_coefficients(
        cls, ar: ArrayLike, ma: ArrayLike = (), variance: float = 1.0, **options: Any
    ) -> Self:
        """Build a float64 kernel from the coefficients of its polynomials.

        Args:
            ar: a_1..a_p of ``s^p + a_p s^(p-1) + ... + a_2 s + a_1``, which must be stable.
            ma: b_1..b_q of ``1 + b_1 s + ... + b_q s^q``.
            variance: The variance of the process (not that of the driving noise).
            **options: Keyword arguments of the constructor.
        """
        kernel = cls._from_factors(_factors_of_ar(_array(ar)), _factors_of_ma(_array(ma)), variance, options)
        if kernel.parameterization == "coefficients":
            kernel.ar_coefficients = ar
        return kernel

    @classmethod
    def from_parameters(cls, p: int, q: int, parameters: ArrayLike | Tensor, **options: Any) -> Self:
        """Build a float64 kernel from a flat vector, or a batch of them.

        Args:
            p: The AR order.
            q: The MA order.
            parameters: Shape [..., 1 + p + q]: the variance, `ar_rate`, `ar_damping`, `ma_rate` and
                `ma_damping`, one after another. At order 0 they are ignored.
            **options: Keyword arguments of the constructor.
        """
        check_order(p, q)
        values = np.atleast_1d(_array(parameters)).astype(np.float64)
        if p and values.shape[-1] != 1 + p + q:
            raise InputError(f"CARMA({p}, {q}) has {1 + p + q} parameters; got shape {list(values.shape)}.")
        ar, ma = values[..., 1 : 1 + p], values[..., 1 + p : 1 + p + q]
        options = {"batch_shape": values.shape[:-1], **options}
        return cls._from_factors(ar, ma, values[..., 0] if p else 1.0, options)

    @classmethod
    def _from_factors(cls, ar: NDArray, ma: NDArray, variance: Any, options: dict[str, Any]) -> Self:
        kernel = cls._of_order(ar.shape[-1], ma.shape[-1], {"dtype": torch.float64, **options})
        if kernel.p:
            kernel.variance = variance
            kernel._set_ar(ar)
            kernel._set_ma(ma)
        return kernel

    @classmethod
    def _of_order(cls, p: int, q: int, options: dict[str, Any]) -> Self:
        return cls(p, q, **options)

    def process(self) -> Process:
        """Return the process under the current parameters."""
        return Process(self._structure, self._values())

    def extra_repr(self) -> str:
        """Show the order."""
        return f"p={self.p}, q={self.q}, parameterization={self.parameterization!r}"

    ar_rate = exposed("ar_rate", "The rate of each AR factor, the linear one last; [*batch, (p + 1) // 2].")
    ar_damping = exposed("ar_damping", "The damping ratio 1 / (2 Q) of each AR quadratic; [*batch, p // 2].")
    ma_rate = exposed("ma_rate", "The rate of each MA factor, the linear one last; [*batch, (q + 1) // 2].")
    ma_damping = exposed("ma_damping", "The damping ratio of each MA quadratic; [*batch, q // 2].")

    @property
    def variance(self) -> Tensor:
        """The variance of the process, [*batch]."""
        return get_group("variance", self) if self.p else self.raw_variance.sum(-1)

    @variance.setter
    def variance(self, value: Any) -> None:
        if not self.p:
            raise InputError("A kernel of order 0 is always zero, so its variance cannot be set.")
        set_group("variance", self, value)

    @property
    def timescale(self) -> Tensor:
        """One over the geometric mean of the AR roots' moduli, [*batch]. Setting it stretches time."""
        if not self.p:
            raise AttributeError("A kernel of order 0 has no time scale.")
        if self.parameterization == "coefficients":
            return self.ar_coefficients[..., 0] ** (-1 / self.p)
        return join([self.ar_rate, self.ar_rate[..., : self.p // 2]]).log().mean(-1).neg().exp()

    @timescale.setter
    def timescale(self, value: Any) -> None:
        if not self.p:
            raise InputError("A kernel of order 0 is always zero, so its time scale cannot be set.")
        factor = (self.timescale.detach() / positive("timescale", value).to(self.raw_variance.device))[
            ..., None
        ]
        if self.parameterization == "coefficients":
            self.ar_coefficients = self.ar_coefficients.detach() * factor ** torch.arange(self.p, 0, -1).to(
                factor
            )
        else:
            self.ar_rate = self.ar_rate.detach() * factor
        self.ma_rate = self.ma_rate.detach() * factor

    @property
    def ar_coefficients(self) -> Tensor:
        """a_1..a_p of ``s^p + a_p s^(p-1) + ... + a_1``; [*batch, p], differentiable."""
        if self.parameterization == "coefficients":
            return get_group("ar_coefficients", self)
        return coefficients_from_factors(join([self.ar_rate, self.ar_damping]))

    @ar_coefficients.setter
    def ar_coefficients(self, value: Any) -> None:
        if self.parameterization == "coefficients":
            set_group("ar_coefficients", self, value)
        else:
            self._set_ar(_each(_factors_of_ar, value))

    @property
    def ma_coefficients(self) -> Tensor:
        """b_1..b_q of ``1 + b_1 s + ... + b_q s^q``; [*batch, q], differentiable."""
        monic = coefficients_from_factors(join([self.ma_rate, self.ma_damping]))
        return torch.cat([monic[..., 1:], torch.ones_like(monic[..., :1])], -1) / monic[..., :1]

    @ma_coefficients.setter
    def ma_coefficients(self, value: Any) -> None:
        self._set_ma(_each(_factors_of_ma, value))

    @property
    def ar_roots(self) -> Tensor:
        """The p AR roots, conjugates included; complex, [*batch, p], without gradient."""
        if self.parameterization == "coefficients":
            return self._complex(_each(polynomials.roots_from_coefficients, self.ar_coefficients))
        return self._complex(polynomials.roots_from_factors(_array(join([self.ar_rate, self.ar_damping]))))

    @ar_roots.setter
    def ar_roots(self, value: Any) -> None:
        self._set_ar(_each(_stable_factors, value))

    @property
    def ma_roots(self) -> Tensor:
        """The q MA roots, all in the left half-plane; complex, [*batch, q], without gradient."""
        return self._complex(polynomials.roots_from_factors(_array(join([self.ma_rate, self.ma_damping]))))

    @ma_roots.setter
    def ma_roots(self, value: Any) -> None:
        self._set_ma(_each(_mirrored_factors, value))

    def _complex(self, roots: NDArray) -> Tensor:
        dtype = torch.promote_types(self.raw_variance.dtype, torch.complex64)
        return torch.as_tensor(roots).to(self.raw_variance.device, dtype)

    def _set_ar(self, factors: NDArray) -> None:
        _require_degree("AR", self.p, factors)
        if self.parameterization == "coefficients":
            self.ar_coefficients = coefficients_from_factors(torch.tensor(factors))
        else:
            self.ar_rate, self.ar_damping = np.split(factors, [(self.p + 1) // 2], -1)

    def _set_ma(self, factors: NDArray) -> None:
        _require_degree("MA", self.q, factors)
        rate, damping = np.split(factors, [(self.q + 1) // 2], -1)
        slowest = float(self.ar_roots.abs().min()) if (rate == 0).any() else 1.0
        self.ma_rate = np.where(rate == 0, _NEGLIGIBLE * slowest, rate)
        self.ma_damping = np.where(damping == 0, _NEGLIGIBLE, damping)


class SDEKernel(CARMAKernel):
    """The covariance of a linear stochastic differential equation driven by white noise: CARMA(order, 0).

    ``f^(p) + a_p f^(p-1) + ... + a_1 f = w``. Order 1 is the Ornstein-Uhlenbeck process (a damped random
    walk), and order 2 a damped oscillator.

    Args:
        order: The order p of the equation.
        **options: Keyword arguments of `CARMAKernel`.
    """

    def __init__(self, order: int, **options: Any) -> None:
        super().__init__(order, 0, **options)

    @property
    def order(self) -> int:
        """The order of the equation."""
        return self.p

    @classmethod
    def _of_order(cls, p: int, q: int, options: dict[str, Any]) -> Self:
        if q:
            raise InputError("An SDEKernel has no moving-average part; use CARMAKernel for that.")
        return cls(p, **options)


def check_order(p: int, q: int) -> None:
    """Raise an `InputError` unless CARMA(p, q) is a stationary process within the limit on states."""
    if not all(isinstance(order, int | np.integer) and not isinstance(order, bool) for order in (p, q)):
        raise InputError(f"The orders must be whole numbers; got p={p!r}, q={q!r}.")
    if not 0 <= p <= MAX_ATOM:
        raise InputError(f"The AR order must be from 0 to {MAX_ATOM}; got {p}.")
    if not 0 <= q < max(p, 1):
        raise InputError(
            f"The MA order must be from 0 to p - 1, or the variance is infinite; got {p=}, {q=}."
        )


def initial_factors(p: int, q: int, timescale: float) -> tuple[Tensor, Tensor]:
    """Return AR and MA factors with distinct roots, none of which cancel; equal ones would never part."""
    if not 0 < timescale < math.inf:
        raise InputError(f"timescale must be positive and finite; got {timescale!r}.")
    count = (p + 1) // 2
    ratio = min(3.0, 100 ** (1 / max(count, 1)))
    rates = ratio ** (torch.arange(count, dtype=torch.float64) - (count - 1) / 2) / timescale
    ma_rates = math.sqrt(ratio) * rates[count - (q + 1) // 2 :]
    ar = torch.cat([rates.roll(-(p % 2)), rates.new_full((p // 2,), 0.7)])
    return ar, torch.cat([ma_rates, rates.new_full((q // 2,), 0.9)])


def _array(values: Any) -> NDArray:
    if isinstance(values, Tensor):
        return values.numpy(force=True)
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"Expected an array of numbers; got {values!r}.") from error


def _each(convert: Callable[[NDArray], NDArray], values: Any) -> NDArray:
    """Convert each polynomial of a batch."""
    return np.apply_along_axis(convert, -1, np.atleast_1d(_array(values)))


def _require_degree(name: str, degree: int, factors: NDArray) -> None:
    if factors.shape[-1] != degree:
        raise InputError(
            f"This kernel's {name} polynomial has degree {degree}; got degree {factors.shape[-1]}."
        )


def _require_stable(roots: NDArray) -> None:
    if (roots.real >= 0).any():
        raise InputError(
            f"The model is unstable: its AR roots {roots[roots.real >= 0].tolist()} do not have a negative "
            "real part, so it describes no stationary process."
        )


def _stable_factors(roots: NDArray) -> NDArray:
    _require_stable(polynomials.as_roots(roots))
    return polynomials.factors_from_roots(roots)


def _mirrored_factors(roots: NDArray) -> NDArray:
    roots = polynomials.as_roots(roots)
    return polynomials.factors_from_roots(np.where(roots.real > 0, -roots.conj(), roots))


def _factors_of_ar(coefficients: NDArray) -> NDArray:
    return polynomials.polished(
        _stable_factors(polynomials.roots_from_coefficients(coefficients)), coefficients
    )


def _factors_of_ma(coefficients: NDArray) -> NDArray:
    # Read from its highest power down, 1 + b_1 s + ... is the monic polynomial of the reciprocal roots.
    reciprocals = polynomials.roots_from_coefficients(np.atleast_1d(coefficients)[::-1])
    factors = _mirrored_factors(1 / reciprocals[reciprocals != 0])
    if len(factors) == 0 or (reciprocals.real >= 0).any():
        return factors
    rising = np.append(1.0, coefficients)
    return polynomials.polished(factors, rising[:-1] / rising[-1])
