"""The valuation date's rows, in a table that holds several days."""

import datetime

import numpy as np
from jaxtyping import Shaped

from elvjax.errors import InputError, warn
from elvjax.io.tables.table import Table

# A monthly series is dated the first of its month.
_OLDEST_DAYS = 45


def of_one_day(table: Table, *keys: int) -> Table:
    """The rows of the day to use, if the columns `keys` repeat under several dates."""
    dates, entries = table.columns.get("date"), set(zip(*map(table.texts, keys), strict=True))
    if dates is None or dates in keys or len(entries) == len(table):
        return table
    if len(set(table.texts(dates))) == 1:
        return table
    days = np.array(table.dates(dates), dtype="datetime64[D]")
    return table.select(days == day_to_use(days, table.hints.date, table.name, table.schema.kind))


def day_to_use(
    days: Shaped[np.ndarray, " row"], date: datetime.date | None, name: str, kind: str = "rates"
) -> np.datetime64:
    """The valuation date if it is among `days`, else the last one shortly before it."""
    days = np.unique(days[~np.isnat(days)])
    if not len(days):
        raise InputError(f"{name} holds no {kind}. Download it again.")
    if date is None:
        if len(days) > 1:
            message = f"{name} holds the {kind} of several days. Pick one with --date."
            raise InputError(message, flags=["--date"])
        return days[0]
    ages = (np.datetime64(date) - days).astype(int)
    if not (usable := (ages >= 0) & (ages <= _OLDEST_DAYS)).any():
        raise InputError(
            f"{name} runs from {days[0]} to {days[-1]}, and has no {kind} on {date} or in the "
            f"{_OLDEST_DAYS} days before. Give {kind} of that time, or check --date.",
            flags=["--date"],
        )
    if ages[usable][-1]:
        warn(f"{name} has no {kind} on {date}; its last before are of {days[usable][-1]}.")
    return days[usable][-1]
