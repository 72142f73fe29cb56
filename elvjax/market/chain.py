"""Quotes as a file gives them, before any is judged."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped


class Side(IntEnum):
    """What a row quotes. A vol surface's rows have no side."""

    NONE = 0
    CALL = 1
    PUT = -1
    FUTURE = 2

    @property
    def word(self) -> str:
        return "" if self == Side.NONE else self.name.lower()


class Scale(IntEnum):
    """What a row's level is: a strike, strike over spot, strike over forward, or a delta.

    An `UNNAMED` level is given as a share of the spot, but 100 times it may be a strike.
    """

    STRIKE = 0
    SPOT = 1
    FORWARD = 2
    DELTA = 3
    UNNAMED = 4


@dataclass(frozen=True, eq=False)
class Chain:
    """One entry per quote. A number that the file does not give is NaN.

    An expiry is text: an ISO date with or without a time of day, a tenor or a number of years.
    `time` is when the quote was taken, in seconds after midnight. A put's delta is negative.
    `price` serves where there is no bid and ask, unless it is `untraded`. `american` is 1 or 0
    where the file states the exercise style, and `likely_american` where a symbol suggests it.
    `stated_vol` is the vol that a file prints beside a price, which serves only to check it.
    """

    ticker: Shaped[np.ndarray, " quote"]
    expiry: Shaped[np.ndarray, " quote"]
    date: Shaped[np.ndarray, " quote"]
    time: Float[np.ndarray, " quote"]
    side: Int[np.ndarray, " quote"]
    scale: Int[np.ndarray, " quote"]
    level: Float[np.ndarray, " quote"]
    bid: Float[np.ndarray, " quote"]
    ask: Float[np.ndarray, " quote"]
    price: Float[np.ndarray, " quote"]
    untraded: Bool[np.ndarray, " quote"]
    vol: Float[np.ndarray, " quote"]
    bid_vol: Float[np.ndarray, " quote"]
    ask_vol: Float[np.ndarray, " quote"]
    stated_vol: Float[np.ndarray, " quote"]
    priced: Bool[np.ndarray, " quote"]
    forward: Float[np.ndarray, " quote"]
    spot: Float[np.ndarray, " quote"]
    dividend_yield: Float[np.ndarray, " quote"]
    american: Float[np.ndarray, " quote"]
    likely_american: Float[np.ndarray, " quote"]
    adjusted: Bool[np.ndarray, " quote"]
    file: Shaped[np.ndarray, " quote"]
    line: Int[np.ndarray, " quote"]

    def __len__(self) -> int:
        return len(self.line)

    def place(self, row: int | np.integer) -> str:
        return f"{self.file[row]}, row {self.line[row]}"

    def select(self, rows: np.ndarray) -> "Chain":
        return Chain(*(getattr(self, part.name)[rows] for part in fields(self)))

    def of(self, tickers: Collection[str]) -> "Chain":
        """The quotes of some tickers."""
        (names, codes), wanted = factorize(self.ticker), set(tickers)
        keep = np.array([name in wanted for name in names], bool)
        return self if keep.all() else self.select(keep[codes])

    @staticmethod
    def join(chains: Sequence["Chain"]) -> "Chain":
        if len(chains) == 1:
            return chains[0]
        names = [part.name for part in fields(Chain)]
        return Chain(*(np.concatenate([getattr(c, name) for c in chains]) for name in names))


def factorize(entries: Shaped[np.ndarray, " n"]) -> tuple[list[Any], Int[np.ndarray, " n"]]:
    """The distinct entries in order of appearance, and each entry's position among them."""
    items = entries.tolist()
    positions = {text: at for at, text in enumerate(dict.fromkeys(items))}
    return list(positions), np.fromiter(map(positions.__getitem__, items), int, len(items))


def repeated(entry: Any, count: int) -> Shaped[np.ndarray, " n"]:
    """A column that refers to one object throughout. `np.full` would copy a text for each row."""
    return np.repeat(np.array([entry], dtype=object), count)


def groups(codes: Int[np.ndarray, " n"]) -> list[Int[np.ndarray, " _"]]:
    """The positions of each distinct code, by rising code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []
