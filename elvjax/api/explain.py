"""`explain`: why a book's value moved from one day to the next."""

import os
from collections.abc import Callable
from typing import Any

from elvjax.api.options import options_of
from elvjax.io.hints import Hints
from elvjax.io.tables.sheets import Source
from elvjax.io.trades.reader import placed_trades
from elvjax.model.model import Model, require_model
from elvjax.programs.tracing import require_concrete
from elvjax.risk.book import Trades, named_trades
from elvjax.risk.explain import explained
from elvjax.risk.explanation import Explanation


def explain(
    before: Model,
    after: Model,
    trades: Trades | Source,
    *,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Explanation:
    """Each trade's profit between two dated models, by cause. Other keywords are those of `price`.

    The trade is revalued as the date, the spots, the carry, the members' vols and the correlation
    become the second day's, in that order and on the same paths. Percentages and tenors are fixed
    on the first day. Any fixing between the two days needs `closes`.

    `trades` are as for `price_book`, or a file or a data frame. A bad trade stops no other.
    `progress(done, total)` is called after each.
    """
    require_model(before)
    require_model(after)
    require_concrete((before, after), "Call `explain` outside jit, grad and vmap.")
    settings = options_of(**options)
    if isinstance(trades, str | os.PathLike) or hasattr(trades, "columns"):
        trades = {one.id: one.product for one in placed_trades(trades, Hints(), before.tickers)}
    return explained(before, after, named_trades(trades), settings, progress or (lambda *_: None))
