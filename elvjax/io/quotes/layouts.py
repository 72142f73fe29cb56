"""Each layout of quotes, rewritten as a long table with one quote a row."""

import re
from dataclasses import dataclass, replace

import numpy as np

from elvjax.errors import InputError
from elvjax.io.quotes.contracts import symbol_column
from elvjax.io.quotes.grids import melted_grid
from elvjax.io.quotes.headings import (
    with_flags_as_sides,
    with_plain_headings,
    with_sides_from_strikes,
)
from elvjax.io.quotes.sections import with_column, with_sections
from elvjax.io.quotes.surfaces import melted_surface
from elvjax.io.quotes.symbols import parse_symbol
from elvjax.io.quotes.titles import named_side
from elvjax.io.tables.columns import (
    LEVEL_FIELDS,
    PRICE_FIELDS,
    QUOTES,
    VOL_FIELDS,
    match_columns,
    spellings,
)
from elvjax.io.tables.header import HEADER_DEPTH, wide_header
from elvjax.io.tables.numbers import Cell, is_missing, is_number, to_text
from elvjax.io.tables.sheets import Sheet
from elvjax.io.tables.table import Table, table_under

_FIELDS_OF = {
    name: {field for field in QUOTES if name in QUOTES[field]}
    for names in QUOTES.values()
    for name in names
}
_VALUES = {*PRICE_FIELDS, *VOL_FIELDS}
_OF_A_SIDE = {*_VALUES, "volume", "contract", "delta"}
_SIDE_WORDS = {"call": ("calls", "call", "ce", "c"), "put": ("puts", "put", "pe", "p")}
_SIDE_NAMES = ("call", "calls", "put", "puts")
# What pandas adds to a repeated heading.
_REPEAT_MARK = re.compile(r"(\.\d|_[xy])$")


@dataclass(frozen=True)
class QuoteTable:
    table: Table
    description: str
    notes: tuple[str, ...] = ()


def quote_layout(sheet: Sheet) -> QuoteTable | None:
    """The quotes of a sheet, or None if nothing in it is laid out as quotes."""
    if surface := melted_surface(sheet):
        return QuoteTable(*surface)
    if stacked := _stacked_grids(sheet):
        return stacked
    row, fields = quote_header(sheet)
    placed = fields & {*LEVEL_FIELDS, "contract"} or _has_symbols(sheet, row)
    if not (placed and fields & _VALUES):
        grid = melted_grid(sheet)
        return _with_named_side(QuoteTable(*grid)) if grid else None
    table = table_under(sheet, row).without_total()
    sectioned = with_sections(table)
    symbols = symbol_column(sectioned)
    if (
        sectioned is not table
        and symbols is not None
        and not sectioned.test(symbols, _lacks_expiry).any()
    ):
        # Symbols say it all, so headings among them are only in the way.
        sectioned = table.select(np.isin(table.lines, sectioned.lines))
    table = with_sides_from_strikes(with_flags_as_sides(sectioned))
    layout = _side_by_side(table) or QuoteTable(table, "one quote a row")
    layout = replace(layout, table=with_plain_headings(layout.table))
    return _with_named_side(layout) if symbols is None else layout


def _stacked_grids(sheet: Sheet) -> QuoteTable | None:
    """Grids of prices one under another, each with its side at the start of its header."""
    words = (to_text(row[0]).lower() for row in sheet.rows[: 20 * HEADER_DEPTH])
    sides = {at: word.removesuffix("s") for at, word in enumerate(words) if word in _SIDE_NAMES}
    if len(sides) != 2 or len(set(sides.values())) != 2:
        return None
    tables = []
    for (start, side), end in zip(sides.items(), [*list(sides)[1:], len(sheet.rows)], strict=True):
        rows = [(f"{side} prices",), ("", *sheet.rows[start][1:]), *sheet.rows[start + 1 : end]]
        lines = [sheet.lines[start], *sheet.lines[start:end]]
        if not (grid := melted_grid(replace(sheet, rows=rows, lines=lines))):
            return None
        tables.append(with_column(grid[0], "side", side))
    first, second = tables
    if first.header != second.header:
        return None
    cells, lines = np.vstack([first.cells, second.cells]), np.append(first.lines, second.lines)
    table = replace(first, sheet=sheet, cells=cells, lines=lines, titles=sheet.rows[: min(sides)])
    return QuoteTable(table, "a grid of calls' prices and one of puts'")


def _lacks_expiry(cell: Cell) -> bool:
    symbol = parse_symbol(to_text(cell))
    return symbol is not None and not symbol.expiry


def _with_named_side(layout: QuoteTable) -> QuoteTable:
    """Give prices that have no type the one side that the title or the file's name speaks of."""
    table = layout.table
    fields = match_columns(table.header, QUOTES).keys()
    if "side" not in fields and fields & set(PRICE_FIELDS):
        title = [cell for row in table.titles for cell in row]
        sides = map(named_side, [title, *zip(table.sheet.labels)])
        if side := next(filter(None, sides), None):
            note = f"{table.name} has no type column; by its title or name it holds {side}s."
            table = with_column(table, "side", side)
            return replace(layout, table=table, notes=(*layout.notes, note))
    return layout


def lacking_layout(sheet: Sheet) -> QuoteTable:
    """A sheet that is not quotes, taken as a long table so that the error names what it lacks."""
    row, fields = quote_header(sheet)
    return QuoteTable(table_under(sheet, row if len(fields) > 1 else wide_header(sheet)), "")


def quote_header(sheet: Sheet) -> tuple[int, set[str]]:
    """The first row that names a whole quote, else the most of one; and its fields."""
    best, most, fields = 0, 0, set()
    for at, row in enumerate(sheet.rows[:HEADER_DEPTH]):
        headings = [_without_side(cell)[1] for cell in row[:200] if isinstance(cell, str)]
        match = match_columns(headings, QUOTES)
        if (count := len(set(match.values()))) > most:
            # Prose may list the same words, but has no numbers under them.
            below = [cell for row in sheet.rows[at + 1 : at + 6] for cell in row[:200]]
            if not below or any(map(is_number, below)):
                best, most, fields = at, count, set(match)
                whole = count > 3 and fields & _VALUES and fields & {*LEVEL_FIELDS}
                if whole and not any(map(is_number, row)):
                    break
    return best, fields


def _has_symbols(sheet: Sheet, header: int) -> bool:
    rows = sheet.rows[header + 1 : header + 6]
    return any(parse_symbol(to_text(cell)) for row in rows for cell in row[:100])


def _fields(heading: str) -> set[str]:
    return next((_FIELDS_OF[name] for name in spellings(heading) if name in _FIELDS_OF), set())


def _without_side(heading: str) -> tuple[str | None, str]:
    """The side in a heading such as call_bid, P_ASK or "IV Call", and the rest of it."""
    heading = _REPEAT_MARK.sub("", heading)
    key = spellings(heading)[0]
    for side, words in _SIDE_WORDS.items():
        if key in words[:2]:
            return side, "price"
        for word in () if key in _FIELDS_OF else words:
            for name in spellings(heading):
                for rest in (name.removeprefix(word), name.removesuffix(word)):
                    own = _fields(rest) & {*_OF_A_SIDE, "strike", "expiry"}
                    if rest != name and (own or (rest.startswith("underlying") and _fields(rest))):
                        return side, rest + " %" * ("%" in heading)
    return None, heading


def _side_by_side(table: Table) -> QuoteTable | None:
    """A table with a call and a put in each row as one with a row for each; else None.

    Calls and puts in one row: told apart by their headings, or by their side of the strike.
    """
    sides, names = map(list, zip(*map(_without_side, table.header), strict=True))
    notes = ()
    for at, cells in enumerate(table.cells[:5].T):
        if any(parse_symbol(to_text(cell)) for cell in cells):
            names[at] = "contract"
    valued = [at for at, name in enumerate(names) if _fields(name) & _VALUES]
    if not any(sides[at] for at in valued):
        if sum(spellings(name)[0] in QUOTES["side"] for name in names) == 1:
            return None
        if not (split := _second_half(table, names, valued)):
            return None
        halves, notes = _halves(table, split, sides)
        keys = [spellings(name)[0] for name in names]
        # A heading that is in one half alone is shared, unless it holds that half's own prices.
        own = {*keys[:split]} & {*keys[split:]}
        own |= {keys[at] for at in valued if len(set(table.cells[:, at].tolist())) > 1}
        sides = [halves[at >= split] if key in own else None for at, key in enumerate(keys)]
    else:
        # A column of symbols, such as ORATS's cOpra or pOpra, belongs to the side that it names.
        for at in (at for at, name in enumerate(names) if name == "contract"):
            symbols = filter(None, (parse_symbol(to_text(cell)) for cell in table.cells[:5, at]))
            sides[at] = sides[at] or next((symbol.side.word for symbol in symbols), None)
    blocks = {}
    for side in filter(None, dict.fromkeys(sides)):
        # A side's own column wins over a shared one of the same name, and a full one over a thin.
        order = [at for at, owner in enumerate(sides) if owner in (None, side)]
        order = [at for at in reversed(order) if _fields(names[at]) - {"side"}]
        order.sort(key=lambda at: (sides[at] == side, table.test(at, is_number).sum()))
        blocks[side] = {spellings(names[at])[0]: at for at in order}
    headings = {key: names[at] for block in blocks.values() for key, at in block.items()}
    cells = np.full((len(table), len(blocks), len(headings) + 1), "", dtype=object)
    quoted = np.zeros((len(table), len(blocks)), dtype=bool)
    for half, (side, block) in enumerate(blocks.items()):
        cells[:, half, -1] = side
        for column, key in enumerate(headings):
            if key in block:
                cells[:, half, column] = table.cells[:, block[key]]
                if block[key] in valued:
                    quoted[:, half] |= ~table.test(block[key], is_missing)
    lines = np.repeat(table.lines[:, None], len(blocks), axis=1)[quoted]
    header = (*headings.values(), "option type")
    stacked = replace(table, header=header, cells=cells[quoted], lines=lines)
    return QuoteTable(stacked, "calls and puts side by side", notes)


def _second_half(table: Table, names: list[str], valued: list[int]) -> int | None:
    """The cut that leaves the most headings of prices on both sides: at a strike, if one does.

    A heading may also repeat within a half, as LAST and Last do on thinkorswim.
    """
    keys = [spellings(name)[0] for name in names]

    def in_both(cut: int) -> int:
        left = {keys[at]: at for at in valued if at < cut}
        pairs = {keys[at]: (left[keys[at]], at) for at in valued if at >= cut and keys[at] in left}
        return sum((table.cells[:50, a] != table.cells[:50, b]).any() for a, b in pairs.values())

    if len({keys[at] for at in valued}) == len(valued):
        return None
    strikes = [at for at, name in enumerate(names) if "strike" in _fields(name)]
    repeats = [at for at, key in enumerate(keys[:200]) if key and key in keys[:at]]
    if len(strikes) == 1 and {keys[at] for at in valued if at < strikes[0]} & {*keys[strikes[0] :]}:
        return strikes[0]
    cut = max(repeats, key=in_both, default=None)
    return cut if cut and (in_both(cut) or len(strikes) > 1) else None


def _halves(
    table: Table, split: int, sides: list[str | None]
) -> tuple[tuple[str, str], tuple[str, ...]]:
    """The side of each half: from its symbols, or words in or over it, else the usual order."""
    left = (parse_symbol(to_text(cell)) for cell in table.cells[:5, :split].ravel())
    words = [symbol.side.word for symbol in left if symbol] + list(filter(None, sides))
    for row in (*table.cells[:1], *reversed(table.titles)):
        named = [spellings(to_text(cell))[0].removesuffix("options") for cell in row]
        words += [word.removesuffix("s") for word in named if word.removesuffix("s") in _SIDE_WORDS]
    if words:
        return (("put", "call") if words[0] == "put" else ("call", "put")), ()
    if not any("strike" in _fields(heading) for heading in table.header):
        raise InputError(
            f"{table.name} repeats its headings. Name them call_bid, put_bid and so on."
        )
    note = (
        f"{table.name} does not say which half is which; calls were taken to be on the left. "
        "If not, name the columns put_bid, call_bid and so on."
    )
    return ("call", "put"), (note,)
