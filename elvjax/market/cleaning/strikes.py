"""Strikes in the currency of the spot, from moneyness, deltas or thousandths."""

import statistics

import numpy as np

from elvjax.errors import InputError, listing, warn
from elvjax.market.chain import Scale
from elvjax.market.cleaning.book import Numbers, QuoteBook
from elvjax.market.cleaning.universe import Universe
from elvjax.market.cleaning.usable import UsableQuotes


def set_strikes(quotes: UsableQuotes, forwards: Numbers) -> None:
    """Fill in the strikes of the quotes that give a moneyness or a delta, in place.

    A forward delta N(d) is at K = F exp(s (s / 2 - d)), where s is vol sqrt(years).
    """
    book, chain, smile = quotes.book, quotes.book.chain, quotes.book.smile
    # A row's own forward was quoted against its own spot.
    own = ~np.isnan(quotes.stated_forwards[smile] + chain.spot)
    spots = np.where(own, chain.spot, quotes.spots[smile])
    for scale, unit in ((Scale.SPOT, spots), (Scale.FORWARD, forwards[smile])):
        book.strikes = np.where(chain.scale == scale, chain.level * unit, book.strikes)
    by_delta = book.options & (chain.scale == Scale.DELTA)
    if (priced := by_delta & chain.priced).any():
        raise InputError(f"{chain.file[priced.argmax()]} has prices but no strikes. Add a column.")
    book.drop(by_delta & (abs(chain.level) >= 1), "no strike")
    if len(rows := np.flatnonzero(by_delta & book.live)):
        scores = np.array(list(map(statistics.NormalDist().inv_cdf, chain.level[rows] % 1)))
        deviations = chain.vol[rows] * np.sqrt(book.years[smile[rows]])
        book.strikes[rows] = forwards[smile[rows]] * np.exp(deviations * (deviations / 2 - scores))
        warn("Deltas were read as Black's N(d1) on the forward, and unsigned as a call's.")
    _check_spots_among_strikes(book, quotes.universe)


def _check_spots_among_strikes(book: QuoteBook, universe: Universe) -> None:
    """Refuse strikes that are far from their ticker's spot, unless they are in thousandths.

    Some vendors write them so, as an option symbol does. Those are rescaled, with a warning.
    """
    options, thousandths = book.options, []
    low, high = np.full(len(book.years), np.inf), np.zeros(len(book.years))
    np.minimum.at(low, book.smile[options], book.strikes[options])
    np.maximum.at(high, book.smile[options], book.strikes[options])
    for ticker, smiles in book.smiles_of.items():
        least, most, spot = low[smiles].min(), high[smiles].max(), universe.spots[ticker]
        room = 1.25 if ticker in universe.assumed else 5.0
        if most == 0 or least / room < spot < most * room:
            continue
        if least / 1.25 < 1000 * spot < most * 1.25 and ticker not in universe.assumed:
            thousandths.append(ticker)
        else:
            source = " from its weights" if ticker in universe.assumed else ""
            raise InputError(
                f"The strikes of {ticker} run from {least:g} to {most:g}, far from its spot"
                f"{source} of {spot:g}. Give --spot {ticker}=PRICE in the strikes' unit or, if "
                "they are shares of the spot, name the column moneyness."
            )
    if thousandths:
        book.strikes[np.isin(book.tickers, thousandths)[book.smile]] /= 1000
        warn(
            f"The strikes of {listing(thousandths)} were read as thousandths, by the spot.",
            thousandths,
        )
