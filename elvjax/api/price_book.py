"""`price_book`: many trades at once, with the work that they share done once."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from elvjax.engines.contract import Contract, Options, resolve
from elvjax.engines.price import checked_surface, priced
from elvjax.errors import InputError
from elvjax.localvol.table import LocalVol
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model
from elvjax.products.product import Product
from elvjax.programs.precision import require_float64
from elvjax.programs.tracing import is_traced
from elvjax.risk.book import Book, Entry, Trades, as_product, basket_key, named_trades
from elvjax.risk.greeks import USUAL, chosen_greeks, contract_greeks

Resolved = tuple[Product, BasketModel, Contract]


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
    names those to take. `progress(done, total)` is called after each trade. A basket's local vol
    is built once for all of its prices, and each kind of product compiles once.
    """
    require_float64()
    settings = Options(**options)
    wanted = chosen_greeks(USUAL if isinstance(greeks, bool) else greeks)
    named = named_trades(trades)
    entries: dict[int, Entry] = {}

    def attempt(row: int, step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except InputError as error:
            finish(row, error=str(error))

    def finish(row: int, **fields: Any) -> None:
        entries[row] = Entry(str(named[row][0]), **fields)
        if progress is not None:
            progress(len(entries), len(named))

    def value(row: int, resolved: Resolved, surface: LocalVol | None) -> None:
        if greeks:
            risks = contract_greeks(model, *resolved, wanted)
            finish(row, price=risks.price, greeks=risks)
        else:
            product, basket, contract = resolved
            finish(row, price=priced(basket, contract, product.basket, surface))

    # One basket is held at a time, so memory does not grow with the book.
    baskets: dict[Any, dict[int, Product]] = {}
    for row, (_, trade) in enumerate(named):
        if product := attempt(row, as_product, trade):
            baskets.setdefault(basket_key(product), {})[row] = product
    for products in baskets.values():
        contracts = {
            row: attempt(row, _resolved, model, one, settings) for row, one in products.items()
        }
        contracts = {row: resolved for row, resolved in contracts.items() if resolved}
        surfaces = {} if greeks else _surfaces(contracts)
        for row, resolved in contracts.items():
            attempt(row, value, row, resolved, surfaces.get(row))
    return Book(tuple(entries[row] for row in range(len(named))))


def _resolved(model: Model, product: Product, options: Options) -> Resolved:
    return product, *resolve(model, product, options)


def _surfaces(contracts: Mapping[int, Resolved]) -> dict[int, LocalVol]:
    """One basket's surface for the trades that need it: one per pricer and rule in use."""
    rows: dict[int, list[int]] = {}
    for row, (_, basket, contract) in contracts.items():
        if contract.needs_surface and not is_traced(basket, contract):
            rows.setdefault(int(basket.plan.batches), []).append(row)
    surfaces = {}
    for sharing in rows.values():
        expiries = [float(contracts[row][2].payoff.years) for row in sharing]
        product, basket, _ = contracts[sharing[int(np.argmax(expiries))]]
        surfaces |= dict.fromkeys(sharing, checked_surface(basket, product.basket, max(expiries)))
    return surfaces
