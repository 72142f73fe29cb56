"""Who is in a market: members, indices, and their spots, shares and yields."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from elvjax.errors import InputError, listing, warn
from elvjax.market.holdings import Holding, Holdings
from elvjax.market.tickers import Tickers

DEFAULT_LEVEL = 100.0
# Closes of an index and of its members are seldom of the same instant.
_LEVEL_TOLERANCE = 0.002
_SPOT_TOLERANCE = 0.02
# Weights must cover this much of an index. A total above the second number is in percent.
_LEAST_WHOLE, _LEAST_PERCENT = 0.9, 15


@dataclass(frozen=True)
class Universe:
    """A market's tickers, with their spots, stated yields and sectors, and each index's shares.

    `spots` holds the members, then the indices. `assumed` are the indices whose spot no file gave,
    so that it is the sum of their members.
    """

    spots: dict[str, float]
    indices: dict[str, dict[str, float]]
    yields: dict[str, float]
    assumed: frozenset[str] = frozenset()
    sectors: dict[str, str] = field(default_factory=dict)

    @property
    def members(self) -> list[str]:
        return [ticker for ticker in self.spots if ticker not in self.indices]

    def of(self, tickers: Iterable[str]) -> "Universe":
        """The part with these tickers, which must hold all the members of any index among them."""
        kept = frozenset(tickers)

        def part(by_ticker: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in by_ticker.items() if name in kept}

        spots, indices, yields = part(self.spots), part(self.indices), part(self.yields)
        return Universe(spots, indices, yields, self.assumed & kept, part(self.sectors))

    def value_shares(self, index: str) -> dict[str, float]:
        """Each member's share of an index's gross value."""
        values = {name: abs(n) * self.spots[name] for name, n in self.indices[index].items()}
        total = sum(values.values())
        return {name: value / total for name, value in values.items()}


def respelled(holdings: Holdings, names: Mapping[str, str]) -> Holdings:
    """The holdings with their tickers renamed by `names`."""
    rows = (replace(row, ticker=names.get(row.ticker, row.ticker)) for row in holdings.rows)
    return replace(holdings, rows=tuple(rows))


def in_one_spelling(files: Mapping[str, Holdings], indices: Sequence[str]) -> dict[str, Holdings]:
    """Respell the weights files so that each ticker has one spelling: the first that was seen."""
    seen, spelled = list(indices), {}
    for key, holdings in files.items():
        known = Tickers(seen)
        own = {row.ticker.upper() for row in holdings.rows}
        names = {
            row.ticker: found
            for row in holdings.rows
            if (found := known.find(row.ticker))
            and (found.upper() == row.ticker.upper() or found.upper() not in own)
        }
        spelled[key] = respelled(holdings, names)
        seen += [row.ticker for row in holdings.rows if row.ticker not in names]
    return spelled


def held(holdings: Holdings, indices: Sequence[str]) -> list[Holding]:
    """The rows that are members: not an index, nor a row that only gives a spot and no size."""
    return [
        row
        for row in holdings.rows
        if row.ticker not in indices
        and (not holdings.sized or row.shares is not None or row.weight is not None)
    ]


def build_universe(
    files: Mapping[str, Holdings],
    indices: Sequence[str],
    members: Sequence[str],
    told_spots: Mapping[str, float],
    quoted_spots: Mapping[str, float],
    quoted_yields: Mapping[str, float],
) -> Universe:
    """Settle each ticker's spot, yield and sector, and each index's shares.

    `files` are the weights by index. A spot comes from the user, else the quotes, else the weights.
    """
    rows = [row for holdings in files.values() for row in holdings.rows]
    known = {row.ticker: row.spot for row in reversed(rows) if row.spot is not None}
    known |= {**quoted_spots, **told_spots}
    stated = [(r.ticker, r.spot) for r in rows if r.spot] + list(quoted_spots.items())
    if apart := {name for name, spot in stated if abs(spot / known[name] - 1) > _SPOT_TOLERANCE}:
        warn(
            f"The spots given for {listing(sorted(apart))} differ by over {_SPOT_TOLERANCE:.0%}; "
            "used --spot, else the quotes'. Check that the files are of one day."
        )
    for holdings in files.values():
        known |= _spots_from_weights(holdings, known)
    if missing := [name for name in members if name not in known]:
        raise InputError(
            f"There is no spot for {listing(missing)}. Add a spot column to the weights or the "
            f"quotes, or give --spot {missing[0]}=PRICE."
        )
    spots = {name: known[name] for name in members}
    shares = {}
    for index in indices:
        shares[index] = _shares(index, files[index], indices, known)
        value = sum(count * known[name] for name, count in shares[index].items())
        spots[index] = known.get(index, value)
        if abs(value / spots[index] - 1) > _LEVEL_TOLERANCE:
            warn(
                f"The members of {index} add up to {value:,.2f}, {value / spots[index] - 1:+.2%} "
                f"from its spot of {spots[index]:,.2f}. Check {files[index].name} for a missing "
                "member, an old divisor or a split."
            )
    yields = dict(quoted_yields)
    yields.update({r.ticker: r.dividend_yield for r in rows if r.dividend_yield is not None})
    labels = {row.ticker: row.sector for row in reversed(rows) if row.sector}
    sectors = {name: labels[name] for name in members if name in labels}
    return Universe(spots, shares, yields, frozenset(indices) - known.keys(), sectors)


def _spots_from_weights(holdings: Holdings, known: Mapping[str, float]) -> dict[str, float]:
    """The spots that are not `known`, from a fund's sheet that has both weights and shares.

    Weight over shares is the price divided by the fund's value, which the known spots give.
    """
    prices = {
        row.ticker: row.weight / row.shares for row in holdings.rows if row.weight and row.shares
    }
    scales = [known[name] / price for name, price in prices.items() if name in known]
    if (
        holdings.converted
        or not scales
        or prices.keys() <= known.keys()
        or min(prices.values()) <= 0
    ):
        return {}
    scale = statistics.median(scales)
    spots = {name: scale * price for name, price in prices.items() if name not in known}
    warn(f"The spots of {listing(spots)} were worked out from their weights and shares.")
    return spots


def _check_whole(holdings: Holdings, rows: Sequence[Holding]) -> None:
    """Refuse weights that are plainly the largest few of an index. Equal ones are just ratios."""
    weights = [row.weight for row in rows if row.weight is not None]
    total = sum(weights)
    share = total / 100 if total > _LEAST_PERCENT else total
    if (
        holdings.weighted
        and len(set(weights)) > 1
        and min(weights) >= 0
        and 0 < share < _LEAST_WHOLE
    ):
        raise InputError(
            f"The weights in {holdings.name} add up to {total:.6g}, so they cover only {share:.0%} "
            "of the index. Add the other members or, if these are all, scale them to add up to 100."
        )


def _shares(
    index: str,
    holdings: Holdings,
    indices: Sequence[str],
    spots: Mapping[str, float],
) -> dict[str, float]:
    """An index's shares by member. Weights, or a fund's own shares, are scaled to its level."""
    rows = held(holdings, indices)
    if not holdings.sized or not rows:
        raise InputError(
            f"{holdings.name} gives no shares or weights for the members of {index}. "
            "Add a column named shares, or weight for shares of value."
        )
    _check_whole(holdings, rows)
    if counted := not holdings.converted and all(row.shares is not None for row in rows):
        values = {row.ticker: (row.shares or 0.0) * spots[row.ticker] for row in rows}
    elif all(row.weight is not None for row in rows):
        values = {row.ticker: row.weight or 0.0 for row in rows}
    else:
        row = next(row for row in rows if row.shares is None)
        raise InputError(f"{row.place}: {row.ticker} has no shares, as others do. Fill them in.")
    total = sum(values.values())
    if not 0 < total < math.inf:
        raise InputError(
            f"The members of {index} in {holdings.name} are worth {total:g} together. "
            "An index must be positive: check the signs of the shares."
        )
    level = spots.get(index, DEFAULT_LEVEL)
    # Shares beside weights may still be the index's own; a fund's are millions of times more.
    if counted and not (holdings.of_fund and total > 1000 * level):
        return {row.ticker: row.shares or 0.0 for row in rows}
    if counted:
        warn(
            f"The fund's shares in {holdings.name} were scaled to {index} at {level:,.2f}.",
            routine=True,
        )
    elif total < 1000 and min(abs(total - 1), abs(total / 100 - 1)) > _LEVEL_TOLERANCE:
        warn(
            f"The weights in {holdings.name} add up to {total:.6g}, not to 1 or 100. "
            "They were scaled to make up the whole index: check for a missing member."
        )
    return {name: value / total * level / spots[name] for name, value in values.items()}
