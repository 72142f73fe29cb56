"""`elvjax paths`: how closely a basket's joint paths agree with the model."""

from typing import Annotated

from elvjax.cli import options
from elvjax.cli.console import command, plain
from elvjax.cli.options import flag


def paths(
    model_file: options.ModelFile,
    basket: Annotated[str, flag("UNH=1,HD=2", "Shares by ticker.")],
    expiry: Annotated[str, flag("WHEN", "A date, a number of years or a tenor such as 1y.")],
    underlying: Annotated[str, flag("NAME", "basket (default), worst-of or best-of.")] = "basket",
    as_json: options.AsJson = False,
    paths: options.Paths = None,
    seed: options.Seed = 0,
    resolution: options.Resolution = 1.0,
    vol_factor: options.VolFactor = None,
) -> None:
    """Show how closely a basket's joint paths give the model's smiles and worst-of puts."""
    with command(as_json) as console:
        import elvjax as elv
        from elvjax.io.trades.reader import respelled
        from elvjax.market.tickers import Tickers

        model = elv.load(model_file)
        console.progress("Fitting the paths")
        found = elv.path_fit(
            model, respelled(basket, Tickers(model.tickers)), expiry, underlying=underlying,
            paths=paths, seed=seed, resolution=resolution, vol_factor=vol_factor,
        )  # fmt: skip
        console.result |= plain(found)
        console.show_table(found.columns(), f"{basket}: {found.caption()}")
