"""A market: European implied vols by ticker and expiry, with spots, forwards and index weights."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from elvjax.market.curve import RateCurve


@dataclass(frozen=True, eq=False)
class Slice:
    """One ticker's quotes at one expiry, by rising strike. Vols are decimals.

    `bid_vols` and `ask_vols` are both NaN at a quote that has no spread. `label` is the expiry as
    the user wrote it.
    """

    ticker: str
    years: float
    label: str
    forward: float
    strikes: Float[np.ndarray, " quote"]
    vols: Float[np.ndarray, " quote"]
    bid_vols: Float[np.ndarray, " quote"]
    ask_vols: Float[np.ndarray, " quote"]

    @property
    def log_moneyness(self) -> Float[np.ndarray, " quote"]:
        return np.log(self.strikes / self.forward)


@dataclass(frozen=True)
class DroppedQuote:
    """A quote that was left out. `place` is its file and row; `side` is call, put or empty."""

    ticker: str
    expiry: str
    strike: float
    side: str
    reason: str
    place: str


@dataclass(frozen=True, eq=False, repr=False)
class Market:
    """Everything that a calibration reads.

    `spots` holds every member and index, `indices` each index's shares by member, and `slices` at
    least one expiry of every ticker in `spots`. A slice's forward carries the dividends.
    """

    spots: Mapping[str, float]
    slices: tuple[Slice, ...]
    indices: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    curve: RateCurve = field(default_factory=lambda: RateCurve.flat(0.0))
    date: datetime.date | None = None
    dropped: tuple[DroppedQuote, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def members(self) -> tuple[str, ...]:
        return tuple(ticker for ticker in self.spots if ticker not in self.indices)

    def __repr__(self) -> str:
        quotes = sum(len(part.strikes) for part in self.slices)
        return (
            f"Market({len(self.members)} members, indices {list(self.indices)}, "
            f"{quotes} quotes in {len(self.slices)} smiles, {len(self.dropped)} dropped)"
        )
