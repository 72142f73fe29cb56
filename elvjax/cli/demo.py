"""`elvjax demo`: the main job on a synthetic market, with files to repeat it by hand."""

import shlex
from pathlib import Path
from typing import Annotated

from elvjax.cli import options
from elvjax.cli.calibrate import show_fit
from elvjax.cli.console import command
from elvjax.cli.price import show_book
from elvjax.io.own_files import check_replaceable, replacing
from elvjax.io.writing import make_folder, write_file

_DATE, _RATE = "2026-01-16", 0.03
_FILES = ("quotes.csv", "weights.csv", "trades.toml", "model.json", "index_fit.png")
_TRADES = """
[[trade]]
id = "call"
product = "european"
basket = { S01 = 2, S02 = 2, S03 = 1, S04 = 2, S05 = 3 }
type = "call"
strike = "100%"
expiry = "1y"
"""
NOTE = """
[[trade]]
id = "note"
product = "autocallable"
basket = "S01,S02,S03"
underlying = "worst-of"
notional = 100
expiry = "2y"
observations = 8
coupon = "2%"
coupon_barrier = "70%"
knock_in = "60%"
"""


def demo(
    folder: Annotated[str, options.flag("DIR", "For its files; else elvjax-demo.")] = "elvjax-demo",
    as_json: options.AsJson = False,
) -> None:
    """Calibrate a synthetic market of 30 stocks, price a basket and draw the fit."""
    with command(as_json) as console:
        import elvjax as elv
        from elvjax.io.hints import Hints
        from elvjax.io.trades.reader import placed_trades
        from elvjax.market.synthetic.market import INDEX
        from elvjax.report.figures import index_figure, save_figure
        from elvjax.risk.greeks import USUAL

        files = [Path(folder).expanduser() / name for name in _FILES]
        quotes, weights, trades_file, model_file, picture = files
        chains, note_file = quotes.with_name("chains.csv"), quotes.with_name("note.toml")
        history = quotes.with_name("history.csv")
        make_folder(quotes.parent)
        check_replaceable(*files, chains, note_file, history, quotes.with_name("correlation.csv"))
        console.progress("Making a synthetic market of 30 stocks and their index")
        with replacing(trades_file, note_file):
            write_file(trades_file, _TRADES.lstrip())
            write_file(note_file, NOTE.lstrip())
        elv.write_synthetic(elv.synthetic_market(sectors=4, rate=_RATE), quotes.parent, _DATE)

        market = elv.read_market(quotes, weights, INDEX, rate=_RATE)
        fit = elv.calibrate(market, history=history, progress=console.progress)
        with replacing(model_file):
            elv.save(fit.model, model_file)
        show_fit(console, fit)

        console.progress("Pricing a call on five of the stocks, with its Greeks")
        trades = placed_trades(trades_file, Hints())
        book = elv.price_book(fit.model, {trade.id: trade.product for trade in trades}, greeks=True)
        show_book(console, book, trades, frozenset(USUAL))

        console.progress("Drawing the index's fit beside that of one flat correlation")
        with replacing(picture):
            save_figure(index_figure(fit, INDEX, ("1m", "6m", "2y")), picture)
        console.result |= {"model": str(model_file), "picture": str(picture)}
        quotes, weights, trades_file, model_file = (shlex.quote(str(path)) for path in files[:4])
        console.show(
            f"The same quotes, as raw chains of {_DATE}, are in {chains},",
            f"and a worst-of note to price is in {note_file}.",
            f"The picture is {picture}. To repeat these steps by hand:",
            "",
            f"  elvjax calibrate {quotes} --weights {weights} \\",
            f"      --index {INDEX} --rate {_RATE} --history {shlex.quote(str(history))} \\",
            f"      --out {model_file}",
            f"  elvjax price {model_file} {trades_file} --greeks",
        )
