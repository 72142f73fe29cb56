"""Files of cash dividends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from elvjax.errors import listing, warn
from elvjax.io.hints import Hints
from elvjax.io.pipeline import Kind, plain, read_one
from elvjax.io.schemas import DIVIDENDS
from elvjax.io.tables.fields import parsed, parsed_years
from elvjax.io.tables.guess import lacks, require_columns
from elvjax.io.tables.numbers import is_percent
from elvjax.io.tables.sheets import Source
from elvjax.io.tables.table import Table
from elvjax.io.tables.units import expiry_field
from elvjax.market.dividends import Dividends
from elvjax.market.tickers import Tickers


class DividendRows(NamedTuple):
    """A table without its total, and each row's ticker, which may be empty, and cash per share."""

    table: Table
    tickers: Shaped[np.ndarray, " row"]
    amounts: Float[np.ndarray, " row"]


def read_dividends(source: Source, tickers: list[str], hints: Hints) -> dict[str, Dividends]:
    """The cash dividends still to come, for those of `tickers` that the source lists."""
    if source is None:
        return {}
    table, named, amounts = read_one(source, DIVIDEND_FILES, hints).settled()
    if "ticker" not in table.columns and len(tickers) > 1:
        raise lacks(table, "ticker")
    spelled = named.tolist() if "ticker" in table.columns else tickers * len(table)
    years, known = parsed_years(table, expiry_field(table) or "", hints.date), Tickers(tickers)
    rows: dict[str, list[int]] = {}
    for row in np.argsort(years):
        if ticker := known.find(spelled[row]):
            rows.setdefault(ticker, []).extend([row] if years[row] > 0 else [])
    if others := [ticker for ticker in dict.fromkeys(spelled) if not known.find(ticker)]:
        warn(f"Ignored the dividends of {listing(others)}: not in the market.")
    return {ticker: Dividends(years[at], amounts[at]) for ticker, at in rows.items()}


def _rows(table: Table) -> DividendRows:
    require_columns(table := table.without_total())
    for name in table.columns:
        table.use(name)
    column = table.columns["amount"]
    table.refuse(table.test(column, is_percent), column, "is no cash per share. Correct it.")
    return DividendRows(table, parsed(table, "ticker"), parsed(table, "amount"))


DIVIDEND_FILES = Kind(DIVIDENDS, [plain(DIVIDENDS)], _rows)
