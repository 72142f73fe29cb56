"""European Black vols from prices, with early exercise stripped from the American ones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from elvjax.market.american import STEPS, Schedule, dates_through, exercise_premium
from elvjax.market.batches import in_batches
from elvjax.market.book import Book
from elvjax.market.carry import Carry
from elvjax.market.chain import Side
from elvjax.numerics.black import implied_vol
from elvjax.numerics.precision import jit64

Rows = Int[np.ndarray, " n"]
Numbers = Float[np.ndarray, " n"]

_MOST_ROUNDS = 12
_TOLERANCE = 2e-4

_premium = jit64(exercise_premium)


class Stripped(NamedTuple):
    """`gain` is the American option's vega over the European's."""

    vols: Numbers
    premiums: Numbers
    gains: Numbers


class VolSolver:
    """Inverts a book's prices at its current forwards. `spots` and `discounts` are by smile."""

    def __init__(
        self, book: Book, spots: Numbers, carry: Carry, american: Bool[np.ndarray, " quote"]
    ) -> None:
        self.book, self.spots, self.american = book, spots, american
        self.discounts = np.exp(-carry.interest(book.years))
        self.calls = book.chain.side == Side.CALL
        smiles = np.unique(book.smile[american & book.options])
        self._slot = np.zeros(len(book.years), dtype=int)
        self._slot[smiles] = np.arange(len(smiles))
        self._times = np.tile(dates_through(np.zeros(0)), (len(smiles), 1))
        # A put is best exercised just after an ex-date, and a call just before.
        self._pending = np.zeros((2, len(smiles), STEPS + 1))
        cash = {ticker: carry.cash(ticker) for ticker in carry.dividends}
        for slot, smile in enumerate(smiles):
            if (dividends := cash.get(book.tickers[smile])) is not None:
                due = dividends.years <= book.years[smile]
                ex_dates, values = dividends.years[due] / book.years[smile], dividends.amounts[due]
                self._times[slot] = times = dates_through(ex_dates)
                self._pending[0, slot] = (ex_dates > times[:, None]) @ values
                self._pending[1, slot, :-1] = (ex_dates >= times[:-1, None]) @ values
        years = self._times * book.years[smiles, None]
        self._discounts = np.exp(-carry.interest(years.ravel())).reshape(years.shape)

    def european(self, rows: Rows, prices: Numbers) -> Numbers:
        """The vols of European prices today; NaN where a price is out of bounds."""
        book, smile = self.book, self.book.smile[rows]
        terms = (book.forwards[smile], book.strikes[rows], book.years[smile], self.calls[rows])
        return in_batches(implied_vol, prices / self.discounts[smile], *terms)

    def premiums(self, rows: Rows, vols: Numbers) -> Numbers:
        """The worth of early exercise at these vols."""
        book, smile = self.book, self.book.smile[rows]
        pays_out = book.forwards[smile] * self.discounts[smile] < self.spots[smile] * (1 - 1e-9)
        rate = np.sign(1 - self.discounts[smile])
        tempting = np.where(self.calls[rows], pays_out | (rate < 0), (rate > 0) | ~pays_out)
        priced = self.american[rows] & tempting & (vols > 0)
        premiums = np.zeros(len(rows))
        if priced.any():
            premiums[priced] = in_batches(self._batch_premiums, rows[priced], vols[priced])
        return premiums

    def _batch_premiums(self, rows: Rows, vols: Numbers) -> Float[Array, " n"]:
        book, smile, call = self.book, self.book.smile[rows], self.calls[rows]
        slot = self._slot[smile]
        schedule = Schedule(self._times[slot], self._discounts[slot], self._pending[1 * call, slot])
        deviations = vols * np.sqrt(book.years[smile])
        return _premium(
            self.spots[smile], book.forwards[smile], book.strikes[rows], deviations, call, schedule
        )

    def strip(self, rows: Rows, prices: Numbers) -> Stripped:
        """Solve vol = european(price - premium(vol)) by the secant method, within a bracket.

        The vol is NaN where a price does not settle it, as at the value of exercising now.
        """
        vols = self.european(rows, prices)
        premiums, gains = np.zeros(len(rows)), np.ones(len(rows))
        low, high = np.zeros(len(rows)), vols.copy()
        last_vols, last_gaps = np.full((2, len(rows)), np.nan)
        at = np.flatnonzero(self.american[rows] & (vols > 0))
        for _ in range(_MOST_ROUNDS):
            if not len(at):
                break
            tried = vols[at]
            premiums[at] = self.premiums(rows[at], tried)
            gaps = tried - np.nan_to_num(self.european(rows[at], prices[at] - premiums[at]))
            low[at] = np.where(gaps < 0, tried, low[at])
            high[at] = np.where(gaps > 0, tried, high[at])
            moved = abs(tried - last_vols[at]) > _TOLERANCE * tried
            slopes = (gaps - last_gaps[at]) / np.where(moved, tried - last_vols[at], 1.0)
            gains[at] = np.where(moved, np.clip(slopes, 0.05, 20.0), gains[at])
            steps = tried - gaps / gains[at]
            inside = (steps >= low[at]) & (steps <= high[at]) & (steps > 0)
            vols[at] = np.where(inside, steps, (low[at] + high[at]) / 2)
            last_vols[at], last_gaps[at] = tried, gaps
            # A secant step leaves a small part of its own length as error.
            at = at[abs(vols[at] - tried) > np.where(moved, 5, 1) * _TOLERANCE * tried]
        vols[at] = np.nan
        return Stripped(vols, premiums, gains)

    def fill(self, rows: Rows, bids: Numbers, mids: Numbers, asks: Numbers) -> None:
        """Write these quotes' vols into the book. A bid without time value has a vol of zero."""
        vols, premiums, gains = self.strip(rows, mids)
        centre = self.european(rows, mids - premiums)
        low, high = (
            (self.european(rows, side - premiums) - centre) / gains for side in (bids, asks)
        )
        spread = ~np.isnan(bids)
        self.book.vols[rows] = vols
        self.book.bid_vols[rows] = np.where(spread, np.fmax(vols + low, 0.0), np.nan)
        self.book.ask_vols[rows] = np.where(spread & np.isnan(high), 2 * vols, vols + high)
