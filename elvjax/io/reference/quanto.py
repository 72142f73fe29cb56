"""Tables of the tickers that trade in another currency than the one paid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from elvjax.errors import InputError, unknown
from elvjax.io.hints import Hints
from elvjax.io.pipeline import Kind, plain, read_one
from elvjax.io.schemas import QUANTO
from elvjax.io.tables.fields import parsed
from elvjax.io.tables.guess import require_columns
from elvjax.io.tables.sheets import Source
from elvjax.io.tables.table import Table
from elvjax.market.quanto import QuantoTerms
from elvjax.market.tickers import Tickers


def read_quanto(
    source: Source | Mapping[str, Any] | None, tickers: Sequence[str], hints: Hints
) -> dict[str, QuantoTerms]:
    """The terms in a table, or in a mapping by ticker, spelled as among `tickers`."""
    if source is None:
        return {}
    if not isinstance(source, Mapping):
        source = read_one(source, QUANTO_FILES, hints).settled()
    known, found = Tickers(tickers), {}
    for name, given in source.items():
        if not (ticker := known.find(str(name))):
            raise unknown("ticker in --quanto", name, tickers)
        if ticker in found:
            raise InputError(f"--quanto names {ticker} twice. Keep one row.")
        found[ticker] = QuantoTerms(*map(float, QuantoTerms.of(name, given)))
    return found


def _terms(table: Table) -> dict[str, QuantoTerms]:
    require_columns(table)
    if not len(table):
        raise InputError(f"{table.name} has no rows under its header. {QUANTO.plainest}")
    tickers = parsed(table, "ticker").tolist()
    repeats = np.array([tickers.index(name) < row for row, name in enumerate(tickers)])
    table.refuse(repeats, table.columns["ticker"], "comes twice. Keep one row.")
    columns = [parsed(table, name).tolist() for name in QuantoTerms._fields]
    return {name: QuantoTerms(*row) for name, *row in zip(tickers, *columns, strict=True)}


QUANTO_FILES = Kind(QUANTO, [plain(QUANTO)], _terms)
