"""One sheet, read as whichever kind of table it is."""

import datetime
import warnings
from collections.abc import Callable

import numpy as np

from elvjax.errors import InputError
from elvjax.io.inspection.record import NO_SPOT, SAMPLE_ROWS, Inspection, in_order
from elvjax.io.kinds import is_partly_quotes, other_kind
from elvjax.io.quotes.chain import read_quotes
from elvjax.io.quotes.hints import Hints
from elvjax.io.quotes.layouts import QuoteTable, lacking_layout, quote_layout
from elvjax.io.reference import published
from elvjax.io.reference.carry import dividend_amounts, zero_rates_in
from elvjax.io.reference.history import history_in, history_table
from elvjax.io.reference.matrix import matrix_in
from elvjax.io.reference.weights import holdings_in
from elvjax.io.tables.columns import CURVE, DIVIDENDS, WEIGHTS, Vocabulary
from elvjax.io.tables.sheets import Sheet
from elvjax.io.tables.table import Table, table_of
from elvjax.io.tables.units import expiry_field, read_expiries
from elvjax.io.trades.shocks import shock_table, shocks_in
from elvjax.market.chain import Chain, Scale, Side
from elvjax.market.expiry import is_date
from elvjax.market.price_checks import checked_prices
from elvjax.market.snapshot import latest_stamp

_LEVELS = ("strike", "moneyness", "forward_moneyness", "delta", "moneyness")
_NO_DATE = "Its dates need a valuation date. Give it in the quotes, or with --date."


def inspect_sheet(sheet: Sheet, hints: Hints, date: datetime.date | None) -> Inspection | None:
    """How the sheet is read on `date`, or None if it is no table that a command takes."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = _by_kind(sheet, hints, date)
    if found:
        found.notes += [str(warning.message) for warning in caught]
    return found


def _by_kind(sheet: Sheet, hints: Hints, date: datetime.date | None) -> Inspection | None:
    if rates := published.rates_by_date(sheet):
        return _rates_by_date(rates, date)
    if layout := quote_layout(sheet):
        return _quotes(layout, hints, date)
    match other_kind(sheet):
        case "weights":
            return _weights(table_of(sheet, WEIGHTS))
        case "history":
            return _history(history_table(sheet))
        case "correlation":
            matrix = matrix_in(table := table_of(sheet, {}))
            return Inspection.of(table, "correlation", len(matrix.tickers), matrix.tickers)
        case "rates":
            return _curve(table_of(sheet, CURVE), date)
        case "dividends":
            return _dividends(table_of(sheet, DIVIDENDS))
        case "shocks" if (table := shock_table(sheet)) is not None:
            return _shocks(table)
    return _quotes(lacking_layout(sheet), hints, date) if is_partly_quotes(sheet) else None


def _quotes(layout: QuoteTable, hints: Hints, date: datetime.date | None) -> Inspection:
    file = read_quotes(layout, hints)
    chain = file.chain
    found = Inspection.of(layout.table, "quotes", len(chain), chain.ticker.tolist())
    found.expiries = in_order(chain.expiry.tolist())
    unit = f", vols in {file.vol_unit}" if file.vol_unit else ""
    found.layout, found.columns = layout.description + unit, file.columns
    days = np.unique(chain.date[~np.isnat(chain.date)]).tolist()
    found.dates = list(map(str, days))
    spotted = ~np.isnan(chain.spot)
    found.spots = dict(zip(chain.ticker[spotted], chain.spot[spotted].tolist(), strict=True))
    found.needs, found.notes = file.needs, file.notes
    if len(days) > 1 and not date:
        found.needs.append("The quotes are of several dates. Pick one with --date.")
    if not days and not date and any(map(is_date, found.expiries)):
        found.needs.append("There is no valuation date. Give it with --date.")
    if not spotted.any():
        found.needs.append(NO_SPOT)
    options = chain.priced & (chain.side != Side.FUTURE)
    if (options & np.isnan(chain.american) & np.isnan(chain.likely_american)).any():
        found.needs.append(
            "The prices have no exercise style, so give --exercise unless parity shows it."
        )
    if len(days) < 2:
        valuation = date or (latest_stamp(chain, days[0]) if days else None)
        try:
            chain = checked_prices(chain, found.spots, valuation, hints.price_unit, found.notes)
        except InputError as error:
            found.needs.append(str(error))
    found.sample = [_quote(chain, row) for row in range(min(SAMPLE_ROWS, len(chain)))]
    return found


def _quote(chain: Chain, row: int) -> dict[str, str | float]:
    texts = {"ticker": chain.ticker[row], "expiry": chain.expiry[row]}
    texts["type"] = Side(chain.side[row]).word
    numbers = {_LEVELS[Scale(chain.scale[row])]: chain.level[row]}
    for name in ("bid", "ask", "price", "vol", "bid_vol", "ask_vol", "forward"):
        numbers[name] = getattr(chain, name)[row]
    return {name: text for name, text in texts.items() if text} | {
        name: float(f"{number:.12g}") for name, number in numbers.items() if not np.isnan(number)
    }


def _weights(table: Table) -> Inspection:
    holdings = holdings_in(table)
    rows = holdings.rows
    found = Inspection.of(table, "weights", len(rows), (row.ticker for row in rows))
    found.layout = "a fund's holdings" if holdings.of_fund else "one stock a row"
    found.columns = _headings(table, WEIGHTS)
    found.spots = {row.ticker: row.spot for row in rows if row.spot}
    found.notes = list(holdings.notes)
    found.sample = [
        {name: value for name, value in vars(row).items() if name != "place" and value is not None}
        for row in rows[:SAMPLE_ROWS]
    ]
    if not found.spots:
        found.needs.append(NO_SPOT)
    return found


def _history(table: Table) -> Inspection:
    history = history_in(table, notes := [])
    found = Inspection.of(table, "history", len(history.dates), history.tickers)
    found.dates, found.notes = [str(history.dates[0]), str(history.dates[-1])], notes
    if not found.tickers:
        found.needs.append("It does not say whose closes it holds. Give --history TICKER=FILE.")
    return found


def _rates_by_date(rates: published.RatesByDate, date: datetime.date | None) -> Inspection:
    found = Inspection.of(rates.table, "rates", len(rates.table))
    days = sorted(day for day in rates.days().tolist() if day)
    found.layout = "a row for each date"
    found.dates = list(dict.fromkeys(map(str, days[:1] + days[-1:])))
    found.expiries = [rates.table.header[column] for column in rates.series]
    last = days[-1] if days else None
    _add_zero_rates(found, lambda notes: published.zero_rates_on([rates], date or last, notes))
    if not date and len(found.dates) > 1:
        found.needs.append(_NO_DATE)
    return found


def _curve(table: Table, date: datetime.date | None) -> Inspection:
    found = _dated(table, "rates", CURVE)
    _add_zero_rates(found, lambda notes: zero_rates_in(table, date, notes))
    return found


def _add_zero_rates(
    found: Inspection, read: Callable[[list[str]], tuple[np.ndarray, np.ndarray]]
) -> None:
    try:
        years, rates = read(found.notes)
    except InputError as error:
        if "--date" not in str(error) or "--date-order" in str(error):
            raise
        found.needs.append(str(error))
        return
    pairs = zip(years[:SAMPLE_ROWS].tolist(), rates.tolist(), strict=False)
    found.sample = [{"years": round(t, 6), "zero_rate": round(rate, 8)} for t, rate in pairs]


def _dividends(table: Table) -> Inspection:
    amounts = dividend_amounts(table.without_total())
    found = _dated(table, "dividends", DIVIDENDS)
    found.sample = [{"amount": amount} for amount in amounts[:SAMPLE_ROWS].tolist()]
    return found


def _dated(table: Table, kind: str, vocabulary: Vocabulary) -> Inspection:
    table = table.without_total()
    columns = table.match(vocabulary)
    tickers = table.texts(columns["ticker"]) if "ticker" in columns else []
    found = Inspection.of(table, kind, len(table), tickers)
    found.columns = _headings(table, vocabulary)
    if unit := expiry_field(columns):
        found.expiries = in_order(read_expiries(table, columns[unit], unit))
    return found


def _shocks(table: Table) -> Inspection:
    shocks = shocks_in(table, None)
    found = Inspection.of(table, "shocks", len(table), (ticker for _, ticker in shocks.columns))
    names = {target: " ".join(target).strip() for target in shocks.columns}
    found.columns = {names[target]: table.header[at] for target, at in shocks.columns.items()}
    for row, scenario in enumerate(shocks.names[:SAMPLE_ROWS]):
        sizes = {names[target]: float(values[row]) for target, values in shocks.values.items()}
        given = {name: size for name, size in sizes.items() if not np.isnan(size)}
        found.sample.append({"scenario": scenario, **given})
    return found


def _headings(table: Table, vocabulary: Vocabulary) -> dict[str, str]:
    return {name: table.header[at] for name, at in table.match(vocabulary).items()}
