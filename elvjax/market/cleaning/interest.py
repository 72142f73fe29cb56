"""What put-call parity and futures say of the interest rate, and of early exercise.

For European options P - C = D (K - F), so the slope in the strike K is the discount factor D.
Early exercise makes puts dearer at high strikes and calls at low ones, and so steepens that slope.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from elvjax.errors import InputError, listing, warn
from elvjax.market.chain import Side, groups
from elvjax.market.cleaning.book import Mask, Numbers, QuoteBook, Rows
from elvjax.market.cleaning.universe import Universe
from elvjax.market.curve import HIGHEST_RATE, RateCurve
from elvjax.market.dividends import Dividends

_FEWEST_PAIRS, _HALF_A_TICK = 3, 0.005
# An expiry's rate is used if its standard error is below this.
_RATE_ERROR = 0.0025
# Early exercise takes the slope from D over this share of the way to 1.
_AMERICAN_SHARE = 0.2
# A slope this far from D is within any rate's own doubt.
_SLOPE_TOLERANCE = 0.001
_SHORTEST_FUTURE = 7 / 365


class ParitySlopes(NamedTuple):
    """The slope of put minus call in the strike, with its standard error, for some `smiles`."""

    smiles: Rows
    slopes: Numbers
    errors: Numbers


def parity_slopes(book: QuoteBook, quotes: Mask) -> ParitySlopes:
    """Fit each smile's pairs among `quotes`, by the median slope between far-apart strikes.

    The error comes from the scatter about that line, and is at least what rounding leaves.
    """
    calls, puts = book.call_put_pairs()
    usable = quotes[calls] & quotes[puts] & np.isfinite(book.strikes[calls])
    calls, puts, found = calls[usable], puts[usable], []
    for pairs in groups(book.smile[calls]):
        strikes, first = np.unique(book.strikes[calls[pairs]], return_index=True)
        if (count := len(strikes)) < _FEWEST_PAIRS:
            continue
        gaps, half = (book.mids[puts[pairs]] - book.mids[calls[pairs]])[first], (count + 1) // 2
        runs = strikes[half:] - strikes[:-half]
        slope = np.median((gaps[half:] - gaps[:-half]) / runs)
        misses = gaps - slope * strikes
        scatter = max(1.5 * np.median(abs(misses - np.median(misses))), _HALF_A_TICK)
        error = scatter * np.sqrt(3 / len(runs)) / np.median(runs)
        found.append((book.smile[calls[pairs[0]]], slope, error))
    smiles, slopes, errors = np.reshape(found, (-1, 3)).T
    return ParitySlopes(smiles.astype(int), slopes, errors)


def implied_curve(
    book: QuoteBook,
    european: Mask,
    universe: Universe,
    dividends: Mapping[str, Dividends],
) -> RateCurve:
    """The rates of the `european` quotes' parity, else of the futures. Without either it raises."""
    curve, source = _parity_curve(book, european), "put-call parity"
    if curve is None:
        curve, source = _futures_curve(book, universe, dividends), "the futures, over their spots"
    if curve is None or abs(curve.rates).max() > HIGHEST_RATE:
        raise InputError(
            "There is no interest rate, and the quotes imply none: that takes futures, or "
            "European calls and puts at the same strikes. Give --rate, such as --rate 0.04, or "
            "--rate 0 for none."
        )
    span = " to ".join(dict.fromkeys(f"{rate:z.2%}" for rate in np.sort(curve.rates)[[0, -1]]))
    warn(f"The rate, {span}, is implied by {source}. Give --rate to set it.")
    return curve


def _parity_curve(book: QuoteBook, european: Mask) -> RateCurve | None:
    """A zero rate at each expiry whose tickers together fix it, weighted by their precision."""
    found = parity_slopes(book, european)
    smiles, slopes, errors = (part[found.slopes > 0] for part in found)
    years, expiry = np.unique(book.years[smiles], return_inverse=True)
    weights = (slopes * years[expiry] / errors) ** 2
    totals = np.bincount(expiry, weights)
    rates = np.bincount(expiry, -weights * np.log(slopes) / years[expiry]) / totals
    known = totals > _RATE_ERROR**-2
    return RateCurve(years[known], rates[known]) if known.any() else None


def _futures_curve(
    book: QuoteBook, universe: Universe, dividends: Mapping[str, Dividends]
) -> RateCurve | None:
    """The flat rate at the median of ln(F / S) / T, once stated dividends are added back."""
    rates = []
    for row in np.flatnonzero(book.live & (book.chain.side == Side.FUTURE)):
        ticker, years = book.chain.ticker[row], book.years[book.smile[row]]
        if years >= _SHORTEST_FUTURE and ticker in universe.spots.keys() - universe.assumed:
            paid = dividends.get(ticker)
            cash = paid.amounts[paid.years <= years].sum() if paid else 0.0
            growth = np.log((book.mids[row] + cash) / universe.spots[ticker]) / years
            rates.append(growth + (0.0 if cash else universe.yields.get(ticker, 0.0)))
    return RateCurve.flat(float(np.median(rates))) if rates else None


def require_european(book: QuoteBook, quotes: Mask, curve: RateCurve | None) -> None:
    """Refuse `quotes` of no stated style, unless parity shows that they are European.

    With no interest to earn, only a dividend calls for early exercise, and a slope above 1 shows
    it. Without a `curve`, early exercise cannot be told from a lower rate.
    """
    smiles, slopes, errors = parity_slopes(book, quotes)
    is_european = False
    if curve is not None:
        interest = 1 - np.exp(-curve.interest(book.years))
        excess, room = slopes - 1 + interest[smiles], np.maximum(interest[smiles], 0.0)
        allowed = _AMERICAN_SHARE * room + _SLOPE_TOLERANCE
        tickers = groups(np.unique(book.tickers[smiles], return_inverse=True)[1])
        weights = allowed / errors**2

        def share(rows: Rows | slice, deviations: float) -> float:
            """The pooled excess over what is allowed, moved by some standard errors."""
            total = weights[rows] @ allowed[rows]
            return weights[rows] @ excess[rows] / total + deviations / np.sqrt(total)

        is_european = all(share(rows, -3) < 1 for rows in tickers)
        if interest[book.smile[quotes]].max() > 2 * _SLOPE_TOLERANCE:
            is_european = is_european and len(smiles) > 0 and share(slice(None), 2) < 1
    if not is_european:
        names = listing(dict.fromkeys(book.tickers[np.unique(book.smile[quotes])]))
        raise InputError(
            f"The file does not say whether options on {names} are European or American, and "
            "put-call parity at the rate given does not show them to be European. Give --exercise "
            "european or --exercise american."
        )
