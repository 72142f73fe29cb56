"""Index weights, and funds' holdings sheets with their cash lines and footers."""

import itertools
import math
import re
import statistics
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from elvjax.errors import InputError, listing, warn
from elvjax.io.hints import Hints
from elvjax.io.limits import check_limit
from elvjax.io.pipeline import Kind, plain, read_one
from elvjax.io.reference.days import of_one_day
from elvjax.io.schemas import SIZE_FIELDS, WEIGHT_UNIT, WEIGHTS
from elvjax.io.tables.columns import is_known, spellings
from elvjax.io.tables.fields import parsed, parsed_yields
from elvjax.io.tables.guess import require_columns
from elvjax.io.tables.numbers import Cell, is_missing, is_number, is_percent, to_text
from elvjax.io.tables.sheets import Source
from elvjax.io.tables.table import Table
from elvjax.io.tables.units import as_decimals
from elvjax.market.holdings import Holding, Holdings

_OTHER_CLASS = re.compile(
    r"cash|money|futur|deriv|forward|\bfx\b|curren|swap|option|bond|fixed|bill|warrant|right"
    r"|geldmarkt",
    re.IGNORECASE,
)
# Anchored or in pairs of words, because FirstCash and Dollar General are stocks.
_OTHER_NAME = re.compile(
    r"^([a-z]{3} )?cash( \(?[a-z]{3}\)?)?$|^cash(/| &| and | collateral| equiv| component)"
    r"|^(u\.?s\.? dollars?|euro|pound sterling|japanese yen|swiss franc)$|money market"
    r"|\b(liquidity|treasury) (fund|bill)|\bnet (other|current) assets|\bother assets|\be-?mini\b"
    r"|^contra\b|\b(government|treasury) obligations\b"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec) ?\d\d$",
    re.IGNORECASE,
)
# Five letters that end in XX are a money fund; seven digits and a letter, a delisted stock.
_NOT_A_TICKER = re.compile(
    r"[\W_]*|n/a|#n/a.*|unassigned|cash[\s_&-].*|.*[\s_-]cash|\$[a-z]{3}|.* (curncy|comdty)"
    r"|(?!stoxx)[a-z]{3}xx|\d{7}[a-z]",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand |sub-?)?totals?\b.*", re.IGNORECASE)
_SCALED = re.compile(r"000|thousand|[mb]illion|(?<![a-z])(k|m|mm|mn|mil|mln|bn)\b", re.IGNORECASE)
_BLANKS = {
    "dividend_yield": "which gives no yield",
    "dividend_rate": "which gives no yield",
    "sector": "which gives no sector",
}
_CURRENCIES = {"USD", "EUR", "GBP", "CHF", "JPY", "CAD", "AUD", "HKD", "INR", "CASH"}


def read_weights(source: Source, hints: Hints) -> Holdings:
    return read_one(source, WEIGHT_FILES, hints).settled()


def _holdings(table: Table) -> Holdings:
    """The stocks of a weights file or a fund's sheet: their sizes, spots, yields and sectors."""
    require_columns(table)
    columns = table.columns
    table.used.update({name: table.header[at] for name, at in columns.items()})
    sizes = [field for field in SIZE_FIELDS if field in columns]
    of_fund = "shares" in sizes and len(sizes) > 1
    table = _stocks(_before_another_header(table), of_fund)
    if not len(table):
        raise InputError(f"{table.name} lists no stocks. {WEIGHTS.plainest}")
    table = of_one_day(table, columns["ticker"])
    check_limit("names", len(table), table.name)

    shares, spots = parsed(table, "shares"), parsed(table, "spot")
    weights = _weights(table, of_fund) if "weight" in columns else parsed(table, "value")
    # A value in thousands, over shares, is no price.
    scaled = any(_SCALED.search(table.header[columns[size]]) for size in sizes if size != "weight")
    if of_fund and "value" in columns and "spot" not in columns and not scaled:
        spots = parsed(table, "value") / np.where(shares == 0, np.nan, shares)
    if abroad := bool((foreign := _in_other_currency(table)).any()):
        spots = np.where(foreign, np.nan, spots)
        names = listing(table.select(foreign).texts(columns["ticker"]))
        warn(f"{table.name} prices {names} in the fund's currency, which gives no spot.")
    yields = parsed_yields(table, spots)
    # The row that only gives an index's spot has no yield or sector to fill in.
    held = table.select(~np.isnan(shares) | ~np.isnan(weights) | (not sizes))
    for field in filter(columns.__contains__, _BLANKS):
        held.report_blanks(columns[field], _BLANKS[field])
    figures = (
        [None if math.isnan(value) else value for value in column.tolist()]
        for column in (shares, weights, spots, yields)
    )
    places = map(table.place, range(len(table)))
    sectors = _labels(table, columns["sector"]) if "sector" in columns else [None] * len(table)
    cells = zip(_by_exchange(table), *figures, places, sectors, strict=True)
    rows = _merged(list(itertools.starmap(Holding, cells)), of_fund, table.name)
    return Holdings(table.name, rows, bool(sizes), of_fund, abroad, "weight" in columns)


WEIGHT_FILES = Kind(WEIGHTS, [plain(WEIGHTS)], _holdings)


def _labels(table: Table, column: int) -> list[str | None]:
    """Each label as it is first spelled: Health Care and HEALTHCARE are one sector."""
    first: dict[str, str] = {}

    def read(cell: Cell) -> str | None:
        text = " ".join(to_text(cell).split())
        return None if is_missing(cell) else first.setdefault(spellings(text)[0], text)

    return table.parse(column, read).tolist()


def _in_other_currency(table: Table) -> np.ndarray:
    """Which stocks have an exchange rate other than 1, or else another currency than most."""
    if (rate := table.find("fx rate", "exchange rate")) is not None:
        return table.test(rate, lambda cell: table.number(cell, rate) not in (None, 1))
    if "currency" not in table.columns:
        return np.zeros(len(table), dtype=bool)
    currencies = table.texts(table.columns["currency"])
    return ~np.isin(currencies, ["", statistics.mode(currencies)])


def _by_exchange(table: Table) -> list[str]:
    """The tickers, of which one that stands on several exchanges becomes TICKER.EXCHANGE."""
    columns = table.columns
    tickers = table.texts(columns["ticker"])
    if "exchange" not in columns:
        return tickers
    places = [spellings(text)[0].upper() for text in table.texts(columns["exchange"])]
    listings = Counter(ticker for ticker, _ in set(zip(tickers, places, strict=True)))
    names = [f"{t}.{at}" if listings[t] > 1 else t for t, at in zip(tickers, places, strict=True)]
    if renamed := [name for name, was in zip(names, tickers, strict=True) if name != was]:
        warn(f"{table.name} has one ticker on two exchanges: read as {listing(renamed)}.")
    return names


def _before_another_header(table: Table) -> Table:
    """The table without a second one below it, such as a fund's futures."""
    for at, row in enumerate(table.cells):
        if not any(map(is_number, row)) and sum(is_known(to_text(cell)) for cell in row) > 2:
            warn(f"{table.place(at)} starts a table with other columns, which was left out.")
            return table.select(np.arange(at))
    return table


def _weights(table: Table, of_fund: bool) -> np.ndarray:
    """A column of weights in one unit throughout, even if only some cells have a percent sign."""
    # A fund's sheet may say "<0.01%", and has its shares to go by.
    column, strict = table.columns["weight"], not of_fund
    if not table.test(column, is_percent).any():
        return table.numbers(column, strict)
    return as_decimals(table, [column], WEIGHT_UNIT, strict=strict)[0][:, 0]


def _stocks(table: Table, of_fund: bool) -> Table:
    """The rows that are stocks."""
    columns = table.columns

    def matching(field: str, test: Callable[[str], object]) -> np.ndarray:
        if field not in columns:
            return np.zeros(len(table), dtype=bool)
        return table.test(columns[field], lambda cell: bool(test(to_text(cell))))

    def is_figure(cell: Cell) -> bool:
        return table.number(cell) is not None

    tickers = np.array(table.texts(columns["ticker"]), dtype=object)
    names = np.array(table.texts(columns.get("name", columns["ticker"])), dtype=object)
    figures = [columns[f] for f in ("shares", "weight", "value", "spot") if f in columns]
    has_figure = np.any([table.test(column, is_figure) for column in figures], axis=0)
    footer = ~np.logical_or.accumulate(has_figure[::-1])[::-1]
    footer &= matching("ticker", lambda text: " " in text or not text) | of_fund
    total = matching("ticker", _TOTAL.fullmatch)
    total |= (tickers == "") & table.test(0, lambda cell: bool(_TOTAL.fullmatch(to_text(cell))))
    other = matching("asset_class", _OTHER_CLASS.search) | matching("name", _OTHER_NAME.search)
    read = [at for field, at in columns.items() if field not in ("name", "date")]
    table.select(~other & ~total).refuse_broken(read)
    other |= matching("ticker", _NOT_A_TICKER.fullmatch)
    for field in ("spot", "value") if of_fund else ():  # what is left of a delisted stock
        other |= matching(field, lambda text: table.number(text) == 0)
    if columns.get("name", columns["ticker"]) == columns["ticker"] and "asset_class" not in columns:
        # With nothing else to go by, CASH is a bank if it has a price of its own.
        priced = matching("spot", lambda text: table.number(text) not in (None, 1, 100))
        other = (other | matching("ticker", lambda text: text.upper() in _CURRENCIES)) & ~priced
        cure = "is not a ticker. Fill it in; in pandas, keep NA with keep_default_na=False."
        table.refuse((tickers == "") & ~footer & ~total, columns["ticker"], cure)
    named = np.where(matching("ticker", re.compile(r"\w").search), tickers, names)
    if skipped := named[other & ~footer & ~total].tolist():
        warn(f"{table.name}: left out what is not a stock: {listing(skipped)}.", routine=True)
    return table.select(~(footer | total | other))


def _merged(rows: list[Holding], of_fund: bool, name: str) -> tuple[Holding, ...]:
    """One row a ticker. A fund may hold a stock in two lots; elsewhere a repeat is a mistake."""
    merged: dict[str, Holding] = {}
    repeated = []
    for row in rows:
        first = merged.setdefault(row.ticker.upper(), row)
        if first is row:
            continue
        if not of_fund or first.spot != row.spot:
            raise InputError(f"{row.place}: {row.ticker} is also at {first.place}. Keep one row.")
        shares = (first.shares or 0.0) + (row.shares or 0.0)
        weight = (first.weight or 0.0) + (row.weight or 0.0)
        merged[row.ticker.upper()] = replace(first, shares=shares, weight=weight)
        repeated.append(row.ticker)
    if repeated:
        warn(f"{name}: the lines of {listing(repeated)} were added up.")
    return tuple(merged.values())
