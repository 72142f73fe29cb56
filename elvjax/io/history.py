"""Closing prices: a column for each ticker, or a row for each date and ticker."""

import numpy as np

from elvjax.errors import InputError
from elvjax.io.columns import HISTORY
from elvjax.io.dates import date_readings
from elvjax.io.limits import check_limit
from elvjax.io.sheets import Dialect, Source
from elvjax.io.table import Table, best_table
from elvjax.market.history import History


def read_history(
    source: Source, *, date_order: str | None = None, decimal: str | None = None
) -> History:
    """The closes in a file or a data frame, by rising date. An empty cell is a missing close."""
    if isinstance(source, History):
        return source
    return history_in(best_table(source, HISTORY, Dialect(date_order, decimal)))


def date_column(table: Table) -> int | None:
    """The column named as the date, or else one of the first two that starts with a date."""
    named = table.match({"date": HISTORY["date"]}).get("date")
    if named is not None or not len(table):
        return named
    return next((at for at, cell in enumerate(table.cells[0, :2]) if date_readings(cell)), None)


def history_in(table: Table) -> History:
    table = table.without_total()
    if not len(table):
        raise InputError(f"{table.name} has no closes under its header. Add a row for each day.")
    when = date_column(table)
    if when is None:
        raise table.lacks("date", "A history has a date, then one column of closes per ticker.")
    days = np.array(table.dates(when), dtype="datetime64[D]")
    table.refuse(np.isnat(days), when, "is not a date. Give every row one.")
    columns = table.match(HISTORY)
    if "close" in columns and "ticker" in columns:
        tickers, names = np.unique(table.texts(columns["ticker"]), return_inverse=True)
        table.refuse(tickers[names] == "", columns["ticker"], "is not a ticker. Fill it in.")
        names, values = names[:, None], _closes(table, columns["close"])[:, None]
    else:
        held = [at for at, heading in enumerate(table.header) if heading and at != when]
        held = [at for at in held if not table.is_text(at)]
        if not held:
            raise table.lacks("ticker's", "Add one column of closes per ticker.")
        tickers = np.array(distinct_tickers([table.header[at] for at in held], table.name))
        names = np.arange(len(held))[None, :]
        values = np.column_stack([_closes(table, at) for at in held])
    check_limit("names", len(tickers), table.name)
    dates, rows = np.unique(days, return_inverse=True)
    check_limit("cells", len(dates) * len(tickers), table.name)
    closes = np.full((len(dates), len(tickers)), np.nan)
    closes[rows[:, None], names] = values
    clash = ~np.isnan(values) & (closes[rows[:, None], names] != values)
    table.refuse(clash.any(axis=1), when, "comes again with another close. Keep one of the rows.")
    return History(tuple(tickers.tolist()), tuple(dates.tolist()), closes)


def distinct_tickers(tickers: list[str], place: str) -> list[str]:
    seen = set()
    for ticker in tickers:
        if ticker.upper() in seen:
            raise InputError(f"{place} lists {ticker} twice. Keep one.")
        seen.add(ticker.upper())
    return tickers


def _closes(table: Table, column: int) -> np.ndarray:
    closes = table.numbers(column)
    cure = "is not a positive price. Give closes, not returns, and leave a missing one empty."
    table.refuse(closes <= 0, column, cure)
    return closes
