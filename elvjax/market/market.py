"""A market: European implied vols by ticker and expiry, with spots, forwards and index weights."""

import datetime
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError
from elvjax.market.carry import CarryTerms
from elvjax.market.curve import RateCurve
from elvjax.market.dividends import Dividends
from elvjax.market.expiry import DayCount
from elvjax.market.forward_curve import ForwardCurve
from elvjax.market.quanto import QuantoTerms
from elvjax.programs.precision import require_float64
from elvjax.programs.tracing import array_library, on_host


@dataclass(frozen=True, eq=False)
class Slice:
    """One ticker's quotes at one expiry, by rising strike. Vols are decimals.

    `bid_vols` and `ask_vols` are both NaN at a quote that has no spread. `label` is the expiry as
    the user wrote it. `filled` are the strikes that were not quoted, but made up to fill a gap.
    `as_read` is the slice from which `Market.with_vols` made this one.
    """

    ticker: str
    years: float
    label: str
    forward: float
    strikes: Float[np.ndarray, " quote"]
    vols: Float[Any, " quote"]
    bid_vols: Float[Any, " quote"]
    ask_vols: Float[Any, " quote"]
    filled: tuple[float, ...] = ()
    as_read: "Slice | None" = field(default=None, kw_only=True, repr=False)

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


class VolMove(NamedTuple):
    """The slices before and after `Market.with_vols`, and the new vols, which may be traced."""

    before: tuple[Slice, ...]
    after: tuple[Slice, ...]
    vols: Any


@dataclass(frozen=True, eq=False, repr=False)
class Market:
    """Everything that a calibration reads.

    `spots` holds every member and index, `indices` each index's shares by member, and `slices` at
    least one expiry of every ticker in `spots`. A slice's forward carries the dividends.
    `spare` counts the sound quotes that no slice holds: futures, and options in the money.
    `time` is the valuation's time of day. Cash `dividends` say where the forwards drop between
    expiries, and stated `dividend_yields` how they go on after the last.
    `sector_labels` names the sector of each member where the weights file has them. `quanto` has
    the tickers in another currency than the one paid, which is that of `curve`. `outsiders` are the
    members that have quotes but are in no weights file.
    """

    spots: Mapping[str, float]
    slices: tuple[Slice, ...]
    indices: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    curve: RateCurve = field(default_factory=lambda: RateCurve.flat(0.0))
    date: datetime.date | None = None
    dropped: tuple[DroppedQuote, ...] = ()
    warnings: tuple[str, ...] = ()
    spare: int = 0
    sector_labels: Mapping[str, str] = field(default_factory=dict)
    time: datetime.time | None = None
    dividend_yields: Mapping[str, float] = field(default_factory=dict)
    dividends: Mapping[str, Dividends] = field(default_factory=dict)
    quanto: Mapping[str, QuantoTerms] = field(default_factory=dict)
    outsiders: tuple[str, ...] = ()
    _move: VolMove | None = field(default=None, kw_only=True)

    @property
    def members(self) -> tuple[str, ...]:
        return tuple(ticker for ticker in self.spots if ticker not in self.indices)

    @property
    def move(self) -> VolMove | None:
        """What `with_vols` did to this market, unless its slices have been replaced since."""
        return self._move if self._move and self._move.after is self.slices else None

    @property
    def vols(self) -> Float[Any, " quote"]:
        """Every slice's vols end to end, in the order of `slices`."""
        if self.move:
            return self.move.vols.copy()
        return np.concatenate([np.zeros(0), *(part.vols for part in self.slices)])

    def with_vols(self, vols: Any) -> "Market":
        """The same market at other `vols`, which may be traced. Bids and asks move along.

        A calibration screens and weighs the quotes as it does those of the market that was read,
        so that its result is a smooth function of `vols`.
        """
        before = self.move.before if self.move else self.slices
        old = np.hstack([(part.vols, part.bid_vols, part.ask_vols) for part in before])
        vols = on_host(vols)
        if (arrays := array_library(vols)) is not np:
            require_float64()
        vols = arrays.array(vols, float)
        if vols.shape != old[0].shape:
            raise InputError(
                f"These vols have the shape {vols.shape}, and the market has {old.shape[1]} "
                "quotes. Give one vol for each, as in market.vols; for a batch, use jax.vmap."
            )
        ends = np.cumsum([len(part.vols) for part in before])[:-1].tolist()
        rows = vols, vols + (old[1] - old[0]), vols + (old[2] - old[0])
        columns = [arrays.split(row, ends) for row in rows]
        after = tuple(
            replace(part, vols=mids, bid_vols=bids, ask_vols=asks, as_read=part)
            for part, mids, bids, asks in zip(before, *columns, strict=True)
        )
        return replace(self, slices=after, _move=VolMove(before, after, vols))

    def without(self, outsiders: Collection[str]) -> "Market":
        """The market as it would be without the quotes of some of its outsiders."""
        return replace(
            self,
            spots={name: spot for name, spot in self.spots.items() if name not in outsiders},
            slices=tuple(part for part in self.slices if part.ticker not in outsiders),
            outsiders=tuple(name for name in self.outsiders if name not in outsiders),
        )

    @property
    def day_count(self) -> DayCount:
        """What turns a date into years, with the times of day at which these quotes expire."""
        now = DayCount(self.date, self.time).valuation
        return DayCount.of(now, (part.label for part in self.slices))

    def forward_curve(self) -> ForwardCurve:
        """The curve through the slices' forwards, with a row for each member, then each index."""
        spots = {ticker: self.spots[ticker] for ticker in (*self.members, *self.indices)}
        quoted: dict[str, list[tuple[float, float]]] = {}
        for part in self.slices:
            quoted.setdefault(part.ticker, []).append((part.years, part.forward))
        carry = self.curve, self.dividend_yields, self.dividends, self.quanto
        terms = CarryTerms(spots, self.indices, *carry)
        return terms.fitted_curve(
            {name: np.array(sorted(rows), float) for name, rows in quoted.items()}
        )

    def screening(self) -> str:
        """How many quotes were read, fitted and dropped, with a line for each reason."""
        fitted = sum(len(part.strikes) - len(part.filled) for part in self.slices)
        read = fitted + self.spare + len(self.dropped)
        spare = f", {self.spare:,} spare (in the money, or futures)" if self.spare else ""
        lines = [f"{read:,} quotes: {fitted:,} fitted{spare}, {len(self.dropped):,} dropped"]
        for reason, count in Counter(quote.reason for quote in self.dropped).most_common():
            lines.append(f"{count:>9,} {count / read:6.1%}  {reason}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        quotes = sum(len(part.strikes) for part in self.slices)
        return (
            f"Market({len(self.members)} members, indices {list(self.indices)}, "
            f"{quotes} quotes in {len(self.slices)} smiles, {len(self.dropped)} dropped)"
        )
