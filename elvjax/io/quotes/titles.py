"""Facts that a file states above its header, such as "Last: 105.6" or "As of, 6 Apr 2023"."""

import datetime
import re
from collections.abc import Iterable, Iterator, Sequence

from elvjax.errors import InputError
from elvjax.io.schemas import QUOTES
from elvjax.io.tables.columns import spellings
from elvjax.io.tables.dates import date_within
from elvjax.io.tables.numbers import Cell, is_number, to_text
from elvjax.io.tables.table import Table
from elvjax.io.tables.times import at_time, time_of_day

_SPOT = {*QUOTES.names["spot"], "last", "lastprice", "reference", "ref", "spotref"} - {"s"}
_TICKER = {"ticker", "symbol", "tickersymbol", "underlying", "underlyingsymbol", "index", "product"}
_TICKER |= {"security"}
TICKER = re.compile(r"[A-Z^$.][\w.&/-]{0,11}( [A-Z]{2})?( Equity| Index)?", re.IGNORECASE)
VALUATION = re.compile(
    r"^\W*((valuation|quote|pricing|trade)[\s_]?)?date\b|\bas[\s_]?(of|on|at)\b", re.IGNORECASE
)
_EXPIRY = re.compile(r"\b(expir|maturit)", re.IGNORECASE)
# The start of a cell such as "26 Jun 2019 @ 16:15": the time that the quotes were taken.
_STAMP = re.compile(r"(^|\bon )(?=[\w ,./-]{6,22}(@ | at )?\b\d\d?:\d\d)")
# "XYZ (Xyz Corp)", which a quote page follows with the last price.
_LISTING = re.compile(r"[\^$.]?[A-Z][A-Z./]{0,5} \(.+\)")
_QUOTES_FOR = re.compile(r"\b(?i:quotes?|chain) for ([\^$.]?[A-Z][A-Z./]{0,5})(?= on\b|$)")


def title_spot(table: Table) -> float | None:
    cells = [value for key, value in _pairs(table.titles) if key in _SPOT]
    cells += [row[1] for row in table.titles[:1] if _is_listing(row)]
    # thinkorswim puts a small table of the underlying's own quote above the chain.
    for title, header, row in zip(table.titles, table.titles[1:], table.titles[2:], strict=False):
        if to_text(title[0]).lower() == "underlying":
            cells += [c for name, c in zip(header, row, strict=False) if name in ("LAST", "Last")]
    values = map(table.number, cells)
    return next((value for value in values if value is not None and value > 0), None)


def _is_listing(row: Sequence[Cell]) -> bool:
    """Whether a row is a name, a last price and its change, as at the top of Cboe's download."""
    return bool(_LISTING.fullmatch(to_text(row[0]))) and sum(map(is_number, row[1:3])) == 2


def title_ticker(table: Table) -> str | None:
    phrases = (_QUOTES_FOR.search(to_text(row[0])) for row in table.titles)
    return named_ticker(table.titles) or next((found[1] for found in phrases if found), None)


def named_ticker(rows: Sequence[Sequence[Cell]]) -> str | None:
    named = (value for key, value in _pairs(rows) if key in _TICKER and isinstance(value, str))
    return next(filter(TICKER.fullmatch, named), None)


def named_side(cells: Iterable[Cell]) -> str | None:
    """Call or put, if the cells speak of one and not of the other."""
    text = " ".join(map(to_text, cells)).lower()
    sides = set(re.findall(r"(?<![a-z])(call|put)s?(?![a-z])", text))
    return sides.pop() if len(sides) == 1 else None


def title_date(table: Table) -> datetime.date | None:
    # thinkorswim writes the month first wherever it runs.
    if any(to_text(row[0]).startswith("Stock quote and option quote") for row in table.titles):
        table = table.with_date_order(table.hints.date_order or "mdy")
    try:
        return _date_after(table, VALUATION) or _stamp(table)
    except InputError:  # day or month first: --date settles it, and is asked for if absent
        return None


def title_expiry(table: Table) -> datetime.date | None:
    return _date_after(table, _EXPIRY)


def label_date(table: Table) -> datetime.date | None:
    """The date in the name of the sheet or of the file."""
    dates = (table.settle(date_within(label), label) for label in table.sheet.labels)
    return next(filter(None, dates), None)


def _stamp(table: Table) -> datetime.date | None:
    day = _date_after(table, _STAMP)
    return None if str(day)[:10] == str(title_expiry(table))[:10] else day


def _pairs(rows: Sequence[Sequence[Cell]]) -> Iterator[tuple[str, Cell]]:
    """Keys and values, as "key: value" in one cell or side by side in two."""
    for row in rows:
        cells = [cell for cell in row if cell != ""]
        for cell, following in zip(cells, [*cells[1:], ""], strict=False):
            key, _, value = to_text(cell).replace("=", ":").partition(":")
            yield spellings(key)[-1], value.strip() or following


def _date_after(table: Table, words: re.Pattern[str]) -> datetime.date | None:
    for row in table.titles:
        cells = [to_text(cell) for cell in row if cell != ""]
        for at, cell in enumerate(cells):
            if found := words.search(cell):
                rest = " ".join([cell[found.end() :], *cells[at + 1 : at + 3]])[:60]
                if day := table.settle(date_within(rest[:40]), rest[:40].strip()):
                    return at_time(day, time_of_day(rest))
    return None
