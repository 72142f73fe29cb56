"""A book of trades: how they are given, and their prices."""

import collections
import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax

from elvjax.engines.price import Price
from elvjax.errors import InputError, listing, warn
from elvjax.printing import Column, Tabular
from elvjax.products import terms
from elvjax.products.catalogue import product_from_terms
from elvjax.products.product import Product
from elvjax.risk.book_risk import BookRisk
from elvjax.risk.greeks import Greeks

# A product, its keys, or the error that reading it raised.
Trade = Product | Mapping[str, Any] | InputError
Trades = Iterable[Trade] | Mapping[str, Trade] | Product


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entry:
    """One trade of a book: its price and any Greeks, or why it has none."""

    id: str = dataclasses.field(metadata={"static": True})
    price: Price | None = None
    greeks: Greeks | None = None
    error: str | None = dataclasses.field(default=None, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Book(Tabular):
    """Entries in the order of the trades. `book["id"]` or `book[position]` gives one.

    If Greeks were taken, `risk` adds up their deltas and vegas.
    """

    entries: tuple[Entry, ...]
    risk: BookRisk | None = None

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __getitem__(self, key: str | int) -> Entry:
        """The entry at a position, or with an id. An id that trades share is an `InputError`."""
        if not isinstance(key, str):
            return self.entries[key]
        places = [place for place, entry in enumerate(self) if entry.id == key]
        if not places:
            raise KeyError(key)
        if len(places) > 1:
            raise InputError(
                f"{len(places)} trades have the id {key}, at the positions {places}. "
                "Look one up by its position, or give each its own id."
            )
        return self.entries[places[0]]

    @property
    def value(self) -> Any:
        """The sum of the trades that could be priced."""
        return sum(entry.price.value for entry in self if entry.price)

    @property
    def errors(self) -> dict[str, str]:
        """Why each trade without a price has none. Those that share an id share a text."""
        errors: dict[str, str] = {}
        for entry in self:
            if entry.error:
                errors[entry.id] = f"{errors.get(entry.id, '')} {entry.error}".lstrip()
        return errors

    def caption(self) -> str:
        failed = sum(entry.error is not None for entry in self)
        return f"{len(self) - failed} of {len(self)} trades priced"

    def columns(self) -> list[Column]:
        """A row for each trade. Columns after the method appear only if a trade has them."""
        prices, risks = [entry.price for entry in self], [entry.greeks for entry in self]
        columns = [
            Column("id", [entry.id for entry in self]),
            Column("price", [price and price.value for price in prices], ".8g"),
            Column("std_error", [price and price.std_error for price in prices], ".2g"),
            Column("method", [price and price.method for price in prices]),
        ]
        optional = [Column("vol_factor", [one and one.vol_factor for one in prices], ".3f")]
        optional += [
            Column(name, [risk and getattr(risk, name) for risk in risks], ".5g")
            for name in ("theta", "rho", "funding_rho")
        ]
        ranges = [risk and risk.uncertainty for risk in risks]
        optional += [
            Column(f"spread_{side}", [one and getattr(one, side) for one in ranges], "+.5g")
            for side in ("down", "up")
        ]
        optional.append(Column("state", [(one and one.caption()) or None for one in prices]))
        optional.append(Column("error", [entry.error for entry in self]))
        return columns + [one for one in optional if any(cell is not None for cell in one.values)]


def named_trades(trades: Trades) -> list[tuple[Any, Trade]]:
    """Each trade with its id, or else with its place counted from 1."""
    if isinstance(trades, str | os.PathLike):
        raise InputError(f"{trades} is not a list of trades. Read a file with elv.read_trades.")
    if isinstance(trades, Mapping):
        return list(trades.items())
    named = []
    for place, trade in enumerate([trades] if isinstance(trades, Product) else trades, 1):
        keys = terms.normal_keys(
            trade if isinstance(trade, Mapping) else {"id": getattr(trade, "id", None)}
        )
        named.append((keys.get("id", place), trade))
    counts = collections.Counter(str(name) for name, _ in named)
    if repeated := [name for name, count in counts.items() if count > 1]:
        warn(
            f"Several trades have the id {listing(repeated)}. All are priced, but they can be "
            "looked up only by position. Give each its own id."
        )
    return named


def as_product(trade: Trade) -> Product:
    if isinstance(trade, InputError):
        raise trade
    if not isinstance(trade, Product | Mapping):
        raise InputError(f"{trade!r} is not a trade. Give a product, or a dict of its keys.")
    return trade if isinstance(trade, Product) else product_from_terms(trade)
