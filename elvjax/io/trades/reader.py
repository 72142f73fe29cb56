"""Trades from TOML or from any table."""

import difflib
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from elvjax.errors import InputError, listing, warn
from elvjax.io.kinds import is_toml
from elvjax.io.tables import delimited
from elvjax.io.tables.columns import Vocabulary, spellings
from elvjax.io.tables.header import named_header
from elvjax.io.tables.numbers import Cell, is_missing, is_number, to_text
from elvjax.io.tables.sheets import Dialect, Sheet, Source, read_sheets, sheets_in
from elvjax.io.tables.sources import Content, contents_of
from elvjax.io.tables.table import Table, likeliest_sheet, table_of
from elvjax.io.trades.cells import NONE, term_of
from elvjax.io.trades.keys import defaults_of, key_types
from elvjax.market.tickers import Tickers
from elvjax.products import terms
from elvjax.products.catalogue import product_from_terms
from elvjax.products.product import Product

_ALSO_CALLED = {
    "id": ("tradeid", "trade"),
    "product": ("producttype",),
    "basket": ("underlying", "underlyings"),
    "type": ("optiontype", "callput", "putcall"),
    "expiry": ("maturity", "expiration", "expirydate", "maturitydate", "expirationdate"),
    "notional": ("quantity", "qty", "position", "size"),
    "knock_in": ("kibarrier", "knockinbarrier", "kilevel", "ki"),
}
_SIDE_COLUMNS = ("buy_sell", "b/s", "long_short", "side", "direction", "position", "action")
# Headings of numbers that are plainly no terms: remarks, references and a frame's row numbers.
_NO_TERM = re.compile(
    r"^#|^unnamed|^index$|(^|[\s_])(id|ref|account|book|cusip|notes?|comments?)$", re.I
)
_SIDES = {
    **dict.fromkeys(("buy", "b", "bought", "bot", "long", "l"), 1.0),
    **dict.fromkeys(("sell", "s", "sold", "sld", "short", "write", "written"), -1.0),
}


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
) -> dict[str, Product | InputError]:
    """The trades of a TOML file, a table or a data frame, by id, ready for `price_book`.

    A trade that cannot be read stands as its error, so that it does not stop the others. With
    `strict`, it raises an `InputError` that names its row, and every value is a product.
    """
    trades = placed_trades(source, Dialect(date_order, decimal))
    bad = [trade for trade in trades if isinstance(trade.product, InputError)]
    if strict and bad:
        others = f" Also unreadable: {listing(trade.id for trade in bad[1:])}." * (len(bad) > 1)
        raise InputError(f"{bad[0].place} (trade {bad[0].id}): {bad[0].product}{others}")
    return {trade.id: trade.product for trade in trades}


def placed_trades(
    source: Source, dialect: Dialect, tickers: Iterable[str] = ()
) -> list[PlacedTrade]:
    """Each trade under an id of its own. Baskets take the spelling of the known `tickers`."""
    known, trades, seen = Tickers(tickers), [], Counter[str]()
    for number, (place, keys) in enumerate(_rows(source, dialect), 1):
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
    given = terms.by_ticker(basket, key)
    spelled = {known.find(ticker) or ticker: number for ticker, number in given.items()}
    return spelled if len(spelled) == len(given) else given


def _product(keys: dict[str, Any], known: Tickers) -> Product:
    for value in keys.values():
        if isinstance(value, InputError):
            raise value
    for key in keys.keys() & {"basket", "initial"}:
        if keys[key] is not NONE:
            keys[key] = respelled(keys[key], known, key)
    while True:
        try:
            return product_from_terms(keys)
        except InputError as error:
            # Where a key does not take none as a value, a table's none is an empty cell.
            blank = [k for k in keys if keys[k] is NONE and re.search(rf"\b{k}\b", str(error))]
            if not blank:
                raise
            del keys[blank[0]]


def _rows(source: Source, dialect: Dialect) -> list[tuple[str, dict[str, Any]]]:
    """The place and the keys of each trade. A text file is read only once: it may be a pipe."""
    is_path = isinstance(source, str | os.PathLike)
    contents = list(contents_of(source)) if is_path else []
    if isinstance(source, Sheet | Content):
        rows = list(
            _table_rows(source) if isinstance(source, Sheet) else _text_rows(source, dialect)
        )
    elif contents and all(content.format == "text" for content in contents):
        rows = [row for content in contents for row in _text_rows(content, dialect)]
    else:
        sheets = [sheet for content in contents for sheet in sheets_in(content, dialect)]
        sheets = sheets if is_path else list(read_sheets(source, dialect))
        rows = [row for sheet in _trade_sheets(sheets, source) for row in _table_rows(sheet)]
    if not rows:
        name = source.name if isinstance(source, Sheet | Content) else "The data frame"
        raise InputError(
            f"{source if is_path else name} holds no trades. Give each a [[trade]] "
            "section in TOML, or a row under the headings product, basket, type, strike, expiry."
        )
    return rows


def _trade_sheets(sheets: list[Sheet | InputError], source: Source) -> list[Sheet]:
    """Every sheet that names trades' keys, or failing any, the likeliest. Others are reported."""
    filled = [sheet for sheet in sheets if isinstance(sheet, Sheet) and sheet.rows]
    found = [sheet for sheet in filled if named_header(sheet, _vocabulary())[1] > 2]
    found = found or [likeliest_sheet(sheets, _vocabulary(), source)]
    if others := [sheet.name for sheet in filled if sheet not in found]:
        warn(f"Found no trades in {listing(others, 4)}: passed over.")
    return found


def _text_rows(content: Content, dialect: Dialect) -> Iterable[tuple[str, dict[str, Any]]]:
    text = delimited.decode(content.data, content.name)
    if is_toml(text := re.sub(r"\r\n?", "\n", text)):
        # Text pasted from a web page brings its fences and its spaces that do not break.
        pasted = re.sub(r"(?m)^```\w*$", "", text).replace("\xa0", " ")
        return _toml_rows(pasted, content.name)
    separator, rows = delimited.split(text, content.name)
    sheet = Sheet(content.name, "text", dialect, separator=separator).fill(rows)
    return _table_rows(sheet) if sheet.rows else ()


def _toml_rows(text: str, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid TOML: {error}. Start each trade with [[trade]], and put text "
            'such as "100%" or "1y" in quotation marks.'
        ) from None
    sections = [key for key in document if key.lower() in ("trade", "trades")]
    if others := [key for key in document if key not in sections]:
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


def _vocabulary() -> Vocabulary:
    return {key: (spellings(key)[0], *_ALSO_CALLED.get(key, ())) for key in key_types()}


def _table_rows(sheet: Sheet) -> Iterator[tuple[str, dict[str, Any]]]:
    table, kinds = _with_numbered_rows(table_of(sheet, _vocabulary())), key_types()
    columns, side = table.match(_vocabulary()), _side_column(table)
    columns = {key: column for key, column in columns.items() if column != side}
    # Without a basket column, the one named underlying holds the tickers.
    if columns.get("underlying") == columns.get("basket"):
        columns.pop("underlying", None)
    for key in ("product", "basket"):
        if key not in columns:
            raise table.lacks(key, "A table of trades has a column for each key of a trade.")
    _tell_of_other_columns(table, columns if side is None else columns | {"": side})
    _tell_of_remarks(table, columns["product"])
    # A last row that names a product is a trade, though its id be "average".
    if len(table) and not _is_product(table.cells[-1, columns["product"]]):
        table = table.without_total()
    _tell_of_defaults(table, columns)
    for row, cells in enumerate(table.cells.tolist()):
        keys: dict[str, Any] = {}
        for key, column in columns.items():
            try:
                keys[key] = term_of(key, kinds[key], cells[column], table, column)
            except InputError as error:
                keys[key] = InputError(f"`{key}`: {error}")
        if keys := terms.normal_keys(keys):
            if side is not None:
                keys["notional"] = _signed(
                    keys.get("notional", 1.0), cells[side], table.header[side]
                )
            yield table.place(row), keys


def _with_numbered_rows(table: Table) -> Table:
    """The table with any trade such as #12 that looked like a remark, for its few filled cells."""
    sheet, width = table.sheet, len(table.header)
    rows = dict(zip(table.lines.tolist(), table.cells.tolist(), strict=True))
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        if re.fullmatch(r"#[\w-]*\d[\w-]*", to_text(row[0])) and any(
            map(_is_product, row[1:width])
        ):
            rows.setdefault(line, [*row, *[""] * width][:width])
    if len(rows) == len(table):
        return table
    lines = sorted(rows)
    return replace(table, cells=np.array([rows[at] for at in lines], object), lines=np.array(lines))


def _side_column(table: Table) -> int | None:
    """The column that says whether each trade is bought or sold, told by its name and its words."""
    named = (at for name in _SIDE_COLUMNS if (at := table.find(name)) is not None)
    return next(
        (at for at in named if table.test(at, lambda c: to_text(c).lower() in _SIDES).any()), None
    )


def _signed(notional: Any, side: Cell, heading: str) -> Any:
    """The notional of a trade on this side, or the error that says why it has none."""
    if (sign := _SIDES.get(to_text(side).lower())) is None:
        return InputError(f"{heading} is {to_text(side)!r}. Write buy or sell.")
    if isinstance(notional, InputError):
        return notional
    try:
        size = float(terms.number("notional", notional))
    except InputError as error:
        return error
    if size < 0 < sign:
        return InputError(f"{heading} is {side}, but the notional is negative. Correct one.")
    return sign * abs(size)


def _is_product(cell: Cell) -> bool:
    return defaults_of(to_text(cell)) is not None


def _tell_of_defaults(table: Table, columns: Mapping[str, int]) -> None:
    """Warn of empty cells among filled ones.

    An empty cell takes its key's default, which is worth a word if like trades fill it in.
    """
    products = table.parse(columns["product"], lambda cell: spellings(to_text(cell))[0])
    defaults = {product: defaults_of(product) or {} for product in dict.fromkeys(products)}
    taken: dict[str, list[int]] = {}
    for key, column in columns.items():
        blank = table.test(column, lambda cell: is_missing(cell) and to_text(cell).lower() != NONE)
        for product, optional in defaults.items() if key != "id" else ():
            own = products == product
            if key in optional and (~blank & (own | (key == "notional"))).any():
                default = NONE if optional[key] in (None, ()) else optional[key]
                rows = table.lines[blank & own].tolist()
                taken.setdefault(f"{key} = {to_text(default)}", []).extend(rows)
    if told := [
        f"{what} in row {listing(sorted(rows), 5)}" for what, rows in taken.items() if rows
    ]:
        warn(
            f"{table.name}: empty cells among filled ones took their defaults: {'; '.join(told)}. "
            "Fill them in if that is not meant."
        )


def _tell_of_remarks(table: Table, column: int) -> None:
    """Warn of the rows that were left out as remarks.

    A row that starts with # and no number is a trade that was put aside.
    """
    sheet, read = table.sheet, set(table.lines.tolist())
    if aside := [
        line
        for line, row in zip(sheet.lines, sheet.rows, strict=True)
        if line not in read and len(row) > column and _is_product(row[column])
    ]:
        warn(f"{table.name}: left out row {listing(aside)} as a remark, since it starts with #.")


def _tell_of_other_columns(table: Table, columns: Mapping[str, int]) -> None:
    """Warn of columns that are no keys of a trade, and refuse a misspelt key.

    Remarks are left out. A slip such as "notionl", or any column of numbers, may be meant to change
    a price, so it is refused.
    """
    others = {
        to_text(heading): column
        for column, heading in enumerate(table.header)
        if heading and column not in columns.values() and (table.cells[:, column] != "").any()
    }
    absent = [key for key in key_types() if key not in columns]
    for heading, column in others.items():
        if near := difflib.get_close_matches(heading.lower(), absent, n=1, cutoff=0.85):
            raise InputError(
                f"{table.name} has the column {heading!r}, which no trade has. Rename it "
                f"{near[0]}, or remove it."
            )
        is_figures = (
            table.test(column, is_number).sum()
            > table.test(column, lambda c: not is_missing(c)).sum() / 2
        )
        if is_figures and not _NO_TERM.search(heading):
            raise InputError(
                f"{table.name} has numbers under {heading!r}, which is no key of a trade. Rename "
                "it to the key that it is, or start its heading with # to leave it out."
            )
    if others:
        warn(f"{table.name}: ignored the columns {listing(others)}, which are not keys of a trade.")
