"""What a sheet holds, told from its content."""

from elvjax.errors import InputError
from elvjax.io.columns import (
    CURVE,
    DIVIDENDS,
    EXPIRY_FIELDS,
    HISTORY,
    WEIGHTS,
    Vocabulary,
    match_columns,
)
from elvjax.io.header import named_header
from elvjax.io.history import date_column
from elvjax.io.layouts import quote_header
from elvjax.io.matrix import edge_column
from elvjax.io.numbers import is_number, to_text
from elvjax.io.sheets import Sheet
from elvjax.io.table import table_of


def other_kind(sheet: Sheet) -> str | None:
    """For a sheet with no quotes: weights, history, correlation, rates, dividends or None."""
    weights, dividends, curve, history = (
        _named(sheet, vocabulary) for vocabulary in (WEIGHTS, DIVIDENDS, CURVE, HISTORY)
    )
    if "ticker" in weights and weights & {"shares", "weight", "value"}:
        return "weights"
    if "amount" in dividends and dividends & set(EXPIRY_FIELDS):
        return "dividends"
    if curve & {"rate", "discount"} and curve & set(EXPIRY_FIELDS):
        return "rates"
    if is_partly_quotes(sheet):
        return None
    if history >= {"date", "ticker", "close"}:
        return "history"
    if weights >= {"ticker", "spot"}:
        return "weights"
    try:
        table = table_of(sheet, {})
    except InputError:
        return None
    if len(table) and any(map(is_number, table.cells[:5].ravel())):
        if edge_column(table) is not None:
            return "correlation"
        if date_column(table) is not None:
            return "history"
    return None


def is_partly_quotes(sheet: Sheet) -> bool:
    """Whether a header names enough of a quote's fields to have been meant as one."""
    fields = quote_header(sheet)[1]
    telling = {"strike", "moneyness", "vol", "bid", "ask", "side", "expiry", "years"}
    return len(fields & telling) > 1


def _named(sheet: Sheet, vocabulary: Vocabulary) -> set[str]:
    row, score = named_header(sheet, vocabulary)
    return set(match_columns(list(map(to_text, sheet.rows[row])), vocabulary) if score > 1 else ())
