"""`elvjax note`: when the notes in a file of trades are called, and their fair coupons."""

from typing import Annotated, Any

from elvjax.cli import options
from elvjax.cli.console import Console, command, plain
from elvjax.cli.options import Text, flag
from elvjax.errors import InputError

_TARGET = "Also find the coupon at which each autocallable is worth this share of its notional."


def note(
    model_file: options.ModelFile,
    trades_file: options.TradesFile,
    target: Annotated[Text, flag("98%", _TARGET)] = None,
    as_json: options.AsJson = False,
    closes: options.Closes = None,
    method: Annotated[str, flag("NAME", "auto (default), local-vol-mc or joint-mc.")] = "auto",
    paths: options.Paths = None,
    seed: options.Seed = 0,
    sampling: options.Sampling = "sobol",
    resolution: options.Resolution = 1.0,
    vol_factor: options.VolFactor = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    column: options.Column = None,
) -> None:
    """Show each note's chance of a call by date, its expected life and its chance of a loss."""
    with command(as_json) as console:
        import elvjax as elv
        from elvjax.io.trades.reader import placed_trades

        engine = options.engine(method, paths, seed, sampling, resolution, vol_factor, (None,) * 4)
        model = elv.load(model_file)
        hints = options.hints(sheet, column, date_order, decimal)
        trades = placed_trades(trades_file, hints, model.tickers)
        engine["closes"] = options.closes(closes, hints)
        hints.check_applied()
        rows = console.result["notes"] = []
        for trade in trades:
            try:
                if isinstance(trade.product, InputError):
                    raise trade.product
                if isinstance(trade.product, elv.Autocallable | elv.Note):
                    console.progress(f"Simulating {trade.id}")
                    rows.append(_shown(console, trade.id, model, trade.product, target, engine))
            except InputError as error:
                rows.append({"id": trade.id, "error": f"{trade.place} ({trade.id}): {error}"})
                console.fail(rows[-1]["error"])
        if not rows:
            raise InputError(f"{trades_file} has no autocallable and no note. Use `elvjax price`.")


def _shown(
    console: Console, name: str, model: Any, product: Any, target: Text, engine: dict[str, Any]
) -> dict[str, Any]:
    """Show one note's table, and return its object of the JSON result."""
    import elvjax as elv

    found = elv.note_statistics(model, product, **engine)
    console.show_table(found.columns(), f"{name}: {found.caption()}")
    row = {"id": name} | plain(found)
    if target is not None and isinstance(product, elv.Autocallable):
        coupon = row["fair_coupon"] = elv.fair_coupon(model, product, target, **engine)
        written = ", ".join(f"{x:.3%}" for x in (coupon if isinstance(coupon, tuple) else [coupon]))
        console.show(f"{name} is worth {target} with a coupon of {written} on each date.", "")
    return row
