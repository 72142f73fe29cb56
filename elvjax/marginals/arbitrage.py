"""Naming the quotes that no arbitrage-free surface can meet.

In units of the forward, a call's price is a falling convex function of the strike that starts at 1,
and it rises with the expiry. So it is at most the lower convex hull of the offers at its own and
all later expiries. A bid above that hull can be sold against the offers that span it at a profit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from elvjax.errors import Notice, listing
from elvjax.marginals.surface_fit import surface_rows
from elvjax.market.market import Slice
from elvjax.market.weighting import within_reach

# Every bid and offer is widened by this much vol, for rounding and for doubt about the forward.
_SLACK = 1.25e-3


class ArbitrageQuote(NamedTuple):
    """A quote in a "butterfly" or "calendar" arbitrage, which the fit misses by `miss` in vol.

    `against` is the other expiry of a calendar arbitrage, and the quote's own for a butterfly.
    """

    ticker: str
    expiry: str
    strike: float
    kind: str
    miss: float
    against: str


class _Offer(NamedTuple):
    """A call's strike and price over the forward, and the row and column of its quote."""

    strike: float
    price: float
    row: int
    column: int


_SHARE = _Offer(0.0, 1.0, -1, -1)


def quotes_in_arbitrage(
    slices: Sequence[Slice], fitted: Sequence[Float[np.ndarray, " _"]]
) -> list[ArbitrageQuote]:
    """The quotes that hold an arbitrage beyond their spreads, the worst first.

    An arbitrage takes two or three quotes. Those named are the ones that the `fitted` vols leave
    outside their spreads, since the fit has weighed each against all its neighbours.
    """
    found = []
    for rows in surface_rows(slices):
        parts = [slices[at] for at in rows]
        misses = [_misses(slices[at], fitted[at]) for at in rows]
        if max(miss.max() for miss in misses) <= _SLACK:
            continue
        for (row, column), other in _conflicts(parts).items():
            part, miss = parts[row], float(misses[row][column])
            if miss > _SLACK:
                strike = float(part.strikes[column])
                kind, against = "butterfly" if other == row else "calendar", parts[other].label
                found.append(ArbitrageQuote(part.ticker, part.label, strike, kind, miss, against))
    return sorted(found, key=lambda quote: -quote.miss)


def arbitrage_warnings(quotes: Sequence[ArbitrageQuote]) -> list[Notice]:
    """A warning for each kind of arbitrage, which names the quotes by expiry."""
    warnings = []
    for kind in ("calendar", "butterfly"):
        by_smile: dict[tuple[str, str], list[ArbitrageQuote]] = {}
        for quote in quotes:
            if quote.kind == kind:
                by_smile.setdefault((quote.ticker, quote.expiry), []).append(quote)
        if named := list(map(_named, by_smile.values())):
            message = (
                f"{kind.capitalize()} arbitrage in the quotes, beyond their spreads: "
                f"{listing(named)}. The fit passes them by. Check those quotes."
            )
            warnings.append(Notice(message, (ticker for ticker, _ in by_smile)))
    return warnings


def _named(quotes: Sequence[ArbitrageQuote]) -> str:
    """Some quotes of one smile in words, with the expiry that the first of them conflicts with."""
    first = quotes[0]
    against = f" (against {first.against})" if first.kind == "calendar" else ""
    return f"{first.ticker} {first.expiry} {_struck([one.strike for one in quotes])}{against}"


def _struck(strikes: Sequence[float]) -> str:
    if len(strikes) > 2:
        return f"at {len(strikes)} strikes from {min(strikes):g} to {max(strikes):g}"
    return "at " + " and ".join(f"{strike:g}" for strike in sorted(strikes))


def _spread(part: Slice) -> tuple[np.ndarray, np.ndarray]:
    """The bid and ask vols. A quote without a spread has its mid for both."""
    return np.fmin(part.bid_vols, part.vols), np.fmax(part.ask_vols, part.vols)


def _misses(part: Slice, fitted: Float[np.ndarray, " quote"]) -> Float[np.ndarray, " quote"]:
    """How far each fitted vol lies outside its spread. It is negative inside."""
    bids, asks = _spread(part)
    return np.where(within_reach(part), np.maximum(bids - fitted, fitted - asks), 0.0)


def _calls(part: Slice, vols: Float[np.ndarray, " quote"]) -> Float[np.ndarray, " quote"]:
    """Black's undiscounted calls over the forward."""
    width = np.maximum(vols, 1e-8) * np.sqrt(part.years)
    score = width / 2 - part.log_moneyness / width
    return ndtr(score) - part.strikes / part.forward * ndtr(score - width)


def _conflicts(parts: Sequence[Slice]) -> dict[tuple[int, int], int]:
    """Find the quotes of one ticker that take part in an arbitrage, and the slice against each.

    The keys are a slice's place in `parts` and a quote's place in that slice. Going from the last
    expiry back, each bid is compared with the lower convex hull of its own and later asks.
    """
    conflicts: dict[tuple[int, int], int] = {}
    later: list[_Offer] = []
    for row, part in reversed(list(enumerate(parts))):
        low, high = _spread(part)
        bids, asks = _calls(part, low - _SLACK), _calls(part, high + _SLACK)
        strikes, used = part.strikes / part.forward, within_reach(part)
        own = [_Offer(strikes[at], asks[at], row, at) for at in np.flatnonzero(used).tolist()]
        hull = _lower_hull(own + later)
        corners, prices = np.array([offer[:2] for offer in hull]).T
        for at in np.flatnonzero(used & (bids > np.interp(strikes, corners, prices) + 1e-12)):
            above = int(np.searchsorted(corners, strikes[at]))
            exact = above < len(hull) and corners[above] == strikes[at]
            bought = [one for one in hull[above - 1 + exact : above + 1] if one is not _SHARE]
            last = max((offer.row for offer in bought), default=row)
            for place in [(row, int(at)), *((offer.row, offer.column) for offer in bought)]:
                conflicts.setdefault(place, last if place[0] == row else row)
        later = hull[1:]
    return conflicts


def _lower_hull(offers: Sequence[_Offer]) -> list[_Offer]:
    """The corners of the highest falling convex curve under the offers, by a monotone chain.

    It starts from the stock itself, which is a call with a strike of 0 and a price of 1.
    """
    hull = [_SHARE]
    for offer in sorted(offers):
        if offer.price >= hull[-1].price:
            continue
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-2], offer):
            hull.pop()
        hull.append(offer)
    return hull


def _slope(left: _Offer, right: _Offer) -> float:
    return (right.price - left.price) / (right.strike - left.strike)
