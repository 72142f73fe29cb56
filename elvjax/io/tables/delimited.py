"""Text split into cells, whatever its encoding and its separator."""

import csv
import io
import itertools
import re
import sys
import unicodedata
from collections.abc import Iterator
from typing import Any

import charset_normalizer

from elvjax.errors import InputError
from elvjax.io.limits import check_limit
from elvjax.io.tables.columns import is_known
from elvjax.io.tables.numbers import is_number

_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 60
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# Tables are no prose, and scored as such, UTF-8 can lose. So the first encoding that is valid wins.
_UNSCORED: dict[str, Any] = {"steps": 1, "chunk_size": 1, "threshold": 9}
# A PDF, a web page or JSON, which a failed download often is.
_OTHER_TEXT = re.compile(r"\s*(%PDF|<[!?a-zA-Z]\w\w+(?: |>(?![,;\t]))|[\[{]\s*[\"{])")


def decode(data: bytes, name: str) -> str:
    """A file's bytes as text, without the invisible marks that would make two tickers of one."""
    found = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, **_UNSCORED).best()
    text = str(found).replace("\ufeff", "").replace("\u200b", "").rstrip("\x00\x1a")
    if found is None or "\x00" in text or _OTHER_TEXT.match(text):
        message = f"{name} is not a table. Save it as CSV in UTF-8, xlsx or Parquet."
        raise InputError(message, place=name)
    return unicodedata.normalize("NFC", text)


def split(text: str, name: str) -> tuple[str, Iterator[tuple[int, tuple[str, ...]]]]:
    """The separator, and each row's line number and trimmed cells."""
    check_limit("rows", max(text.count("\n"), text.count("\r")), name)
    check_limit("cells", max(map(text.count, _SEPARATORS)), name)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        sample = text[:500_000]
        separator = max(_SEPARATORS + " ", key=lambda separator: _fitness(sample, separator))
    if separator in '"\r\n':
        raise InputError(f"{name}, row 1: {separator!r} cannot be a separator. Remove the line.")
    return separator, _rows(text, separator, name)


def _reader(text: str, separator: str) -> "csv._reader":  # pyright: ignore
    # A StringIO would hold four bytes a character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(text: str, separator: str, name: str) -> Iterator[tuple[int, tuple[str, ...]]]:
    reader = _reader(text, separator)
    guarded = '="' in text  # ="0700" keeps a spreadsheet from dropping the zero
    wide = re.search("[\uff01-\uff5e]", text) is not None
    line = 1
    try:
        for row in reader:
            if reader.line_num > line:
                _check_quote_closes(row, separator, f"{name}, row {line}")
            if guarded:
                row = [re.sub(r'^="(.*)"$', r"\1", cell) for cell in row]
            if wide:
                row = [cell.translate(_FULL_WIDTH) for cell in row]
            # Most cells of a chain repeat, so sharing them saves most of the memory.
            yield line, tuple(map(sys.intern, map(str.strip, row)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, row {line}: {error}. Look for a quotation mark that is never closed."
        ) from None


def _check_quote_closes(row: list[str], separator: str, place: str) -> None:
    """Refuse a row in which a quotation mark is never closed.

    A stray quotation mark swallows the rows after it into one cell.
    """
    for cell in row:
        for line in cell.splitlines()[1:]:
            pieces = line.split(separator)
            if separator != " " and len(pieces) > 1 and is_number(pieces[-1] or pieces[-2]):
                raise InputError(f"{place}: a quotation mark is never closed. Close or remove it.")


def _fitness(sample: str, separator: str) -> tuple[int, float]:
    """How many column names a separator lays bare, then how cleanly it cuts the rows."""
    try:
        filled = (row for row in _reader(sample, separator) if len(row) > 1)
        rows = [
            [cell.strip() for cell in row[:50]] for row in itertools.islice(filled, _SAMPLE_ROWS)
        ]
    except csv.Error:
        return 0, 0.0
    clean = sum(sum(map(_is_clean, row)) / len(row) for row in rows)
    if separator == " ":  # prose splits on spaces too, so they are the last resort
        rows = [row for row in rows if all(map(_is_clean, row))]
        return 0, 1.5 if len(rows) > 1 else 0.0
    names = max((sum(map(is_known, row)) for row in rows), default=0)
    return names if names > 1 else 0, clean


def _is_clean(cell: str) -> bool:
    return not any(mark in cell for mark in _SEPARATORS) or ("\t" not in cell and is_number(cell))
