"""Which row of a sheet is its header, and which of the rows under it are data."""

import re
import statistics
from collections.abc import Callable, Sequence

from elvjax.io.schemas import Schema
from elvjax.io.tables.columns import is_known, match_columns
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.numbers import Cell, is_broken, is_missing, is_number, to_text
from elvjax.io.tables.sheets import Sheet
from elvjax.market.expiry import is_tenor

_PLAIN = re.compile(r"\w\S*")


def first_row(sheet: Sheet, is_header: Callable[[int], object]) -> int | None:
    """The position of the first row near the top that passes a test."""
    return next(filter(is_header, range(len(sheet.top))), None)


def best_row(sheet: Sheet, score: Callable[[list[str]], int]) -> tuple[int, int]:
    """The position of the first row near the top with the highest score, and that score."""
    return max(enumerate(map(score, sheet.top)), key=lambda pair: pair[1], default=(0, 0))


def named_header(sheet: Sheet, schema: Schema) -> tuple[int, int]:
    """The first row that names the most of a schema's fields, and how many it names."""
    return best_row(sheet, lambda row: len(set(match_columns(row, schema.names).values())))


def likeliest_header(sheet: Sheet, schema: Schema) -> int:
    at, score = named_header(sheet, schema)
    return at if score > 1 else wide_header(sheet)


def clear_fields(header: Sequence[str], schema: Schema) -> set[str]:
    """The fields that a row's headings clearly name.

    K, T and CASH are tickers too, so a name counts only if it is long, and among few.
    """
    headings = [text for text in header if len(text) > 1]
    fields = set(match_columns(headings, schema.names))
    return fields if len(headings) <= 15 * len(fields) else set()


def wide_header(sheet: Sheet) -> int:
    """The first row about as wide as the data. Its corner may be empty."""
    if not sheet.lines or sheet.lines[0] == 0:
        return max(sheet.lines.count(0) - 1, 0)
    widths = [len(row) - row.count("") for row in sheet.rows[: 2 * len(sheet.top)]]
    usual = statistics.median_high([width for width in widths if width > 1] or [1])
    least = min(usual, max(2, usual - 1))
    candidates = [at for at, width in enumerate(widths) if width >= least]
    # A title such as "As of, 1 March" is as wide as a narrow table's header without its corner.
    first = candidates[0]
    return next((at for at in candidates if sheet.rows[at][0] == "" or widths[at] >= usual), first)


def header_and_body(sheet: Sheet, at: int, schema: Schema) -> tuple[Sequence[Cell], list[int]]:
    """The header at a row, and the positions of the rows that are not remarks or its repeats."""
    header, rows = sheet.rows[at], sheet.rows
    width = len(header)
    # Most rows are full and start with a plain word or number, and need no closer look.
    plain = {first for first in {row[0] for row in rows} if _PLAIN.fullmatch(to_text(first))}
    plain.discard(header[0])
    body = [
        number
        for number, row in enumerate(rows[at + 1 :], at + 1)
        if (row[0] in plain and len(row) > 1 and row[1] != "")
        or (row != header and not _is_remark(row, width))
    ]
    if body and _is_units(rows[body[0]]) and not (schema.open and _has_a_word(rows[body[0]])):
        body = body[1:]
    if _has_row_names(header, [rows[row] for row in body]):
        header = ("", *header)
    return header, body


def _is_units(row: Sequence[Cell]) -> bool:
    """Whether a row holds only the columns' units, as ",(USD),(%)" does."""
    return row[0] == "" and not any(re.search(r"\d", to_text(c)) or is_broken(c) for c in row)


def _has_a_word(row: Sequence[Cell]) -> bool:
    """A trade such as ",stock,A" has no digit either."""
    return any(re.fullmatch("[A-Za-z]{5,}", to_text(cell)) for cell in row)


def _has_row_names(header: Sequence[Cell], rows: list[Sequence[Cell]]) -> bool:
    """Whether the rows have a first column that the header lacks.

    R writes no heading over its row names: 1, 2, 3, or a matrix's tickers, or dates.
    """
    if not rows or any(len(row) != len(header) + 1 or row[-1] == "" for row in rows):
        return False
    names = [to_text(row[0]) for row in rows]
    counted = names == [str(number) for number in range(1, len(rows) + 1)]
    labelled = all(name in header or date_readings(name, False) or is_tenor(name) for name in names)
    return counted or (labelled and not is_known(to_text(header[0])))


def _is_remark(row: Sequence[Cell], width: int) -> bool:
    first = row[0]
    if not isinstance(first, str):
        return False
    if first.startswith(("#", "//")) and not is_missing(first) and not is_broken(first):
        # An id such as #12 starts a row of data, whose other cells may mostly be empty.
        fewest = min(3, width - 1) if re.fullmatch(r"#[\w-]+", first) else width - 1
        return first[1:2] in ("", " ", "#", "/") or len(row) - row.count("") < fewest
    if first.startswith(("---", "===", "```")):
        return first[0] == "`" or all(set(to_text(cell)) <= set("-=+ ") for cell in row)
    if " " not in first and row.count("") < len(row) - 1:
        return False
    filled = [to_text(cell) for cell in row if cell != ""]
    if any(map(is_broken, filled)):
        return False
    if len(filled) == 1:
        return width > 1 and (" " in filled[0] or len(filled[0]) > 15)
    # A sentence that the separator has cut up.
    return first.count(" ") > 3 and len(row) != width and not any(map(is_number, filled))
