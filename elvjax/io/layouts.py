"""Each layout of quotes, rewritten as a long table with one quote a row."""

from dataclasses import dataclass

from elvjax.io.columns import QUOTES
from elvjax.io.sheets import Sheet
from elvjax.io.table import Table, table_of


@dataclass(frozen=True)
class Layout:
    table: Table
    description: str


def quote_layout(sheet: Sheet) -> Layout:
    return Layout(table_of(sheet, QUOTES), "one quote a row")
