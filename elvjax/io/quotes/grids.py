"""Vol surfaces as grids: expiry against strike, moneyness or delta, either way round."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from elvjax.errors import InputError
from elvjax.io.quotes.sections import with_column, with_named_side, with_sections
from elvjax.io.schemas import EXPIRY_FIELDS, LEVEL_FIELDS, QUOTES
from elvjax.io.tables.columns import match_columns, spellings
from elvjax.io.tables.dates import contract_month, date_readings
from elvjax.io.tables.header import first_row
from elvjax.io.tables.numbers import Cell, is_missing, is_number, is_percent, parse_number, to_text
from elvjax.io.tables.sheets import Sheet
from elvjax.io.tables.table import Table, table_under
from elvjax.io.tables.told import told_edges
from elvjax.io.tables.units import is_at_the_money, signed_delta
from elvjax.market.expiry import is_tenor

_CARRIED = ("ticker", "date", "forward", "spot", "dividend_yield")
_STACKED_ROWS = 2000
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


def stacked_grids(sheet: Sheet) -> Table | None:
    """Grids of prices one under another, each with its side at the start of its header."""
    words = (to_text(row[0]).lower().removesuffix("s") for row in sheet.rows[:_STACKED_ROWS])
    sides = {at: word for at, word in enumerate(words) if word in ("call", "put")}
    if len(sides) != 2 or len(set(sides.values())) != 2:
        return None
    tables = []
    for (start, side), end in zip(sides.items(), [*list(sides)[1:], len(sheet.rows)], strict=True):
        rows = [(f"{side} prices",), ("", *sheet.rows[start][1:]), *sheet.rows[start + 1 : end]]
        lines = [sheet.lines[start], *sheet.lines[start:end]]
        if (table := _melted(replace(sheet, rows=rows, lines=lines))) is None:
            return None
        tables.append(with_column(table, "type", side))
    first, second = tables
    if first.header != second.header:
        return None
    cells, lines = np.vstack([first.cells, second.cells]), np.append(first.lines, second.lines)
    titles, layout = sheet.rows[: min(sides)], "a grid of calls' prices and one of puts'"
    return replace(first, sheet=sheet, cells=cells, lines=lines, titles=titles, layout=layout)


def grid(sheet: Sheet) -> Table | None:
    """A grid of vols, or of the prices of one side."""
    return None if (table := _melted(sheet)) is None else with_named_side(table)


def _melted(sheet: Sheet) -> Table | None:
    at = first_row(sheet, lambda at: _heads_grid(sheet, at))
    sheet, at = _with_labels_first(sheet, at) or (sheet, at)
    if at is None:
        return None
    table = table_under(sheet, at, QUOTES)
    top = list(sheet.rows[at])
    top = [""] * (len(table.header) - len(top)) + top
    table = with_sections(table, ["ticker"])
    across = [column for column, cell in enumerate(top) if _is_label(cell)]
    named = table.named
    carried = {field: named[field] for field in _CARRIED if field in named}
    edge = _edge(table, across, named, carried)
    if edge is None or _is_dates_by_tenors(table, edge, across):
        return None
    # Rows of strikes, forwards or notes may stand among the labelled ones.
    labelled = table.test(edge, _is_label)
    last = len(table) - labelled[::-1].argmax()
    inside = (np.arange(len(table)) >= labelled.argmax()) & (np.arange(len(table)) < last)
    table.refuse_broken([edge])
    inside[~labelled] &= ~_are_strikes(table.select(~labelled), top, across)
    table.refuse(inside & ~labelled, edge, "is not an expiry, a strike or a delta. Correct it.")
    forwards = [
        row for row in table.cells if spellings(to_text(row[edge]))[0] in QUOTES.names["forward"]
    ]
    table = table.select(labelled)
    for column in set(range(max(edge + 1, across[0] - 1), len(top))) - {*across, *named.values()}:
        if table.test(column, is_number).any():
            raise InputError(
                f"{table.name}, row {sheet.lines[at]}: {to_text(top[column])!r} heads a column of "
                "numbers, but is not an expiry, a strike or a delta. Correct or remove it."
            )
    labels = [top[column] for column in across]
    down = table.cells[:, edge].tolist()
    words = (told := told_edges(sheet)) or _corner_words(table.header[edge])
    time_is_down = _named_way(told)
    if time_is_down is None:
        time_is_down = _time_is_down(table, down, labels, words)
    times, levels = (down, labels) if time_is_down else (labels, down)
    hints = words + [word for row in table.titles[-2:] for word in _title_words(row)]
    scale, levels = _scale(table, list(map(_bare, levels)), hints, time_is_down)
    unit = next((field for field in EXPIRY_FIELDS[1:] if field in hints), "expiry")

    title = " ".join(to_text(cell) for row in (*table.titles, top) for cell in row)
    value = "price" if _OF_PRICES.search(title) and not _OF_VOLS.search(title) else "vol"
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
    name = scale.replace("unnamed_level", "moneyness").replace("_", " ")
    axes = ("expiry", name) if time_is_down else (name, "expiry")
    return table.melted(columns, quoted, f"a grid of {axes[0]} down by {axes[1]} across")


def _are_strikes(table: Table, top: list[Cell], across: list[int]) -> np.ndarray:
    """Which rows hold strikes and not vols: they are in proportion to the moneyness on top."""
    rows = [[top[at] for at in across], *table.cells[:, across]]
    values = np.array([[table.number(cell) or math.nan for cell in row] for row in rows])
    return np.ptp(np.log(abs(values[1:] / values[0])), axis=1) < 0.005


def _is_blank(cell: Cell) -> bool:
    """Whether a grid's cell has no quote. Sparse grids hold a zero there."""
    return is_missing(cell) or 0 in (parse_number(cell), parse_number(cell, ","))


def _with_labels_first(sheet: Sheet, header: int | None) -> tuple[Sheet, int] | None:
    """A grid whose rows are labelled on the right, with those moved left; and its header.

    It must start above the `header` of any grid that is labelled on the left.
    """

    def edge_of(at: int) -> int:
        return len(list(itertools.takewhile(_is_label, sheet.rows[at])))

    def is_header(at: int) -> bool:
        if at + 1 >= len(sheet.rows) or (header is not None and at >= header):
            return False
        edge, (top, below) = edge_of(at), sheet.rows[at : at + 2]
        if not 1 < edge < min(len(top), len(below)) or not _is_label(label := below[edge]):
            return False
        # Under a bare corner, a plain number may be the last vol of a row that starts a cell early.
        shown = _is_time(label) or (_is_wing(label) and not is_percent(below[edge - 1]))
        values = all(is_number(cell) or is_missing(cell) for cell in below[:edge])
        return values and bool(shown or _corner_words(to_text(top[edge])))

    if (at := first_row(sheet, is_header)) is None:
        return None
    edge = edge_of(at)
    rows = [(*row[edge : edge + 1], *row[:edge], *row[edge + 1 :]) for row in sheet.rows[at:]]
    return replace(sheet, rows=[*sheet.rows[:at], *rows]), at


def _heads_grid(sheet: Sheet, at: int) -> bool:
    """Whether a row is mostly labels, after a corner that is not one, and above numbers.

    Under a row of words as wide as it, it is data.
    """
    rows, width = sheet.rows[at : at + 3], len(sheet.top[at]) - sheet.top[at].count("")
    wider = (row for row in sheet.top[:at] if len(row) - row.count("") >= width)
    if len(rows) < 2 or any(not any(map(_is_label, row)) for row in wider):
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
        named = [match_columns([part], QUOTES.names).keys() & set(fields) for part in parts]
        if any(named):
            return [min(found, key=fields.index) if found else "" for found in named]
    return []


def _title_words(row: Sequence[Cell]) -> list[str]:
    text = " ".join(map(to_text, row)).lower()
    if re.search(r"forward moneyness|k/f\b", text):
        return ["forward_moneyness"]
    return re.findall(r"\b(moneyness|delta|strike)s?\b", text)[:1]


def _is_dates_by_tenors(table: Table, edge: int, across: list[int]) -> bool:
    """Whether both edges are times, as in a table of rates. 10D, 25D and 50D may be deltas."""
    tenors = [table.header[at] for at in across]
    is_dated = table.test(edge, lambda cell: bool(date_readings(cell))).mean() > 0.5
    is_tenors = 2 * sum(map(is_tenor, tenors)) > len(tenors) and None in map(signed_delta, tenors)
    is_edge_of_times = table.named.get("date") == edge or table.test(edge, _is_time).any()
    return bool(is_tenors and is_dated and is_edge_of_times)


def _named_way(words: list[str]) -> bool | None:
    """Whether the expiries run down, by the fields of the rows and the columns; None if unsaid."""
    for word, is_down in zip(words, (True, False), strict=False):
        if word in (*EXPIRY_FIELDS, *LEVEL_FIELDS):
            return (word in EXPIRY_FIELDS) == is_down
    return None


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
    if (is_down := _named_way(words)) is not None:
        return is_down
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
        "its corner, or give --column down=years or --column across=years.",
        flags=["--column"],
    )


def _scale(
    table: Table, levels: list[Cell], hints: list[str], are_across: bool
) -> tuple[str, list[Cell]]:
    """What the levels are, and the levels as plain numbers."""
    hint = next((word for word in hints if word in LEVEL_FIELDS), None)
    if hint == "delta" or any(signed_delta(level) is not None for level in levels):
        return "delta", levels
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
        return hint, [unit if is_at_the_money(level) else level for level in levels]
    if hint is None and 100 in values and values.min() < 100 < values.max() <= 300:
        scale = "moneyness" if len(values) < len(levels) else "unnamed_level"
        return scale, [100.0 if is_at_the_money(x) else x for x in levels]
    if len(values) < len(levels):
        return _scale(table, levels, ["moneyness"], are_across)
    if hint is None and 50 in values and values.min() <= 25 and {*values} == {*(100 - values)}:
        edge = "across" if are_across else "down"
        raise InputError(
            f"The levels of {table.name} may be strikes or deltas. Say which in a title above "
            f"them, or with --column {edge}=strike or --column {edge}=delta.",
            flags=["--column"],
        )
    return "strike", levels
