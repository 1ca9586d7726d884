"""The fitter's options, and the limits on their size."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpytorch_sde.algebra.batch import Order
from gpytorch_sde.errors import InputError

MAX_ORDER = 24
"""The highest AR order of a fit."""

MAX_GRID = 10_000_000
"""The most frequencies, lags or times at which a fit is evaluated in one call."""

MAX_STARTS = 4096
"""The most starts for one order."""

MAX_PERIODS = 32
"""The most known periods."""

MAX_HARMONICS = 24
"""The most harmonics of one cycle."""

START_KINDS = ("incremental", "autoregressive", "periodogram", "random", "truncation")
CHOICES = {
    "mean": ("zero", "constant", "linear"),
    "selection": ("evidence", "likelihood", "aicc", "bic"),
    "parameterization": ("roots", "coefficients"),
    "new_roots": ("data", "paper"),
}


@dataclass(frozen=True)
class Prior:
    """What a fit by evidence expects of a spectrum before it sees the values. No field has a unit.

    Attributes:
        poles: The Poisson rate of real AR roots (bends in the spectrum) that have no MA root of their own.
        pairs: The Poisson rate of complex AR pairs (peaks) that have no MA root of their own.
        zeros: How common a root or pair with MA roots of its own is, relative to one without.
        coherent: The probability that a pair is a narrow line, with a quality factor from 10 up to far
            beyond what the record resolves. For a pair with two MA roots the odds are four times higher.
        noise: The probability of white noise on top of the error bars.
    """

    poles: float = 0.8
    pairs: float = 1.5
    zeros: float = 0.25
    coherent: float = 0.15
    noise: float = 0.5

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            limit = 1 if field.name in ("coherent", "noise") else 100
            if not isinstance(value, Real) or not 0 < float(value) < limit:
                raise InputError(f"Prior.{field.name} must be above 0 and below {limit}; got {value!r}.")
            object.__setattr__(self, field.name, float(value))


@dataclass(frozen=True)
class FitOptions:
    """How to fit. Times and frequencies are in the units of the data.

    Attributes:
        max_order: The highest AR order p to try.
        order: Fixes the order at (p, q), with q < p; a single number p means (p, 0).
        ma: Try MA terms. False gives the pure SDE(p) models of de Waele (2020).
        noise: Fit white noise on top of the error bars. Order 0 is white noise whatever this says.
        mean: "zero", "constant" or "linear", fitted together with the process.
        selection: "evidence" averages over orders and parameters under a weak prior. "aicc" and "bic"
            choose one maximum-likelihood model. "likelihood" takes the lowest order that reaches the
            highest likelihood, which overfits unless the order is fixed.
        parameterization: Optimise the "roots" of the AR polynomial, or its "coefficients".
        max_frequency: The highest frequency of a peak, in cycles per unit of time; its harmonics may lie
            higher. By default, the Nyquist frequency of the grid of the times or, off any grid, that of the
            shortest tenth of the steps; and for narrow lines, as high as the times tell them from aliases.
        seed: Seeds the starts and the sampler. No global random state is used.
        detrend: Subtract a moving average of this full width before the fit.
        starts: The kinds of starts for the optimiser.
        n_starts: Starts for each order. The default depends on the selection and the length of the series.
        tolerance: A run stops when an iteration gains less than this share of the log-likelihood.
        timescale_bounds: The optimiser's shortest and longest time scale, 1 / omega, of a factor of the
            polynomials. By default, a hundredth of the shortest step and a hundred times the duration.
        new_roots: Draw new roots from the scales that the "data" resolve, or as the "paper" does. For pure
            SDEs without noise or error bars, with a ``tolerance`` and not by evidence, "paper" selects the
            author's whole search: its starts, its optimiser, and its limits where none are given.
        prior: Replaces the default prior of ``selection="evidence"``.
        progress: Show a progress bar. By default, only for slow fits on a terminal.
        periods: Periods that are known beforehand. Each adds a cosine and a sine to the mean.
        harmonics: The most harmonics that are tied to one period, the fundamental included. By default the
            data decide, up to 24 or a third of the points, and fewer on long records; 1 ties none. It needs
            the evidence, MA terms and a free order.
        outliers: Allow single points a far wider noise. By default, with ``selection="evidence"`` only.
    """

    max_order: int = 8
    order: Order | None = None
    ma: bool = True
    noise: bool = True
    mean: str = "constant"
    selection: str = "evidence"
    parameterization: str = "roots"
    max_frequency: float | None = None
    seed: int = 0
    detrend: float | None = None
    starts: tuple[str, ...] = START_KINDS
    n_starts: int | None = None
    tolerance: float | None = None
    timescale_bounds: tuple[float, float] | None = None
    new_roots: str = "data"
    prior: Prior | None = None
    progress: bool | None = None
    periods: tuple[float, ...] = ()
    harmonics: int | None = None
    outliers: bool | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {choices}, not {getattr(self, name)!r}.")
        if not isinstance(self.prior, Prior | None):
            raise InputError(f"prior must be a gpytorch_sde.Prior or None, not {self.prior!r}.")
        # Plain Python values, so that options compare, hash and save alike however they were spelt.
        plain: dict[str, Any] = {
            "max_order": _whole(self.max_order, "max_order", 0, MAX_ORDER),
            "seed": _whole(self.seed, "seed", 0, 2**64 - 1),
            "ma": _flag(self.ma, "ma"),
            "noise": _flag(self.noise, "noise"),
            "starts": _start_kinds(self.starts),
            "periods": _periods(self.periods),
        }
        for name in ("max_frequency", "detrend", "tolerance"):
            if getattr(self, name) is not None:
                plain[name] = _positive(getattr(self, name), name)
        if self.order is not None:
            plain["order"] = _order(self.order, plain["ma"])
        if self.n_starts is not None:
            plain["n_starts"] = _whole(self.n_starts, "n_starts", 1, MAX_STARTS)
        if self.timescale_bounds is not None:
            plain["timescale_bounds"] = _timescales(self.timescale_bounds)
        if self.harmonics is not None:
            plain["harmonics"] = _whole(self.harmonics, "harmonics", 1, MAX_HARMONICS)
        for name in ("progress", "outliers"):
            if getattr(self, name) is not None:
                plain[name] = _flag(getattr(self, name), name)
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        if (self.harmonics or 1) > 1 and not self.seeks_cycles:
            raise InputError(
                'harmonics needs selection="evidence", MA terms, a free order and a max_order of 2 or more.'
            )

    @property
    def highest_order(self) -> int:
        """The highest AR order of the process: that of a fixed ``order``, or else ``max_order``."""
        return self.max_order if self.order is None else self.order[0]

    @property
    def seeks_cycles(self) -> bool:
        """Whether cycles may be added to the process. Their sum has MA terms, and an order of its own."""
        return self.selection == "evidence" and self.ma and self.order is None and self.max_order > 1

    @property
    def seeks_outliers(self) -> bool:
        """Whether the likelihood is a mixture."""
        return self.selection == "evidence" if self.outliers is None else self.outliers

    @property
    def doubts_errors(self) -> bool:
        """Whether the error bars may get a common scale, and rounded values a least noise."""
        return self.selection == "evidence" and self.noise

    @property
    def asks_for_paper(self) -> bool:
        """Whether these options select the search of the paper's author; see ``new_roots``."""
        pure = not (self.ma or self.noise)
        return (
            self.new_roots == "paper" and pure and self.tolerance is not None and self.selection != "evidence"
        )

    @property
    def mean_size(self) -> int:
        """How many coefficients these options give the mean."""
        return CHOICES["mean"].index(self.mean) + 2 * len(self.periods)

    def parameter_count(self, order: Order) -> int:
        """Return how many numbers a model of this order fits, those of the mean included."""
        p, q = order
        return self.mean_size + (1 + p + q + self.noise if p else 1)


def _whole(value: Any, name: str, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name} must be a whole number from {lowest} to {highest}, not {value!r}.")
    return int(value)


def _positive(value: Any, name: str) -> float:
    if (
        isinstance(value, bool | np.timedelta64)
        or not isinstance(value, Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _pair(value: Any, name: str, meaning: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair {meaning}, not {value!r}.") from None
    return first, second


def _order(value: Any, ma: bool) -> Order:
    p, q = (value, 0) if isinstance(value, Integral) else _pair(value, "order", "(p, q)")
    p = _whole(p, "The AR order p", 0, MAX_ORDER)
    q = _whole(q, "The MA order q, which stays below p,", 0, max(p - 1, 0))
    if q and not ma:
        raise InputError(f"order={(p, q)} has MA terms, but ma=False.")
    return p, q


def _timescales(value: Any) -> tuple[float, float]:
    pair = _pair(value, "timescale_bounds", "(shortest, longest)")
    shortest, longest = (_positive(entry, "Each of timescale_bounds") for entry in pair)
    if shortest >= longest:
        raise InputError(f"timescale_bounds must be (shortest, longest), not {value!r}.")
    return shortest, longest


def _periods(value: Any) -> tuple[float, ...]:
    if hasattr(value, "unit"):
        raise InputError(
            "periods carries a unit. Pass plain numbers in the unit of the times; for dates, days."
        )
    value = value.tolist() if hasattr(value, "tolist") and np.asarray(value).dtype.kind in "iuf" else value
    if value is None:
        return ()
    given = value if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    periods = tuple(_positive(period, "Each of periods") for period in islice(given, MAX_PERIODS + 1))
    if len(periods) > MAX_PERIODS:
        raise InputError(f"There are more periods than the limit, which is {MAX_PERIODS}.")
    if len({f"{period:.12g}" for period in periods}) < len(periods):
        raise InputError(f"periods holds one period twice: {list(periods)}.")
    return periods


def _start_kinds(value: Any) -> tuple[str, ...]:
    kinds = tuple(value) if isinstance(value, list | tuple | set) else (value,)
    if any(kind not in START_KINDS for kind in kinds) or not set(kinds) - {"truncation"}:
        raise InputError(f"starts must name some of {START_KINDS}, and not only the last; got {value!r}.")
    return tuple(kind for kind in START_KINDS if kind in kinds)
