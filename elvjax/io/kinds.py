"""What a sheet holds, told from its content, where no flag says so."""

import re
from collections.abc import Sequence
from typing import Any

from elvjax.io.pipeline import Kind
from elvjax.io.quotes.chain import QUOTE_FILES
from elvjax.io.quotes.layouts import is_partly_quotes
from elvjax.io.reference.dividends import DIVIDEND_FILES
from elvjax.io.reference.history import HISTORY_FILES
from elvjax.io.reference.matrix import MATRIX_FILES
from elvjax.io.reference.quanto import QUANTO_FILES
from elvjax.io.reference.rates import RATE_FILES
from elvjax.io.reference.weights import WEIGHT_FILES
from elvjax.io.schemas import PRICE_FIELDS, QUOTES, SIZE_FIELDS, TRADES, VOL_FIELDS, WEIGHTS
from elvjax.io.tables.columns import match_columns
from elvjax.io.tables.header import clear_fields, named_header
from elvjax.io.tables.sheets import Sheet
from elvjax.io.trades.shocks import SHOCK_FILES, has_only_shocks

_TOML = re.compile(r"""^\s*(\[\[?\s*["']?\w+[\w."' -]*\]\]?\s*(#.*)?$|\w+\s*=\s*["'\[{])""", re.M)


def is_toml(text: str) -> bool:
    return _TOML.search(text) is not None


def holds_trades(sheet: Sheet) -> bool:
    """Whether a header has a product and a basket, and no prices or vols as quotes would."""
    header = sheet.top[named_header(sheet, TRADES)[0]]
    valued = match_columns(header, QUOTES.names).keys() & {*PRICE_FIELDS, *VOL_FIELDS}
    named = match_columns(header, TRADES.names).keys()
    is_named = "product" in named and not named.isdisjoint({"basket", "weights"})
    return is_named and (not valued or "basket" in map(str.lower, header))


def likely_kinds(sheet: Sheet) -> Sequence[Kind[Any]]:
    """The kinds but trades that a sheet may be, in the order in which to try their layouts.

    After quanto terms, quotes and shocks, a kind ranks by how many of its fields the header names.
    """
    kinds: list[Kind[Any]] = [DIVIDEND_FILES, RATE_FILES, HISTORY_FILES, WEIGHT_FILES, MATRIX_FILES]
    kinds.sort(key=lambda kind: -named_header(sheet, kind.schema)[1])
    if is_partly_quotes(sheet):  # a ticker and a price are then no history, and no list of spots
        sizes = clear_fields(sheet.top[named_header(sheet, WEIGHTS)[0]], WEIGHTS) & {*SIZE_FIELDS}
        kinds = [k for k in kinds if k is not HISTORY_FILES and (k is not WEIGHT_FILES or sizes)]
    return [QUANTO_FILES, QUOTE_FILES, *[SHOCK_FILES] * has_only_shocks(sheet), *kinds]


def kind_of(sheet: Sheet) -> str | None:
    """The kind that a sheet seems meant as, or None. Quotes may lack a column."""
    if holds_trades(sheet):
        return TRADES.kind
    found = (kind.schema.kind for kind in likely_kinds(sheet) if kind.fits(sheet))
    return next(found, QUOTES.kind if is_partly_quotes(sheet) else None)
