"""What a workbook's values do not show: which cells are errors, percentages or merged.

A spreadsheet stores 110% as 1.1, and only the cell's format tells it from a strike of 1.1. The
library that reads the values also gives #REF!, and a formula never calculated, as an empty cell,
and does not report the merged cells of an ods.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from elvjax.errors import InputError
from elvjax.io.limits import check_limit
from elvjax.io.tables.numbers import UNCALCULATED
from elvjax.io.tables.sources import Content

PERCENT = "%"
MERGED_WITH_ABOVE = "^"
# By sheet, then by row and column from 0: one of those two, or the text of an error.
Marks = dict[str, dict[tuple[int, int], str]]

_BUILT_IN_PERCENT_FORMATS = {"9", "10"}
# Types of record, from [MS-XLSB].
_ERROR_CELLS, _NUMBER_FORMAT, _FORMAT, _BEGIN_CELL_FORMATS = (3, 11), 44, 47, 617
_ADDRESS = re.compile(r"([A-Z]{1,3})(\d+)")


def cell_marks(content: Content) -> Marks:
    """The marks of an xlsx, ods or xls workbook. An xlsb workbook that has any is refused."""
    if not content.data.startswith(b"PK"):
        return _xls_marks(content.data)
    with zipfile.ZipFile(io.BytesIO(content.data)) as book:
        if "xl/workbook.xml" in book.namelist():
            return _xlsx_marks(book)
        if "content.xml" in book.namelist():
            return _ods_marks(book.read("content.xml"), content.name)
        if _xlsb_has_marks(book):
            raise InputError(
                f"{content.name} has a cell shown as a percentage, or with a formula's error such "
                "as #REF!, and in xlsb neither can be read. Save the workbook as xlsx."
            )
    return {}


def _xlsb_has_marks(book: zipfile.ZipFile) -> bool:
    """Whether an xlsb workbook has a cell in error, or a cell format that shows a percentage."""
    percent, in_cell_formats = set(map(int, _BUILT_IN_PERCENT_FORMATS)), False
    for part in book.namelist():
        is_sheet = re.fullmatch(r"xl/worksheets/\w+\.bin", part)
        for kind, data in _records(book.read(part)) if is_sheet or part == "xl/styles.bin" else ():
            in_cell_formats = kind == _BEGIN_CELL_FORMATS or (in_cell_formats and kind == _FORMAT)
            if kind == _NUMBER_FORMAT and _is_percent_format(
                data[6:].decode("utf-16-le", "replace")
            ):
                percent.add(int.from_bytes(data[:2], "little"))
            is_percent = kind == _FORMAT and int.from_bytes(data[2:4], "little") in percent
            if (is_sheet and kind in _ERROR_CELLS) or (in_cell_formats and is_percent):
                return True
    return False


def _records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and the data of each record. Its type and size come first, seven bits to a byte."""
    stream = io.BytesIO(part)

    def number() -> int:
        value = shift = 0
        while (byte := (stream.read(1) or b"\0")[0]) > 127 and shift < 28:
            value, shift = value | (byte & 127) << shift, shift + 7
        return value | byte << shift

    while stream.tell() < len(part):
        yield number(), stream.read(number())


def is_ods(content: Content) -> bool:
    """Whether a workbook is an OpenDocument spreadsheet."""
    if not content.data.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(content.data)) as book:
        return "content.xml" in book.namelist()


def address(row: int, column: int) -> str:
    """A cell's name, such as D3, from its row and column counted from 0."""
    letters = ""
    while column >= 0:
        column, letter = column // 26 - 1, column % 26
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row + 1}"


def _is_percent_format(code: str) -> bool:
    """Whether a cell's number format shows its value times 100.

    A percent sign in quotation marks is only a label, and does not scale the number.
    """
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*\]', "", code)


def _attributes(element: ElementTree.Element) -> list[tuple[str, str]]:
    """Names without their namespaces, and values."""
    return [(name.rpartition("}")[2], value) for name, value in element.attrib.items()]


def _xlsx_marks(book: zipfile.ZipFile) -> Marks:
    def root(part: str) -> ElementTree.Element:
        return ElementTree.fromstring(book.read(part))

    links = {link.get("Id"): link.get("Target", "") for link in root("xl/_rels/workbook.xml.rels")}
    styles = _percent_styles(root("xl/styles.xml")) if "xl/styles.xml" in book.namelist() else set()
    marks = {}
    for sheet in root("xl/workbook.xml").iterfind("{*}sheets/{*}sheet"):
        target = links.get(dict(_attributes(sheet)).get("id"), "")
        part = posixpath.normpath(posixpath.join("/xl", target))[1:]
        if part in book.namelist():
            marks[sheet.get("name", "")] = dict(_xlsx_sheet_marks(book.read(part), styles))
    return marks


def _percent_styles(styles: ElementTree.Element) -> set[str]:
    formats = _BUILT_IN_PERCENT_FORMATS | {
        custom.get("numFmtId")
        for custom in styles.iterfind("{*}numFmts/{*}numFmt")
        if _is_percent_format(custom.get("formatCode", ""))
    }
    cells = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(at) for at, style in cells if style.get("numFmtId") in formats}


def _xlsx_sheet_marks(sheet: bytes, styles: set[str]) -> Iterator[tuple[tuple[int, int], str]]:
    if not styles and not re.search(rb"""t=["']e["']|[<:]f[ >/]""", sheet):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            column += 1
            if named := _ADDRESS.fullmatch(cell.get("r", "")):
                letters = enumerate(reversed(named[1]))
                column = sum((ord(letter) - ord("@")) * 26**at for at, letter in letters) - 1
            value, kind = cell.findtext("{*}v"), cell.get("t", "n")
            is_empty_text = kind == "inlineStr" or (kind == "str" and value is not None)
            if kind == "e":
                yield (row, column), value or "#VALUE!"
            elif not value and not is_empty_text and cell.find("{*}f") is not None:
                yield (row, column), UNCALCULATED
            elif value and cell.get("s") in styles:
                yield (row, column), PERCENT
        element.clear()


def _ods_marks(content: bytes, name: str) -> Marks:
    marks, count = {}, 0
    for table in ElementTree.fromstring(content).iterfind(".//{*}table"):
        found = marks[dict(_attributes(table)).get("name", "")] = {}
        top = 0
        for row in table.iterfind(".//{*}table-row"):
            height, left = int(dict(_attributes(row)).get("number-rows-repeated", 1)), 0
            for cell in row:
                sizes = dict(_attributes(cell))
                width = int(sizes.get("number-columns-repeated", 1))
                blocks = [(mark, top, height)] if (mark := _ods_mark(cell)) else []
                if int(sizes.get("number-columns-spanned", 1)) == 1:
                    covered = int(sizes.get("number-rows-spanned", 1)) - 1
                    blocks += [(MERGED_WITH_ABOVE, top + 1, covered)] if covered > 0 else []
                for mark, first, rows in blocks:
                    check_limit("workbook cells", count := count + rows * width, name)
                    # A covered cell may keep a hidden value, whose mark must not undo the merge.
                    for at in range(rows * width):
                        found.setdefault((first + at // width, left + at % width), mark)
                left += width
            top += height
    return marks


def _ods_mark(cell: ElementTree.Element) -> str | None:
    attributes = _attributes(cell)
    kinds = {value for name, value in attributes if name == "value-type"}
    if "error" in kinds:
        return "".join(cell.itertext()).strip() or "#VALUE!"
    if "formula" in dict(attributes) and not kinds and not len(cell):
        return UNCALCULATED
    return PERCENT if "percentage" in kinds else None


def _xls_marks(data: bytes) -> Marks:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    codes = {key: form.format_str or "" for key, form in book.format_map.items()}
    percent = [_is_percent_format(codes.get(style.format_key, "")) for style in book.xf_list]
    return {
        sheet.name: {
            (row, column): xlrd.error_text_from_code[int(cell.value)] if is_error else PERCENT
            for row in range(sheet.nrows)
            for column, cell in enumerate(sheet.row(row))
            if (is_error := cell.ctype == xlrd.XL_CELL_ERROR) or percent[cell.xf_index or 0]
        }
        for sheet in book.sheets()
    }
