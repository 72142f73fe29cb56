"""`elvjax scenarios`: a book's profit and loss under a table of shocks."""

import contextlib
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from elvjax.cli import options
from elvjax.cli.console import Console, command
from elvjax.cli.machines import Machines, agreed
from elvjax.cli.options import Text, flag
from elvjax.cli.price import trade_row
from elvjax.io.writing import check_outputs, write_csv
from elvjax.programs.cache import cache_in_use

if TYPE_CHECKING:
    from elvjax.io.trades.reader import PlacedTrade
    from elvjax.risk.profits import ProfitAndLoss

_SHOCKS = "A row for each scenario, under the headings scenario, spot, vol, correlation and rate."
_CHECKPOINT = "Keep finished work here, even after the run ends."


def scenarios(
    model_file: options.ModelFile,
    trades_file: options.TradesFile,
    shocks_file: Annotated[str, options.argument("SHOCKS", _SHOCKS)],
    out: Annotated[Text, flag("FILE.csv", "Write a row for each scenario and trade.")] = None,
    checkpoint: Annotated[Text, flag("FILE", _CHECKPOINT)] = None,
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
    """Revalue trades under a table of shocks. If interrupted, run it again to resume."""
    machines = Machines(devices, coordinator, processes, process, patience)
    with command(as_json, machines.leads) as console, machines.joined(console):
        import elvjax as elv
        from elvjax.api.scenarios import read_run

        files = [model_file, trades_file, shocks_file, *options.files_of(closes)]
        with agreed() as inputs:
            engine = options.engine(
                method, paths, seed, sampling, resolution, vol_factor,
                (mixing, mean_reversion, vol_of_variance, vol_correlation),
            )  # fmt: skip
            kept = (checkpoint or _usual_checkpoint(out, files)) if console.leads else None
            check_outputs([out, kept] if console.leads else [], files)
            model, hints = elv.load(model_file), options.hints(sheet, column, date_order, decimal)
            past = options.closes(closes, hints)
            run = read_run(
                model, trades_file, shocks_file, kept, hints, **engine | {"closes": past}
            )
            inputs += [[repr(trade.product) for trade in run.placed], engine, past and past.closes]
        if run.store is not None and run.store.holds_work:
            console.note(f"Resuming from {kept}, with whatever it holds for these inputs.")
        console.progress("Revaluing")
        result = run.revalued(lambda done, total: console.progress("Revaluing", done, total))
        if console.leads and out is not None:
            columns = result.details().columns()
            rows = zip(*(column.values.tolist() for column in columns), strict=True)  # pyright: ignore
            write_csv(out, [column.name for column in columns], rows)
        _show(console, result, run.placed)
        if kept is not None and checkpoint is None:
            with contextlib.suppress(OSError):
                os.remove(os.path.expanduser(kept))


def _usual_checkpoint(out: str | None, files: Sequence[str]) -> str | None:
    """Beside the output, or else in the cache under a name that the inputs' paths give."""
    if out is not None:
        check_outputs([out], files)
        target = Path(out).expanduser()
        if not target.is_symlink() and (target.is_file() or not target.exists()):
            return f"{out}.checkpoint"
    if (cache := cache_in_use()) is None or cache.folder is None:
        return None
    name = hashlib.sha256(ascii(list(map(os.path.abspath, files))).encode()).hexdigest()[:16]
    return str(cache.folder / f"scenarios-{name}.checkpoint")


def _show(console: Console, result: "ProfitAndLoss", trades: Sequence["PlacedTrade"]) -> None:
    rows: list[dict[str, Any]] = []
    profits = iter(result.pnl)
    for entry, trade in zip(result.book, trades, strict=True):
        rows.append(trade_row(entry, trade) | ({"pnl": next(profits)} if entry.price else {}))
    console.result |= {"scenarios": result.scenarios, "total": result.total, "trades": rows}
    console.show_table(result.columns(), result.caption())
    for row in rows:
        if "error" in row:
            console.fail(row["error"])
