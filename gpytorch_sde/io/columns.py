"""Choosing the columns of time, value, error, band and quality, or asking where no choice is safe."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile

import numpy as np

from gpytorch_sde.errors import InputError
from gpytorch_sde.io import names
from gpytorch_sde.io.cells import is_clock, is_date, is_missing, is_number, plain
from gpytorch_sde.io.layout import spread_sample
from gpytorch_sde.io.numbers import find_missing_codes, parse_numbers
from gpytorch_sde.io.options import ColumnKey, ReadOptions, is_none
from gpytorch_sde.io.table import Column, Table, listing

_NUMBER_WITH_EXTRAS = re.compile(r"[-+(<>~$€£ ]*[.,]?\d[\d.,' ]*(?:[-)%]| ?[^\W\d]{1,4})?")


@dataclass(frozen=True)
class Choice:
    """The columns of one series. The time may be made of several; `notes` explain what was passed over."""

    time: Sequence[Column]
    value: Column
    error: Column | None
    band: Column | None
    quality: Column | None
    notes: tuple[str, ...]
    covariates: Sequence[Column] = ()
    group: Column | None = None

    @property
    def roles(self) -> dict[str, str]:
        """The columns that were taken, by their role, for messages."""
        single = [[column] if column else [] for column in (self.error, self.band, self.quality, self.group)]
        roles = ("time", "value", "error", "band", "quality", "group", "covariates")
        found = zip(roles, (self.time, [self.value], *single, self.covariates), strict=True)
        return {role: " and ".join(map(str, columns)) for role, columns in found if columns}


def column_kind(column: Column) -> str:
    """What a column mostly holds: "number", "date", "clock", "label" or "empty"."""
    if isinstance(column.cells, np.ndarray):
        if column.cells.dtype.kind in "mM":
            return "date" if column.cells.dtype.kind == "M" else "clock"
        return "empty" if np.isnan(column.cells).all() else "number"
    sample = [cell for cell in spread_sample(column.cells) if not is_missing(cell)]
    sample = sample or [cell for cell in dict.fromkeys(column.cells) if not is_missing(cell)][:200]
    if not sample:
        return "empty"
    for kind, test in (("date", is_date), ("clock", is_clock)):
        if sum(map(test, sample)) > len(sample) / 2:
            return kind
    # Spoilt numbers still count, so that their column is refused and not passed over for another.
    numeric = sum(is_number(cell) or bool(_NUMBER_WITH_EXTRAS.fullmatch(plain(cell[:50]))) for cell in sample)
    return "number" if numeric >= len(sample) / 4 else "label"


def labels(column: Column) -> np.ndarray:
    """A column's cells as text."""
    cells = column.cells
    if isinstance(cells, np.ndarray):
        return np.array([str(cell).removesuffix(".0") for cell in cells.tolist()], object)
    return np.array(cells, object)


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
        quality = self.given(options.quality, "--quality")
        group = self.given(options.group, "--group")
        covariates = self.given_covariates()
        if len(self.table.columns) < 2:
            raise InputError(
                f"found only {self.table.columns[0]}, but a series needs times and values "
                "(if the file has both, name the --separator)"
            )
        time = self.given_time() or self.find_time()
        self.taken.update(time)
        value = value or self.find_value()
        self.taken.add(value)
        if value in time or value is error or error in time:
            raise InputError("--time, --value and --error must be different columns")
        if value in covariates or group in (value, *time, *covariates):
            raise InputError("--value, --covariates and --group must be different columns")
        if options.error is None:
            error = self.find_error(value)
        if options.band_column is None:
            band = self.find_band(time)
        if options.quality is None:
            quality = self.find_quality()
        return Choice(time, value, error, band, quality, tuple(self.notes), covariates, group)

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
        self.taken.update(columns)
        return columns

    def free(self, *kinds: str) -> list[Column]:
        return [column for column, kind in self.kinds.items() if kind in kinds and column not in self.taken]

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
        """A column of dates together with the time of day, if the next column holds that."""
        dated = self.kinds[column] == "date" or names.words(column.name) == ("date",)
        following = self.table.columns[column.number : column.number + 1]
        return [column, *(other for other in following if dated and self.kinds[other] == "clock")]

    def find_time(self) -> list[Column]:
        if self.table.unmatched_header is not None:
            problem = (
                f"line {self.table.unmatched_header} may be a header, but not with one name for each column"
            )
            raise self.ask(problem, "--time and --value")
        candidates = self.composite_times()
        used = {column for group in candidates for column in group}
        for column in self.free("date", "number", "clock"):
            # A capital T beside another time is a temperature.
            axis = names.is_axis(column.name) and column.name != "T"
            if column not in used and (axis or self.kinds[column] == "date"):
                candidates.append(self.with_clock(column))
                used.update(candidates[-1])
        if len(candidates) == 1:
            self.check_whole_time(candidates[0])
            return candidates[0]
        if candidates:
            options = " or ".join(
                "--time " + ",".join(str(c.number) for c in group) for group in candidates[:9]
            )
            found = listing([column for group in candidates for column in group])
            raise InputError(f"more than one column could be the time ({found}): pass {options}")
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
        by_name = {"".join(names.words(column.name)): column for column in columns}
        parts = (
            next((by_name[name] for name in sorted(part) if name in by_name), None) for part in names.CALENDAR
        )
        calendar = [column for column in takewhile(bool, parts) if column is not None]
        if len(calendar) == 1:
            calendar += [column for column in columns if names.is_day_of_year(column.name)][:1]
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
        values = parse_numbers(self.table, column, self.options)
        values = values[~np.isnan(values)]
        rises, falls = values[1:] > values[:-1], values[1:] < values[:-1]
        if self.label_columns:
            return max(rises.sum(), falls.sum()) >= 0.8 * (rises | falls).sum()
        return max(rises.sum(), falls.sum()) >= 0.8 * len(rises)

    def find_value(self) -> Column:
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
        for preferred in (
            columns,
            [column for column in columns if names.is_value(column.name)],
            [column for column in columns if names.words(column.name) == ("pdcsap", "flux")],
            [column for column in columns if self.own_errors(column)],
        ):
            if len(preferred) == 1:
                if others := [column for column in columns if column is not preferred[0]]:
                    self.notes.append(
                        f"--value can choose among {len(others)} more, such as {listing(others[:3])}."
                    )
                return preferred[0]
        if not columns:
            raise self.ask("no column of values was found beside the time", "--value")
        raise self.ask("more than one column could hold the values", "--value", columns)

    @cached_property
    def error_columns(self) -> list[Column]:
        return [column for column in self.free("number", "empty") if names.is_error(column.name)]

    def own_errors(self, value: Column) -> list[Column]:
        name = "".join(names.words(value.name))
        exact = [column for column in self.error_columns if names.error_subject(column.name) == name]
        # The next column may shorten the name, as "errvel" does after "mnvel".
        return exact or [
            column
            for column in self.error_columns
            if column.number == value.number + 1 and name.endswith(names.error_subject(column.name) or " ")
        ]

    def find_error(self, value: Column) -> Column | None:
        if not self.named:
            return self.unnamed_error(value)
        others = {"".join(names.words(column.name)) for column in self.table.columns if column is not value}
        # An error that names no other column belongs to the values, if it follows them or they are alone.
        loose = [
            column
            for column in self.error_columns
            if column is not value
            and not any(
                (subject := names.error_subject(column.name)) and other.startswith(subject)
                for other in others - {"".join(names.words(column.name))}
            )
        ]
        alone = not [
            c for c in self.free("number") if not (names.is_error(c.name) or names.is_bookkeeping(c.name))
        ]
        beside = [column for column in loose if column.number == value.number + 1]
        follows_time = [
            c for c in loose if c.number > 1 and names.is_axis(self.table.columns[c.number - 2].name)
        ]
        found = self.own_errors(value) or (loose if alone and (beside or not follows_time) else beside)
        if len(found) == 1 and self.kinds[found[0]] == "empty":
            self.notes.append(f"No error bars: {found[0]} is empty.")
            return None
        if not found:
            if loose:
                self.notes.append(f"No error bars were read; --error takes them from {listing(loose)}.")
            return None
        error = found[0]
        same_unit = error.unit in (None, value.unit) or (value.unit is None and "%" not in (error.unit or ""))
        plain_error = names.error_subject(error.name) is not None and names.is_one_sigma(error.heading)
        if len(found) > 1 or not same_unit or not plain_error:
            problem = f"it is not clear which column, if any, is one standard deviation of {value}"
            raise self.ask(problem, "--error (or --error none)", found)
        return error

    def unnamed_error(self, value: Column) -> Column | None:
        """A third column without a name is taken for error bars only if it has their size."""
        rest = self.free("number")
        if len(rest) != 1 or rest[0].number != value.number + 1:
            if rest:
                self.notes.append("No error bars were read; --error names their column.")
            return None
        values, errors = (self.measurements(column) for column in (value, rest[0]))
        with np.errstate(all="ignore"):
            fitting = (
                values.size and errors.size and errors.min() >= 0 and 0 < np.median(errors) < 3 * values.std()
            )
        if fitting:
            return rest[0]
        if self.options.value is not None:
            self.notes.append(f"No error bars were read: {rest[0]} does not look like them; see --error.")
            return None
        raise InputError(
            f"{rest[0]} has no name and does not look like error bars: "
            f"pass --error {rest[0].number} if it holds them, or else --value with the column to fit"
        )

    def measurements(self, column: Column) -> np.ndarray:
        values = parse_numbers(self.table, column, self.options)
        codes = [] if "none" in self.options.missing_marks else find_missing_codes(values, column)
        return values[~np.isnan(values) & ~np.isin(values, codes)]

    @cached_property
    def label_columns(self) -> list[Column]:
        """Columns whose few distinct entries split the rows into groups."""
        columns = self.free("label") + [c for c in self.free("number") if names.is_series_label(c.name)]
        return [column for column in columns if 1 < len(set(labels(column))) <= len(column.cells) / 2]

    def find_band(self, time: Sequence[Column]) -> Column | None:
        found = [column for column in self.free("label", "number") if names.is_band(column.name)]
        grouping = [column for column in self.label_columns if column not in {*found, *self.taken}]
        found += [column for column in grouping if not column.heading or names.is_series_label(column.name)]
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
        if len(varying) > 1:
            raise self.ask("more than one column splits the rows into series", "--band-column", varying)
        return next(iter(varying or found), None)

    def find_quality(self) -> Column | None:
        """Zero means good in mission light curves; elsewhere the meaning of a flag is not ours to guess."""
        for column in self.free("number", "label"):
            words = names.words(column.name)
            if words == ("sap", "quality") or (words == ("quality",) and self.table.kind == "fits"):
                return column
            if names.is_quality(column.name) and self.kinds[column] == "number":
                self.notes.append(f"Flags were not applied; --quality {column.number} keeps the rows with 0.")
        return None
