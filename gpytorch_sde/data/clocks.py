"""What the numbers on a time axis count, and the way from one such axis to another."""

import re
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpytorch_sde.errors import InputError, MissingExtraError

JULIAN_DATE_OF_1970 = 2440587.5
JULIAN_DATE_OF_MJD = 2400000.5

_AGE = re.compile(r"(?<![a-z])(?:age|ago|(?:cal|yrs?|kyr|ka|y)*(?:bp|b2k)|bce?|ka|ma|ga)(?![a-z])")
_COMMON_ERA = re.compile(r"(?<![a-z])(?:yrs?|years?)?(?:ce|ad)(?![a-z])")


@dataclass(frozen=True)
class Clock:
    """What is known of the meaning of numeric times. None is unknown, and agrees with everything.

    Attributes:
        day: The Julian date at which the times are 0, or the whole part of it.
        fraction: The rest of that date, kept apart for its precision.
        scale: The time scale, such as "UTC", "TT" or "TDB".
        place: Where the light was timed, such as "LOCAL" or "SOLARSYSTEM".
        calendar: The calendar of a model, such as "360_day"; None for real time.
        backwards: Whether the times are ages, which grow towards the past.
    """

    day: float | None = None
    fraction: float = 0.0
    scale: str | None = None
    place: str | None = None
    calendar: str | None = None
    backwards: bool = False

    @classmethod
    def since(cls, origin: str) -> Self:
        """The clock of dates that count from an `Inputs.origin`."""
        midnight = np.datetime64(origin.split()[0], "D").astype(np.int64)
        return cls(JULIAN_DATE_OF_1970 + float(midnight), scale=scale_of(origin))

    def check_against(self, other: Self) -> None:
        """Refuse a clock whose times cannot be put on this one."""
        if self.calendar != other.calendar:
            first, second = (clock.calendar or "real" for clock in (self, other))
            raise InputError(f"the times are in different calendars, {first} and {second}")
        if self.place and other.place and self.place != other.place:
            raise InputError(
                f"the times refer to different places, {self.place} and {other.place}, between which light "
                "takes up to 8 minutes: correct both to the barycentre, or pass plain arrays"
            )
        if self.backwards != other.backwards and None in (self.day, other.day):
            raise InputError("some times are ages and others run forwards: convert them to one kind")

    def days_on(self, target: Self, days: np.ndarray) -> np.ndarray:
        """Return what ``target`` shows when this clock shows ``days``. Both must know their zero."""
        assert self.day is not None
        assert target.day is not None
        elapsed = -days if self.backwards else days
        elapsed = elapsed + scale_offset(self.day, self.fraction + elapsed, self.scale, target.scale)
        elapsed = elapsed + ((self.day - target.day) + (self.fraction - target.fraction))
        return -elapsed if target.backwards else elapsed


def scale_of(origin: str) -> str:
    """The time scale of an `Inputs.origin`."""
    return origin.partition(" ")[2] or "UTC"


def scale_offset(day: float, days: np.ndarray, source: str | None, target: str | None) -> Any:
    """Return by how many days the scale ``target`` is ahead of ``source`` at the Julian dates day + days."""
    if source is None or target is None or source == target or "LOCAL" in (source, target):
        return 0.0
    try:
        from astropy.time import Time
    except ImportError:
        raise MissingExtraError(
            f"converting {source} to {target} needs astropy: pip install 'gpytorch-sde[files]'"
        ) from None
    try:
        with warnings.catch_warnings():
            # Leap seconds are unknown before 1960 and in the future, and nothing better is to be had.
            warnings.filterwarnings("ignore", ".*dubious year")
            before = Time(day, np.where(np.isfinite(days), days, 0.0), format="jd", scale=source.lower())
            after = getattr(before, target.lower())
    except (ValueError, AttributeError) as error:
        raise InputError(f"times in {source} cannot be converted to {target}: {error}") from None
    return (after.jd1 - before.jd1) + (after.jd2 - before.jd2)


def names_common_era(name: str) -> bool:
    """Whether a name says that its years are CE or AD."""
    return _COMMON_ERA.search(name.lower()) is not None


def names_an_age(name: str) -> bool:
    """Whether a name, such as "age_yrBP" or "Time (ka)", is that of a time that grows towards the past."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).lower()
    return _AGE.search(spaced) is not None and not names_common_era(spaced)
