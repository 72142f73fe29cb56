"""The second stage: each smile's forward, from a column, a future, parity or the stated carry."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elvjax.errors import listing, warn
from elvjax.market.carry import CarryTerms
from elvjax.market.cleaning.book import Mask, Numbers, Progress
from elvjax.market.cleaning.parity import PairEvidence, ParityForwards, ParityPairs
from elvjax.market.cleaning.steps import implied_dividends
from elvjax.market.cleaning.strikes import set_strikes
from elvjax.market.cleaning.usable import UsableQuotes
from elvjax.market.dividends import Dividends

# Parity must be this far, and two standard errors, from the user's dividends to overrule them.
_CARRY_TOLERANCE = 5e-4
# A step is a dividend unless that leaves the pairs of a ticker this much further apart.
_WORSE_FIT, _FIT_ALLOWANCE = 1.5, 0.01
# Implied dividends have settled when they move by less than this share of the spot.
_SETTLED = 2e-4
_MOST_ROUNDS = 6


class ImpliedForwards(NamedTuple):
    """Each smile's forward, and the user's `carry` with any dividends that the forwards imply.

    `evidence` says whether put-call parity supports or contradicts each quote.
    """

    forwards: Numbers
    carry: CarryTerms
    evidence: PairEvidence


def imply_forwards(quotes: UsableQuotes, progress: Progress) -> ImpliedForwards:
    """Find the forwards, and drop the expiries whose forwards show them to be stale throughout."""
    progress("Implying the forwards", 0, 1)
    book = quotes.book
    carried = _with_gaps_filled(quotes, quotes.carry, quotes.stated_forwards)
    set_strikes(quotes, carried)
    pairs = ParityPairs(quotes, carried)
    parity = pairs.solve(carried, quotes.carry.dividends)
    parity, steps = _with_steps_as_dividends(quotes, pairs, parity, carried)
    book.drop(book.options & parity.stale[book.smile], "stale: the whole expiry")

    given = np.array([ticker in quotes.given for ticker in book.tickers], dtype=bool)
    gaps = abs(np.log(parity.forwards / carried))
    borne_out = given & (gaps < np.maximum(2 * parity.std_errors, _CARRY_TOLERANCE))
    known = np.where(borne_out, carried, parity.forwards)
    _report_overruled(quotes, given & (gaps > 0.005 + 2 * parity.std_errors))
    _report_unknown(quotes, given | ~np.isnan(known))
    if steps:
        message = (
            f"Steps in the forwards of {listing(steps)} were read as cash dividends, each halfway "
            "between the expiries around it. Give --dividends for the true dates."
        )
        warn(message, steps, routine=True)
    carry = replace(quotes.carry, dividends={**quotes.carry.dividends, **steps})
    return ImpliedForwards(_with_gaps_filled(quotes, carry, known), carry, pairs.evidence(parity))


def _with_gaps_filled(quotes: UsableQuotes, carry: CarryTerms, known: Numbers) -> Numbers:
    """The `known` forwards, with each NaN replaced from the ticker's curve through the others.

    An index with neither forwards nor a stated carry of its own grows as its members do.
    """
    book, usable = quotes.book, ~np.isnan(known) & (quotes.book.years > 0)
    pillars = np.column_stack([book.years, known])
    quoted = {name: pillars[at[usable[at]]] for name, at in book.smiles_of.items()}
    curve = carry.fitted_curve({name: rows for name, rows in quoted.items() if len(rows)})
    years = np.maximum(book.years, 0.0)
    forwards = curve.rows(quotes.ticker_rows).at(years)
    for index in (carry.indices.keys() & quoted.keys()) - quotes.given:
        if not len(quoted[index]):
            at = book.smiles_of[index]
            growth = curve.growth(years[at, None]) @ carry.value_weights(index)
            forwards[at] = carry.spots[index] * growth
    return np.where(usable, known, forwards)


def _with_steps_as_dividends(
    quotes: UsableQuotes, pairs: ParityPairs, parity: ParityForwards, carried: Numbers
) -> tuple[ParityForwards, dict[str, Dividends]]:
    """Treat steps in a ticker's forwards as cash dividends, and solve put-call parity again.

    A dividend changes the early-exercise premiums of American calls, and so the forwards, from
    which the dividend came. Both are iterated until the amounts settle. If a ticker's pairs then
    agree clearly less than they did under a yield, its steps stay a yield. It returns the forwards
    and the dividends that were accepted.
    """
    book, listed = quotes.book, quotes.carry.dividends
    steps = moving = _steps(quotes, parity, book.smiles_of.keys() - listed.keys())
    cash = parity
    for _ in range(_MOST_ROUNDS):
        if not moving:
            break
        smiles = _smiles_of(quotes, moving)
        start = np.where(np.isnan(cash.forwards), carried, cash.forwards)
        cash = pairs.merged(smiles, pairs.solve(start, {**listed, **steps}, smiles), cash)
        found = _steps(quotes, cash, set(moving))
        unmoved = {name: paid for name, paid in steps.items() if name not in moving}
        moving = {
            name: paid
            for name, paid in found.items()
            if abs(paid.amounts.sum() - steps[name].amounts.sum())
            > _SETTLED * quotes.carry.spots[name]
        }
        steps = unmoved | found
    steps = {
        name: steps[name]
        for name, at in book.smiles_of.items()
        if name in steps
        and cash.misfits[at].mean() < _WORSE_FIT * parity.misfits[at].mean() + _FIT_ALLOWANCE
    }
    return pairs.merged(_smiles_of(quotes, steps), cash, parity), steps


def _steps(quotes: UsableQuotes, parity: ParityForwards, names: set[str]) -> dict[str, Dividends]:
    """The dividends that steps in the parity forwards imply, for those of `names` that have any."""
    book, found = quotes.book, {}
    implied = ~np.isnan(parity.forwards) & np.isnan(quotes.stated_forwards)
    for name, smiles in book.smiles_of.items():
        if name in names and len(at := smiles[implied[smiles]]):
            terms = (book.years[at], parity.forwards[at], parity.std_errors[at])
            found[name] = implied_dividends(quotes.carry.spots[name], quotes.carry.curve, *terms)
    return {name: paid for name, paid in found.items() if len(paid.years)}


def _smiles_of(quotes: UsableQuotes, tickers: Mapping[str, object]) -> Mask:
    return np.array([ticker in tickers for ticker in quotes.book.tickers], dtype=bool)


def _report_overruled(quotes: UsableQuotes, smiles: Mask) -> None:
    """Warn of the tickers at whose `smiles` the prices overruled the user's rate and dividends."""
    if names := dict.fromkeys(quotes.book.tickers[smiles]):
        message = (
            f"The prices of {listing(names)} imply forwards over 0.5% from those of the rate "
            "and dividends given; the prices' were used. Check --rate, the yields and the spots."
        )
        warn(message, names)


def _report_unknown(quotes: UsableQuotes, known: Mask) -> None:
    """Warn of the members that have prices but no `known` forward, so no dividends were assumed."""
    book = quotes.book
    priced = set(book.tickers[np.unique(book.smile[book.options & book.chain.priced])])
    unknown = priced - set(book.tickers[known])
    if names := [name for name in quotes.universe.members if name in unknown]:
        message = (
            f"{listing(names)}: no forward, future or pair of a call and a put, so no dividends "
            "were assumed. Add a dividend_yield column to the weights, or give --dividends."
        )
        warn(message, names)
