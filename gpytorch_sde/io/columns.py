"""Choosing the columns of time, value, error, band and quality, or asking where no choice is safe."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, takewhile

import numpy as np

from gpytorch_sde.errors import InputError
from gpytorch_sde.io import names
from gpytorch_sde.io.calendar_fields import packed_clock_format
from gpytorch_sde.io.cells import is_missing, is_number
from gpytorch_sde.io.error_bars import ErrorBars
from gpytorch_sde.io.exposures import named_column
from gpytorch_sde.io.kinds import TRUTH, column_kind, labels
from gpytorch_sde.io.numbers import lenient_numbers
from gpytorch_sde.io.options import ColumnKey, ReadOptions, is_none
from gpytorch_sde.io.quality import Mask, choose_quality
from gpytorch_sde.io.splits import sufficient_columns
from gpytorch_sde.io.table import Column, Table, listing
from gpytorch_sde.io.units import Conversion


@dataclass(frozen=True)
class Choice:
    """The columns of one series. The time may be made of several; `notes` explain what was passed over.

    `mask` says which flags in `quality` are bad, and `conversion` what is to be done to values and errors.
    """

    time: Sequence[Column]
    value: Column
    error: Column | None
    band: Column | None
    quality: Column | None
    notes: tuple[str, ...]
    covariates: Sequence[Column] = ()
    group: Column | None = None
    mask: Mask = field(default_factory=Mask)
    conversion: Conversion = field(default_factory=Conversion)
    exposure: Column | None = None

    @property
    def columns(self) -> list[Column]:
        """All columns that have a role."""
        single = (self.value, self.error, self.band, self.quality, self.group, self.exposure)
        return [*self.time, *filter(None, single), *self.covariates]

    @property
    def roles(self) -> dict[str, str]:
        """The columns that were taken, by their role, for messages."""
        optional = (self.error, self.band, self.quality, self.group, self.exposure)
        single = [[column] if column else [] for column in optional]
        roles = ("time", "value", "error", "band", "quality", "group", "exposure", "covariates")
        found = zip(roles, (self.time, [self.value], *single, self.covariates), strict=True)
        return {role: " and ".join(map(str, columns)) for role, columns in found if columns}


def group_labels(column: Column, options: ReadOptions) -> np.ndarray:
    """A column's cells as text, and None where the label is missing."""
    texts, marks = labels(column), options.missing_marks
    kept = {text: None if is_missing(text) or text.lower() in marks else text for text in set(texts)}
    return np.array([kept[text] for text in texts], object)


def choose_columns(table: Table, options: ReadOptions) -> Choice:
    """Choose what the options leave open.

    Raises:
        InputError: An option names no column, or the file allows more than one reading.
    """
    return _Chooser(table, options).choose()


def choose_time(table: Table, options: ReadOptions, taken: Sequence[Column] = ()) -> Sequence[Column]:
    """Choose the time alone, in a file that need hold nothing else but the columns that are `taken`."""
    chooser = _Chooser(table, options)
    chooser.taken.update(taken)
    if options.time is not None:
        return chooser.given_time()
    if len(rest := [column for column in table.columns if column not in taken]) == 1:
        return rest
    if not chooser.named and not chooser.free("date"):
        raise chooser.ask("the columns have no names", "--time")
    return chooser.find_time()


class _Chooser:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self.kinds = {column: column_kind(column) for column in table.columns}
        self.named = any(column.heading for column in table.columns)
        self.notes: list[str] = []
        self.taken: set[Column] = set()

    def choose(self) -> Choice:
        options = self.options
        value = self.given(options.value, "--value")
        error = self.given(options.error, "--error")
        band = self.given(options.band_column, "--band-column")
        quality, mask = (
            (None, Mask()) if is_none(options.quality) else choose_quality(self.table, options.quality)
        )
        if options.quality is None and quality is not None and not self.is_free(quality, "number", "label"):
            quality = None
        self.taken.update([quality] if quality else [])
        group = self.given(options.group, "--group")
        covariates, exposure = self.given_covariates(), named_column(self.table, options)
        self.taken.update([exposure] if exposure else [])
        if len(self.table.columns) < 2:
            raise InputError(
                f"found only {self.table.columns[0]}, but a series needs times and values "
                "(if the file has both, name the --separator)"
            )
        time = self.given_time() or self.find_time()
        self.taken.update(time)
        free = {column: self.kinds[column] for column in self.free("number", "empty")}
        bars = ErrorBars(self.table, options, free, self.notes)
        value = value or self.find_value(bars)
        self.taken.add(value)
        if value in time or value is error or error in time:
            raise InputError("--time, --value and --error must be different columns")
        if value in covariates or group in (value, *time, *covariates):
            raise InputError("--value, --covariates and --group must be different columns")
        if exposure in (value, *time):
            raise InputError("--exposure must be a column other than those of the times and the values")
        if options.error is None:
            error = bars.find(value) if self.named else bars.find_unnamed(value)
        conversion = bars.conversion(error, value)
        if options.band_column is None:
            band = self.find_band(time)
        if options.quality is None and quality is None:
            self.note_flags()
        return Choice(
            time,
            value,
            error,
            band,
            quality,
            tuple(self.notes),
            covariates,
            group,
            mask,
            conversion,
            exposure,
        )

    def given(self, key: ColumnKey | None, option: str) -> Column | None:
        if key is None or (is_none(key) and option != "--value"):
            return None
        column = self.table.find(key, option)
        self.taken.add(column)
        return column

    def given_covariates(self) -> list[Column]:
        keys = self.options.covariate_keys
        columns = [column for key in keys for column in self.table.find_all(key, "--covariates")]
        if len({column.title for column in columns}) < len(columns):
            raise InputError(f"--covariates must have different names, but are columns {listing(columns)}")
        for column in columns:
            cells = set(column.cells) if column_kind(column) == "label" else ()
            if cells and not any(is_number(cell) or cell.lower() in TRUTH for cell in cells):
                raise InputError(
                    f"{column} holds labels, but --covariates takes numbers: "
                    f"--group {column.number} gives each label its own offset and noise"
                )
        self.taken.update(columns)
        return columns

    def free(self, *kinds: str) -> list[Column]:
        return [column for column in self.kinds if self.is_free(column, *kinds)]

    def is_free(self, column: Column, *kinds: str) -> bool:
        return self.kinds[column] in kinds and column not in self.taken

    def ask(self, problem: str, option: str, columns: Sequence[Column] = ()) -> InputError:
        return InputError(
            f"{problem}: choose with {option} from columns {listing(columns or self.table.columns)}"
        )

    def given_time(self) -> list[Column]:
        key = self.options.time
        if key is None:
            return []
        time = self.table.find_all(key, "--time")
        return self.with_clock(time[0]) if len(time) == 1 else time

    def with_clock(self, column: Column) -> list[Column]:
        """A column of dates together with the time of day: in the next column, or as hour and minute."""
        if self.kinds[column] != "date" and names.words(column.name) != ("date",):
            return [column]
        for other in self.table.columns[column.number : column.number + 1]:
            if self.is_free(other, "clock") or (
                self.is_free(other, "number") and self.is_packed_clock(other)
            ):
                return [column, other]
        clock = self.calendar_run(3)
        if not clock or not (self.free("number")[len(clock) :] or self.options.value):
            return [column]
        # "hr" is as often a heart rate, and one row a day needs no hour.
        hours = lenient_numbers(self.table, clock[0], self.options)
        plain = self.options.time is None and names.is_axis(clock[0].name)
        repeats = len(set(labels(column))) < len(column.cells)
        return [column, *clock] if not (hours > 24).any() and (plain or repeats) else [column]

    def is_packed_clock(self, column: Column) -> bool:
        if names.is_packed_clock(column.name) or names.joined(column.name) not in ("time", "ut", "utc"):
            return names.is_packed_clock(column.name)
        return packed_clock_format(column, lenient_numbers(self.table, column, self.options)) is not None

    def calendar_run(self, first: int) -> list[Column]:
        """The columns named for the fields of `names.CALENDAR` from this one on, as far as there are any."""
        by_name = {names.joined(column.name): column for column in self.free("number", "date")}
        for column in self.free("label"):
            if names.part_of_year(column.name) == "month":
                by_name.setdefault("month", column)
        parts = (
            next((by_name[name] for name in sorted(part) if name in by_name), None)
            for part in names.CALENDAR[first:]
        )
        return [column for column in takewhile(bool, parts) if column is not None]

    def find_time(self) -> list[Column]:
        for column in self.free("number", "date"):
            if column.heading.upper() == self.table.time_heading:
                return [column]
        if self.table.unmatched_header is not None:
            problem = (
                f"line {self.table.unmatched_header} may be a header, but not with one name for each column"
            )
            raise self.ask(problem, "--time and --value")
        candidates = self.composite_times()
        used = {column for group in candidates for column in group}
        for column in sorted(self.free("date", "number", "clock"), key=lambda c: self.kinds[c] != "date"):
            # A capital T beside another time is a temperature.
            axis = names.is_axis(column.name) and column.name != "T"
            if column not in used and (axis or self.kinds[column] == "date"):
                candidates.append(self.with_clock(column))
                used.update(candidates[-1])
        if len(candidates) == 1:
            self.check_whole_time(candidates[0])
            return candidates[0]
        if candidates:
            candidates.sort(key=lambda group: group[0].number)
            options = " or ".join(
                "--time " + ",".join(str(c.number) for c in group) for group in candidates[:9]
            )
            found = listing([column for group in candidates for column in group])
            raise InputError(
                f"more than one column could be the time ({found}): pass {options}, or join with commas "
                "those that make one time"
            )
        for column in self.free("empty", "label"):
            if names.is_axis(column.name):
                return [column]
        return [self.first_as_time()]

    def check_whole_time(self, time: Sequence[Column]) -> None:
        """Refuse a time that is only the coarse part of one, like a year beside its quarters."""
        for column in self.free("number", "label", "clock"):
            finer = self.kinds[column] == "clock" or names.is_part_of_time(column.name)
            if finer and column not in time:
                stamps = list(zip(*map(labels, time), strict=True))
                if len(set(stamps)) < len(set(zip(stamps, labels(column), strict=True))):
                    raise self.ask(f"{time[0]} repeats, and {column} may be part of the time", "--time")

    def composite_times(self) -> list[list[Column]]:
        columns = self.free("number", "date")
        calendar = self.calendar_run(0)
        if len(calendar) == 1:
            parts = {names.part_of_year(column.name): column for column in self.free("number", "label")[::-1]}
            if "day" in parts:
                calendar += [parts["day"], *self.calendar_run(3)]
            else:
                # A column called "q" is a discharge unless the caller says otherwise.
                named = [parts[p] for p in ("week", "quarter") if p in parts and len(parts[p].name) > 1]
                calendar += named[:1]
        bins = [[start, end] for start, end in pairwise(columns) if names.is_bin(start.name, end.name)]
        if any(names.words(column.name) == ("time",) for column in columns):
            self.taken.update(column for pair in bins for column in pair)
            bins = []
        return bins + ([calendar] if len(calendar) > 1 else [])

    def first_as_time(self) -> Column:
        """Without a telling name, the first column is the time if it runs one way and has no rival."""
        columns = self.free("number", "clock")
        if self.named:
            columns = [
                column for column in columns if column.heading and not names.is_bookkeeping(column.name)
            ]
        if not columns or len(columns) > 3:
            problem = "no column is named like a time" if self.named else "the columns have no names"
            raise self.ask(problem, "--time, --value and --error")
        if self.kinds[columns[0]] == "clock" or [column.name.lower() for column in columns[:2]] == ["x", "y"]:
            return columns[0]
        ordered = [self.is_ordered(column) for column in columns[:2]]
        if not ordered[0] or (len(columns) == 3 and ordered[1]) or names.is_value(columns[0].name):
            raise self.ask("it is not clear which column is the time", "--time and --value")
        return columns[0]

    def is_ordered(self, column: Column) -> bool:
        if self.kinds[column] != "number":
            return False
        values = lenient_numbers(self.table, column, self.options)
        values = values[~np.isnan(values)]
        rises, falls = values[1:] > values[:-1], values[1:] < values[:-1]
        if self.label_columns:
            return max(rises.sum(), falls.sum()) >= 0.8 * (rises | falls).sum()
        return max(rises.sum(), falls.sum()) >= 0.8 * len(rises)

    def find_value(self, bars: ErrorBars) -> Column:
        columns = [column for column in self.free("number", "empty") if not names.is_error(column.name)]
        if not self.named:
            numeric = self.free("number")
            if not numeric:
                raise InputError("found times, but no column of numbers to go with them")
            if len(numeric) > 2 or self.table.unmatched_header is not None:
                raise self.ask("the columns have no names", "--value and --error", numeric)
            return numeric[0]
        if len(columns) > 1:
            columns = [column for column in columns if not names.is_bookkeeping(column.name)]
        columns = [column for column in columns if column.heading] or columns
        columns = [
            column for column in columns if not names.is_axis(column.name) or column.name == "T"
        ] or columns
        errors = {error for column in columns for error in bars.own(column)}
        columns = [column for column in columns if column not in errors]
        # Beside "x" or among many, "y" is as likely a position.
        plain = [names.joined(column.name) for column in columns]
        narrow = "x" not in plain and len(columns) <= (3 if plain[:1] == ["y"] else 2)
        for preferred in (
            columns,
            [column for column in columns if names.is_value(column.name)],
            [column for column in columns if names.words(column.name) == ("pdcsap", "flux")],
            [column for column in columns if bars.own(column)],
            [column for column in columns if narrow and names.joined(column.name) == "y"],
        ):
            if len(preferred) == 1:
                if others := [column for column in columns if column is not preferred[0]]:
                    more = f" and {len(others) - 3:,} more" if len(others) > 3 else ""
                    noun = "column" if len(others) == 1 else "columns"
                    self.notes.append(
                        f"Passed over {noun} {listing(others[:3])}{more}; --value chooses the values."
                    )
                return preferred[0]
        if not columns:
            raise self.ask("no column of values was found beside the time", "--value")
        raise self.ask("more than one column could hold the values", "--value", columns)

    @cached_property
    def label_columns(self) -> list[Column]:
        """Columns whose few distinct entries split the rows into groups."""
        columns = self.free("label") + [c for c in self.free("number") if names.is_series_label(c.name)]
        return [column for column in columns if 1 < len(set(labels(column))) <= len(column.cells) / 2]

    def find_band(self, time: Sequence[Column]) -> Column | None:
        found = [column for column in self.free("label", "number") if names.is_band(column.name)]
        grouping = [column for column in self.label_columns if column not in {*found, *self.taken}]
        unnamed = [c for c in grouping if not c.heading and sum(map(bool, set(labels(c)))) > 1]
        found += [column for column in grouping if column in unnamed or names.is_series_label(column.name)]
        if not found and grouping:
            # Any label that turns repeated times into distinct ones separates series.
            stamps = list(zip(*(labels(column) for column in time), strict=True))
            distinct = len(set(stamps))
            found = [c for c in grouping if len(set(zip(stamps, labels(c), strict=True))) > 1.2 * distinct]
        if self.options.band is not None:
            wanted = str(self.options.band)
            found = found or [column for column in self.free("label") if wanted in set(labels(column))]
            if not found:
                raise self.ask("--band needs a column of labels", "--band-column")
        varying = [column for column in found if len(set(labels(column))) > 1]
        if len(varying) > 1 and self.options.band is not None:
            varying = sufficient_columns(varying, str(self.options.band)) or varying
        if len(varying) > 1:
            raise self.ask("more than one column splits the rows into series", "--band-column", varying)
        return next(iter(varying or found), None)

    def note_flags(self) -> None:
        for column in self.free("number"):
            if names.is_quality(column.name):
                self.notes.append(f"Flags were not applied; --quality {column.number} keeps the rows with 0.")
