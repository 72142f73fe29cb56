"""`price_book`: many trades at once, with the work that they share done once."""

from collections.abc import Callable, Iterable
from typing import Any

from elvjax.api.options import options_of
from elvjax.model.model import Model, require_model
from elvjax.risk.book import Book, Trades, named_trades
from elvjax.risk.book_valuation import valued_book
from elvjax.risk.greeks import USUAL, chosen_greeks


def price_book(
    model: Model,
    trades: Trades,
    *,
    greeks: bool | str | Iterable[str] = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Book:
    """Every trade's price, as `price` gives it with the same keywords. A bad trade stops no other.

    Trades are products or dicts of a trade file's keys, in a list or by id. `greeks` is True or
    names those to take. `progress(done, total)` is called after each trade. Local vols, fitted
    paths and the calibration's Jacobians are shared, and each kind of product compiles once.
    """
    require_model(model)
    settings = options_of(**options)
    wanted = chosen_greeks(USUAL if isinstance(greeks, bool) else greeks) if greeks else None
    return valued_book(model, named_trades(trades), settings, wanted, progress or (lambda *_: None))
