"""European Black vols from prices, with early exercise stripped from the American ones.

This is de-Americanisation: an American price, less a model's premium for early exercise, is read as
a European one. It is market practice and not exact. Burkovska, Gass, Glau, Mahlstedt, Schoutens and
Wohlmuth (2018), Calibration to American options: numerical investigation of the de-Americanization
method, measure its errors. Our premium comes from the trinomial lattice in `american`.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from elvjax.market.chain import Side
from elvjax.market.cleaning.american import AmericanOptions, exercise_premium
from elvjax.market.cleaning.batches import in_batches
from elvjax.market.cleaning.book import Numbers, Rows
from elvjax.market.cleaning.usable import UsableQuotes
from elvjax.market.dividends import NO_DIVIDENDS, Dividends, dividend_table
from elvjax.numerics.black import implied_vol
from elvjax.programs.program import program

_MOST_ROUNDS = 12
_TOLERANCE = 2e-4
# Steps of the lattice, and options in a batch. The coarse one can miss by 0.5% of a price where
# early exercise earns much, so the fine one takes over there unless the spread hides the miss.
_COARSE, _FINE = (64, 256), (256, 128)
_MUCH_EARNED = 0.015
_TIGHT = 0.01
_REMOTE = 3.0  # standard deviations

_premium = program(exercise_premium, static_argnames="steps")


@program
def _european_vols(*terms: Array) -> Array:
    return implied_vol(*terms)


class StrippedVols(NamedTuple):
    """European vols, and the early-exercise premiums that were taken off the prices to get them.

    `vega_ratios` are each option's American vega over its European vega.
    """

    vols: Numbers
    premiums: Numbers
    vega_ratios: Numbers


class VolSolver:
    """Turns the prices of a book's quotes into European Black vols.

    `forwards` has an entry for each smile, and a caller that is solving for them may change it in
    place. The methods take `rows`, which are positions of quotes in the book.
    """

    def __init__(
        self, quotes: UsableQuotes, forwards: Numbers, dividends: Mapping[str, Dividends]
    ) -> None:
        self.book, self.american, self.forwards = quotes.book, quotes.american, forwards
        self.spots, self.discounts = quotes.spots, quotes.discounts
        self.calls = quotes.book.chain.side == Side.CALL
        self._curve, self._ticker = quotes.carry.curve, quotes.ticker_rows
        paid = [dividends.get(ticker, NO_DIVIDENDS) for ticker in quotes.universe.spots]
        last = quotes.book.years.max(initial=0.0) + 1e-9
        self._ex_years = dividend_table([row.years[row.years <= last] for row in paid])
        amounts = dividend_table([row.amounts[row.years <= last] for row in paid])
        self._cash = amounts * np.exp(-self._curve.interest(self._ex_years))
        due = self._ex_years[self._ticker] <= self.book.years[:, None] + 1e-9
        self._has_cash = (due & (self._cash[self._ticker] > 0)).any(axis=1)

    def european(self, rows: Rows, prices: Numbers) -> Numbers:
        """The Black vols of prices that are read as European; NaN where one is out of bounds."""
        book, smile = self.book, self.book.smile[rows]
        terms = (self.forwards[smile], book.strikes[rows], book.years[smile], self.calls[rows])
        return in_batches(_european_vols, prices / self.discounts[smile], *terms, size=2048)

    def premiums(self, rows: Rows, vols: Numbers) -> Numbers:
        """American less European prices at these vols, from the lattice.

        Options that are European, or for which early exercise is too remote to matter, get 0 and
        are not priced.
        """
        book, smile = self.book, self.book.smile[rows]
        call, rate = self.calls[rows], -np.log(self.discounts[smile])
        payout = np.log(self.spots[smile] / self.forwards[smile]) + rate
        has_cash = self._has_cash[smile]
        # What early exercise earns: dividends on a call, interest on a put.
        gained, lost = np.where(call, payout, rate), np.where(call, rate, payout)
        earned = np.maximum(gained, -lost)
        # With yields, exercise pays only past a factor of lost / gained from the strike.
        depth = np.maximum(
            book.chain.side[rows] * np.log(self.spots[smile] / book.strikes[rows]), 0
        )
        reach = np.exp(np.minimum(depth + _REMOTE * vols * np.sqrt(book.years[smile]), 50.0))
        remote = (gained > 0) & (lost > gained * reach)
        may_exercise = self.american[rows] & (vols > 0) & (((earned > 1e-9) & ~remote) | has_cash)
        tight = ~(book.chain.ask[rows] - book.chain.bid[rows] > _TIGHT * book.mids[rows])
        needs_fine = tight & ((earned > _MUCH_EARNED) | (has_cash & call))
        premiums = np.zeros(len(rows))
        for at, (steps, size) in (
            (may_exercise & ~needs_fine, _COARSE),
            (may_exercise & needs_fine, _FINE),
        ):
            if at.any():
                price = functools.partial(self._batch_premiums, steps)
                premiums[at] = in_batches(price, rows[at], vols[at], size=size)
        return premiums

    def _batch_premiums(self, steps: int, rows: Rows, vols: Numbers) -> Float[Array, " n"]:
        """The early-exercise premiums of one batch of quotes, on a lattice of `steps` steps."""
        book, smile = self.book, self.book.smile[rows]
        options = AmericanOptions(
            spot=self.spots[smile],
            forward=self.forwards[smile],
            strike=book.strikes[rows],
            years=book.years[smile],
            vol=vols,
            call=self.calls[rows],
            ex_years=self._ex_years[self._ticker[smile]],
            cash=self._cash[self._ticker[smile]],
        )
        return _premium(options, self._curve, steps)

    def strip(self, rows: Rows, prices: Numbers) -> StrippedVols:
        """De-Americanise prices: solve vol = european(price - premium(vol)) for each quote.

        It uses the secant method, and bisects where a step would leave the bracket. The vol is NaN
        where the price does not determine it, as at the value of exercising now.
        """
        vols = self.european(rows, prices)
        premiums, vega_ratios = np.zeros(len(rows)), np.ones(len(rows))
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
            vega_ratios[at] = np.where(moved, np.clip(slopes, 0.05, 20.0), vega_ratios[at])
            steps = tried - gaps / vega_ratios[at]
            inside = (steps >= low[at]) & (steps <= high[at]) & (steps > 0)
            vols[at] = np.where(inside, steps, (low[at] + high[at]) / 2)
            last_vols[at], last_gaps[at] = tried, gaps
            # A secant step leaves a small part of its own length as error.
            at = at[abs(vols[at] - tried) > np.where(moved, 5, 1) * _TOLERANCE * tried]
        vols[at] = np.nan
        return StrippedVols(vols, premiums, vega_ratios)

    def quoted_vols(self, rows: Rows) -> tuple[Numbers, Numbers, Numbers]:
        """European vols of the mids, bids and asks. A bid without time value has a vol of 0."""
        mids, bids, asks = (
            self.book.mids[rows],
            self.book.chain.bid[rows],
            self.book.chain.ask[rows],
        )
        vols, premiums, vega_ratios = self.strip(rows, mids)
        # Across the spread the European price is a power of the American, which has the right
        # slope at the mid and stays positive at a bid of one tick.
        stripped = np.where(vols > 0, mids - premiums, mids)
        power = np.clip(mids / (vega_ratios * np.maximum(stripped, 1e-9 * mids)), 0.0, 50.0)
        low, high = (
            self.european(rows, stripped * (side / mids) ** power) for side in (bids, asks)
        )
        spread = ~np.isnan(bids)
        low = np.where(spread, np.fmin(np.nan_to_num(low), vols), np.nan)
        return vols, low, np.where(spread & np.isnan(high), 2 * vols, np.maximum(high, vols))
