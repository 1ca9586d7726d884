"""What a single cell of text looks like. Converting whole columns is left to `numbers` and `dates`."""

from __future__ import annotations

import re
import unicodedata

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
CLOCK = re.compile(r"(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.I | re.A)
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NA|NV|DIV/0!|VALUE!|WERT!|REF!|NAME\?|NUM!|NULL!)", re.I)

_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,' ]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?", re.I | re.A)
_DATE = re.compile(
    r"(?:[a-z]{3,9},? )?(?:\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{8}(?=T)"
    r"|\d{4}-W\d\d(?:-\d)?|\d{4}[- ]?Q[1-4]|Q[1-4][- ]\d{4}"
    rf"|(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ]{{0,2}})?{MONTH}[-/. ]{{0,2}}"
    r"\d{1,4}(?:st|nd|rd|th)?(?:[-, ]+\d{4})?)"
    r"(?:[T_, ]+\d\d?:\d\d[\w:.,+\- ]*|T\d[\w.+\-]*|Z)?",
    re.I | re.A,
)
_MISSING_WORDS = "na n/a n.a. nan +nan -nan nat <na> null none nil nd n.d. missing indef ? . ... \\n \\nodata"
_MISSING = frozenset({"", *_MISSING_WORDS.split(), "inf", "+inf", "-inf", "infinity", "-infinity", "∞", "-∞"})
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'"})
_LIMIT = re.compile(r"\$?(?:[<>]=?|[≤≥≲≳])\$? *(.*)")
_DETECTION_LIMITS = ("lod", "loq", "dl", "mdl", "rl")
_LONGEST = 100


def plain(cell: str) -> str:
    """Replace typographic signs, no-break spaces and full-width digits by their ASCII forms."""
    if cell.isascii():
        return cell
    # Superscripts stay: 10² is not 102.
    narrow = (
        unicodedata.normalize("NFKC", char) if char.isspace() or "\uff01" <= char <= "\uff5e" else char
        for char in cell
    )
    return "".join(narrow).translate(_SIGNS)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or one of the usual words for no value."""
    cell = plain(cell)
    return cell.lower() in _MISSING or not cell.strip("-*") or bool(SPREADSHEET_ERROR.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return len(cell) < _LONGEST and _NUMBER.fullmatch(plain(cell)) is not None


def is_limit(cell: str) -> bool:
    """Whether a cell is an upper or lower limit like <13.4, >= 7 or <LOD."""
    limit = _LIMIT.fullmatch(plain(cell[:_LONGEST]))
    return limit is not None and (is_number(limit[1]) or limit[1].lower() in _DETECTION_LIMITS)


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, with or without a time of day."""
    return len(cell) < _LONGEST and _DATE.fullmatch(plain(cell)) is not None


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day or a duration like 1:30:00."""
    return CLOCK.fullmatch(plain(cell)) is not None


def is_datum(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(cell) or is_date(cell) or is_clock(cell)
