"""Valuing a book, with the stages that its trades share run once."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from elvjax.engines.contract import Options, Resolved, resolve
from elvjax.engines.price import priced
from elvjax.errors import InputError
from elvjax.localvol.option_values import for_local_vol
from elvjax.model.model import Model
from elvjax.products import terms
from elvjax.products.product import Product
from elvjax.programs.progress import announce
from elvjax.programs.stage import sharing
from elvjax.programs.threads import can_thread, in_threads
from elvjax.programs.tracing import is_eager, is_traced
from elvjax.risk.book import Book, Entry, Trade, as_product
from elvjax.risk.book_risk import BookRisk
from elvjax.risk.greeks import contract_greeks
from elvjax.risk.sensitivities import prepare_vegas

# Each trade's Greeks use threads of their own, and hold memory of their own.
_TRADES_AT_ONCE = 3


def valued_book(
    model: Model,
    trades: Sequence[tuple[Any, Trade]],
    options: Options,
    greeks: frozenset[str] | None,
    progress: Callable[[int, int], None],
) -> Book:
    """Return each trade's price and any `greeks`, or the `InputError` that it raised.

    The trades come with their ids. Those on one set of names are valued together, and only their
    tables are held, so memory does not grow with the book.
    """
    ids, entries = [str(name) for name, _ in trades], {}

    def finish(row: int, entry: Entry) -> None:
        entries[row] = entry
        progress(len(entries), len(trades))

    groups: dict[frozenset[str], dict[int, Product]] = {}
    for row, (_, trade) in enumerate(trades):
        try:
            product = as_product(trade)
            groups.setdefault(frozenset(product.held), {})[row] = product
        except InputError as error:
            finish(row, Entry(ids[row], error=str(error)))
    if greeks and "vega" in greeks and is_eager(model):
        greeks |= {"vega_by_expiry"}
    if greeks and groups:
        prepare_vegas(model, greeks)
    for products in groups.values():
        with sharing():
            for row, entry in _entries(model, ids, products, options, greeks):
                finish(row, entry)
    book = Book(tuple(entries[row] for row in range(len(trades))))
    if not greeks or is_traced(book, model.spots):
        return book
    spots = dict(zip(model.tickers, np.asarray(model.spots).tolist(), strict=True))
    risks = [entry.greeks for entry in book if entry.greeks]
    return dataclasses.replace(book, risk=BookRisk.of(risks, spots))


def _entries(
    model: Model,
    ids: Sequence[str],
    products: Mapping[int, Product],
    options: Options,
    greeks: frozenset[str] | None,
) -> Iterator[tuple[int, Entry]]:
    """Yield the entries of some products, by their rows in the book."""
    resolved: dict[int, Resolved] = {}
    for row, product in products.items():
        try:
            resolved[row] = resolve(model, product, options)
        except InputError as error:
            yield row, Entry(ids[row], error=str(error))
    resolved = _with_common_horizons(resolved)

    def entry(row: int) -> tuple[int, Entry]:
        announce(f"Pricing {ids[row]}")
        try:
            if greeks is None:
                return row, Entry(ids[row], priced(resolved[row]))
            risks = contract_greeks(model, products[row], resolved[row], greeks)
            return row, Entry(ids[row], risks.price, risks)
        except InputError as error:
            return row, Entry(ids[row], error=str(error))

    if len(resolved) > 1 and can_thread((model, [one[:2] for one in resolved.values()])):
        yield from in_threads(entry, resolved, _TRADES_AT_ONCE)
    else:
        yield from map(entry, resolved)


def _with_common_horizons(resolved: Mapping[int, Resolved]) -> dict[int, Resolved]:
    """Give the trades that can share a local vol one horizon, which is their latest expiry."""
    groups: dict[Any, list[int]] = {}
    for row, (basket, contract, *_) in resolved.items():
        if contract.needs_local_vol and not is_traced(basket, contract):
            key = np.asarray(basket.shares).tobytes(), int(for_local_vol(basket).plan.batches)
            groups.setdefault(key, []).append(row)
    shared = dict(resolved)
    for rows in groups.values():
        horizon = terms.array([resolved[row].contract.horizon for row in rows]).max()
        for row in rows:
            contract = dataclasses.replace(resolved[row].contract, horizon=horizon)
            shared[row] = resolved[row]._replace(contract=contract)
    return shared
