"""`elvjax smile`: a basket's implied vols and correlations at one expiry."""

from typing import Annotated

from elvjax.cli import options
from elvjax.cli.console import command, plain
from elvjax.cli.options import Text, flag
from elvjax.errors import InputError
from elvjax.io.writing import check_outputs

_USUAL_MONEYNESS = "0.8,0.85,0.9,0.95,1,1.05,1.1,1.15,1.2"


def smile(
    model_file: options.ModelFile,
    basket: Annotated[str, flag("UNH=1,HD=2", "Shares by ticker, or the index's name.")],
    expiry: Annotated[str, flag("WHEN", "A date, a number of years or a tenor such as 1y.")],
    moneyness: Annotated[Text, flag("0.9,1,1.1", "Strikes over spot; else 0.8 to 1.2.")] = None,
    strikes: Annotated[Text, flag("800,900", "Strikes, in place of --moneyness.")] = None,
    plot: Annotated[Text, flag("FILE", "Draw the smile, as PNG, SVG or PDF.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Show a basket's implied vol and implied correlation by strike."""
    with command(as_json) as console:
        import elvjax as elv
        from elvjax.io.trades.reader import respelled
        from elvjax.market.tickers import Tickers

        if moneyness is not None and strikes is not None:
            raise InputError("--moneyness and --strikes do the same job. Give one of them.")
        if moneyness is None and strikes is None:
            moneyness = _USUAL_MONEYNESS
        check_outputs([plot], [model_file])
        model = elv.load(model_file)
        shares = respelled(basket, Tickers(model.tickers))
        console.progress("Pricing the smile")
        found = elv.smile(
            model, shares, expiry, moneyness=moneyness, strikes=strikes, correlations=True
        )
        if plot is not None:
            from elvjax.report import figures

            figures.save_figure(figures.smile_figure(found, basket), plot)
        console.result |= plain(found) | {"moneyness": found.moneyness}
        console.show_table(found.columns(), f"{basket}: {found.caption()}")
