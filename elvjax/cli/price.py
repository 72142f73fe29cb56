"""`elvjax price`: prices and Greeks of a file of trades."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from elvjax.cli import options
from elvjax.cli.console import Console, command, plain
from elvjax.cli.machines import Machines, agreed
from elvjax.cli.options import Text, flag, switch
from elvjax.io.writing import check_outputs, write_csv

if TYPE_CHECKING:
    from elvjax.io.trades.reader import PlacedTrade
    from elvjax.risk.book import Book, Entry
    from elvjax.risk.greeks import Greeks

_GREEKS = "Greeks"
_WHICH = (
    "Some of delta, gamma, vega, theta, rho, uncertainty, std-errors, cross-gamma, vanna, "
    "cross-vanna, volga, fixed-kernel-vega, quotes and kernel, or all."
)
_USUAL = "Add delta, gamma, vega, theta and rho, and how far the spreads let the price move."
_TOTALS = ("id", "price", "std_error", "method")
# Every member has a vega through the index's fit. The screen shows this many that are not held.
_MOST_OTHERS = 6


def price(
    model_file: options.ModelFile,
    trades_file: options.TradesFile,
    out: Annotated[Text, flag("FILE.csv", "Write a row for each trade.")] = None,
    as_json: options.AsJson = False,
    greeks: Annotated[bool, switch("--greeks", _USUAL, _GREEKS)] = False,
    which_greeks: Annotated[Text, flag("NAMES", _WHICH, _GREEKS)] = None,
    quote_risk: Annotated[Text, flag("FILE.csv", "Write the vega to each quote.", _GREEKS)] = None,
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
            check_outputs([out, quote_risk] if console.leads else [], [model_file, trades_file])
            shown = chosen_greeks(which_greeks or ()) | frozenset(USUAL if greeks else ())
            taken = shown if quote_risk is None else shown | {"quotes"}
            engine = options.engine(
                method, paths, seed, sampling, resolution, vol_factor,
                (mixing, mean_reversion, vol_of_variance, vol_correlation),
            )  # fmt: skip
            model = elv.load(model_file)
            hints = options.hints(sheet, column, date_order, decimal)
            trades = placed_trades(trades_file, hints, model.tickers)
            hints.check_applied()
            inputs += [model, [repr(trade.product) for trade in trades], engine, sorted(taken)]
        console.progress("Pricing")
        book = elv.price_book(
            model,
            {trade.id: trade.product for trade in trades},
            greeks=taken,
            progress=lambda done, total: console.progress("Pricing", done, total),
            **engine,
        )
        rows = show_book(console, book, trades, shown)
        if console.leads and out is not None:
            _write_rows(out, [dict(_flattened(row)) for row in rows], _TOTALS)
        if console.leads and quote_risk is not None:
            _write_rows(quote_risk, [row for entry in book for row in _quote_rows(entry)], ["id"])


def show_book(
    console: Console, book: "Book", trades: Sequence["PlacedTrade"], greeks: frozenset[str]
) -> list[dict[str, Any]]:
    """Show prices, Greeks and errors, and return each trade's object of the JSON result."""
    rows = [trade_row(entry, trade, greeks) for entry, trade in zip(book, trades, strict=True)]
    console.result["trades"] = rows
    if not console.as_json:
        console.show_table([c for c in book.columns() if c.name != "error"], book.caption())
        for entry in book:
            if entry.greeks is not None:
                _show_greeks(console, entry.id, entry.greeks, greeks)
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
    if entry.greeks is not None and wanted:
        risks = row["greeks"] = _chosen(vars(entry.greeks), wanted)
        if errors := risks.get("std_errors"):
            risks["std_errors"] = _chosen(errors, wanted)
    return plain(row)


def _chosen(risks: dict[str, Any], wanted: frozenset[str]) -> dict[str, Any]:
    """The wanted Greeks, less the two that only quoted spreads and sampling give, if absent."""
    absent = {name for name in ("uncertainty", "std_errors") if risks.get(name) is None}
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
    if "kernel" in wanted:
        parameters = dict(_flattened({"": plain(greeks.kernel)}))
        columns = [Column("parameter", list(parameters)), Column("slope", [*parameters.values()])]
        console.show_table(columns, f"Slopes of {name} in the kernel's parameters, by expiry")


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Nested results under headings such as delta_UNH. Those by quote have a file of their own."""
    if isinstance(value, list):
        value = dict(enumerate(value, 1))
    if not isinstance(value, dict):
        yield name, value
        return
    for key, inner in value.items():
        if key != "quotes" or name:
            yield from _flattened(
                inner, f"{name}_{key}" if name else "" if key == "greeks" else key
            )


def _quote_rows(entry: "Entry") -> list[dict[str, Any]]:
    if entry.price is None:
        return [{"id": entry.id, "error": entry.error}]
    if entry.greeks is None or entry.greeks.quotes is None:
        return []
    return [{"id": entry.id} | row for row in plain(entry.greeks.quotes)]


def _write_rows(path: str, rows: list[dict[str, Any]], first: Sequence[str]) -> None:
    header = list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    write_csv(path, header, ([row.get(key) for key in header] for row in rows))
