"""A long table of quotes as a `Chain`."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from elvjax.errors import InputError, ask, listing, warn
from elvjax.io.limits import check_limit
from elvjax.io.pipeline import Kind
from elvjax.io.quotes import titles
from elvjax.io.quotes.contracts import Contracts, read_contracts
from elvjax.io.quotes.expiries import read_schedule
from elvjax.io.quotes.grids import grid, stacked_grids
from elvjax.io.quotes.layouts import long_quotes
from elvjax.io.quotes.surfaces import vendor_surface
from elvjax.io.schemas import LEVEL_FIELDS, PRICE_FIELDS, QUOTES, VOL_FIELDS, VOL_UNIT
from elvjax.io.tables.fields import parsed, parsed_yields
from elvjax.io.tables.guess import lacks
from elvjax.io.tables.numbers import is_missing, is_percent, to_text
from elvjax.io.tables.table import Table
from elvjax.io.tables.units import as_decimals, read_deltas
from elvjax.market.chain import Chain, Scale, Side, factorize, groups, repeated

Numbers = Float[np.ndarray, " row"]


class Quotes(NamedTuple):
    """A table's quotes, the unit of its vols, and the `others` of its tickers that are unwanted."""

    chain: Chain
    vol_unit: str | None
    others: list[str]


class _Prices(NamedTuple):
    """Bids, asks, the prices that serve in their absence, and which of those never traded."""

    bid: Numbers
    ask: Numbers
    price: Numbers
    untraded: Bool[np.ndarray, " row"]


def _quotes(table: Table) -> Quotes:
    """Read each row's contract, expiry, strike and prices or vols."""
    if not len(table):
        raise InputError(f"{table.name} has no quotes under its header. {QUOTES.plainest}")
    table, contracts, others = read_contracts(table, _only_ticker)
    has_prices, has_vols = (bool(table.columns.keys() & {*f}) for f in (PRICE_FIELDS, VOL_FIELDS))
    priced = has_prices and contracts.sided
    if not priced and not has_vols:
        raise lacks(table, "type (call or put)" if has_prices else "vol or price")
    scale, level = _levels(table, contracts)
    none = (_absent(table), _absent(table), _absent(table))
    prices = _prices(table) if priced else _Prices(*none, np.zeros(len(table), dtype=bool))
    priced = priced and bool(not has_vols or (np.stack(prices[:3]) > 0).any())
    (vol, bid_vol, ask_vol), unit = (none, None) if priced else _vols(table, not contracts.sided)
    spot, forward = _spots(table, contracts), _level_of_underlying(table, "forward")
    when = read_schedule(table, contracts)
    if contracts.crypto and np.isnan(forward).all():
        forward, spot = spot, _of_first_expiry(spot, contracts)
    chain = Chain(
        ticker=contracts.ticker,
        expiry=when.expiries,
        date=when.days,
        time=when.times,
        side=contracts.side,
        scale=np.full(len(table), scale),
        level=level,
        **prices._asdict(),
        vol=vol,
        bid_vol=bid_vol,
        ask_vol=ask_vol,
        stated_vol=_stated_vols(table) if priced else _absent(table),
        priced=np.full(len(table), priced),
        forward=forward,
        spot=spot,
        dividend_yield=_yields(table, contracts, spot),
        american=contracts.american,
        likely_american=contracts.likely_american,
        adjusted=contracts.adjusted,
        file=repeated(table.name, len(table)),
        line=table.lines,
    )
    check_limit("expiries", len(set(chain.expiry.tolist())), table.name)
    return Quotes(chain, unit, others)


QUOTE_FILES = Kind(QUOTES, [vendor_surface, stacked_grids, long_quotes, grid], _quotes)


def _absent(table: Table) -> Numbers:
    return np.full(len(table), np.nan)


def _only_ticker(table: Table) -> str:
    """The ticker of a file whose rows give none."""
    told, wanted = table.hints.ticker, table.hints.wanted
    ticker = titles.title_ticker(table)
    if ticker and (not told or (wanted and wanted.find(ticker))):
        return ticker
    for label in table.sheet.labels if wanted else ():
        stem = re.sub(r"(\.[a-z]{2,7})+$", "", label)
        words = [stem] if wanted and wanted.find(stem) else re.split(r"[^A-Za-z0-9&]+", stem)
        # Only capitals count within a longer name, as many short words are tickers.
        named = {wanted.find(w) for w in words if wanted and (w.isupper() or w == stem)}
        if len(named - {None}) == 1 and (len(table.sheet.labels) > 1 or not told):
            (ticker,) = filter(None, named)
            warn(f"{table.name} names no ticker; took {ticker} from its name.", routine=True)
            return ticker
    if not told:
        ask(
            f"{table.name} has no ticker column. Add one, point to it with --column "
            "HEADING=ticker, or name the ticker with --ticker.",
            "--ticker",
        )
    return told or ""


def _levels(table: Table, contracts: Contracts) -> tuple[Scale, Numbers]:
    """Each row's strike, moneyness or delta, and which of these scales it is on."""
    name = next((name for name in LEVEL_FIELDS if name in table.columns), None)
    option = contracts.side != Side.FUTURE
    if len(table) and not np.isnan(contracts.strike[option]).any() and option.any():
        if name == "strike":
            table.used[name] = table.header[table.columns[name]]
        return Scale.STRIKE, contracts.strike
    if name is None and "symbol" in table.used and not np.isnan(contracts.strike).all():
        row = (option & np.isnan(contracts.strike)).argmax()
        raise InputError(
            f"{table.place(row)}: the option symbol gives no strike. Correct it, or add a "
            "strike column."
        )
    if name is None:
        if len(table) and option.any():
            raise lacks(table, "strike, moneyness or delta")
        return Scale.STRIKE, _absent(table)
    column = table.columns[name]
    if name == "delta":
        table.use(name)
        deltas = read_deltas(table, column)
        bad = ~((abs(deltas) > 0) & (abs(deltas) < 1)) & (not contracts.sided)
        table.refuse(bad, column, "is not a delta between 0 and 100. Correct it.")
        return Scale.DELTA, np.where(contracts.side == Side.PUT, -abs(deltas), deltas)
    levels = parsed(table, name)
    if name == "log_moneyness":
        return Scale.FORWARD, np.exp(levels)
    if name == "unnamed":
        return Scale.UNNAMED, levels / 100
    table.refuse(option & ~(levels > 0), column, "is not a positive number. Correct it.")
    if name == "strike":
        if not (marked := table.test(column, is_percent)).any():
            return Scale.STRIKE, levels
        table.refuse(option & ~marked, column, "is among strikes in percent. Use one form.")
    return Scale.FORWARD if name == "forward_moneyness" else Scale.SPOT, levels


def _prices(table: Table) -> _Prices:
    columns = table.columns
    singles = [name for name in PRICE_FIELDS[2:] if name in columns]
    single = min(
        singles, key=lambda n: all(map(is_missing, table.cells[:, columns[n]])), default=""
    )
    is_two_sided = {"bid", "ask"} <= columns.keys()
    if not single and not is_two_sided:
        raise lacks(table, "ask" if "bid" in columns else "bid")
    bid, ask, price = (parsed(table, name) for name in ("bid", "ask", single or "mid"))
    # Out of hours some vendors show every bid and ask as zero.
    if single and not (is_two_sided and (ask > 0).any()):
        bid, ask = _absent(table), _absent(table)
    if single and (column := table.find("option type")) is not None:
        # Side by side, calls and puts may have their prices under different headings.
        sides = table.parse(column, to_text)
        for own in (sides == side for side in set(sides.tolist())):
            for name in singles:
                if np.isnan(price[own]).all():
                    price = np.where(own, table.numbers(columns[name], strict=False), price)
    has_volume = single == "close" and "volume" in columns
    untraded = ~(parsed(table, "volume") > 0) if has_volume else np.zeros(len(table), dtype=bool)
    return _Prices(bid, ask, price, untraded)


def _vol_columns(table: Table, strict: bool) -> tuple[list[Numbers], str | None]:
    """The vols, bid vols and ask vols as decimals, and the unit that the file has them in."""
    names = [name for name in VOL_FIELDS if name in table.columns]
    columns = [table.columns[name] for name in names]
    values, unit = as_decimals(table, columns, VOL_UNIT, table.hints.vol_unit, strict)
    return [values[:, names.index(n)] if n in names else _absent(table) for n in VOL_FIELDS], unit


def _has_a_vol(table: Table) -> bool:
    return "vol" in table.columns or table.columns.keys() >= {*VOL_FIELDS[1:]}


def _stated_vols(table: Table) -> Numbers:
    """The vols beside prices, where their unit is clear. A bad cell costs only its check."""
    if not _has_a_vol(table):
        return _absent(table)
    try:
        (vol, bid, ask), unit = _vol_columns(table, strict=False)
    except InputError:
        return _absent(table)
    return _absent(table) if unit is None else vol if "vol" in table.columns else (bid + ask) / 2


def _vols(table: Table, tidy: bool) -> tuple[list[Numbers], str | None]:
    """As `_vol_columns`, for vols that are fitted. In a `tidy` surface, a bad one is an error."""
    if not _has_a_vol(table):
        raise lacks(table, "vol")
    columns = [table.use(name) for name in VOL_FIELDS]
    (vol, bids, asks), unit = _vol_columns(table, strict=tidy)
    if unit is None:
        ask(
            f"The vols of {table.name} may be in percent or decimals. "
            "Say which with --vol-unit percent or --vol-unit decimal.",
            "--vol-unit",
        )
    vol = np.where(np.isnan(vol) & (bids > 0), (bids + asks) / 2, vol)
    if tidy and len(table):
        main = next(column for column in columns if column is not None)
        table.refuse(~(vol > 0), main, "is not a positive vol. Correct it, or remove the row.")
        if unit:
            cure = f"is out of scale as a {unit}. Use one unit throughout; --vol-unit sets it."
            table.refuse((vol > 10) | (vol < min(0.01, np.median(vol) / 20)), main, cure)
        for column, values in zip(columns[1:], (bids, asks), strict=True):
            table.refuse(values < 0, column or 0, "is negative. Correct or empty it.")
        table.refuse(bids > asks, columns[1] or 0, "is above the ask. Correct the two.")
    return [vol, bids, asks], unit


def _level_of_underlying(table: Table, name: str) -> Numbers:
    """A column of spots or forwards. It is NaN if a heading like "Underlying" is over text."""
    column = table.columns.get(name)
    if column is None or table.header[column] == table.used.get("ticker"):
        return _absent(table)
    table.refuse_broken([column])
    if np.isnan(table.numbers(column, strict=False)).all():
        return _absent(table)
    values = parsed(table, name)
    return np.where(values == 0, np.nan, values)


def _spots(table: Table, contracts: Contracts) -> Numbers:
    """Each row's spot: from its column, else from a title that speaks of the one ticker."""
    spots = _level_of_underlying(table, "spot")
    # ORATS gives an index's spot in a column of its own, which is blank for the stocks.
    if "spot" in table.used and (other := table.find("stkPx", "stockPrice")) is not None:
        others = table.numbers(other, strict=False)
        spots = np.where(np.isnan(spots) & (others > 0), others, spots)
    spot = titles.title_spot(table)
    if spot is None or len(set(contracts.ticker.tolist())) > 1:
        return spots
    return np.where(np.isnan(spots), spot, spots)


def _yields(table: Table, contracts: Contracts, spots: Numbers) -> Numbers:
    yields = parsed_yields(table, spots)
    given = ~np.isnan(yields)
    if given.any() and (bare := {*contracts.ticker.tolist()} - {*contracts.ticker[given].tolist()}):
        warn(f"{table.name} gives no yield for {listing(sorted(bare))}.", bare)
    return yields


def _of_first_expiry(futures: Numbers, contracts: Contracts) -> Numbers:
    """Each ticker's nearest future, which stands in for the spot in a crypto venue's book."""
    spots = np.full(len(futures), np.nan)
    for rows in groups(factorize(contracts.ticker)[1]):
        if len(priced := rows[~np.isnan(futures[rows])]):
            spots[rows] = futures[priced[contracts.expiry[priced].argmin()]]
    return spots
