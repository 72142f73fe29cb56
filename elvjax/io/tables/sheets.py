"""Any source as sheets: rows of cells, with no header found yet."""

import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from elvjax.errors import InputError
from elvjax.io.hints import Hints
from elvjax.io.limits import check_size
from elvjax.io.tables import delimited
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.frames import frame_rows, parquet_frame
from elvjax.io.tables.numbers import Cell, shown_point, to_text
from elvjax.io.tables.sources import Content, contents_of
from elvjax.io.tables.workbooks import workbook_rows

Source = Any  # a path to a file, an archive or a folder; or a pandas, Polars or Arrow frame
_HEADER_DEPTH, _HEADER_WIDTH = 100, 200


@dataclass(eq=False)
class Sheet:
    """The rows that are not empty, and the number of each in its file.

    A cell is trimmed text, or a float where the source stored a number. `labels` are the names of
    the sheet and its file, which often hold a ticker or a date. `book` has the titles of all
    the sheets of its workbook.
    """

    name: str
    format: str
    hints: Hints
    labels: tuple[str, ...] = ()
    separator: str = ""
    book: tuple[str, ...] = ()
    rows: list[Sequence[Cell]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def fill(self, rows: Iterable[tuple[int, Sequence[Cell]]]) -> "Sheet":
        for line, row in rows:
            if row and (row[0] != "" or row.count("") < len(row)):
                self.rows.append(tuple(row))
                self.lines.append(line)
        check_size(len(self.rows), max(map(len, self.rows), default=0), self.name)
        return self

    @functools.cached_property
    def top(self) -> list[list[str]]:
        """The start of the first rows, as text. The header is one of them."""
        return [list(map(to_text, row[:_HEADER_WIDTH])) for row in self.rows[:_HEADER_DEPTH]]

    @functools.cached_property
    def shown_points(self) -> set[str]:
        """The decimal marks that some cell proves."""
        return {mark for cell in self._distinct_cells() if (mark := shown_point(cell))}

    @functools.cached_property
    def shown_orders(self) -> set[str]:
        """The orders of day and month that some cell proves."""
        texts = (cell for cell in self._distinct_cells() if isinstance(cell, str))
        readings = (date_readings(text, False) for text in texts if "/" in text or "-" in text[1:])
        return {order for reading in readings if len(reading) == 1 for order in reading}

    def _distinct_cells(self) -> set[Cell]:
        return {cell for row in self.rows for cell in row}


def read_sheets(source: Source, hints: Hints) -> Iterator[Sheet | InputError]:
    """Each sheet of a source, or the error of one of its files that is not a table."""
    if isinstance(source, Content):
        yield from _sheets_in(source, hints)
        return
    if not isinstance(source, str | os.PathLike):
        name = "the data frame"
        yield Sheet(name, "data frame", hints).fill(frame_rows(source, name))
        return
    for content in contents_of(source):
        yield from _sheets_in(content, hints)


def _sheets_in(content: Content, hints: Hints) -> Iterator[Sheet | InputError]:
    """The sheets of one unpacked file."""
    name, label = content.name, Path(content.name).name
    if content.format == "workbook":
        book = workbook_rows(content)
        for title, rows in book.items():
            place = name if len(book) == 1 else f"{name}, sheet {title}"
            yield Sheet(place, "workbook", hints, (title, label), book=tuple(book)).fill(rows)
    elif content.format == "parquet":
        rows = frame_rows(parquet_frame(content), name)
        yield Sheet(name, "Parquet", hints, (label,)).fill(rows)
    else:
        try:
            text = delimited.decode(content.data, name)
        except InputError as error:
            yield error
            return
        separator, rows = delimited.split(text, name)
        del text  # a large file's text need not stay in memory beside its cells
        yield Sheet(name, "text", hints, (label,), separator).fill(rows)
