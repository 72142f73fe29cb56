"""A price's risk to each quote, and the uncertainty that the quotes' spreads leave in it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.market.market import Slice
from elvjax.printing import Column, Tabular
from elvjax.programs.tracing import array_library, scatter_add

VOL_POINT = 0.01


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QuoteRisk(Tabular):
    """The change in a price per vol point added to each quote, a row for each.

    `vega` refits the whole model. `kernel_fixed` refits the smiles alone, so it is 0 for an index.
    """

    tickers: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    expiries: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    strikes: Float[ArrayLike, "*batch quote"]
    vega: Float[ArrayLike, "*batch quote"]
    kernel_fixed: Float[ArrayLike, "*batch quote"]

    @staticmethod
    def of(slices: Sequence[Slice], vega: Any, kernel_fixed: Any) -> "QuoteRisk":
        """The table for quotes that stand end to end in the order of `slices`."""
        tickers = tuple(part.ticker for part in slices for _ in range(len(part.strikes)))
        expiries = tuple(part.label for part in slices for _ in range(len(part.strikes)))
        strikes = np.concatenate([part.strikes for part in slices])
        return QuoteRisk(tickers, expiries, strikes, vega, kernel_fixed)

    def by_ticker(self, kernel_fixed: bool = False) -> dict[str, Any]:
        return self._summed(self.tickers, kernel_fixed)

    def by_expiry(self, kernel_fixed: bool = False) -> dict[tuple[str, str], Any]:
        """Keyed by ticker and expiry."""
        return self._summed(list(zip(self.tickers, self.expiries, strict=True)), kernel_fixed)

    def columns(self) -> list[Column]:
        return [
            Column("ticker", self.tickers),
            Column("expiry", self.expiries),
            Column("strike", self.strikes),
            Column("vega", self.vega),
            Column("kernel fixed", self.kernel_fixed),
        ]

    def _summed(self, keys: Sequence[Any], kernel_fixed: bool) -> dict[Any, Any]:
        rows: dict[Any, list[int]] = {}
        for row, key in enumerate(keys):
            rows.setdefault(key, []).append(row)
        values: Any = self.kernel_fixed if kernel_fixed else self.vega
        return {key: values[..., np.array(own)].sum(axis=-1) for key, own in rows.items()}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExpiryRisk(Tabular):
    """The change in a price per vol point added to all of one ticker's quotes at one expiry."""

    tickers: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    expiries: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    vega: Float[ArrayLike, "*batch slice"]

    @staticmethod
    def of(slices: Sequence[Slice], vega: Any) -> "ExpiryRisk":
        """The table for the vegas of quotes that stand end to end in the order of `slices`."""
        owners = np.repeat(np.arange(len(slices)), [len(part.strikes) for part in slices])
        tickers, expiries = zip(*((part.ticker, part.label) for part in slices), strict=True)
        return ExpiryRisk(tickers, expiries, scatter_add((len(slices),), owners, vega))

    def columns(self) -> list[Column]:
        names = Column("ticker", self.tickers), Column("expiry", self.expiries)
        return [*names, Column("vega", self.vega, ".5g")]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PriceUncertainty:
    """How far a price can move, to first order, while every quote stays inside its spread.

    With v_q the price's derivative in quote q, `down` and `up` are the least and the greatest sum
    of v_q (x_q - vol_q) over all x_q between bid and ask: each quote goes to its worse side at
    once. `std` is the standard deviation if the x_q are independent and uniform, the root of the
    sum of (v_q (ask_q - bid_q))^2 / 12. Quotes that lack a bid or an ask are held, and `covered` is
    the share of the sum of |v_q| that lies on the others.
    """

    down: Any
    up: Any
    std: Any
    covered: Any

    def __str__(self) -> str:
        down, up, std, covered = (np.mean(x) for x in jax.tree.leaves(self))
        text = f"inside the quotes' spreads it can move by {down:+.5g} to {up:+.5g} (std {std:.4g})"
        if covered < 0.995:
            text += f"; only {covered:.0%} of its vega is to quotes that have a spread"
        return text


def price_uncertainty(
    slices: Sequence[Slice], vega: Float[ArrayLike, " quote"]
) -> PriceUncertainty | None:
    """The uncertainty of a price with this vega per vol point. None if no quote has a spread."""
    vols, bids, asks = np.hstack([(part.vols, part.bid_vols, part.ask_vols) for part in slices])
    quoted = asks >= bids
    if not quoted.any():
        return None
    below = np.where(quoted, np.minimum(bids - vols, 0.0), 0.0) / VOL_POINT
    above = np.where(quoted, np.maximum(asks - vols, 0.0), 0.0) / VOL_POINT
    xp = array_library(vega)
    at_bid, at_ask, sizes = vega * below, vega * above, xp.abs(vega)
    return PriceUncertainty(
        down=xp.minimum(at_bid, at_ask).sum(),
        up=xp.maximum(at_bid, at_ask).sum(),
        std=xp.sqrt(xp.sum((at_ask - at_bid) ** 2) / 12),
        covered=1 - xp.sum(sizes * ~quoted) / xp.maximum(sizes.sum(), 1e-300),
    )
