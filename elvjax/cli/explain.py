"""`elvjax explain`: a book's profit between two days' models, by cause."""

from typing import TYPE_CHECKING, Annotated, Any

from elvjax.cli import options
from elvjax.cli.console import command, plain
from elvjax.cli.options import Text, flag
from elvjax.cli.price import write_rows
from elvjax.io.writing import check_outputs

if TYPE_CHECKING:
    from elvjax.risk.explanation import Attribution


def explain(
    before_file: Annotated[str, options.argument("BEFORE", "The first day's model file.")],
    after_file: Annotated[str, options.argument("AFTER", "The second day's.")],
    trades_file: options.TradesFile,
    out: Annotated[Text, flag("FILE.csv", "Write a row for each trade.")] = None,
    plot: Annotated[Text, flag("FILE", "Draw a waterfall, as PNG, SVG or PDF.")] = None,
    as_json: options.AsJson = False,
    closes: options.Closes = None,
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
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    column: options.Column = None,
) -> None:
    """Split the profit between two days into time, spots, carry, vols and correlation."""
    with command(as_json) as console:
        import elvjax as elv
        from elvjax.io.trades.reader import placed_trades

        check_outputs(
            [out, plot], [before_file, after_file, trades_file, *options.files_of(closes)]
        )
        if plot is not None:
            from elvjax.report.figures import picture_format

            picture_format(plot)
        engine = options.engine(
            method, paths, seed, sampling, resolution, vol_factor,
            (mixing, mean_reversion, vol_of_variance, vol_correlation),
        )  # fmt: skip
        before, after = elv.load(before_file), elv.load(after_file)
        hints = options.hints(sheet, column, date_order, decimal)
        trades = placed_trades(trades_file, hints, before.tickers)
        engine["closes"] = options.closes(closes, hints)
        hints.check_applied()
        console.progress("Revaluing")
        found = elv.explain(
            before,
            after,
            {trade.id: trade.product for trade in trades},
            progress=lambda done, total: console.progress("Revaluing", done, total),
            **engine,
        )
        rows = [
            {"id": one.id, "error": f"{one.place} ({one.id}): {found.errors[one.id]}"}
            if one.id in found.errors
            else _row(found[one.id])
            for one in trades
        ]
        console.result |= {"trades": rows, "total": _row(found.total)}
        if found.trades:
            console.show_table(found.columns(), found.caption())
        for row in rows:
            if "error" in row:
                console.fail(row["error"])
        if out is not None:
            write_rows(out, rows, ["id"])
        if plot is not None and found.trades:
            from elvjax.report.figures import explanation_figure, save_figure

            save_figure(explanation_figure(found), plot)


def _row(one: "Attribution") -> dict[str, Any]:
    return plain(one) | {"profit": one.profit, "unexplained": one.unexplained}
