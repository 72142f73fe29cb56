"""`read_market`: from the user's files to a `Market`."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from elvjax.errors import collected, unknown, warn
from elvjax.io.hints import Columns, Hints, Sheets
from elvjax.io.quotes.sources import read_all_quotes
from elvjax.io.reference.dividends import read_dividends
from elvjax.io.reference.membership import read_membership
from elvjax.io.reference.quanto import read_quanto
from elvjax.io.reference.rates import read_curve
from elvjax.io.tables.sheets import Source
from elvjax.io.tables.times import told_moment
from elvjax.market.cleaning.currencies import with_members_terms
from elvjax.market.cleaning.stages import Cleaning
from elvjax.market.curve import RateCurve
from elvjax.market.expiry import Expiry, to_date
from elvjax.market.market import Market
from elvjax.market.outsiders import report_faults
from elvjax.market.snapshot import Spots, take_snapshots
from elvjax.programs.precision import require_float64


def read_market(
    quotes: Source | Sequence[Source],
    weights: Source | Mapping[str, Source] | None = None,
    index: str | Sequence[str] | None = None,
    *,
    date: datetime.date | str | None = None,
    rate: float | RateCurve | Source | None = None,
    dividends: Source | None = None,
    exercise: str | None = None,
    proxy_missing: bool = False,
    ticker: str | None = None,
    spot: Spots = None,
    expiry: Expiry | None = None,
    vol_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    price_unit: str | None = None,
    exchange: str | None = None,
    keep_spots: bool = False,
    sheet: Sheets = None,
    columns: Columns = None,
    quanto: Source | Mapping[str, Any] | None = None,
    members_only: bool = False,
) -> Market:
    """Read vols or raw option prices, and turn them into screened European smiles.

    A source is a file, an archive, a folder or a data frame; docs/files.md gives the layouts.

    Args:
        quotes: One source or several.
        weights: The members, with shares or weights, spots, yields and sectors; or such a source
            for each index by name. Any other quoted ticker is an outsider: a member of no
            index, which is left out if its quotes cannot be used.
        index: The ticker of the index, or several.
        date: The valuation date, with or without a time of day; by default that of the quotes.
            It picks one of several.
        rate: A continuous rate as a decimal, a `RateCurve`, or a source of rates. By default it
            is what European calls and puts or futures imply, and without those it is asked for.
        dividends: A source of cash dividends: ticker, ex_date, amount.
        exercise: "european" or "american", for prices whose file does not state it.
        proxy_missing: Stand a proxy in for a member without usable quotes, instead of failing.
        ticker: The ticker of a file that names none.
        spot: Spots by ticker, ahead of any in the files; or the index's or a lone stock's.
        expiry: The expiry of a file that names none.
        vol_unit: "percent" or "decimal".
        date_order: "dmy" or "mdy", for dates such as 03/04/2025.
        decimal: "point" or "comma", for numbers such as 1,234.
        progress: Called with a stage's name, the work done and the work in all.
        price_unit: "currency", "cents", "underlying" or "percent" (of the underlying). By default
            it is the one that the file's own vols and put-call parity bear out.
        exchange: "us" or "europe", for an expiry given as a month whose third Friday is a holiday.
        keep_spots: Keep a file's spot even where the options imply another at every expiry.
        sheet: The sheet to read in each workbook that has it, or several.
        columns: The field that a column holds, by its heading or its number from 1, as in
            `{"Basis": "strike"}`. None leaves the column out. A prefix such as `weights:`, on a
            heading or a sheet, keeps it to that kind of file.
        quanto: The tickers in another currency than the one paid: a source with ticker, rate,
            fx_vol and fx_correlation, or those three by ticker. An index's row serves its members.
        members_only: Leave out the outsiders.
    """
    hints = Hints(
        sheet=sheet, columns=columns, date_order=date_order, decimal=decimal, ticker=ticker,
        expiry=expiry, vol_unit=vol_unit, price_unit=price_unit, exchange=exchange,
    )  # fmt: skip
    return market_of(
        quotes, weights, index, hints, date=date, rate=rate, dividends=dividends, spot=spot,
        exercise=exercise, proxy_missing=proxy_missing, keep_spots=keep_spots,
        quanto=quanto, members_only=members_only, progress=progress or (lambda *_: None),
    )  # fmt: skip


def market_of(
    quotes: Source | Sequence[Source],
    weights: Source | Mapping[str, Source] | None,
    index: str | Sequence[str] | None,
    hints: Hints,
    *,
    date: datetime.date | str | None,
    rate: float | RateCurve | Source | None,
    dividends: Source | None,
    spot: Spots,
    exercise: str | None,
    proxy_missing: bool,
    keep_spots: bool,
    quanto: Source | Mapping[str, Any] | None,
    members_only: bool,
    progress: Callable[[str, int, int], None],
) -> Market:
    """The stages of `read_market`. A command shares its `hints` with its other readers."""
    require_float64()
    if exercise is not None and (exercise := str(exercise).lower()) not in ("european", "american"):
        raise unknown("exercise style", exercise, ("european", "american"))
    moment = None if date is None else told_moment(date, hints.date_order)
    hints = dataclasses.replace(hints, date=moment and to_date(moment))
    with collected() as notices:
        membership = read_membership(weights, index, hints)
        wanted = dataclasses.replace(hints, wanted=membership.tickers)
        chain, others, faults = read_all_quotes(quotes, wanted, members_only)
        named, outside = take_snapshots(chain, others, membership, moment, spot, faults)
        hints = dataclasses.replace(hints, date=named.day)
        tickers = list(named.universe.spots)
        outsiders = [*(outside.universe.spots if outside else ()), *faults]
        curve = None if rate is None else read_curve(rate, hints)
        cash = read_dividends(dividends, tickers, hints, outsiders)
        foreign = read_quanto(quanto, tickers + outsiders, hints)
        hints.check_applied()

        cleaning = Cleaning(
            curve=curve, dividends=cash, quanto=with_members_terms(foreign, named.universe.indices),
            exercise=exercise, price_unit=hints.price_unit, proxy_missing=proxy_missing,
            keep_spots=keep_spots, progress=progress,
        )  # fmt: skip
        market = cleaning.market(named, outside, faults)
        report_faults(faults)
    for notice in notices:
        warn(notice)
    return dataclasses.replace(market, warnings=tuple(notices))
