"""A table of scenarios: a row for each, and a column for each shock."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError, listing, unknown, warn
from elvjax.io.hints import Hints
from elvjax.io.pipeline import Kind, read_one
from elvjax.io.schemas import SHOCKS
from elvjax.io.tables.columns import says_percent, spellings
from elvjax.io.tables.guess import flag_for
from elvjax.io.tables.header import best_row
from elvjax.io.tables.numbers import Cell, is_broken, is_missing, is_number, is_percent, to_text
from elvjax.io.tables.sheets import Sheet, Source
from elvjax.io.tables.table import Table, table_under
from elvjax.market.tickers import Tickers

if TYPE_CHECKING:  # these load JAX, which `elvjax inspect` does without
    from elvjax.model.model import Model
    from elvjax.risk.shocks import Shocks

_NAMES = SHOCKS.names["scenario"]
_KINDS = {
    "spot": "spots?",
    "vol": "volatility|vols?",
    "correlation": "correlations?|correl|corr",
    "rate": "rates?",
}
# From here on a bare number is more likely a percentage that lacks its sign than a decimal.
_DOUBTFUL = {"spot": 1.0, "vol": 0.999, "correlation": 2.0, "rate": 0.2}
_LARGEST = {"spot": 1000.0, "vol": 3.0, "correlation": 2.0, "rate": 1.0}
_BASIS_POINTS = re.compile(r"[\s_(\[]*(?<![a-z])(in )?bps?[)\]]?$", re.I)
_PERCENT = re.compile(r"[\s_(\[]*(in )?(%|(?<![a-z])(pct|percent))[)\]]?$", re.I)
_CHANGE = re.compile(r"[\s_-]+(shock|shift|move|change|bump)s?\b", re.I)


class _Target(NamedTuple):
    """What a column shocks. `ticker` is empty for all of them."""

    kind: str
    ticker: str


class ShockTable(NamedTuple):
    """A table's shocks by column, as decimals and NaN where empty, before they meet a model."""

    table: Table
    names: tuple[str, ...]
    columns: dict[_Target, int]
    values: dict[_Target, Float[np.ndarray, " row"]]


def _shocks_in(table: Table) -> ShockTable:
    """The shocks of a table: to the wanted tickers, or to any if none are."""
    if not any(map(_heading_score, table.header)):
        numeric = (at for at in range(len(table.header)) if table.test(at, is_number).any())
        raise InputError(
            f"{table.name} has no column of shocks. {SHOCKS.plainest} Or say what each holds, as "
            f"with {flag_for(table, next(numeric, None), 'spot')}"
        )
    if not len(table):
        raise InputError(f"{table.name} holds no scenarios. Give each a row under the headings.")
    named = table.find(*_NAMES)
    if named is None and not table.header[0] and table.is_text(0):
        named = 0
    columns = _columns(table, named)
    table.refuse_broken([] if named is None else [named])
    values = {target: _shocks(table, at, target.kind) for target, at in columns.items()}
    sums = all(np.isclose(np.nansum(v[:-1]), v[-1]) or np.isnan(v[-1]) for v in values.values())
    if sums and len(table) > 2 and len(table.without_total()) < len(table):
        warn(f"{table.place(-1)} adds up the scenarios, and was left out.")
        return _shocks_in(table.without_total())
    for target, column in columns.items():
        # A sparse column is the usual way to write scenarios. A gap in a full one may be a slip.
        if np.isnan(values[target]).mean() < 0.5 and table.sheet.format != "list":
            table.report_blanks(column, "which gives no shock of its own")
    return ShockTable(table, _names(table, named), columns, values)


def read_shocks(source: Source, model: "Model", hints: Hints) -> "Shocks":
    """The scenarios of a file, a data frame, a list of dicts, or a dict of dicts by name."""
    from elvjax.risk.shocks import Shocks

    hints = replace(hints, wanted=Tickers(model.tickers))
    is_listed = isinstance(source, Iterable) and not isinstance(source, str | os.PathLike)
    if is_listed and not hasattr(source, "shape"):
        table, names, _, given = _shocks_in(_under(_listed_sheet(source, hints), 0))
    else:
        table, names, _, given = read_one(source, SHOCK_FILES, hints).settled()
    unset = np.zeros(len(table))
    return Shocks(
        names,
        *(_by_member(kind, given, model, len(table)) for kind in ("spot", "vol")),
        *(np.nan_to_num(given.get(_Target(kind, ""), unset)) for kind in ("correlation", "rate")),
    )


def _target(heading: str) -> _Target | None:
    """What a heading such as `spot`, `Vol shift (%)` or `spot UNH` shocks, or None if nothing."""
    text = _PERCENT.sub("", _CHANGE.sub("", heading))
    # Only a rate's heading can be in basis points: after spot or vol, BP is a company.
    text = _without_bp(text) if text.lower().startswith("rate") else text
    for kind, words in _KINDS.items():
        for form in (rf"(?:{words})(?:[\s_:.(\[-]+(.+?)[)\]]?)?", rf"(.+?)[\s_:.-]+(?:{words})"):
            if match := re.fullmatch(form, text.strip(), re.I):
                return _Target(kind, match[1] or "")
    return None


def _without_bp(text: str) -> str:
    return _BASIS_POINTS.sub("", text)


def _shock_table(sheet: Sheet) -> Table | None:
    """The table under the row that looks most like a header of shocks, if any row does."""
    at, score = best_row(sheet, lambda row: sum(map(_heading_score, row)))
    return _under(sheet, at) if score else None


def has_only_shocks(sheet: Sheet) -> bool:
    """Whether a header names scenarios and a shock, or nothing but shocks."""
    for row, below in zip(sheet.top, [*sheet.top[1:], []], strict=True):
        texts = list(filter(None, row))
        keys = {spellings(text)[0] for text in texts}
        shocks = sum(_target(text) is not None for text in texts)
        if shocks and len(texts) > 1 and any(key.startswith("scenario") for key in keys):
            return True
        if any(map(is_number, row)):
            return False
        # A title such as "Zero rates" has no numbers under it.
        is_full = shocks + len(keys.intersection(_NAMES)) == len(texts) == len(row) - (row[0] == "")
        if shocks and is_full and any(is_number(_without_bp(cell)) for cell in below):
            return True
    return False


def _under(sheet: Sheet, header: int) -> Table:
    """The table of shocks under a header.

    Empty cells are usual here, and must not make a scenario look like a remark or a footer.
    """
    sheet = replace(sheet, rows=list(sheet.rows))
    for at, row in enumerate(sheet.rows):
        if at > header and len(row) == len(sheet.rows[header]) and row != sheet.rows[header]:
            sheet.rows[at] = (row[0], *("-" if cell == "" else cell for cell in row[1:]))
    return table_under(sheet, header, SHOCKS)


def _heading_score(cell: Cell) -> int:
    """How much a cell looks like the heading of a column of shocks, as a score.

    A title, or a scenario named `spot down`, only looks like a heading.
    """
    target = _target(text := to_text(cell))
    if target is None:
        return 2 * (spellings(text)[0] in _NAMES)
    return 1 if target.ticker else 2


def _listed_sheet(source: Any, hints: Hints) -> Sheet:
    by_name = isinstance(source, Mapping)
    pairs = list(source.items() if by_name else enumerate(source))
    rows = []
    for name, scenario in pairs:
        if not isinstance(scenario, Mapping):
            raise InputError(
                f"{scenario!r} is not a scenario. Give each as a dict, in a list or by name: "
                '{"crash": {"spot": -0.2, "vol": 0.1}}.'
            )
        row = {"scenario": name if by_name else scenario.get("scenario", name + 1)}
        for key, value in scenario.items():
            by_ticker = value if isinstance(value, Mapping) else {"": value}
            row |= {f"{key} {ticker}".strip(): one for ticker, one in by_ticker.items()}
        rows.append(row)
    header = list(dict.fromkeys(["scenario", *(key for row in rows for key in row)]))
    cells = ([str(row.get(key, "")).strip() for key in header] for row in rows)
    sheet = Sheet("the list of scenarios", "list", replace(hints, decimal=hints.decimal or "point"))
    return sheet.fill([(0, header), *enumerate(cells, 1)])


def _columns(table: Table, named: int | None) -> dict[_Target, int]:
    tickers = (target.ticker for target in filter(None, map(_target, table.header)))
    known = table.hints.wanted or Tickers(t for t in tickers if t.lower() not in ("", "all"))
    columns, remarks = {}, []
    for at, heading in enumerate(table.header):
        if at == named or (not heading and (at == 0 or table.test(at, is_missing).all())):
            continue
        if (target := _target(heading)) is None:
            if table.sheet.format == "list" or not _is_remark(table, at):
                cure = f"Or say what it is, as with {flag_for(table, at, 'spot')}"
                raise InputError(
                    f"{table.name} has the column {heading!r}: no shock. {SHOCKS.plainest} {cure}"
                )
            remarks.append(heading)
            continue
        if target.ticker and target.kind not in ("spot", "vol"):
            raise InputError(
                f"{table.name} has the column {heading!r}, but the {target.kind} is shocked for "
                f"all tickers at once. Head it {target.kind}."
            )
        if target.ticker.lower() not in ("", "all") or known.find(target.ticker):
            if (ticker := known.find(target.ticker)) is None:
                raise unknown("ticker", target.ticker, known).at(
                    f"{table.name}, column {heading!r}"
                )
            target = target._replace(ticker=ticker)
        else:
            target = target._replace(ticker="")
        if target in columns:
            raise InputError(f"{table.name} has two columns for {heading}. Remove one.")
        columns[target] = at
    if remarks := list(filter(None, remarks)):
        warn(f"{table.name}: ignored the columns {listing(remarks)}, which hold no shocks.")
    return columns


def _is_remark(table: Table, column: int) -> bool:
    """Whether a column of no known shock holds only words, and so may be passed over.

    A column of numbers under a misspelt heading would leave a shock out, unseen.
    """
    return not table.test(
        column, lambda c: is_broken(c) or _number(table, c, column) is not None
    ).any()


def _number(table: Table, cell: Cell, column: int) -> float | None:
    if isinstance(cell, str) and (digits := _without_bp(cell)) != cell:
        points = table.number(digits, column)
        return None if points is None else points / 1e4
    return table.number(cell, column)


def _shocks(table: Table, column: int, kind: str) -> Float[np.ndarray, " row"]:
    """A column of shocks as decimals, with NaN where a cell is empty."""
    heading = table.header[column]
    in_points = kind == "rate" and _without_bp(heading) != heading
    unit = 1e-4 if in_points else 0.01 if says_percent(heading) else 1.0

    def read(cell: Cell) -> float:
        if cell in ("", "-", "–", "—", "None", "NA"):
            return np.nan
        text, value = to_text(cell), _number(table, cell, column)
        if value is None:
            raise InputError(
                f"{heading} {text[:40]!r} is not a number. Write such as -10% or -0.1."
            )
        if not (is_percent(cell) or _without_bp(text) != text):
            value *= unit
            if unit == 1 and abs(value) >= _DOUBTFUL[kind]:
                raise InputError(
                    f"{heading} is {text}, and a bare number is a decimal. Write {text}% or "
                    f"{value / 100:g} if percent was meant, or else {100 * value:g}%."
                )
        if kind == "spot" and value <= -1:
            raise InputError(f"{heading} is {text}. A spot stays positive: give more than -100%.")
        if abs(value) > _LARGEST[kind]:
            raise InputError(f"{heading} is {text}. Give at most {_LARGEST[kind]:.0%} either way.")
        return value

    return table.parse(column, read, float)


def _by_member(
    kind: str, given: Mapping[_Target, np.ndarray], model: "Model", count: int
) -> Float[np.ndarray, "scenario member"]:
    """Each member's shock of one kind, in each scenario.

    A member takes its own cell, else that of its smallest index, else the general one.
    """
    groups = {"": tuple(range(len(model.members)))}
    indices = zip(model.indices, model.index_members, strict=True)
    groups |= dict(sorted(indices, key=lambda index: -len(index[1])))
    groups |= {ticker: (row,) for row, ticker in enumerate(model.members)}
    shocks = np.zeros((count, len(model.members)))
    for ticker, members in groups.items():
        if (cells := given.get(_Target(kind, ticker))) is not None:
            filled = np.flatnonzero(~np.isnan(cells))
            shocks[filled[:, None], list(members)] = cells[filled, None]
    return shocks


def _names(table: Table, column: int | None) -> tuple[str, ...]:
    texts = [""] * len(table) if column is None else table.texts(column)
    names, seen = [], Counter[str]()
    for number, text in enumerate(texts, 1):
        name = str(number) if text in ("", "-") else text
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    if repeated := [name for name, count in seen.items() if count > 1]:
        warn(f"Several scenarios share the name {listing(repeated)}: the later ones are numbered.")
    return tuple(names)


SHOCK_FILES = Kind(SHOCKS, [_shock_table], _shocks_in)
