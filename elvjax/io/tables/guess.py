"""The error for a table that lacks a column, with the --column flags that its cells suggest."""

import difflib
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from elvjax.errors import InputError, listing
from elvjax.io.schemas import QUOTES, VOL_UNIT
from elvjax.io.tables.columns import spellings
from elvjax.io.tables.dates import date_readings
from elvjax.io.tables.fields import word
from elvjax.io.tables.numbers import Cell, is_missing, is_number, parse_number, to_text
from elvjax.io.tables.table import Table
from elvjax.market.expiry import is_tenor

_SAMPLED_ROWS, _MOST_COLUMNS = 300, 60
_TICKER = re.compile(r"[A-Z^][A-Z\d.&/ -]{0,11}([=,;].*| Equity| Index)?")
# Fields that a reader can do without, but that are worth naming if a column plainly holds them.
_ALSO_WANTED = {
    "quotes": ("type", "date", "spot"),
    "weights": ("spot",),
    "trades": ("type", "expiry", "strike"),
    "dividends": ("ticker",),
}


def require_columns(table: Table) -> None:
    """Refuse a table that has no field of a group that its schema needs."""
    for group in table.schema.needs:
        if table.columns.keys().isdisjoint(group):
            raise lacks(table, " or ".join(group[:2]))


def lacks(table: Table, what: str, cure: str = "") -> InputError:
    """The error for a missing column. The `cure` is by default the schema's plainest form."""
    flags = guessed_flags(table) or flag_for(table, None, what.split()[0].strip(","))
    message = (
        f"{table.name} has no {what} column; its columns are "
        f"{listing(filter(None, table.header), 12)}. {cure or table.schema.plainest} Or say which "
        f"column is which; the best guess is: {flags}"
    )
    if len(table.sheet.book) > 1:
        message += f" (and pick among the sheets {listing(table.sheet.book)} with --sheet NAME)"
    return InputError(message, flags=["--column"])


def guessed_flags(table: Table) -> str:
    return " ".join(flag_for(table, column, field) for column, field in _guesses(table))


def flag_for(table: Table, column: int | None, field: str) -> str:
    """The flag that gives a column to a field, by its number if its heading will not do."""
    heading = "HEADING" if column is None else table.header[column]
    is_unnamed = not heading or any(map(is_number, table.header)) or table.header.count(heading) > 1
    if column is not None and is_unnamed:
        heading = f"{table.schema.kind}:{column + 1}"
    return f"--column {shlex.quote(f'{heading}={field}')}"


def _guesses(table: Table) -> Iterator[tuple[int | None, str]]:
    """For each field that is lacking, the free column that is most like it, or None.

    The clearest match is made first.
    """
    step, schema, named = max(1, len(table) // _SAMPLED_ROWS), table.schema, table.named
    cells = table.cells[::step]
    if any(map(is_number, table.header)):  # there is no header, and so this is the first row
        cells = np.vstack([np.array(table.header, dtype=object), cells])
    sample = replace(table, cells=cells, lines=np.arange(len(cells)))
    free = [at for at in range(len(table.header))[:_MOST_COLUMNS] if at not in named.values()]
    # A history with a column for each ticker needs no column of closes.
    needs = schema.needs[:1] if schema.kind == "history" and len(free) > 2 else schema.needs
    groups = [*needs, *zip(_ALSO_WANTED.get(schema.kind, ()))]
    told: dict[int, str] = {}
    while True:
        fields = {f for group in groups if named.keys().isdisjoint(group) for f in group}
        fields |= {"bid", "ask"} - named.keys() if named.keys() & {"bid", "ask"} else set()
        scores = {
            (at, field): likeness + 2 * _resemblance(table.header[at], schema.names[field])
            for field in filter(fields.__contains__, schema.fields)
            for at in free
            if at not in told and (likeness := _likeness(sample, at, field, named)) > 0
        }
        if not scores:
            break
        at, field = max(scores, key=scores.__getitem__)
        told[at], named[field] = field, at
    yield from sorted(told.items())
    yield from ((None, group[0]) for group in needs if named.keys().isdisjoint(group))


def _resemblance(heading: str, names: Sequence[str]) -> float:
    """How nearly a heading spells or holds one of a field's names, from 0 to 1."""
    key = spellings(heading)[-1]
    ratios = (
        0.8
        if len(name) > 2 and name in (key if len(name) > 3 else key[:3])
        else difflib.SequenceMatcher(None, key, name).ratio()
        for name in names
    )
    return max((ratio for ratio in ratios if ratio > 0.7), default=0.0)


def _likeness(table: Table, column: int, name: str, named: dict[str, int]) -> float:
    """How well a column's cells suit a field, from 0, if they cannot be it, to about 1."""
    cells = [cell for cell in table.cells[:, column] if not is_missing(cell)]
    field = table.schema.fields[name]

    def mostly(holds: Callable[[Cell], object]) -> bool:
        return sum(map(bool, map(holds, cells))) > 0.8 * len(cells)

    if field.parser == "word":
        return float(mostly(lambda cell: word(cell) in field.words))
    if field.parser == "text":
        is_side = mostly(lambda cell: word(cell) in QUOTES.fields["type"].words)
        is_ticker = mostly(lambda cell: _TICKER.fullmatch(to_text(cell))) and not is_side
        is_words = mostly(lambda cell: re.fullmatch(r"[A-Za-z -]{4,}", to_text(cell)))
        return float(is_words and not is_ticker and not is_side if name == "product" else is_ticker)
    if name in ("expiry", "date"):
        if name == "expiry" and mostly(lambda cell: is_tenor(to_text(cell))):
            return 1.0
        if not mostly(lambda cell: date_readings(cell, serials=False)):
            return 0.0
        # Of two columns of dates, the later holds the expiries.
        days = (day for cell in cells for day in date_readings(cell).values())
        return 0.9 + max(days).toordinal() / 1e7 * (1 if name == "expiry" else -1)
    if not mostly(is_number):
        return 0.0
    return _likeness_of_numbers(table, column, name, named)


def _likeness_of_numbers(table: Table, column: int, name: str, named: dict[str, int]) -> float:
    def numbers(at: int) -> np.ndarray:
        cells = table.cells[:, at] if 0 <= at < len(table.header) else [""] * len(table)
        return np.array([parse_number(cell) or parse_number(cell, ",") for cell in cells], float)

    own = numbers(column)
    if not len(values := own[own > 0]):
        return 0.0
    middle, spread = np.median(values), values.max() / values.min()
    match name:
        case "strike":
            return 0.3 + 0.6 * float(np.mean(values % 0.5 == 0)) * (1 < spread < 100 and middle > 2)
        case "moneyness":
            return float(0.7 < middle < 1.3 and 1 < spread < 10)
        case "bid" | "ask":
            other = numbers(column + 1 if name == "bid" else column - 1)
            ratios = other / own if name == "bid" else own / other
            return float(np.mean((ratios >= 1) & (ratios < 2)) > 0.6)
        case "vol":
            is_vol = 0.03 < middle <= VOL_UNIT.decimal_to or VOL_UNIT.percent_from < middle < 100
            return 0.7 * (is_vol and spread < 8)
        case "spot" if table.schema is QUOTES:
            tickers = set(table.cells[:, named["ticker"]]) if "ticker" in named else {""}
            return float(len(set(values)) <= len(tickers) < len(values) and middle > 1)
        case "weight":
            return float(min(abs(values.sum() - 1), abs(values.sum() / 100 - 1)) < 0.05)
        case "shares" | "days":
            return 0.2 + 0.4 * float((values % 1 == 0).all())
        case "years" | "rate":
            return 0.5 * (middle < 10)
        case "discount":
            return float(middle > 0.5 and values.max() < 1.02)
    return 0.4 if name in ("mid", "close", "spot", "amount") else 0.05
