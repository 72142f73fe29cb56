"""Files of interest rates and of cash dividends."""

import datetime
import math
import numbers
import os
import re

import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError, listing
from elvjax.io.reference import published
from elvjax.io.reference.compounding import PAR_NOTE, zero_rates_from_par
from elvjax.io.tables.columns import CURVE, DIVIDENDS
from elvjax.io.tables.numbers import is_percent, parse_number
from elvjax.io.tables.sheets import Dialect, Sheet, Source, read_sheets
from elvjax.io.tables.table import Table, best_table, likeliest_sheet, table_of
from elvjax.io.tables.units import expiry_field, read_rates, read_years
from elvjax.market.curve import HIGHEST_RATE, RateCurve
from elvjax.market.dividends import Dividends
from elvjax.market.tickers import Tickers

_CURVE_CURE = "A zero curve has the columns expiry and rate (or discount_factor)."
_DIVIDENDS_CURE = "A dividends file has the columns ticker, ex_date and amount."


def read_curve(
    rate: Source, date: datetime.date | None, dialect: Dialect, notes: list[str]
) -> RateCurve:
    """A flat curve from a number or its text, or the curve that a source gives on `date`."""
    if isinstance(rate, RateCurve):
        return rate
    if isinstance(rate, str) and not os.path.exists(rate):
        number = parse_number(rate.strip())
        number = parse_number(rate.strip(), ",") if number is None else number
        if number is not None:
            return RateCurve.flat(number) if is_percent(rate) else _flat(number)
    if isinstance(rate, numbers.Real) or getattr(rate, "shape", None) == ():
        return _flat(float(rate))  # pyright: ignore[reportArgumentType]
    sheets = list(read_sheets(rate, dialect))
    dated = (published.rates_by_date(sheet) for sheet in sheets if isinstance(sheet, Sheet))
    if tables := list(filter(None, dated)):
        return RateCurve(*published.zero_rates_on(tables, date, notes))
    table = table_of(likeliest_sheet(sheets, CURVE, rate), CURVE)
    return RateCurve(*zero_rates_in(table, date, notes))


def _flat(rate: float) -> RateCurve:
    if not math.isfinite(rate) or abs(rate) > HIGHEST_RATE:
        raise InputError(
            f"The rate {rate:g} is too high for a decimal rate. Write 4% as --rate 0.04, or any "
            "rate with its percent sign."
        )
    return RateCurve.flat(rate)


def zero_rates_in(
    table: Table, date: datetime.date | None, notes: list[str]
) -> tuple[Float[np.ndarray, " pillar"], Float[np.ndarray, " pillar"]]:
    """The years and continuous zero rates of a table with a row for each expiry."""
    table = table.without_total()
    columns = table.match(CURVE)
    if (column := columns.get("rate", columns.get("discount"))) is None:
        raise table.lacks("rate", _CURVE_CURE)
    if not (field := expiry_field(columns) or ("date" in columns and "date")):
        raise table.lacks("date or expiry", _CURVE_CURE)
    # Beside expiries, a column of dates holds the day that each curve was taken, or their ends.
    is_par = "rate" in columns and _are_par_yields(table, columns[field], column)
    if field != "date" and "date" in columns:
        table = _of_one_day(table, columns["date"], columns[field], date, notes)
    years = read_years(table, columns[field], field, date)
    # A curve has no pillar in the past, so such dates are those of observations.
    if field == "date" and date and ((years < 0).any() or (len(table) and not years.any())):
        series = published.RatesByDate(table, columns["date"], {column: published.PLAIN_RATE})
        return published.zero_rates_on([series], date, notes)
    if "rate" not in columns:
        factors = table.numbers(column)
        cure = "is not a discount factor. Correct it."
        table.refuse((factors <= 0) | (factors > 2), column, cure)
        rates = -np.log(factors) / np.where(years > 0, years, 1.0)
    elif is_par:
        rates = published.as_decimals(table, [column], in_percent=False, notes=notes)[:, 0]
    else:
        rates = read_rates(table, column)
    table.refuse(np.isnan(rates), column, "is not a number. Fill it in, or remove the row.")
    pillars, first, pillar = np.unique(years, return_index=True, return_inverse=True)
    table.refuse(rates != rates[first][pillar], column, "is a second rate at one expiry. Keep one.")
    if not (pillars > 0).any():
        raise InputError(f"{table.name} has no rate for a date in the future. {_CURVE_CURE}")
    pillars, rates = pillars[pillars > 0], rates[first][pillars > 0]
    if is_par:
        notes.append(f"{table.name}: {PAR_NOTE} If they are zero rates, head them zero_rate.")
        return pillars, zero_rates_from_par(pillars, rates, table.name)
    if re.match("yield", table.header[column], re.IGNORECASE):
        notes.append(
            f"{table.name}: the yields were read as continuous zero rates. If they are par yields, "
            "head them par_yield."
        )
    return pillars, rates


def _are_par_yields(table: Table, expiries: int, rates: int) -> bool:
    """Whether the heading, the table's title or the Treasury's tenors mark rates as par yields."""
    stated = published.says_par([table.header[rates]])
    stated = published.says_par(published.names_of(table)) if stated is None else stated
    if stated is None:
        return published.are_treasury_tenors(table.texts(expiries))
    return stated


def _of_one_day(
    table: Table, dates: int, expiries: int, date: datetime.date | None, notes: list[str]
) -> Table:
    if len(set(table.texts(expiries))) == len(table):
        return table
    days = np.array(table.dates(dates), dtype="datetime64[D]")
    return table.select(days == published.day_to_use(days, date, table.name, notes))


def read_dividends(
    source: Source,
    tickers: list[str],
    date: datetime.date | None,
    dialect: Dialect,
    notes: list[str],
) -> dict[str, Dividends]:
    """The cash dividends still to come, for those of `tickers` that the source lists."""
    if source is None:
        return {}
    table = best_table(source, DIVIDENDS, dialect).without_total()
    columns = table.match(DIVIDENDS)
    amounts = dividend_amounts(table)
    if "ticker" not in columns and len(tickers) > 1:
        raise table.lacks("ticker", _DIVIDENDS_CURE)
    if not (field := expiry_field(columns)):
        raise table.lacks("date or expiry", _DIVIDENDS_CURE)
    years = read_years(table, columns[field], field, date)
    spelled = table.texts(columns["ticker"]) if "ticker" in columns else tickers * len(table)
    known = Tickers(tickers)
    rows: dict[str, list[int]] = {}
    for row in np.argsort(years):
        if ticker := known.find(spelled[row]):
            rows.setdefault(ticker, []).extend([row] if years[row] > 0 else [])
    if others := [ticker for ticker in dict.fromkeys(spelled) if not known.find(ticker)]:
        notes.append(f"Ignored the dividends of {listing(others)}: not in the market.")
    return {ticker: Dividends(years[at], amounts[at]) for ticker, at in rows.items()}


def dividend_amounts(table: Table) -> Float[np.ndarray, " row"]:
    """The cash per share in each row, once the row is known to have a ticker and an amount."""
    columns = table.match(DIVIDENDS)
    if "amount" not in columns:
        raise table.lacks("amount", _DIVIDENDS_CURE)
    table.refuse_broken(columns.values())
    amounts = table.numbers(columns["amount"])
    bad = ~(amounts >= 0) | table.test(columns["amount"], is_percent)
    table.refuse(bad, columns["amount"], "is not an amount of cash per share. Correct it.")
    if "ticker" in columns:
        unnamed = table.test(columns["ticker"], lambda cell: cell == "")
        table.refuse(unnamed, columns["ticker"], "is not a ticker. Fill it in.")
    return amounts
