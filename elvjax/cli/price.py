"""`elvjax price`: prices and Greeks of a file of trades."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from elvjax.cli import options
from elvjax.cli.console import Console, command, plain, records
from elvjax.cli.machines import Machines, agreed
from elvjax.cli.options import Text, flag, switch
from elvjax.io.writing import check_outputs, write_csv

if TYPE_CHECKING:
    from elvjax.io.trades.reader import PlacedTrade
    from elvjax.risk.book import Book, Entry
    from elvjax.risk.book_risk import BookRisk
    from elvjax.risk.greeks import Greeks

_GREEKS = "Greeks"
_WHICH = (
    "Some of delta, gamma, vega, theta, rho, uncertainty, std-errors, cross-gamma, vanna, "
    "cross-vanna, volga, fixed-kernel-vega, sticky-strike-delta, vega-by-expiry, funding-rho, "
    "fx-vega, fx-cega, quotes and kernel, or all."
)
_USUAL = "Add delta, gamma, vega, theta and rho, and how far the spreads let the price move."
_BOOK_RISK = "Write the book's deltas and vegas by ticker and expiry."
_OCCASIONAL = ("uncertainty", "std_errors", "funding_rho", "fx_vega", "fx_cega")
_TOTALS = ("id", "price", "std_error", "method")
# Every member has a vega through the index's fit. The screen shows this many that are not held.
_MOST_OTHERS = 6


def price(
    model_file: options.ModelFile,
    trades_file: options.TradesFile,
    out: Annotated[Text, flag("FILE.csv", "Write a row for each trade.")] = None,
    as_json: options.AsJson = False,
    closes: options.Closes = None,
    greeks: Annotated[bool, switch("--greeks", _USUAL, _GREEKS)] = False,
    which_greeks: Annotated[Text, flag("NAMES", _WHICH, _GREEKS)] = None,
    quote_risk: Annotated[Text, flag("FILE.csv", "Write the vega to each quote.", _GREEKS)] = None,
    book_risk: Annotated[Text, flag("FILE.csv", _BOOK_RISK, _GREEKS)] = None,
    method: options.Method = "auto",
    paths: options.Paths = None,
    seed: options.Seed = 0,
    sampling: options.Sampling = "sobol",
    resolution: options.Resolution = 1.0,
    vol_factor: options.VolFactor = None,
    mixing: options.Mixing = None,
    mean_reversion: options.MeanReversion = None,
    vol_of_variance: options.VolOfVariance = None,
    vol_correlation: options.VolCorrelation = None,
    devices: options.Devices = None,
    coordinator: options.Coordinator = None,
    processes: options.Processes = None,
    process: options.Process = None,
    patience: options.Patience = 100,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    column: options.Column = None,
) -> None:
    """Price a file of trades, with Greeks on request."""
    machines = Machines(devices, coordinator, processes, process, patience)
    with command(as_json, machines.leads) as console, machines.joined(console):
        import elvjax as elv
        from elvjax.io.trades.reader import placed_trades
        from elvjax.risk.greeks import USUAL, chosen_greeks

        with agreed() as inputs:
            files = [model_file, trades_file, *options.files_of(closes)]
            check_outputs([out, quote_risk, book_risk] if console.leads else [], files)
            shown = chosen_greeks(which_greeks or ()) | frozenset(USUAL if greeks else ())
            shown |= frozenset(() if book_risk is None else ("delta", "vega"))
            taken = shown if quote_risk is None else shown | {"quotes"}
            engine = options.engine(
                method, paths, seed, sampling, resolution, vol_factor,
                (mixing, mean_reversion, vol_of_variance, vol_correlation),
            )  # fmt: skip
            model = elv.load(model_file)
            hints = options.hints(sheet, column, date_order, decimal)
            trades = placed_trades(trades_file, hints, model.tickers)
            past = options.closes(closes, hints)
            hints.check_applied()
            inputs += [model, [repr(trade.product) for trade in trades], engine, sorted(taken)]
            inputs.append(past and past.closes)
        console.progress("Pricing")
        book = elv.price_book(
            model,
            {trade.id: trade.product for trade in trades},
            greeks=taken,
            progress=lambda done, total: console.progress("Pricing", done, total),
            **engine | {"closes": past},
        )
        rows = show_book(console, book, trades, shown)
        if console.leads and out is not None:
            write_rows(out, rows, _TOTALS)
        if console.leads and quote_risk is not None:
            write_rows(quote_risk, [row for entry in book for row in _quote_rows(entry)], ["id"])
        if console.leads and book_risk is not None and book.risk is not None:
            write_rows(book_risk, records(book.risk.columns()), ["ticker"])


def show_book(
    console: Console, book: "Book", trades: Sequence["PlacedTrade"], greeks: frozenset[str]
) -> list[dict[str, Any]]:
    """Show prices, Greeks and errors, and return each trade's object of the JSON result."""
    rows = [trade_row(entry, trade, greeks) for entry, trade in zip(book, trades, strict=True)]
    console.result["trades"] = rows
    if book.risk is not None:
        console.result["risk"] = book.risk
    if not console.as_json:
        columns = [column for column in book.columns() if column.name not in ("error", "state")]
        console.show_table(columns, book.caption())
        for entry in book:
            if entry.price and entry.price.caption():
                console.show(textwrap.fill(f"{entry.id}: {entry.price.caption()}.", 100), "")
        for entry in book:
            if entry.greeks is not None:
                _show_greeks(console, entry.id, entry.greeks, greeks)
        if book.risk is not None and len(book) > 1:
            _show_book_risk(console, book.risk, len(book.errors))
    for row in rows:
        if "error" in row:
            console.fail(row["error"])
    return rows


def trade_row(
    entry: "Entry", trade: "PlacedTrade", wanted: frozenset[str] = frozenset()
) -> dict[str, Any]:
    if entry.price is None:
        return {"id": entry.id, "error": f"{trade.place} ({entry.id}): {entry.error}"}
    found = entry.price
    totals = entry.id, found.value, found.std_error, found.method
    row: dict[str, Any] = dict(zip(_TOTALS, totals, strict=True))
    if found.vol_factor is not None:
        row["vol_factor"] = found.vol_factor
    if found.state is not None:
        row["state"] = found.state
    if entry.greeks is not None and wanted:
        risks = row["greeks"] = _chosen(vars(entry.greeks), wanted)
        if errors := risks.get("std_errors"):
            risks["std_errors"] = _chosen(errors, wanted)
    return plain(row)


def _chosen(risks: dict[str, Any], wanted: frozenset[str]) -> dict[str, Any]:
    """The wanted Greeks, less those that only some trades and models have, if absent."""
    absent = {name for name in _OCCASIONAL if risks.get(name) is None}
    return {name: value for name, value in risks.items() if name in wanted - absent}


def _show_greeks(console: Console, name: str, greeks: "Greeks", wanted: frozenset[str]) -> None:
    from elvjax.printing import Column

    columns = greeks.columns()
    tickers = columns[0].cells()
    if tickers:
        others = (greeks.delta, greeks.gamma, greeks.cross_gamma, greeks.vanna, greeks.volga)
        held = {ticker for table in (*others, greeks.cross_vanna) for ticker in table or ()}
        vegas = greeks.vega or greeks.fixed_kernel_vega or {}
        by_size = sorted(vegas, key=lambda ticker: -abs(vegas[ticker]))
        kept = {*held, *(ticker for ticker in by_size[: _MOST_OTHERS + len(held)] if vegas[ticker])}
        rows = [at for at, ticker in enumerate(tickers) if ticker in kept]
        caption = f"Greeks of {name}"
        if left := [ticker for ticker in tickers if ticker not in kept and vegas.get(ticker)]:
            rest = sum(vegas[ticker] for ticker in left)
            caption += f" ({len(left)} more tickers have a vega of {rest:.5g} in all: see --out)"
        picked = [c._replace(values=[c.values[at] for at in rows]) for c in columns]
        console.show_table(picked, caption)
    if greeks.uncertainty is not None:
        console.show(f"Price of {name}: {greeks.uncertainty}.", "")
    if "quotes" in wanted and greeks.quotes is not None:
        console.show(f"Vega of {name} to each quote", repr(greeks.quotes), "")
    if "vega_by_expiry" in wanted and greeks.vega_by_expiry is not None:
        console.show(f"Vega of {name} by expiry", repr(greeks.vega_by_expiry), "")
    if "kernel" in wanted:
        parameters = dict(_flattened({"": plain(greeks.kernel)}))
        columns = [Column("parameter", list(parameters)), Column("slope", [*parameters.values()])]
        console.show_table(columns, f"Slopes of {name} in the kernel's parameters, by expiry")


def _show_book_risk(console: Console, risk: "BookRisk", failed: int) -> None:
    """The tickers held and the largest other vegas, and then those vegas by expiry."""
    from elvjax.printing import Column

    by_size = sorted(risk.vega, key=lambda ticker: -abs(risk.vega[ticker]))
    others = [ticker for ticker in by_size if ticker not in risk.delta and risk.vega[ticker]]
    tickers, left = [*risk.delta, *others[:_MOST_OTHERS]], others[_MOST_OTHERS:]
    caption = "Risk of the book" + f", without the {failed} in error" * bool(failed)
    if left:
        rest = sum(risk.vega[ticker] for ticker in left)
        caption += f" ({len(left)} more tickers have a vega of {rest:.5g} in all: see --book-risk)"
    tables = {name: getattr(risk, name) for name in ("delta", "cash_delta", "vega")}
    columns = [Column(name, list(map(x.get, tickers)), ".5g") for name, x in tables.items() if x]
    if columns:
        console.show_table([Column("ticker", tickers), *columns], caption)
    rows = [(t, *pair) for t in tickers for pair in risk.vega_by_expiry.get(t, {}).items()]
    # Every later expiry has a trace of vega, through the smoothing of its surface.
    least = 0.01 * max((abs(vega) for *_, vega in rows), default=0.0)
    if rows := [row for row in rows if abs(row[-1]) >= least]:
        names, styles = ("ticker", "expiry", "vega"), ("", "", ".5g")
        columns = list(map(Column, names, zip(*rows, strict=True), styles))
        console.show_table(columns, "Its vegas by expiry, down to a hundredth of the largest")


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Nested results under headings such as delta_UNH. Those by quote or expiry are elsewhere."""
    if isinstance(value, list):
        value = dict(enumerate(value, 1))
    if not isinstance(value, dict):
        yield name, value
        return
    for key, inner in value.items():
        if key not in ("quotes", "vega_by_expiry") or name:
            yield from _flattened(
                inner, f"{name}_{key}" if name else "" if key == "greeks" else key
            )


def _quote_rows(entry: "Entry") -> list[dict[str, Any]]:
    if entry.price is None:
        return [{"id": entry.id, "error": entry.error}]
    if entry.greeks is None or entry.greeks.quotes is None:
        return []
    return [{"id": entry.id} | row for row in plain(entry.greeks.quotes)]


def write_rows(path: str, rows: list[dict[str, Any]], first: Sequence[str]) -> None:
    """Write the objects of a JSON result as a table, with the `first` keys in front."""
    rows = [dict(_flattened(row)) for row in rows]
    header = list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    write_csv(path, header, ([row.get(key) for key in header] for row in rows))
