"""Columns whose unit has to be worked out: expiries, deltas, and percent against decimal."""

import datetime
import re

import numpy as np
from jaxtyping import Float, Shaped

from elvjax.errors import InputError
from elvjax.io.tables.columns import EXPIRY_FIELDS, says_percent, spellings
from elvjax.io.tables.numbers import Cell, is_percent, to_text
from elvjax.io.tables.table import Table
from elvjax.market.curve import HIGHEST_RATE
from elvjax.market.expiry import LONGEST_YEARS, is_tenor, signed_years

_TENOR_UNITS = {"days": "d", "months": "m"}
_DELTA_MARK = r"(?:delta|d|δ)"
_DELTAS = [
    re.compile(rf"(?P<size>\d\d?(\.\d+)?)%? ?{_DELTA_MARK}?[ _-]?(?P<side>c|p|call|put)"),
    re.compile(rf"(?P<side>c|p|call|put)[ _-]?(?P<size>\d\d?(\.\d+)?)%? ?{_DELTA_MARK}?"),
    re.compile(rf"(?P<side>-?)(?P<size>\d\d?(\.\d+)?)%? ?{_DELTA_MARK}"),
    re.compile(rf"{_DELTA_MARK}[ _]?(?P<side>-?)(?P<size>\d\d?(\.\d+)?)"),
]
_AT_THE_MONEY = ("atm", "atmf", "atms", "atmvol", "atmiv")


def expiry_field(columns: dict[str, int]) -> str | None:
    return next((field for field in EXPIRY_FIELDS if field in columns), None)


def read_expiries(table: Table, column: int, field: str) -> Shaped[np.ndarray, " row"]:
    """Each row's expiry as an ISO date, a tenor or a number of years. `field` is its unit."""
    return table.parse(column, lambda cell: expiry_in(table, column, field, cell))


def expiry_in(table: Table, column: int, field: str, cell: Cell) -> str:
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
    if field in _TENOR_UNITS and number > 0:
        return np.format_float_positional(number, trim="-") + _TENOR_UNITS[field]
    if number > LONGEST_YEARS / 2:
        raise InputError(
            f"{table.header[column]} {text} is too long for a number of years. If these are "
            f"days, write {text}d or name the column days."
        )
    return to_text(number)


def read_years(
    table: Table, column: int, field: str, date: datetime.date | None
) -> Float[np.ndarray, " row"]:
    """The years from `date` to each row's expiry, which are negative if it is past."""
    return table.parse(
        column, lambda c: signed_years(expiry_in(table, column, field, c), date), float
    )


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
    deltas, marked = table.numbers(column, strict=False), table.test(column, is_percent)
    if (abs(deltas[~marked]) > 1.5).any():
        deltas = np.where(marked, deltas, deltas / 100)
    return np.where(np.isnan(deltas), np.array(labelled, dtype=float), deltas)


def read_rates(table: Table, column: int) -> Float[np.ndarray, " row"]:
    """Rates or yields as decimals. Percent must be marked, in the cells or in the heading."""
    rates = table.numbers(column)
    unmarked = ~table.test(column, is_percent)
    if says_percent(table.header[column]):
        return np.where(unmarked, rates / 100, rates)
    cure = "is too high for a decimal. If the column is in percent, add % to its heading."
    table.refuse(unmarked & (abs(rates) > HIGHEST_RATE), column, cure)
    return rates


def read_yields(
    table: Table, columns: dict[str, int], spots: Float[np.ndarray, " row"], notes: list[str]
) -> Float[np.ndarray, " row"]:
    """Dividend yields, from their own column or else as a year's cash over the spot.

    Yahoo's dividendRate is such cash. Beside a yield, it shows whether that is in percent.
    """
    given, rate = columns.get("dividend_yield"), columns.get("dividend_rate")
    if rate is None:
        return np.full(len(table), np.nan) if given is None else _bare_yields(table, given)
    heading, cash = table.header[rate], table.numbers(rate)
    if given is not None:
        yields = table.numbers(given)
        both = (yields > 0) & (cash > 0) & (spots > 0)
        in_percent = both.any() and 50 < np.median(yields[both] * spots[both] / cash[both]) < 200
        return yields / 100 if in_percent else read_rates(table, given)
    if says_percent(heading) or table.test(rate, is_percent).any():
        return read_rates(table, rate)
    if heading == "dividend_rate" and not (cash > HIGHEST_RATE).any():
        notes.append(f"{table.name}: {heading} was read as a yield. Head cash annual_dividend.")
        return cash
    unpriced = ", and ignored where the row has no spot" * bool(np.isnan(spots[cash > 0]).any())
    notes.append(
        f"{table.name}: {heading} was read as cash a year{unpriced}. If it is a yield, head it "
        "dividend_yield."
    )
    return cash / spots


def _bare_yields(table: Table, column: int) -> Float[np.ndarray, " row"]:
    """Yields with no cash beside them. Yahoo's were decimals until 2025, and are now percent."""
    if table.header[column] == "dividendYield":
        unsure = ~table.test(column, is_percent) & (table.numbers(column) > 0)
        cure = "may be percent or a decimal. Head the column dividend_yield_%, or dividend_yield."
        table.refuse(unsure, column, cure)
    return read_rates(table, column)


def read_vols(
    table: Table, columns: dict[str, int], unit: str | None, strict: bool
) -> tuple[dict[str, Float[np.ndarray, " row"]], str | None]:
    """Vol columns as decimals, and their unit: None where nothing in the file settles it."""
    vols = {field: table.numbers(column, strict) for field, column in columns.items()}
    unmarked = {field: ~table.test(column, is_percent) for field, column in columns.items()}
    bare = np.concatenate([vols[field][unmarked[field] & (vols[field] > 0)] for field in vols])
    if unit is None:
        typical = np.median(bare) if len(bare) else np.inf
        if typical <= 1:
            # Under a heading with %, this is a cell that a spreadsheet shows as percent.
            unit = "decimal"
        elif typical >= 5 or any(says_percent(table.header[at]) for at in columns.values()):
            unit = "percent"
    if unit == "percent":
        vols = {field: np.where(unmarked[field], vols[field] / 100, vols[field]) for field in vols}
    return vols, unit
