"""The last stage: fill the gaps in the screened smiles, and say what was assumed."""

from collections import Counter

import numpy as np

from elvjax.errors import InputError, listing, warn
from elvjax.market.cleaning import gaps
from elvjax.market.cleaning.book import QuoteBook
from elvjax.market.cleaning.forwards import ImpliedForwards
from elvjax.market.cleaning.universe import Universe
from elvjax.market.cleaning.usable import UsableQuotes
from elvjax.market.market import Market

_SPOT_TOLERANCE = 0.01
# No dividend yield is this high, so the rest of it is the cost of borrowing the stock.
_HIGHEST_YIELD = 0.1


def build_market(
    quotes: UsableQuotes,
    forwards: ImpliedForwards,
    smiles: gaps.Smiles,
    proxy_missing: bool,
    is_optional: bool,
) -> Market:
    """The market, with a smile for every ticker. Optional tickers with none are left out."""
    book, universe = quotes.book, quotes.universe
    fitted = sum(len(part.strikes) for parts in smiles.values() for part in parts)
    _report_far_forwards(quotes, smiles)
    universe = universe.of(smiles) if is_optional else universe
    smiles = gaps.fill_thin(smiles, universe)
    if missing := _missing_members(book, smiles, universe, proxy_missing):
        smiles |= gaps.proxies(missing, smiles, universe, forwards.carry.stated_curve())
    gaps.report_expiry_gaps(smiles, universe)
    dropped = book.dropped()
    market = Market(
        spots=universe.spots,
        slices=tuple(part for ticker in universe.spots for part in smiles[ticker]),
        indices=universe.indices,
        curve=forwards.carry.curve,
        date=book.day_count.date,
        dropped=dropped,
        spare=int(book.live.sum()) - fitted,
        sector_labels=universe.sectors,
        time=book.day_count.time,
        dividend_yields=forwards.carry.yields,
        dividends=forwards.carry.dividends,
    )
    if smiles:
        _report_short_quotes(market)
    if dropped:
        counts = Counter(quote.reason for quote in dropped).most_common()
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in counts)
        warn(f"Dropped {len(dropped):,} of {len(book.chain):,} quotes: {reasons}.", routine=True)
    return market


def _report_short_quotes(market: Market) -> None:
    """Warn of the members whose quotes span under a year, so that their later yield is a guess."""
    curve = market.forward_curve()
    last, tails = np.asarray(curve.expiries)[:, -1], np.asarray(curve.tail_yields)
    guessed = {
        name: f"{name} ({tails[row]:.1%})"
        for row, name in enumerate(market.members)
        if name not in market.dividend_yields and abs(tails[row]) * (1 / last[row] - 1) > 0.005
    }
    if guessed:
        message = (
            f"The quotes of {listing(guessed.values(), 4)} span under a year. What their forwards "
            "show being paid out is taken as a whole year's, so these yields hold after the last "
            "expiry. Give a dividend_yield or --dividends to price further out."
        )
        warn(message, guessed)


def _report_far_forwards(quotes: UsableQuotes, smiles: gaps.Smiles) -> None:
    """Warn where the forwards imply a high cost of borrowing, or another spot than was given."""
    universe, stated = quotes.universe, quotes.carry.stated_curve()
    apart, dear = {}, {}
    for row, (ticker, spot) in enumerate(universe.spots.items()):
        if ticker not in smiles:
            continue
        years, forwards = np.array([(part.years, part.forward) for part in smiles[ticker]]).T
        excess = np.log(forwards / stated.rows(np.array([row])).at(years[:, None])[:, 0])
        gap, first, implied = excess[0], years[0], spot * np.exp(excess[0])
        # A cost of borrowing goes on from one expiry to the next, as a wrong spot does not.
        rates = np.sort(-np.diff(excess, prepend=0.0) / np.diff(years, prepend=0.0))
        borrow = rates[(len(rates) - 1) // 2]
        if ticker in universe.assumed and abs(gap) > _SPOT_TOLERANCE / 2 + 0.05 * first:
            warn(
                f"The members of {ticker} add up to {spot:,.2f}, but its first forward implies "
                f"about {implied:,.2f}. Check the weights, or give --spot {ticker}=PRICE."
            )
        elif borrow > _HIGHEST_YIELD and excess[-1] < -5 * _SPOT_TOLERANCE:
            dear[ticker] = f"{ticker} ({-excess[-1] / years[-1]:.0%})"
        # A stock may be about to pay a whole year's dividend.
        elif not -5 < (gap - np.clip(gap, -first / 10, first / 10)) / _SPOT_TOLERANCE < 1:
            apart[ticker] = f"{ticker} ({implied:,.2f}, not {spot:,.2f})"
    if dear:
        message = (
            f"The forwards of {listing(dear.values(), 4)} imply these yearly costs of borrowing. "
            "If a stock is not hard to borrow, check that its spot and quotes are of one day."
        )
        warn(message, dear)
    if apart:
        message = (
            f"The first forward implies another spot for {listing(apart.values(), 4)}. "
            "Check that the spots and the quotes are of one day."
        )
        warn(message, apart)


def _missing_members(
    book: QuoteBook, smiles: gaps.Smiles, universe: Universe, proxy_missing: bool
) -> list[str]:
    """The members without usable quotes. They are an error unless `proxy_missing` is set.

    An index without usable quotes is always an error.
    """

    def why(tickers: list[str]) -> str:
        rows = np.isin(book.tickers, tickers)[book.smile] & ~book.live
        counts = Counter(book.reasons[rows].tolist()).most_common()
        return f" (dropped: {listing(f'{n} {reason}' for reason, n in counts)})" if counts else ""

    for index in universe.indices:
        if index not in smiles:
            raise InputError(
                f"There are no usable quotes for the index {index}{why([index])}. "
                "Add them, or check --index and --date."
            )
    missing = [member for member in universe.members if member not in smiles]
    if missing and not proxy_missing:
        names = gaps.with_index_shares(missing, universe)
        raise InputError(
            f"There are no usable quotes for {names}{why(missing)}. "
            "Check that the weights and the quotes spell tickers alike. Then add quotes, or give "
            "--proxy-missing to stand the other members' median smile in."
        )
    return missing
