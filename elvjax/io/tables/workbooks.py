"""The cells of a workbook's visible sheets."""

import io
from collections.abc import Mapping
from typing import Any

from elvjax.errors import InputError
from elvjax.io.limits import check_size
from elvjax.io.tables.cell_marks import MERGED_WITH_ABOVE, PERCENT, address, cell_marks, is_ods
from elvjax.io.tables.numbers import Cell, StoredPercent, is_broken, to_cell
from elvjax.io.tables.sources import Content

NumberedRows = list[tuple[int, list[Cell]]]


def workbook_rows(content: Content) -> dict[str, NumberedRows]:
    """Each sheet's rows with their numbers, by the sheet's title.

    A cell shown as a percentage reads as one, and a cell in error holds the error and its address.
    A cell merged down a column, as pandas writes a repeated ticker, counts in each of its rows.
    """
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content.data))
        marks, lists_merges = cell_marks(content), not is_ods(content)

        def rows_of(title: str) -> NumberedRows:
            sheet = book.get_sheet_by_name(title, load_merged_cells=lists_merges)
            merged = _merged_marks(sheet) if lists_merges else {}
            return _rows(sheet, marks.get(title, {}) | merged, content.name)

        return {
            about.name: rows_of(about.name)
            for about in book.sheets_metadata
            if about.typ == calamine.SheetTypeEnum.WorkSheet
            and about.visible == calamine.SheetVisibleEnum.Visible
        }
    except (InputError, KeyboardInterrupt, SystemExit, Warning):
        raise
    except BaseException as error:  # a panic in the Rust reader is not an Exception
        raise InputError(
            f"{content.name} cannot be opened as a workbook ({error}). Save it again as xlsx, "
            "without a password."
        ) from None


def _merged_marks(sheet: Any) -> dict[tuple[int, int], str]:
    """Mark the cells that a merge down one column covers, as far as the sheet has values."""
    bottom = sheet.end[0] if sheet.end else -1
    return {
        (row, column): MERGED_WITH_ABOVE
        for (first, column), (last, end) in sheet.merged_cell_ranges
        if column == end
        for row in range(first + 1, min(last, bottom) + 1)
    }


def _rows(sheet: Any, marks: Mapping[tuple[int, int], str], name: str) -> NumberedRows:
    # A formula with no value may lie outside the block of values.
    errors = [place for place, mark in marks.items() if mark not in (PERCENT, MERGED_WITH_ABOVE)]
    corners = [*errors, *([sheet.start, sheet.end] if sheet.start else [])]
    if not corners:
        return []
    (top, bottom), (left, right) = ((min(axis), max(axis)) for axis in zip(*corners, strict=True))
    check_size(bottom - top + 1, right - left + 1, name)
    rows: list[list[Cell]] = [[""] * (right - left + 1) for _ in range(top, bottom + 1)]
    for at, values in enumerate(sheet.to_python()):
        first = sheet.start[1] - left
        rows[sheet.start[0] - top + at][first : first + len(values)] = map(to_cell, values)
    for (row, column), mark in sorted(marks.items()):
        if top <= row <= bottom and left <= column <= right:
            cells, at = rows[row - top], column - left
            if mark != MERGED_WITH_ABOVE:
                cells[at] = _marked(cells[at], mark, address(row, column))
            elif row > top:
                cells[at] = rows[row - top - 1][at]
    return list(enumerate(rows, top + 1))


def _marked(cell: Cell, mark: str, place: str) -> Cell:
    if mark == PERCENT:
        return cell if isinstance(cell, str) else StoredPercent(f"{100 * cell:.15g}%")
    return f"{mark if is_broken(mark) else '#VALUE!'} in cell {place}"
