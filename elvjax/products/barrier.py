"""Calls and puts that a barrier knocks in or out."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from elvjax.errors import InputError, listing
from elvjax.model.layout import held_tickers
from elvjax.products import declared, terms
from elvjax.products.bounds import Bounds, LevelBounds
from elvjax.products.declared import term
from elvjax.products.monitoring import BarrierMonitor
from elvjax.products.payoff import Cash, Observation, Payoff, State
from elvjax.products.product import Option, contract_terms, side
from elvjax.products.resolver import TermResolver
from elvjax.products.underlying import Underlying

_KNOCKS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")


class KnockOutOption(Payoff):
    """A call (`side` is 1) or put (-1) that is "alive" until its barrier ends it."""

    strike: Float[ArrayLike, ""]
    side: Float[ArrayLike, ""]

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return state["alive"] * date.ramp((date.level - self.strike) * self.side)

    def can_be_negative(self) -> Bool[ArrayLike, ""]:
        return self._rebate() < 0

    def bounds(self, level: LevelBounds) -> Bounds:
        rebate = level.dearest_cash * abs(self._rebate())
        return -rebate, level.european(self.strike, self.side)[1] + rebate

    def _rebate(self) -> Any:
        return 0.0 if self.barrier is None or self.barrier.rebate is None else self.barrier.rebate


class KnockInOption(KnockOutOption):
    """An option that is "waiting" until its barrier makes it "alive", or else pays `rebate`."""

    rebate: Float[ArrayLike, ""]

    def start(self) -> State:
        return {"waiting": 1.0, "alive": 0.0}

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return super().at_expiry(date, state) + state["waiting"] * self.rebate

    def _rebate(self) -> Any:
        return self.rebate


def _knock(key: str, value: Any) -> str:
    """One of the four kinds of barrier, with or without its "and"."""
    knock, short = str(value).lower(), {known.replace("-and-", ""): known for known in _KNOCKS}
    return terms.choice(key, short.get(knock.replace("-", ""), knock), _KNOCKS)


@contract_terms
class Barrier(Option):
    """A call or put that is knocked in or out when the underlying touches `barrier`.

    `knock` is such as "up-and-out". `monitoring` is "continuous", "daily", a count or a list. A
    knock-out pays `rebate` at the hit; a knock-in pays it at expiry if there was no hit.

    `barrier_on` names one ticker of the basket. The barrier then watches that stock's price, and
    the option pays on the rest of the basket.
    """

    product: ClassVar[str] = "barrier"
    barrier: terms.Level = term(declared.LEVEL)
    knock: str = term(declared.Term(_knock, "text"))
    rebate: terms.Number = term(declared.AMOUNT, default=0.0)
    monitoring: terms.Schedule = term(declared.monitoring(), default="continuous")
    barrier_on: str | None = term(declared.TEXT, default=None)

    def _checked(self) -> dict[str, Any]:
        if self.barrier_on is None:
            return {}
        ticker, held = str(self.barrier_on).strip(), held_tickers(self.held)
        if ticker not in held or len(held) < 2:
            raise InputError(
                f"`barrier_on` is {ticker}, and the basket holds {listing(held)}. Put in the "
                "basket both the stock that is watched and those that the option pays on."
            )
        if self.underlying != "basket":
            raise InputError('`barrier_on` needs `underlying` to be "basket". Remove one of them.')
        return {"barrier_on": ticker}

    @property
    def has_legs(self) -> bool:
        return self.barrier_on is not None or super().has_legs

    def _underlying(self, today: TermResolver) -> TermResolver:
        if self.barrier_on is None:
            return super()._underlying(today)
        return today.on(Underlying("part", today.shares * (1 - self._watched_leg(today))))

    def _watched_leg(self, today: TermResolver) -> np.ndarray:
        """1 for the basket's leg that `barrier_on` names, and 0 for the others."""
        return np.array([float(ticker == self.barrier_on) for ticker in today.holdings()])

    def _payoff(self, today: TermResolver) -> Payoff:
        watched, watched_today = None, today
        if self.barrier_on is not None:
            watched = Underlying("part", self._watched_leg(today))
            watched_today = today.on(watched)
        level = watched_today.level("barrier", self.barrier)
        sides = {"lower" if self.knock.startswith("down") else "upper": level}
        return barrier_payoff(self, today, **sides, underlying=watched)


def barrier_payoff(option: Any, today: TermResolver, **barrier: Any) -> Payoff:
    """The payoff of an `Option` that has the keys `knock`, `rebate` and `monitoring`.

    `barrier` holds the `lower` or `upper` levels, and any `underlying`, of `BarrierMonitor.of`.
    """
    monitoring = today.monitoring(option.monitoring)
    vanilla = monitoring.dates, today.level("strike", option.strike), side(option.type)
    if option.knock.endswith("in"):
        monitor = BarrierMonitor.of(monitoring, moves={"waiting": "alive"}, **barrier)
        return KnockInOption(*vanilla, terms.array(option.rebate), barrier=monitor)
    monitor = BarrierMonitor.of(monitoring, moves={"alive": None}, rebate=option.rebate, **barrier)
    return KnockOutOption(*vanilla, barrier=monitor)
