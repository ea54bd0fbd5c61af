"""Dates as people write them. One reading must fit a whole column."""

import calendar
import datetime
import functools
import re

import pandas as pd

from .options import CHOICES, settle_with

_MONTH_NAMES = (
    "jan ene gen janv", "feb fév fev", "mar mär mrz", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott out", "nov", "dec dez déc dic",
)  # fmt: skip
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_TIME = re.compile(r"[T ,]+\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)? ?([ap]m)? ?(z|[a-z]{3,4}|[+-]\d{2}:?\d{2})?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.I)
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:\.0)?")
_DAY_NAME = re.compile(r"(\d{1,2})(?:st|nd|rd|th)?[-/. ]*([^\W\d_]{3,10})[-/., ]*(\d{2}|\d{4})")
_NAME_DAY = re.compile(r"([^\W\d_]{3,10})[-/. ]+(\d{1,2})(?:st|nd|rd|th)?[-/., ]+(\d{2}|\d{4})")
_YEAR_NAME = re.compile(r"(\d{4})[-/. ]([^\W\d_]{3,10})[-/. ](\d{1,2})")
_SERIAL = re.compile(r"[2-7]\d{4}(\.\d+)?")
_EPOCH = re.compile(r"(\d{9,10})(000)?")
_YEAR_MONTH = re.compile(r"((?:19|20)\d\d)-?(0[1-9]|1[0-2])")

Readings = dict[str, datetime.date]  # by the order of the parts


def as_text(cell: str | float) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _date(year: str, month: str | int, day: str) -> datetime.date | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        date = datetime.date(century + int(year), int(month), int(day))
    except ValueError:
        return None
    return date if 1700 < date.year < 2200 else None


def _month(name: str) -> int:
    return _MONTHS.get(name.lower()[:4]) or _MONTHS.get(name.lower()[:3], 0)


def _in_any_order(date: datetime.date | None) -> Readings:
    return {} if date is None else dict.fromkeys(CHOICES["date_order"], date)


@functools.lru_cache(maxsize=2**16)
def _readings(text: str) -> Readings:
    text = _WEEKDAY.sub("", _TIME.sub("", text.lstrip("'")))
    if found := _COMPACT.fullmatch(text):
        return _in_any_order(_date(found[1], found[2], found[3]))
    if found := _NUMERIC.fullmatch(text):
        a, b, c = found[1], found[3], found[4]
        if len(a) == 4:
            return _in_any_order(_date(a, b, c))
        dates = {"dmy": _date(c, b, a), "mdy": _date(c, a, b), "ymd": _date(a, b, c)}
        return {order: date for order, date in dates.items() if date is not None}
    for pattern, (year, month, day) in (
        (_DAY_NAME, (3, 2, 1)),
        (_NAME_DAY, (3, 1, 2)),
        (_YEAR_NAME, (1, 2, 3)),
    ):
        if found := pattern.fullmatch(text):
            return _in_any_order(_date(found[year], _month(found[month]), found[day]))
    return {}


def _number_readings(text: str) -> Readings:
    """Spreadsheet day numbers, Unix times and year-months, which are dates only under a date heading."""
    if _SERIAL.fullmatch(text):
        return _in_any_order(datetime.date(1899, 12, 30) + datetime.timedelta(int(float(text))))
    if found := _EPOCH.fullmatch(text):
        return _in_any_order(datetime.datetime.fromtimestamp(int(found[1]), datetime.UTC).date())
    if found := _YEAR_MONTH.fullmatch(text):
        return _in_any_order(_date(found[1], found[2], str(calendar.monthrange(int(found[1]), int(found[2]))[1])))
    return {}


def _all_readings(text: str, numbers: bool) -> Readings:
    return _readings(text) or (_number_readings(text) if numbers else {})


def looks_like_date(cell: str | float, numbers: bool = True) -> bool:
    text = as_text(cell)
    return 5 <= len(text) <= 50 and bool(_all_readings(text, numbers))


def parse_dates(cells: list[str | float], lines: list[int], order: str | None) -> pd.DatetimeIndex:
    """The calendar dates as written: a time or zone after one is ignored."""
    texts = [as_text(cell) for cell in cells]
    readings = {text: _all_readings(text, True) for text in texts}
    orders = [order] if order else list(CHOICES["date_order"])
    for text, line in zip(texts, lines, strict=True):
        fitting = [candidate for candidate in orders if candidate in readings[text]]
        if not fitting:
            raise ValueError(f"line {line}: the date {text!r} is not in the order of the others ({orders[0]})")
        orders = fitting
    columns = {tuple(reading[candidate] for reading in readings.values()): candidate for candidate in orders}
    # Taking two-digit days for years scatters a series over decades, which rules that reading out.
    spans = {candidate: (max(dates) - min(dates)).days for dates, candidate in columns.items()}
    orders = [candidate for candidate, span in spans.items() if span < max(400, 5 * min(spans.values()))]
    if set(orders) == {"dmy", "mdy"} and all("." in text for text in readings):
        orders = ["dmy"]  # nobody puts the month first with dots
    if len(orders) > 1:
        example = next(text for text in texts if len({readings[text][order] for order in orders}) > 1)
        raise ValueError(f"dates like {example!r} may be day or month first: {settle_with('date_order', *orders)}")
    return pd.DatetimeIndex([readings[text][orders[0]] for text in texts], name="date").as_unit("ns")
