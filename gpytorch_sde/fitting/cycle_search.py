"""The search for cycles: one after another, each in what the best candidate of the last has left."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import expit, logsumexp, softmax

from gpytorch_sde.algebra.batch import Model, ModelBatch
from gpytorch_sde.bayes.cycles import ABSENT, COORDINATES, DRIFT, FALL, ODD, POWER, RATE, Candidates, Forms
from gpytorch_sde.bayes.evidence import CycleSeeds
from gpytorch_sde.compiled.carma import Observations
from gpytorch_sde.data.aliases import LineBand, distinct_harmonics
from gpytorch_sde.data.cadence import Cadence
from gpytorch_sde.data.periodogram import affordable
from gpytorch_sde.data.standard import StandardSeries
from gpytorch_sde.fitting.cycle_scan import Scorer, Scores, WhitenedScan, attenuation
from gpytorch_sde.maxima.pilot import pilot_models
from gpytorch_sde.options import MAX_HARMONICS
from gpytorch_sde.support.threads import in_threads

_MOST_CYCLES, _MOST_CANDIDATES = 4, 16
_LEAST_CYCLES_IN_RECORD = 3
# The harmonics with which nominees are first scored; and points times squared harmonics that a fit can
# afford.
_FIRST_HARMONICS, _WORK = 6, 1.5e6
# In log-odds: from which a cycle is worth a look, and likely; a candidate's most below the best; a close
# rival's.
_WORTH_A_LOOK, _LIKELY, _MARGIN, _CLOSE = -2.2, 2.0, 15.0, 5.0
# The least and the most share of proposals that have a cycle; they cost several times more than the others.
_PROPOSED = (0.1, 0.7)
# The log-odds by which a frequency beyond the limit must win for a warning.
_FAR_BETTER = 8.0
_NARROW = 10.0
_SCANNED_HARMONICS = 8


@dataclass(frozen=True, eq=False)
class Fold:
    """The likeliest cycle at each point of a series: its phase in turns, and its value."""

    phase: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class _Rivals:
    """The candidates for one cycle, the best first.

    Attributes:
        scores: On the background that suits each best.
        width: The standard deviation of each frequency.
        odds: The log-odds of each against no further cycle.
        rest: The series less the best.
        backgrounds: The best models of that.
    """

    scores: Scores
    width: np.ndarray
    odds: np.ndarray
    rest: StandardSeries
    backgrounds: list[Model]


class CycleSearch:
    """Finds the cycles that a series may have.

    Args:
        series: One ordinary series.
        models: Maxima of its likelihood, the best first.
        hints: Frequencies to try whatever the periodograms say.
    """

    def __init__(self, series: StandardSeries, models: Sequence[Model], hints: Sequence[float] = ()) -> None:
        self.series, self._models, self._hints = series, models, hints
        options, limit, t = series.options, series.cadence.max_frequency, series.observations.t
        self._band = LineBand.of(t, Cadence.of_steps(series.steps).max_frequency)
        self._duration = series.duration
        self._lowest = _LEAST_CYCLES_IN_RECORD / series.duration
        self._limit = limit if options.max_frequency or not options.seeks_cycles else self._band.highest
        most = min(np.sqrt(_WORK / len(series)), (len(series) - len(series.design.terms)) / 3, MAX_HARMONICS)
        self._forms = Forms.up_to(options.harmonics or max(int(most), 1))

    @cached_property
    def found(self) -> list[_Rivals]:
        """The cycles up to the last one that a section of the process could not stand in for."""
        found: list[_Rivals] = []
        series, models = self.series, self._models
        while len(found) < min(_MOST_CYCLES, series.options.max_order // 2):
            scans = self._scans(series, models) if found else self._first_scans
            rivals = self._rivals(series, scans, (self._lowest, self._limit), found) if found else self._first
            if rivals is None:
                break
            found.append(rivals)
            if rivals.odds[0] < _LIKELY:
                break
            series, models = rivals.rest, rivals.backgrounds
        while found and self._is_plain_line(found[-1]):
            found.pop()
        return found

    def better_beyond_limit(self) -> tuple[float, float] | None:
        """Return a frequency above the limit that explains the data far better, and its lead in log-odds."""
        if self._band.highest <= self._limit * 1.001:
            return None
        beyond = self._rivals(self.series, self._first_scans, (self._limit, self._band.highest), [])
        if beyond is None:
            return None
        lead = beyond.odds[0] - (0.0 if self._first is None else max(self._first.odds[0], 0.0))
        return (float(beyond.scores.f[0]), float(lead)) if lead > _FAR_BETTER else None

    def fold(self, order: np.ndarray) -> Fold | None:
        """Return the sum of the likely cycles, at the points before they were put in ``order``."""
        likely = [rivals for rivals in self.found if rivals.odds[0] > _LIKELY]
        if not likely:
            return None
        data, back = self.series.observations, np.argsort(order)
        values = data.columns[0] - likely[-1].rest.observations.columns[0]
        return Fold(likely[0].scores.f[0] * data.t[back], values[back])

    def seeds(self) -> CycleSeeds | None:
        """Return the candidates, and models that join the best of them to their backgrounds."""
        if not self.found:
            return None
        slots, forms = [self._candidates(rivals) for rivals in self.found], len(self._forms.counts)
        best = [forms * np.arange(len(slot.omega)) + slot.chances.argmax(axis=1) for slot in slots]
        trials: list[tuple[Model, list[int], float]] = []
        for last, rivals in enumerate(self.found):
            earlier, later = [choices[0] for choices in best[:last]], [ABSENT] * (len(slots) - last - 1)
            for model, choice, drift in product(rivals.backgrounds, best[last][:6], (0.2, 0.6, 0.8, 0.95)):
                trials.append((model, [*earlier, choice, *later], drift))
        models, choices, drifts = zip(*trials, strict=True)
        shapes = np.zeros((len(trials), len(slots), len(COORDINATES)))
        shapes[..., DRIFT], shapes[..., FALL], shapes[..., ODD] = np.array(drifts)[:, None], 2.0, -3.0
        for place, slot in enumerate(slots):
            shapes[:, place, POWER] = slot.power[slot.split(np.array(choices)[:, place])[0]]
        return CycleSeeds(slots, ModelBatch.of(models), np.array(choices), shapes)

    @cached_property
    def _first_scans(self) -> list[tuple[Scorer, WhitenedScan]]:
        return self._scans(self.series, self._models)

    @cached_property
    def _first(self) -> _Rivals | None:
        return self._rivals(self.series, self._first_scans, (self._lowest, self._limit), [])

    def _scans(self, series: StandardSeries, models: Sequence[Model]) -> list[tuple[Scorer, WhitenedScan]]:
        data = series.observations
        # Harmonics count even above the limit, where a grid shows their aliases.
        highest = max(
            self._band.highest,
            self._limit,
            affordable(data.t, _SCANNED_HARMONICS * series.cadence.max_frequency),
        )
        return in_threads(
            lambda m: (Scorer(series, m), WhitenedScan.of(data, m, highest)), _backgrounds(models)
        )

    def _rivals(
        self,
        series: StandardSeries,
        scans: list[tuple[Scorer, WhitenedScan]],
        band: tuple[float, float],
        earlier: list[_Rivals],
    ) -> _Rivals | None:
        """Nominate frequencies in a band, and score the best on a background of their own."""
        if band[0] >= band[1]:
            return None
        without, most = max(scorer.without for scorer, _ in scans), int(self._forms.counts.max())
        count, bin_width = int(np.clip(30_000 // len(series), 8, 40)), 1 / self._duration
        hints = np.outer(self._hints if not earlier else [], [1, 1 / 2]).ravel()
        few = Forms.up_to(min(most, _FIRST_HARMONICS))

        def lead_of(scanned: tuple[Scorer, WhitenedScan]) -> tuple[Scorer, np.ndarray, np.ndarray] | None:
            scorer, scan = scanned
            f = self._apart(np.append(hints, scan.nominees(*band, most, count)), band, earlier, 0.3)
            return (scorer, *self._ranked(scorer, f, few, [0.08])[1:]) if f.size else None

        if not (leads := list(filter(None, in_threads(lead_of, scans)))):
            return None
        scorer, f, totals = max(leads, key=lambda lead: lead[2][0])
        if totals[0] - without < _WORTH_A_LOOK - 5 and not hints.size:
            return None

        kept = max(4, min(_MOST_CANDIDATES, count))
        others = np.concatenate([lead[1][:3] for lead in leads])
        # A half, a third or the double of a good frequency may be the true fundamental.
        relatives = np.outer(f[: kept // 3], [1 / 2, 2, 1 / 3]).ravel()
        longest = distinct_harmonics(f[: kept // 3], series.cadence, most)[1]
        f = self._apart(np.concatenate([hints, f[:kept], others, relatives, longest]), band, earlier, 0.5)
        f = self._ranked(scorer, f, self._forms, [0.03, 0.015])[1][:kept]
        for _ in range(2):
            rest = series.less(_values(scorer(f[:1], self._forms), series.observations))
            backgrounds = _backgrounds(pilot_models(rest))
            own, leader = Scorer(series, backgrounds[0]), f[0]
            scorer = max((scorer, own), key=lambda each: each.total(f[:1], self._forms)[0])
            width, f, totals = self._ranked(scorer, f, self._forms, [0.01])
            if abs(f[0] - leader) < bin_width:
                break
        # Two unrelated lines can pass for harmonics of a third, so each must be able to stand alone.
        multiple = (np.abs(f - f[0] * np.rint(f / f[0])) < 1.5 * bin_width) & (totals > without)
        rows = np.flatnonzero(
            np.isin(f, self._apart(f, band, earlier, 0.5)) & ((totals > totals[0] - _MARGIN) | multiple)
        )
        if not rows.size or logsumexp(totals[rows]) - without < _WORTH_A_LOOK:
            return None
        return _Rivals(scorer(f[rows], self._forms), width[rows], totals[rows] - without, rest, backgrounds)

    def _ranked(
        self, scorer: Scorer, f: np.ndarray, forms: Forms, steps: list[float]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Refine by steps in Fourier bins; return widths, frequencies and log-evidences, the best first."""
        for step in steps:
            f, width = scorer.refined(f, forms, step / self._duration)
        width = np.minimum(width, 0.2 / self._duration)
        totals = scorer.total(f, forms) + self._log_density(f) + np.log(np.sqrt(2 * np.pi) * width)
        order = np.argsort(-totals, kind="stable")
        return width[order], f[order], totals[order]

    def _apart(
        self, f: np.ndarray, band: tuple[float, float], earlier: list[_Rivals], bins: float
    ) -> np.ndarray:
        """Keep the frequencies in a band that are new, and so many Fourier bins from all before them."""
        f = f[(f >= band[0]) & (f <= band[1])]
        for rivals in earlier:
            known = rivals.scores.f[0]
            f = f[np.abs(f - known * np.maximum(np.rint(f / known), 1)) * self._duration > 1.5]
            # Below the limit of broad features, sections can shape the flanks of a line.
            f = f[(np.abs(f / known - 1) > 0.05) | (f > self.series.cadence.max_frequency)]
        return f[~np.tril(np.abs(f[:, None] - f) * self._duration < bins, -1).any(axis=1)]

    def _log_density(self, f: np.ndarray) -> np.ndarray:
        """Return the log of the prior rate of cycles in a unit of frequency."""
        span = max(np.log(self._limit / self._lowest), 1.0)
        # The caller's limit says that a line may lie anywhere below it.
        trusted = self.series.options.max_frequency is not None
        return np.log(RATE / (span * f)) + np.where(
            trusted & (f <= self._limit), 0.0, self._band.log_weight(f)
        )

    def _is_plain_line(self, rivals: _Rivals) -> bool:
        """Tell whether a cycle is no more than one sine below the limit of broad features."""
        close = rivals.odds > max(rivals.odds[0] - _CLOSE, _WORTH_A_LOOK - 1)
        evidence, sine = rivals.scores.evidence[0], self._forms.counts == 1
        shaped = logsumexp(evidence[~sine]) > evidence[sine][0] + 1 if not sine.all() else False
        f = rivals.scores.f[close]
        aliased = (np.abs(f[:1] / f - np.rint(f[:1] / f)) > 0.01).any() and rivals.odds[0] > 0
        return not (shaped or aliased or (f > self.series.cadence.max_frequency).any())

    def _candidates(self, rivals: _Rivals) -> Candidates:
        scores, counts = rivals.scores, self._forms.counts
        # A cycle that drifts has more harmonics than a steady one shows of it.
        allowed = counts <= np.maximum(1.5 * counts[scores.evidence.argmax(axis=1)], 6)[:, None]
        forms = (softmax(0.5 * scores.evidence, axis=1) + 0.02) * allowed
        chances = (
            (softmax(0.3 * rivals.odds) + 0.1 / len(forms))[:, None]
            * forms
            / forms.sum(axis=1, keepdims=True)
        )
        return Candidates(
            forms=self._forms,
            omega=2 * np.pi * scores.f,
            most=distinct_harmonics(scores.f, self.series.cadence, int(counts.max()))[0],
            width=2 * np.pi * rivals.width,
            log_density=self._log_density(scores.f) - np.log(2 * np.pi),
            chances=chances / chances.sum() * np.clip(expit(logsumexp(rivals.odds)), *_PROPOSED),
            power=np.log(np.clip(0.5 * np.square(scores.coefficients).sum(axis=1), 1e-10, 3.0)),
            left=np.log(np.minimum(scores.left, 1.0)),
        )


def has_narrow_line(model: Model) -> bool:
    """Tell whether a model has a pair of roots with a quality above that of any broad feature."""
    return bool((model.ar_zeta < 0.5 / _NARROW).any())


def _backgrounds(models: Sequence[Model]) -> list[Model]:
    """Return the best model without a narrow line, and a simpler one in case the first imitates a cycle."""
    best = next(model for model in models if not has_narrow_line(model))
    return [best, *(model for model in models if model.order == (min(best.order[0] - 1, 1), 0))]


def _values(scores: Scores, data: Observations) -> np.ndarray:
    """Evaluate the first cycle of some scores."""
    coefficients = scores.coefficients[0, ::2] - 1j * scores.coefficients[0, 1::2]
    if data.width is not None:
        coefficients = coefficients[:, None] * attenuation(scores.f[:1], len(coefficients), data.width)[0]
    turns = np.exp(2j * np.pi * scores.f[0] * data.t)
    return np.polynomial.polynomial.polyval(turns, np.insert(coefficients, 0, 0, axis=0), tensor=False).real
