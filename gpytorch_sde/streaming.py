"""A Kalman filter that takes observations as they arrive."""

import json
import math
import os
import warnings
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpytorch_sde.algebra.structure import MANY_STATES, MAX_STATES, Atom, Structure
from gpytorch_sde.compiled.stream import advance
from gpytorch_sde.data.inputs import as_arrays
from gpytorch_sde.data.times import convert_times
from gpytorch_sde.errors import FallbackWarning, InputError
from gpytorch_sde.support.atomic import write_atomically

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel

    from gpytorch_sde.fitting.result import SDEFit

FORMAT = "gpytorch-sde stream"
VERSION = 2
"""A filter without sinusoids in its mean is written as version 1, which has none."""
# The state of the largest process is 132,097 numbers, of at most 26 characters each.
_MAX_BYTES = 2**22


@dataclass(frozen=True, eq=False)
class _Model:
    """A process, white noise, and a mean: ``level + slope * (t - centre)``, plus any sinusoids.

    Each of ``cycles`` is a period, and the coefficients of its cosine and its sine.
    """

    structure: Structure
    parameters: np.ndarray
    noise: float
    level: float
    slope: float = 0.0
    centre: float = 0.0
    cycles: tuple[tuple[float, float, float], ...] = ()

    def mean(self, t: np.ndarray) -> np.ndarray:
        mean = self.level + self.slope * (t - self.centre)
        for period, cosine, sine in self.cycles:
            phase = 2 * np.pi * (t % period / period)
            mean = mean + cosine * np.cos(phase) + sine * np.sin(phase)
        return mean


@dataclass(frozen=True, eq=False)
class _Progress:
    """All that the filter remembers of the past.

    Attributes:
        state: The compiled filter's state, or None before the first observation.
        n: How many observations there were.
        log_likelihood: Their log-density.
        time: The time of the last one.
        exact_time: The time of the last one that had no noise.
        time_unit: The unit of the times, where known.
        origin: For dates, the day from which times count.
    """

    state: np.ndarray | None = None
    n: int = 0
    log_likelihood: float = 0.0
    time: float | None = None
    exact_time: float | None = None
    time_unit: str | None = None
    origin: str | None = None


class StreamingFilter:
    """Follows a series point by point under a fixed model, in constant time and memory for each point.

    Its results equal those of the whole series at once, however the points are grouped. The parameters are
    copied: training the kernel afterwards does not change the filter.

    Args:
        kernel: One of our single-band kernels, or a stock tree with a state-space form; not a batch.
        noise: The variance of white noise, on top of each point's ``yerr ** 2``.
        mean: The mean of the series.
    """

    def __init__(self, kernel: "Kernel", noise: float = 0.0, mean: float = 0.0) -> None:
        from gpytorch_sde.algebra.realisation import realise
        from gpytorch_sde.kernels.functional import process_of

        process = process_of(kernel)
        if process.batch_shape:
            raise InputError("A filter follows one series: pick one kernel of the batch, as in kernel[0].")
        realise(process).require_stable()
        self._model = _checked(_Model(process.structure, process.parameters.numpy(force=True), noise, mean))
        self._progress = _Progress()
        if (states := process.structure.states) > MANY_STATES:
            message = f"A stream is filtered on the exact path, where each point of {states} states is slow."
            warnings.warn(f"{message} Use a smaller model.", FallbackWarning, stacklevel=2)

    @classmethod
    def from_fit(cls, fit: "SDEFit") -> Self:
        """Return a filter that has seen the fit's data and carries on from their end.

        It has the fit's chosen model, white noise and units. A line and known periods go on, and a
        moving average stays at its last value, as in ``fit.predict``. The fit's outliers keep their wide
        noise. New points are taken as they come: multiply their error bars by ``fit.error_scale``.
        """
        from gpytorch_sde.results.values import error_variances, series_of

        if fit.data.bands is not None:
            raise InputError("A stream carries on one series, but this is a joint fit of several bands.")
        if fit.data.groups or fit.data.covariates:
            raise InputError(
                "A stream takes neither groups nor covariates: subtract their effects, and fit again."
            )
        if series_of(fit).points.width is not None:
            raise InputError(
                "A stream takes values at instants, but this fit has exposures: use fit.predict."
            )
        t, y = fit.t[fit.used], fit.y[fit.used]
        structure, end = Structure.carma(*fit.order), float(t.max())
        cycles = tuple(
            zip(fit.options.periods, fit.effects[::2].tolist(), fit.effects[1::2].tolist(), strict=True)
        )
        model = _Model(
            structure, fit.model.process_parameters, fit.noise_variance, 0.0, fit.trend.slope, end, cycles
        )
        model = replace(model, level=float(fit.mean(end) - model.mean(np.array(end))))
        stream = cls._of(model, _Progress(time_unit=fit.data.time_unit, origin=fit.data.origin))
        errors = error_variances(fit)[np.argsort(series_of(fit).rows)]
        stream.update(t, y - fit.mean(t) + model.mean(t), np.sqrt(errors))
        return stream

    @classmethod
    def _of(cls, model: _Model, progress: _Progress) -> Self:
        stream = cls.__new__(cls)
        stream._model, stream._progress = _checked(model), progress
        return stream

    @property
    def n(self) -> int:
        """The number of observations so far."""
        return self._progress.n

    @property
    def time(self) -> float | None:
        """The time of the latest observation (for dates, in days from the first day), or None."""
        return self._progress.time

    @property
    def log_likelihood(self) -> float:
        """The log-density of all observations so far."""
        return self._progress.log_likelihood

    def update(self, t: Any, y: Any, yerr: Any = None) -> Any:
        """Take in one observation or an array of them, and return how surprising each was.

        The surprise is the error of the forecast from all earlier points, over its standard deviation with
        the noise included. Under the model, surprises are independent N(0, 1).

        Args:
            t: Times or dates, in any order, none before `time`.
            y: Values. A NaN is skipped, and its surprise is NaN.
            yerr: Standard deviations: one for all, or one each.

        Returns:
            A float for one time, else an array in the order given.

        Raises:
            InputError: A point is late or unusable. The filter is then as it was before the call.
        """
        past, single = self._progress, np.ndim(t) == 0
        if single:
            t, y = (value.reshape(-1) if hasattr(value, "reshape") else [value] for value in (t, y))
        if past.n:
            data = as_arrays(convert_times(t, past.time_unit, past.origin), y, yerr)
        else:
            data = as_arrays(t, y, yerr)
            past = replace(
                past, time_unit=data.time_unit or past.time_unit, origin=data.origin or past.origin
            )
        rows = np.flatnonzero(~np.isnan(data.y))
        rows = rows[np.argsort(data.t[rows], kind="stable")]
        surprise = np.full(len(data.y), np.nan)
        if len(rows):
            errors = np.zeros(len(rows)) if data.yerr is None else data.yerr[rows]
            surprise[rows], self._progress = self._absorb(past, data.t[rows], data.y[rows], errors)
        return float(surprise[0]) if single else surprise

    def forecast(self, t: Any) -> tuple[Any, Any]:
        """Return the mean and standard deviation of the process at times of any shape, none before `time`.

        White noise is not included, and the filter does not change.
        """
        past = self._progress
        times = convert_times(t, past.time_unit, past.origin)
        order = np.argsort(times, axis=None)
        ahead = times.ravel()[order]
        mean, deviation = np.empty(times.size), np.empty(times.size)
        if times.size:
            self._require_in_time(ahead)
            shift, variance, _ = self._advance(ahead, np.full_like(ahead, np.nan), np.zeros_like(ahead))
            mean[order], deviation[order] = self._model.mean(ahead) + shift, np.sqrt(variance)
        return mean.reshape(times.shape)[()], deviation.reshape(times.shape)[()]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and the state atomically, as versioned JSON that keeps every bit."""
        terms = [[astuple(atom) for atom in term] for term in self._model.structure.terms]
        model = asdict(self._model) | {"structure": terms}
        document = {
            "format": FORMAT,
            "version": VERSION if self._model.cycles else 1,
            "model": {key: value for key, value in model.items() if key != "cycles" or value},
            "progress": asdict(self._progress),
        }
        write_atomically(path, json.dumps(document, default=np.ndarray.tolist, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Resume a filter that `save` wrote. Loading runs no code.

        Raises:
            InputError: The file is no saved filter, is damaged, or comes from a newer version.
            OSError: It cannot be opened.
        """
        document = _read(path)
        try:
            stream = cls._of(_restored_model(document["model"]), _Progress())
            stream._progress = _restored_progress(document["progress"], stream._state_size())
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"{os.fspath(path)} is damaged: {error}") from None
        return stream

    def __repr__(self) -> str:
        return f"StreamingFilter(n={self.n}, time={self.time}, log_likelihood={self.log_likelihood:.6g})"

    def _absorb(
        self, past: _Progress, t: np.ndarray, y: np.ndarray, yerr: np.ndarray
    ) -> tuple[np.ndarray, _Progress]:
        """Return the surprises of sorted observations, and the progress after them."""
        self._require_in_time(t)
        if not np.isfinite(y).all():
            raise InputError("y holds infinity. Mark a missing value with NaN.")
        noise = self._model.noise + yerr**2
        if not ((yerr >= 0) & np.isfinite(noise)).all():
            raise InputError("yerr is a standard deviation, so it must be finite and not negative.")
        exact = [*([] if past.exact_time is None else [past.exact_time]), *t[noise == 0].tolist()]
        centred = y - self._model.mean(t)
        mean, variance, state = self._advance(t, centred, noise)
        total = variance + noise
        if len(set(exact)) < len(exact) or not (total > 0).all():
            raise InputError(
                "A value is already known exactly, as when two at one time have no noise. Allow noise: give "
                "yerr, or a positive noise variance."
            )
        surprise = (centred - mean) / np.sqrt(total)
        gain = -float(np.sum(surprise**2 + np.log(2 * np.pi * total))) / 2
        if not math.isfinite(gain):
            raise InputError("A value is too far from its forecast for its likelihood to be a number.")
        return surprise, replace(
            past,
            state=state,
            n=past.n + len(t),
            log_likelihood=past.log_likelihood + gain,
            time=float(t[-1]),
            exact_time=exact[-1] if exact else None,
        )

    def _advance(self, t: np.ndarray, y: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
        state = self._progress.state
        return advance(
            self._model.structure,
            self._model.parameters,
            None if state is None else state.copy(),
            t,
            y,
            noise,
        )

    def _state_size(self) -> int:
        return len(self._advance(np.zeros(1), np.zeros(1), np.ones(1))[2])

    def _require_in_time(self, t: np.ndarray) -> None:
        if not np.isfinite(t).all():
            raise InputError("t holds NaN or infinity.")
        if self.time is not None and t[0] < self.time:
            raise InputError(
                f"Time {t[0]:.15g} lies before the latest observation, at {self.time:.15g}, and a filter "
                "keeps no past. Drop a late point, or resume from an earlier copy and replay in order."
            )


def _checked(model: _Model) -> _Model:
    try:
        noise, level, slope, centre = map(float, (model.noise, model.level, model.slope, model.centre))
    except (TypeError, ValueError, RuntimeError):
        raise InputError("The noise and the mean must be single numbers.") from None
    if not (noise >= 0 and np.isfinite([noise, level, slope, centre]).all()):
        raise InputError(f"The mean must be finite and the noise a variance; got {level} and {noise}.")
    cycles = tuple((float(period), float(cosine), float(sine)) for period, cosine, sine in model.cycles)
    if not (np.isfinite(cycles).all() and all(period > 0 for period, _, _ in cycles)):
        raise InputError(f"A sinusoid needs a positive period and finite coefficients; got {cycles}.")
    return _Model(
        model.structure, np.array(model.parameters, np.float64), noise, level, slope, centre, cycles
    )


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = os.fspath(path)
    with Path(path).open("rb") as file:
        content = file.read(_MAX_BYTES)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        raise InputError(
            f"{name} is damaged, or is not a saved filter: it is not a short JSON file."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{name} is not a saved filter: write one with StreamingFilter.save.")
    if document.get("version") not in range(1, VERSION + 1):
        raise InputError(f"{name} is damaged, or was written by a newer gpytorch-sde. Upgrade to read it.")
    return document


def _restored_model(entry: dict[str, Any]) -> _Model:
    structure = Structure(tuple(tuple(Atom(*atom) for atom in term) for term in entry["structure"]))
    atoms = [atom for term in structure.terms for atom in term]
    whole = all(
        tuple(map(type, astuple(atom))) == (int, int, bool) and 0 <= atom.q < atom.p for atom in atoms
    )
    if not (whole and all(structure.terms) and structure.states <= MAX_STATES):
        raise ValueError("its orders describe no process.")
    parameters = np.array(entry["parameters"], dtype=np.float64)
    if parameters.shape != (structure.size,) or not (np.isfinite(parameters) & (parameters >= 0)).all():
        raise ValueError("its parameters do not fit its orders.")
    return replace(_Model(**entry), structure=structure, parameters=parameters)


def _restored_progress(entry: dict[str, Any], state_size: int) -> _Progress:
    progress = _Progress(**entry)
    if type(progress.n) is not int or progress.n < 0:
        raise ValueError("its count is not a whole number.")
    if progress.n == 0:
        return _Progress()
    state = np.array(progress.state, dtype=np.float64)
    numbers = [progress.log_likelihood, progress.time, progress.exact_time or 0.0]
    if not all(type(number) is float and math.isfinite(number) for number in numbers):
        raise ValueError("a time or the log-likelihood is not a number.")
    if state.shape != (state_size,) or not np.isfinite(state).all():
        raise ValueError("its state does not fit its model.")
    if not all(isinstance(label, str | None) for label in (progress.time_unit, progress.origin)):
        raise ValueError("a label is not text.")
    if progress.origin is not None:
        np.datetime64(progress.origin.partition(" ")[0], "D")
    return replace(progress, state=state)
