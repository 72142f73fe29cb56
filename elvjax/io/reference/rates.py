"""The interest rate that a user gives: a number, a curve by expiry, or rates by date."""

import math
import numbers
import os
import re

import numpy as np

from elvjax.errors import InputError, ask, warn
from elvjax.io.hints import Hints
from elvjax.io.pipeline import Kind, plain, read_all
from elvjax.io.reference import published
from elvjax.io.reference.compounding import PAR_NOTE, zero_rates_from_par
from elvjax.io.reference.days import of_one_day
from elvjax.io.reference.published import RatesByDate
from elvjax.io.schemas import RATES
from elvjax.io.tables.fields import parsed, parsed_years, word
from elvjax.io.tables.guess import require_columns
from elvjax.io.tables.numbers import is_percent, parse_number
from elvjax.io.tables.sheets import Source
from elvjax.io.tables.table import Table
from elvjax.io.tables.units import expiry_field
from elvjax.market.curve import HIGHEST_RATE, RateCurve

_LONG_WEEKEND = 4.5 / 365


def read_curve(rate: Source, hints: Hints) -> RateCurve:
    """A flat curve from a number or its text, or the curve that a source gives on the date."""
    if isinstance(rate, RateCurve):
        return rate
    if isinstance(rate, str) and not os.path.exists(rate):
        number = parse_number(rate.strip())
        number = parse_number(rate.strip(), ",") if number is None else number
        if number is not None:
            return RateCurve.flat(number) if is_percent(rate) else _flat(number)
    if isinstance(rate, numbers.Real) or getattr(rate, "shape", None) == ():
        return _flat(float(rate))  # pyright: ignore[reportArgumentType]
    # Series by date may be spread over many tables, but there is one curve by expiry.
    found = [reading.settled() for reading in read_all(rate, _SERIES_OR_A_CURVE, hints)]
    if isinstance(curve := found[0], RateCurve):
        return curve
    return published.zero_rates_on(
        [one for one in found if isinstance(one, RatesByDate)], hints.date
    )


def _flat(rate: float) -> RateCurve:
    if not math.isfinite(rate) or abs(rate) > HIGHEST_RATE:
        raise InputError(
            f"The rate {rate:g} is too high for a decimal rate. Write 4% as --rate 0.04, or any "
            "rate with its percent sign."
        )
    return RateCurve.flat(rate)


def _rates(table: Table) -> RatesByDate | RateCurve | None:
    """Series by date, or a curve. It is None, with a notice, where that needs another date."""
    if table.layout == published.BY_DATE:
        return published.rates_by_date(table)
    require_columns(table := table.without_total())
    table.used.update({name: table.header[at] for name, at in table.columns.items()})
    try:
        return _by_expiry(table)
    except InputError as error:
        if error.flags != ("--date",):
            raise
        return ask(str(error), *error.flags)


RATE_FILES = Kind(RATES, [published.a_row_a_date, plain(RATES)], _rates)
_SERIES_OR_A_CURVE = Kind(RATES, [published.a_row_a_date], _rates)


def _by_expiry(table: Table) -> RatesByDate | RateCurve:
    columns, date = table.columns, table.hints.date
    field, value = expiry_field(table) or "date", "rate" if "rate" in columns else "discount"
    column = columns[value]
    is_par = value == "rate" and _are_par_yields(table, columns[field], column)
    # Beside expiries, a column of dates holds the day that each curve was taken, or their ends.
    table = of_one_day(table, columns[field])
    years = parsed_years(table, field, date)
    if (field, value) == ("date", "rate") and len(table) and _are_observations(table, years):
        return RatesByDate(_of_one_series(table), columns["date"], {column: published.PLAIN_RATE})
    if is_par:
        rates = published.published_decimals(table, [column], in_percent=False)[:, 0]
        table.refuse(np.isnan(rates), column, "is not a number. Fill it in, or remove the row.")
    elif value == "rate":
        rates = parsed(table, value)
    else:
        rates = -np.log(parsed(table, value)) / np.where(years > 0, years, 1.0)
    pillars, first, pillar = np.unique(years, return_index=True, return_inverse=True)
    table.refuse(rates != rates[first][pillar], column, "is a second rate at one expiry. Keep one.")
    if not (pillars > 0).any():
        raise InputError(f"{table.name} has no rate for a date in the future. {RATES.plainest}")
    pillars, rates = pillars[pillars > 0], rates[first][pillars > 0]
    if is_par:
        warn(f"{table.name}: {PAR_NOTE} If they are zero rates, head them zero_rate.")
        return RateCurve(pillars, zero_rates_from_par(pillars, rates, table.name))
    if re.match("yield", table.header[column], re.IGNORECASE):
        warn(
            f"{table.name}: the yields were read as continuous zero rates. If they are par yields, "
            "head them par_yield."
        )
    return RateCurve(pillars, rates)


def _are_observations(table: Table, years: np.ndarray) -> bool:
    """Whether dates are those of a series. A curve has no pillar in the past.

    One with a pillar for each day must say that its rates are zero rates.
    """
    is_daily = len(years) > 2 and np.median(np.diff(np.sort(years))) < _LONG_WEEKEND
    is_daily &= published.says_par([table.header[table.columns["rate"]]]) is not False
    is_named = word(table.header[table.columns["date"]]) in ("observationdate", "effectivedate")
    return bool((years < 0).any() or not years.any() or is_daily or is_named)


def _of_one_series(table: Table) -> Table:
    """The New York Fed lists several overnight rates in one column, of which SOFR is the usual."""
    if (column := table.find("rate type")) is None:
        return table
    is_sofr = table.test(column, lambda cell: cell == "SOFR")
    return table.select(is_sofr) if is_sofr.any() else table


def _are_par_yields(table: Table, expiries: int, rates: int) -> bool:
    """Whether the heading, the table's title or the Treasury's tenors mark rates as par yields."""
    stated = published.says_par([table.header[rates]])
    stated = published.says_par(published.names_of(table)) if stated is None else stated
    if stated is None:
        return published.are_treasury_tenors(table.texts(expiries))
    return stated
