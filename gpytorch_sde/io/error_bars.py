"""Finding the column of standard deviations that belongs to a column of values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpytorch_sde.errors import InputError
from gpytorch_sde.io import names
from gpytorch_sde.io.layout import spread_sample
from gpytorch_sde.io.numbers import lenient_numbers, looks_like_code
from gpytorch_sde.io.options import ReadOptions
from gpytorch_sde.io.table import Column, Table, listing
from gpytorch_sde.io.units import Conversion, factor_between, is_percent, unit_of_errors

_SAMPLE_ROWS = 2000


class ErrorBars:
    """The search for error bars among the columns that have no role yet.

    Args:
        table: The table.
        options: The caller's options.
        free: The kind of each column of numbers, or of nothing, that has no role yet.
        notes: The list to which remarks for the caller are added.
    """

    def __init__(
        self, table: Table, options: ReadOptions, free: Mapping[Column, str], notes: list[str]
    ) -> None:
        self._table, self._options, self._free, self._notes = table, options, free, notes
        self._named = [column for column in free if names.is_error(column.name)]
        self._by_name = {names.joined(column.name): column for column in free if column.name}
        self._all_names = {names.joined(column.name) for column in table.columns}

    def own(self, value: Column) -> list[Column]:
        """The columns whose names make them the errors of this one."""
        name = names.joined(value.name)
        if exact := [column for column in self._named if names.error_subject(column.name) == name]:
            return exact
        if marked := [column for column in self._marked(value) if self._has_the_size(column, value)]:
            return marked
        # The next column may shorten the name, as "errvel" does after "mnvel".
        return [
            column
            for column in self._following(value)
            if (subject := names.error_subject(column.name))
            and subject not in self._all_names
            and (name.endswith(subject) or (name.startswith(subject) and len(subject) == 1))
        ]

    def find(self, value: Column) -> Column | None:
        """The errors of a column with a name.

        Raises:
            InputError: Several could be, or the one that is may not be one standard deviation.
        """
        found = self.own(value) or self._unowned(value)
        if not found:
            if suspects := self._suspects(value):
                self._notes.append(
                    f"No error bars were read; --error can take them from {listing(suspects)}."
                )
            return None
        error = found[0]
        if len(found) == 1 and self._free[error] == "empty":
            self._notes.append(f"No error bars: {error} is empty.")
            return None
        plain = names.error_subject(error.name) is not None or not names.is_error(error.name)
        remark = (error.unit or "") if error in self._marked(value) else error.heading
        one_sigma = plain and names.is_one_sigma(remark, value.name)
        if len(found) > 1 or not (one_sigma and self._converts(error, value)):
            raise InputError(
                f"it is not clear which column, if any, is one standard deviation of {value}: "
                f"choose with --error (or --error none) from columns {listing(found)}"
            )
        return error

    def find_unnamed(self, value: Column) -> Column | None:
        """A third column without a name is taken for error bars only if it has their size."""
        rest = self._numbers_beside(value)
        if len(rest) != 1 or rest[0].number != value.number + 1:
            if rest:
                self._notes.append("No error bars were read; --error names their column.")
            return None
        if self._has_the_size(rest[0], value):
            return rest[0]
        if self._options.value is not None:
            self._notes.append(f"No error bars were read: {rest[0]} does not look like them; see --error.")
            return None
        raise InputError(
            f"{rest[0]} has no name and does not look like error bars: "
            f"pass --error {rest[0].number} if it holds them, or else --value with the column to fit"
        )

    def conversion(self, error: Column | None, value: Column) -> Conversion:
        """How the errors come to the unit of the values.

        Raises:
            InputError: They do not, or it is not clear how.
        """
        stated, same = self._options.error_unit, Conversion(log=self._options.log)
        if error is None or stated == "same":
            return same
        unit, target = stated or unit_of_errors(error), _unit_of_values(value)
        if unit is None:
            self._check_plain_errors(error, value)
            return same
        if is_percent(unit) and not is_percent(target):
            if target is None and stated is None:
                raise InputError(
                    f"{error} is in percent, and {value} has no unit: pass --error-unit % if the errors are "
                    "percentages of the values, or --error-unit same if the values are in percent too"
                )
            self._notes.append("The errors were read as percentages of the values; see --error-unit.")
            return replace(same, error_scale=0.01, relative=True)
        factor = None if target is None else factor_between(unit, target)
        if factor is None and stated is not None:
            raise InputError(f"--error-unit {stated!r} does not convert to the unit of {value}")
        if factor is None:
            self._notes.append(f"The errors, in {unit}, were taken to have the unit of the values.")
        elif factor != 1:
            self._notes.append(f"The errors were converted from {unit} to {target}.")
        return replace(same, error_scale=factor or 1.0)

    def _check_plain_errors(self, error: Column, value: Column) -> None:
        """Beside values in percent, errors without a unit may be in percent too, or be fractions."""
        if is_percent(value.unit) and (value.stated_unit or self._has_the_size(error, value, scale=100)):
            raise InputError(
                f"{value} is in percent, and {error} has no unit: pass --error-unit same if the errors are "
                "in percent too, or --error-unit 1 if they are fractions"
            )

    def _converts(self, error: Column, value: Column) -> bool:
        unit, target = unit_of_errors(error), _unit_of_values(value)
        if self._options.error_unit is not None or unit in (None, target):
            return True
        if "%" in (unit or "") and not is_percent(target):
            return False
        return unit is None or target is None or factor_between(unit, target) is not None

    def _unowned(self, value: Column) -> list[Column]:
        """An error that names no other column belongs to the values, if it follows them or they are alone."""
        loose = self._loose(value)
        rivals = self._numbers_beside(value)
        alone = all(names.is_error(column.name) or names.is_bookkeeping(column.name) for column in rivals)
        beside = [column for column in loose if column.number == value.number + 1]
        follows_time = any(
            c.number > 1 and names.is_axis(self._table.columns[c.number - 2].name) for c in loose
        )
        return loose if alone and (beside or not follows_time) else beside

    def _loose(self, value: Column) -> list[Column]:
        others = self._all_names - {names.joined(value.name)}
        return [
            column
            for column in self._named
            if column is not value
            and not any(
                (subject := names.error_subject(column.name))
                and other.startswith(subject)
                and other != names.joined(column.name)
                for other in others
            )
        ]

    def _suspects(self, value: Column) -> list[Column]:
        """Columns that could be the errors, or hold them in another form, by their name or by their size."""
        by_name = {c for c in self._named if names.error_subject(c.name) not in self._all_names - {""}}
        by_name |= {column for column in self._free if names.is_weight(column.name)} | {*self._marked(value)}
        by_name |= {column for column in self._free if names.is_bound(column.name, value.name)}
        unnamed = [c for c in self._following(value) if not names.is_error(c.name)]
        by_size = {c for c in unnamed if not names.is_bookkeeping(c.name) and self._has_the_size(c, value)}
        found = sorted((by_name | by_size) - {value}, key=lambda column: column.number)
        # A column of zeros that is called "err" is a flag.
        return [column for column in found[:30] if (self._sample(column) > 0).any()]

    def _marked(self, value: Column) -> list[Column]:
        """Columns that add a mark to the name of the values, like "svrad", "duJy" and "w1sigmpro"."""
        spellings = names.marked_as_error(value.name) if value.name else ()
        return [self._by_name[name] for name in spellings if name in self._by_name]

    def _following(self, value: Column) -> Sequence[Column]:
        return [column for column in self._table.columns[value.number :][:1] if column in self._free]

    def _numbers_beside(self, value: Column) -> list[Column]:
        return [column for column, kind in self._free.items() if kind == "number" and column is not value]

    def _has_the_size(self, error: Column, value: Column, scale: float = 1.0) -> bool:
        values, errors = self._sample(value), scale * self._sample(error)
        with np.errstate(all="ignore"):
            return bool(
                values.size and errors.size and errors.min() >= 0 and 0 < np.median(errors) < 3 * values.std()
            )

    def _sample(self, column: Column) -> np.ndarray:
        few = replace(column, cells=spread_sample(column.cells, _SAMPLE_ROWS))
        values = lenient_numbers(self._table, few, self._options)
        return values[~np.isnan(values) & ~looks_like_code(values)]


def _unit_of_values(value: Column) -> str | None:
    return value.unit or ("mag" if value.name.lower().endswith("mag") else None)
