"""Sheets as the user has said that they are laid out, with --sheet and --column."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from elvjax.errors import InputError, unknown
from elvjax.io.schemas import MARKET_SCHEMAS, PRICE_FIELDS, QUOTES, VOL_FIELDS, Schema
from elvjax.io.tables.columns import match_columns, says_percent, spellings, stated_unit
from elvjax.io.tables.header import best_row, likeliest_header
from elvjax.io.tables.numbers import Cell, is_number, to_text
from elvjax.io.tables.sheets import Sheet

_EDGES = ("down", "across")


def as_told(sheets: Iterable[Sheet | InputError], schema: Schema) -> Iterator[Sheet | InputError]:
    """The sheets that are not empty, less any that --sheet passes over, under the told headings."""
    for sheet in sheets:
        if isinstance(sheet, InputError):
            yield sheet
        elif is_chosen(sheet, schema) and (told := with_told_columns(sheet, schema)).rows:
            yield told


def told_edges(sheet: Sheet) -> list[str]:
    """The fields that the user gave for a grid's rows and columns; empty if there are none."""
    told = sheet.hints.columns_of(QUOTES.kind)
    sheet.hints.applied.update(told[edge][1] for edge in _EDGES if edge in told)
    fields = [_field(told[edge][0], QUOTES) or "" if edge in told else "" for edge in _EDGES]
    return fields if any(fields) else []


def is_chosen(sheet: Sheet, schema: Schema) -> bool:
    """A workbook that has none of the named sheets is read whole."""
    titles = set(map(_folded, sheet.book))
    told = sheet.hints.sheets_of(schema.kind)
    named = {_folded(title): given for title, given in told.items() if _folded(title) in titles}
    sheet.hints.applied.update(named.values())
    return not named or _folded(sheet.labels[0]) in named


def _folded(cell: Cell) -> str:
    return " ".join(to_text(cell).casefold().split())


def with_told_columns(sheet: Sheet, schema: Schema) -> Sheet:
    """The sheet with each told column under its field's usual heading, and without its rivals."""
    if not sheet.rows or not (told := sheet.hints.columns_of(schema.kind)):
        return sheet
    by_name = {
        _folded(heading): entry for heading, entry in told.items() if not heading.isdecimal()
    }
    at, count = best_row(sheet, lambda row: len(by_name.keys() & map(_folded, row)))
    header = sheet.rows[at := at if count else likeliest_header(sheet, schema)]
    entries = {
        n: by_name[_folded(cell)] for n, cell in enumerate(header) if _folded(cell) in by_name
    }
    entries |= {int(n) - 1: told[n] for n in told if n.isdecimal() and 0 < int(n) <= len(header)}
    fields = {n: _field(name, schema) if name else "" for n, (name, _) in entries.items()}
    if not (fields := {n: field for n, field in fields.items() if field is not None}):
        return sheet
    sheet.hints.applied.update(entries[n][1] for n in fields)
    rows, lines = list(sheet.rows), list(sheet.lines)
    if not count and any(map(is_number, header)):  # the file has no header
        rows.insert(at, header := ("",) * len(header))
        lines.insert(at, lines[at])
    headings = [
        _heading(fields[n], to_text(cell), schema) if fields.get(n) else cell
        for n, cell in enumerate(header)
    ]
    left_out = _rivals(header, fields, schema) | {n for n in fields if not fields[n]}
    rows[at:] = (
        tuple(
            cell for n, cell in enumerate(headings if row == header else row) if n not in left_out
        )
        for row in rows[at:]
    )
    filled = [n for n, row in enumerate(rows) if row.count("") < len(row)]
    return replace(sheet, rows=[rows[n] for n in filled], lines=[lines[n] for n in filled])


def _field(name: str, schema: Schema) -> str | None:
    """The field that the user means, or None if it is one of another kind of file."""
    found = name if name in schema.fields else next(iter(match_columns([name], schema.names)), None)
    side, _, rest = name.lower().partition("_")
    if schema is QUOTES and side in ("call", "put"):
        is_value = match_columns([rest], schema.names).keys() & {*PRICE_FIELDS, *VOL_FIELDS}
        return name if is_value else found
    if schema.open:
        return name
    names = {field: other.names[field] for other in MARKET_SCHEMAS for field in other.names}
    if not found and name not in names and not match_columns([name], names):
        raise unknown(f"field of {schema.kind}", name, schema.fields)
    return found


def _heading(field: str, old: str, schema: Schema) -> str:
    """The field's usual heading. The old one stays in brackets, for its unit and for messages."""
    unit = f" ({stated_unit(old)})" * bool(stated_unit(old))
    if schema.open or field not in schema.fields:
        return field + (" (%)" if says_percent(old) else unit)
    old = re.sub(r"[(\[].*?[)\]]$", "", old) if unit else old
    old = " ".join(re.sub(r"[()\[\]]", " ", old).split())
    return schema.names[field][0] + f' ("{old}")' * bool(old) + unit


def _rivals(header: Sequence[Cell], fields: dict[int, str], schema: Schema) -> set[int]:
    """The other columns that would be read in place of those with the told `fields`."""
    told = set(fields.values())
    taken = told.union(*(group for group in schema.rivals if told.intersection(group)))
    spelled = {spellings(field)[0] for field in told if field}
    rivals = set()
    for column, text in enumerate(map(to_text, header)):
        named = match_columns([text], schema.names).keys()
        # A heading such as "Underlying" may still serve as its other field.
        if column not in fields and ((named and named <= taken) or spellings(text)[0] in spelled):
            rivals.add(column)
    return rivals
