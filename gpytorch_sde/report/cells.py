"""Tables for people, and the numbers in their cells."""

import math
from dataclasses import dataclass
from typing import Any

from gpytorch_sde.report.output import printable


@dataclass(frozen=True)
class Listing:
    """A table whose cells are formatted already. `chosen` is the row to stress, if any."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    chosen: int | None = None

    def as_text(self) -> str:
        """The table in aligned columns under its title."""
        if not self.rows:
            return f"{self.title}: none"
        table = [list(map(printable, row)) for row in (self.headings, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  " + "  ".join(map(str.rjust, row, widths)).rstrip() for row in table]
        if self.chosen is not None:
            lines[self.chosen + 1] += "  <- chosen"
        return "\n".join([self.title, *lines])


def positive(row: dict[Any, float], name: str) -> tuple[str, str]:
    """A value and its interval, with as many digits as the interval's width supports."""
    value, lower, upper = row[name], row[f"{name}_lower"], row[f"{name}_upper"]
    digits = min(max(math.floor(math.log10(value / max(upper - lower, 1e-9 * value))) + 3, 3), 10)
    return rounded(value, digits), f"{rounded(lower, digits)} to {rounded(upper, digits)}"


def signed(value: float, lower: float, upper: float) -> tuple[str, str]:
    """As `positive`, for a number of either sign."""
    width, size = upper - lower, max(abs(value), abs(lower), abs(upper))
    decimals = 1 - math.floor(math.log10(width)) if width > 0 else 6
    if size == 0 or 1e-5 <= size < 1e9:
        form = f"z.{min(max(decimals, 0), 15)}f"
    else:
        form = f".{min(max(decimals + math.floor(math.log10(size)), 1), 15)}e"
    return f"{value:{form}}", f"{lower:{form}} to {upper:{form}}"


def signed_in(row: dict[Any, Any], name: str) -> tuple[str, str]:
    """`signed` of a column and of the two that hold its interval."""
    return signed(row[name], row[f"{name}_lower"], row[f"{name}_upper"])


def rounded(value: float, digits: int) -> str:
    """A number that is not negative, to so many significant digits."""
    if value == 0:
        return "0"
    if not 1e-5 <= value < 1e9:
        return f"{value:.{digits - 1}e}"
    decimals = digits - 1 - math.floor(math.log10(value))
    return f"{round(value, decimals):.{max(decimals, 0)}f}"


def percent(share: float) -> str:
    """A share as a percentage, with a decimal if it is small."""
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}" if share >= 0.001 else "<0.1%"


def suffix(unit: str | None) -> str:
    """A unit as it follows a number."""
    return f" {unit}" if unit else ""


def heading(name: str, unit: str | None) -> str:
    """The name of a column, with its unit if that is known."""
    return f"{name} ({unit})" if unit else name
