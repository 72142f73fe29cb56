"""Spots that the options contradict, as when delayed quotes are saved beside live prices.

Put-call parity gives a spot at each expiry, S = C - P + K D with the stated dividends added back.
A borrow or an unstated yield opens a gap to the file's spot that grows with time. A stale spot
opens the same gap at every expiry.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from elvjax.errors import listing, warn
from elvjax.market.carry import CarryTerms
from elvjax.market.chain import groups
from elvjax.market.cleaning.book import Numbers, QuoteBook
from elvjax.market.cleaning.universe import Universe

# Further out, early exercise and unstated dividends blur the gap.
_LONGEST_YEARS = 1.0
_NEAREST_PAIRS, _FEWEST_EXPIRIES = 5, 3
# Expiries are well separated if the last is this many times as far as the first.
_SEPARATION = 3.0
# A larger gap than the second is a split or another unit, which the screening deals with.
_LEAST_GAP, _LARGEST_GAP = 0.003, 0.1
# A gap below the spot may be a dividend, unless it is there within this time, or unless a year
# later it has grown by less than this factor.
_BEFORE_ANY_DIVIDEND, _PAID_AGAIN = 3.5 / 365, 1.75


def with_implied_spots(
    book: QuoteBook, universe: Universe, carry: CarryTerms, kept: Collection[str]
) -> Universe:
    """The universe with the implied spot for each contradicted one that is not `kept`."""
    gaps, errors = _parity_gaps(book, carry)
    spots: dict[str, float] = {}
    for ticker, smiles in book.smiles_of.items():
        at = smiles[np.isfinite(gaps[smiles])]
        if ticker not in kept and (gap := _constant_gap(book.years[at], gaps[at], errors[at])):
            spots[ticker] = universe.spots[ticker] * float(np.exp(gap))
    if spots:
        warn(_notice(spots, universe.spots), spots)
    return replace(universe, spots=universe.spots | spots)


def _parity_gaps(book: QuoteBook, carry: CarryTerms) -> tuple[Numbers, Numbers]:
    """By smile, the log of parity's forward over the stated one, and its error from spreads."""
    chain, (calls, puts) = book.chain, book.call_put_pairs()
    usable = np.isfinite(book.strikes[calls] + chain.bid[calls] + chain.bid[puts])
    usable &= book.years[book.smile[calls]] <= 2 * _LONGEST_YEARS
    calls, puts = calls[usable], puts[usable]
    rows = {ticker: row for row, ticker in enumerate(carry.spots)}
    years = np.maximum(book.years, 0.0)
    stated = carry.stated_curve().rows(np.array([rows[name] for name in book.tickers])).at(years)
    discounts, widths = np.exp(-carry.curve.interest(years)), chain.ask - chain.bid
    gaps, errors = np.full((2, len(years)), np.nan)
    for pairs in groups(book.smile[calls]):
        smile, differences = (
            book.smile[calls[pairs[0]]],
            book.mids[calls[pairs]] - book.mids[puts[pairs]],
        )
        near = np.argsort(abs(differences))[:_NEAREST_PAIRS]
        call, put = calls[pairs[near]], puts[pairs[near]]
        ratios = (book.strikes[call] + differences[near] / discounts[smile]) / stated[smile]
        if len(near) > 1 and ratios.min() > 0:
            gaps[smile] = np.log(np.median(ratios))
            errors[smile] = np.median(widths[call] + widths[put]) / 4 / stated[smile]
    return gaps, errors


def _constant_gap(years: Numbers, gaps: Numbers, errors: Numbers) -> float:
    """The gap at time 0 by Theil and Sen's line, if the expiries clearly share it; else 0."""
    a_year_on = gaps[years > years[:1].sum() + 1][:1]
    years, gaps, errors = (part[years <= _LONGEST_YEARS] for part in (years, gaps, errors))
    if len(years) < _FEWEST_EXPIRIES or years[-1] < _SEPARATION * years[0]:
        return 0.0
    first, second = np.triu_indices(len(years), 1)
    slope = np.median((gaps[second] - gaps[first]) / (years[second] - years[first]))
    gap = float(np.median(gaps - slope * years))
    is_unpaid = years[0] <= _BEFORE_ANY_DIVIDEND or (a_year_on > _PAID_AGAIN * gap).any()
    if not _LEAST_GAP < abs(gap) < _LARGEST_GAP or (gap < 0 and not is_unpaid):
        return 0.0
    agree = (abs(gaps / gap - 1) < 0.5) & (abs(gaps) > errors)
    return gap if agree[0] and agree.sum() >= max(_FEWEST_EXPIRIES, len(years) / 2) else 0.0


def _notice(implied: Mapping[str, float], given: Mapping[str, float]) -> str:
    named = (f"{name} ({spot:,.2f}, not {given[name]:,.2f})" for name, spot in implied.items())
    return (
        f"The options imply other spots for {listing(named, 4)} at every expiry, and those are "
        "used. To keep the file's, give --keep-spots."
    )
