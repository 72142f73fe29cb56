"""Calls and puts that either of two barriers knocks in or out."""

from typing import ClassVar

from elvjax.errors import InputError
from elvjax.products import declared, terms
from elvjax.products.barrier import barrier_payoff
from elvjax.products.declared import term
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
    lower: terms.Level = term(declared.LEVEL)
    upper: terms.Level = term(declared.LEVEL)
    knock: str = term(declared.one_of("out", "in"))
    rebate: terms.Number = term(declared.AMOUNT, default=0.0)
    monitoring: terms.Schedule = term(declared.monitoring(), default="continuous")

    def _payoff(self, today: TermResolver) -> Payoff:
        lower, upper = today.level("lower", self.lower), today.level("upper", self.upper)
        if terms.is_at_most(upper - lower, 0):
            raise InputError(
                f"`lower` is {self.lower} and `upper` is {self.upper}. Put `lower` below `upper`."
            )
        return barrier_payoff(self, today, lower=lower, upper=upper)
