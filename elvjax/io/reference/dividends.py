"""Files of cash dividends."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from elvjax.errors import InputError, listing, warn
from elvjax.io.hints import Hints
from elvjax.io.pipeline import Kind, plain, read_one
from elvjax.io.reference.days import of_one_day
from elvjax.io.schemas import DIVIDENDS, SCALES, WEIGHTS
from elvjax.io.tables.columns import match_columns, stated_unit
from elvjax.io.tables.fields import parsed, parsed_years
from elvjax.io.tables.guess import lacks, require_columns
from elvjax.io.tables.numbers import is_percent
from elvjax.io.tables.sheets import Source
from elvjax.io.tables.table import Table
from elvjax.io.tables.units import expiry_field
from elvjax.market.dividends import Dividends
from elvjax.market.tickers import Tickers

_IN_KIND = re.compile(
    r"split|stock div|^stock$|spin.?off|rights|bonus|scrip|cancel|omit|discont", re.IGNORECASE
)


class DividendRows(NamedTuple):
    """A table without its total, and each row's ticker, which may be empty, and cash per share."""

    table: Table
    tickers: Shaped[np.ndarray, " row"]
    amounts: Float[np.ndarray, " row"]


def read_dividends(
    source: Source, tickers: list[str], hints: Hints, outsiders: Sequence[str] = ()
) -> dict[str, Dividends]:
    """The cash dividends still to come, for the `tickers` and `outsiders` that the source lists.

    A source that names no ticker serves a lone one of `tickers`.
    """
    if source is None:
        return {}
    table, _, amounts = read_one(source, DIVIDEND_FILES, hints).settled()
    known = Tickers([*tickers, *outsiders])
    named = table.columns.get("ticker", _unnamed_tickers(table, known))
    if named is None and len(tickers) > 1:
        raise lacks(table, "ticker")
    spelled = tickers * len(table) if named is None else table.texts(named)
    years = parsed_years(table, expiry_field(table) or "", hints.date)
    payments = list(zip(spelled, years, amounts, strict=True))
    firsts = {payment: row for row, payment in reversed(list(enumerate(payments)))}
    repeats = np.array([firsts[one] < row for row, one in enumerate(payments)], dtype=bool)
    cure = "comes twice on one day. Keep one row, or add the two up."
    table.refuse(repeats & (years > 0) & (amounts > 0), table.columns["amount"], cure)
    rows: dict[str, list[int]] = {}
    for row in np.argsort(years):
        if ticker := known.find(spelled[row]):
            rows.setdefault(ticker, []).extend([row] if years[row] > 0 else [])
    if others := [ticker for ticker in dict.fromkeys(spelled) if not known.find(ticker)]:
        warn(f"Ignored the dividends of {listing(others)}: not in the market.")
    return {ticker: Dividends(years[at], amounts[at]) for ticker, at in rows.items()}


def _unnamed_tickers(table: Table, known: Tickers) -> int | None:
    """A column of tickers under another heading, such as Company, or None."""
    for column in set(range(len(table.header))) - set(table.columns.values()):
        texts = set(table.texts(column))
        is_a_name = match_columns([table.header[column]], WEIGHTS.names).keys() & {"ticker", "name"}
        is_short = all(text.isupper() and " " not in text and len(text) < 7 for text in texts)
        if is_short and (is_a_name or any(map(known.find, texts))):
            return column
    return None


def _rows(table: Table) -> DividendRows:
    require_columns(table := table.without_total())
    if (
        in_kind := np.array([bool(_IN_KIND.search(kind)) for kind in parsed(table, "type")], bool)
    ).any():
        rows = listing(table.lines[in_kind], 5)
        warn(f"{table.name}: left out row {rows}, which pays no cash. Splits are not modelled.")
        table = table.select(~in_kind)
    keys = (at for name, at in table.columns.items() if name not in ("date", "amount", "type"))
    table = of_one_day(table, *keys)
    for name in table.columns:
        table.use(name)
    column = table.columns["amount"]
    if stated_unit(heading := table.header[column]) in SCALES:
        raise InputError(
            f"{table.name}: {heading} may differ from the spots' unit. Give the amounts in theirs, "
            "under a heading that states no other."
        )
    table.refuse(table.test(column, is_percent), column, "is no cash per share. Correct it.")
    return DividendRows(table, parsed(table, "ticker"), parsed(table, "amount"))


DIVIDEND_FILES = Kind(DIVIDENDS, [plain(DIVIDENDS)], _rows)
