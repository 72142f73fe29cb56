"""A model's dates, which a caller's `jit` may hide."""

import datetime
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.market.expiry import DAYS_A_YEAR, DayCount, is_date, is_tenor, tenor_parts, to_moment
from elvjax.programs.guarded import Guarded
from elvjax.programs.module import Module
from elvjax.programs.tracing import known_value

ExYears = tuple[tuple[float, ...], ...]

# The first day of every month from 1900 to 2400, in days since 1970.
_MONTHS = (
    np.arange("1900-01", "2400-01", dtype="datetime64[M]").astype("datetime64[D]").astype(float)
)
_EPOCH = datetime.date(1970, 1, 1)


class Dates(Module):
    """The valuation's `day_count`, and each ticker's `ex_years` if any pays cash dividends.

    `today` is the valuation date in days since 1970, or None if there is none or if times of day
    count. A trace counts from it, and so serves every day.
    """

    day_count: Guarded[DayCount]
    ex_years: Guarded[ExYears]
    today: Float[ArrayLike, "*batch"] | None

    @staticmethod
    def of(day_count: DayCount, ex_years: ExYears = ()) -> "Dates":
        date, time, expiry_times = day_count
        is_plain = date is not None and time is None and not expiry_times
        today = np.float64((date - _EPOCH).days) if is_plain and date else None
        return Dates(Guarded(day_count), Guarded(ex_years), today)

    def counter(self) -> "DayCount | TracedDayCount":
        """Return what turns dates into years: the day count, or if it is hidden a traced one."""
        if self.today is None or known_value(self.today) is not None:
            return self.day_count.value
        return TracedDayCount(self.day_count, jax.lax.stop_gradient(self.today), [])

    def validity(self, counter: "DayCount | TracedDayCount") -> Any:
        """Return 1, or under a trace NaN if the dates were misread or `counter` met a past one."""
        days = sum(counter.days) if isinstance(counter, TracedDayCount) else 0.0
        return self.day_count.validity() * self.ex_years.validity() + 0 * days


class TracedDayCount(NamedTuple):
    """A `DayCount` from a traced date, `today`. It keeps the `days` to each date that it met."""

    day_count: Guarded[DayCount]
    today: Float[Any, ""]
    days: list[Float[Array, ""]]

    def years_to(self, expiry: Any) -> Any:
        """Return `to_years` of an expiry, which is checked as on the day of the trace."""
        years = self.day_count.peek().years_to(expiry)
        if isinstance(expiry, str) and is_tenor(expiry.strip()):
            months, days = tenor_parts(expiry)
            if not months or not months.is_integer():
                return years
            firsts = jnp.asarray(_MONTHS)
            now = jnp.sum(firsts <= self.today) - 1
            first, last = firsts[now + int(months)], firsts[now + int(months) + 1] - 1
            days += jnp.minimum(first + self.today - firsts[now], last) - self.today
        elif isinstance(expiry, datetime.date | np.datetime64) or is_date(str(expiry)):
            if isinstance(moment := to_moment(expiry), datetime.datetime):
                return self.day_count.value.years_to(expiry)
            days = (moment - _EPOCH).days - self.today
        else:
            return years
        self.days.append(jnp.where((days < 0) | (self.today % 1 != 0), jnp.nan, days))
        # Division by a constant would be compiled as a product, which can miss a whole year.
        return self.days[-1] / jax.lax.optimization_barrier(jnp.asarray(DAYS_A_YEAR, float))
