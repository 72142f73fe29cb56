"""A capital-protected note on the basket, which its issuer may have the right to call."""

import functools
from typing import Any, ClassVar

import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.errors import InputError
from elvjax.products import declared, terms
from elvjax.products.declared import term
from elvjax.products.european import VanillaPortfolio
from elvjax.products.payoff import Cash, ExerciseRight, Observation, Payoff, State
from elvjax.products.product import Derivative, contract_terms
from elvjax.products.resolver import TermResolver


class IssuerCallable(Payoff):
    """A note that pays `redemption` at expiry, unless its issuer calls it at one of `prices`."""

    pays_fractions: ClassVar[bool] = True
    redemption: VanillaPortfolio
    prices: Float[ArrayLike, " date"]

    def on_exercise(self, date: Observation, state: State) -> Cash:
        return state["alive"] * date.pick(self.prices)

    def at_expiry(self, date: Observation, state: State) -> Cash:
        return self.redemption.at_expiry(date, state)


_PRICE = declared.Term(functools.partial(terms.number, least=0), "percentage")


@contract_terms
class Note(Derivative):
    """Repays its notional, plus `participation` times the underlying's rise from `strike`.

    `strike` is the initial level. The return paid is at most `cap`. A fall costs nothing up to
    `buffer` and one for one beyond it, but at least `protection` is repaid: all of the notional by
    default, or none of it if there is a buffer.

    The issuer may redeem the note on `calls`, a count or a list, at `call_price`: one share of the
    notional, or one for each date. There is no call at the expiry itself.
    """

    product: ClassVar[str] = "note"
    strike: terms.Level = term(declared.LEVEL, default="100%")
    participation: terms.Level = term(declared.MULTIPLE, default=1.0)
    cap: terms.Level | None = term(declared.MULTIPLE, default=None)
    buffer: terms.Level | None = term(declared.SHARE, default=None)
    protection: terms.Level | None = term(declared.SHARE, default=None)
    calls: terms.Schedule | None = term(declared.schedule(), default=None)
    call_price: Any = term(declared.several(_PRICE), default=None)

    def _checked(self) -> dict[str, Any]:
        if self.calls is None:
            if self.call_price is not None:
                raise InputError(
                    "`call_price` needs `calls`, the dates on which the issuer may call."
                )
            return {}
        prices = 1.0 if self.call_price is None else self.call_price
        return {"call_price": terms.per_date("call_price", prices, _PRICE.parse, self.calls)}

    def _payoff(self, today: TermResolver) -> Payoff:
        redemption = self._redemption(today)
        if self.calls is None:
            return redemption
        dates, _ = today.dates("calls", self.calls, in_order=len(self.call_price) > 1)
        prices = terms.on_dates(self.call_price, np.arange(len(dates)))
        right = ExerciseRight(by_holder=False, allowed=np.ones(len(dates)))
        return IssuerCallable(dates, redemption, prices, right=right)

    def _redemption(self, today: TermResolver) -> VanillaPortfolio:
        """A bond, a call spread, and a put spread that the holder has sold."""
        initial = initial_level(today, self.strike)
        rise: Any = self.participation
        buffer: Any = 0.0 if self.buffer is None else self.buffer
        floor: Any = float(self.buffer is None) if self.protection is None else self.protection
        cap: Any = 0.0 if self.cap is None else self.cap
        capped = 0.0 if self.cap is None else rise
        strikes = terms.array([1, 1 + cap / (rise + 1e-12), 1 - buffer, floor - buffer])
        return VanillaPortfolio(
            today.expiry_alone(),
            cash=terms.array(1.0),
            amounts=terms.array([rise, -capped, -1, 1]) / initial,
            strikes=strikes.clip(max=1e3) * initial,
            sides=terms.array([1, 1, -1, -1]),
        )


def initial_level(today: TermResolver, strike: terms.Level) -> Any:
    """The level that a note's returns are measured from."""
    initial = today.level("strike", strike)
    if terms.is_at_most(initial, 0):
        raise InputError(f"`strike` is the initial level, and {strike} has no returns. Raise it.")
    return initial
