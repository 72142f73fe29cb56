"""The closes of one trade's tickers, on the days that their exchanges are open."""

import datetime
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from elvjax.errors import InputError
from elvjax.market.calendars import trading_days
from elvjax.market.history import History
from elvjax.market.tickers import Tickers

Days = Shaped[np.ndarray, " day"]
Prices = Float[np.ndarray, "day ticker"]

_NEVER = np.datetime64("9999-01-01")


class Fixings:
    """What `closes` say of the tickers in `exchanges`, up to and with `today`."""

    def __init__(
        self, closes: History | None, exchanges: Mapping[str, str], today: datetime.date
    ) -> None:
        self.tickers, self.today = tuple(exchanges), np.datetime64(today, "D")
        self._exchanges, self._closes = tuple(exchanges.values()), closes

    @property
    def calendar(self) -> np.busdaycalendar:
        """The days on which every ticker trades."""
        return trading_days(self._exchanges)

    def fixing_days(self, days: Days) -> Shaped[np.ndarray, "day ticker"]:
        """Return the day on which each ticker fixes: the one given or, if it was shut, its next."""
        following = [
            np.busday_offset(days, 0, "following", busdaycal=trading_days([exchange]))
            for exchange in self._exchanges
        ]
        is_given = ~np.isnan(self._on(days[:, None]))
        return np.where(is_given, days[:, None], np.stack(following, axis=1))

    def are_fixed(self, days: Days) -> Bool[np.ndarray, " day"]:
        """Return whether each day's closes are past. Today's are if they were given."""
        own = self.fixing_days(days)
        return ((own < self.today) | ~np.isnan(self._on(own))).all(axis=1)

    def prices(self, days: Days) -> Prices:
        """Return the closes that fix on these days, with NaN for any that is missing."""
        return self._on(self.fixing_days(days))

    def every_day(
        self, first: np.datetime64, last: np.datetime64
    ) -> tuple[Shaped[np.ndarray, " day"], Float[np.ndarray, "day ticker"]]:
        """Return the days from `first` to `last` on which a ticker traded, and their closes.

        A ticker whose exchange was shut keeps its close of the day before. One that is missing is
        NaN. Today is left out unless its closes were given.
        """
        days = np.arange(first - 14, min(last, self.today) + 1)
        prices = self._on(days[:, None])
        is_open = [np.is_busday(days, busdaycal=trading_days([one])) for one in self._exchanges]
        is_open = np.stack(is_open, axis=1)
        rows = np.arange(len(days))[:, None] * (is_open | ~np.isnan(prices))
        prices = np.take_along_axis(prices, np.maximum.accumulate(rows), axis=0)
        # A file may repeat its closes through a holiday.
        has_moved = (np.abs(np.diff(prices, axis=0, prepend=np.nan)) > 0).any(axis=1)
        kept = (is_open.any(axis=1) | has_moved) & (days >= first)
        kept &= (days < self.today) | ~np.isnan(prices).any(axis=1)
        return days[kept], prices[kept]

    def require(self, days: Days, prices: Prices, use: str) -> Prices:
        """Return the `prices` of these days, or raise if one that `use` needs is missing."""
        if not (missing := np.argwhere(np.isnan(prices))).size:
            return prices
        row, column = missing[0]
        ticker, day = self.tickers[column], days[row]
        if self._closes is None:
            raise InputError(
                f"{use} needs the close of {ticker} on {day}, which is before the valuation date. "
                "Give the closes with --closes, or `closes=`.",
                flags=["--closes"],
            )
        raise InputError(
            f"The closes lack {ticker} on {day}, which {use} needs. Add it with --closes or, if "
            f"its exchange was shut and is not {self._exchanges[column]}, give the trade its "
            "`calendar`."
        )

    def _on(self, days: Any) -> Any:
        """The closes on `days`, whose last axis runs over the tickers or has the length 1."""
        dates, closes = self._table
        rows = np.searchsorted(dates, days)
        return np.where(dates[rows] == days, closes[rows, np.arange(len(self.tickers))], np.nan)

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The rising days, with a last that is never reached, and their closes up to today."""
        given = self._closes or History((), (), np.zeros((0, 0)))
        dates = np.append(np.array(given.dates, "datetime64[D]"), _NEVER)
        closes = np.full((len(dates), len(self.tickers)), np.nan)
        for column, own in _columns(self.tickers, given.tickers).items():
            closes[:-1, column] = given.closes[:, own]
        closes[dates > self.today] = np.nan
        return dates, closes


def with_day(closes: History | None, day: datetime.date, prices: Mapping[str, float]) -> History:
    """Return the closes with these `prices` wherever they have none on that day."""
    old = closes or History((), (), np.zeros((0, 0)))
    columns = _columns(tuple(prices), old.tickers)
    tickers = [*old.tickers, *(name for at, name in enumerate(prices) if at not in columns)]
    dates = sorted({*old.dates, day})
    table = np.full((len(dates), len(tickers)), np.nan)
    table[np.isin(np.array(dates), np.array(old.dates)), : len(old.tickers)] = old.closes
    row = table[dates.index(day)]
    own = [columns[at] if at in columns else tickers.index(t) for at, t in enumerate(prices)]
    row[own] = np.where(np.isnan(row[own]), list(prices.values()), row[own])
    return History(tuple(tickers), tuple(dates), table)


def _columns(tickers: Sequence[str], listed: Sequence[str]) -> dict[int, int]:
    """By each ticker's place, the column that holds it in any spelling."""
    spellings = Tickers(listed)
    found = {at: spellings.find(ticker) for at, ticker in enumerate(tickers)}
    return {at: listed.index(name) for at, name in found.items() if name}
