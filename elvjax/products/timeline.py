"""A trade's dates as years from today, which are negative if they are past."""

import dataclasses
import datetime
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dateutil.relativedelta import relativedelta

from elvjax.errors import InputError
from elvjax.market.expiry import CLOSE, DAYS_A_YEAR, DayCount, signed_years
from elvjax.market.fixings import Days, Fixings
from elvjax.model.dates import TracedDayCount
from elvjax.products import terms
from elvjax.products.monitoring import TRADING_DAYS_A_YEAR
from elvjax.programs.tracing import is_traced, known_value

# Each frequency's period as months and days, and the days before the expiry in which a date would
# only repeat it.
_PERIODS = {"weekly": (0, 7, 3), "monthly": (1, 0, 10), "quarterly": (3, 0, 10)}


@dataclasses.dataclass(frozen=True)
class Timeline:
    """Counts from the valuation `date`. Tenors, years and counts run from the `start`, if any.

    `make_fixings` gives the calendar and the closes of the trade's tickers.
    """

    date: DayCount | TracedDayCount
    start: DayCount | None
    has_closes: bool
    make_fixings: Callable[[datetime.date], Fixings]

    @functools.cached_property
    def fixings(self) -> Fixings:
        return self.make_fixings(self._today)

    @functools.cached_property
    def begin(self) -> float:
        """The time of the start, which is 0 or less."""
        if self.start is None or self.start.valuation is None:
            return 0.0
        return min(self._count.days_to(self.start.valuation), 0.0) / DAYS_A_YEAR

    @property
    def is_dated(self) -> bool:
        return isinstance(self.date, TracedDayCount) or self.date.date is not None

    def years_to(self, key: str, value: Any) -> Any:
        """Return the time of a date, a tenor or a number of years."""
        if is_traced(value):
            return value + self.begin
        try:
            if isinstance(self.date, TracedDayCount) and self.start is None:
                return self.date.years_to(value)
            if self.start is None or isinstance(value, datetime.date):
                return signed_years(value, self._count)
            days = (signed_years(value, self.start) + self.begin) * DAYS_A_YEAR
        except InputError as error:
            raise InputError(f"`{key}`: {error}", flags=error.flags) from None
        return (round(days) if abs(days - round(days)) < 1e-7 else days) / DAYS_A_YEAR

    def times(self, key: str, values: Sequence[Any]) -> Any:
        return terms.array([self.years_to(key, value) for value in values])

    def postponed(self, times: Any) -> Any:
        """Return the times, with each past one that has not fixed yet moved to when it will.

        That is a date on which an exchange was shut, and has been ever since.
        """
        known = known_value(times)
        if known is None or not (is_past := known < 0).any():
            return times
        days = self.days(known[is_past])
        later, shifts = self.fixings.fixing_days(days).max(axis=1), np.zeros(len(known))
        moves = np.maximum(self.times_of(later), 0.0) - known[is_past]
        shifts[is_past] = np.where(self.fixings.are_fixed(days), 0.0, moves)
        return times + shifts

    def are_past(self, times: Any) -> np.ndarray:
        """Return whether each time has fixed. Today has, if the closes hold it."""
        known = known_value(times)
        if known is None:
            return np.zeros(np.shape(times), bool)
        if self.has_closes and self.is_dated and (known == 0).any():
            today = self.fixings.are_fixed(self.days(np.zeros(1)))[0]
            return (known < 0) | ((known == 0) & today)
        return known < 0

    def periodic(self, key: str, frequency: str, expiry: Any) -> np.ndarray:
        """Return a frequency's times after the start, up to and with the `expiry`.

        Each is a whole number of periods from the start, or the next trading day after that.
        """
        if (expiry := known_value(expiry)) is None:
            raise InputError(f'`{key}` is "{frequency}", but the expiry is traced. Give a count.')
        if frequency == "daily" and not self.is_dated:
            count = daily_count(key, expiry)
            return expiry * np.arange(1, count + 1) / count
        months, days, last_days = _PERIODS.get(frequency, (0, 1, 0.5))
        period = months / 12 + days / DAYS_A_YEAR
        counts = np.arange(1, int((expiry - self.begin) / period) + 2)
        times = period * counts
        if self.is_dated:
            first = self.days(np.array([self.begin]))[0]
            dates = first + days * counts
            if months:
                dates = [first.item() + relativedelta(months=months * n) for n in counts.tolist()]
            dates = np.busday_offset(dates, 0, "following", busdaycal=self.fixings.calendar)
            times = self.times_of(np.unique(dates))
        times = np.append(times[times < expiry - last_days / DAYS_A_YEAR], expiry)
        terms.schedule(key, len(times))
        return times

    def after_business_days(self, times: Any, count: int) -> Any:
        """Return the times so many trading days later, at 252 a year where no date is known."""
        known = known_value(times)
        if not self.is_dated or (known is None and self._count):
            return times + count / TRADING_DAYS_A_YEAR
        days = self.days(known)
        later = np.busday_offset(days, count, "preceding", busdaycal=self.fixings.calendar)
        return times + (later - days).astype(float) / DAYS_A_YEAR

    def days(self, times: Any) -> Days:
        """Return the day whose close is nearest to each time."""
        to_close = self._count.days_to(datetime.datetime.combine(self._today, CLOSE))
        counts = np.floor(np.asarray(times) * DAYS_A_YEAR - to_close + 0.5).astype(int)
        return np.datetime64(self._today, "D") + counts

    def day(self, time: Any) -> datetime.date:
        return self.days([known_value(time)])[0].item()

    def times_of(self, days: Days) -> np.ndarray:
        return np.array([self._count.days_to(day) for day in days.tolist()]) / DAYS_A_YEAR

    @property
    def _count(self) -> DayCount:
        if isinstance(self.date, TracedDayCount):
            raise InputError("These terms need the valuation date, which a trace hides.")
        return self.date

    @property
    def _today(self) -> datetime.date:
        if self._count.date is None:
            raise InputError("These terms need a valuation date. Give the model one, with --date.")
        return self._count.date


def daily_count(key: str, years: float) -> int:
    """The trading days in so many years, at least one. Too many for a schedule are refused."""
    return terms.schedule(key, max(round(TRADING_DAYS_A_YEAR * years), 1))
