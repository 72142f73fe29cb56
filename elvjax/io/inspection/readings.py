"""A `Reading` of any kind of table, summed up for `elvjax inspect`."""

from typing import Any

import numpy as np

from elvjax.errors import InputError, ask, collected
from elvjax.io.inspection.record import SAMPLE_ROWS, Inspection, in_order
from elvjax.io.pipeline import Reading
from elvjax.io.quotes.chain import Quotes
from elvjax.io.reference.dividends import DividendRows
from elvjax.io.reference.history import Closes, joined
from elvjax.io.reference.published import RatesByDate, zero_rates_on
from elvjax.io.tables.fields import parsed
from elvjax.io.tables.table import Table
from elvjax.io.tables.units import expiry_field
from elvjax.io.trades.shocks import ShockTable
from elvjax.market.chain import Chain, Scale, Side
from elvjax.market.curve import RateCurve
from elvjax.market.expiry import is_date
from elvjax.market.history import CorrelationMatrix
from elvjax.market.holdings import Holdings
from elvjax.market.price_checks import checked_prices
from elvjax.market.quanto import QuantoTerms
from elvjax.market.snapshot import latest_stamp

_LEVELS = ("strike", "moneyness", "forward_moneyness", "delta", "moneyness")
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_NO_SPOT = "There is no spot. Give it in the quotes, in the weights, or with --spot."


def inspected(reading: Reading[Any]) -> Inspection:
    """What the reading holds, and what a command would still ask for."""
    table, sheet = reading.table, reading.table.sheet
    separator = _SEPARATORS.get(sheet.separator, sheet.separator)
    with collected() as notices:
        facts = _SUMMARIES[reading.kind](table, reading.data)
    return Inspection.of(
        sheet.name,
        reading.kind,
        f"text separated by {separator}" if separator else sheet.format,
        [*reading.notices, *notices],
        **{"rows": len(table), "layout": table.layout, "columns": table.used} | facts,
    )


def _quotes(table: Table, quotes: Quotes) -> dict[str, Any]:
    chain, date = quotes.chain, table.hints.date
    expiries, days = in_order(chain.expiry.tolist()), np.unique(chain.date[~np.isnat(chain.date)])
    spotted = ~np.isnan(chain.spot)
    spots = dict(zip(chain.ticker[spotted], chain.spot[spotted].tolist(), strict=True))
    if len(days) > 1 and not date:
        ask("The quotes are of several dates. Pick one with --date.", "--date")
    if not len(days) and not date and any(map(is_date, expiries)):
        ask("There is no valuation date. Give it with --date.", "--date")
    if not spots:
        ask(_NO_SPOT, "--spot")
    options = chain.priced & (chain.side != Side.FUTURE)
    if (options & np.isnan(chain.american) & np.isnan(chain.likely_american)).any():
        message = "The prices have no exercise style, so give --exercise unless parity shows it."
        ask(message, "--exercise")
    if len(days) < 2:
        valuation = date or (latest_stamp(chain, days[0].item()) if len(days) else None)
        try:
            chain = checked_prices(chain, spots, valuation, table.hints.price_unit)
        except InputError as error:
            ask(str(error), "--price-unit")
    return {
        "rows": len(chain),
        "tickers": chain.ticker.tolist(),
        "expiries": expiries,
        "layout": table.layout + f", vols in {quotes.vol_unit}" * bool(quotes.vol_unit),
        "dates": list(map(str, days)),
        "spots": spots,
        "sample": [_quote(chain, row) for row in range(min(SAMPLE_ROWS, len(chain)))],
    }


def _quote(chain: Chain, row: int) -> dict[str, str | float]:
    texts = {"ticker": chain.ticker[row], "expiry": chain.expiry[row]}
    texts["type"] = Side(chain.side[row]).word
    numbers = {_LEVELS[Scale(chain.scale[row])]: chain.level[row]}
    for name in ("bid", "ask", "price", "vol", "bid_vol", "ask_vol", "forward"):
        numbers[name] = getattr(chain, name)[row]
    return {name: text for name, text in texts.items() if text} | {
        name: float(f"{number:.12g}") for name, number in numbers.items() if not np.isnan(number)
    }


def _weights(table: Table, holdings: Holdings) -> dict[str, Any]:
    rows = holdings.rows
    if not (spots := {row.ticker: row.spot for row in rows if row.spot}):
        ask(_NO_SPOT, "--spot")
    return {
        "rows": len(rows),
        "tickers": [row.ticker for row in rows],
        "layout": "a fund's holdings" if holdings.of_fund else "one stock a row",
        "spots": spots,
        "sample": [
            {key: value for key, value in vars(row).items() if key != "place" and value is not None}
            for row in rows[:SAMPLE_ROWS]
        ],
    }


def _history(table: Table, closes: list[Closes]) -> dict[str, Any]:
    history = joined(closes)
    if not any(history.tickers):
        ask("It does not say whose closes it holds. Give --history TICKER=FILE.", "--history")
    dates = [str(history.dates[0]), str(history.dates[-1])]
    return {"rows": len(history.dates), "tickers": history.tickers, "dates": dates, "columns": {}}


def _matrix(table: Table, matrix: CorrelationMatrix) -> dict[str, Any]:
    return {"rows": len(matrix.tickers), "tickers": matrix.tickers}


def _expiries(table: Table) -> list[str]:
    return in_order(parsed(table, field)) if (field := expiry_field(table)) else []


def _rates(table: Table, rates: RatesByDate | RateCurve | None) -> dict[str, Any]:
    if isinstance(rates, RatesByDate):
        days, date = sorted(filter(None, rates.days().tolist())), table.hints.date
        dates = list(dict.fromkeys(map(str, days[:1] + days[-1:])))
        facts = {"dates": dates, "expiries": [table.header[column] for column in rates.series]}
        if not date and len(dates) > 1:
            ask("Its dates need a valuation date. Give it in the quotes, or with --date.", "--date")
        try:
            rates = zero_rates_on([rates], date or max(days, default=None))
        except InputError as error:
            if error.flags != ("--date",):
                raise
            rates = ask(str(error), *error.flags)
    else:
        facts = {"expiries": _expiries(table.without_total())}
    pairs = (
        zip(np.asarray(rates.years).tolist(), rates.rates.tolist(), strict=True) if rates else ()
    )
    sample = [{"years": round(years, 6), "zero_rate": round(rate, 8)} for years, rate in pairs]
    return facts | {"sample": sample[:SAMPLE_ROWS]}


def _dividends(_: Table, rows: DividendRows) -> dict[str, Any]:
    return {
        "rows": len(rows.table),
        "tickers": rows.tickers.tolist(),
        "expiries": _expiries(rows.table),
        "sample": [{"amount": amount} for amount in rows.amounts[:SAMPLE_ROWS].tolist()],
    }


def _quanto(_: Table, terms: dict[str, QuantoTerms]) -> dict[str, Any]:
    sample = [{"ticker": ticker, **own._asdict()} for ticker, own in terms.items()]
    return {"tickers": list(terms), "sample": sample[:SAMPLE_ROWS]}


def _shocks(table: Table, shocks: ShockTable) -> dict[str, Any]:
    names, sample = {target: " ".join(target).strip() for target in shocks.columns}, []
    for row, scenario in enumerate(shocks.names[:SAMPLE_ROWS]):
        sizes = {names[target]: float(values[row]) for target, values in shocks.values.items()}
        given = {name: size for name, size in sizes.items() if not np.isnan(size)}
        sample.append({"scenario": scenario, **given})
    return {
        "tickers": [ticker for _, ticker in shocks.columns],
        "columns": {names[target]: table.header[at] for target, at in shocks.columns.items()},
        "sample": sample,
    }


_SUMMARIES = {
    "quotes": _quotes,
    "weights": _weights,
    "history": _history,
    "correlation": _matrix,
    "rates": _rates,
    "dividends": _dividends,
    "quanto": _quanto,
    "shocks": _shocks,
}
