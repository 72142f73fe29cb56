"""Trades from TOML or from any table."""

import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from elvjax.errors import InputError, listing, warn
from elvjax.io.hints import Columns, Hints, Sheets
from elvjax.io.kinds import is_toml, kind_of
from elvjax.io.pipeline import read_all
from elvjax.io.tables import delimited
from elvjax.io.tables.numbers import is_number
from elvjax.io.tables.sheets import Sheet, Source
from elvjax.io.tables.sources import Content, contents_of
from elvjax.io.trades.table import TRADE_FILES, Rows
from elvjax.market.tickers import Tickers
from elvjax.products import terms
from elvjax.products.catalogue import product_from_terms
from elvjax.products.product import Product


class PlacedTrade(NamedTuple):
    """One trade of a file: its product, or the error that says why it has none."""

    id: str
    place: str
    product: Product | InputError


def read_trades(
    source: Source,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    strict: bool = False,
    sheet: Sheets = None,
    columns: Columns = None,
) -> dict[str, Product | InputError]:
    """The trades of a TOML file, a table or a data frame, by id, ready for `price_book`.

    A trade that cannot be read stands as its error, so that it does not stop the others. With
    `strict`, it raises an `InputError` that names its row, and every value is a product. The other
    keywords are those of `read_market`.
    """
    hints = Hints(sheet=sheet, columns=columns, date_order=date_order, decimal=decimal)
    trades = placed_trades(source, hints)
    hints.check_applied()
    bad = [trade for trade in trades if isinstance(trade.product, InputError)]
    if strict and bad:
        others = f" Also unreadable: {listing(trade.id for trade in bad[1:])}." * (len(bad) > 1)
        raise InputError(f"{bad[0].place} (trade {bad[0].id}): {bad[0].product}{others}")
    return {trade.id: trade.product for trade in trades}


def placed_trades(source: Source, hints: Hints, tickers: Iterable[str] = ()) -> list[PlacedTrade]:
    """Each trade under an id of its own. Baskets take the spelling of the known `tickers`."""
    return placed(_rows(source, hints), Tickers(tickers))


def placed(rows: Rows, known: Tickers) -> list[PlacedTrade]:
    """The product of each row's keys, or its error."""
    trades, seen = [], Counter[str]()
    for number, (place, keys) in enumerate(rows, 1):
        given = number if isinstance(keys.get("id"), InputError) else keys.pop("id", number)
        name = str(given).strip()
        seen[name] += 1
        try:
            product = _product(keys, known)
        except InputError as error:
            product = error
        trades.append(
            PlacedTrade(name if seen[name] == 1 else f"{name} ({seen[name]})", place, product)
        )
    if repeated := [name for name, count in seen.items() if count > 1]:
        warn(f"Several trades share the id {listing(repeated)}: the later ones are numbered.")
    return trades


def respelled(basket: Any, known: Tickers, key: str = "basket") -> dict[str, float]:
    """Numbers by ticker, in the known spelling whatever the case and punctuation."""
    given = terms.by_ticker(basket, key, terms.number if key == "weights" else terms.amount)
    spelled = {known.find(ticker) or ticker: number for ticker, number in given.items()}
    return spelled if len(spelled) == len(given) else given


def _product(keys: dict[str, Any], known: Tickers) -> Product:
    for value in keys.values():
        if isinstance(value, InputError):
            raise value
    for key in keys.keys() & {"basket", "initial", "weights"}:
        keys[key] = respelled(keys[key], known, key)
    return product_from_terms(keys)


def _rows(source: Source, hints: Hints) -> Rows:
    """The place and the keys of each trade. A text file is read only once: it may be a pipe."""
    is_path = isinstance(source, str | os.PathLike)
    parts = contents_of(source) if is_path else [source]
    if not (rows := [row for part in parts for row in _rows_of(part, hints)]):
        name = source if is_path else getattr(source, "name", "The data frame")
        raise InputError(
            f"{name} holds no trades. Give each a [[trade]] section in TOML, or a row under the "
            "headings product, basket, type, strike, expiry."
        )
    return rows


def _rows_of(source: Source, hints: Hints) -> Rows:
    if isinstance(source, Content) and source.format == "text":
        text = re.sub(r"\r\n?", "\n", delimited.decode(source.data, source.name))
        if is_toml(text) or not text.strip():
            # Text pasted from a web page brings its fences and its spaces that do not break.
            pasted = re.sub(r"(?m)^```\w*$", "", text).replace("\xa0", " ")
            return list(_toml_rows(pasted, source.name))
    readings = read_all(source, TRADE_FILES, hints, _meant_as)
    return [row for reading in readings for row in reading.settled()]


def _meant_as(sheet: Sheet) -> str | None:
    """A sheet with numbers is read as trades, unless it is plainly of another kind.

    What looks like quotes or weights may well be options or hedges.
    """
    kind = kind_of(sheet)
    has_numbers = any(is_number(cell) for row in sheet.top for cell in row)
    return "trades" if kind in (None, "quotes", "weights") and has_numbers else kind


def _toml_rows(text: str, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid TOML: {error}. Start each trade with [[trade]], and put text "
            'such as "100%" or "1y" in quotation marks.'
        ) from None
    sections = [key for key in document if key.lower() in ("trade", "trades")]
    others = [key for key in document if key not in sections]
    if terms_outside := [key for key in others if not isinstance(document[key], str)]:
        raise InputError(
            f"{name} has {listing(terms_outside)} outside any [[trade]], which would go unused. "
            "Start each trade with [[trade]], and give it all of its keys."
        )
    if others:
        warn(f"{name}: ignored {listing(others)}, outside any [[trade]].")
    trades = [
        trade
        for section in map(document.get, sections)
        for trade in (section if isinstance(section, list) else [section])
    ]
    for number, trade in enumerate(trades, 1):
        if not isinstance(trade, dict):
            trade = {"": InputError("This is not a table of keys. Start it with [[trade]].")}
        keys = terms.normal_keys(trade)
        yield f"{name}, trade {number}", {key: _undotted(value) for key, value in keys.items()}


def _undotted(value: Any) -> Any:
    """A TOML table of tickers, with those that have a dot put together again.

    TOML reads the ticker BRK.B, without quotation marks, as a table within a table.
    """
    if not isinstance(value, Mapping):
        return value
    flat = {}
    for key, inner in value.items():
        if isinstance(inner, Mapping):
            flat |= {f"{key}.{rest}": number for rest, number in _undotted(inner).items()}
        else:
            flat[key] = inner
    return flat
