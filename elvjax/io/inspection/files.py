"""Every file that a command reads, and the flags that a calibration of several would need."""

import os
import re
import shlex
from collections.abc import Iterator, Sequence

from elvjax.errors import InputError, Notice, collected, warn
from elvjax.io.hints import Hints
from elvjax.io.inspection.readings import inspected
from elvjax.io.inspection.record import Inspection
from elvjax.io.kinds import holds_trades, is_toml, likely_kinds
from elvjax.io.pipeline import read_anyway, read_sheet
from elvjax.io.quotes.chain import QUOTE_FILES
from elvjax.io.quotes.layouts import is_partly_quotes
from elvjax.io.schemas import QUOTES, TRADES
from elvjax.io.tables import delimited
from elvjax.io.tables.guess import guessed_flags
from elvjax.io.tables.header import likeliest_header
from elvjax.io.tables.sheets import Sheet, read_sheets
from elvjax.io.tables.sources import Content, contents_of
from elvjax.io.tables.table import table_under
from elvjax.io.tables.told import is_chosen, with_told_columns
from elvjax.market.tickers import Tickers

_VALUES = {
    "--ticker": "NAME",
    "--expiry": "WHEN",
    "--date": "YYYY-MM-DD",
    "--spot": "PRICE",
    "--exercise": "european|american",
    "--vol-unit": "percent|decimal",
    "--price-unit": "UNIT",
    "--exchange": "us|europe",
    "--date-order": "dmy|mdy",
    "--decimal": "point|comma",
}
_FLAGS_OF_FILES = {
    "weights": "--weights",
    "rates": "--rate",
    "dividends": "--dividends",
    "quanto": "--quanto",
    "correlation": "--correlation",
    "history": "--history",
}


def inspect_source(path: str | os.PathLike[str], hints: Hints) -> Iterator[Inspection | InputError]:
    """Each table or file behind a path, or its error. A sheet of no known kind is a warning."""
    found, unread = False, list[InputError]()
    for content in contents_of(path):
        for sheet in [content] if _is_document(content) else read_sheets(content, hints):
            if isinstance(sheet, InputError):
                unread.append(sheet)
            elif isinstance(sheet, Content) or (is_chosen(sheet, QUOTES) and sheet.rows):
                try:
                    outcome = _inspection(sheet, hints)
                except InputError as error:
                    outcome = error
                if outcome:
                    found = True
                    yield outcome
                elif isinstance(sheet, Sheet):
                    unread.append(_of_no_kind(sheet))
    if not found:
        raise unread[0] if unread else InputError(f"{path} is empty. Check that it was saved.")
    for error in unread:
        warn(str(error))


def _of_no_kind(sheet: Sheet) -> InputError:
    try:
        guess = guessed_flags(table_under(sheet, likeliest_header(sheet, QUOTES), QUOTES))
    except InputError:
        guess = ""
    return InputError(
        f"{sheet.name} has no header of quotes, weights or any other table that a command reads. "
        "Start it with one such as ticker,expiry,strike,vol, or say which column is which with "
        f"--column HEADING=FIELD. {f'As quotes, the best guess is: {guess}' * bool(guess)}".strip()
    )


def _is_document(content: Content) -> bool:
    """Whether a file is a model, a checkpoint or trades in TOML, none of which is a table."""
    if content.format != "text" or _own_format(content):
        return content.format == "text"
    try:
        return is_toml(delimited.decode(content.data[:100_000], content.name))
    except InputError:
        return False


def _own_format(content: Content) -> bytes:
    found = re.search(rb'"format": *"elvjax-(model|checkpoint)"', content.data[:4096])
    return found[1] if found else b""


def _inspection(source: Sheet | Content, hints: Hints) -> Inspection | None:
    if isinstance(source, Content):
        if not (own := _own_format(source)):
            return _trades(source, hints)
        steps = source.data.count(b'\n["')
        is_model = own == b"model"
        return (
            _model(source.name)
            if is_model
            else Inspection(source.name, "checkpoint", "JSON lines", steps)
        )
    if (sheet := with_told_columns(source, TRADES)).rows and holds_trades(sheet):
        return _trades(sheet, hints)
    for kind in likely_kinds(source):
        sheet = with_told_columns(source, kind.schema)
        if sheet.rows and (reading := read_sheet(sheet, kind)):
            return inspected(reading)
    sheet = with_told_columns(source, QUOTES)
    is_meant = sheet.rows and is_partly_quotes(sheet)
    return inspected(read_anyway(sheet, QUOTE_FILES)) if is_meant else None


def _trades(source: Sheet | Content, hints: Hints) -> Inspection:
    from elvjax.io.trades.reader import placed, placed_trades  # these load JAX
    from elvjax.io.trades.table import TRADE_FILES

    with collected() as notices:
        if isinstance(source, Sheet):
            trades = placed(read_anyway(source, TRADE_FILES).settled(), Tickers([]))
        else:
            trades = placed_trades(source, hints)
    read = [trade.product for trade in trades if not isinstance(trade.product, InputError)]
    unread = [trade for trade in trades if isinstance(trade.product, InputError)]
    return Inspection(
        source.name, "trades", source.format if isinstance(source, Sheet) else "TOML", len(trades),
        tickers=list(dict.fromkeys(ticker for product in read for ticker in product.held)),
        expiries=list(dict.fromkeys(str(product.expiry) for product in read)), notes=notices,
        needs=[Notice(f"{t.place}: {t.product}") for t in unread],
    )  # fmt: skip


def _model(path: str) -> Inspection:
    import jax

    from elvjax.io.models.file import load

    with jax.enable_x64(True):
        model = load(path)
        spots = dict(zip(model.tickers, model.spots.tolist(), strict=True))
    found = Inspection(path, "model", "JSON", len(spots), list(spots), spots=spots)
    found.dates = [str(model.date)] if model.date else []
    return found


def settle_needs(files: Sequence[Inspection]) -> None:
    """Drop from each file's needs the spots and the valuation date that another file supplies."""
    spotted = Tickers(ticker for file in files for ticker in file.spots)
    has_date = any(file.kind == "quotes" and len(file.dates) == 1 for file in files)
    for file in files:
        supplied = {"--spot"} if file.tickers and all(map(spotted.find, file.tickers)) else set()
        if has_date and not (file.kind == "quotes" and file.dates):
            supplied.add("--date")
        file.needs = [need for need in file.needs if not supplied.intersection(need.flags)]


def calibration_flags(files: Sequence[Inspection], errors: Sequence[InputError]) -> list[str]:
    """The flags with which `elvjax calibrate` would take these files, if any holds quotes."""
    flags = []
    for kind, flag in _FLAGS_OF_FILES.items():
        names = [shlex.quote(file.file) for file in files if file.kind == kind]
        if kind == "history" and len(names) <= 3:
            flags += [f"{flag} {name}" for name in names]
        elif names:
            flags.append(f"{flag} {names[0] if len(names) == 1 else 'FILE'}")
    quoted = [ticker for file in files if file.kind == "quotes" for ticker in file.tickers]
    if (weights := [file for file in files if file.kind == "weights"]) and quoted:
        members = Tickers(ticker for file in weights for ticker in file.tickers)
        others = [ticker for ticker in dict.fromkeys(quoted) if not members.find(ticker)]
        flags.append(f"--index {shlex.quote(others[0]) if len(others) == 1 else 'NAME'}")
        if not all(map(Tickers(quoted).find, weights[0].tickers)):
            flags.append("--proxy-missing")
    needs = (need for file in files for need in file.needs)
    asked = {flag for one in (*needs, *errors) for flag in one.flags}
    flags += [f"{flag} {value}" for flag, value in _VALUES.items() if flag in asked]
    has_quotes = any(file.kind == "quotes" for file in files)
    if has_quotes and not any(file.kind == "rates" for file in files):
        flags.append("--rate RATE|FILE")
    return flags if has_quotes or errors else []
