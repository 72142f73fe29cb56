"""What a calibration needs of a market, however the market was made."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from elvjax.errors import InputError, listing
from elvjax.market.market import Market, Slice


def checked_slices(market: Market) -> list[Slice]:
    """Refuse a market that cannot be calibrated, and else sort its slices.

    They come by ticker, members first, and by rising expiry.
    """
    if not market.members:
        raise InputError("The market has no members. Give their quotes and weights.")
    rows = {ticker: row for row, ticker in enumerate((*market.members, *market.indices))}
    named = {part.ticker for part in market.slices}.union(*market.indices.values(), rows)
    if bad := [name for name in sorted(named) if not 0 < market.spots.get(name, 0.0) < np.inf]:
        raise InputError(f"There is no positive spot for {listing(bad)}. Give one.")
    if bare := rows.keys() - {part.ticker for part in market.slices}:
        raise InputError(f"There are no quotes for {listing(sorted(bare))}. Add them.")
    for index, shares in market.indices.items():
        counts = np.array(list(shares.values()), float)
        if not (np.all(np.isfinite(counts) & (counts >= 0)) and counts.any()):
            raise InputError(f"The index {index} needs members with positive shares. Correct them.")

    slices = sorted(market.slices, key=lambda part: (rows[part.ticker], part.years))
    for part in slices:
        numbers = np.concatenate([part.strikes, part.vols, [part.years, part.forward]])
        if not (
            0 < len(part.vols) == len(part.strikes) and 0 < numbers.min() <= numbers.max() < np.inf
        ):
            raise InputError(
                f"{part.ticker} {part.label}: give a positive expiry and forward, and a positive "
                "vol at each of some positive strikes."
            )
    for early, late in itertools.pairwise(slices):
        if (early.ticker, early.years) == (late.ticker, late.years):
            raise InputError(f"{late.ticker} has the expiry {late.label} twice. Merge the two.")
    return slices


def quote_order(market: Market, ordered: Sequence[Slice]) -> Int[np.ndarray, " quote"]:
    """Return the indices that sort `market.vols` into the order of the `ordered` slices."""
    ends = np.cumsum([len(part.vols) for part in market.slices])
    places = {
        (part.ticker, part.years): np.arange(end - len(part.vols), end)
        for part, end in zip(market.slices, ends, strict=True)
    }
    return np.concatenate([places[part.ticker, part.years] for part in ordered])
