"""Every file that a command reads, and the flags that a calibration of several would need."""

import datetime
import os
import re
import shlex
import warnings
from collections.abc import Iterator, Sequence

from elvjax.errors import InputError
from elvjax.io.inspection.record import NO_SPOT, Inspection
from elvjax.io.inspection.tables import inspect_sheet
from elvjax.io.kinds import holds_trades, is_toml
from elvjax.io.quotes.hints import Hints
from elvjax.io.tables import delimited
from elvjax.io.tables.sheets import Dialect, Sheet, sheets_in
from elvjax.io.tables.sources import Content, contents_of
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
    "correlation": "--correlation",
    "history": "--history",
}


def inspect_source(
    path: str | os.PathLike[str],
    dialect: Dialect,
    hints: Hints,
    date: datetime.date | None,
    notes: list[str],
) -> Iterator[Inspection | InputError]:
    """Each table or file behind a path, or its error. Sheets of no known kind go into `notes`."""
    found, unread = False, []
    for content in contents_of(path):
        for sheet in [content] if _is_document(content) else sheets_in(content, dialect):
            if isinstance(sheet, InputError):
                unread.append(str(sheet))
            elif isinstance(sheet, Content) or sheet.rows:
                if outcome := _outcome(sheet, dialect, hints, date):
                    found = True
                    yield outcome
                else:
                    unread.append(
                        f"{sheet.name} has no header of quotes, weights or any other table that a "
                        "command reads. Start it with one such as ticker,expiry,strike,vol."
                    )
    if not found:
        raise InputError(unread[0] if unread else f"{path} is empty. Check that it was saved.")
    notes += unread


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


def _outcome(
    source: Sheet | Content, dialect: Dialect, hints: Hints, date: datetime.date | None
) -> Inspection | InputError | None:
    try:
        if isinstance(source, Sheet) and not holds_trades(source):
            return inspect_sheet(source, hints, date)
        if isinstance(source, Sheet) or not _own_format(source):
            return _trades(source, dialect)
        if _own_format(source) == b"model":
            return _model(source.name)
        return Inspection(source.name, "checkpoint", "JSON lines", source.data.count(b'\n["'))
    except InputError as error:
        return error


def _trades(source: Sheet | Content, dialect: Dialect) -> Inspection:
    from elvjax.io.trades.reader import placed_trades  # loads JAX

    with warnings.catch_warnings(record=True, action="always") as caught:
        trades = placed_trades(source, dialect)
    read = [trade.product for trade in trades if not isinstance(trade.product, InputError)]
    return Inspection(
        source.name, "trades", source.format if isinstance(source, Sheet) else "TOML", len(trades),
        tickers=list(dict.fromkeys(ticker for product in read for ticker in product.basket)),
        expiries=list(dict.fromkeys(str(product.expiry) for product in read)),
        notes=[str(warning.message) for warning in caught],
        needs=[f"{t.place}: {t.product}" for t in trades if isinstance(t.product, InputError)],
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
        if NO_SPOT in file.needs and file.tickers and all(map(spotted.find, file.tickers)):
            file.needs.remove(NO_SPOT)
        if has_date and not (file.kind == "quotes" and file.dates):
            file.needs = [need for need in file.needs if "valuation date" not in need]


def calibration_flags(files: Sequence[Inspection], errors: Sequence[str]) -> list[str]:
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
    asked = " ".join([*(need for file in files for need in file.needs), *errors])
    flags += [
        f"{flag} {value}" for flag, value in _VALUES.items() if re.search(rf"{flag}\b(?!-)", asked)
    ]
    has_quotes = any(file.kind == "quotes" for file in files)
    if has_quotes and not any(file.kind == "rates" for file in files):
        flags.append("--rate RATE|FILE")
    return flags if has_quotes or errors else []
