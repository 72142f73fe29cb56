"""Chains with a row for each quote or each strike, as a long table with one quote a row."""

import functools
import re

import numpy as np

from elvjax.errors import InputError, warn
from elvjax.io.quotes.contracts import symbol_column
from elvjax.io.quotes.headings import (
    with_flags_as_sides,
    with_plain_headings,
    with_sides_from_strikes,
)
from elvjax.io.quotes.sections import with_named_side, with_sections
from elvjax.io.quotes.symbols import parse_symbol
from elvjax.io.schemas import LEVEL_FIELDS, PRICE_FIELDS, QUOTES, VOL_FIELDS
from elvjax.io.tables.columns import match_columns, spellings
from elvjax.io.tables.header import clear_fields, first_row
from elvjax.io.tables.numbers import Cell, is_missing, is_number, to_text
from elvjax.io.tables.sheets import Sheet
from elvjax.io.tables.table import Table, table_under

_FIELDS_OF = {
    name: {field for field, own in QUOTES.names.items() if name in own}
    for names in QUOTES.names.values()
    for name in names
}
_TELLING = {"strike", "moneyness", "vol", "bid", "ask", "type", "expiry", "years"}
_VALUES = {*PRICE_FIELDS, *VOL_FIELDS}
_OF_A_SIDE = {*_VALUES, "volume", "contract", "delta"}
_SIDE_WORDS = {"call": ("calls", "call", "ce", "c"), "put": ("puts", "put", "pe", "p")}
# What pandas adds to a repeated heading.
_REPEAT_MARK = re.compile(r"(\.\d|_[xy])$")


def long_quotes(sheet: Sheet) -> Table | None:
    """A quote in each row, or a call and a put side by side, perhaps in sections."""
    row, fields = _quote_header(sheet)
    placed = fields & {*LEVEL_FIELDS, "contract"} or _has_symbols(sheet, row)
    if not (placed and fields & _VALUES):
        return None
    table = table_under(sheet, row, QUOTES, "one quote a row").without_total()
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
    table = with_plain_headings(_with_a_row_a_side(table))
    return with_named_side(table) if symbols is None else table


def _lacks_expiry(cell: Cell) -> bool:
    symbol = parse_symbol(to_text(cell))
    return symbol is not None and not symbol.expiry


def is_partly_quotes(sheet: Sheet) -> bool:
    """Whether a header names enough of a quote's fields to have been meant as one."""
    return len(clear_fields(sheet.top[_quote_header(sheet)[0]], QUOTES) & _TELLING) > 1


def _quote_header(sheet: Sheet) -> tuple[int, set[str]]:
    """The first row that names a whole quote, else the most of one; and its fields."""

    @functools.cache
    def columns(at: int) -> dict[str, int]:
        match = match_columns([_without_side(text)[1] for text in sheet.top[at]], QUOTES.names)
        # Prose may list the same words, but has no numbers under them.
        below = [cell for row in sheet.rows[at + 1 : at + 6] for cell in row[:200]]
        return match if match and (not below or any(map(is_number, below))) else {}

    def count(at: int) -> int:
        return len(set(columns(at).values()))

    def is_whole(at: int) -> bool:
        is_named = (
            count(at) > 3 and columns(at).keys() & _VALUES and columns(at).keys() & {*LEVEL_FIELDS}
        )
        return bool(is_named) and not any(map(is_number, sheet.top[at]))

    last = first_row(sheet, is_whole)
    best = max(range(len(sheet.top) if last is None else last + 1), key=count)
    return best, set(columns(best))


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


def _with_a_row_a_side(table: Table) -> Table:
    """The table with a row for each call and each put, if it has them side by side.

    They are told apart by their headings, or by their side of the strike.
    """
    sides, names = map(list, zip(*map(_without_side, table.header), strict=True))
    for at, cells in enumerate(table.cells[:5].T):
        if any(parse_symbol(to_text(cell)) for cell in cells):
            names[at] = "contract"
    valued = [at for at, name in enumerate(names) if _fields(name) & _VALUES]
    if not any(sides[at] for at in valued):
        if sum(spellings(name)[0] in QUOTES.names["type"] for name in names) == 1:
            return table
        if not (split := _second_half(table, names, valued)):
            return table
        halves = _halves(table, split, sides, valued)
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
        order = [at for at in reversed(order) if _fields(names[at]) - {"type"}]
        order.sort(key=lambda at: (sides[at] == side, table.test(at, is_number).sum()))
        blocks[side] = {spellings(names[at])[0]: at for at in order}
    headings = {key: names[at] for block in blocks.values() for key, at in block.items()}
    blank = np.full(len(table), "", dtype=object)
    columns = {
        heading: np.column_stack(
            [table.cells[:, block[key]] if key in block else blank for block in blocks.values()]
        )
        for key, heading in headings.items()
    }
    quoted = np.zeros((len(table), len(blocks)), dtype=bool)
    for half, block in enumerate(blocks.values()):
        for at in set(valued).intersection(block.values()):
            quoted[:, half] |= ~table.test(at, is_missing)
    columns["option type"] = np.array([list(blocks)], dtype=object)
    return table.melted(columns, quoted, "calls and puts side by side")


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
    table: Table, split: int, sides: list[str | None], valued: list[int]
) -> tuple[str, str]:
    """The side of each half: from its symbols, or words in or over it, else from its prices."""
    left = (parse_symbol(to_text(cell)) for cell in table.cells[:5, :split].ravel())
    words = [symbol.side.word for symbol in left if symbol] + list(filter(None, sides))
    for row in (*table.cells[:1], *reversed(table.titles)):
        named = [spellings(to_text(cell))[0].removesuffix("options") for cell in row]
        words += [word.removesuffix("s") for word in named if word.removesuffix("s") in _SIDE_WORDS]
    if words:
        return ("put", "call") if words[0] == "put" else ("call", "put")
    if (strike := table.named.get("strike")) is None:
        raise InputError(
            f"{table.name} repeats its headings. Name them call_bid, put_bid and so on."
        )
    # A call's price less a put's falls as the strike rises.
    halves = [at for at in valued if at < split][:1] + [at for at in valued if at >= split][:1]
    if len(halves) == 2 and all(_fields(table.header[at]) & {*PRICE_FIELDS} for at in halves):
        strikes, left, right = (table.numbers(at, strict=False) for at in (strike, *halves))
        slopes = np.sign(np.diff(left - right) * np.diff(strikes))
        if abs(votes := np.nansum(slopes)) > max(1, 0.5 * np.isfinite(slopes).sum()):
            return ("call", "put") if votes < 0 else ("put", "call")
    warn(
        f"{table.name} does not say which half is which; calls were taken to be on the left. "
        "If not, name the columns put_bid, call_bid and so on."
    )
    return "call", "put"
