"""Facts that a file states above its header, such as "Last: 105.6" or "As of, 6 Apr 2023"."""

import datetime
import re
from collections.abc import Iterator

from elvjax.errors import InputError
from elvjax.io.columns import QUOTES, spellings
from elvjax.io.dates import date_within
from elvjax.io.numbers import Cell, to_text
from elvjax.io.table import Table

_SPOT = {*QUOTES["spot"], "last", "lastprice", "reference", "ref", "spotref"} - {"s"}
_TICKER = {"ticker", "symbol", "tickersymbol", "underlying", "underlyingsymbol", "index"}
_VALUATION = re.compile(
    r"^\W*((valuation|quote|pricing|trade)[\s_]?)?date\b|\bas[\s_]?(of|on|at)\b", re.IGNORECASE
)
_EXPIRY = re.compile(r"\b(expir|maturit)", re.IGNORECASE)


def title_spot(table: Table) -> float | None:
    values = (table.number(value) for key, value in _pairs(table) if key in _SPOT)
    return next((value for value in values if value is not None and value > 0), None)


def title_ticker(table: Table) -> str | None:
    named = (value for key, value in _pairs(table) if key in _TICKER and isinstance(value, str))
    form = r"[A-Z^$.][\w.&/-]{0,11}( [A-Z]{2})?( Equity| Index)?"
    return next((value for value in named if re.fullmatch(form, value, re.IGNORECASE)), None)


def title_date(table: Table) -> datetime.date | None:
    try:
        return _date_after(table, _VALUATION)
    except InputError:  # day or month first: --date settles it, and is asked for if absent
        return None


def title_expiry(table: Table) -> datetime.date | None:
    return _date_after(table, _EXPIRY)


def label_date(table: Table) -> datetime.date | None:
    """The date in the name of the sheet or of the file."""
    dates = (table.settle(date_within(label), label) for label in table.sheet.labels)
    return next(filter(None, dates), None)


def _pairs(table: Table) -> Iterator[tuple[str, Cell]]:
    """Keys and values, as "key: value" in one cell or side by side in two."""
    for row in table.titles:
        cells = [cell for cell in row if cell != ""]
        for cell, following in zip(cells, [*cells[1:], ""], strict=True):
            key, _, value = to_text(cell).replace("=", ":").partition(":")
            yield spellings(key)[-1], value.strip() or following


def _date_after(table: Table, words: re.Pattern[str]) -> datetime.date | None:
    for row in table.titles:
        cells = [to_text(cell) for cell in row if cell != ""]
        for at, cell in enumerate(cells):
            if found := words.search(cell):
                rest = " ".join([cell[found.end() :], *cells[at + 1 : at + 3]])[:40]
                if day := table.settle(date_within(rest), rest.strip()):
                    return day
    return None
