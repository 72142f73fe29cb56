"""A book's profit and loss under scenarios."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from elvjax.errors import unknown
from elvjax.printing import Column, Tabular
from elvjax.risk.book import Book

_MOST_TRADES_SHOWN = 6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ProfitAndLoss(Tabular):
    """The change in each trade's value in each scenario.

    `book` holds every trade's price today, or why it has none. `pnl` has a row for each of
    `trades`, which are those that have a price. `result["id"]` gives one row, by scenario.
    """

    book: Book
    scenarios: tuple[str, ...]
    pnl: Float[np.ndarray, "trade scenario"]

    @property
    def trades(self) -> tuple[str, ...]:
        return tuple(entry.id for entry in self.book if entry.price)

    @property
    def total(self) -> Float[np.ndarray, " scenario"]:
        return self.pnl.sum(axis=0)

    @property
    def errors(self) -> dict[str, str]:
        return self.book.errors

    def __getitem__(self, trade: str) -> dict[str, float]:
        if trade not in self.trades:
            raise unknown("priced trade", trade, self.trades)
        trade = self.book[trade].id  # this refuses an id that several trades have
        return dict(zip(self.scenarios, self.pnl[self.trades.index(trade)].tolist(), strict=True))

    def caption(self) -> str:
        return f"Profit and loss: {self.book.caption()}, worth {self.book.value:.8g} today"

    def columns(self) -> list[Column]:
        """A row for each scenario. Of a large book, the trade that loses most stands for all."""
        trades = self.trades
        columns = [Column("scenario", self.scenarios), Column("total", self.total, "z.6g")]
        if len(trades) <= _MOST_TRADES_SHOWN:
            return columns + [
                Column(trade, row, "z.6g") for trade, row in zip(trades, self.pnl, strict=True)
            ]
        worst = Column("worst trade", [trades[row] for row in self.pnl.argmin(axis=0)])
        return [*columns, worst, Column("its pnl", self.pnl.min(axis=0), "z.6g")]

    def details(self) -> "ProfitAndLossDetails":
        """The table with a row for each scenario and trade."""
        return ProfitAndLossDetails(self)

    def to_frame(self) -> Any:
        """A pandas data frame with the columns scenario, id, value and pnl, and any errors."""
        return self.details().to_frame()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ProfitAndLossDetails(Tabular):
    result: ProfitAndLoss

    def columns(self) -> list[Column]:
        """A trade without a price keeps its rows, and the table then has a column of errors."""
        result, entries = self.result, list(self.result.book)
        today = np.array([entry.price.value if entry.price else np.nan for entry in entries])
        pnl = np.full((len(result.scenarios), len(entries)), np.nan)
        pnl[:, [bool(entry.price) for entry in entries]] = result.pnl.T
        errors = np.tile([entry.error or "" for entry in entries], len(pnl))
        return [
            Column("scenario", np.repeat(result.scenarios, len(entries))),
            Column("id", np.tile([entry.id for entry in entries], len(pnl))),
            Column("value", (pnl + today).ravel(), ".8g"),
            Column("pnl", pnl.ravel(), "z.6g"),
            *([Column("error", errors)] if result.errors else []),
        ]
