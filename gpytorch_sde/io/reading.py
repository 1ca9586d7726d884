"""From a table to the series of each of its bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpytorch_sde.data.arrays import Array
from gpytorch_sde.data.exposure import as_text
from gpytorch_sde.data.inputs import Inputs, as_arrays
from gpytorch_sde.data.labels import MAX_LABELS, Labels
from gpytorch_sde.data.times import convert_times, warn_if_coarse
from gpytorch_sde.errors import InputError
from gpytorch_sde.io.cells import is_limit
from gpytorch_sde.io.columns import Choice, choose_columns, group_labels
from gpytorch_sde.io.exposures import NO_BINS, bin_widths, column_widths, in_axis_unit, stated_unit
from gpytorch_sde.io.kinds import labels, truths_as_numbers
from gpytorch_sde.io.limit_marks import marked_rows, marking_columns, needing_consent
from gpytorch_sde.io.numbers import (
    find_missing_codes,
    lenient_numbers,
    limit_error,
    parse_numbers,
    repeated_extremes,
)
from gpytorch_sde.io.options import ReadOptions, is_none
from gpytorch_sde.io.splits import label_counts, may_split, split_notes
from gpytorch_sde.io.table import Column, Table, quoted
from gpytorch_sde.io.times import axis_unit, read_times
from gpytorch_sde.io.units import NO_LOGARITHM


@dataclass(frozen=True, eq=False, repr=False)
class LoadedSeries(Inputs):
    """A series from a file: finite `t`, `y` and `yerr` (or None) in the file's row order, with their units.

    Pass it whole to `SDEKernelFitter.fit`, and its names and units reach every table and axis.

    Attributes:
        source: The name of the file.
        band: The label of the rows that were read, if the file has a column of labels.
        columns: Which column was taken for each of "time", "value", "error", "band", "quality", "group",
            "exposure" and "covariates".
        dropped: How many rows were left out, by reason.
        notes: Choices of the reader that deserve a look.
        bin_widths: The width of each row's bin in the unit of the times, if the file states it. A fit uses
            them with ``exposure=True``.
    """

    source: str = ""
    band: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    bin_widths: Array | None = None

    def __len__(self) -> int:
        return len(self.t)

    def describe(self) -> list[str]:
        """Say in a few sentences what was read, what was left out and why."""
        band = "" if self.band is None else f", band {quoted(self.band)}"
        lines = [
            f"Read {len(self):,} points from {self.source}{band}.",
            "Took " + "; ".join(f"{role} from {column}" for role, column in self.columns.items()) + ".",
        ]
        if self.time_unit is not None:
            lines.append(
                f"Times are in {self.time_unit}" + (f" since {self.origin}." if self.origin else ".")
            )
        if self.exposure is not None:
            lines.append(
                f"Values are averages over {as_text(self.exposure, self.time_unit)}, centred on their times."
            )
        elif self.bin_widths is not None and self.bin_widths.any():
            lines.append("The bins have widths; --exposure fits the values as averages over them.")
        if self.dropped:
            reasons = ", ".join(f"{count:,} with {reason}" for reason, count in self.dropped.items())
            lines.append(f"Dropped {sum(self.dropped.values()):,} of the rows: {reasons}.")
        return [*lines, *self.notes]

    def __repr__(self) -> str:
        return "\n".join(self.describe())


class Reading:
    """The chosen columns of a table, from which the series of each band is cut."""

    def __init__(self, table: Table, options: ReadOptions, source: str) -> None:
        if not table.columns or not len(table.columns[0].cells):
            raise InputError("the table has no rows")
        self.table, self.options, self.source = table, options, source
        self.choice: Choice = choose_columns(table, options)
        self.labels = None if self.choice.band is None else labels(self.choice.band)
        self._parts: dict[str | None, _Numbers] = {}
        try:
            self._whole: _Numbers | None = _Numbers(table, self.choice, options)
        except InputError:
            # The cell at fault may be in a band that nobody wants, so each band is judged by itself.
            if self.labels is None:
                raise
            self._whole = None

    def band_counts(self) -> str:
        """The labels and their numbers of rows, for a message."""
        return label_counts(() if self.labels is None else self.labels)

    def bands(self, wanted: str | int | None = None) -> Sequence[str | None]:
        """The labels to read: the one wanted here or in the options, or else all that have a value."""
        wanted = self.options.band if wanted is None else wanted
        if self.labels is None:
            if wanted is not None:
                raise InputError("--band needs a column of labels, but --band-column is none")
            return [None]
        present = list(dict.fromkeys(self.labels))
        if wanted is None:
            whole = self._whole
            values = whole.values if whole else lenient_numbers(self.table, self.choice.value, self.options)
            filled = set(self.labels[~np.isnan(values)])
            return [label for label in present if label in filled] or present
        found = [label for label in present if label == str(wanted)]
        found = found or [label for label in present if label.lower() == str(wanted).lower()]
        if len(found) != 1:
            raise InputError(f"{quoted(str(wanted))} is none of the bands {self.band_counts()}")
        return found

    def origin(self, band: str | None) -> str | None:
        """The day from which the dates of a band count: the first in the table, as far as that is read."""
        return self._rows_of(band)[0].origin

    def series(self, band: str | None, origin: str | None = None) -> LoadedSeries:
        """The usable rows of one band. Dates count from `origin`, or else from the band's own."""
        numbers, keep = self._rows_of(band)
        return replace(numbers.series(keep, origin or numbers.origin), source=self.source, band=band)

    def _rows_of(self, band: str | None) -> tuple[_Numbers, np.ndarray]:
        keep = np.ones(len(self.choice.value.cells), bool) if self.labels is None else self.labels == band
        if self._whole is not None:
            return self._whole, keep
        if band not in self._parts:
            self._parts[band] = _Numbers(self.table.take(np.flatnonzero(keep)), self.choice, self.options)
        return self._parts[band], keep[keep]


class _Sieve:
    """The rows that are still kept, and how many were dropped for each reason."""

    def __init__(self, keep: np.ndarray, dropped: dict[str, int], find_codes: bool) -> None:
        self.keep, self.dropped, self._find_codes = keep.copy(), dict(dropped), find_codes

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if count := int((rows & self.keep).sum()):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
            self.keep[rows] = False

    def drop_missing(self, numbers: Array, role: str, column: Column | None) -> None:
        """Drop the rows without a number and, unless there is no column to search, those with a code."""
        self.drop(~np.isfinite(numbers), f"no {role}")
        for code in find_missing_codes(numbers[self.keep], column) if column and self._find_codes else ():
            self.drop(numbers == code, f"the missing-value code {code:g}")


class _Numbers:
    """The chosen columns as numbers, for all rows of a table or for a part of them.

    Raises:
        InputError: A cell cannot be read.
    """

    def __init__(self, table: Table, choice: Choice, options: ReadOptions) -> None:
        self.table, self.choice, self.options = table, choice, options
        self.times = read_times(table, [self._own(column) for column in choice.time], options)
        # Limits are judged later, among the rows that would otherwise be kept.
        lenient = replace(options, drop_limits=True)

        def numbers(column: Column) -> Array:
            return parse_numbers(table, self._own(column), lenient)

        self.values = numbers(choice.value)
        self.errors = None if choice.error is None else numbers(choice.error)
        self.covariates = {
            c.title: parse_numbers(table, truths_as_numbers(self._own(c)), options) for c in choice.covariates
        }
        self.groups = None if choice.group is None else group_labels(self._own(choice.group), options)
        self.flagged = None
        if choice.quality is not None:
            flags = truths_as_numbers(self._own(choice.quality))
            self.flagged = choice.mask.flagged(parse_numbers(table, flags, lenient))
        self.origin = as_arrays(self.times.values, self.values).origin if self.times.dated else None
        self.bins, self.exposures = self._widths()

    def _widths(self) -> tuple[Array | None, Array | None]:
        """Return the widths of the bins, and the exposures that the options ask for, in the axis' unit."""
        options, source, column = self.options, self.options.exposure_source, self.choice.exposure
        unit = axis_unit(self.times, options)
        bins = bin_widths(self.table, self.choice.time, self.times, unit, options)
        if options.exposure in (None, "bins"):
            if options.exposure and bins is None:
                raise InputError(NO_BINS)
            return bins, bins if options.exposure else None
        given = (
            np.full(len(self.values), source.width)
            if column is None
            else column_widths(self.table, self._own(column), options)
        )
        return bins, in_axis_unit(given, stated_unit(source, column), unit)

    def _own(self, column: Column) -> Column:
        return self.table.columns[column.number - 1]

    def series(self, rows: np.ndarray, origin: str | None) -> LoadedSeries:
        """Return the series of the usable ones among some rows."""
        choice, times, unit = self.choice, self.times, axis_unit(self.times, self.options)
        t = convert_times(times.values, unit, origin) if times.dated else times.values
        sieve = self._sift(rows, t)
        keep = sieve.keep
        self._check(keep, sieve.dropped)
        if isinstance(cells := choice.time[0].cells, np.ndarray):
            warn_if_coarse(t[keep], cells.dtype)
        y, yerr = choice.conversion.apply(
            self.values[keep], None if self.errors is None else self.errors[keep]
        )
        if yerr is not None and not np.isfinite(yerr).all():
            raise InputError(f"the errors in {choice.error} are too large for their values")
        value_name, value_unit = choice.conversion.labels(choice.value)
        scale = times.clock.scale if times.clock else None
        return LoadedSeries(
            t=t[keep],
            y=y,
            yerr=yerr,
            time_unit=unit,
            value_unit=value_unit,
            origin=None if not times.dated else origin if scale in (None, "UTC") else f"{origin} {scale}",
            time_name=times.name,
            value_name=value_name,
            covariates={name: numbers[keep] for name, numbers in self.covariates.items()} or None,
            groups=None if self.groups is None else Labels.of("group", self.groups[keep], int(keep.sum())),
            clock=None if times.dated else times.clock,
            exposure=None if self.exposures is None else self.exposures[keep],
            bin_widths=None if self.bins is None else self.bins[keep],
            columns=choice.roles,
            dropped=sieve.dropped,
            notes=(
                *self.table.notes,
                *choice.notes,
                *times.notes,
                *self._remarks(keep, t),
                *self._lost_groups(rows, keep),
            ),
        )

    def _sift(self, rows: np.ndarray, t: Array) -> _Sieve:
        choice = self.choice
        sieve = _Sieve(rows, self.table.dropped, self.options.finds_codes)
        sieve.drop_missing(t, "time", None if self.times.dated else choice.time[0])
        for reason, excluded in self.table.excluded.items():
            sieve.drop(excluded, reason)
        self._check_limits(sieve.keep & self._limits)
        sieve.drop(self._limits, "a limit in place of a value")
        sieve.drop_missing(self.values, "value", choice.value)
        if self.errors is not None:
            sieve.drop_missing(self.errors, "error", choice.error)
        for column in choice.covariates:
            sieve.drop_missing(self.covariates[column.title], quoted(column.title), column)
        if self.exposures is not None:
            # No width is negative, so any such number is a code.
            sieve.drop(~(self.exposures >= 0) | np.isinf(self.exposures), "no width of the exposure")
        if self.groups is not None:
            sieve.drop(np.equal(self.groups, np.array(None)), "no group")
        if self.flagged is not None:
            sieve.drop(self.flagged, choice.mask.reason)
        if choice.conversion.log:
            sieve.drop(self.values <= 0, NO_LOGARITHM)
        return sieve

    @cached_property
    def _limits(self) -> np.ndarray:
        """Where a value is a limit: by its text, or by a column like the "l_Flux" of the CDS or "is_ul"."""
        value, marks = self._own(self.choice.value), self.options.missing_marks
        limits = np.zeros(len(self.values), bool)
        if not isinstance(value.cells, np.ndarray):
            rows = np.flatnonzero(np.isnan(self.values)).tolist()
            limits[rows] = [is_limit(cell := value.cells[row]) and cell.lower() not in marks for row in rows]
        for column in marking_columns(self.table.columns, self.choice):
            limits |= marked_rows(column, value, self.values)
        return limits

    def _check_limits(self, limits: np.ndarray) -> None:
        limits = needing_consent(limits, self.errors, self.flagged)
        if limits.any() and not self.options.drop_limits:
            raise limit_error(self.table, self._own(self.choice.value), int(limits.argmax()))

    def _remarks(self, keep: np.ndarray, t: Array) -> list[str]:
        notes = repeated_extremes(self.values[keep]) if self.options.finds_codes else []
        if (ties := int(keep.sum()) - len(np.unique(t[keep]))) > 0:
            notes.append(f"{ties:,} of the rows repeat the time of another.")
        if self.choice.conversion.log:
            notes.append("The values are natural logarithms.")
        return notes + split_notes(self._unused_labels, keep)

    def _lost_groups(self, rows: np.ndarray, keep: np.ndarray) -> list[str]:
        if self.groups is None:
            return []
        lost = sorted(set(self.groups[rows]) - set(self.groups[keep]) - {None})
        return [f"All rows of group {quoted(label)} were dropped." for label in lost[:MAX_LABELS]]

    @cached_property
    def _unused_labels(self) -> list[tuple[Column, np.ndarray]]:
        if is_none(self.options.band_column):
            return []
        used = {column.number for column in self.choice.columns}
        return [(c, labels(c)) for c in self.table.columns if c.number not in used and may_split(c)]

    def _check(self, keep: np.ndarray, dropped: dict[str, int]) -> None:
        if not keep.any():
            reasons = ", ".join(f"{count:,} with {reason}" for reason, count in dropped.items())
            cure = " (--error none keeps rows without an error)" if "no error" in dropped else ""
            raise InputError(f"no usable row is left for {self.choice.value}: {reasons}{cure}")
        if self.errors is not None and self.choice.error is not None and (self.errors[keep] < 0).any():
            row = int((keep & (self.errors < 0)).argmax())
            raise InputError(
                f"{self.table.place(row, self.choice.error)}: an error of {self.errors[row]:g} is negative: "
                f"pass --missing={self.errors[row]:g} if it marks a bad row, or choose another --error"
            )
