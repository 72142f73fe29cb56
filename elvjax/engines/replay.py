"""A trade's state today: its own rules, run along the one path that the closes give."""

import datetime
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from elvjax.engines.rules import apply_touch
from elvjax.errors import InputError
from elvjax.products.autocallable import SAME_PERIOD
from elvjax.products.monitoring import ROUNDING, BarrierMonitor
from elvjax.products.payoff import Observation, Payoff, State
from elvjax.products.resolver import TermResolver
from elvjax.programs.tracing import array_library, known_value


class KnownObservation(Observation):
    """One of a payoff's dates at a known level, where nothing needs smoothing."""

    level: Any

    def step(self, gap: Any, tie: float = 1.0) -> Any:
        is_tie = abs(gap) <= ROUNDING * abs(self.level)
        return array_library(gap, self.level).where(is_tie, tie, 1.0 * (gap > 0))

    def ramp(self, gap: Any) -> Any:
        return array_library(gap).maximum(gap, 0.0)

    def pick(self, by_date: Any) -> Any:
        return by_date[self.index]


class _Fixing(NamedTuple):
    """A past day with its closes by ticker: a payoff's date at this `place`, or else a look."""

    time: float
    place: int | None
    day: np.datetime64
    prices: np.ndarray


class Replay:
    """Runs the payoff of a trade's whole life through its past dates.

    Afterwards `state` has the weights, `payments` each time and amount of one unit, `touched_on`
    the day on which the barrier was first hit, and `ended` says how the trade has ended, if it has.
    `called_at` is the time at which its issuer has called it. `use` names what needs the closes.
    """

    def __init__(self, payoff: Payoff, today: TermResolver, called_at: Any, use: str) -> None:
        self._payoff, self._today, self._use = payoff, today, use
        self._dates = np.asarray(known_value(payoff.dates))
        self.state: State = {name: weight + np.zeros(1) for name, weight in payoff.start().items()}
        self.payments: list[tuple[float, Any]] = []
        self.touched_on: datetime.date | None = None
        self.ended: str | None = None
        called = None if called_at is None else self._call_date(called_at)
        for fixing in sorted(self._fixings(), key=lambda one: (one.time, one.place is not None)):
            if self.ended is None:
                self._advance(fixing, fixing.place is not None and fixing.place == called)
        self.state = {name: weight[0] for name, weight in self.state.items()}

    def _fixings(self) -> Iterator[_Fixing]:
        today, barrier = self._today, self._payoff.barrier
        timeline, dates = today.timeline, self._dates
        if barrier is not None and barrier.watched is None:
            days, prices = today.every_close("monitoring")
            if barrier.interval is None and timeline.begin:
                held = today.held_places()
                days = np.append(timeline.days([timeline.begin]), days)
                prices = np.vstack([known_value(today.openings)[held], prices])
            times = timeline.times_of(days) if len(days) else ()
            yield from map(_Fixing, times, [None] * len(days), days, prices)
        places = np.flatnonzero(timeline.are_past(dates) & (np.diff(dates, prepend=-np.inf) > 0))
        if len(places):
            days = timeline.days(dates[places])
            prices = timeline.fixings.prices(days)
            yield from map(_Fixing, dates[places], places.tolist(), days, prices)

    def _advance(self, fixing: _Fixing, is_called: bool) -> None:
        payoff, barrier, index = self._payoff, self._payoff.barrier, fixing.place
        if barrier is not None and self._is_watched(barrier, index):
            self._look(barrier, fixing)
        is_last = fixing.time == self._dates[-1]
        if index is None or self.ended or not (is_last or is_called or payoff.defines("on_date")):
            return
        date = KnownObservation(np.asarray(index), self._today.level_at(self._closes(fixing)))
        cash, self.state = payoff.on_date(date, self.state)
        if is_last:
            cash, self.ended = cash + payoff.at_expiry(date, self.state), "expired"
        elif self._is_empty(*self.state):
            self.ended = "called"
        elif is_called:
            cash, self.ended = cash + payoff.on_exercise(date, self.state), "called by its issuer"
        self.ended = self.ended and f"{self.ended} on {fixing.day}"
        self._pay(fixing.time, cash)

    def _is_watched(self, barrier: BarrierMonitor, index: int | None) -> bool:
        if self._is_empty(*(name for name, _ in barrier.moves)):
            return False
        if barrier.watched is None:
            return index is None
        return bool(np.asarray(known_value(barrier.watched))[index] > 0)

    def _look(self, barrier: BarrierMonitor, fixing: _Fixing) -> None:
        today = self._today if barrier.underlying is None else self._today.on(barrier.underlying)
        level = today.level_at(self._closes(fixing))
        gaps = barrier.directions * (level - barrier.levels) + ROUNDING * abs(level)
        chance = 1.0 * (gaps >= 0).any(keepdims=True)
        if (known := known_value(chance)) is not None and not known.any():
            return
        rebate, self.state = apply_touch(barrier, self.state, chance, chance)
        self._pay(fixing.time, rebate)
        if known is not None:
            self.touched_on = self.touched_on or datetime.date.fromisoformat(str(fixing.day))
            self.ended = f"knocked out on {fixing.day}" if self._is_empty(*self.state) else None

    def _closes(self, fixing: _Fixing) -> np.ndarray:
        use = "`monitoring`" if fixing.place is None else self._use
        days, prices = np.array([fixing.day]), fixing.prices[None]
        return self._today.by_holding(self._today.timeline.fixings.require(days, prices, use))

    def _is_empty(self, *names: str) -> bool:
        weights = [known_value(self.state[name]) for name in names]
        return all(weight is not None and not weight.any() for weight in weights)

    def _pay(self, time: float, cash: Any) -> None:
        amount = array_library(cash).sum(cash)
        if (known := known_value(amount)) is None or known:
            self.payments.append((time, amount))

    def _call_date(self, time: float) -> int:
        """The index of the past date, on which the issuer could call, that is nearest to `time`."""
        right, dates = self._payoff.right, self._dates
        may_call = self._today.timeline.are_past(dates) & (
            np.asarray(right.allowed if right else 0) > 0
        )
        gaps = np.where(may_call, abs(dates - time), np.inf)
        if gaps.min() > SAME_PERIOD:
            raise InputError(
                "`called_on` is near no past date on which the issuer could call. Give that date, "
                "once it has passed."
            )
        return int(gaps.argmin())
