"""Closing prices: a column for each ticker, a row for each date and ticker, or a file for each."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from elvjax.errors import InputError, warn
from elvjax.io.hints import Hints
from elvjax.io.limits import check_limit
from elvjax.io.pipeline import Kind, plain, read_all
from elvjax.io.quotes.titles import named_ticker
from elvjax.io.reference.history_layouts import (
    a_column_a_ticker,
    close_names,
    date_column,
    joined_headers,
    only_adjusted,
    two_headers,
)
from elvjax.io.schemas import HISTORY
from elvjax.io.tables.columns import spellings
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.fields import parsed
from elvjax.io.tables.guess import lacks
from elvjax.io.tables.numbers import is_broken, is_not_available, to_text
from elvjax.io.tables.sheets import Source
from elvjax.io.tables.table import Table
from elvjax.market.chain import factorize, groups
from elvjax.market.history import History

_OF_A_DAY = {name for field in ("open", "high", "low", "volume") for name in HISTORY.names[field]}
# What download sites add to a ticker in a file's name: aapl_us_d.csv, AAPL Historical Data.csv.
_NAME_NOISE = re.compile(
    r"(\.(csv|txt|tsv|gz|zip|xlsx?|ods|parquet))+$|\s*\(\d+\)|([._]us)?_[dwm](?=\.)|\.us(?=\.|$)"
    r"|[\s_-]*(?<![a-z])(historical|history|data|stock|prices?|quotes|daily|closes?|1d|\d+y|max"
    r"|yahoo|stooq|nasdaq){1,3}(?![a-z])(?<!^max)|[\s_-]+(\d{4}-\d\d-\d\d|\d{6,})",
    re.IGNORECASE,
)


class Closes(NamedTuple):
    """One ticker's closes, from some `rows` of a table whose dates are in the column `dates`."""

    ticker: str
    days: Shaped[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    table: Table
    dates: int
    rows: np.ndarray


def read_history(source: Source, hints: Hints | None = None) -> History:
    """The closes in a source, by rising date. An empty cell is a missing close.

    The source may also be a folder or a list with a file for each ticker, or a dict by ticker.
    """
    if isinstance(source, History):
        return source
    if isinstance(source, Mapping):
        named = list(source.items())
    else:
        named = [("", one) for one in (source if isinstance(source, list | tuple) else [source])]
    return read_histories(named, hints or Hints())


def read_closes(source: Source, hints: Hints | None = None) -> History:
    """As `read_history`, for the closes that fix a contract. Those are never adjusted."""
    return read_history(source, replace(hints or Hints(), unadjusted=True))


def read_histories(named: Sequence[tuple[str, Source]], hints: Hints) -> History:
    """The closes in several sources, each with the ticker whose closes it holds, or with ""."""
    found = [
        closes
        for ticker, source in named
        for reading in read_all(source, HISTORY_FILES, replace(hints, ticker=str(ticker)))
        for closes in reading.settled()
    ]
    if unnamed := [closes.table.name for closes in found if not closes.ticker]:
        raise InputError(
            f"{unnamed[0]} holds one stock's closes, but does not say whose. Name the file after "
            "its ticker, or give --history TICKER=FILE."
        )
    return joined(found)


def _closes_in(table: Table) -> Iterator[Closes]:
    """Each ticker's closes in a table, whether it has a column for each or a row for each close."""
    table, ticker = table.without_total(), table.hints.ticker
    if not len(table):
        raise InputError(f"{table.name} has no closes under its header. Add a row for each day.")
    when = date_column(table)
    if when is None or date_readings(table.header[when], serials=False):
        raise lacks(table, "date")
    if len(table) > 1 and re.fullmatch(r"\d\d?:\d\d", to_text(table.cells[0, when])):
        warn(f"{table.place(0)} has a time and no date, as a day still open does: left out.")
        table = table.select(np.arange(1, len(table)))
    days = np.array(table.dates(when), dtype="datetime64[D]")
    table.refuse(np.isnat(days), when, "is not a date. Give every row one.")
    columns, rows = (
        table.match({"ticker": HISTORY.names["ticker"], "close": close_names(table.hints)}),
        np.arange(len(table)),
    )
    if "close" not in columns and table.match({"close": HISTORY.names["close"]}):
        raise only_adjusted(table.name)
    if "close" in columns and "ticker" in columns:
        # Stooq marks an American stock as AAPL.US.
        spelled = np.array([name.removesuffix(".US") for name in parsed(table, "ticker")], object)
        (values,), (names, codes) = _prices(table, [columns["close"]]), factorize(spelled)
        for name, own in sorted(zip(names, groups(codes), strict=True), key=lambda pair: pair[0]):
            name = ticker if ticker and len(names) == 1 else name
            yield Closes(name, days[own], values[own], table, when, own)
        return
    held = [at for at, heading in enumerate(table.header) if heading and at != when]
    held = [at for at in held if not table.is_text(at)]
    if "close" in columns and _is_one_stock([table.header[at] for at in held]):
        held, names = [columns["close"]], [ticker or _ticker_of(table)]
    elif ticker and len(held) == 1:
        names = [ticker]
    elif held:
        names = distinct_tickers([table.header[at] for at in held], table.name)
    else:
        raise lacks(table, "close")
    for name, values in zip(names, _prices(table, held), strict=True):
        if len(names) > 1 and np.isnan(values).all():
            warn(f"{table.name} has no closes of {name}: left out.")
        else:
            yield Closes(name, days, values, table, when, rows)


def _is_one_stock(headings: list[str]) -> bool:
    """Whether the columns are a day's figures. OPEN and LOW are also the tickers of stocks."""
    keys = [spellings(heading)[-1] for heading in headings]
    return 2 * sum(key in _OF_A_DAY or key in HISTORY.names["close"] for key in keys) > len(
        keys
    ) or (len(_OF_A_DAY.intersection(keys)) > 2)


def _ticker_of(table: Table) -> str:
    """The ticker in a title, else in the name of the sheet or of the file; or nothing."""
    names = (_NAME_NOISE.sub("", label).strip(" _-") for label in table.sheet.labels)
    named = (name for name in names if not re.fullmatch(r"(sheet|tabelle|feuil)? ?\d?", name, re.I))
    return named_ticker(table.titles) or next(named, "").upper()


def _prices(table: Table, columns: list[int]) -> list[Float[np.ndarray, " row"]]:
    gaps = np.column_stack([table.test(column, is_not_available) for column in columns])
    if gaps.any():
        row, at = np.argwhere(gaps)[0]
        warn(
            f"{table.place(row)}: {table.header[columns[at]]} is {table.cells[row, columns[at]]}. "
            f"Every such cell ({gaps.sum():,} in all) was read as a day without a close."
        )
        cells = table.cells.copy()
        cells[:, columns] = np.where(gaps, "", cells[:, columns])
        table = replace(table, cells=cells)
    prices = [table.numbers(column) for column in columns]
    cure = "is not a positive price. Give closes, not returns, and leave a missing one empty."
    for column, closes in zip(columns, prices, strict=True):
        table.refuse(closes <= 0, column, cure)
    return prices


def joined(found: list[Closes]) -> History:
    """One history from several tickers' closes, on all the dates that any of them has."""
    if not found:
        raise InputError("No history was given. Name a file or a folder of closes.")
    tickers = {name: at for at, name in enumerate(dict.fromkeys(part.ticker for part in found))}
    dates = np.unique(np.concatenate([part.days for part in found]))
    check_limit("names", len(tickers), "The history")
    check_limit("cells", len(dates) * len(tickers), "The history")
    closes = np.full((len(dates), len(tickers)), np.nan)
    for part in found:
        given = ~np.isnan(part.values)
        values, at = (
            part.values[given],
            (np.searchsorted(dates, part.days[given]), tickers[part.ticker]),
        )
        closes[at] = np.where(np.isnan(closes[at]), values, closes[at])
        if (clash := closes[at] != values).any():
            cure = f"comes again with another close of {part.ticker}. Keep one row, or one --sheet."
            part.table.select(part.rows[given]).refuse(clash, part.dates, cure)
    return History(tuple(tickers), tuple(dates.tolist()), closes)


def distinct_tickers(tickers: list[str], place: str) -> list[str]:
    seen = set()
    for ticker in tickers:
        if is_broken(ticker):
            raise InputError(f"{place} has {ticker} in place of a ticker. Mend the formula.")
        if ticker.upper() in seen:
            raise InputError(f"{place} lists {ticker} twice. Keep one.")
        seen.add(ticker.upper())
    return tickers


HISTORY_FILES = Kind(
    HISTORY,
    [two_headers, plain(HISTORY), joined_headers, a_column_a_ticker],
    lambda table: [*_closes_in(table)],
)
