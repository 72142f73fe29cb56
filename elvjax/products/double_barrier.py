"""Calls and puts that either of two barriers knocks in or out."""

from typing import Any, ClassVar

from elvjax.errors import InputError
from elvjax.products import terms
from elvjax.products.barrier import barrier_payoff
from elvjax.products.payoff import Payoff
from elvjax.products.product import Option, contract_terms
from elvjax.products.resolver import TermResolver


@contract_terms
class DoubleBarrier(Option):
    """A call or put that is knocked in or out when the underlying touches `lower` or `upper`.

    `knock` is "out" or "in". `monitoring` is "continuous", "daily", a count or a list. A knock-out
    pays `rebate` at the first hit; a knock-in pays it at expiry if there was no hit.
    """

    product: ClassVar[str] = "double-barrier"
    lower: terms.Level
    upper: terms.Level
    knock: str
    rebate: terms.Number = 0.0
    monitoring: terms.Schedule = "continuous"

    def _checked(self) -> dict[str, Any]:
        return super()._checked() | {
            "lower": terms.level("lower", self.lower),
            "upper": terms.level("upper", self.upper),
            "knock": terms.choice("knock", self.knock, ("out", "in")),
            "rebate": terms.amount("rebate", self.rebate),
            "monitoring": terms.monitoring(self.monitoring),
        }

    def _payoff(self, today: TermResolver) -> Payoff:
        lower, upper = today.level("lower", self.lower), today.level("upper", self.upper)
        if terms.is_at_most(upper - lower, 0):
            raise InputError(
                f"`lower` is {self.lower} and `upper` is {self.upper}. Put `lower` below `upper`."
            )
        return barrier_payoff(self, today, lower=lower, upper=upper)
