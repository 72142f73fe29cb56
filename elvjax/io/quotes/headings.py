"""Headings of quotes that only their cells can settle: "Vol" may be a volume, "Price" a spot."""

import re
from dataclasses import replace

import numpy as np

from elvjax.io.quotes.sections import with_column
from elvjax.io.schemas import PRICE_FIELDS, QUOTES, VOL_FIELDS
from elvjax.io.tables.columns import match_columns, spellings
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.fields import word
from elvjax.io.tables.numbers import is_missing, is_number, to_text
from elvjax.io.tables.table import Table
from elvjax.market.tickers import bare

_FLAGS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "-1", "-1.0"), False),
}
_CALL, _PUT = ("call", "put"), ("put", "call")
_FLAGGED = {"iscall": _CALL, "call": _CALL, "callflag": _CALL, "isput": _PUT, "put": _PUT}
_SIDE = r"call|put|[cp]e?"
_STRIKE_WITH_SIDE = re.compile(
    rf"(?P<before>{_SIDE})?[ -]?(?P<strike>\$?\d[\d.,' ]*?)[ -]?(?(before)|(?P<after>{_SIDE}))",
    re.I,
)
_OPEN_INTEREST = {"oi", "openint", "openinterest"}
_COUNTS = {"vol": "volume", "bidvol": "bid size", "askvol": "ask size"}
_UNDERLYING = {
    side: [f"underlying{name}" for name in QUOTES.names[side]] for side in ("bid", "ask")
}


def with_flags_as_sides(table: Table) -> Table:
    """A column such as is_call, or a type of 1 and -1, rewritten as calls and puts."""
    for column, heading in enumerate(table.header):
        key = spellings(heading)[0]
        # A side of 1 and -1 may be bought and sold.
        if key not in _FLAGGED and (key not in QUOTES.names["type"] or key == "side"):
            continue
        words = table.parse(column, lambda cell: to_text(cell).lower())
        flags = set(words) - {""}
        signs = {flag.removesuffix(".0") for flag in flags} == {"1", "-1"}
        if flags and flags <= _FLAGS.keys() and (key in _FLAGGED or signs):
            yes, no = _FLAGGED.get(key, _CALL)
            cells = table.cells.copy()
            cells[:, column] = [flag and (yes if _FLAGS[flag] else no) for flag in words]
            return _renamed(replace(table, cells=cells), column, "option type")
    return table


def with_sides_from_strikes(table: Table) -> Table:
    """Strikes such as 95.00C or "P 95" as plain numbers, with their sides in a column."""
    strikes = [
        at for at, name in enumerate(table.header) if spellings(name)[-1] in QUOTES.names["strike"]
    ]
    for column in strikes:
        split = table.parse(column, lambda cell: _STRIKE_WITH_SIDE.fullmatch(to_text(cell)))
        if 2 * (marked := split.astype(bool)).sum() <= len(table):
            continue
        cells, sides = table.cells.copy(), np.full(len(table), "", dtype=object)
        cells[marked, column] = [match["strike"] for match in split[marked]]
        sides[marked] = [match["before"] or match["after"] for match in split[marked]]
        table = replace(table, cells=cells)
        typed = table.named.get("type")
        is_typed = typed is not None and word(cells[0, typed]) in QUOTES.fields["type"].words
        if len(strikes) == 1 and not is_typed:
            table = with_column(
                table if typed is None else _renamed(table, typed, ""), "type", sides
            )
    return table


def with_plain_headings(table: Table) -> Table:
    """A long table, with each column that its heading would misname under its true name."""
    for step in (
        _without_empty_names,
        _without_listing_dates,
        _with_counts,
        _with_delta,
        _with_forward,
        _with_spot,
    ):
        table = step(table)
    return table


def _renamed(table: Table, column: int, name: str) -> Table:
    """The table with one column renamed. The old heading stays in brackets, for messages."""
    header = list(table.header)
    header[column] = name and f"{name} ({header[column]})"
    return replace(table, header=tuple(header))


def _without_empty_names(table: Table) -> Table:
    """The table without the heading of an empty column, if another has the same meaning."""
    for field in (*PRICE_FIELDS, "vol", "spot", "forward"):
        names = {field: QUOTES.names[field]}
        column = match_columns(table.header, names).get(field)
        if column is not None and all(map(is_missing, table.cells[:, column])):
            without = _renamed(table, column, "")
            other = match_columns(without.header, names).get(field)
            if other is not None and table.test(other, is_number).any():
                table = without
    return table


def _with_counts(table: Table) -> Table:
    """The table with a "Vol" column renamed if it is a volume.

    Whole numbers under "Vol", beside prices and an open interest or an IV, count contracts.
    """
    keys = [spellings(heading)[-1] for heading in table.header]
    others = match_columns([key for key in keys if key not in _COUNTS], QUOTES.names).keys()
    if not others & set(PRICE_FIELDS) or not (others & set(VOL_FIELDS) or _OPEN_INTEREST & {*keys}):
        return table
    for column, key in enumerate(keys):
        if key in _COUNTS and not (key == "vol" and "volume" in others):
            counts = table.numbers(column, strict=False)
            if np.isfinite(counts).any() and not (counts % 1 > 0).any():
                table = _renamed(table, column, _COUNTS[key])
    return table


def _with_delta(table: Table) -> Table:
    """The table with a "moneyness" column set aside if it is no ratio of strike to spot.

    Beside deltas, a "moneyness" that is zero or negative is some distance from the money.
    """
    columns = table.named
    if "strike" in columns or not columns.keys() >= {"moneyness", "delta"}:
        return table
    is_distance = (table.numbers(columns["moneyness"], strict=False) <= 0).any()
    return _renamed(table, columns["moneyness"], "distance") if is_distance else table


def _with_forward(table: Table) -> Table:
    """The table with a crypto book's underlying price renamed as the forward.

    Beside an index price, as on Deribit, the underlying is the future of each expiry.
    """
    index = table.find("index price", "estimated delivery price", "spot ref")
    future = table.find("underlying price")
    if index is None or future is None or "forward" in table.named:
        return table
    return _renamed(table, future, "forward")


def _without_listing_dates(table: Table) -> Table:
    """The table with a column of listing dates set aside, lest it be taken for the quotes' date.

    Deribit's creation_timestamp is when the book was taken, or when each option was listed.
    """
    if (column := table.find("creation timestamp")) is None:
        return table
    days = set(table.parse(column, lambda cell: date_readings(cell).get("mdy")).tolist())
    return table if len(days) == 1 else _renamed(table, column, "listing")


def _at_the_money_strikes(table: Table, columns: dict[str, int]) -> np.ndarray | None:
    """The strikes that equal the spot, in their own rows, or None if no row is at the money.

    IVolatility's surfaces give the spot as the strike that is 0% out of the money.
    """
    distance = table.find("out-of-the-money %", "otm")
    if distance is None or not columns.keys() >= {"strike", "days"}:
        return None
    at_spot = table.numbers(distance, strict=False) == 0
    return np.where(at_spot, table.cells[:, columns["strike"]], "") if at_spot.any() else None


def _with_spot(table: Table) -> Table:
    """The table with a spot column: the underlying's mid, or a "Price" that no strike changes."""
    columns = table.named
    if "spot" in columns and any(map(is_number, table.cells[:50, columns["spot"]])):
        return table
    if len(market := match_columns(table.header, _UNDERLYING)) == 2:
        bid, ask = (table.numbers(column, strict=False) for column in market.values())
        spots = np.where((bid > 0) & (ask > 0), (bid + ask) / 2, 0.0)
        cells = np.column_stack([table.cells, spots.astype(object)])
        return replace(table, header=(*table.header, "underlying mid"), cells=cells)
    if (strikes := _at_the_money_strikes(table, columns)) is not None:
        cells = np.column_stack([table.cells, strikes])
        return replace(table, header=(*table.header, "spot (strike at the money)"), cells=cells)
    column = table.find("price")
    if column is None or not columns.keys() & set(PRICE_FIELDS) - {"mid"}:
        return table
    priced = table.select(table.numbers(column, strict=False) > 0)
    tickers = [""] * len(priced)
    if "ticker" in columns:
        tickers = priced.parse(columns["ticker"], lambda cell: bare(to_text(cell)))
    distinct = len(set(zip(tickers, priced.texts(column), strict=True)))
    is_spot = distinct == len(set(tickers)) < len(priced) / 2
    return _renamed(table, column, "spot") if is_spot else table
