"""A table's cell as the value of a trade's key."""

import re
from typing import Any

from elvjax.errors import InputError
from elvjax.io.schemas import SCALES, TIME_UNITS
from elvjax.io.tables.columns import says_percent, stated_unit
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.numbers import (
    Cell,
    StoredPercent,
    is_broken,
    is_missing,
    is_number,
    is_percent,
    parse_number,
    to_text,
)
from elvjax.io.tables.table import BROKEN, Table
from elvjax.io.tables.times import at_time, time_of_day
from elvjax.products.declared import Term


def term_of(key: str, kind: Term, cell: Cell, table: Table, column: int) -> Any:
    """Text, a number, a date or a list, in the spelling that products take. None if empty."""
    text = to_text(cell)
    if is_broken(cell):
        raise InputError(f"{text} is not a value: it {BROKEN}")
    if key == "id":
        return text
    if (key == "basket" and text) or (
        kind.cell == "tickers" and not is_missing(cell) and not is_number(cell)
    ):
        return _by_ticker(text, table)
    if is_missing(cell):
        # Every product has a notional, so there a mark of absence is a calculation that failed.
        if text.startswith("#") or (key == "notional" and cell):
            raise InputError(f"{cell} is not a value. Correct it, or leave the cell empty.")
        return "none" if kind.takes_none and text.lower() == "none" else None
    if kind.cell == "text":
        return text
    if isinstance(cell, StoredPercent):
        return text if kind.cell == "percentage" else parse_number(cell)
    parts = _parts(kind, cell, table) if isinstance(cell, str) else None
    values = [_value(kind, part, table, column) for part in ([cell] if parts is None else parts)]
    heading = table.header[column]
    values = [_in_unit(kind, x, heading) if isinstance(x, float) else x for x in values]
    return values[0] if parts is None else values


def _in_unit(kind: Term, number: float, heading: str) -> Any:
    """A bare number in the unit that its heading states, as "Expiry (days)" does."""
    unit = stated_unit(heading)
    if says_percent(heading):
        return _percent(number / 100)
    if kind.cell == "time":
        return f"{to_text(number)}{TIME_UNITS[unit]}" if unit in TIME_UNITS else number
    scale = SCALES.get(unit, 1)
    if scale == SCALES["cents"]:
        raise InputError(f"{heading} may differ from the spots' unit. Use theirs, and name none.")
    if scale == SCALES["bp"]:
        return _percent(number * scale)
    # After a strike, (K) is no thousand.
    return number * scale if kind.cell == "number" else number


def _percent(share: float) -> str:
    return f"{100 * share:.15g}%"


def _value(kind: Term, cell: Cell, table: Table, column: int) -> Any:
    if (kind.cell == "time" or not is_number(cell)) and (date := table.date(cell)):
        time = time_of_day(cell)
        return at_time(date, time and time.replace(tzinfo=None))
    number = table.number(cell, column)
    return cell if number is None else _percent(number) if is_percent(cell) else number


def _has_decimal_commas(table: Table) -> bool:
    if table.hints.decimal:
        return table.hints.decimal == "comma"
    return table.sheet.separator != "," and table.sheet.shown_points == {","}


def _parts(kind: Term, cell: str, table: Table) -> list[str] | None:
    """The items of a list, or None if the cell holds one value."""

    def split(marks: str) -> list[str]:
        parts = (part.strip(" '\"") for part in re.split(marks, cell.strip("[] ")))
        return [part for part in parts if part]

    if re.search(r"[;|\n]", cell):
        return split(r"[;|\n]")
    if cell.startswith("["):
        return split(",")
    if "," not in cell or not kind.listed or date_readings(cell, serials=False):
        return None
    if not is_number(cell):
        return split(",")
    if table.hints.decimal == "comma":
        return None
    # 98,105 is two levels of a like size, and 1,300 is not.
    sizes = [abs(parse_number(part) or 0.0) for part in split(",")]
    is_list = kind.cell == "time" or max(sizes) < 2 * min(sizes)
    return split(",") if is_list and not _has_decimal_commas(table) else None


def _by_ticker(text: str, table: Table) -> Any:
    """Text such as UNH=1,HD=2 as it stands, unless semicolons leave commas to the numbers."""
    pairs = [part.partition("=") for part in text.split(";") if part.strip()]
    if not pairs or not all(is_number(held.strip()) for _, _, held in pairs):
        return text
    return ";".join(f"{ticker}={table.number(held.strip())!r}" for ticker, _, held in pairs)
