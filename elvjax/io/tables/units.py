"""Columns whose unit has to be worked out: expiries, deltas, and percent against decimal."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError
from elvjax.io.schemas import DELTA_UNIT, EXPIRY_FIELDS, SCALES, TIME_UNITS, Unit
from elvjax.io.tables.columns import says_percent, spellings, stated_unit
from elvjax.io.tables.numbers import Cell, is_percent, to_text
from elvjax.io.tables.table import Table
from elvjax.market.expiry import LONGEST_YEARS, is_tenor

_SIZES = {"largest": np.max, "median": np.median, "sum": np.sum}
_TENOR_UNITS = {"days": "d", "months": "m"}
_DELTA_MARK = r"(?:delta|d|δ)"
_DELTAS = [
    re.compile(rf"(?P<size>\d\d?(\.\d+)?)%? ?{_DELTA_MARK}?[ _-]?(?P<side>c|p|call|put)"),
    re.compile(rf"(?P<side>c|p|call|put)[ _-]?(?P<size>\d\d?(\.\d+)?)%? ?{_DELTA_MARK}?"),
    re.compile(rf"(?P<side>-?)(?P<size>\d\d?(\.\d+)?)%? ?{_DELTA_MARK}"),
    re.compile(rf"{_DELTA_MARK}[ _]?(?P<side>-?)(?P<size>\d\d?(\.\d+)?)"),
]
_AT_THE_MONEY = ("atm", "atmf", "atms", "atmvol", "atmiv")


def expiry_field(table: Table) -> str | None:
    return next((field for field in EXPIRY_FIELDS if field in table.columns), None)


def expiry_in(table: Table, column: int, field: str, cell: Cell) -> str:
    """A cell as an ISO date, a tenor or a number of years. `field` is a bare number's unit."""
    text = to_text(cell)
    if is_tenor(text):
        return text.lower()
    if text.upper() in ("ON", "O/N"):
        return "1d"
    if day := table.date(cell):
        return day.isoformat()
    number = table.number(cell, column)
    if number is None or is_percent(cell) or number > 366 * LONGEST_YEARS:
        raise InputError(
            f"{table.header[column]} {text[:40]!r} is not an expiry. Write a date "
            "(2026-12-18), a number of years (0.5) or a tenor (30d, 2w, 3m, 1y)."
        )
    stated = TIME_UNITS.get(stated_unit(table.header[column])) if field == "expiry" else None
    if (unit := _TENOR_UNITS.get(field, stated)) not in (None, "y") and number > 0:
        return f"{np.format_float_positional(number, trim='-')}{unit}"
    if number > LONGEST_YEARS / 2:
        raise InputError(
            f"{table.header[column]} {text} is too long for a number of years. If these are "
            f"days, write {text}d or name the column days."
        )
    return to_text(number)


def signed_delta(cell: Cell) -> float | None:
    """The delta in a label such as 25DP, 10C or "call 25", negative for a put."""
    text = to_text(cell).lower()
    for form in _DELTAS:
        if match := form.fullmatch(text):
            size = float(match["size"])
            size = size if size < 1 else size / 100
            return -size if match["side"] in ("p", "put", "-") else size
    return None


def is_at_the_money(cell: Cell) -> bool:
    return spellings(to_text(cell))[0] in _AT_THE_MONEY


def read_deltas(table: Table, column: int) -> Float[np.ndarray, " row"]:
    """Deltas as decimals, from labels or from numbers in either unit; NaN for anything else."""
    labelled = table.parse(column, lambda c: 0.5 if is_at_the_money(c) else signed_delta(c))
    deltas = as_decimals(table, [column], DELTA_UNIT, strict=False)[0][:, 0]
    return np.where(np.isnan(deltas), np.array(labelled, dtype=float), deltas)


def as_decimals(
    table: Table, columns: Sequence[int], rule: Unit, told: str | None = None, strict: bool = True
) -> tuple[Float[np.ndarray, "row column"], str | None]:
    """Columns of one unit as decimals, and that unit: "percent", "decimal" or, if unsure, None.

    A cell with its own percent sign is never scaled again. `told` is the unit, if it is known.
    """
    values = np.column_stack([table.numbers(at, strict) for at in columns])
    is_bare = ~np.column_stack([table.test(at, is_percent) for at in columns])
    if all(SCALES.get(stated_unit(table.header[at])) == SCALES["bp"] for at in columns):
        return np.where(is_bare, values * SCALES["bp"], values), "decimal"
    sizes = abs(values[is_bare & (abs(values) > 0)])
    size = _SIZES[rule.size](sizes) if len(sizes) else None
    is_headed = any(says_percent(table.header[at]) for at in columns)
    if told or size is None:
        unit = told or "percent"
    # Under a heading with %, a small number may be a cell that a spreadsheet shows as percent.
    elif size <= rule.decimal_to and not (is_headed and rule.heading_wins):
        unit = "decimal"
    else:
        unit = "percent" if is_headed or size > rule.percent_from else None
    return np.where(is_bare & (unit == "percent"), values / 100, values), unit


def sure_decimals(
    table: Table, columns: Sequence[int], rule: Unit, told: str | None = None
) -> Float[np.ndarray, "row column"]:
    """As `as_decimals`, where a unit that is not sure is an error."""
    values, unit = as_decimals(table, columns, rule, told)
    cure = "is too high for a decimal. If the column is in percent, add % to its heading."
    for at, column in enumerate(columns) if unit is None else ():
        is_high = (abs(values[:, at]) > rule.decimal_to) & ~table.test(column, is_percent)
        table.refuse(is_high, column, cure)
    return values
