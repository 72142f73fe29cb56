"""A book's risk, added up over its trades."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from elvjax.printing import Column, Tabular
from elvjax.risk.greeks import Greeks
from elvjax.risk.quotes import ExpiryRisk


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class BookRisk(Tabular):
    """The sums by ticker, of the Greeks that were taken, over the trades that have a price.

    `delta` is in shares, and `cash_delta` is that times the spot. `vega` is per vol point, and
    `vega_by_expiry` splits it by the quotes' expiries, for a model that has quotes.
    """

    delta: dict[str, float]
    cash_delta: dict[str, float]
    vega: dict[str, float]
    vega_by_expiry: dict[str, dict[str, float]]

    @staticmethod
    def of(trades: Sequence[Greeks], spots: Mapping[str, float]) -> "BookRisk":
        delta = _summed(greeks.delta for greeks in trades)
        tables: list[ExpiryRisk] = [one.vega_by_expiry for one in trades if one.vega_by_expiry]
        by_expiry: dict[str, dict[str, float]] = {}
        if tables:
            totals = np.array([table.vega for table in tables]).sum(axis=0).tolist()
            for ticker, expiry, vega in zip(
                tables[0].tickers, tables[0].expiries, totals, strict=True
            ):
                if vega:
                    by_expiry.setdefault(ticker, {})[expiry] = vega
        cash = {ticker: shares * spots[ticker] for ticker, shares in delta.items()}
        return BookRisk(delta, cash, _summed(greeks.vega for greeks in trades), by_expiry)

    def columns(self) -> list[Column]:
        """A row for each ticker that has any risk, and a column of vegas for each expiry."""
        tickers = list(dict.fromkeys([*self.delta, *(t for t, x in self.vega.items() if x)]))
        tables = {"delta": self.delta, "cash_delta": self.cash_delta, "vega": self.vega}
        for ticker in sorted(self.vega_by_expiry, key=lambda t: -len(self.vega_by_expiry[t])):
            for expiry, vega in self.vega_by_expiry[ticker].items():
                tables.setdefault(f"vega {expiry}", {})[ticker] = vega
        return [Column("ticker", tickers)] + [
            Column(name, [table.get(ticker) for ticker in tickers], ".5g")
            for name, table in tables.items()
            if table
        ]


def _summed(tables: Iterable[Mapping[str, float] | None]) -> dict[str, float]:
    total: dict[str, float] = {}
    for table in tables:
        for ticker, value in (table or {}).items():
            total[ticker] = total.get(ticker, 0.0) + float(value)
    return total
