"""Times as people write them: years, dates, and tenors such as 6M. A date is days / 365 from today."""

from __future__ import annotations

import calendar
import contextlib
import datetime
import re
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Annotated, Any

from pydantic import BeforeValidator

from workers.schema.text import ascii_digits, read_number

_DAYS_A_YEAR = 365
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_MIDNIGHT = re.compile(r"[t\s]+(0?0:00(:00(\.0+)?)?|12:00(:00)?\s*am)\s*(z|utc|[-+]\d\d:?\d\d)?$")
_GAP = r"[-/.,\s]"
_YEAR_FIRST = re.compile(rf"(\d{{4}}){_GAP}+(\d\d?|[a-z]+){_GAP}+(\d\d?)\.?")
_COMPACT = re.compile(r"((?:19|2[01])\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_NAMED = (
    re.compile(rf"{_DAY}{_GAP}*(?P<month>[a-z]{{3,}}){_GAP}*{_YEAR}"),
    re.compile(rf"(?P<month>[a-z]{{3,}}){_GAP}*{_DAY}{_GAP}+{_YEAR}"),
)
_TENOR_PART = re.compile(
    r"(\d{1,5}(?:\.\d{1,9})?)\s*(d(?:ays?)?|w(?:(?:ee)?ks?)?|m(?:os?|(?:on)?ths?)?|y(?:(?:ea)?rs?)?)\s*"
)
_TENOR = re.compile(f"(?:{_TENOR_PART.pattern}){{1,4}}")
_OVERNIGHT = {"on": "1d", "o/n": "1d", "tn": "2d", "t/n": "2d"}

_today: ContextVar[datetime.date | None] = ContextVar("today", default=None)


@contextlib.contextmanager
def counted_from(today: datetime.date | None) -> Iterator[None]:
    """Within it, times are read as from this day."""
    token = _today.set(today)
    try:
        yield
    finally:
        _today.reset(token)


def _plain(text: str) -> str:
    return _MIDNIGHT.sub("", _WEEKDAY.sub("", " ".join(ascii_digits(text[:100]).lower().split())))


def _date(year: str, month: str, day: str) -> datetime.date | None:
    named = [i for i, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    try:
        century = 2000 if len(year) == 2 else 0
        return datetime.date(century + int(year), named[0] if named else int(month), int(day))
    except ValueError:
        return None


def _readings(text: str) -> dict[str, datetime.date | None]:
    """What text in the form of a date means, by the order of its parts. None is no such day."""
    text = _plain(text)
    if found := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return {"sure": _date(*found.groups())}
    for found in filter(None, (pattern.fullmatch(text) for pattern in _NAMED)):
        return {"sure": _date(found["year"], found["month"], found["day"])}
    if not (found := _YEAR_LAST.fullmatch(text)):
        return {}
    first, mark, second, year = found.groups()
    if mark == ".":  # nobody who writes points puts the month first
        return {"sure": _date(year, second, first)}
    if mark == "-" and len(year) == 2:
        raise ValueError(f"is {text!r}, where the year may come first or last. Write it as 2027-06-18.")
    return {"day first": _date(year, second, first), "month first": _date(year, first, second)}


def is_date(text: str) -> bool:
    """Whether it has the form of one."""
    try:
        return bool(_readings(text))
    except ValueError:
        return True


def is_tenor(text: str) -> bool:
    return _plain(text) in _OVERNIGHT or bool(_TENOR.fullmatch(_plain(text)))


def orders_shown(texts: Iterable[str]) -> set[str]:
    """The orders of day and month that some of these dates must have."""
    orders: set[str] = set()
    for text in texts:
        with contextlib.suppress(ValueError):
            possible = [order for order, day in _readings(text).items() if day]
            orders.update(possible if len(possible) == 1 else ())
    return orders - {"sure"}


def read_date(value: Any, orders: set[str] | None = None) -> datetime.date:
    """A date from its text. `orders` are those that the dates beside it have shown."""
    readings = _readings(str(value))
    if not readings:
        raise ValueError(f"must be a date such as 2026-12-18, not {value!r:.60}.")
    if orders and "sure" not in readings:
        if len(orders) > 1:
            raise ValueError(
                f"is {value!r}, among dates with the day first and dates with the month first. "
                "Write them all as 2027-06-18."
            )
        readings = {order: readings[order] for order in orders}
    days = sorted({day for day in readings.values() if day})
    if not days:
        raise ValueError(f"is {value!r:.60}, and the calendar has no such day. Correct it.")
    if len(days) > 1:
        raise ValueError(
            f"is {value!r}, which is ambiguous: the day or the month may come first. Write {days[0]} "
            f"or {days[1]}."
        )
    return days[0]


def _read_tenor(text: str, today: datetime.date | None) -> float:
    """Months are those of the calendar from today, or without that twelfths of a year."""
    counts = dict.fromkeys("dwmy", 0.0)
    for count, unit in _TENOR_PART.findall(_OVERNIGHT.get(text, text)):
        counts[unit[0]] += float(count)
    days, months = counts["d"] + 7 * counts["w"], counts["m"] + 12 * counts["y"]
    if today is None or not months.is_integer():
        return months / 12 + days / _DAYS_A_YEAR
    year, month = divmod(12 * today.year + today.month - 1 + int(months), 12)
    if year > datetime.MAXYEAR:
        raise ValueError(f"is {text!r}, which is beyond the calendar. Correct it.")
    end = datetime.date(year, month + 1, min(today.day, calendar.monthrange(year, month + 1)[1]))
    return ((end - today).days + days) / _DAYS_A_YEAR


def is_date_or_tenor(value: Any) -> bool:
    return isinstance(value, datetime.date) or (
        isinstance(value, str) and (is_date(value) or is_tenor(value))
    )


def read_time(value: Any) -> Any:
    """The years from today to a time, which may be negative."""
    today = _today.get()
    if isinstance(value, int) and _COMPACT.fullmatch(str(value)):
        value = str(value)
    if not is_date_or_tenor(value):
        try:
            return read_number(value, percent=False)
        except ValueError as error:
            if isinstance(value, str) and "must be a number" in str(error) and "," not in value:
                raise ValueError(
                    f"must be a number of years, a date or a tenor such as 6M, not {value!r:.60}."
                ) from None
            raise
    if is_tenor(str(value)):
        return _read_tenor(_plain(value), today)
    day = read_date(value)
    if today is None:
        raise ValueError(f"is the date {day}. Add today at the top of the campaign, to count from.")
    return (day - today).days / _DAYS_A_YEAR


def _read_coming_time(value: Any) -> Any:
    if (time := read_time(value)) < 0 and is_date_or_tenor(value):
        raise ValueError(
            f"is {value}, which is before today. Remove it, and give what it has left: an Asian's "
            "past_fixings, a lookback's extreme, or a script's state."
        )
    return time


Time = Annotated[float, BeforeValidator(read_time)]
ComingTime = Annotated[float, BeforeValidator(_read_coming_time)]
RateOrTime = Annotated[
    float,
    BeforeValidator(lambda value: read_time(value) if is_date_or_tenor(value) else read_number(value)),
]
"""A user's own number, which may be a percentage, or a time to compare with `t`."""
Date = Annotated[datetime.date, BeforeValidator(lambda value: read_date(value))]
