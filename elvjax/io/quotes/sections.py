"""Headings inside a table, such as "Puts" or "15 Jan 2027", which hold for the rows below."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from elvjax.errors import warn
from elvjax.io.quotes.symbols import parse_symbol
from elvjax.io.quotes.titles import TICKER, VALUATION, named_side, named_ticker
from elvjax.io.schemas import PRICE_FIELDS, QUOTES
from elvjax.io.tables.columns import match_columns
from elvjax.io.tables.dates import date_readings, date_within
from elvjax.io.tables.numbers import Cell, is_broken, is_missing, is_number, to_text
from elvjax.io.tables.table import Table
from elvjax.market.expiry import is_tenor

_HEADINGS = {"ticker": "ticker", "expiry": "expiry", "type": "option type"}


def with_sections(table: Table, fields: Sequence[str] = tuple(_HEADINGS)) -> Table:
    """The table without its inner headings, and with what they say of `fields` in its columns.

    A column that the table has already is filled in only where it falls short.
    """
    sheet, top = table.sheet, len(table.titles)
    data = table.lines[~_without_numbers(table)]
    if not len(data):
        return table
    lines = np.array(sheet.lines)
    others = np.flatnonzero(~np.isin(lines, data) & (lines < data[-1]))
    facts = {lines[at]: _facts(sheet.rows[at], fields) for at in others if at != top}
    if not any(facts.values()):
        return table
    table = table.select(~np.isin(table.lines, [line for line in facts if facts[line]]))
    for field in fields:
        starts = [line for line in facts if field in facts[line]]
        # A title alone is no section, as it may speak of anything; nor is one stray word.
        if not starts or starts[-1] < lines[top] or (field == "ticker" and starts[0] > data[0]):
            continue
        starts = [line for line in starts if line < data[0]][-1:] + [
            line for line in starts if line > data[0]
        ]
        stated = ["", *(facts[line][field] for line in starts)]
        table = _filled(table, field, stated, np.searchsorted(starts, table.lines))
    return table


def with_named_side(table: Table) -> Table:
    """Give prices that have no type the one side that the title or the file's name speaks of."""
    if "type" not in table.named and table.named.keys() & set(PRICE_FIELDS):
        title = [cell for row in table.titles for cell in row]
        if side := next(filter(None, map(named_side, [title, *zip(table.sheet.labels)])), None):
            warn(f"{table.name} has no type column; by its title or name it holds {side}s.")
            return with_column(table, "type", side)
    return table


def with_column(table: Table, field: str, value: str | np.ndarray) -> Table:
    cells = np.column_stack([table.cells, np.full(len(table), value, dtype=object)])
    return replace(table, header=(*table.header, _HEADINGS[field]), cells=cells)


def _without_numbers(table: Table) -> Bool[np.ndarray, " row"]:
    rows = np.arange(len(table))
    for column in reversed(range(len(table.header))):
        left = table if len(rows) == len(table) else table.select(rows)
        rows = rows[~left.test(column, is_number)] if len(rows) else rows
    return np.isin(np.arange(len(table)), rows)


def _facts(row: Sequence[Cell], fields: Sequence[str]) -> dict[str, str]:
    """The ticker and the side that a row names, and its whole text if that names an expiry."""
    texts = list(dict.fromkeys(to_text(cell) for cell in row if not is_missing(cell)))
    if len(texts) > 4 or any(map(parse_symbol, texts)) or any(map(is_broken, texts)):
        return {}
    text = " ".join(texts)
    facts = {"type": named_side(texts), "ticker": named_ticker([texts])}
    if text.isupper() and not facts["type"] and TICKER.fullmatch(text):
        facts["ticker"] = text
    if date_within(text) and not VALUATION.search(text):
        facts["expiry"] = text
    return {field: value for field, value in facts.items() if value and field in fields}


def _filled(table: Table, field: str, stated: list[str], section: Int[np.ndarray, " row"]) -> Table:
    column = match_columns(table.header, {field: QUOTES.names[field]}).get(field)
    if column is None:
        table, column = with_column(table, field, ""), len(table.header)
    short = table.test(column, _lacks_year if field == "expiry" else lambda cell: cell == "")
    if not (short := short & (section > 0)).any():
        return table
    if field == "expiry":
        stated = [str(table.settle(date_within(text), text)) for text in stated]
    cells = table.cells.copy()
    cells[short, column] = np.array(stated, dtype=object)[section[short]]
    return replace(table, cells=cells)


def _lacks_year(cell: Cell) -> bool:
    """Whether a cell is empty, or a day with no year such as "Dec 18"."""
    text = to_text(cell)
    in_words = re.search("[a-z]", text.lower()) and not is_tenor(text) and not date_readings(text)
    return is_missing(cell) or bool(in_words)
