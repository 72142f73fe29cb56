"""When each quote of a table was taken, and when its option expires."""

import datetime
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from elvjax.errors import InputError, ask, warn
from elvjax.io.quotes import titles
from elvjax.io.quotes.clocks import on_one_clock
from elvjax.io.quotes.contracts import Contracts
from elvjax.io.tables.dates import contract_month, date_readings
from elvjax.io.tables.fields import parsed
from elvjax.io.tables.guess import lacks
from elvjax.io.tables.numbers import Cell
from elvjax.io.tables.table import Table
from elvjax.io.tables.times import at_time, moment_text, time_of_day, told_moment
from elvjax.io.tables.units import expiry_field, expiry_in
from elvjax.market.chain import factorize, repeated
from elvjax.market.exchanges import monthly_expiry
from elvjax.market.expiry import MORNING, is_date

Texts = Shaped[np.ndarray, " row"]

_CRYPTO_EXPIRY = " 08:00+00:00"


class QuoteSchedule(NamedTuple):
    """Each row's expiry as text, its day, and its time in seconds, by the exchange's clock."""

    expiries: Texts
    days: Shaped[np.ndarray, " row"]
    times: Float[np.ndarray, " row"]


def read_schedule(table: Table, contracts: Contracts) -> QuoteSchedule:
    """Each row's expiry and time of quoting.

    An expiry comes from the symbol, else a column, a title, the user or the file's name.
    """
    name, in_symbols = expiry_field(table), contracts.expiry != ""
    if name and (name == "expiry" or not in_symbols.all()):
        table.used["expiry"] = table.header[table.columns[name]]
    if in_symbols.all():
        # A symbol's date cannot be misread, so it also settles a column's 03/04/2025.
        expiries = _with_times(contracts.expiry, table, table.columns.get("expiry"))
    elif name:
        expiries = _in_column(table, name, contracts)
    elif in_symbols.any() or ("symbol" in table.used and not _of_one_expiry(table, contracts)):
        raise InputError(
            f"{table.place(in_symbols.argmin())}: the option symbol gives no expiry. Correct it, "
            "add an expiry column, or give the one expiry of the quotes with --expiry.",
            flags=["--expiry"],
        )
    else:
        expiries = repeated(_one_expiry(table, contracts), len(table))
    return _by_local_clock(_stamps(table, expiries), expiries, contracts)


def _of_one_expiry(table: Table, contracts: Contracts) -> bool:
    """Whether --expiry can date the symbols. A strike that comes twice shows several months."""
    options = zip(contracts.ticker, contracts.side, contracts.strike, strict=True)
    return bool(table.hints.expiry) and len(set(options)) == len(contracts.side)


def _with_times(expiries: Texts, table: Table, column: int | None) -> Texts:
    """The symbols' expiries, each with the time of day that an expiry column gives on that day."""
    if column is None:
        return expiries
    times = table.parse(column, time_of_day)
    if not (timed := np.flatnonzero(times.astype(bool))).size:
        return expiries
    days = table.parse(column, lambda cell: set(map(str, date_readings(cell).values())))
    texts = expiries.copy()
    for row in timed:
        texts[row] += f" {times[row]}" * (expiries[row] in days[row])
    return texts


def _in_column(table: Table, name: str, contracts: Contracts) -> Texts:
    """The expiries in a column, as ISO dates, tenors or years."""
    column = table.columns[name]

    def read(cell: Cell) -> str | datetime.date:
        if day := table.date(cell):
            return str(at_time(day, time_of_day(cell)))
        return contract_month(cell) or expiry_in(table, column, name, cell)

    table.refuse_broken([column])
    expiries = table.parse(column, read)
    months = np.flatnonzero(table.test(column, lambda cell: not isinstance(read(cell), str)))
    if len(months):
        warn(f"{table.name} names months; took their third Fridays, or the day before a holiday.")
    exchange = table.hints.exchange or ("other" if contracts.in_india else None)
    day_of = functools.cache(monthly_expiry)
    for row in months:
        try:
            expiries[row] = str(day_of(expiries[row], contracts.ticker[row], exchange))
        except InputError as error:
            raise error.at(table.place(row)) from None
    return expiries


def _one_expiry(table: Table, contracts: Contracts) -> str:
    """The expiry of a file whose rows give none."""
    expiry = titles.title_expiry(table) or table.hints.expiry
    if date_readings(str(expiry), serials=False) or is_date(str(expiry)):
        return str(told_moment(expiry, table.hints.date_order))
    if not expiry and contracts.sided and (expiry := titles.label_date(table)):
        warn(
            f"{table.name} names no expiry; took {expiry} from its name. If that is wrong, give "
            "--expiry."
        )
    if not expiry:
        cure = "Add one, or give the one expiry of its quotes with --expiry."
        ask(str(lacks(table, "expiry", cure)), "--expiry")
    return str(expiry or "")


def _stamps(table: Table, expiries: Texts) -> Shaped[np.ndarray, " row"]:
    """When each quote was taken: a date, a datetime or None."""
    if "date" not in (columns := table.columns):
        # A title must not change what tenors mean, so its date serves only where one is needed.
        needed = any(map(is_date, set(expiries.tolist())))
        return repeated(titles.title_date(table) if needed else None, len(table))
    days, times = parsed(table, "date").tolist(), table.parse(columns["date"], time_of_day)
    if not any(times) and "time" in columns:
        times = table.parse(columns["time"], lambda cell: time_of_day(f" {cell}"))
    if any(times):
        days = [day and at_time(day, time) for day, time in zip(days, times, strict=True)]
    return np.fromiter(days, object, len(days))


def _by_local_clock(
    stamps: Shaped[np.ndarray, " row"], expiries: Texts, contracts: Contracts
) -> QuoteSchedule:
    (taken, stamp), (labels, label) = factorize(stamps), factorize(expiries)
    if contracts.crypto and any(isinstance(moment, datetime.datetime) for moment in taken):
        labels = [text + _CRYPTO_EXPIRY * (is_date(text) and len(text) == 10) for text in labels]
    ends = [datetime.datetime.fromisoformat(text) if is_date(text) else None for text in labels]
    taken, ends = on_one_clock(taken, ends, bool((contracts.likely_american == 1).any()))
    usual = [moment_text(end) if end else text for end, text in zip(ends, labels, strict=True)]
    # Vendors stamp every expiry with the close, so only a stated time before noon stands.
    early = [
        f"{text[:10]} {MORNING:%H:%M}" if end and not " 00:00" < text[10:] < " 12:00" else text
        for end, text in zip(ends, usual, strict=True)
    ]
    texts = np.array([usual, early], dtype=object)[contracts.morning.astype(int), label]
    moments = np.array(taken, dtype="datetime64[s]")[stamp]
    days = moments.astype("datetime64[D]")
    seconds = (moments - days) / np.timedelta64(1, "s")
    return QuoteSchedule(texts, days, np.where(seconds > 0, seconds, np.nan))
