"""A table's column, parsed and checked as its field of the schema says."""

import datetime

import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError, warn
from elvjax.io.schemas import RATE_UNIT
from elvjax.io.tables.columns import says_percent, spellings
from elvjax.io.tables.numbers import Cell, is_missing, is_percent, to_text
from elvjax.io.tables.table import Table
from elvjax.io.tables.units import expiry_in, sure_decimals
from elvjax.market.chain import repeated
from elvjax.market.expiry import signed_years

_AS_OBJECTS = ("text", "date", "expiry")


def parsed(table: Table, name: str, column: int | None = None) -> np.ndarray:
    """A field's value in each row, from its own column or the given one.

    Where there is none, text is empty and a number is NaN, as is a word that the field lacks.
    """
    field, at = table.schema.fields[name], table.use(name, column)
    if at is None:
        is_text = field.parser in _AS_OBJECTS
        return repeated("", len(table)) if is_text else np.full(len(table), np.nan)
    match field.parser:
        case "text":
            values = table.parse(at, to_text)
        case "date":
            values = np.array(table.dates(at), dtype=object)
        case "expiry":
            values = table.parse(at, lambda cell: expiry_in(table, at, name, cell))
        case "word":
            values = table.parse(at, lambda cell: field.words.get(word(cell), np.nan), float)
        case "price":
            values = _prices(table, at)
        case "number":
            values = (
                sure_decimals(table, [at], field.unit)[:, 0] if field.unit else table.numbers(at)
            )
    if field.required:
        is_empty = values == "" if field.parser in _AS_OBJECTS else np.isnan(values)
        table.refuse(is_empty, at, f"gives no {name}. Fill it in, or remove the row.")
    if field.bounds:
        least, most, fault = field.bounds
        table.refuse((values < least) | (values > most), at, fault)
    if field.blank:
        table.report_blanks(at, field.blank)
    return values


def word(cell: Cell) -> str:
    """A cell in small letters and digits alone."""
    return spellings(to_text(cell))[0]


def _prices(table: Table, column: int) -> Float[np.ndarray, " row"]:
    """Prices, with NaN for a stray word. A whole column of words is an error."""
    prices = table.numbers(column, strict=False)
    words = np.isnan(prices) & ~table.test(column, is_missing)
    if words.sum() > np.isfinite(prices).sum():
        table.refuse(words, column, "is not a number. Correct the column.")
    return prices


def parsed_years(table: Table, name: str, date: datetime.date | None) -> Float[np.ndarray, " row"]:
    """The years from `date` to each row's expiry, which are negative if it is past."""
    at = table.use(name)
    assert at is not None
    return table.parse(at, lambda cell: signed_years(expiry_in(table, at, name, cell), date), float)


def parsed_yields(table: Table, spots: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
    """Dividend yields, from their own column or else as a year's cash over the spot.

    Yahoo's dividendRate is such cash. Beside a yield, it shows whether that is in percent: Yahoo's
    were decimals until 2025.
    """
    given, rate = table.use("dividend_yield"), table.use("dividend_rate")
    cash = parsed(table, "dividend_rate")
    if given is not None:
        yields = table.numbers(given)
        both = (yields > 0) & (cash > 0) & (spots > 0)
        if both.any() and 50 < np.median(yields[both] * spots[both] / cash[both]) < 200:
            return sure_decimals(table, [given], RATE_UNIT, "percent")[:, 0]
        if rate is None and table.header[given] == "dividendYield":
            cure = (
                "may be percent or a decimal. Head the column dividend_yield_%, or dividend_yield."
            )
            table.refuse(~table.test(given, is_percent) & (yields > 0), given, cure)
    if given is not None or rate is None:
        return parsed(table, "dividend_yield")
    heading = table.header[rate]
    if says_percent(heading) or table.test(rate, is_percent).any():
        return parsed(table, "dividend_yield", rate)
    if heading == "dividend_rate" and 0 < np.nanmax(cash, initial=0) <= RATE_UNIT.decimal_to:
        raise InputError(
            f"{table.name}: {heading} may be a yield or cash a year. Give --column "
            f"{heading}=dividend_yield, or --column {heading}=annual_dividend.",
            flags=["--column"],
        )
    is_unpriced = bool(np.isnan(spots[cash > 0]).any())
    message = f"{table.name}: {heading} was read as cash a year"
    warn(
        f"{message}{', and ignored where the row has no spot' * is_unpriced}.",
        routine=not is_unpriced,
    )
    return cash / spots
