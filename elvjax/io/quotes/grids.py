"""Vol surfaces as grids: expiry against strike, moneyness or delta, either way round."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from elvjax.errors import InputError
from elvjax.io.quotes.sections import with_sections
from elvjax.io.tables.columns import EXPIRY_FIELDS, LEVEL_FIELDS, QUOTES, match_columns, spellings
from elvjax.io.tables.dates import contract_month, date_readings
from elvjax.io.tables.header import HEADER_DEPTH
from elvjax.io.tables.numbers import Cell, is_missing, is_number, is_percent, parse_number, to_text
from elvjax.io.tables.sheets import Sheet
from elvjax.io.tables.table import Table, table_under
from elvjax.io.tables.units import is_at_the_money, signed_delta
from elvjax.market.expiry import is_tenor

_CARRIED = ("ticker", "date", "forward", "spot", "dividend_yield")
_PREFIXED_LEVEL = re.compile(r"(?:k|strike|m|moneyness|iv|vol)[ _=]*(\d[\d.,]*%?)")
_OF_PRICES = re.compile(r"\b(call|put|option)s? (price|premi)", re.IGNORECASE)
_OF_VOLS = re.compile(r"\b(i?vols?|volatilit\w+|iv|implied)\b", re.IGNORECASE)


def _bare(cell: Cell) -> Cell:
    """A label without its prefix: K=100 is 100."""
    match = _PREFIXED_LEVEL.fullmatch(to_text(cell).lower())
    return match[1] if match else cell


def _is_time(cell: Cell) -> bool:
    return is_tenor(to_text(cell)) or bool(date_readings(cell, serials=False) or _is_month(cell))


def _is_month(cell: Cell) -> bool:
    return not is_number(cell) and contract_month(cell) is not None


def _is_label(cell: Cell) -> bool:
    return is_number(_bare(cell)) or _is_time(cell) or _is_wing(cell)


def _is_wing(cell: Cell) -> bool:
    """Whether a label can only be a level. 25D may as well be days."""
    named = signed_delta(cell) is not None and not is_tenor(to_text(cell))
    percent = is_percent(cell) and is_number(cell)
    return named or percent or is_at_the_money(cell) or _bare(cell) != cell


def melted_grid(sheet: Sheet) -> tuple[Table, str, tuple[str, ...]] | None:
    """The sheet's grid as a long table, its description and any assumption made; or None."""
    at = _grid_header(sheet)
    sheet, at = _with_labels_first(sheet, HEADER_DEPTH if at is None else at) or (sheet, at)
    if at is None:
        return None
    table = table_under(sheet, at)
    top = list(sheet.rows[at])
    top = [""] * (len(table.header) - len(top)) + top
    table = with_sections(table, ["ticker"])
    across = [column for column, cell in enumerate(top) if _is_label(cell)]
    named = match_columns(table.header, QUOTES)
    carried = {field: named[field] for field in _CARRIED if field in named}
    edge = _edge(table, across, named, carried)
    if edge is None:
        return None
    # Rows of strikes, forwards or notes may stand among the labelled ones.
    labelled = table.test(edge, _is_label)
    last = len(table) - labelled[::-1].argmax()
    inside = (np.arange(len(table)) >= labelled.argmax()) & (np.arange(len(table)) < last)
    table.refuse_broken([edge])
    inside[~labelled] &= ~_are_strikes(table.select(~labelled), top, across)
    table.refuse(inside & ~labelled, edge, "is not an expiry, a strike or a delta. Correct it.")
    forwards = [row for row in table.cells if spellings(to_text(row[edge]))[0] in QUOTES["forward"]]
    table = table.select(labelled)
    for column in set(range(max(edge + 1, across[0] - 1), len(top))) - {*across, *named.values()}:
        if table.test(column, is_number).any():
            raise InputError(
                f"{table.name}, row {sheet.lines[at]}: {to_text(top[column])!r} heads a column of "
                "numbers, but is not an expiry, a strike or a delta. Correct or remove it."
            )
    labels = [top[column] for column in across]
    down = table.cells[:, edge].tolist()
    words = _corner_words(table.header[edge])
    time_is_down = _time_is_down(table, down, labels, words)
    times, levels = (down, labels) if time_is_down else (labels, down)
    hints = words + [word for row in table.titles[-2:] for word in _title_words(row)]
    scale, levels, notes = _scale(table, list(map(_bare, levels)), hints)
    unit = next((field for field in EXPIRY_FIELDS[1:] if field in hints), "expiry")

    title = " ".join(to_text(cell) for row in (*table.titles, top) for cell in row)
    value = "price" if _OF_PRICES.search(title) and not _OF_VOLS.search(title) else "vol"
    shape = (len(table), len(across))
    along = {True: (-1, 1), False: (1, -1)}
    columns = {
        unit: np.array(times, dtype=object).reshape(along[time_is_down]),
        scale: np.array(levels, dtype=object).reshape(along[not time_is_down]),
        value: table.cells[:, across],
    }
    columns |= {table.header[at]: table.cells[:, [at]] for at in carried.values() if at != edge}
    if forwards and not time_is_down:
        columns["forward"] = forwards[0][None, across]
    quoted = np.column_stack([~table.test(column, _is_blank) for column in across])
    cells = np.column_stack([np.broadcast_to(part, shape)[quoted] for part in columns.values()])
    lines = np.broadcast_to(table.lines[:, None], shape)[quoted]
    axes = ("expiry", scale.replace("unnamed_level", "moneyness").replace("_", " "))[
        :: 1 if time_is_down else -1
    ]
    long = replace(table, header=tuple(columns), cells=cells, lines=lines)
    return long, f"a grid of {axes[0]} down by {axes[1]} across", notes


def _are_strikes(table: Table, top: list[Cell], across: list[int]) -> np.ndarray:
    """Which rows hold strikes and not vols: they are in proportion to the moneyness on top."""
    rows = [[top[at] for at in across], *table.cells[:, across]]
    values = np.array([[table.number(cell) or math.nan for cell in row] for row in rows])
    return np.ptp(np.log(abs(values[1:] / values[0])), axis=1) < 0.005


def _is_blank(cell: Cell) -> bool:
    """Whether a grid's cell has no quote. Sparse grids hold a zero there."""
    return is_missing(cell) or 0 in (parse_number(cell), parse_number(cell, ","))


def _with_labels_first(sheet: Sheet, depth: int) -> tuple[Sheet, int] | None:
    """A grid whose rows are labelled on the right, with those moved left; and its header."""
    for at, (top, below) in enumerate(itertools.pairwise(sheet.rows[: depth + 1])):
        edge = len(list(itertools.takewhile(_is_label, top)))
        if not 1 < edge < min(len(top), len(below)) or not _is_label(label := below[edge]):
            continue
        # Under a bare corner, a plain number may be the last vol of a row that starts a cell early.
        shown = _is_time(label) or (_is_wing(label) and not is_percent(below[edge - 1]))
        values = all(is_number(cell) or is_missing(cell) for cell in below[:edge])
        if values and (shown or _corner_words(to_text(top[edge]))):
            rows = [(*r[edge : edge + 1], *r[:edge], *r[edge + 1 :]) for r in sheet.rows[at:]]
            return replace(sheet, rows=[*sheet.rows[:at], *rows]), at
    return None


def _grid_header(sheet: Sheet) -> int | None:
    """The row of labels, unless a row of words as wide as it comes first: then it is data."""
    words = 0
    for at, row in enumerate(sheet.rows[:HEADER_DEPTH]):
        filled = len(row) - row.count("")
        if not any(map(_is_label, row[:500])):
            words = max(words, filled)
        elif filled > words and _heads_grid(sheet.rows[at : at + 3]):
            return at
    return None


def _heads_grid(rows: Sequence[Sequence[Cell]]) -> bool:
    """Whether a row is mostly labels, after a corner that is not one, and above numbers."""
    if len(rows) < 2:
        return False
    labels = [at for at, cell in enumerate(rows[0][:500]) if _is_label(cell)]
    filled = len(rows[0][:500]) - rows[0][:500].count("")
    if len(labels) < 2 or filled - len(labels) > min(6, len(labels) + 2):
        return False
    if labels[0] == 0 and len(rows[1]) <= len(rows[0]):
        return False
    # Unless the corner names them, the rows must show their own labels.
    named = any(_corner_words(to_text(cell)) for cell in rows[0][: labels[0]])
    if labels[0] and not named and not any(map(_is_label, rows[1][: labels[0]])):
        return False
    below = [row[at] for row in rows[1:] for at in labels if at < len(row)]
    return any(map(is_number, below)) or all(map(is_missing, below))


def _edge(
    table: Table, across: list[int], named: dict[str, int], carried: dict[str, int]
) -> int | None:
    """The column of the rows' labels."""
    before = [at for at in range(across[0]) if at not in carried.values()]
    stated = [named[field] for field in (*EXPIRY_FIELDS, *LEVEL_FIELDS) if field in named]
    # Beside no other labels, a column of dates holds the expiries.
    dates = [carried["date"]] if "date" in carried else []
    for column in (*stated, *reversed(before), *dates):
        if len(table) and table.test(column, _is_label).mean() >= 0.5:
            return column
    return None


def _corner_words(corner: str) -> list[str]:
    """The fields that a corner names, the rows' first: "K\\T" is strike, then years."""
    fields = (*EXPIRY_FIELDS, *LEVEL_FIELDS, *_CARRIED)
    for parts in ([corner], re.split(r"\\|\|| / | vs\.? | x | by ", corner), corner.split("/")):
        named = [match_columns([part], QUOTES).keys() & set(fields) for part in parts]
        if any(named):
            return [min(found, key=fields.index) if found else "" for found in named]
    return []


def _title_words(row: Sequence[Cell]) -> list[str]:
    text = " ".join(map(to_text, row)).lower()
    if re.search(r"forward moneyness|k/f\b", text):
        return ["forward_moneyness"]
    return re.findall(r"\b(moneyness|delta|strike)s?\b", text)[:1]


def _time_is_down(table: Table, down: list[Cell], across: list[Cell], words: list[str]) -> bool:
    """Whether a grid's expiries run down its rows, and not across its columns."""

    def evidence(labels: list[Cell]) -> int:
        if any(map(_is_wing, labels)):
            return -1
        # 10D, 25D, 50D may be deltas.
        if all(signed_delta(label) is not None for label in labels):
            return 1
        return 2 * any(map(_is_time, labels))

    if evidence(down) != evidence(across):
        return evidence(down) > evidence(across)
    for word, is_down in zip(words, (True, False), strict=False):
        if word in (*EXPIRY_FIELDS, *LEVEL_FIELDS):
            return (word in EXPIRY_FIELDS) == is_down
    # Expiries span a far wider range than strikes do, and start lower.
    (low_down, high_down), (low_across, high_across) = (
        (min(values), max(values))
        for values in ([table.number(x) or math.inf for x in part] for part in (down, across))
    )
    if (low_down < 0.35) != (low_across < 0.35):
        return low_down < 0.35
    if (high_down <= 10) != (high_across <= 10):
        return high_down <= 10
    raise InputError(
        f"{table.name}: either edge of the grid may hold the expiries. Name the first column in "
        "its corner: years, strike or moneyness."
    )


def _scale(
    table: Table, levels: list[Cell], hints: list[str]
) -> tuple[str, list[Cell], tuple[str, ...]]:
    """What the levels are, the levels as plain numbers, and any assumption made."""
    hint = next((word for word in hints if word in LEVEL_FIELDS), None)
    if hint == "delta" or any(signed_delta(level) is not None for level in levels):
        return "delta", levels, ()
    numbers = [table.number(level) for level in levels if not is_at_the_money(level)]
    if None in numbers or not numbers:
        raise InputError(f"{table.name}: one edge of the grid must hold strikes or moneyness.")
    values = np.array(numbers, dtype=float)
    if (values < 0).any() and hint != "log_moneyness":
        raise InputError(
            f"{table.name} has negative levels. Write 90% for 10% below the spot, or name the "
            "levels log_moneyness or delta in the grid's corner."
        )
    relative = any(map(is_percent, levels)) or (values.min() <= 1 <= values.max() <= 5)
    if hint in (None, "strike") and relative:
        hint = "moneyness"
    if hint not in (None, "strike"):
        unit = {"log_moneyness": 0.0}.get(hint, 100.0 if np.median(values) > 10 else 1.0)
        return hint, [unit if is_at_the_money(level) else level for level in levels], ()
    if hint is None and 100 in values and values.min() < 100 < values.max() <= 300:
        scale = "moneyness" if len(values) < len(levels) else "unnamed_level"
        return scale, [100.0 if is_at_the_money(x) else x for x in levels], ()
    if len(values) < len(levels):
        return _scale(table, levels, ["moneyness"])
    if hint is None and 50 in values and values.min() <= 25 and {*values} == {*(100 - values)}:
        note = (
            f"The levels of {table.name} were read as strikes. If they are deltas, write "
            '"delta" in a title above them.'
        )
        return "strike", levels, (note,)
    return "strike", levels, ()
