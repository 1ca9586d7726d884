"""Where the fields of a date stand in its text.

The shape of a cell is its text with every digit set to 0, such as "00.00.0000 00:00". A column has few
shapes, so each is parsed once and the digits of all its rows are then read together.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from gpytorch_sde.io.cells import MONTH, MONTHS

_FLAGS = re.I | re.A
_WEEKDAY = re.compile(r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?", _FLAGS)
_TIME_OF_DAY = re.compile(
    r"[T_, ]+(?P<H>00?):(?P<M>00)(?::(?P<S>00)(?:[.,](?P<f>0{1,6})0*)?)?(?: ?(?P<half>[ap]m))?"
    r" ?(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[+-])(?P<zH>00?):?(?P<zM>00)?)?$",
    _FLAGS,
)
_PART = re.compile(rf"(0+)(?:st|nd|rd|th)?|({MONTH})|[-/., ]+|(.)", _FLAGS | re.S)
# Abbreviations with several meanings in wide use (CST, IST, BST) are left out on purpose.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_DIRECTIVES = {"Y": "0000", "y": "00", "f": "0{1,6}"} | dict.fromkeys("mdHMS", "00?")
_WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMS", 2)
_LONGEST = 100

Span = tuple[int, int]


@dataclass(frozen=True)
class Fields:
    """The fields of one shape.

    Attributes:
        spans: The digits of each field, by its `strptime` letter. "zH" and "zM" are an offset from UTC.
        month: The month, if it has no digits.
        half: "am" or "pm", or "" on a clock of 24 hours.
        zone: The hours ahead of UTC of a named zone, 0 before an offset, or None if there is no zone.
        sign: The sign of the offset.
    """

    spans: dict[str, Span] = field(default_factory=dict)
    month: int = 1
    half: str = ""
    zone: int | None = None
    sign: int = 1


def fields_in_order(shape: str, order: str) -> Fields | None:
    """Parse a shape whose day, month and year come in an order like "dmy". None if it is no date."""
    if len(shape) > _LONGEST:
        return None
    weekday, time = _WEEKDAY.match(shape), _TIME_OF_DAY.search(shape)
    parts = list(_PART.finditer(shape, weekday.end() if weekday else 0, time.start() if time else len(shape)))
    numbers = [part.span(1) for part in parts if part[1]]
    months = [MONTHS.index(part[2][:3].lower()) + 1 for part in parts if part[2]]
    if any(part[3] for part in parts) or len(months) > 1:
        return None
    spans, month = _day_spans(numbers, bool(months), order), months[0] if months else 1
    if spans is None or time is None:
        return None if spans is None else Fields(spans, month)
    zone = (time["zone"] or "").lower()
    if zone and zone not in _ZONES:
        return None
    spans |= {name: time.span(name) for name in ("H", "M", "S", "f", "zH", "zM") if time[name]}
    hours = 0 if time["sign"] else _ZONES.get(zone)
    half, sign = (time["half"] or "").lower(), -1 if time["sign"] == "-" else 1
    return Fields(spans, month, half, hours, sign)


def _day_spans(numbers: list[Span], named_month: bool, order: str) -> dict[str, Span] | None:
    if len(numbers) + named_month == 2:
        spans = dict(zip("Ym", sorted(numbers, key=_width, reverse=True), strict=False))
        return spans if _width(spans["Y"]) == 4 and _width(spans.get("m", (0, 0))) <= 2 else None
    if len(numbers) + named_month != 3:
        return None
    order = "ymd" if _width(numbers[0]) == 4 else order
    spans = dict(zip(order.replace("m", "") if named_month else order, numbers, strict=True))
    if _width(spans["y"]) == 4:
        spans["Y"] = spans.pop("y")
    elif _width(spans["y"]) != 2:
        return None
    return spans if all(_width(span) <= 2 for name, span in spans.items() if name != "Y") else None


def _width(span: Span) -> int:
    return span[1] - span[0]


def fields_in_format(shape: str, pattern: str) -> Fields | None:
    """Parse a shape by a `strptime` format of numeric fields. None for other formats and shapes."""
    pieces = re.split("%(.)", pattern)
    letters, literals = pieces[1::2], pieces[::2]
    simple = set(letters) <= set(_DIRECTIVES) and len(set(letters)) == len(letters)
    if not simple or re.search("[0-9%]", "".join(literals)):
        return None
    # Where two fields touch, only their full widths say where one ends.
    touching = "" in literals[1:-1]
    digits = (f"(?P<{x}>{_DIRECTIVES[x].rstrip('?' if touching else '')})" for x in letters)
    match = re.fullmatch("".join(map(str.__add__, map(re.escape, literals), [*digits, ""])), shape)
    return None if match is None else Fields({letter: match.span(letter) for letter in letters})


def packed_width(pattern: str) -> int:
    """The number of digits in a format like "%d%m%Y" that has nothing but digits; otherwise 0."""
    packed = re.fullmatch(f"(?:%[{''.join(_WIDTHS)}])+", pattern)
    return sum(_WIDTHS[letter] for letter in pattern[1::2]) if packed else 0
