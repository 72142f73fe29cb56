"""How closes are laid out, where that is not a row for each close."""

import re
from dataclasses import replace

from elvjax.errors import InputError
from elvjax.io.hints import Hints
from elvjax.io.quotes.titles import TICKER
from elvjax.io.schemas import HISTORY
from elvjax.io.tables.columns import is_known, match_columns
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.fields import word
from elvjax.io.tables.header import first_row, likeliest_header
from elvjax.io.tables.numbers import Cell, is_number, to_text
from elvjax.io.tables.sheets import Sheet
from elvjax.io.tables.table import Table, table_under

# A terminal's download lists these above its header, each beside its value.
_SETTINGS = {"currency", "period", "startdate", "enddate", "pricingsource"}
# An adjusted close is looked for first.
_JOINED = [
    re.compile(rf"(?i){name}[._ ](?!price|last|date)(\S+)|(\S+)(?<!adj)(?<!prev)[._]{name}")
    for name in ("adjusted", "adj.?close", "close")
]


def close_names(hints: Hints) -> tuple[str, ...]:
    """The headings of closes, with the adjusted ones first or, for a contract, not at all."""
    names = HISTORY.names["close"]
    return tuple(name for name in names if not (hints.unadjusted and name.startswith("adj")))


def only_adjusted(name: str) -> InputError:
    return InputError(
        f"{name} has only adjusted closes, which dividends have moved from the prices that fix a "
        "trade. Give the closes as they were, under the heading Close."
    )


def two_headers(sheet: Sheet) -> Table | None:
    """The closes alone, where a row of fields stands over or under a row of tickers."""
    at = first_row(sheet, lambda at: _under_one_heading(sheet, at))
    single = None if at is None else _under_one_heading(sheet, at)
    return single and table_under(single, 0, HISTORY)


def _under_one_heading(sheet: Sheet, at: int) -> Sheet | None:
    """The sheet under one plain header, if row `at` has the fields. Tickers' dates may differ."""
    row = sheet.rows[at]
    keys = list(map(word, row))
    # A failed download leaves an adjusted close for its ticker alone.
    found = [name for name in HISTORY.names["close"] if name in keys[1:]]
    name = max(found, key=lambda n: (n in close_names(sheet.hints), keys.count(n)), default=None)
    if name is None or "ticker" in match_columns(keys[1:], HISTORY.names):
        return None
    closes = [column for column, key in enumerate(keys) if column and key == name]
    dates = [column for column, key in enumerate(keys) if key in HISTORY.names["date"]]
    first = 0 if len(dates) > 1 else 1
    for beside in {max(at - 1, 0), min(at + 1, len(sheet.rows) - 1)} - {at}:
        # A ticker may be written once over all of its fields.
        heads = [list(filter(None, sheet.rows[beside][first : end + 1])) for end in closes]
        tickers, corner = [to_text(head[-1]) for head in heads if head], sheet.rows[beside][0]
        start = max(at, beside) + 1
        dated = any(date_readings(below[0]) for below in sheet.rows[start : start + 2])
        named = not (
            date_readings(corner) or word(corner) in _SETTINGS or any(map(is_number, tickers))
        )
        if dated and named and len(set(tickers)) == len(closes):
            if name not in close_names(sheet.hints):
                raise only_adjusted(sheet.name)
            start += word(sheet.rows[start][0]) in HISTORY.names["date"]
            below = replace(sheet, rows=sheet.rows[start:], lines=sheet.lines[start:])
            header, rows, lines = _closes(below, dates, dict(zip(closes, tickers, strict=True)))
            return replace(sheet, rows=[header, *rows], lines=[sheet.lines[at], *lines])
    return None


def _closes(
    body: Sheet, dates: list[int], tickers: dict[int, str]
) -> tuple[tuple[str, ...], list[tuple[Cell, ...]], list[int]]:
    """A header, rows and their lines for the closes. Each takes the nearest dates to its left."""
    padded = [(*row, *[""] * max(tickers)) for row in body.rows]
    if len(dates) < 2:
        rows = [tuple(row[column] for column in (0, *tickers)) for row in padded]
        return ("date", *tickers.values()), rows, body.lines
    own = {close: max((at for at in dates if at < close), default=0) for close in tickers}
    found = [
        (line, (row[own[close]], ticker, row[close]))
        for line, row in zip(body.lines, padded, strict=True)
        for close, ticker in tickers.items()
        if row[own[close]] != "" or row[close] != ""
    ]
    return ("date", "ticker", "close"), [row for _, row in found], [line for line, _ in found]


def joined_headers(sheet: Sheet) -> Table | None:
    """The closes alone, under headings that join a ticker and a field: AAPL.Close, Close_AAPL."""
    for form in _JOINED[::-1] if sheet.hints.unadjusted else _JOINED:
        if (table := _under_joined_headings(sheet, form)) is not None:
            if sheet.hints.unadjusted and form is not _JOINED[-1]:
                raise only_adjusted(sheet.name)
            return table
    return None


def _under_joined_headings(sheet: Sheet, form: re.Pattern[str]) -> Table | None:
    if (at := first_row(sheet, lambda at: any(map(form.fullmatch, sheet.top[at])))) is None:
        return None
    table = table_under(sheet, at, HISTORY)
    found = enumerate(map(form.fullmatch, table.header))
    tickers = {column: match[1] or match[2] for column, match in found if match}
    if (when := date_column(table)) is None or not all(map(str.isupper, tickers.values())):
        return None
    return replace(
        table, header=("date", *tickers.values()), cells=table.cells[:, [when, *tickers]]
    )


def a_column_a_ticker(sheet: Sheet) -> Table | None:
    """Dates, and numbers under headings that are mostly tickers and no usual names of columns."""
    table = table_under(sheet, likeliest_header(sheet, HISTORY), HISTORY)
    if not len(table) or (when := date_column(table)) is None:
        return None
    numeric = (at for at, cells in enumerate(table.cells[:5].T) if any(map(is_number, cells)))
    headings = [table.header[at] for at in numeric if at != when and table.header[at]]
    is_daily = len(set(table.texts(when))) > len(table) / 2
    return table if is_daily and 2 * sum(map(_may_be_ticker, headings)) > len(headings) else None


def _may_be_ticker(heading: str) -> bool:
    if not (TICKER.fullmatch(heading) or heading[0].isdigit()):
        return False
    is_word = heading.istitle() and heading.isalpha() and len(heading) > 4
    return heading.isupper() or not (is_word or is_known(heading))


def date_column(table: Table) -> int | None:
    """The column named as the date, or else one of the first two that starts with a date."""
    named = table.match({"date": HISTORY.names["date"]}).get("date")
    if named is not None or not len(table):
        return named
    return next((at for at, cell in enumerate(table.cells[0, :2]) if date_readings(cell)), None)
