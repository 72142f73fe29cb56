"""Rates as they are published: a row for each date, and a column for each tenor or FRED series."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from elvjax.errors import InputError, listing, warn
from elvjax.io.reference import compounding
from elvjax.io.reference.days import day_to_use
from elvjax.io.schemas import PUBLISHED_RATE_UNIT, RATES
from elvjax.io.tables.columns import match_columns, spellings
from elvjax.io.tables.dates import contract_month, date_readings
from elvjax.io.tables.header import first_row
from elvjax.io.tables.numbers import Cell, is_not_available, to_text
from elvjax.io.tables.sheets import Sheet
from elvjax.io.tables.table import Table, table_under
from elvjax.io.tables.units import signed_delta, sure_decimals
from elvjax.market.curve import RateCurve
from elvjax.market.expiry import DAYS_A_YEAR, is_tenor, signed_years

Basis = Literal["par", "zero", "money market", "bank discount", "unknown"]


class RateSeries(NamedTuple):
    """What a column of rates holds. `in_percent` is true where its publisher always uses that."""

    years: float
    basis: Basis
    in_percent: bool


@dataclass(frozen=True)
class RatesByDate:
    """A table, its column of dates, and its series by column."""

    table: Table
    dates: int
    series: dict[int, RateSeries]

    def days(self) -> Shaped[np.ndarray, " row"]:
        """Each row's day. That of a month, such as 2027-02, is its first."""
        if len(self.table) and (months := self.table.parse(self.dates, contract_month)).all():
            return months.astype("datetime64[D]")
        return np.array(self.table.dates(self.dates), dtype="datetime64[D]")


BY_DATE = "a row for each date"
PLAIN_RATE = RateSeries(1.0, "zero", False)
_OVERNIGHT = 1 / DAYS_A_YEAR
_SERIES: dict[str, Basis] = {
    r"(?:d|w)?gs(?P<count>\d+)(?P<unit>m|y)?[or]?": "par",
    r"riflgfc(?P<unit>m|y)(?P<count>\d\d)nb": "par",
    r"yieldcurvespotrate(?P<count>\d+)(?P<unit>m|y).*": "zero",
    r".*sonia.*|iudsoia": "zero",
    r"bc(?P<count>\d+)(?P<unit>m|y)(?:onth|ear)": "par",
    r"(?P<count>\d+)(?P<unit>w)eekscouponequivalent": "par",
    r"[dw]tb(?P<count>[36])(?P<months>)": "bank discount",
    r"[dw]?tb(?P<count>\d+)(?P<unit>w|m|y)[ksr]": "bank discount",
    r"(?:threefy|sveny)(?P<count>\d+)": "zero",
    r"sofr(?P<count>\d+)(?P<unit>d)ayavg": "money market",
    r"euribor(?P<count>\d+)(?P<unit>w|m|y)(?:eek|onth|ear)?.*": "money market",
    r"sofr|dff|effr|obfr|fedfunds|iorb|ecbestrvolwgttrmdmnrt|euroshorttermrate.*": "money market",
}
_CONVERSIONS: dict[Basis, str] = {
    "par": compounding.PAR_NOTE,
    "money market": "money-market rates, on 360 days a year, were converted to continuous rates.",
    "bank discount": "bills' discount rates were converted to continuous zero rates.",
    "unknown": "they were taken as continuous zero rates. If they are par yields, say so in a "
    "title or in the file's name.",
}
_TREASURY_TENOR = re.compile(r"[\d.]+ (mo|month|yr)", re.IGNORECASE)
_PAR = re.compile(r"(?<![a-z])(par(yield|rate)?s?|treasury|treasuries|ust|cmt|ytm)(?![a-z])")
_ZERO = re.compile(r"zero|spot|continuous|strips")
_OLDEST_SERIES = np.timedelta64(7, "D")


def says_par(texts: Iterable[str]) -> bool | None:
    """Whether some headings or titles speak of par yields, of zero rates, or (None) of neither."""
    text = " ".join(texts).lower()
    return False if _ZERO.search(text) else True if _PAR.search(text) else None


def names_of(table: Table) -> list[str]:
    return [*table.sheet.labels, *(to_text(cell) for row in table.titles for cell in row)]


def are_treasury_tenors(texts: Iterable[str]) -> bool:
    """Whether tenors are spelled as the US Treasury alone spells them: 1 Mo, 2 Yr."""
    texts = list(texts)
    spelled = all(map(_TREASURY_TENOR.fullmatch, texts))
    return spelled and any(not text.lower().endswith("month") for text in texts)


def a_row_a_date(sheet: Sheet) -> Table | None:
    """A row for each date, and a column for each tenor or published series."""

    def is_header(at: int) -> bool:
        has_row = at + 1 < len(sheet.rows)
        dates = _date_column(sheet.top[at], sheet.rows[at + 1][0]) if has_row else None
        return dates is not None and bool(_series_in(sheet.top[at], dates))

    at = first_row(sheet, is_header)
    return None if at is None else table_under(sheet, at, RATES, BY_DATE).without_total()


def rates_by_date(table: Table) -> RatesByDate:
    """The series of a table that `a_row_a_date` gave."""
    dates = _date_column(table.header, "") or 0
    return _with_stated_basis(RatesByDate(table, dates, _series_in(table.header, dates)))


def _date_column(header: Sequence[str], first_cell: Cell) -> int | None:
    dates = match_columns(header, {"date": (*RATES.names["date"], "timeperiod")}).get("date")
    return 0 if dates is None and header[0] == "" and date_readings(first_cell, False) else dates


def _series_in(header: Sequence[str], dates: int) -> dict[int, RateSeries]:
    others = {at: text for at, text in enumerate(header) if text and at != dates}
    others = {at: text for at, text in others.items() if spellings(text)[0] != "timeperiod"}
    known = {at: series for at, text in others.items() if (series := _known_series(text))}
    if 2 * len(known) >= len(others) > 0:
        return known
    bare = {at: re.sub(r"[\s(\[]*%[)\]]?$", "", text) for at, text in others.items()}
    tenors = {at: text for at, text in bare.items() if is_tenor(text)}
    # 10D, 25D and 50D may be the deltas of a grid of vols.
    if 2 * len(tenors) > len(others) and None in map(signed_delta, tenors.values()):
        treasury = are_treasury_tenors(tenors.values())
        return {
            at: RateSeries(signed_years(text, None), "par" if treasury else "unknown", treasury)
            for at, text in tenors.items()
        }
    keys = {spellings(text)[0]: at for at, text in enumerate(header)}
    if "obsvalue" in keys:  # SDMX, as the ECB and the BIS serve it
        return {keys["obsvalue"]: RateSeries(1.0, "unknown", True)}
    is_published = keys.keys() & {"observationdate", "timeperiod"} and len(others) == 1
    if is_published or "realtime_start" in header:
        return {max(others): RateSeries(1.0, "unknown", True)}
    return {}


def _known_series(heading: str) -> RateSeries | None:
    for pattern, basis in _SERIES.items():
        if match := re.fullmatch(pattern, spellings(re.sub(r"_\d{8}$", "", heading))[0]):
            parts = match.groupdict()
            unit = parts.get("unit") or ("m" if "months" in parts else "y")
            years = signed_years(parts["count"] + unit, None) if parts else _OVERNIGHT
            return RateSeries(years, basis, True)
    return None


def _with_stated_basis(rates: RatesByDate) -> RatesByDate:
    """The rates, marked as par yields or as zero rates if the table's title says which.

    A title may say what the tenors do not. The Treasury's own dates have the month first.
    """
    table, series = rates.table, rates.series
    is_par = says_par(names_of(table))
    is_treasury = are_treasury_tenors(table.header[at] for at in series)
    if is_par is not None and (is_treasury or all(s.basis == "unknown" for s in series.values())):
        series = {at: s._replace(basis="par" if is_par else "zero") for at, s in series.items()}
    if is_treasury or any("WEEKS COUPON" in heading.upper() for heading in table.header):
        table = table.with_date_order("dmy" if table.sheet.shown_orders == {"dmy"} else "mdy")
    return RatesByDate(table, rates.dates, series)


def zero_rates_on(tables: Sequence[RatesByDate], date: datetime.date | None) -> RateCurve:
    """The continuous zero rates on `date`, or on the last day with rates before it.

    Markets close on different days, so a series that lacks that day gives its own last rate of the
    week before.
    """
    name = listing((rates.table.name for rates in tables), 3)
    found = [(rates, _decimals(rates), rates.days()) for rates in tables]
    quoted = np.concatenate([days[~np.isnan(values).all(axis=1)] for _, values, days in found])
    day = day_to_use(quoted, date, name)
    points: dict[float, tuple[Basis, float]] = {}
    for rates, values, days in found:
        for (column, series), own in zip(rates.series.items(), values.T, strict=True):
            heading = rates.table.header[column]
            recent = ~np.isnan(own) & (days <= day) & (days > day - _OLDEST_SERIES)
            if not recent.any():
                warn(f"{rates.table.name}: {heading} is empty on {day}, and was left out.")
                continue
            if (last := days[recent].max()) != day:
                warn(f"{rates.table.name}: {heading} is empty on {day}; used {last}.")
            for row in np.flatnonzero(recent & (days == last)):
                point: tuple[Basis, float] = (series.basis, float(own[row]))
                if series.years > 0 and points.setdefault(series.years, point) != point:
                    raise InputError(
                        f"{rates.table.place(row)}: {heading} is a second rate at one expiry on "
                        f"{day}. Keep one."
                    )
    if not points:
        raise InputError(f"{name} has no rate for a time in the future. Check its headings.")
    years = np.array(sorted(points))
    bases = [points[end][0] for end in years]
    zeros = np.array([_continuous(*points[end], end) for end in years])
    if (par := np.array(bases) == "par").any():
        zeros[par] = compounding.zero_rates_from_par(years[par], zeros[par], name)
    done = [_CONVERSIONS[basis] for basis in dict.fromkeys(bases) if basis in _CONVERSIONS]
    flat = f" Its one rate, {zeros[0]:.3%}, serves for every expiry." * (len(years) == 1)
    how = "; " + "; ".join(text.rstrip(".") for text in done) if done else ""
    warn(f"{name}: used the rates of {day}{how}.{flat}")
    return RateCurve(years, zeros)


def _continuous(basis: Basis, rate: float, years: float) -> float:
    if basis == "money market":
        return compounding.from_money_market(rate, years)
    return compounding.from_bank_discount(rate, years) if basis == "bank discount" else rate


def _decimals(rates: RatesByDate) -> Float[np.ndarray, "row series"]:
    table, columns = rates.table, list(rates.series)
    cells = table.cells.copy()
    for column in columns:  # FRED's workbooks have #N/A on holidays, and the Fed's files ND
        cells[table.test(column, lambda c: is_not_available(c) or c == "ND"), column] = ""
    in_percent = all(series.in_percent for series in rates.series.values())
    return published_decimals(replace(table, cells=cells), columns, in_percent)


def published_decimals(
    table: Table, columns: list[int], in_percent: bool
) -> Float[np.ndarray, "row series"]:
    """Rates as decimals, where percent may be unmarked."""
    rates = sure_decimals(table, columns, PUBLISHED_RATE_UNIT, "percent" if in_percent else None)
    for at, column in enumerate(columns):
        table.refuse(abs(rates[:, at]) >= 0.9, column, "is not an interest rate. Correct it.")
    return rates
