"""A table: a header found under any title rows, and columns read as text, numbers or dates."""

import datetime
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from elvjax.errors import InputError, listing, warn
from elvjax.io.hints import Hints
from elvjax.io.schemas import Schema, Vocabulary
from elvjax.io.tables.columns import match_columns, spellings
from elvjax.io.tables.dates import Readings, date_readings
from elvjax.io.tables.header import header_and_body
from elvjax.io.tables.numbers import (
    Cell,
    StoredPercent,
    is_broken,
    is_missing,
    is_number,
    parse_number,
    reads_either_way,
    shown_point,
    to_text,
)
from elvjax.io.tables.sheets import Sheet
from elvjax.market.chain import factorize

BROKEN = "is a formula's error. Mend the formula, or calculate the workbook and save it again."


@dataclass(frozen=True, eq=False)
class Table:
    """Cells by row and column. `titles` are the rows above the header.

    `layout` says how the sheet was laid out, and `used` takes the heading of each field that is
    read. Each distinct cell of a column is parsed once.
    """

    sheet: Sheet
    schema: Schema
    header: tuple[str, ...]
    cells: np.ndarray
    lines: Int[np.ndarray, " row"]
    titles: Sequence[Sequence[Cell]] = ()
    layout: str = ""
    used: dict[str, str] = field(default_factory=dict)
    _points: dict[int | None, set[str]] = field(default_factory=dict, init=False, repr=False)
    _factors: dict[int, tuple[list[Cell], np.ndarray]] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    def name(self) -> str:
        return self.sheet.name

    @property
    def hints(self) -> Hints:
        return self.sheet.hints

    @property
    def named(self) -> dict[str, int]:
        """The column of each field that the header names, while it may still name some twice."""
        return match_columns(self.header, self.schema.names)

    @functools.cached_property
    def columns(self) -> dict[str, int]:
        """The column of each field that the header names."""
        return self.match(self.schema.names)

    def use(self, name: str, column: int | None = None) -> int | None:
        """A field's column, or the given one, once it is noted as read and has no broken cell."""
        if (column := self.columns.get(name) if column is None else column) is not None:
            self.used[name] = self.header[column]
            self.refuse_broken([column])
        return column

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int | np.integer) -> str:
        return f"{self.name}, row {self.lines[row]}"

    def find(self, *names: str) -> int | None:
        """The first column with one of these names, whatever its case and punctuation."""
        return self.match({"": [spellings(name)[0] for name in names]}).get("")

    def match(self, vocabulary: Vocabulary) -> dict[str, int]:
        """The column of each field that the header names. Two that disagree are an error."""
        columns = match_columns(self.header, vocabulary)
        for column in columns.values():
            for other, heading in enumerate(self.header):
                twin = other != column and heading.lower() == self.header[column].lower()
                if twin and (self.cells[:, other] != self.cells[:, column]).any():
                    raise InputError(f"{self.name} has two columns named {heading}. Remove one.")
        return columns

    def select(self, rows: np.ndarray) -> "Table":
        if rows.dtype == bool and rows.all():
            return self
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def with_date_order(self, order: str) -> "Table":
        return replace(self, sheet=replace(self.sheet, hints=replace(self.hints, date_order=order)))

    def melted(
        self, columns: Mapping[str, np.ndarray], kept: Bool[np.ndarray, "row part"], layout: str
    ) -> "Table":
        """A long table, with a row for each `kept` part of these rows, such as each vol of a grid.

        Each of the new `columns` holds cells that broadcast to rows by parts.
        """
        parts = (*columns.values(), self.lines[:, None])
        *cells, lines = (np.broadcast_to(part, kept.shape)[kept] for part in parts)
        stacked = np.column_stack(cells)
        return replace(self, header=tuple(columns), cells=stacked, lines=lines, layout=layout)

    def refuse(self, bad: Bool[np.ndarray, " row"], column: int, fault: str) -> None:
        """Raise at the first bad row, quoting its cell."""
        if bad.any():
            row = bad.argmax()
            cell = to_text(self.cells[row, column])
            shown = f"{cell[:40]!r}" if cell else "is empty and"
            raise InputError(f"{self.place(row)}: {self.header[column]} {shown} {fault}")

    def refuse_broken(self, columns: Iterable[int]) -> None:
        """Raise at a cell of these columns that holds a formula's error, such as #REF!."""
        for column in columns:
            self.refuse(self.test(column, is_broken), column, BROKEN)

    def report_blanks(self, column: int, meaning: str) -> None:
        """Warn, if the column has empty cells among filled ones, of what they were read as."""
        blank = self.test(column, is_missing)
        if blank.any() and not blank.all():
            rows = listing(dict.fromkeys(self.lines[blank].tolist()), 5)
            warn(f"{self.name}: {self.header[column]} is empty in row {rows}, {meaning}.")

    def parse(self, column: int, read: Callable[[Cell], Any], dtype: type = object) -> np.ndarray:
        """`read` of every cell. An InputError that it raises gains the row's place."""
        if column not in self._factors:
            self._factors[column] = factorize(self.cells[:, column])
        cells, codes = self._factors[column]
        values = []
        try:
            values.extend(map(read, cells))
        except InputError as error:
            raise error.at(self.place((codes == len(values)).argmax())) from None
        return np.fromiter(values, dtype, len(values))[codes]

    def texts(self, column: int) -> list[str]:
        return self.parse(column, to_text).tolist()

    def test(self, column: int, holds: Callable[[Cell], bool]) -> Bool[np.ndarray, " row"]:
        return self.parse(column, holds, bool)

    def is_text(self, column: int) -> bool:
        """Whether a column holds words and no numbers, as one of remarks does."""
        words = self.test(column, lambda cell: not is_missing(cell) and not is_broken(cell))
        return not self.test(column, is_number).any() and bool(words.any())

    def without_total(self) -> "Table":
        """The table without a last row that adds up the others."""
        words = {spellings(to_text(cell))[0] for cell in self.cells[-1:, :2].ravel()}
        is_total = words & {"total", "totals", "grandtotal", "average", "mean"}
        return self.select(np.arange(len(self) - 1)) if is_total else self

    def numbers(self, column: int, strict: bool = True) -> Float[np.ndarray, " row"]:
        """A column's numbers. An empty cell is NaN, and so is text unless `strict` forbids it."""

        def read(cell: Cell) -> float:
            value = self.number(cell, column)
            if value is None and strict and not is_missing(cell):
                fault = BROKEN if is_broken(cell) else "is not a number. Correct it."
                raise InputError(f"{self.header[column]} {to_text(cell)[:40]!r} {fault}")
            return math.nan if value is None else value

        return self.parse(column, read, float)

    def number(self, cell: Cell, column: int | None = None) -> float | None:
        """One cell's number, with 5% as 0.05, or None. Its column and file settle 1,234."""
        if isinstance(cell, StoredPercent):
            return parse_number(cell)
        if self.hints.decimal:
            return parse_number(cell, "." if self.hints.decimal == "point" else ",")
        with_point = parse_number(cell)
        if with_point is None:
            return parse_number(cell, ",")
        if (
            isinstance(cell, str)
            and cell.rstrip("%)€ ")[-4:-3] in (".", ",")
            and reads_either_way(cell)
        ):
            return parse_number(cell, self._point(cell, column))
        return with_point

    def _point(self, cell: str, column: int | None) -> str:
        """The decimal mark of a cell such as 1,234, from the user, its column or its file."""
        known = self._points
        if column not in known:
            cells = () if column is None else set(self.cells[:, column].tolist())
            marks = {mark for cell in cells if (mark := shown_point(cell))}
            known[column] = marks or self.sheet.shown_points
        marks = known[column]
        if len(marks) == 1:
            return next(iter(marks))
        separator = self.sheet.separator
        if ("." in cell and separator != ";") or (not marks and separator == ","):
            return "."
        raise InputError(
            f"{cell!r} may have a decimal mark or a thousands mark. Say which mark is the decimal "
            "one with --decimal point or --decimal comma.",
            flags=["--decimal"],
        )

    def dates(self, column: int) -> list[datetime.date | None]:
        """A column's dates, with None where a cell is empty or marked as missing."""

        def read(cell: Cell) -> datetime.date | None:
            day = self.date(cell)
            if day is None and not is_missing(cell):
                raise InputError(
                    f"{self.header[column]} {to_text(cell)[:40]!r} is not a date. "
                    "Write it as YYYY-MM-DD."
                )
            return day

        return self.parse(column, read).tolist()

    def date(self, cell: Cell) -> datetime.date | None:
        """One cell's date, or None. The file's other dates settle 03/04/2025."""
        return self.settle(date_readings(cell), to_text(cell))

    def settle(self, readings: Readings, text: str) -> datetime.date | None:
        """The one reading of a date that fits the file's order of day and month, or an error."""
        told = self.hints.date_order
        if told and readings and told not in readings:
            raise InputError(f"{text!r} is not a date in the order {told}. Check --date-order.")
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        orders = {told} if told else self.sheet.shown_orders
        if len(orders) != 1:
            raise InputError(
                f"{text!r} may be {readings['dmy']} or {readings['mdy']}. Say which with "
                "--date-order dmy or --date-order mdy.",
                flags=["--date-order"],
            )
        return readings[next(iter(orders))]


def table_under(sheet: Sheet, at: int, schema: Schema, layout: str = "") -> Table:
    """The rows under a header, less its repeats, comments, rules and footers."""
    header, body = header_and_body(sheet, at, schema)
    lines = np.array(sheet.lines, dtype=int)[body]
    width = len(header)
    rows = list(map(sheet.rows.__getitem__, body))
    for index in np.flatnonzero(np.fromiter(map(len, rows), int, len(rows)) != width):
        row = rows[index]
        if not all(map(is_missing, row[width:])):
            raise InputError(
                f"{sheet.name}, row {lines[index]} has {len(row)} cells under {width} headings. "
                f"Put quotation marks around any cell that holds {sheet.separator!r}."
            )
        rows[index] = (*row[:width], *[""] * (width - len(row)))
    cells = np.fromiter(itertools.chain.from_iterable(rows), object, len(rows) * width)
    cells = cells.reshape(len(rows), width)
    return Table(sheet, schema, tuple(map(to_text, header)), cells, lines, sheet.rows[:at], layout)
