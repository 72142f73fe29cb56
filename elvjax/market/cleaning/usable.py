"""The first stage: drop what is unusable on its face, and settle the terms of the rest."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from elvjax.errors import InputError, listing, warn
from elvjax.market.carry import CarryTerms
from elvjax.market.chain import Chain, Side
from elvjax.market.cleaning.book import Mask, Numbers, QuoteBook, Rows
from elvjax.market.cleaning.interest import implied_curve, require_european
from elvjax.market.cleaning.spots import with_implied_spots
from elvjax.market.cleaning.universe import Universe
from elvjax.market.curve import RateCurve
from elvjax.market.dividends import Dividends
from elvjax.market.exchanges import is_european
from elvjax.market.expiry import DayCount, Valuation

HIGHEST_VOL = 10.0
_A_MINUTE = 1 / (365 * 24 * 60)
# An index's first forward is on another scale than its members if their logs are this far apart.
_OTHER_SCALE = 0.05
# An index whose members go ex-dividend on more days than this is taken to pay a smooth yield.
_MOST_INDEX_EX_DATES = 64


@dataclass(frozen=True, eq=False)
class UsableQuotes:
    """The quotes with their underlyings. `american` is by quote, and other arrays are by smile.

    `stated_forwards` come from a forward column or a future, and are NaN elsewhere. `given` are
    the tickers for which the user gave a yield or dividends.
    """

    book: QuoteBook
    universe: Universe
    carry: CarryTerms
    given: frozenset[str]
    american: Mask
    stated_forwards: Numbers

    @functools.cached_property
    def ticker_rows(self) -> Rows:
        """Each smile's row in the forward curves."""
        rows = {ticker: row for row, ticker in enumerate(self.universe.spots)}
        return np.array([rows[ticker] for ticker in self.book.tickers], dtype=int)

    @functools.cached_property
    def spots(self) -> Numbers:
        return np.array(list(self.universe.spots.values()), dtype=float)[self.ticker_rows]

    @functools.cached_property
    def discounts(self) -> Numbers:
        return np.exp(-self.carry.curve.interest(self.book.years))

    @property
    def exercise_values(self) -> Numbers:
        """By quote, what exercising today would pay: nothing unless the option is American."""
        book = self.book
        payoffs = book.chain.side * (self.spots[book.smile] - book.strikes)
        return np.where(self.american, np.maximum(payoffs, 0.0), 0.0)


def usable_quotes(
    chain: Chain,
    valuation: Valuation,
    universe: Universe,
    curve: RateCurve | None,
    dividends: Mapping[str, Dividends],
    exercise: str | None,
    kept_spots: Collection[str],
) -> UsableQuotes:
    """Drop the quotes that are unusable on their face, and gather what later stages need.

    That is each quote's exercise style, the forwards that the file states, and the user's rate,
    yields and dividends. Ex-dates are whole days from the valuation date. Without a `curve`, the
    quotes must imply one. A spot that they contradict is replaced, unless it is among `kept_spots`.
    """
    book = QuoteBook(chain, DayCount.of(valuation))
    _drop_unusable(book)
    _drop_duplicates(book)
    curve = curve and RateCurve(np.asarray(curve.years, float), np.asarray(curve.rates, float))
    american = _is_american(book, exercise, curve)
    curve = curve or implied_curve(book, book.chain.priced & ~american, universe, dividends)
    forwards = _stated_forwards(book)
    universe = _at_quoted_levels(book, forwards, universe, curve)
    yields = {name: rate for name, rate in universe.yields.items() if name in universe.spots}
    given = frozenset({*yields, *dividends})
    cash = {
        name: Dividends(book.day_count.ex_years(paid.years, book.years), paid.amounts)
        for name, paid in dividends.items()
    }
    # A fund, whose options are American, collects its members' dividends and pays its own.
    for index in universe.indices.keys() - given - set(book.tickers[book.smile[american]]):
        cash |= _index_dividends(index, universe, cash)
    carry = CarryTerms(universe.spots, universe.indices, curve, yields, cash)
    universe = with_implied_spots(book, universe, carry, kept_spots)
    return UsableQuotes(
        book, universe, replace(carry, spots=universe.spots), given, american, forwards
    )


def _drop_unusable(book: QuoteBook) -> None:
    """Drop the quotes that fail on their own: expired, adjusted, one-sided, crossed or empty."""
    chain, two_sided = book.chain, book.two_sided
    book.drop(book.years[book.smile] < _A_MINUTE, "expired")
    book.drop(chain.adjusted, "adjusted contract")
    book.drop((chain.bid < 0) | (chain.ask < 0), "negative price")
    book.drop(two_sided & ~(chain.bid > 0), "zero bid")
    book.drop(two_sided & ~(chain.ask > 0), "no ask")
    book.drop(two_sided & (chain.bid > chain.ask), "crossed")
    book.drop(chain.priced & ~two_sided & ~(chain.price > 0), "no price")
    book.drop(~two_sided & chain.untraded, "not traded")
    book.drop(~chain.priced & (chain.side == Side.FUTURE), "no price")
    book.drop(~chain.priced & ~((chain.vol > 1e-3) & (chain.vol <= HIGHEST_VOL)), "no vol")
    book.drop(chain.bid_vol > chain.ask_vol, "crossed")
    book.drop(book.options & ~(abs(chain.level) > 0), "no strike")


def _stated_forwards(book: QuoteBook) -> Numbers:
    """Each smile's forward from a forward column or else a future, and NaN without either."""
    chain, forwards = book.chain, np.full(len(book.years), np.nan)
    future = book.live & (chain.side == Side.FUTURE)
    forwards[book.smile[future]] = book.mids[future]
    for rows in book.by_smile(~np.isnan(chain.forward)):
        forwards[book.smile[rows[0]]] = np.median(chain.forward[rows])
    return forwards


def _at_quoted_levels(
    book: QuoteBook, forwards: Numbers, universe: Universe, curve: RateCurve
) -> Universe:
    """Rescale an index that has no spot, if its members add up to far from its first forward.

    Its shares then lack a divisor, so its spot is taken to be that forward without interest.
    """
    spots, indices = dict(universe.spots), dict(universe.indices)
    for index in sorted(universe.assumed & book.smiles_of.keys()):
        smiles = book.smiles_of[index]
        for at in smiles[forwards[smiles] > 0][:1]:
            level = float(forwards[at] * np.exp(-curve.interest(book.years[at])))
            scale = level / spots[index]
            if abs(np.log(scale)) > _OTHER_SCALE + 0.1 * book.years[at]:
                warn(
                    f"{index} has no spot, and its members add up to {spots[index]:,.2f}. Their "
                    f"shares were scaled to {level:,.2f}, its first forward without interest. "
                    f"Give --spot {index}=PRICE for the true level."
                )
                spots[index] = level
                indices[index] = {name: scale * count for name, count in indices[index].items()}
    return replace(universe, spots=spots, indices=indices)


def _index_dividends(
    index: str, universe: Universe, cash: Mapping[str, Dividends]
) -> dict[str, Dividends]:
    """The drops of a price index, in its own points, when its members go ex-dividend."""
    shares = universe.indices[index]
    payers = [name for name in shares if name in cash and shares[name] > 0]
    years = np.concatenate([np.zeros(0), *(cash[name].years for name in payers)])
    dates, date = np.unique(years, return_inverse=True)
    if not 0 < len(dates) <= _MOST_INDEX_EX_DATES:
        return {}
    amounts = np.concatenate([shares[name] * cash[name].amounts for name in payers])
    scale = universe.spots[index] / sum(n * universe.spots[name] for name, n in shares.items())
    return {index: Dividends(dates, scale * np.bincount(date, amounts))}


def _drop_duplicates(book: QuoteBook) -> None:
    """Drop exact repeats of a quote, and refuse a surface with two vols at one point.

    Two different prices of one contract both stay, for the screening to choose between.
    """
    chain, rows = book.chain, np.flatnonzero(book.live)
    keys = (np.nan_to_num(chain.level), chain.scale, chain.side, book.smile)
    rows = rows[np.lexsort([key[rows] for key in keys])]
    same = np.all([np.diff(key[rows]) == 0 for key in keys], axis=0)
    equal = np.diff(np.where(chain.priced, book.mids, chain.vol)[rows]) == 0
    clash = same & ~equal & (chain.side[rows[1:]] == Side.NONE)
    if clash.any():
        earlier, later = rows[clash.argmax() :][:2]
        raise InputError(
            f"{chain.place(later)}: {chain.ticker[later]} at {chain.expiry[later]} and "
            f"{chain.level[later]:g} has another vol at {chain.place(earlier)}. Keep one of them "
            "or, if a column dates them, name it with --column HEADING=date."
        )
    book.drop(rows[1:][same & equal], "duplicate")


def _is_american(book: QuoteBook, exercise: str | None, curve: RateCurve | None) -> Mask:
    """Mask the priced quotes that are American.

    The style is the first that is known of: what the file states, European for a cash index, the
    user's `exercise`, what the option's symbol suggests, and what put-call parity shows.
    """
    chain, priced = book.chain, book.options & book.chain.priced
    cash_index = np.array(list(map(is_european, book.tickers)), bool)
    styles = np.where(np.isnan(chain.american) & cash_index[book.smile], 0.0, chain.american)
    unstated = priced & np.isnan(styles)

    def report(quotes: np.ndarray, message: str, routine: bool = False) -> None:
        if quotes.any():
            names = dict.fromkeys(book.tickers[np.unique(book.smile[quotes])])
            warn(message.format(listing(names)), names, routine=routine)

    if exercise:
        told = float(exercise == "american")
        other = "European" if told else "American"
        report(priced & (styles == 1 - told), f"Options on {{}} are {other}, despite --exercise.")
        return priced & (np.where(unstated, told, styles) == 1)
    report(
        unstated & (chain.likely_american == 1),
        "Options on {} are taken as American, by symbol. If not, give --exercise european.",
        routine=True,
    )
    if (unsure := unstated & np.isnan(chain.likely_american)).any():
        require_european(book, unsure, curve)
        report(unsure, "Options on {} are taken as European, as parity shows no early exercise.")
    return priced & (np.where(unstated, chain.likely_american, styles) == 1)
