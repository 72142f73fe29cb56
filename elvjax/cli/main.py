"""The `elvjax` command. Each command imports JAX itself, so that `--help` is quick."""

import atexit
import contextlib
import gc
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from elvjax.cli import options
from elvjax.cli.calibrate import calibrate
from elvjax.cli.console import BAD_INPUT, INTERRUPTED, LOADING, PIPE_CLOSED, Console, discard_output
from elvjax.cli.demo import demo
from elvjax.cli.explain import explain
from elvjax.cli.note import note
from elvjax.cli.paths import paths
from elvjax.cli.price import price
from elvjax.cli.scenarios import scenarios
from elvjax.cli.signals import exit_on_signals
from elvjax.cli.smile import smile
from elvjax.errors import InputError

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[bool, options.switch("--version", "Print the version.")] = False,
) -> None:
    """Price options on any basket, in agreement with every stock's smile and the index's.

    Start with `elvjax demo`, which needs no files.
    """
    if version:
        from importlib import metadata

        print(f"elvjax {metadata.version('elvjax')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def inspect(
    files: Annotated[list[str], options.argument("FILE", "Files, archives or folders.")],
    as_json: options.AsJson = False,
    ticker: options.Ticker = None,
    expiry: options.FileExpiry = None,
    vol_unit: options.VolUnit = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    date: Annotated[options.Text, options.flag("YYYY-MM-DD", "The valuation date.")] = None,
    price_unit: options.PriceUnit = None,
    exchange: options.Exchange = None,
    sheet: options.Sheet = None,
    column: options.Column = None,
) -> None:
    """Show how each file is read, and which flags a calibration will need."""
    with contextlib.closing(Console(as_json=False)) as console:
        console.progress(LOADING)
        from elvjax.cli.inspect import inspect_files

    hints = options.hints(
        sheet, column, date_order, decimal, date, ticker=ticker, expiry=expiry, vol_unit=vol_unit,
        price_unit=price_unit, exchange=exchange,
    )  # fmt: skip
    raise typer.Exit(inspect_files(files, hints, as_json=as_json))


for _command in (demo, calibrate, smile, paths, price, note, scenarios, explain, inspect):
    app.command()(_command)


def run(arguments: Sequence[str]) -> int:
    """Run a command in this process, and return its exit status."""
    try:
        return typer.main.get_command(app)(arguments, "elvjax", standalone_mode=False) or 0
    except (typer.TyperException, InputError) as error:
        message = str(error)
        if isinstance(error, typer.TyperException):
            named = "".join(word + " " for word in arguments[:1] if word in _command_names())
            message = f"{error.format_message().rstrip('.')}. See `elvjax {named}--help`."
        console = Console("--json" in arguments)
        console.result["error"] = message
        console.fail(message)
        console.close()
        return BAD_INPUT
    except (typer.Abort, KeyboardInterrupt):
        return INTERRUPTED


def _command_names() -> set[str]:
    return {
        entry.name or getattr(entry.callback, "__name__", "") for entry in app.registered_commands
    }


def main() -> int:
    exit_on_signals()
    # Importing JAX and tracing make millions of objects that live on, and sweeping them is slow.
    gc.set_threshold(200_000, 20, 100)
    try:
        status = run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        discard_output()
        status = PIPE_CLOSED
    gc.freeze()
    # To free every compiled program takes up to a second, but several hosts must take their leave.
    if (jax := sys.modules.get("jax")) and not jax.distributed.is_initialized():
        atexit.register(os._exit, status)
    return status
