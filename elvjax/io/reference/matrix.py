"""A correlation matrix with tickers along both edges."""

import numpy as np

from elvjax.errors import InputError, listing
from elvjax.io.hints import Hints
from elvjax.io.pipeline import Kind, read_one
from elvjax.io.reference.history import distinct_tickers
from elvjax.io.schemas import CORRELATION
from elvjax.io.tables.header import wide_header
from elvjax.io.tables.numbers import is_number, to_text
from elvjax.io.tables.sheets import Sheet, Source
from elvjax.io.tables.table import Table, table_under
from elvjax.market.history import CorrelationMatrix

# Two entries printed to four decimals may differ by this much.
_ROUNDING = 1.5e-4


def read_matrix(source: Source, hints: Hints | None = None) -> CorrelationMatrix:
    """The matrix in a file or a data frame. Its rows may be in any order, or a triangle."""
    if isinstance(source, CorrelationMatrix):
        return source
    return read_one(source, MATRIX_FILES, hints or Hints()).settled()


def _square(sheet: Sheet) -> Table | None:
    table = table_under(sheet, wide_header(sheet), CORRELATION)
    has_numbers = any(map(is_number, table.cells[:5].ravel()))
    return table if has_numbers and _edge_column(table) is not None else None


def _edge_column(table: Table) -> int | None:
    """The column that repeats the header's tickers, if there is one."""
    across = {heading.upper() for heading in table.header if heading}
    for column in range(len(table.header) if len(table) else 0):
        if is_number(table.cells[0, column]) and to_text(table.cells[0, column]) not in across:
            continue
        if 2 * sum(text.upper() in across for text in table.texts(column)) > len(table):
            return column
    return None


def _matrix(table: Table) -> CorrelationMatrix:
    """The correlation matrix in a table, with its rows put in the order of its columns."""
    table = table.without_total()
    edge = _edge_column(table)
    if edge is None:
        raise InputError(f"{table.name} is not a correlation matrix. {CORRELATION.plainest}")
    table.refuse_broken([edge])
    held = [at for at, heading in enumerate(table.header) if heading and at != edge]
    held = [at for at in held if not table.is_text(at)]
    tickers = distinct_tickers([table.header[at] for at in held], table.name)
    down = [ticker.upper() for ticker in distinct_tickers(table.texts(edge), table.name)]
    if odd := set(down) ^ {ticker.upper() for ticker in tickers}:
        raise InputError(
            f"{table.name} has {listing(map(repr, sorted(odd)))} on one edge only. Give each "
            "ticker a row and a column."
        )
    rows = {ticker: row for row, ticker in enumerate(down)}
    table = table.select(np.array([rows[ticker.upper()] for ticker in tickers]))
    values = np.column_stack([table.numbers(at) for at in held])
    if (np.diag(values) == 100).all():
        values = values / 100
    diagonal = np.eye(len(tickers), dtype=bool)
    values = np.where(np.isnan(values), np.where(diagonal, 1.0, values.T), values)
    faults = {
        "is missing. Fill it in.": np.isnan(values),
        "must be 1. Give correlations, not covariances.": diagonal & (abs(values - 1) > _ROUNDING),
        "is outside -1 to 1. Correct it.": abs(values) > 1 + 1e-12,
        "differs across the diagonal. Make the two equal.": abs(values - values.T) > _ROUNDING,
    }
    for fault, bad in faults.items():
        if bad.any():
            row, column = np.argwhere(bad)[0]
            pair = f"{tickers[row]} with {tickers[column]}"
            raise InputError(f"{table.place(row)}: the correlation of {pair} {fault}")
    return CorrelationMatrix(tuple(tickers), np.where(diagonal, 1.0, (values + values.T) / 2))


MATRIX_FILES = Kind(CORRELATION, [_square], _matrix)
