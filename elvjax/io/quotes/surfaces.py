"""Vendors' surfaces, in which each heading names one point: 30DAY_IMPVOL_90.0%MNY_DF or vol25."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elvjax.errors import warn
from elvjax.io.quotes.titles import TICKER
from elvjax.io.schemas import EXPIRY_FIELDS, LEVEL_FIELDS, QUOTES
from elvjax.io.tables.columns import match_columns
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.header import first_row
from elvjax.io.tables.numbers import Cell, is_missing, is_not_available, is_number, to_text
from elvjax.io.tables.sheets import Sheet
from elvjax.io.tables.table import Table, table_under

_TENOR = r"(?P<count>\d+) ?(?P<unit>d|w|m|y)(?:ay|k|th|o|r)?"
_OWNER = r"(?:(?P<ticker>.+?)[_|: ])??"
_POINTS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        # Bloomberg, by moneyness and by delta.
        rf"{_OWNER}{_TENOR}_impvol_(?P<moneyness>\d+(?:\.\d+)?)%?_?mny(?:_df)?",
        rf"{_OWNER}{_TENOR}_(?P<side>call|put)_imp_vol_(?P<delta>\d\d?)delta(?:_dflt)?",
        # ORATS's summaries, by call delta, and IVolatility's index at the money.
        rf"dlt(?P<delta>\d\d?)iv{_TENOR}",
        rf"{_TENOR}[ _]iv[ _]mean",
        r"iv(?P<count>\d+)mean",
    )
]
_MONIES = re.compile(r"vol_?(\d{1,3})", re.IGNORECASE)
_SPOT = {"spot": (*QUOTES.names["spot"], "pxlast", "lastprice", "price", "close")}
_OWNERS = {"ticker": (*QUOTES.names["ticker"], "security", "id", "name")}
_MOST_COLUMNS = 5000


class _Point(NamedTuple):
    """A tenor, a level such as 90% or 25DP, and a ticker. The first and last may be empty."""

    tenor: str
    scale: str
    level: str
    ticker: str = ""


def vendor_surface(sheet: Sheet) -> Table | None:
    """A column for each point of a surface, or a row for each."""
    sheet = _with_points_on_top(sheet)

    def is_header(at: int) -> bool:
        has_points = bool(_points(sheet.rows[at]))
        return has_points and match_columns(sheet.top[at], QUOTES.names).keys().isdisjoint(
            LEVEL_FIELDS
        )

    at = first_row(sheet, is_header)
    return None if at is None else _melted(table_under(sheet, at, QUOTES))


def _point(cell: Cell) -> _Point | None:
    if not isinstance(cell, str) or not 7 < len(cell) < 80 or not re.search("(?i)iv|vol", cell):
        return None
    for form in _POINTS:
        if match := form.fullmatch(cell):
            parts = match.groupdict()
            tenor, ticker = (
                parts["count"] + parts.get("unit", "d").lower(),
                parts.get("ticker") or "",
            )
            if "delta" in parts:
                return _Point(
                    tenor, "delta", f"{parts['delta']}D{parts.get('side', 'c')[0]}", ticker
                )
            return _Point(tenor, "moneyness", f"{parts.get('moneyness', 100)}%", ticker)
    return None


def _points(row: Sequence[Cell]) -> dict[int, _Point]:
    """The points that a row's cells name, by column."""
    cells = row[:_MOST_COLUMNS]
    monies = {at: int(m[1]) for at, cell in enumerate(cells) if (m := _MONIES.fullmatch(str(cell)))}
    # ORATS's monies run over call deltas from 100 to 0. No strike has either of those two.
    is_orats = any(to_text(cell).lower().replace("_", "") == "expirdate" for cell in cells)
    if len(monies) > 2 and max(monies.values()) <= 100 and (is_orats or 0 in monies.values()):
        return {at: _Point("", "delta", f"{d}DC") for at, d in monies.items() if 0 < d < 100}
    return {at: point for at, cell in enumerate(cells) if (point := _point(cell))}


def _with_points_on_top(sheet: Sheet) -> Sheet:
    """A sheet with a row for each point and a column for each ticker, turned on its side."""
    named = [at for at, row in enumerate(sheet.rows[:_MOST_COLUMNS]) if _point(row[0])]
    if len(named) < 2 or not named[0]:
        return sheet
    # The spot and the like may stand between the tickers and the first point.
    tops = (at for at in reversed(range(named[0])) if not any(map(is_number, sheet.rows[at])))
    top = next(tops, 0)
    rows = list(itertools.zip_longest(*sheet.rows[top:_MOST_COLUMNS], fillvalue=""))
    rows[0] = ("", *rows[0][1:])
    return replace(sheet, rows=list(rows), lines=[sheet.lines[top]] * len(rows))


def _melted(table: Table) -> Table:
    points = _points(table.header)
    if len({point.scale for point in points.values()}) > 1:
        smiles = {p.level for p in points.values() if p.scale == "moneyness"}
        scale = "moneyness" if len(smiles) > 2 else "delta"
        points = {at: point for at, point in points.items() if point.scale == scale}
        warn(f"{table.name} has vols by moneyness and by delta; used those by {scale}.")
    calls = {point._replace(level=point.level.upper()) for point in points.values()}
    points = {  # a put and a call of delta 50 have one strike
        at: point
        for at, point in points.items()
        if point.level.upper() != "50DP" or point._replace(level="50DC") not in calls
    }
    numeric = np.any([table.test(at, lambda c: is_number(c) or "#" in str(c)) for at in points], 0)
    table, across = table.select(numeric), list(points)
    first = next(iter(points.values()))
    columns = _carried(table, points)
    if first.tenor:
        columns["expiry"] = np.array([[point.tenor for point in points.values()]], dtype=object)
    columns[first.scale] = np.array([[point.level for point in points.values()]], dtype=object)
    columns["vol"] = table.cells[:, across]
    quoted = np.column_stack([~table.test(at, _is_blank) for at in across])
    if gaps := sum(table.test(at, is_not_available).sum() for at in across):
        warn(f"{table.name}: {gaps:,} cells with #N/A were read as points without a vol.")
    layout = f"a column for each point of a surface by {first.scale}"
    return table.melted(columns, quoted, layout)


def _is_blank(cell: Cell) -> bool:
    return is_missing(cell) or is_not_available(cell) or cell in (0.0, "0", "0.0")


def _carried(table: Table, points: dict[int, _Point]) -> dict[str, np.ndarray]:
    """The ticker, date, expiry, spot and forward of each row, or of each point, where given."""
    named = match_columns(table.header, {**QUOTES.names, **_SPOT, **_OWNERS})
    if len(table) and 0 not in {*points, *named.values()} and not is_number(table.cells[0, 0]):
        named.setdefault("date" if date_readings(table.cells[0, 0]) else "ticker", 0)
    named = {"date": 0, **named} if table.header[0].lower() == "dates" else named
    fields = ["ticker", "date", "spot", "forward", "dividend_yield", "settles"]
    fields += [] if next(iter(points.values())).tenor else EXPIRY_FIELDS
    headings = {"settles": "settlement type"}
    columns = {headings.get(f, f): table.cells[:, [named[f]]] for f in fields if f in named}
    owners = _owners(table, points)
    if "ticker" not in columns and all(owners[at] for at in points):
        columns["ticker"] = np.array([[owners[at] for at in points]], dtype=object)
        if len({owners[at] for at in points}) > 1:
            spots = {
                owners[at]: table.cells[:, at]
                for at, heading in enumerate(table.header)
                if match_columns([heading], _SPOT)
            }
            absent = np.full(len(table), "", dtype=object)
            columns["spot"] = np.column_stack([spots.get(owners[at], absent) for at in points])
    if "forward" not in columns and (forwards := _orats_forwards(table, named)) is not None:
        columns["forward"] = forwards[:, None]
        warn(f"{table.name}: the forwards come from its own rates and yields.", routine=True)
    return columns


def _owners(table: Table, points: dict[int, _Point]) -> list[str]:
    """The ticker of each column: in its heading, or in a row above, where it holds to its right."""
    for row in reversed(table.titles):
        texts = [to_text(cell) for cell in row] + [""] * len(table.header)
        is_ticker = [
            bool(TICKER.fullmatch(text)) and (text.isupper() or " " in text) for text in texts
        ]
        if sum(is_ticker) >= max(1, sum(map(bool, texts)) - 1) and not is_number(row[-1]):
            named = (text * is_it for text, is_it in zip(texts, is_ticker, strict=True))
            return list(itertools.accumulate(named, lambda last, text: text or last))
    return [points[at].ticker if at in points else "" for at in range(len(table.header))]


def _orats_forwards(table: Table, named: dict[str, int]) -> np.ndarray | None:
    """stockPrice exp((riskFreeRate - yieldRate - residualYieldRate) T), or empty where unknown."""
    price, rate, paid = map(table.find, ("stock price", "risk free rate", "yield rate"))
    if price is None or rate is None or paid is None or not named.keys() >= {"date", "expiry"}:
        return None
    ends, days = (np.array(table.dates(named[f]), "datetime64[D]") for f in ("expiry", "date"))
    growth = table.numbers(rate) - table.numbers(paid)
    if (residual := table.find("residual yield rate")) is not None:
        growth -= table.numbers(residual)
    years = (ends - days) / np.timedelta64(365, "D")
    table.refuse(abs(growth * years) > 5, rate, "is not a rate as a decimal. Correct it.")
    forwards = table.numbers(price) * np.exp(growth * years)
    return np.where(np.isnan(forwards), "", forwards.astype(object))
