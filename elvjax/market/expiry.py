"""Expiries as users write them, turned into years (ACT/365F).

A date without a time of day stands for the close, so two such dates are whole days apart.
"""

import calendar
import contextlib
import datetime
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from elvjax.errors import InputError

DAYS_A_YEAR = 365
LONGEST_YEARS = 100
# Times this close, in years, are the same expiry.
HALF_A_DAY = 0.5 / DAYS_A_YEAR
# The open, at which morning options settle and stocks go ex-dividend, and the close.
MORNING = datetime.time(9, 30)
CLOSE = datetime.time(16)

_PERIOD = r"(\d+(?:\.\d+)?)\s*(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?)"
_TENOR = re.compile(rf"(?:{_PERIOD}\s*)+", re.IGNORECASE)
_FORMS = "Write a date (2026-12-18), a number of years (0.5) or a tenor (30d, 2w, 3m, 1y)."

Expiry = datetime.date | str | float


def names_day(name: str, day: datetime.date | None) -> bool:
    """Whether the name of a file or a sheet holds the day, in any usual order."""
    own = re.sub(r"[-_. ]", "", re.split(r"[/\\]|, sheet ", name)[-1]).lower()
    forms = ("%Y%m%d", "%d%m%Y", "%m%d%Y", "%d%b%Y", "%d%b%y", "%b%d%Y") if day else ()
    return any(format(day, form).lower() in own for form in forms)


def is_tenor(text: str) -> bool:
    return _TENOR.fullmatch(text) is not None


def is_date(text: str) -> bool:
    """Whether text starts as an ISO date does."""
    return re.match(r"\s*\d{4}-\d", text) is not None


def to_moment(value: Any) -> datetime.date:
    """A `datetime` if a timestamp or ISO text has a time other than midnight, else a date."""
    try:
        text = value.isoformat() if isinstance(value, datetime.date) else str(value)
        moment = datetime.datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{value!r} is not a date. Write it as YYYY-MM-DD.") from None
    return moment.date() if moment.time() == datetime.time() else moment


def to_date(value: Any) -> datetime.date:
    """The day of a date, a timestamp or ISO text."""
    moment = to_moment(value)
    return moment.date() if isinstance(moment, datetime.datetime) else moment


class DayCount(NamedTuple):
    """The valuation date and time, and the days on which options expire at another time than 16:00.

    It is all that is needed to turn a date into years.
    """

    date: datetime.date | None = None
    time: datetime.time | None = None
    expiry_times: tuple[datetime.datetime, ...] = ()

    @staticmethod
    def of(valuation: Any, quoted: Iterable[str] = ()) -> "DayCount":
        """From a valuation date, which may have a time, and the expiries of the quotes as text.

        Where options expire at two times of one day, the later is that day's.
        """
        if isinstance(valuation, DayCount):
            return valuation
        if valuation is None:
            return DayCount()
        now = to_moment(valuation)
        count = DayCount(to_date(now), now.timetz() if isinstance(now, datetime.datetime) else None)
        moments = []
        for text in set(quoted):
            with contextlib.suppress(InputError):
                moments += [to_moment(text)] if is_date(text) else []
        latest = {to_date(moment): moment for moment in sorted(moments, key=count.days_to)}
        timed = (moment for moment in latest.values() if isinstance(moment, datetime.datetime))
        return count._replace(expiry_times=tuple(timed))

    @property
    def valuation(self) -> datetime.date | None:
        """The date, with its time of day if it has one."""
        if self.date is None or self.time is None:
            return self.date
        return datetime.datetime.combine(self.date, self.time)

    def days_to(self, moment: datetime.date) -> float:
        """Days from the valuation. Time zones count only if both ends have one."""
        if self.date is None:
            raise InputError(
                f"The expiry {moment} is a date, but there is no valuation date to count from. "
                "Give the market one with --date, or write the expiry in years or as a tenor.",
                flags=["--date"],
            )
        start = datetime.datetime.combine(self.date, self.time or CLOSE)
        if isinstance(moment, datetime.datetime):
            end = moment
        else:
            timed = (time for time in self.expiry_times if time.date() == moment)
            end = next(timed, datetime.datetime.combine(moment, CLOSE))
        if start.tzinfo is None or end.tzinfo is None:
            start, end = start.replace(tzinfo=None), end.replace(tzinfo=None)
        days = (end - start) / datetime.timedelta(days=1)
        # Today is never in the past, unless both ends say so with a time of day.
        both_timed = self.time is not None and isinstance(moment, datetime.datetime)
        return max(days, 0.0) if end.date() == self.date and not both_timed else days

    def years_to(self, expiry: Any) -> float:
        return to_years(expiry, self)

    def ex_years(self, years: np.ndarray, expiries: np.ndarray) -> np.ndarray:
        """When stocks drop, from the whole days to their ex-dates and the years of the quotes.

        A stock opens ex-dividend. With a valuation time the drop is at that open. Without one it
        is whole days away, but never after an option of that day has settled.
        """
        start = datetime.datetime.combine(datetime.date.min, self.time or CLOSE)
        lead = start.replace(tzinfo=None) - datetime.datetime.combine(datetime.date.min, MORNING)
        opens = years - lead / datetime.timedelta(days=DAYS_A_YEAR)
        dated = abs(years * DAYS_A_YEAR - np.rint(years * DAYS_A_YEAR)) < 1e-6
        if self.time is not None:
            return np.where(dated, opens, years)
        later = np.append(np.unique(expiries), np.inf)
        first = later[np.searchsorted(later, opens - 1e-9)]
        return np.where(dated, np.minimum(years, first), years)


Valuation = DayCount | datetime.date | str | None


def to_years(expiry: Expiry, date: Valuation = None) -> float:
    """Years from the valuation `date` to a date, ISO text, a number of years or a tenor.

    Either date may have a time of day. Without a valuation date 3m is 0.25 and 30d is 30/365.
    With one, a tenor rolls the calendar: a month from 31 January ends on the last day of February.
    Zero is valid.
    """
    count = DayCount.of(date)
    years = signed_years(expiry, count)
    if years < 0:
        now = count.valuation
        past = "negative" if now is None else f"before the valuation date {now}"
        raise InputError(f"The expiry {expiry} is {past}. Give one that is today or later.")
    return years


def signed_years(expiry: Any, date: Valuation) -> float:
    """As `to_years`, but an expiry in the past is negative."""
    count = DayCount.of(date)
    if isinstance(expiry, str) and is_tenor(expiry.strip()):
        return _tenor_years(expiry, count.date)
    if isinstance(expiry, datetime.date | np.datetime64) or (
        isinstance(expiry, str) and is_date(expiry)
    ):
        return _within_reach(expiry, count.days_to(to_moment(expiry)) / DAYS_A_YEAR)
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


def tenor_parts(tenor: str) -> tuple[float, float]:
    """A tenor's months and days."""
    counts = dict.fromkeys("dwmy", 0.0)
    for count, unit in re.findall(_PERIOD, tenor.lower()):
        counts[unit[0]] += float(count)
    return counts["m"] + 12 * counts["y"], counts["d"] + 7 * counts["w"]


def _tenor_years(tenor: str, date: datetime.date | None) -> float:
    months, days = tenor_parts(tenor)
    nominal = _within_reach(tenor, months / 12 + days / DAYS_A_YEAR)
    if date is None or not months.is_integer():
        return nominal
    year, month = divmod(12 * date.year + date.month - 1 + int(months), 12)
    if year > datetime.MAXYEAR:
        raise InputError(f"The expiry {tenor} from {date} is past the calendar's end.")
    end = datetime.date(year, month + 1, min(date.day, calendar.monthrange(year, month + 1)[1]))
    return ((end - date).days + days) / DAYS_A_YEAR
