"""The valuation date and the spots, which turn a product's dates and levels into numbers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elvjax.errors import InputError, warn
from elvjax.market.expiry import DayCount
from elvjax.model.dates import TracedDayCount
from elvjax.products import terms
from elvjax.products.monitoring import TRADING_DAYS_A_YEAR, Monitoring
from elvjax.programs.padding import padded_size
from elvjax.programs.tracing import array_library, known_value

# Dates this close, in years, are one date: 1/12 written as 0.083333 is still a month.
_SAME_DATE = 2e-6
# A level this many times its underlying, or this part of it, is most likely in another unit.
_FAR_LEVEL = 20.0
# A share of the initial level beyond this is a price, or a percentage that has lost its sign.
_LARGEST_PERFORMANCE = 5.0
# On members' paths, this many even looks at this many a year are watched as a daily barrier is.
_DENSE_LOOKS, _DENSE_A_YEAR = 100, 200


class Calendar(NamedTuple):
    """Several schedules merged into one list of `dates`, in years.

    For each schedule's key, `masks` is 1 on the dates that belong to it. `places` is the number of
    its dates that come before each date, which is an index into a list with a value for each of
    them.
    """

    dates: Any
    masks: dict[str, Any]
    places: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class TermResolver:
    """What a product needs to know of the market to fix its terms. The spots have no derivative.

    `years` is the time to expiry. `spots` and `shares` follow `holdings()`, which is None for
    padding. `spot` is the level of the product's underlying, and `initial` is the level that
    "100%" stands for. If `in_performance`, levels are shares of the members' initial prices.
    """

    date: DayCount | TracedDayCount
    years: Any
    spots: Any
    shares: Any
    holdings: Callable[[], tuple[str | None, ...]]
    holds_index: bool
    spot: Any
    initial: Any
    in_performance: bool = False

    @property
    def values(self) -> Any:
        return self.shares * self.spots

    def level(self, key: str, value: terms.Level) -> Any:
        """A term as a number, where "110%" is of `initial`. It warns if the unit looks wrong."""
        return self.levels(key, [value])[0]

    def levels(self, key: str, values: Sequence[terms.Level]) -> Any:
        """As `level`, for a list."""
        self._check_units(key, values)
        return terms.array(
            [terms.number(key, v) * self.initial if isinstance(v, str) else v for v in values]
        )

    def times(self, key: str, schedule: Any, in_order: bool = False) -> Any:
        """A count, a list or "daily" as sorted years. `in_order` refuses an unsorted list."""
        if isinstance(schedule, str):
            schedule = self._days(key)
        if isinstance(schedule, int):
            return self.years * (np.arange(1, schedule + 1) / max(schedule, 1))
        try:
            times = terms.array([terms.years_to(date, self.date) for date in schedule])
        except InputError as error:
            raise InputError(f"`{key}`: {error}") from None
        self._check_times(key, schedule, times, in_order)
        xp = array_library(times, self.years)
        return xp.sort(xp.where(times > self.years - _SAME_DATE, self.years, times))

    def dates(self, key: str, schedule: Any, in_order: bool = False) -> tuple[Any, Any]:
        """A schedule as a payoff's dates: padded with the expiry to one of a few lengths.

        Also returns 1 for each date that is the schedule's own, and 0 for the padding.
        """
        times = self.times(key, schedule, in_order)
        dates = self._padded(times)
        return dates, (np.arange(len(dates)) < len(times)).astype(float)

    def calendar(self, times: Mapping[str, Any]) -> Calendar:
        """Merge several schedules, each a result of `times`, into one payoff's dates."""
        xp = array_library(dict(times), self.years)
        merged = xp.sort(xp.concatenate(list(times.values())))
        is_new = xp.diff(merged, prepend=-1.0) > _SAME_DATE
        # Traced dates cannot be dropped, but an engine passes over one that repeats.
        firsts = xp.searchsorted(xp.cumsum(is_new), xp.cumsum(is_new))
        dates = self._padded(merged[is_new] if xp is np else merged[firsts])
        places, masks = {}, {}
        for key, own in times.items():
            places[key] = xp.searchsorted(own, dates - _SAME_DATE)
            masks[key] = 1.0 * (xp.searchsorted(own, dates + _SAME_DATE) > places[key])
        return Calendar(dates, masks, places)

    def monitoring(self, schedule: Any) -> Monitoring:
        """When a level is watched, from "continuous", "daily", a count or a list of dates.

        A worst-of or best-of has no grid, and a step for each day would make its paths slow. So
        there a daily watch is given as an interval, and only some days are simulated.
        """
        if schedule == "continuous":
            return Monitoring(self.expiry_alone())
        if self.in_performance and (schedule == "daily" or self._is_dense(schedule)):
            looks = self._days("monitoring", traced=True) if schedule == "daily" else schedule
            return Monitoring(self.expiry_alone(), None, terms.array(self.years / looks))
        return Monitoring(*self.dates("monitoring", schedule))

    def expiry_alone(self) -> Any:
        """The dates of a payoff that has no other."""
        return terms.array([self.years])

    def _padded(self, times: Any) -> Any:
        """The times, and then the expiry at least once, up to a length of 16, 32, 64 and so on."""
        padding = np.ones(padded_size(len(times) + 1, 16) - len(times))
        return array_library(times, self.years).concatenate([times, self.years * padding])

    def _days(self, key: str, traced: bool = False) -> Any:
        """The number of trading days to expiry, at 252 a year. It may be `traced`, if allowed."""
        years = known_value(self.years)
        if years is None and traced:
            return array_library(self.years).round(TRADING_DAYS_A_YEAR * self.years).clip(1)
        if years is None:
            raise InputError(f'`{key}` is "daily", but the expiry is traced. Give a count instead.')
        return terms.schedule(key, max(round(TRADING_DAYS_A_YEAR * years), 1))

    def _is_dense(self, schedule: Any) -> bool:
        """Whether a schedule is a count of so many close dates that it is as good as daily."""
        years = known_value(self.years)
        if not isinstance(schedule, int) or years is None:
            return False
        return schedule >= max(_DENSE_LOOKS, _DENSE_A_YEAR * years)

    def _check_times(self, key: str, schedule: Any, times: Any, in_order: bool) -> None:
        """Refuse a date after the expiry, and with `in_order` dates that do not rise."""
        times, years = known_value(times), known_value(self.years)
        if times is None:
            return
        if in_order and np.any(np.diff(times) <= 0):
            raise InputError(f"The dates of `{key}` do not rise. Give each once, in order.")
        if years is not None and np.any(times > years + _SAME_DATE):
            raise InputError(
                f"`{key}` has {schedule[int(times.argmax())]}, which is after the expiry at "
                f"{years:.6g} years. Give dates up to the expiry, or a later expiry."
            )

    def _check_units(self, key: str, values: Sequence[terms.Level]) -> None:
        """Refuse levels in the wrong unit, and warn of those far from the underlying."""
        initial, spot, held = (known_value(x) for x in (self.initial, self.spot, self.values))
        texts = [value for value in values if isinstance(value, str)]
        numbers = [known_value(value) for value in values if not isinstance(value, str)]
        numbers = [float(number) for number in numbers if number is not None]
        if texts and initial is not None and initial <= 0:
            raise InputError(
                f"`{key}` is {texts[0]}, but the underlying is worth {float(initial):.6g} today, "
                "which is not positive. Give the level as a number."
            )
        if self.in_performance and max(numbers, default=0) > _LARGEST_PERFORMANCE:
            raise InputError(
                f"`{key}` is {max(numbers):g}, but on a worst-of or best-of a level is a share of "
                f'the initial one. Write 60% as 0.6 or "60%".'
            )
        if spot is None or held is None or held.min() < 0:
            return
        # A level next to 0 is no slip: it makes a call a forward, or turns a barrier off.
        far = [x for x in numbers if x > 0.01 and not spot / _FAR_LEVEL <= x <= spot * _FAR_LEVEL]
        if far:
            warn(
                f"The `{key}` {far[0]:g} is far from its underlying, which is {spot:.6g} today. "
                'It is taken as a level; write a share of the underlying as "95%".'
            )


def expiry_mark(dates: Any) -> Any:
    """1 on the first of a payoff's dates that is its expiry, and 0 on the others."""
    return terms.array(np.arange(len(dates)) == (dates == dates[-1]).argmax())
