"""Arguments and flags that several commands share. Importing it does not import JAX."""

import dataclasses
import os
from typing import TYPE_CHECKING, Annotated, Any

import typer

from elvjax.errors import InputError

if TYPE_CHECKING:
    from elvjax.io.hints import Hints


def flag(metavar: str, help: str, panel: str | None = None) -> Any:
    """A flag that takes a value, named after its parameter."""
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel, show_default=False)


def switch(name: str, help: str, panel: str | None = None) -> Any:
    return typer.Option(name, metavar=" ", help=help, rich_help_panel=panel, show_default=False)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


FILES = "What a file does not show"
_ENGINE, _FACTOR, _MACHINES = "Engine", "Stochastic vol on the basket", "Several machines"

Text = str | None
ModelFile = Annotated[str, argument("MODEL", "A model file, from `elvjax calibrate`.")]
TradesFile = Annotated[str, argument("TRADES", "Trades, as TOML or as a table.")]
AsJson = Annotated[bool, switch("--json", "Print one JSON object in place of tables.")]
Closes = Annotated[
    list[str] | None, flag("[TICKER=]FILE", "Closes, which carry running trades to today.")
]

Ticker = Annotated[Text, flag("NAME", "The ticker of a file that names none.", FILES)]
FileExpiry = Annotated[Text, flag("WHEN", "The expiry of a file that names none.", FILES)]
VolUnit = Annotated[Text, flag("percent|decimal", "The unit of the vols.", FILES)]
PriceUnit = Annotated[
    Text, flag("UNIT", "Prices are in currency, cents, underlying or percent of it.", FILES)
]
Exchange = Annotated[Text, flag("us|europe", "Whose holidays date a month's expiry.", FILES)]
DateOrder = Annotated[Text, flag("dmy|mdy", "How to read 03/04/2025.", FILES)]
Decimal = Annotated[Text, flag("point|comma", "The decimal mark, for 1,234.", FILES)]
Sheet = Annotated[list[str] | None, flag("NAME", "A sheet to read. It may be repeated.", FILES)]
Column = Annotated[
    list[str] | None, flag("HEADING=FIELD", "What a column holds. It may be repeated.", FILES)
]

Method = Annotated[
    str, flag("NAME", "auto (default), quadrature, mc, pde, local-vol-mc or joint-mc.", _ENGINE)
]
Paths = Annotated[int | None, flag("N", "Paths, for the methods that sample.", _ENGINE)]
Seed = Annotated[int, flag("N", "The seed of those paths; 0 by default.", _ENGINE)]
Sampling = Annotated[str, flag("sobol|random", "Their points; sobol by default.", _ENGINE)]
Resolution = Annotated[float, flag("X", "Scales the grid's nodes and steps.", _ENGINE)]
VolFactor = Annotated[
    float | None, flag("X", "Joint paths' common vol factor; fitted, or 0, by default.", _ENGINE)
]
Mixing = Annotated[
    float | None, flag("X", "Turns the factor on: from 0 (local vol) to 1.", _FACTOR)
]
MeanReversion = Annotated[float | None, flag("X", "The factor's pull, per year.", _FACTOR)]
VolOfVariance = Annotated[float | None, flag("X", "The factor's vol, as a decimal.", _FACTOR)]
VolCorrelation = Annotated[float | None, flag("X", "Its correlation with the basket.", _FACTOR)]

Devices = Annotated[int | None, flag("N", "Treat this host's CPU as N devices.", _MACHINES)]
Coordinator = Annotated[Text, flag("HOST:PORT", "Where process 0 listens.", _MACHINES)]
Processes = Annotated[int | None, flag("N", "How many processes run this command.", _MACHINES)]
Process = Annotated[int | None, flag("I", "This one's number, from 0.", _MACHINES)]
Patience = Annotated[
    int, flag("SECONDS", "The wait for a silent process; 100 by default.", _MACHINES)
]


def engine(
    method: str,
    paths: int | None,
    seed: int,
    sampling: str,
    resolution: float,
    vol_factor: float | None,
    factor: tuple[float | None, ...],
) -> dict[str, Any]:
    """The keywords of `price`, checked. `factor` holds the flags of the stochastic vol."""
    from elvjax.engines.contract import Options
    from elvjax.localvol.stochastic import StochasticLocalVol

    told = zip(("mixing", "mean_reversion", "vol_of_variance", "correlation"), factor, strict=True)
    given = {name: number for name, number in told if number is not None}
    checked = Options(
        method=method, paths=paths, seed=seed, sampling=sampling, resolution=resolution,  # pyright: ignore
        stochastic_vol=StochasticLocalVol(**given) if given else None, vol_factor=vol_factor,
    )  # fmt: skip
    return dict(vars(checked))


def hints(
    sheet: list[str] | None,
    column: list[str] | None,
    date_order: Text,
    decimal: Text,
    date: Text = None,
    **others: Any,
) -> "Hints":
    """What the flags say of the files."""
    from elvjax.io.hints import Hints
    from elvjax.io.tables.times import told_moment
    from elvjax.market.expiry import to_date

    if bare := [text for text in column or () if "=" not in text]:
        raise InputError(f"--column {bare[0]} names no field. Write such as --column Basis=strike.")
    columns = {text.rpartition("=")[0]: text.rpartition("=")[2] for text in column or ()}
    day = None if date is None else to_date(told_moment(date, date_order))
    return Hints(
        sheet=sheet, columns=columns, date_order=date_order, decimal=decimal, date=day, **others
    )


def closes(given: list[str] | None, told: "Hints") -> Any:
    """The closes in the files of a repeated flag, or None if there are none."""
    from elvjax.io.reference.history import read_histories

    unadjusted = dataclasses.replace(told, unadjusted=True)
    return read_histories(named_values(given), unadjusted) if given else None


def files_of(given: list[str] | None) -> list[str]:
    return [file for _, file in named_values(given)]


def by_name(name: str, given: list[str] | None) -> dict[str, str] | str | None:
    """The values of a repeated flag [NAME=]VALUE: one value alone, or several by name."""
    pairs = named_values(given)
    named = dict(pairs)
    if len(named) < len(pairs) or ("" in named and len(named) > 1):
        raise InputError(f"{name} is repeated. Give each a name of its own, as {name} NAME=...")
    return named.get("", named or None)


def named_values(given: list[str] | None) -> list[tuple[str, str]]:
    """Each [NAME=]VALUE of a repeated flag as a pair. A value alone has an empty name."""
    pairs = (("", text) if _is_bare(text) else text.split("=", 1) for text in given or ())
    return [(name.strip(), value) for name, value in pairs]


def _is_bare(text: str) -> bool:
    """Whether a flag's value has no NAME= before it.

    A path may hold an equals sign, as date=2026-07-10/weights.csv does.
    """
    return "=" not in text or os.path.exists(text)
