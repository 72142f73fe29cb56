"""`scenarios` as users call it: its shocks and its checkpoint may be files."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from elvjax.api.options import options_of
from elvjax.engines.contract import Options
from elvjax.io.hints import Columns, Hints, Sheets
from elvjax.io.tables.sheets import Source
from elvjax.io.trades.checkpoint import Checkpoint
from elvjax.io.trades.reader import PlacedTrade, placed_trades
from elvjax.io.trades.shocks import read_shocks
from elvjax.io.writing import FilePath
from elvjax.model.model import Model, require_model
from elvjax.programs.tracing import require_concrete
from elvjax.risk.book import Trade, Trades, named_trades
from elvjax.risk.profits import ProfitAndLoss
from elvjax.risk.scenarios import revalue
from elvjax.risk.shocks import Shocks


class ScenarioRun(NamedTuple):
    """The inputs of `scenarios`, read and checked. `placed` has the trades that a table held."""

    model: Model
    trades: list[tuple[Any, Trade]]
    placed: list[PlacedTrade]
    shocks: Shocks
    options: Options
    store: Checkpoint | None

    def revalued(self, progress: Callable[[int, int], None]) -> ProfitAndLoss:
        return revalue(self.model, self.trades, self.shocks, self.options, self.store, progress)


def scenarios(
    model: Model,
    trades: Trades | Source,
    shocks: Source,
    *,
    checkpoint: FilePath | None = None,
    progress: Callable[[int, int], None] | None = None,
    decimal: str | None = None,
    sheet: Sheets = None,
    columns: Columns = None,
    **options: Any,
) -> ProfitAndLoss:
    """Each trade's profit and loss in each scenario. The other keywords are those of `price`.

    trades: as for `price_book`, or a file or a data frame. A bad trade stops no other.
    shocks: a file, a data frame, or dicts in a list or by name, such as
        `{"crash": {"spot": -0.2, "spot UNH": -0.3, "vol": 0.1, "correlation": 0.2, "rate": 0}}`.
        A spot's shock is relative, and the others are added. Contract levels stay as today.
    checkpoint: a file that keeps finished work. A later call does only what it does not hold.
    progress: called with the revaluations done and those in all.
    decimal, sheet, columns: as for `read_market`.
    """
    hints = Hints(sheet=sheet, columns=columns, decimal=decimal)
    run = read_run(model, trades, shocks, checkpoint, hints, **options)
    return run.revalued(progress or (lambda *_: None))


def read_run(
    model: Model,
    trades: Trades | Source,
    shocks: Source,
    checkpoint: FilePath | None,
    hints: Hints,
    /,
    **options: Any,
) -> ScenarioRun:
    """Read the inputs, which is a step of its own so that several processes can compare theirs."""
    require_model(model)
    require_concrete(
        model, "Call `scenarios` outside jit, grad and vmap: it compiles its own batches."
    )
    settings, table, placed = options_of(**options), read_shocks(shocks, model, hints), []
    if isinstance(trades, str | os.PathLike) or hasattr(trades, "columns"):
        placed = placed_trades(trades, hints, model.tickers)
        trades = {one.id: one.product for one in placed}
    hints.check_applied()
    named = named_trades(trades)
    store = None if checkpoint is None or jax.process_index() else Checkpoint(checkpoint)
    return ScenarioRun(model, named, placed, table, settings, store)
