"""Index weights, and funds' holdings sheets with their cash lines and footers."""

import itertools
import math
import re
import statistics
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from elvjax.errors import InputError, listing
from elvjax.io.limits import check_limit
from elvjax.io.tables.columns import WEIGHTS, is_known, says_percent, spellings
from elvjax.io.tables.numbers import Cell, is_missing, is_number, is_percent, to_text
from elvjax.io.tables.sheets import Dialect, Source
from elvjax.io.tables.table import Table, best_table
from elvjax.io.tables.units import read_yields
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


def read_weights(source: Source, dialect: Dialect) -> Holdings:
    return holdings_in(best_table(source, WEIGHTS, dialect))


def holdings_in(table: Table) -> Holdings:
    """The stocks of a weights file or a fund's sheet: their sizes, spots, yields and sectors."""
    columns = table.match(WEIGHTS)
    cure = "A weights file has the columns ticker, shares (or weight) and spot."
    if "ticker" not in columns:
        raise table.lacks("ticker", cure)
    sizes = [field for field in ("shares", "weight", "value") if field in columns]
    if not sizes and "spot" not in columns:
        raise table.lacks("shares, weight or spot", cure)
    of_fund = "shares" in sizes and len(sizes) > 1
    table, cut = _before_another_header(table)
    table, skipped = _stocks(table, columns, of_fund)
    if not len(table):
        raise InputError(f"{table.name} lists no stocks. {cure}")
    check_limit("names", len(table), table.name)

    def numbers(field: str) -> np.ndarray:
        return table.numbers(columns[field]) if field in columns else np.full(len(table), np.nan)

    shares, spots = numbers("shares"), numbers("spot")
    weights = (
        _weights(table, columns["weight"], of_fund) if "weight" in columns else numbers("value")
    )
    # A value in thousands, over shares, is no price.
    scaled = any(_SCALED.search(table.header[columns[size]]) for size in sizes if size != "weight")
    if of_fund and "value" in columns and "spot" not in columns and not scaled:
        spots = numbers("value") / np.where(shares == 0, np.nan, shares)
    if "spot" in columns:
        table.refuse(spots <= 0, columns["spot"], "is not a positive price. Correct it.")
    if abroad := (foreign := _in_other_currency(table, columns)).any():
        spots = np.where(foreign, np.nan, spots)
    notes: list[str] = []
    yields = read_yields(table, columns, spots, notes)
    # The row that only gives an index's spot has no yield or sector to fill in.
    held = table.select(~np.isnan(shares) | ~np.isnan(weights) | (not sizes))
    for field, meaning in _BLANKS.items():
        notes += held.blank_note(columns[field], meaning) if field in columns else []
    figures = (
        [None if math.isnan(value) else value for value in column.tolist()]
        for column in (shares, weights, spots, yields)
    )
    places = map(table.place, range(len(table)))
    sectors = _labels(table, columns["sector"]) if "sector" in columns else [None] * len(table)
    cells = zip(_by_exchange(table, columns, notes), *figures, places, sectors, strict=True)
    rows = list(itertools.starmap(Holding, cells))
    rows, repeated = _merged(rows, of_fund)
    if repeated:
        notes.append(f"{table.name}: the lines of {listing(repeated)} were added up.")
    if cut:
        notes.append(f"{cut} starts a table with other columns, which was left out.")
    if abroad:
        names = listing(table.select(foreign).texts(columns["ticker"]))
        notes.append(f"{table.name} prices {names} in the fund's currency, which gives no spot.")
    if skipped:
        notes.append(f"{table.name}: left out what is not a stock: {listing(skipped)}.")
    kind = {"converted": bool(abroad), "weighted": "weight" in columns}
    return Holdings(table.name, tuple(rows), bool(sizes), of_fund, tuple(notes), **kind)


def _labels(table: Table, column: int) -> list[str | None]:
    """Each label as it is first spelled: Health Care and HEALTHCARE are one sector."""
    first: dict[str, str] = {}

    def read(cell: Cell) -> str | None:
        text = " ".join(to_text(cell).split())
        return None if is_missing(cell) else first.setdefault(spellings(text)[0], text)

    return table.parse(column, read).tolist()


def _in_other_currency(table: Table, columns: dict[str, int]) -> np.ndarray:
    """Which stocks have an exchange rate other than 1, or else another currency than most."""
    if (rate := table.find("fx rate", "exchange rate")) is not None:
        return table.test(rate, lambda cell: table.number(cell, rate) not in (None, 1))
    if "currency" not in columns:
        return np.zeros(len(table), dtype=bool)
    currencies = table.texts(columns["currency"])
    return ~np.isin(currencies, ["", statistics.mode(currencies)])


def _by_exchange(table: Table, columns: dict[str, int], notes: list[str]) -> list[str]:
    """The tickers, of which one that stands on several exchanges becomes TICKER.EXCHANGE."""
    tickers = table.texts(columns["ticker"])
    if "exchange" not in columns:
        return tickers
    places = [spellings(text)[0].upper() for text in table.texts(columns["exchange"])]
    listings = Counter(ticker for ticker, _ in set(zip(tickers, places, strict=True)))
    names = [f"{t}.{at}" if listings[t] > 1 else t for t, at in zip(tickers, places, strict=True)]
    if renamed := [name for name, was in zip(names, tickers, strict=True) if name != was]:
        notes.append(f"{table.name} has one ticker on two exchanges: read as {listing(renamed)}.")
    return names


def _before_another_header(table: Table) -> tuple[Table, str]:
    """The table without a second one below it, such as a fund's futures, and where that starts."""
    for at, row in enumerate(table.cells):
        if not any(map(is_number, row)) and sum(is_known(to_text(cell)) for cell in row) > 2:
            return table.select(np.arange(at)), table.place(at)
    return table, ""


def _weights(table: Table, column: int, of_fund: bool) -> np.ndarray:
    """A column of weights in one unit throughout, even if only some cells have a percent sign."""
    # A fund's sheet may say "<0.01%", and has its shares to go by.
    weights, marked = table.numbers(column, not of_fund), table.test(column, is_percent)
    percent = says_percent(table.header[column]) or np.nansum(weights[~marked]) > 1.5
    return np.where(marked | (not percent), weights, weights / 100) if marked.any() else weights


def _stocks(table: Table, columns: dict[str, int], of_fund: bool) -> tuple[Table, list[str]]:
    """The rows that are stocks, and a name for each of the others."""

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
    return table.select(~(footer | total | other)), named[other & ~footer & ~total].tolist()


def _merged(rows: list[Holding], of_fund: bool) -> tuple[list[Holding], list[str]]:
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
    return list(merged.values()), repeated
