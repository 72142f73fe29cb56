"""A table of trades as each trade's keys. No row or column that holds numbers goes unused."""

import dataclasses
import difflib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from elvjax.errors import InputError, listing, warn
from elvjax.io.pipeline import Kind, plain
from elvjax.io.schemas import TRADES
from elvjax.io.tables.columns import match_columns
from elvjax.io.tables.fields import word
from elvjax.io.tables.guess import flag_for, require_columns
from elvjax.io.tables.numbers import Cell, is_missing, is_number, to_text
from elvjax.io.tables.table import Table
from elvjax.io.trades.cells import term_of
from elvjax.products import declared, terms
from elvjax.products.catalogue import PRODUCTS
from elvjax.products.product import Product

# The place and the keys of each trade. A key whose cell cannot be read holds its error.
Rows = list[tuple[str, dict[str, Any]]]

# Headings of numbers that are plainly no terms: remarks, references and a frame's row numbers.
_NO_TERM = re.compile(
    r"^#|^unnamed|^index$|(^|[\s_])(id|ref|account|book|cusip|notes?|comments?)$", re.I
)
_SIGNS = TRADES.fields["side"].words


def _rows(table: Table) -> Rows:
    require_columns(table)
    keys = [key for kind in PRODUCTS.values() for key in declared.terms_of(kind)]
    names = {key: TRADES.names.get(key, (word(key),)) for key in ("product", *keys)}
    side = _side_column(table)
    columns = {key: column for key, column in table.match(names).items() if column != side}
    # Without a basket column, the one named underlying holds the tickers.
    if "basket" in columns and columns.get("underlying") == columns["basket"]:
        del columns["underlying"]
    table.used.update({key: table.header[column] for key, column in columns.items()})
    _check_other_columns(table, {*columns.values(), side}, [n for n in names if n not in columns])
    _check_other_rows(table, columns["product"])
    # A last row that names a product is a trade, though its id be "average".
    if len(table) and not _product(table.cells[-1, columns["product"]]):
        table = table.without_total()
    _tell_of_defaults(table, columns)
    rows = []
    for row, cells in enumerate(table.cells.tolist()):
        if given := _keys(table, columns, cells):
            if side is not None:
                size = given.get("notional", 1.0)
                given["notional"] = _signed(size, cells[side], table.header[side])
            rows.append((table.place(row), given))
    return rows


TRADE_FILES = Kind(TRADES, [plain(TRADES)], _rows)


def _product(cell: Cell) -> type[Product] | None:
    """The product with this name in any spelling."""
    return next((kind for name, kind in PRODUCTS.items() if word(name) == word(cell)), None)


def _keys(table: Table, columns: Mapping[str, int], cells: list[Cell]) -> dict[str, Any]:
    """One row's keys, each read as the row's product declares it."""
    own, keys = declared.terms_of(_product(cells[columns["product"]]) or Product), {}
    for key, column in columns.items():
        try:
            keys[key] = term_of(key, own.get(key, declared.TEXT), cells[column], table, column)
        except InputError as error:
            keys[key] = error.at(f"`{key}`")
    return terms.normal_keys(keys)


def _side_column(table: Table) -> int | None:
    """The column that says whether each trade is bought or sold, told by its name and its words."""
    named = (at for name in TRADES.names["side"] if (at := table.find(name)) is not None)
    return next((at for at in named if table.test(at, lambda c: word(c) in _SIGNS).any()), None)


def _signed(notional: Any, side: Cell, heading: str) -> Any:
    """The notional of a trade on this side, or the error that says why it has none."""
    if (sign := _SIGNS.get(word(side))) is None:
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


def _tell_of_defaults(table: Table, columns: Mapping[str, int]) -> None:
    """Warn of empty cells among filled ones.

    An empty cell takes its key's default, which is worth a word if like trades fill it in.
    """
    products = table.parse(columns["product"], _product)
    taken: dict[str, list[int]] = {}
    for product in filter(None, dict.fromkeys(products)):
        own = np.array([kind is product for kind in products])
        for field in dataclasses.fields(product):
            if (
                field.name == "id"
                or field.name not in columns
                or field.default is dataclasses.MISSING
            ):
                continue
            blank = table.test(columns[field.name], lambda c: is_missing(c) and word(c) != "none")
            if (blank & own).any() and (~blank & (own | (field.name == "notional"))).any():
                default = "none" if field.default in (None, ()) else to_text(field.default)
                taken.setdefault(f"{field.name} = {default}", []).extend(table.lines[blank & own])
    if taken:
        told = (f"{what} in row {listing(sorted(rows), 5)}" for what, rows in taken.items())
        warn(
            f"{table.name}: empty cells among filled ones took their defaults: {'; '.join(told)}. "
            "Fill them in if that is not meant."
        )


def _check_other_rows(table: Table, column: int) -> None:
    """Refuse a second header, and a trade that was not read, unless `# ` puts it aside."""
    is_header = table.test(column, lambda c: bool(match_columns([to_text(c)], TRADES.names)))
    is_header &= ~table.test(column, lambda cell: bool(_product(cell)))
    table.refuse(is_header, column, "starts another table. Give each its own sheet or file.")
    sheet, read, aside = table.sheet, set(table.lines.tolist()), []
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        named = to_text(row[column]).lstrip("#/ ") if len(row) > column else ""
        if line in read or not _product(named) or not any(map(is_number, row)):
            continue
        if not to_text(row[0]).startswith(("#", "//")):
            raise InputError(
                f"{table.name}, row {line} is a trade outside the table. Put it under the header, "
                "or start it with # to leave it out."
            )
        aside.append(line)
    if aside:
        warn(f"{table.name}: left out row {listing(aside)} as a remark, since it starts with #.")


def _check_other_columns(table: Table, used: set[int | None], absent: list[str]) -> None:
    """Warn of columns of remarks, and refuse any that may be meant to change a price.

    That is a column of numbers, or a slip such as "notionl" for one of the `absent` keys.
    """
    remarks = []
    for column, heading in enumerate(table.header):
        filled = ~table.test(column, is_missing)
        if column in used or not filled.any() or (column == 0 and not heading):
            continue
        near = difflib.get_close_matches(heading.lower(), absent, n=1, cutoff=0.85)
        if near:
            raise InputError(
                f"{table.name} has the column {heading!r}, which no trade has. Rename it "
                f"{near[0]}, or give {flag_for(table, column, near[0])}"
            )
        if 2 * table.test(column, is_number).sum() > filled.sum() and not _NO_TERM.search(heading):
            (key,) = difflib.get_close_matches(heading.lower(), absent, n=1, cutoff=0.7) or ["KEY"]
            raise InputError(
                f"{table.name} has numbers under {heading!r}, which is no key of a trade. Leave "
                f"them out with {flag_for(table, column, '')} or a # before the heading, or say "
                f"which key they are, as with {flag_for(table, column, key)}",
                flags=["--column"],
            )
        remarks.append(heading or f"number {column + 1}")
    if remarks:
        warn(
            f"{table.name}: ignored the columns {listing(remarks)}, which are not keys of a trade."
        )
