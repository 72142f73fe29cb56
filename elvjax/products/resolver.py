"""The valuation date, the spots and the closes, which turn a product's terms into numbers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elvjax.errors import InputError
from elvjax.products import terms, units
from elvjax.products.monitoring import TRADING_DAYS_A_YEAR, Monitoring
from elvjax.products.timeline import Timeline, daily_count
from elvjax.products.underlying import Underlying
from elvjax.programs.padding import padded_size
from elvjax.programs.tracing import array_library, known_value

# Dates this close, in years, are one date: 1/12 written as 0.083333 is still a month.
SAME_DATE = 2e-6
# On members' paths, this many even looks at this many a year are watched as a daily barrier is.
_DENSE_LOOKS, _DENSE_A_YEAR = 100, 200


class Calendar(NamedTuple):
    """Several schedules merged into one list of `dates`, in years.

    For each schedule's key, `masks` is 1 on the dates that belong to it. `places` is the number of
    its dates that come before each date, past ones included, which is an index into a list with a
    value for each of them.
    """

    dates: Any
    masks: dict[str, Any]
    places: dict[str, Any]


@dataclasses.dataclass
class Past:
    """What resolving a trade has found of its past.

    `dates` counts each schedule's past dates, `facts` are shown beside the price, and `payments`
    pair a time with an amount for one unit that was fixed then.
    """

    dates: dict[str, int] = dataclasses.field(default_factory=dict)
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    payments: list[tuple[Any, Any]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class TermResolver:
    """What a product needs to know of the market to fix its terms. The spots have no derivative.

    `expiry` is its time in years, which is negative if it is past. `spots`, `shares`, and the
    prices that are `initials` follow `holdings()`, which is None for padding. `openings` are the
    prices at the start. `spot` is the level of the `underlying`, and `initial` is the level that
    "100%" stands for. If `in_performance`, levels are shares of it. `width()` is the largest vol
    times root time. A resolver gives the dates still to come, or all of them if it `replays`.
    """

    timeline: Timeline
    expiry: Any
    spots: Any
    shares: Any
    initials: Any
    openings: Any
    holdings: Callable[[], tuple[str | None, ...]]
    width: Callable[[], Any]
    underlying: Underlying
    in_performance: bool = False
    replays: bool = False
    past: Past = dataclasses.field(default_factory=Past)

    @property
    def years(self) -> Any:
        """The time to expiry."""
        return 0.0 if not self.replays and terms.is_above(-self.expiry, 0) else self.expiry

    @property
    def values(self) -> Any:
        return self.shares * self.spots

    @property
    def spot(self) -> Any:
        return self.level_at(self.spots)

    @property
    def initial(self) -> Any:
        return 1.0 if self.in_performance else self.level_at(self.initials)

    def level_at(self, prices: Any) -> Any:
        return self.underlying.of_prices(prices, self.shares)

    def on(self, underlying: Underlying, in_performance: bool = False) -> "TermResolver":
        return dataclasses.replace(self, underlying=underlying, in_performance=in_performance)

    def level(self, key: str, value: terms.Level) -> Any:
        """A term as a number, where "110%" is of `initial`. It is refused if its unit is wrong."""
        return self.levels(key, [value])[0]

    def levels(self, key: str, values: Sequence[terms.Level]) -> Any:
        """As `level`, for a list."""
        self._check_units(key, values)
        return terms.array(
            [terms.number(key, v) * self.initial if isinstance(v, str) else v for v in values]
        )

    def schedule(self, key: str, schedule: Any, in_order: bool = False, slack: float = 0.0) -> Any:
        """A count, a list or a frequency as sorted years, over the trade's whole life.

        `in_order` refuses an unsorted list. A date up to `slack` after the expiry is the expiry.
        """
        timeline, expiry = self.timeline, self.expiry
        if isinstance(schedule, str | int):
            self._check_start(key)
        if isinstance(schedule, str):
            return timeline.postponed(timeline.periodic(key, schedule, expiry))
        if isinstance(schedule, int):
            shares = np.arange(1, schedule + 1) / max(schedule, 1)
            return timeline.postponed(timeline.begin * (1 - shares) + expiry * shares)
        times = timeline.postponed(timeline.times(key, schedule))
        self._check_times(key, schedule, times, in_order, slack)
        xp = array_library(times, expiry)
        return xp.sort(xp.where(times > expiry - SAME_DATE, expiry, times))

    def to_come(self, key: str, times: Any) -> Any:
        """Those of a `schedule`'s times that have not fixed."""
        if self.replays or not (count := int(self.timeline.are_past(times).sum())):
            return times
        self.past.dates[key] = count
        return times[count:]

    def times(self, key: str, schedule: Any, in_order: bool = False) -> Any:
        """The times of a schedule that are still to come."""
        return self.to_come(key, self.schedule(key, schedule, in_order))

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
        is_new = xp.diff(merged, prepend=-np.inf) > SAME_DATE
        # Traced dates cannot be dropped, but an engine passes over one that repeats.
        firsts = xp.searchsorted(xp.cumsum(is_new), xp.cumsum(is_new))
        dates = self._padded(merged[is_new] if xp is np else merged[firsts])
        places, masks = {}, {}
        for key, own in times.items():
            before = xp.searchsorted(own, dates - SAME_DATE)
            masks[key] = 1.0 * (xp.searchsorted(own, dates + SAME_DATE) > before)
            places[key] = before + (0 if self.replays else self.past.dates.get(key, 0))
        return Calendar(dates, masks, places)

    def monitoring(self, schedule: Any) -> Monitoring:
        """When a level is watched, from "continuous", "daily" or another schedule.

        The daily looks to come are 252 even ones a year. A worst-of or best-of has no grid, and a
        step for each day would make its paths slow. So there they are given as an interval, and
        only some are simulated.
        """
        if schedule == "continuous":
            return Monitoring(self.expiry_alone())
        if schedule == "daily" and (self.replays or self.underlying.is_extreme):
            xp = array_library(self.years)
            looks = xp.maximum(xp.round(TRADING_DAYS_A_YEAR * self.years), 1)
            if (count := known_value(looks)) is not None:
                terms.schedule("monitoring", int(count))
            return Monitoring(self.expiry_alone(), None, terms.array(self.years / looks))
        if self.underlying.is_extreme and (looks := self._dense_looks(schedule)):
            return Monitoring(self.expiry_alone(), None, terms.array(self.years / looks))
        dates = self._padded(times := self.looks(schedule))
        return Monitoring(dates, (np.arange(len(dates)) < len(times)).astype(float))

    def looks(self, schedule: Any) -> Any:
        """The times to come of a `monitoring` that is watched on dates."""
        if schedule != "daily":
            return self.times("monitoring", schedule)
        if (years := known_value(self.years)) is None:
            raise InputError('`monitoring` is "daily", but the expiry is traced. Give a count.')
        count = daily_count("monitoring", years)
        return self.years * (np.arange(1, count + 1) / count)

    def past_prices(self, key: str, schedule: Any) -> np.ndarray:
        """The closes on a schedule's past dates, or for "continuous" all, by date and holding."""
        if schedule == "continuous":
            days, prices = self.every_close(key)
        else:
            times = self.schedule(key, schedule)
            if not (is_past := self.timeline.are_past(times)).any():
                return np.zeros((0, len(self.spots)))
            days = self.timeline.days(known_value(times)[is_past])
            prices = self.timeline.fixings.prices(days)
        if len(days):
            self.timeline.fixings.require(days, prices, f"`{key}`")
        return self.by_holding(prices)

    def past_levels(self, key: str, schedule: Any) -> Any:
        """The underlying's levels at the `past_prices`."""
        return self.level_at(self.past_prices(key, schedule))

    def every_close(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """The trading days after the start, up to today or the expiry, and their closes or NaN.

        If today's are not given, the spots of a model that is valued at the close stand for them.
        """
        timeline, held = self.timeline, self.held_places()
        self._check_start(key)
        if not timeline.begin:
            return np.zeros(0, "datetime64[D]"), np.zeros((0, len(held)))
        expiry = known_value(self.expiry)
        first, last = timeline.days([timeline.begin, 0.0 if expiry is None else expiry])
        fixings, spots = timeline.fixings, known_value(self.spots)
        days, prices = fixings.every_day(first + 1, last)
        today = np.array([fixings.today])
        is_due = last >= fixings.today > first and fixings.today not in days
        is_due = is_due and np.is_busday(fixings.today, busdaycal=fixings.calendar)
        if is_due and spots is not None and timeline.times_of(today)[0] == 0:
            return np.append(days, today), np.vstack([prices, spots[held]])
        return days, prices

    def held_places(self) -> np.ndarray:
        """The places of the holdings that are no padding."""
        return np.flatnonzero([name is not None for name in self.holdings()])

    def by_holding(self, prices: np.ndarray) -> np.ndarray:
        """Closes by day and ticker as a column for each holding, with 1 for padding."""
        spread = np.ones((len(prices), len(self.spots)))
        spread[:, self.held_places()] = prices
        return spread

    def expiry_alone(self) -> Any:
        """The dates of a payoff that has no other."""
        return terms.array([self.years])

    def _padded(self, times: Any) -> Any:
        """The times, and then the expiry at least once, up to a length of 16, 32, 64 and so on."""
        padding = np.ones(padded_size(len(times) + 1, 16) - len(times))
        return array_library(times, self.years).concatenate([times, self.years * padding])

    def _dense_looks(self, schedule: Any) -> int:
        """The looks to come of a count that is as good as daily, and 0 for any other schedule."""
        years = known_value(self.years)
        if not isinstance(schedule, int) or years is None or self.replays:
            return 0
        looks = len(self.looks(schedule))
        return looks * (looks >= max(_DENSE_LOOKS, _DENSE_A_YEAR * years))

    def _check_start(self, key: str) -> None:
        if terms.is_above(self.timeline.begin - self.expiry, 0):
            raise InputError(
                f"`{key}` runs from the trade's `start`, which is today unless it is given, and "
                "the expiry is before that. Give the `start`, or a later `expiry`."
            )

    def _check_times(
        self, key: str, schedule: Any, times: Any, in_order: bool, slack: float
    ) -> None:
        """Refuse a date after the expiry, and with `in_order` dates that do not rise."""
        times, years = known_value(times), known_value(self.expiry)
        if times is None:
            return
        if in_order and np.any(np.diff(times) <= 0):
            raise InputError(f"The dates of `{key}` do not rise. Give each once, in order.")
        if years is not None and np.any(times > years + SAME_DATE + slack):
            raise InputError(
                f"`{key}` has {schedule[int(times.argmax())]}, which is after the expiry at "
                f"{years:.6g} years. Give dates up to the expiry, or a later expiry."
            )

    def _check_units(self, key: str, values: Sequence[terms.Level]) -> None:
        """Refuse levels in the wrong unit, and warn of those far from the underlying."""
        initial, spot, held = (known_value(x) for x in (self.initial, self.spot, self.values))
        texts = [value for value in values if isinstance(value, str)]
        if texts and initial is not None and initial <= 0:
            raise InputError(
                f"`{key}` is {texts[0]}, but the underlying is worth {float(initial):.6g} today, "
                "which is not positive. Give the level as a number."
            )
        for number in terms.bare_numbers(values):
            if self.in_performance:
                units.check_performance(key, number)
            elif spot is not None and held is not None and held.min() >= 0 and spot > 0:
                units.check_level(key, number, float(spot), self.width)


def expiry_mark(dates: Any) -> Any:
    """1 on the first of a payoff's dates that is its expiry, and 0 on the others."""
    return terms.array(np.arange(len(dates)) == (dates == dates[-1]).argmax())
