"""Closing prices: a column for each ticker, a row for each date and ticker, or a file for each."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from elvjax.errors import InputError, listing, warn
from elvjax.io.limits import check_limit
from elvjax.io.quotes.titles import named_ticker
from elvjax.io.tables.columns import HISTORY, match_columns, spellings
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.header import HEADER_DEPTH
from elvjax.io.tables.numbers import is_broken, is_not_available, is_number, to_text
from elvjax.io.tables.sheets import Dialect, Sheet, Source, read_sheets
from elvjax.io.tables.table import Table, likeliest_sheet, table_of
from elvjax.market.chain import factorize, groups
from elvjax.market.history import History

_OF_A_DAY = {"open", "high", "low", "volume", "vol", "otwarcie", "pxopen", "pxhigh", "pxvolume"}
# What download sites add to a ticker in a file's name: aapl_us_d.csv, AAPL Historical Data.csv.
_NAME_NOISE = re.compile(
    r"(\.(csv|txt|tsv|gz|zip|xlsx?|ods|parquet))+$|\s*\(\d+\)|([._]us)?_[dwm](?=\.)|\.us(?=\.|$)"
    r"|[\s_-]*(?<![a-z])(historical|history|data|stock|prices?|quotes|daily|closes?|1d|\d+y|max"
    r"|yahoo|stooq|nasdaq){1,3}(?![a-z])(?<!^max)|[\s_-]+(\d{4}-\d\d-\d\d|\d{6,})",
    re.IGNORECASE,
)


class _Closes(NamedTuple):
    """One ticker's closes, from some `rows` of a table whose dates are in the column `dates`."""

    ticker: str
    days: Shaped[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    table: Table
    dates: int
    rows: np.ndarray


def read_history(
    source: Source, *, date_order: str | None = None, decimal: str | None = None
) -> History:
    """The closes in a source, by rising date. An empty cell is a missing close.

    The source may also be a folder or a list with a file for each ticker, or a dict by ticker.
    """
    if isinstance(source, History):
        return source
    if isinstance(source, Mapping):
        named = list(source.items())
    else:
        named = [("", one) for one in (source if isinstance(source, list | tuple) else [source])]
    return read_histories(named, date_order=date_order, decimal=decimal)


def read_histories(
    named: Sequence[tuple[str, Source]], *, date_order: str | None, decimal: str | None
) -> History:
    """The closes in several sources, each with the ticker whose closes it holds, or with ""."""
    dialect, notes = Dialect(date_order, decimal), list[str]()
    found = [
        closes
        for ticker, one in named
        for table in _tables(one, dialect, notes)
        for closes in _closes_in(table, str(ticker), notes)
    ]
    if unnamed := [closes.table.name for closes in found if not closes.ticker]:
        raise InputError(
            f"{unnamed[0]} holds one stock's closes, but does not say whose. Name the file after "
            "its ticker, or give --history TICKER=FILE."
        )
    history = _joined(found)
    for note in notes:
        warn(note)
    return history


def history_in(table: Table, notes: list[str]) -> History:
    """The closes of one table. A stock that it does not name has an empty ticker."""
    return _joined(list(_closes_in(table, "", notes)))


def _tables(source: Source, dialect: Dialect, notes: list[str]) -> list[Table]:
    """Every sheet with a date and a close. Failing any, the likeliest sheet."""
    sheets = list(read_sheets(source, dialect))
    tables, others = [], []
    for sheet in sheets if len(sheets) > 1 else ():
        if isinstance(sheet, Sheet) and sheet.rows and _has_closes(sheet):
            tables.append(history_table(sheet))
        else:
            others.append(sheet.name if isinstance(sheet, Sheet) else str(sheet).split(" is ")[0])
    if not tables:
        return [history_table(likeliest_sheet(sheets, HISTORY, source))]
    if others:
        notes.append(f"Found no stock's closes in {listing(others, 4)}: passed over.")
    return tables


def _has_closes(sheet: Sheet) -> bool:
    headers = (list(map(to_text, row[:200])) for row in sheet.rows[:HEADER_DEPTH])
    named = any(match_columns(header, HISTORY).keys() >= {"date", "close"} for header in headers)
    return named or under_one_heading(sheet) is not sheet


def history_table(sheet: Sheet) -> Table:
    return table_of(under_one_heading(sheet), HISTORY)


def under_one_heading(sheet: Sheet) -> Sheet:
    """The closes alone, where a row of fields stands over or under a row of tickers."""
    for at, row in enumerate(sheet.rows[:HEADER_DEPTH]):
        keys = [spellings(to_text(cell))[0] for cell in row]
        # A failed download leaves an adjusted close for its ticker alone.
        name = max(
            (name for name in HISTORY["close"] if name in keys[1:]), key=keys.count, default=None
        )
        if name is None or "ticker" in match_columns(keys[1:], HISTORY):
            continue
        closes = [column for column, key in enumerate(keys) if column and key == name]
        for beside in {max(at - 1, 0), min(at + 1, len(sheet.rows) - 1)} - {at}:
            # A ticker may be written once over all of its fields.
            heads = [list(filter(None, sheet.rows[beside][1 : end + 1])) for end in closes]
            tickers = [to_text(head[-1]) for head in heads if head]
            start = max(at, beside) + 1
            dated = any(date_readings(below[0]) for below in sheet.rows[start : start + 2])
            named = not date_readings(sheet.rows[beside][0]) and not any(map(is_number, tickers))
            if dated and named and len(set(tickers)) == len(closes):
                start += spellings(to_text(sheet.rows[start][0]))[0] in HISTORY["date"]
                padded = ((*below, *[""] * len(row)) for below in sheet.rows[start:])
                rows = [tuple(below[column] for column in (0, *closes)) for below in padded]
                lines = [sheet.lines[at], *sheet.lines[start:]]
                return replace(sheet, rows=[("date", *tickers), *rows], lines=lines)
    return sheet


def date_column(table: Table) -> int | None:
    """The column named as the date, or else one of the first two that starts with a date."""
    named = table.match({"date": HISTORY["date"]}).get("date")
    if named is not None or not len(table):
        return named
    return next((at for at, cell in enumerate(table.cells[0, :2]) if date_readings(cell)), None)


def _closes_in(table: Table, ticker: str, notes: list[str]) -> Iterator[_Closes]:
    """Each ticker's closes in a table, whether it has a column for each or a row for each close."""
    table = table.without_total()
    if not len(table):
        raise InputError(f"{table.name} has no closes under its header. Add a row for each day.")
    when = date_column(table)
    if when is None:
        raise table.lacks("date", "A history has a date, then one column of closes per ticker.")
    if len(table) > 1 and re.fullmatch(r"\d\d?:\d\d", to_text(table.cells[0, when])):
        notes.append(
            f"{table.place(0)} has a time and no date, as a day still open does: left out."
        )
        table = table.select(np.arange(1, len(table)))
    days = np.array(table.dates(when), dtype="datetime64[D]")
    table.refuse(np.isnat(days), when, "is not a date. Give every row one.")
    columns, rows = table.match(HISTORY), np.arange(len(table))
    if "close" in columns and "ticker" in columns:
        table.refuse_broken([columns["ticker"]])
        # Stooq marks an American stock as AAPL.US.
        spelled = table.parse(columns["ticker"], lambda cell: to_text(cell).removesuffix(".US"))
        table.refuse(spelled == "", columns["ticker"], "is not a ticker. Fill it in.")
        (values,), (names, codes) = _prices(table, [columns["close"]], notes), factorize(spelled)
        for name, own in sorted(zip(names, groups(codes), strict=True), key=lambda pair: pair[0]):
            name = ticker if ticker and len(names) == 1 else name
            yield _Closes(name, days[own], values[own], table, when, own)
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
        raise table.lacks("ticker's", "Add one column of closes per ticker.")
    for name, values in zip(names, _prices(table, held, notes), strict=True):
        if len(names) > 1 and np.isnan(values).all():
            notes.append(f"{table.name} has no closes of {name}: left out.")
        else:
            yield _Closes(name, days, values, table, when, rows)


def _is_one_stock(headings: list[str]) -> bool:
    """Whether the columns are a day's figures. OPEN and LOW are also the tickers of stocks."""
    keys = [spellings(heading)[-1] for heading in headings]
    return 2 * sum(key in _OF_A_DAY or key in HISTORY["close"] for key in keys) > len(keys) or (
        len(_OF_A_DAY.intersection(keys)) > 2
    )


def _ticker_of(table: Table) -> str:
    """The ticker in a title, else in the name of the sheet or of the file; or nothing."""
    names = (_NAME_NOISE.sub("", label).strip(" _-") for label in table.sheet.labels)
    named = (name for name in names if not re.fullmatch(r"(sheet|tabelle|feuil)? ?\d?", name, re.I))
    return named_ticker(table.titles) or next(named, "").upper()


def _prices(table: Table, columns: list[int], notes: list[str]) -> list[Float[np.ndarray, " row"]]:
    gaps = np.column_stack([table.test(column, is_not_available) for column in columns])
    if gaps.any():
        row, at = np.argwhere(gaps)[0]
        notes.append(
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


def _joined(found: list[_Closes]) -> History:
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
            cure = f"comes again with another close of {part.ticker}. Keep one of the rows."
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
