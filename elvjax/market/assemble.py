"""From a chain to smiles."""

import numpy as np

from elvjax.errors import InputError, listing
from elvjax.market.book import Book
from elvjax.market.carry import Carry
from elvjax.market.chain import Scale
from elvjax.market.quotes import Slice
from elvjax.market.universe import Universe


def build_slices(
    book: Book,
    universe: Universe,
    carry: Carry,
    exercise: str | None,
    proxy_missing: bool,
    notes: list[str],
) -> list[Slice]:
    chain = book.chain
    if chain.priced.any():
        raise InputError("Files of prices are not read yet.")
    book.drop(book.years[book.smile] <= 0, "expired")
    spots = np.array([universe.spots[t] for t in book.tickers])
    interest = carry.interest(book.years)
    for ticker, at in book.smiles_of.items():
        years = book.years[at]
        payout = carry.payout(ticker, universe.spots[ticker], years)
        if ticker in universe.indices and not carry.is_given(ticker):
            shares = universe.value_shares(ticker)
            payout = -np.log(
                sum(
                    w * np.exp(-carry.payout(n, universe.spots[n], years))
                    for n, w in shares.items()
                )
            )
        book.forwards[at] = spots[at] * np.exp(interest[at] - payout)
    given = ~np.isnan(chain.forward)
    book.forwards[book.smile[given]] = chain.forward[given]
    book.strikes = np.where(
        chain.scale == Scale.SPOT, chain.level * spots[book.smile], book.strikes
    )
    book.fitted = book.options
    slices = book.slices()
    if missing := universe.spots.keys() - {part.ticker for part in slices}:
        raise InputError(
            f"There are no quotes for {listing(sorted(missing))}. Add them, or give --proxy-missing."
        )
    return slices
