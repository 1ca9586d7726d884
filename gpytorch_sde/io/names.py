"""What column headings say: the role of a column and its unit."""

# ruff: noqa: RUF001

from __future__ import annotations

import re
from functools import lru_cache

from gpytorch_sde.data.clocks import JULIAN_DATE_OF_MJD, Clock, names_an_age, names_common_era

_SPELLINGS = {
    "ns": "ns",
    "µs": "us µs μs",
    "ms": "ms msec millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days jd mjd hjd bjd rjd tjd btjd bkjd bmjd hmjd mhjd",
    "week": "week weeks",
    "month": "month months",
    "yr": "yr yrs year years jahr bp calbp yrbp ybp b2k",
    "kyr": "ka kyr kyrs ky kabp kyrbp calkabp",
    "Myr": "ma myr myrs",
}
_TIME_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TIME = _set(
    "time times date dates datetime timestamp epoch age jd mjd hjd bjd rjd tjd btjd bkjd bmjd hmjd mhjd "
    "obsmjd obsjd obstime unixtime zeit datum fecha temps tiempo yyyymmdd yyyymm"
)
# These mark a time only as the whole name: "T_air" and "rain_per_day" are not times.
_TIME_ALONE = _set("t ts ds utc year years yr jahr day days doy month hour hours minutes seconds ka kyr")
_ERA = _set("ce ad bp bce b2k cal decimal dec frac")
_DEPTH = _set("depth ztop zbot mbsf mcd distance")
_ERROR = _set("err errs error errors sigma σ unc uncertainty std stdev stddev sd se sem stderr fehler")
_NOT_ONE_SIGMA = re.compile(r"[2-9] ?(s|σ)|9[059]|(?<![a-z])(low|lower|lo|up|upper|hi|high|plus|minus|rel)\b")
_VALUE = _set("value values flux mag magnitude rate rv signal wert")
_BAND = _set("band bands filter filt filtercode filterid fid passband flt")
_SERIES = _set("id oid object objectid source star station site name series sensor symbol ticker variable")
_BOOKKEEPING = _set("id index idx row record no nr unnamed bag sample ra dec decl lat lon latitude longitude")
_INSTRUMENT = _set(
    "tel telescope inst instr instrument camera cam ccd chip detector observer observatory type kind class"
)
_WEIGHT = _set("weight weights ivar var variance precision accuracy rms noise scatter snr")
_BOUND = _set("lo low lower hi high up upper min max minus plus pos neg ci")
_LIMIT_FLAGS = _set("isul ul upperlimit isupperlimit uplim islimit limitflag limflag nondetect censored")
# Beside the usual units of time, what else an axis may be counted in. Other words in brackets are remarks.
_OTHER_UNITS = _set(
    "m cm mm km um µm μm nm ft in meters metres feet fs ps ks ksec a ga gyr decades centuries sol sols "
    "cycle cycles orbit orbits phase sample samples step steps frame frames ticks generations"
)
_DAY_COUNTS = {"mjd": JULIAN_DATE_OF_MJD, "jd": 0.0, "btjd": 2457000.0, "bkjd": 2454833.0}
_JULIAN_DATE_OF_1950 = 2433282.5
_QUALITY = _set("quality flag flags catflags qc")
_STARTS, _ENDS = _set("min start begin from"), _set("max stop end to")
CALENDAR = tuple(
    map(
        _set, ("year yr yyyy", "month mon mo mm", "day dy dd", "hour hr hh", "minute min mn", "second sec ss")
    )
)


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The lower-case words of a name, split at punctuation and at camelCase."""
    return tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()))


def joined(name: str) -> str:
    """A name in lower case, without its punctuation."""
    return "".join(words(name))


@lru_cache(maxsize=4096)
def split_unit(heading: str) -> tuple[str, str | None]:
    """Split "Time (ka)" or "flux [mJy]" into name and unit."""
    match = re.search(r"[(\[]([^()\[\]]{1,60})[)\]]$", heading)
    if match is None or match.start() == 0:
        return heading, None
    return heading[: match.start()].rstrip(" _"), match[1].strip() or None


@lru_cache(maxsize=4096)
def time_unit(text: str) -> str | None:
    """The usual symbol for the unit of time that some words name, such as "d" for "BJD - 2454833"."""
    found = [_TIME_UNITS[word] for word in words(text) if word in _TIME_UNITS]
    if len(found) > 1 and "bp" in words(text):
        found.remove("yr")
    scaled = re.search(r"(?i)thousand|million|10\^|1e\d|(?<![\d.])10+ ?[a-z]", text)
    return found[0] if len(set(found)) == 1 and not scaled else None


@lru_cache(maxsize=4096)
def is_time(name: str) -> bool:
    """Whether a name is that of a time, an age or a date."""
    parts = words(name)
    if is_error(name) or not parts or {"exposure", "exp", "zone", "corr", "integration"} & set(parts):
        return False
    rest = [part for part in parts if part not in _ERA]
    if len(rest) == 2 and rest[0] == "t" and rest[1] in _TIME_UNITS and rest[1] != "min":
        return True
    return bool(_TIME & set(parts)) or (len(rest) == 1 and rest[0] in _TIME_ALONE)


def is_axis(heading: str) -> bool:
    """Whether a heading is that of a time or of a depth, which may stand in for one."""
    name = split_unit(heading)[0]
    return is_time(name) or (bool(_DEPTH & set(words(name))) and not is_error(name))


def is_axis_unit(text: str) -> bool:
    """Whether the words in brackets after the name of an axis are its unit, and no remark like "GT4"."""
    return any(word in _TIME_UNITS or word in _OTHER_UNITS for word in words(re.sub(r"^[\d.]+", "", text)))


def clock_in_name(text: str, typical: float) -> Clock | None:
    """What a heading and its unit say that times count, as "MJD", "BJD - 2457000" and "age_yrBP" do.

    `typical` is one of the times: a Julian date that was shortened without a word has no known zero.
    """
    counts = re.search(r"(?<![a-z])(?:obs)?(btjd|bkjd|[bh]?mjd|[bh]?jd)(?![a-z])", text.lower())
    if counts is not None:
        zero = _DAY_COUNTS.get(counts[1], _DAY_COUNTS.get(counts[1][1:], 0.0))
        less = re.search(r"jd\w* ?[-−–] ?(\d{5,7}(?:\.\d+)?)", text.lower())
        zero += float(less[1]) if less and counts[1] not in ("btjd", "bkjd") else 0.0
        # From 1886 to 2132.
        return Clock(zero) if 2410000 < zero + typical < 2500000 else None
    if names_an_age(text):
        years = {"bp": 0, "b2k": 50}.get(next(iter(re.findall(r"(?:bp|b2k)(?![a-z])", text.lower())), ""))
        return Clock(None if years is None else _JULIAN_DATE_OF_1950 + 365.25 * years, backwards=True)
    if names_common_era(text):
        return Clock(_JULIAN_DATE_OF_1950 - 365.25 * 1950)
    return Clock() if joined(text) in CALENDAR[0] else None


def part_of_year(name: str) -> str | None:
    """What a name says that a column counts within a year: "month", "day", "week" or "quarter"."""
    parts = {
        "month": CALENDAR[1] | {"monthname"},
        "day": _set("doy dayofyear yday"),
        "week": _set("week wk weekno weekofyear woy isoweek epiweek"),
        "quarter": _set("quarter qtr q"),
    }
    return next((part for part, spellings in parts.items() if joined(name) in spellings), None)


def is_hour(name: str) -> bool:
    """Whether a name is that of the hour of the day."""
    return joined(name) in CALENDAR[3]


def is_packed_clock(name: str) -> bool:
    """Whether a name is that of a time of day without colons."""
    return joined(name) in ("hhmm", "hhmmss", "hrmn")


def is_part_of_time(name: str) -> bool:
    """Whether a name is that of a subdivision of a year or a day."""
    return joined(name) in _set("quarter qtr season semester half week dekad pentad hhmm").union(
        *CALENDAR[1:]
    )


@lru_cache(maxsize=4096)
def is_bin(start: str, end: str) -> bool:
    """Whether two names are those of the start and the end of a time bin."""
    first, second = (joined(name) for name in (start, end))
    stems = {first.replace(word, "", 1) for word in _STARTS if word in first}
    stems &= {second.replace(word, "", 1) for word in _ENDS if word in second}
    # "tmin" and "tmax" are temperatures more often than times.
    return any(stem in _TIME or (stem in ("", "t") and "min" not in first) for stem in stems) or (
        is_time(start) and bool(stems)
    )


@lru_cache(maxsize=4096)
def error_subject(name: str) -> str | None:
    """What a column is the error of: "flux" for "flux_err", "" for "error", None if it is no error."""
    parts = words(name)
    if len(parts) > 1 and parts[0] == "e":
        return "".join(parts[1:])
    if _ERROR & set(parts):
        return "".join(part for part in parts if part not in _ERROR | {"standard", "of", "in", "1"})
    whole = "".join(parts)
    if whole in ("dy", "dmag", "dflux", "drv", "ey", "emag", "eflux", "erv"):
        return whole[1:]
    if whole in ("standarddeviation", "1sigma", "1s", "1sd") or name.strip() in ("±", "+/-"):
        return ""
    match = re.fullmatch(r"(.+?)(?:err|error|unc)|(?:err|sigma)(.+)", whole)
    return None if match is None else match[1] or match[2]


@lru_cache(maxsize=4096)
def is_error(name: str) -> bool:
    """Whether a name is that of an uncertainty of any kind."""
    return error_subject(name) is not None or bool(re.search(r"(?i)err[np]$|^\d ?(sigma|sd|se|s)$", name))


def marked_as_error(name: str) -> list[str]:
    """Names that may be those of this quantity's errors, though they say too little by themselves."""
    whole = joined(name)[:50]
    within = (f"{whole[:place]}sig{whole[place:]}" for place in range(len(whole) + 1))
    return [*(mark + whole for mark in ("d", "s", "e", "sd")), *within]


def is_bound(name: str, value: str) -> bool:
    """Whether a name is that of one end of an interval around the values, like "flux_lo" or "ci_upper"."""
    parts = {part for part in words(name) if not part.isdigit()}
    return bool(parts & _BOUND) and parts <= _BOUND | set(words(value))


def is_limit_flag(name: str) -> bool:
    """Whether a name is that of a mark on the rows that hold a limit and no measurement."""
    return joined(name) in _LIMIT_FLAGS


def is_weight(name: str) -> bool:
    """Whether a name is that of a weight, a variance or another measure of precision."""
    return bool(_WEIGHT & set(words(name)))


def is_one_sigma(heading: str, value: str) -> bool:
    """Whether nothing in a heading says that the error of `value` is one-sided, relative or wider."""
    # The "2 s" in "erg/cm2/s" or in "CO2 sd" is no multiple of sigma.
    without_areas = re.sub(r"(?<![a-z])[ck]?m(?:\^|\*\*)?-?[23]", " ", heading)
    text = f" {' '.join(words(without_areas))} ".replace(f" {' '.join(words(value))} ", " ", 1)
    return not _NOT_ONE_SIGMA.search(text)


def is_value(name: str) -> bool:
    """Whether a name is one of the usual ones for the measured quantity."""
    return joined(name) in _VALUE


def is_instrument(name: str) -> bool:
    """Whether a name is that of an instrument, an observer or a kind of event."""
    return bool(_INSTRUMENT & set(words(name)))


def is_band(name: str) -> bool:
    """Whether a name is that of a photometric band."""
    return joined(name) in _BAND


def is_series_label(name: str) -> bool:
    """Whether a name is that of a label that tells several series apart."""
    parts = words(name)
    return bool(_SERIES & set(parts)) and set(parts) <= _SERIES | {"no"}


def is_quality(name: str) -> bool:
    """Whether a name is that of a quality flag."""
    return bool(_QUALITY & set(words(name)))


def is_bookkeeping(name: str) -> bool:
    """Whether a name is that of a counter, an identifier, a position or a flag."""
    parts = {part for part in words(name) if not part.isdigit()}
    return (bool(parts) and parts <= _BOOKKEEPING | _SERIES) or is_quality(name) or is_band(name)
