"""Expiries as users write them, turned into years (ACT/365F)."""

import calendar
import datetime
import math
import re
from typing import Any

import numpy as np

from elvjax.errors import InputError

DAYS_A_YEAR = 365
LONGEST_YEARS = 100
# Times this close, in years, are the same expiry.
HALF_A_DAY = 0.5 / DAYS_A_YEAR

_PERIOD = r"(\d+(?:\.\d+)?)\s*(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?)"
_TENOR = re.compile(rf"(?:{_PERIOD}\s*)+", re.IGNORECASE)
_FORMS = "Write a date (2026-12-18), a number of years (0.5) or a tenor (30d, 2w, 3m, 1y)."

Expiry = datetime.date | str | float


def is_tenor(text: str) -> bool:
    return _TENOR.fullmatch(text) is not None


def is_date(text: str) -> bool:
    """Whether text starts as an ISO date does."""
    return re.match(r"\s*\d{4}-\d", text) is not None


def to_date(value: Any) -> datetime.date:
    """The day of a date, a timestamp or ISO text."""
    try:
        text = value.isoformat() if isinstance(value, datetime.date) else str(value)
        return datetime.datetime.fromisoformat(text.strip()).date()
    except ValueError:
        raise InputError(f"{value!r} is not a date. Write it as YYYY-MM-DD.") from None


def to_years(expiry: Expiry, date: datetime.date | str | None = None) -> float:
    """Years from the valuation `date` to a date, ISO text, a number of years or a tenor.

    Without a valuation date 3m is 0.25 and 30d is 30/365. With one, a tenor rolls the calendar:
    a month from 31 January ends on the last day of February. Zero is valid.
    """
    years = signed_years(expiry, None if date is None else to_date(date))
    if years < 0:
        past = "negative" if date is None else f"before the valuation date {date}"
        raise InputError(f"The expiry {expiry} is {past}. Give one that is today or later.")
    return years


def signed_years(expiry: Any, date: datetime.date | None) -> float:
    """As `to_years`, but an expiry in the past is negative."""
    if isinstance(expiry, str) and is_tenor(expiry.strip()):
        return _tenor_years(expiry, date)
    if isinstance(expiry, datetime.date | np.datetime64) or (
        isinstance(expiry, str) and is_date(expiry)
    ):
        day = to_date(expiry)
        if date is None:
            raise InputError(
                f"The expiry {day} is a date, but there is no valuation date to count from. "
                "Give the market one with --date, or write the expiry in years or as a tenor."
            )
        return _within_reach(expiry, (day - date).days / DAYS_A_YEAR)
    try:
        years = math.nan if isinstance(expiry, bool) else float(expiry)
    except (TypeError, ValueError, OverflowError):
        years = math.nan
    if math.isnan(years):
        raise InputError(f"{expiry!r} is not an expiry. {_FORMS}")
    return _within_reach(expiry, years)


def _within_reach(expiry: Any, years: float) -> float:
    if years > LONGEST_YEARS:
        raise InputError(f"The expiry {expiry} is over {LONGEST_YEARS} years away. {_FORMS}")
    return years


def _tenor_years(tenor: str, date: datetime.date | None) -> float:
    counts = dict.fromkeys("dwmy", 0.0)
    for count, unit in re.findall(_PERIOD, tenor.lower()):
        counts[unit[0]] += float(count)
    months, days = counts["m"] + 12 * counts["y"], counts["d"] + 7 * counts["w"]
    nominal = _within_reach(tenor, months / 12 + days / DAYS_A_YEAR)
    if date is None or not months.is_integer():
        return nominal
    year, month = divmod(12 * date.year + date.month - 1 + int(months), 12)
    if year > datetime.MAXYEAR:
        raise InputError(f"The expiry {tenor} from {date} is past the calendar's end.")
    end = datetime.date(year, month + 1, min(date.day, calendar.monthrange(year, month + 1)[1]))
    return ((end - date).days + days) / DAYS_A_YEAR
